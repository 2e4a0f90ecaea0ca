"""Real Spark with two executor processes must give what one machine gives."""

import json
import os
import sys

import pytest
from pyspark.sql import SparkSession

from otel_partial_sampler.analysis import InputError, estimate
from otel_partial_sampler.analysis.engines import local
from otel_partial_sampler.analysis.engines import spark as engine
from otel_partial_sampler.analysis.engines.job import Job
from otel_partial_sampler.analysis.measures import choose
from otel_partial_sampler.analysis.query.selection import Selection
from otel_partial_sampler.analysis.sources import SpanReader
from otel_partial_sampler.analysis.sources.files.paths import find_files
from otel_partial_sampler.analysis.sources.files.splitting import split
from otel_partial_sampler.cli import main
from tests.support import losses
from tests.support.formats import clickhouse_rows, pairs, parquet_of, record
from tests.support.jobs import export, run_job
from tests.support.sdk import Service, headers_of
from tests.support.synthetic import RATIOS, TOTALS, every_outcome, numbers, sessions, write

pytestmark = pytest.mark.xdist_group("spark")

MASTER = "local-cluster[2,1,1024]"


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_SCALA_VERSION", "2.13")
        patch.setenv(
            "JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
        )  # starts sooner
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        patch.setattr(engine, "PIECE_BYTES", 400_000)
        builder = SparkSession.builder.master(MASTER).config("spark.ui.enabled", False)
        with builder.getOrCreate() as session:
            yield session


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    """Traces spread over the pieces of a file, some of them again in a file that is cut off."""
    folder = tmp_path_factory.mktemp("spark")
    every_outcome(folder / "first.jsonl", "mixed", seed=3, count=60)
    every_outcome(folder / "again.jsonl", "mixed", seed=3, count=4)
    with open(folder / "again.jsonl", "a") as file:
        file.write('{"resourceSpans": [')
    return [folder / "first.jsonl", folder / "again.jsonl"]


def assert_same(found, expected):
    assert expected.rows
    assert (found.input, found.warnings) == (expected.input, expected.warnings)
    assert numbers(found)[0] == numbers(expected)[0]
    assert numbers(found)[1] == pytest.approx(numbers(expected)[1])


def measure_of(name, options):
    options = {key.rstrip("_"): value for key, value in options.items()}
    chosen = {key: options.pop(key) for key in ("where", "by", "since", "every") if key in options}
    of = options.pop("of", None)
    return choose(name, Selection.parse(**chosen), options, of)


def test_every_measure_agrees_with_the_local_engine(spark, paths):
    assert len(split(find_files(paths), engine.PIECE_BYTES)) > 2
    job = Job([measure_of(name, options) for name, options, *_ in (TOTALS | RATIOS).values()])
    results = engine.run_files(job, spark, paths)
    assert (results[0].input.duplicates > 0, results[0].input.skipped) == (True, 1)
    for found, expected in zip(results, local.run(job, SpanReader(paths)), strict=True):
        assert_same(found, expected)


def test_segments_and_their_warnings_agree_with_the_local_engine(spark, tmp_path):
    spans = [s for seed in range(12) for s in run_job(30, seed, policy="1/2,split_after=4")]
    paths = [export(tmp_path / f"{half}.jsonl", spans[half::2]) for half in range(2)]
    questions = [
        ("spans", {}),
        ("duration", {}),
        ("traces", {}),
        ("traces", {"where": "name=item"}),
        ("calls", {"from_": "name=job", "to": "name=item"}),
        ("depth", {}),
    ]
    job = Job([measure_of(*question) for question in questions])
    results = engine.run_files(job, spark, paths)
    assert [len(result.warnings) for result in results] == [0, 0, 1, 1, 1, 1]
    for found, expected in zip(results, local.run(job, SpanReader(paths)), strict=True):
        assert_same(found, expected)


def test_a_caller_gets_its_name_from_another_partition(spark, tmp_path):
    policy = {"probability": 0, "rules": [{"match": {"name": "kept"}, "probability": 1}]}
    front, back = Service(policy, "front", service="front"), Service(1, "back")
    for _ in range(50):
        back.start("call", headers_of(front.start("dropped"))).end()
    front.start("kept").end()
    paths = [export(tmp_path / "spans.jsonl", [*front.spans, *back.spans])]
    (edge,) = estimate("calls", paths, spark=spark).rows
    assert (edge.group, edge.estimate) == ({"from": "front", "to": "back"}, 50)
    rows = estimate("spans", paths, by="caller", spark=spark).rows
    assert {row.group["caller"]: row.estimate for row in rows} == {"front": 50, None: 1}


def test_no_match_is_the_same_answer(spark, paths):
    question = {"where": "duration>1h", "by": "service"}
    found = estimate("spans", paths, spark=spark, **question)
    assert found.rows[0].estimate == 0 < found.rows[0].high
    assert_same(found, estimate("spans", paths, **question))


def test_a_users_function_runs_on_the_executors(spark, paths):
    driver = os.getpid()

    def quantity(spans):
        codes = sum(span.attributes["code"] for span in spans if span.parent)
        return {"codes": codes, "elsewhere": os.getpid() != driver}

    found, expected = (estimate(quantity, paths, spark=session).rows for session in (spark, None))
    assert found[0].group == {"key": "codes"}
    assert (found[0].estimate, found[0].stderr) == pytest.approx(
        (expected[0].estimate, expected[0].stderr)
    )
    assert found[1].estimate == pytest.approx(estimate("traces", paths).rows[0].estimate)


def test_a_dataframe_in_the_clickhouse_columns(spark, paths, tmp_path):
    rows = clickhouse_rows([record for _, record in SpanReader(paths[1:]).records()])
    (parquet := tmp_path / "spans.parquet").write_bytes(parquet_of(rows))
    spark.conf.set("spark.sql.legacy.parquet.nanosAsLong", True)
    frame = spark.read.parquet(str(parquet))
    options = {"by": "code", "from_": "service=a", "to": "name=get"}
    assert_same(estimate("calls", frame, **options), estimate("calls", parquet, **options))
    with pytest.raises(InputError, match="missing: SpanId"):
        estimate("spans", frame.drop("SpanId"))


def test_an_executors_refusal_reaches_the_user_in_plain_words(spark, paths):
    with pytest.raises(InputError, match=r"again\.jsonl.*cut off"):
        estimate("spans", paths[1], strict=True, spark=spark)
    with pytest.raises(InputError, match="only regular files"):
        estimate("spans", "-", spark=spark)


def test_a_dataframe_gives_weights_from_attributes(spark, tmp_path):
    attributes = pairs({"SampleRate": 10})
    records = [record(1, attributes=attributes), record(8, attributes=attributes, traceState="")]
    (parquet := tmp_path / "spans.parquet").write_bytes(parquet_of(clickhouse_rows(records)))
    spark.conf.set("spark.sql.legacy.parquet.nanosAsLong", True)
    (row,) = estimate("spans", spark.read.parquet(str(parquet))).rows
    assert row.estimate == pytest.approx(4 + 10)


def test_lost_spans(spark, tmp_path):
    left = losses.without_batches(losses.serve(300), 0.1)
    paths = [losses.write(tmp_path / f"{part}.json", left[part::3]) for part in range(3)]
    expected = estimate("spans", paths, by="service")
    assert expected.input.lost > 50
    assert_same(estimate("spans", paths, by="service", spark=spark), expected)
    with pytest.raises(InputError, match="got lost after sampling"):
        estimate("spans", paths, spark=spark, strict=True)


def test_traces_that_share_a_randomness_meet_in_one_task(spark, tmp_path):
    spans = [*sessions(10, requests=40), *sessions(20, requests=40, by_id=True)[400:]]
    path = write(tmp_path / "sessions.jsonl", spans)
    found = estimate("spans", path, spark=spark)
    assert_same(found, estimate("spans", path))
    assert found.rows[0].traces == 20


def test_the_command(spark, paths, capsys):
    """Last, because the command takes over the running session and stops it."""
    documents = []
    for options in ([], ["--engine", "spark", "--master", MASTER]):
        assert main(["estimate", "spans", *map(str, paths), "--format", "json", *options]) == 0
        documents.append(json.loads(capsys.readouterr().out))
    assert documents[1]["input"] == documents[0]["input"]
    assert documents[1]["rows"][0]["estimate"] == pytest.approx(documents[0]["rows"][0]["estimate"])
