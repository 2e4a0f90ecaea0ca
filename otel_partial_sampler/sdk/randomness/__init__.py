"""Estimates assume one fresh, uniform randomness for each trace. This package checks that."""
