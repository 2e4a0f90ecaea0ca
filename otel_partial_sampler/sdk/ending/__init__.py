"""What happens between the end of a span and its export: boosts, waiting, and the exported form."""
