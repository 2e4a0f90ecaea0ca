"""Estimates assume one fresh, uniform randomness for each trace. This package sees to that."""
