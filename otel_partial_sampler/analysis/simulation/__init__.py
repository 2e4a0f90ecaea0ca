"""What a policy would cost, and how accurate it would be, on a capture of unsampled spans.

capture, tree    the spans, and the order in which samplers would have met them
replay           the real sampler's probability for every span, kept or not
accuracy         the paper's variance, from those probabilities
wholeness        the chances that traces are whole
comparison       all of it as a `result.Simulation`, beside head sampling
"""
