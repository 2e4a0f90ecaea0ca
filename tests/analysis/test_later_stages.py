"""A Collector or a platform that changes what a span's header or tracestate says."""

import itertools

import pytest
from opentelemetry.trace import SpanKind

from otel_partial_sampler.analysis import estimate
from tests.support.jobs import export
from tests.support.sdk import Service, caller, entries, headers_of, is_kept

PATTERNS = 8
HOP = "through a proxy or a platform"


@pytest.mark.parametrize(("written", "weight"), [("0", 1), ("c", 4)])
def test_a_threshold_from_a_collector_does_not_make_an_unknown_weight_known(
    tmp_path, written, weight
):
    service = Service("parent")
    for _ in range(10):
        service.start(parent=caller()).end()
    path = export(tmp_path / "spans.jsonl", service.spans)
    path.write_text(path.read_text().replace('"pts=', f'"ot=th:{written},pts='))
    assert path.read_text().count("th:") == 10

    result = estimate("spans", path)
    assert (result.rows[0].estimate, result.input.unweighted) == (10 * weight, 10)
    assert result.rows[0].low < result.rows[0].high
    assert "give --assume-probability" in result.warnings[0]
    assert estimate("spans", path, assume_probability="1/8").rows[0].estimate == 80 * weight


def through_a_platform(path, web_policy, api_policy, flags):
    """Each pattern of the randomness meets each flag that the platform may set."""
    web, api = Service(web_policy, "web", service="web"), Service(api_policy, "api", service="api")
    for number, (pattern, flag) in enumerate(itertools.product(range(PATTERNS), flags), 1):
        web.ids.trace_id = number << 64 | pattern << 53 | 1 << 52
        call = web.start("GET", kind=SpanKind.CLIENT)
        headers = headers_of(call)
        version, trace_id, _, own_flag = headers["traceparent"].split("-")
        headers["traceparent"] = f"{version}-{trace_id}-{number << 40:016x}-{flag or own_flag}"
        api.start("GET /", headers, kind=SpanKind.SERVER).end()
        call.end()
    return export(path, [*web.spans, *api.spans])


@pytest.mark.parametrize("flags", [[None], ["00", "00", "01"]], ids=["passed on", "its own"])
@pytest.mark.parametrize(
    ("web", "api"),
    [
        ("1", "1"),
        ("1/8", "1/4"),
        ("1/4", "parent"),
        ("1", "parent"),
        ("1/2,write_archived=true", "parent"),
    ],
)
def test_a_platform_with_a_span_and_a_flag_of_its_own(tmp_path, caplog, web, api, flags):
    path = through_a_platform(tmp_path / "spans.jsonl", web, api, flags)
    result = estimate("spans", path, by="service")
    if api == "parent" and flags[0]:
        assert ["a policy without 'parent'" in warning for warning in result.warnings] == [True]
        assert all(row.low < row.high for row in result.rows if row.group["service"] == "api")
        assert ["clears the sampled flag" in line for line in caplog.messages] == [True]
    else:
        assert [row.estimate for row in result.rows] == [PATTERNS * len(flags)] * 2
        assert (result.warnings, caplog.messages) == ([], [])
    assert any(HOP in warning for warning in estimate("calls", path).warnings)


@pytest.mark.parametrize(
    ("dropped", "kept", "is_noticed"),
    [
        ("ot=th:c", "ot=th:c", True),  # behind another consistent sampler
        ("ot=th:8", "ot=th:c", False),  # JavaScript's sampler leaves `th` on a span that it drops
        ("ot=th:8,pts=r:3;p:1", "ot=th:c,pts=r:3;p:1", False),
        ("pts=r:3;p:2", "ot=th:c,pts=r:3;p:2", False),  # others erase it
    ],
)
def test_only_a_threshold_that_comes_with_and_without_the_flag_is_a_sign(dropped, kept, is_noticed):
    service = Service("parent")
    assert not is_kept(service.start(parent=caller(dropped, sampled=False)))
    assert (";fc:1" in entries(service.start(parent=caller(kept)))["pts"]) == is_noticed


def test_a_missing_service_is_not_taken_for_a_platform(tmp_path):
    api = Service("1", "api")
    api.start("GET /", caller(), kind=SpanKind.SERVER).end()
    (warning,) = estimate("calls", export(tmp_path / "spans.jsonl", api.spans)).warnings
    assert "named a parent that is not in the input" in warning
