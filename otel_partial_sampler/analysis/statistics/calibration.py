"""The constants of the intervals that no theory gives.

`benchmarks/calibrate.py` fits them on synthetic traffic, and judges them on public captures that
take no part in the fit. Run it after any change to an interval, and compare its values with these.
"""

COUNT_CAUTION = 1.0
"""With one trace seen, a count's missed trace may be about this much larger, as a multiple."""

TOTAL_CAUTION = 5.0
"""The same for a total, or for a mean of durations."""

JUDGED_CAUTION = 2.0
"""In its place, where `unusual` has kept an operation's outliers."""

CAUTION_TRACES = 45.0
"""Either caution falls by a factor of e with each so many traces seen."""

TOTAL_TAIL = 1.0
"""A total's missed trace, as a multiple of the largest that was seen."""

MEAN_TAIL = 2.0
"""The same for a mean of durations."""

SKEW_GROWTH = 2.5
"""Durations without their long tail understate their skew, and by more as the skew grows."""

STALL_FACTOR = 100.0
"""A span has stalled if it took this many times its row's median."""

STALL_ERRORS = 1.0
"""The standard errors that a row allows for the stalls that its service showed in other rows."""

PERCENTILE_TRACES = 1.0
"""The missed traces that a percentile allows for, where its row saw only lighter ones."""
