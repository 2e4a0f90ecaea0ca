"""`limit` and `each` for all processes of a fleet. `sdk/fleet/budgets.py` carries the counts.

About once a second, each process publishes what it has counted and reads the others' counts. In
between it decides alone. Counts are of spans that started, or of their probabilities before the
limit, and never of what was kept. So a wrong or late count changes the volume, and biases nothing.
"""
