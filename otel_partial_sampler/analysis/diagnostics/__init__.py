"""Signs that an estimate may be off, and the warnings that name their causes.

A `Check` looks at single spans. Other diagnostics are classes that work in three steps: `in_traces`
gathers evidence from one batch, `add` merges that of batches without a trace in common, and
`warnings` judges the whole input. None of them changes an estimate.
"""
