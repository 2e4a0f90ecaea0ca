"""The constants of the intervals that no theory gives.

`benchmarks/calibrate.py` fits them on synthetic traffic, and judges them on public captures that
take no part in the fit. Run it after any change to an interval, and compare its values with these.
"""

COUNT_CAUTION = 1.0
"""Intervals allow for one missed trace. This enlarges it in a count that saw few traces.

With n traces seen, it is multiplied by 1 + caution * exp(-n / CAUTION_TRACES).
"""

TOTAL_CAUTION = 5.0
"""The same for a total, or for a mean of durations."""

JUDGED_CAUTION = 2.0
"""Replaces `TOTAL_CAUTION` where `unusual` has kept an operation's outliers."""

CAUTION_TRACES = 45.0
"""The number of traces seen over which each caution falls by a factor of e."""

TOTAL_TAIL = 1.0
"""A total's missed trace, as a multiple of the largest that was seen."""

MEAN_TAIL = 2.0
"""The same for a mean of durations."""

SKEW_GROWTH = 2.5
"""Multiplies a mean's skewness s by 1 + growth * s, as a sample understates a long tail."""

STALL_FACTOR = 100.0
"""A span has stalled if it took this many times its row's median."""

STALL_ERRORS = 1.0
"""How many standard errors a row allows for the stalls in its service's other rows."""

PERCENTILE_TRACES = 1.0
"""The missed traces that a percentile allows for, where its row saw only lighter ones."""
