"""A release that breaks one of our assumptions costs a log line, and no exception or weight."""

import json
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest
from opentelemetry.sdk.trace import SpanProcessor, Tracer
from opentelemetry.sdk.trace.export import BatchSpanProcessor

HAS_BATCH_PROCESSOR = "_batch_processor" in BatchSpanProcessor.__init__.__code__.co_names


@cache
def run(*edit):
    command = [sys.executable, "-m", "tests.faults.changed_sdk", *edit]
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    result = json.loads(done.stdout)
    assert bool(result["edited"]) == bool(edit)
    # Any other change stops the deferring too, and no second line says so.
    assert result["deferred"] == all("start_as_current_span" in line for line in result["log"])
    return result["seen"], result["log"]


def renamed(name, place="", to="_renamed"):
    return place, rf"\b{name}\b", to


def test_the_installed_sdk_meets_every_assumption():
    seen, log = run()
    assert log == []
    assert seen["back_pressure"]
    assert seen["hooks_are_called"]
    assert [(s["name"], s["weight"], s["parent"], s["dropped"]) for s in seen["spans"]] == [
        ("leaf", 4, 1, [0, 1, 0]),
        ("rare", 1, 1, [1, 0, 0]),
        ("server", 1, 0xCA11, [0, 0, 0]),
    ]
    assert all(span["keys"] == ["ot", "pts", "acme"] for span in seen["spans"])


ONLY_SLOWER = {
    "Span._context": (renamed("_context", "sdk/trace/"), "ReadableSpan"),
    "Span._parent": (renamed("_parent", "sdk/trace/"), "ReadableSpan"),
    "Span._attributes": (renamed("_attributes", "sdk/trace/"), "ReadableSpan"),
    "BoundedAttributes._dict": (renamed("_dict", "attributes/"), "its attributes"),
    "a longer SpanContext": (
        ("trace/span.py", r"trace_state, is_valid\)", "trace_state, is_valid, None)"),
        "SpanContext",
    ),
    "a second key in Context": (
        ("trace/propagation/", r"span, context=context", 'span, set_value("other", 1, context)'),
        "Context",
    ),
    "a new field in SamplingResult": (
        ("sdk/trace/", r"self.decision = decision", "self.decision = self.verdict = decision"),
        "SamplingResult",
    ),
}


@pytest.mark.parametrize(("edit", "subject"), ONLY_SLOWER.values(), ids=ONLY_SLOWER)
def test_the_public_api_takes_over(edit, subject):
    seen, (line,) = run(*edit)
    assert seen == run()[0]
    assert re.search(f"{subject}.* slower", line)


FIELDS = ["_Span", "_span_limits", "_lock", "_end_time", "_events", "_new_links"]
FIELDS += [
    n for n in ("_is_enabled", "_tracer_metrics") if n in Tracer.start_span.__code__.co_names
]
NO_DEFERRING = {
    **{name: renamed(rf"(?<!trace\.){name}", "sdk/trace/__init__.py") for name in FIELDS},
    "another clock": ("sdk/trace/__init__.py", r"else time_ns\(\)", "else int(1e18)"),
    "_immutable": renamed("_immutable"),
    "a new field": ("sdk/trace/", r"self._limits = limits", "self._limits = self._new = limits"),
    "a new step at the end": (
        "sdk/trace/",
        r"on_end\(self._readable_span\(\)\)",
        "on_end(self._resource and self._readable_span())",
    ),
    "a new argument": (
        "sdk/trace/",
        r"(set_status_on_exception: bool = True,)(\s+(?:\*,|\) -> trace_api.Span:))",
        r"\1 new=None,\2",
    ),
    "a new flag": (
        "sdk/trace/",
        r"(else trace_api.TraceFlags\()trace_api.TraceFlags.DEFAULT",
        r"\g<1>4",
    ),
    "values stored otherwise": (
        "attributes/",
        r"self._dict\[key\] = value",
        "self._dict[key] = int(value) if value is True else value",
    ),
}


def test_if_a_current_span_takes_another_step_the_sdks_own_block_takes_over():
    seen, (line,) = run(
        "trace/__init__.py", r"if end_on_exit:", "if end_on_exit and span.get_span_context():"
    )
    assert seen == run()[0]
    assert "start_as_current_span, so boosts are slower" in line


@pytest.mark.parametrize("edit", NO_DEFERRING.values(), ids=NO_DEFERRING)
def test_the_sdks_own_spans_take_over(edit):
    seen, (line,) = run(*edit)
    assert seen == run()[0]
    assert "how a tracer makes a span, so boosts are slower" in line


@pytest.mark.parametrize("to", ["_entries", "__dictionary", "entries_by_key"])
def test_without_the_dict_of_a_tracestate_only_level_2_keys_are_lost(to):
    seen, (line,) = run(*renamed("_dict", "trace/span.py", to))
    assert seen == json.loads(json.dumps(run()[0]).replace("7up=1,", ""))
    assert re.search("TraceState.* Level 2", line)


QUEUE_NAMES = ["_span_processors", "_?max_export_batch_size", r"(?<=self\.)_?queue"]


@pytest.mark.parametrize("name", QUEUE_NAMES + ["_batch_processor"] * HAS_BATCH_PROCESSOR)
def test_without_the_queue_only_back_pressure_is_off(name):
    seen, (line,) = run(*renamed(name, "sdk/"))
    assert seen == {**run()[0], "back_pressure": False}
    assert "back pressure is off" in line


def test_without_a_tracers_processors_nothing_is_boosted_and_weights_are_those_of_the_start():
    seen, log = run("sdk/trace/", r"(?<=self\.)span_processor\b", "_renamed")
    assert [(s["name"], s["weight"]) for s in seen["spans"]] == [("leaf", 4), ("server", 4)]
    (line,) = log
    assert "until you add a PartialSpanProcessor" in line


def test_if_the_tracestate_is_copied_weights_are_those_of_the_start():
    copied = "self.trace_state = trace_state and TraceState(list(trace_state.items()))"
    seen, (line,) = run("sdk/trace/sampling.py", "self.trace_state = trace_state", copied)
    assert [(s["name"], s["weight"]) for s in seen["spans"]] == [("leaf", 4), ("server", 4)]
    assert re.search("boosts.* are off", line)


def test_without_the_context_of_a_dropped_span_its_method_is_called():
    assert run(*renamed("_context", "trace/span.py")) == run()


UNUSED_NAMES = ["_active_span_processor", "_SPAN_KEY"]


@pytest.mark.parametrize(
    "name", UNUSED_NAMES + ["_on_ending"] * hasattr(SpanProcessor, "_on_ending")
)
def test_other_private_names_do_not_matter(name):
    assert run(*renamed(name)) == run()
