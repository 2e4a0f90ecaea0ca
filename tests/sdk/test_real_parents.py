"""A trace whose spans are all exported is one tree, although its calls went out as dropped."""

import pytest
from opentelemetry.trace import SpanKind, StatusCode

from tests.support.sdk import Service, headers_of, id_of

RARE = {"match": {"name": "rare"}, "probability": 1}


def fleet(front, back="1/64,errors=1"):
    front = {"probability": "1/64", "rules": [RARE], **front}
    return Service(front, "front", index=0, service="front"), Service(back, "back")


def end(*spans, failed=True):
    for span in spans:
        if failed:
            span.set_status(StatusCode.ERROR)
        span.end()


def parent_of(service, name):
    parent = service.exported()[name].parent
    return parent and parent.span_id


@pytest.mark.parametrize("entry", ["busy", "rare"])
@pytest.mark.parametrize("keep", ["path", "request"])
@pytest.mark.parametrize("back", ["1/64,errors=1", "1"])
def test_a_failure_that_spreads_has_its_real_parents(entry, keep, back):
    front, back = fleet({"errors": 1, "keep": keep}, back)
    root = front.start(entry)
    call = front.start("call", root)
    end(back.start("served", headers_of(call), kind=SpanKind.SERVER), call, root)
    assert (parent_of(back, "served"), parent_of(front, "call")) == (id_of(call), id_of(root))
    assert "partial_sampler.skipped_spans" not in back.spans[0].attributes


def test_a_callee_that_ended_well_keeps_its_parent_in_case_the_caller_fails_later():
    front, back = fleet({"errors": 1, "keep": "request"}, back="1")
    root = front.start("busy")
    call = front.start("call", root)
    end(back.start("served", headers_of(call)), call, failed=False)
    end(root)
    assert parent_of(back, "served") == id_of(front.exported()["call"])


def test_a_child_keeps_its_parent_in_case_that_fails_later():
    front, _ = fleet({"errors": 1})
    root = front.start("busy")
    front.start("rare", root).end()
    end(root)
    assert parent_of(front, "rare") == id_of(front.exported()["busy"])


def test_under_a_caller_without_boosts_a_kept_callee_is_a_root():
    front, back = fleet({}, back="1")
    end(back.start("served", headers_of(front.start("busy"))))
    assert parent_of(back, "served") is None


@pytest.mark.parametrize(
    ("front", "kind", "failed"),
    [
        ({}, SpanKind.SERVER, True),
        ({"slow": "1s"}, SpanKind.SERVER, True),
        ({"errors": "1/2"}, SpanKind.SERVER, True),
        ({"errors": 1, "send_stamp": False}, SpanKind.SERVER, True),
        ({"errors": 1}, SpanKind.CONSUMER, True),
        ({"errors": 1}, SpanKind.SERVER, False),
    ],
)
def test_a_kept_ancestor_is_not_given_up_for_a_parent_that_may_never_come(front, kind, failed):
    front, back = fleet(front, back="1")
    root = front.start("rare")
    end(back.start("served", headers_of(front.start("call", root)), kind=kind), failed=failed)
    assert parent_of(back, "served") == id_of(root)
