"""Times `otel-partial estimate` on a chDB table, against exporting it to Parquet and reading that.

    python benchmarks/clickhouse.py                # 1M spans
    python benchmarks/clickhouse.py --scale 10     # also ten times the spans, for time and memory
    python benchmarks/clickhouse.py --keep FOLDER  # loads each table only if it is not there

Each figure is the median of whole processes, so the engine's own time and memory count too. The
export holds only the columns that the question needs. All ways must give the same estimates.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

from estimate import CHECKOUT, SPANS, Run, compare, estimate

LOAD = """
import sys, chdb, parquetfiles
from pathlib import Path
sys.path.append(sys.argv[1] + "/examples")
from load_chdb import TABLE
folder, spans, times = Path(sys.argv[2]), int(sys.argv[3]), int(sys.argv[4])
if not (file := folder / "spans.parquet").exists():
    parquetfiles.write(file, spans)
with chdb.connect(str(folder / "loading")) as database:
    database.query(TABLE)
    for n in range(times):  # the same traces under other ids
        database.query(
            f"INSERT INTO otel_traces ({', '.join(parquetfiles.pq.read_schema(file).names)}) "
            f"SELECT * REPLACE (concat('{n:04x}', substring(TraceId, 5)) AS TraceId) "
            f"FROM file('{file}')"
        )
    database.query("OPTIMIZE TABLE otel_traces FINAL")  # or merges would run during the timing
(folder / "loading").rename(folder / f"table-x{times}")
"""
QUERY = """
import sys, chdb
with chdb.connect(sys.argv[1]) as database:
    print(database.query(sys.argv[2], "JSONEachRow"))
"""
EXPORT = """
SELECT TraceId, SpanId, ParentSpanId, TraceState, ServiceName, SpanName, SpanKind, StatusCode,
Timestamp, Duration FROM otel_traces INTO OUTFILE '{}' TRUNCATE FORMAT Parquet
"""


def ways(table: Path, file: Path) -> dict[str, tuple[object, ...]]:
    url = f"chdb://{table}"
    printing = estimate(CHECKOUT, f"{SPANS} --sql", url)
    query = subprocess.check_output([sys.executable, "-c", *map(str, printing)], text=True)
    return {
        "export": (QUERY, table, EXPORT.format(file)),
        "read the export": estimate(CHECKOUT, SPANS, file),
        "stream the table": estimate(CHECKOUT, SPANS, url),
        "stream with --since": estimate(CHECKOUT, f"{SPANS} --since 2000-01-01", url),
        "run the query of --sql": (QUERY, table, query),
        "--engine clickhouse": estimate(CHECKOUT, f"{SPANS} --engine clickhouse", url),
    }


def estimates(run: Run) -> list[float]:
    answers = run.output.read_text().strip()
    if answers.startswith("{\n"):
        return sorted(row["estimate"] for row in json.loads(answers)["rows"])
    return sorted(json.loads(line)["estimate"] for line in answers.splitlines())


def measure(folder: Path, inputs: Path, spans: int, times: int, rounds: int) -> None:
    if not (table := inputs / f"table-x{times}").exists():
        load = [sys.executable, "-c", LOAD, CHECKOUT, inputs, str(spans), str(times)]
        subprocess.run(load, cwd=Path(__file__).parent, check=True)
    runs = compare(ways(table, folder / "export.parquet"), rounds, folder)
    export, read = runs["export"], runs["read the export"]

    print(f"\n{'times as long as both':>71}")
    size = f"{spans * times:,} spans"
    print(f"{size:24}{'seconds':>8}{'CPU':>8}{'peak MB':>9}{'clock':>14}{'CPU':>8}")
    for name, run in runs.items():
        if run is not export:
            pairs = zip(estimates(run), estimates(read), strict=True)
            if not all(math.isclose(*pair) for pair in pairs):
                sys.exit(f"wrong answer: {name}")
        clock = run.seconds / (export.seconds + read.seconds)
        cpu = run.cpu_seconds / (export.cpu_seconds + read.cpu_seconds)
        figures = f"{run.seconds:8.2f}{run.cpu_seconds:8.2f}{run.megabytes:9,.0f}"
        print(f"{name:24}{figures}{clock:14.2f}{cpu:8.2f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--spans", type=int, default=1_000_000)
    parser.add_argument("--scale", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--keep", metavar="FOLDER", type=Path)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        inputs = (options.keep or Path(scratch)).resolve() / str(options.spans)
        inputs.mkdir(parents=True, exist_ok=True)
        for times in dict.fromkeys((1, options.scale)):
            measure(Path(scratch), inputs, options.spans, times, options.rounds)
