"""The steps of the decision that is made as a span starts. Begin with `plan_sampler.py`."""
