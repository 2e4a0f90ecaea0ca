"""Whatever the Collector's file exporter writes estimates as the spans that went in."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from otel_partial_sampler.analysis import estimate
from tests.real_peers.servers import pipeline
from tests.real_peers.shop import answers
from tests.support.processes import wait_until
from tests.support.sdk import Service

NATIVE = ["exporter.file.nativeCompression"]
ENCODINGS = {
    f"{format} {name}": ({"format": format, **options}, gates)
    for format in ("json", "proto")
    for name, options, gates in [
        ("plain", {}, []),
        ("zstd by message", {"compression": "zstd"}, []),
        ("zstd stream", {"compression": "zstd"}, NATIVE),
    ]
}
each_encoding = pytest.mark.parametrize(("options", "gates"), ENCODINGS.values(), ids=ENCODINGS)


def test_the_example_configuration_keeps_the_shops_spans_whole(shop):
    assert answers(shop.collected) == answers(shop.exported)
    assert estimate("calls", shop.collected).warnings == []
    errors = estimate(
        "spans", shop.collected, where=["service=stock", "kind=server", "status=error"]
    )
    assert errors.rows[0].estimate == shop.served_by_stock["errors"]


@each_encoding
def test_each_encoding(start_collector, shop, options, gates):
    collector = start_collector(pipeline({"batch": {}}, **options), gates=gates)
    collector.replay(shop.exported)
    collector.stop()
    assert answers(collector.spans) == answers(shop.exported)
    assert estimate("spans", collector.spans, strict=True).warnings == []


def batch_of(count, seed):
    """Spans of weight 1, with enough that does not compress to fill a megabyte soon."""
    service = Service("1", seed=seed)
    for _ in range(count):
        noise = "".join(f"{service.ids.generate_trace_id():x}" for _ in range(40))
        service.start(attributes={"noise": noise}).end()
    return service.spans


@each_encoding
def test_a_file_that_a_second_run_appended_to(start_collector, tmp_path, options, gates):
    path = tmp_path / "appended"
    for run in range(2):
        collector = start_collector(pipeline(path=str(path), append=True, **options), gates=gates)
        collector.send(batch_of(50, seed=run))
        collector.stop()
    result = estimate("spans", path, strict=True)
    assert (result.rows[0].estimate, result.warnings) == (100, [])


@each_encoding
def test_a_folder_that_rotates_while_it_is_read(start_collector, options, gates):
    """A reading has each span that was written before it began, and has none twice."""
    rotation = {"max_megabytes": 1, "max_backups": 1000}
    collector = start_collector(pipeline(rotation=rotation, **options), gates=gates)
    written, done = [], threading.Event()

    def load():
        for seed in itertools.takewhile(lambda _: not done.is_set(), range(200)):
            collector.send(batch_of(200, seed))
            written.append(200)

    with ThreadPoolExecutor(1) as pool:
        loading = pool.submit(load)
        try:
            wait_until(lambda: written or loading.done())
            while len(list(collector.spans.iterdir())) < 6 and not loading.done():
                before = sum(written)
                result = estimate("spans", collector.spans)
                assert before <= result.rows[0].estimate <= sum(written) + 200, result.warnings
        finally:
            done.set()
        loading.result()
    collector.stop()
    assert len(list(collector.spans.iterdir())) >= 6
    result = estimate("spans", collector.spans, strict=True)
    assert (result.rows[0].estimate, result.warnings) == (sum(written), [])
