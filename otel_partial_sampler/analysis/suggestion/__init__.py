"""A policy for a budget, from a capture or from sampled spans.

own_parts          what the user wrote in the file, and `own_rules` the spans that it decides
traffic, sample    the spans and calls to count, each with its weight
moments            what the variance of their counts would be, at any probabilities
allocation         the probabilities with the lowest error
drafting           rules and limits for them, which `policy_file` writes
forecast           what a draft would do, where there is no capture to replay
"""
