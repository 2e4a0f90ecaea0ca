"""What Jaeger's query service answers and its UI downloads."""
