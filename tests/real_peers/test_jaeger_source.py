"""A real Jaeger, read by its URL, gives what the OTLP that filled it gives."""

import json

import pytest

from otel_partial_sampler.analysis import InputError, estimate
from otel_partial_sampler.analysis.model.times import format_time
from otel_partial_sampler.analysis.sources.jaeger.source import DEPTH
from tests.real_peers.servers import Jaeger
from tests.real_peers.shop import answers
from tests.support import losses
from tests.support.captures import as_json, command
from tests.support.synthetic import SECOND, START, otlp_span, write

TRACES = 4 * DEPTH
RANGE = {"since": format_time(START + 20 * SECOND), "until": format_time(START + 150 * SECOND)}
FLAGS = [word for name, time in RANGE.items() for word in (f"--{name}", time)]


def capture():
    """Ten traces a second through three services. Each lasts three seconds."""
    for number in range(1, TRACES + 1):
        trace, began = number * 0x9E3779B97F4A7C15F39CC0605CEDC835 % 2**128, number * SECOND // 10
        for span, service in enumerate(["front", "middle", "back"][: 1 + number % 3], 1):
            yield otlp_span(
                *(trace, span, span - 1, ""),
                service=service,
                name=f"op {number % 4}",
                status="error" if number % 7 == span else "",
                start=began + (span - 1) * SECOND,
                duration=(4 - span) * SECOND - number * 1001,
                code=200 + number % 2,
            )


def filled(folder):
    with Jaeger(folder.with_name(f"{folder.name}-jaeger")) as jaeger:
        jaeger.replay(folder)
        yield folder, url_of(jaeger)


def url_of(jaeger):
    return jaeger.query.replace("http", "jaeger")


@pytest.fixture(scope="module")
def unsampled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unsampled")
    write(folder / "spans.jsonl", list(capture()))
    yield from filled(folder)


@pytest.fixture(scope="module")
def sampled(unsampled, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sampled")
    policies = "--policy", "1/2,errors=1", "--policy-for", "middle", "1/4"
    assert not command("simulate", unsampled[0], *policies, "--seed", 1, "-o", folder / "a")[0]
    yield from filled(folder)


def about(rows):
    """Sums may be taken in another order, and a variance is a difference of two."""
    return json.loads(json.dumps(rows), parse_float=lambda text: pytest.approx(float(text)))


@pytest.mark.parametrize("times", [{}, RANGE], ids=["all", "range"])
@pytest.mark.parametrize(
    ("measure", "options"),
    [
        ("spans", {"by": "service,name,code", "every": "1m"}),
        ("spans", {"by": "service", "share": "status=error"}),
        ("traces", {"where": "service=front", "without": "status=error"}),
        ("calls", {}),
        ("calls", {"from_": "service=front", "to": "service=back"}),
        ("duration", {"by": "service"}),
        ("depth", {}),
        (len, {}),
    ],
)
def test_every_measure_gives_the_rows_of_the_otlp(sampled, measure, options, times):
    file, served = (estimate(measure, source, **options, **times) for source in sampled)
    assert file.input.traces > 2 * DEPTH
    assert file.rows
    assert served.to_dict()["rows"] == about(file.to_dict()["rows"])
    assert times or (served.input, served.warnings) == (file.input, file.warnings)


def test_the_shop_in_the_last_hour(shop):
    url = f"{url_of(shop.jaeger)}?depth=20"
    assert answers(url) == answers(shop.exported)
    assert estimate("spans", url, since="1h").input == estimate("spans", shop.exported).input


def test_traces_are_listed_and_shown_alike(sampled):
    file, served = (as_json("traces", source, *FLAGS) for source in sampled)
    assert served == file
    wanted = "--id", file["traces"][0]["trace_id"]
    assert as_json("traces", sampled[1], *wanted, *FLAGS) == as_json("traces", sampled[0], *wanted)


def test_a_capture_is_the_same(unsampled):
    words = "simulate", "--policy", "1", "--seed", 1
    file, served = (as_json(*words, source, *FLAGS) for source in unsampled)
    assert served == file


@pytest.mark.parametrize("spans", ["unsampled", "sampled"])
def test_the_suggested_policy_is_the_same(spans, request):
    """A replay's own figures follow its coins, which go to the traces in the input's order."""
    sources = request.getfixturevalue(spans)
    file, served = (as_json("suggest", "--budget", "1/4", source, *FLAGS) for source in sources)
    assert served["policy_file"] == file["policy_file"]
    assert served["suggested"]["input"] == file["suggested"]["input"]


def test_what_jaeger_refuses_is_told(sampled):
    with pytest.raises(InputError, match=r"Jaeger reports an error: .*search depth"):
        estimate("spans", f"{sampled[1]}?depth=999999")
    with pytest.raises(InputError, match="no answer of Jaeger's API v3"):
        estimate("spans", f"{sampled[1]}/wrong")


def test_more_in_a_millisecond_than_a_search_returns_is_refused(start_jaeger, tmp_path):
    (folder := tmp_path / "burst").mkdir()
    write(folder / "spans.jsonl", [otlp_span(trace, 1, 0, "") for trace in range(1, 61)])
    (jaeger := start_jaeger()).replay(folder)
    with pytest.raises(InputError, match="more in one millisecond than one search returns"):
        estimate("spans", f"{url_of(jaeger)}?depth=50")
    assert estimate("spans", url_of(jaeger)).input.traces == 60


def test_lost_spans_show_by_its_url_and_a_search_or_a_window_loses_none(start_jaeger, tmp_path):
    spans = losses.serve(600, slowest=20)
    left = losses.without_batches(spans, 0.1)
    whole, lossy = start_jaeger(), start_jaeger()
    whole.send(spans)
    lossy.send(left)
    since, until = (format_time(losses.BEGIN + seconds * SECOND) for seconds in (100, 400))
    assert estimate("spans", url_of(whole), since=since, until=until, strict=True).warnings == []
    before = format_time(losses.BEGIN - SECOND)
    lost = estimate("spans", url_of(lossy), since=before).input.lost
    assert lost == pytest.approx(len(spans) - len(left), rel=0.1)

    search = {"service": "db", "limit": 1000, "start": losses.BEGIN // 1000}
    (tmp_path / "search.json").write_bytes(whole.get("/api/traces", search).content)
    read = estimate("spans", tmp_path / "search.json", strict=True).input
    assert (read.traces, read.lost) == (300, 0)
