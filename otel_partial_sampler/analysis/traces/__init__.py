"""Traces as columns: each span once, with its weight, its segment and its ancestry."""
