"""What a terminal and a page both say about a trace, before its waterfall."""

import numpy as np

from ...text import counted, format_number, format_seconds, shortened
from .summaries import TraceSummary
from .trees import Trees
from .wholeness import Verdict, Wholeness

_LONGEST_NAME = 80


def contents(trace: TraceSummary, trees: Trees) -> str:
    services = counted(len(trees.traces.codes("service")[1]), "service")
    failed = f", of which {trace.errors:,} failed" if trace.errors else ""
    text = f"It has {counted(trace.spans, 'span')} from {services}{failed}."
    if trace.segments > 1 or trees.traces.segments.cut.any():
        kept = counted(trace.segments, "segment")
        text += f" Its segments were sampled one by one, and this shows spans of {kept}."
    return text


def why_kept(trace: TraceSummary, trees: Trees) -> str:
    traces = trees.traces
    clauses = []
    for reason in trace.reasons:
        # A failure or a delay shows in ancestors too, so the deepest span is nearest its cause.
        rows = np.flatnonzero(trees.has_reason(reason))
        row = rows[np.lexsort((traces.span_id[rows], trees.depth[rows]))[-1]]
        span, duration = _named(trees, row), format_seconds(traces.duration[row] / 1e9)
        clauses.append(
            {
                "whole": f"it was picked as an example of {span}",
                "error": f"{span} failed",
                "exception": f"{span} had an exception",
                "slow": f"{span} was slow, at {duration}",
                "match": f"{span} matched a boost",
            }[reason]
        )
    if clauses:
        return f"Kept because {', and '.join(clauses)}."
    if (traces.start_weight > traces.weight).any():
        return "Kept by a boost, though no span here says that it earned one."
    known = traces.weight[traces.states.column(lambda s: s.threshold is not None)]
    if not len(known := known[np.isfinite(known)]):
        return "Its spans do not say how they were sampled."
    least, most = _probability(known.max()), _probability(known.min())
    if least == "1":
        return "Kept because these spans have probability 1."
    chances = f"probability {least}" if least == most else f"probabilities from {least} to {most}"
    return f"Kept by chance: these spans have {chances}."


def what_is_missing(trace: TraceSummary, trees: Trees, wholeness: Wholeness) -> str:
    if trace.verdict is Verdict.WHOLE:
        return "The trace is whole."
    if trace.verdict is Verdict.NO_SIGN:
        return "There is no sign of a missing span, though not every dropped span leaves one."
    sentences = ["Spans may be missing."]
    if trace.missing:
        verb = "is" if trace.missing == 1 else "are"
        sentences = [f"At least {counted(trace.missing, 'span')} {verb} missing."]
    if trace.unanswered_calls:
        call = _named(trees, int(np.argmax(wholeness.unanswered)))
        if more := trace.unanswered_calls - 1:
            call += f" and {counted(more, 'more call')}"
        sentences.append(
            f"The other side of {call} has no span here: it was sampled out, is not "
            "instrumented, or never ran."
        )
    if wholeness.called_from_outside.any():
        sentences.append("The first span's caller, such as a browser or a proxy, has no span here.")
    return " ".join(sentences)


def _named(trees: Trees, row: int) -> str:
    name, service = (trees.traces.column(key)[row].as_py() for key in ("name", "service"))
    return f"{shortened(name, _LONGEST_NAME)} in {shortened(service, _LONGEST_NAME)}"


def _probability(weight: float) -> str:
    if weight == 1:
        return "1"
    return f"1/{weight:,.0f}" if weight == round(weight) else format_number(1 / weight)
