"""Engines read spans, bring each trace's together, and hand them to a job in batches."""
