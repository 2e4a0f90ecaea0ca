"""Times `otel-partial estimate` in whole processes, against a plain loop and an earlier commit.

    python benchmarks/estimate.py                    # JSON Lines, protobuf and Parquet
    python benchmarks/estimate.py --against bb1734b  # each command at that commit too
    python benchmarks/estimate.py --only Parquet     # the rows with this text in their names
    python benchmarks/estimate.py --scale 10         # also ten times the spans, for time and memory
    python benchmarks/estimate.py --keep FOLDER      # writes each input only if it is not there

The `json.loads` loop only adds up weights: it removes no duplicates and has no intervals. The
commands take turns, and each one's median counts. CPU time includes that of worker processes. Files
go to a temporary folder, 1.5 GB for each 1M spans.
"""

import argparse
import compileall
import json
import os
import pkgutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import median
from typing import NamedTuple

import spanfiles

LOOP = """
import collections, json, sys
totals = collections.Counter()
for line in open(sys.argv[1], "rb"):
    for group in json.loads(line)["resourceSpans"]:
        attributes = group["resource"]["attributes"]
        service = next(a["value"]["stringValue"] for a in attributes if a["key"] == "service.name")
        for scope in group["scopeSpans"]:
            for span in scope["spans"]:
                th = span["traceState"].partition("th:")[2].partition(",")[0].partition(";")[0]
                totals[service, span["name"]] += 2**56 / (2**56 - int(th.ljust(14, "0"), 16))
print(sum(totals.values()))
"""
COMMAND = """
import sys
sys.path[0] = sys.argv.pop(1)
from otel_partial_sampler.cli import main
sys.exit(main())
"""
CHECKOUT = Path(__file__).resolve().parent.parent
SPANS = "spans --by service,name"
LINES, PROTOBUF, PARQUET = "JSON Lines", "protobuf", "Parquet"


class Input(NamedTuple):
    format: str
    times: int = 1
    """As many spans as `--spans` says."""

    def __str__(self) -> str:
        return self.format + f" x{self.times}" * (self.times > 1)


WORK = (
    (SPANS, Input(LINES)),
    ("calls", Input(LINES)),
    ("calls --from service=frontend --to service=stock", Input(LINES)),
    ("traces", Input(LINES)),
    ("duration --by service,name", Input(LINES)),
    ("depth", Input(LINES)),
    (SPANS, Input(PROTOBUF)),
    ("calls", Input(PROTOBUF)),
    (SPANS, Input(PARQUET, 5)),
    ("duration --by customer.id", Input(PARQUET)),  # 20,000 groups
)


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    output: Path


def write(source: Input, path: Path, spans: int) -> spanfiles.Written:
    """A file beside the input says what it holds, and that it is complete."""
    if (contents := path.with_suffix(".json")).exists():
        return spanfiles.Written(*json.loads(contents.read_text()))
    if source.format == PARQUET:
        written = pkgutil.resolve_name("parquetfiles:write")(path, spans * source.times)
    else:
        format = "jsonl" if source.format == LINES else "protobuf"
        written = spanfiles.write(path, spans * source.times, format)
    contents.write_text(json.dumps(written))
    return written


def unpacked(commit: str, folder: Path) -> Path:
    archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", commit])
    (tree := folder / "earlier").mkdir()
    subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    return tree


def estimate(tree: Path, measure: str, path: Path) -> tuple[object, ...]:
    name, *options = measure.split()
    return COMMAND, tree, "estimate", name, path, *options, "--format", "json"


def run(arguments: tuple[object, ...], output: Path) -> Run:
    began = time.perf_counter()
    with tempfile.TemporaryFile() as errors, open(output, "wb") as out:
        command = [sys.executable, "-c", *map(str, arguments)]
        with subprocess.Popen(command, stdout=out, stderr=errors) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            errors.seek(0)
            sys.exit(errors.read().decode())
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Run(time.perf_counter() - began, usage.ru_utime + usage.ru_stime, peak / 1e6, output)


def compare(commands: dict, rounds: int, folder: Path) -> dict:
    outputs = [folder / f"{place}.out" for place in range(len(commands))]
    runs = [list(map(run, commands.values(), outputs)) for _ in range(rounds)]
    return {
        name: Run(*map(median, zip(*(run[:3] for run in own), strict=True)), own[0].output)
        for name, own in zip(commands, zip(*runs, strict=True), strict=True)
    }


def check(measure: str, run: Run, written: spanfiles.Written) -> None:
    """A fast wrong answer is worth nothing."""
    result = json.loads(run.output.read_bytes())
    read = result["input"]["spans"], result["input"]["duplicates"]
    if read != (written.spans, written.duplicates):
        sys.exit(f"wrong answer: {measure} read {read} of {written}")
    error = sum(row["estimate"] for row in result["rows"]) / written.true_spans - 1
    if measure == SPANS and abs(error) > 30 / written.spans**0.5:
        sys.exit(f"wrong answer: {measure} is off by {error:.1%}")


def show(name: str, run: Run, *peers: Run | None) -> None:
    ratios = (
        f"{peer.seconds / run.seconds:7.2f}x{peer.cpu_seconds / run.cpu_seconds:6.2f}x"
        if peer
        else " " * 15
        for peer in peers
    )
    figures = f"{run.seconds:8.2f}{run.cpu_seconds:7.2f}{run.megabytes:9,.0f}"
    print(f"{name:62}{figures}{''.join(ratios)}".rstrip())


def main(
    folder: Path,
    spans: int,
    scale: int,
    rounds: int,
    against: str | None,
    only: str,
    keep: Path | None,
) -> None:
    work = [*WORK, *((measure, Input(LINES, scale)) for measure, _ in WORK[:2] if scale > 1)]
    work = [(measure, source) for measure, source in work if only in f"{measure} ({source})"]
    (inputs := (keep or folder) / str(spans)).mkdir(parents=True, exist_ok=True)
    paths, written = {source: inputs / str(source) for _, source in work}, {}
    for source, path in paths.items():
        with ProcessPoolExecutor(1) as pool:  # or our peak memory would count as each command's
            written[source] = pool.submit(write, source, path, spans).result()
        print(f"{source}: {written[source].spans:,} spans in {path.stat().st_size / 1e6:,.0f} MB")

    trees = [CHECKOUT, unpacked(against, folder)] if against else [CHECKOUT]
    for tree in trees:  # as an install does
        compileall.compile_dir(tree / "otel_partial_sampler", quiet=1)
    commands = {LOOP: (LOOP, paths[Input(LINES)])} if Input(LINES) in paths else {}
    for measure, source in work:
        commands |= {(measure, source, t): estimate(t, measure, paths[source]) for t in trees}
    runs = compare(commands, rounds, folder)

    print(f"\n{'times as fast as':>116}\n{'the loop':>101}{against or '':>15}")
    print(f"{'seconds':>70}{'CPU':>7}{'peak MB':>9}" + f"{'clock':>8}{'CPU':>7}" * len(trees))
    if loop := runs.get(LOOP):
        show("json.loads loop", loop)
    for measure, source in work:
        ours, *earlier = (runs[measure, source, tree] for tree in trees)
        for each in (ours, *earlier):
            check(measure, each, written[source])
        same_spans = source in (Input(LINES), Input(PROTOBUF))
        show(f"{measure} ({source})", ours, loop if same_spans else None, *earlier)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--spans", type=int, default=1_000_000)
    parser.add_argument("--scale", type=int, default=1)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--against", metavar="COMMIT")
    parser.add_argument("--only", metavar="TEXT", default="")
    parser.add_argument("--keep", metavar="FOLDER", type=Path)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), **vars(parser.parse_args()))
