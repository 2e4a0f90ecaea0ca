"""Times `otel-partial traces --id` on one huge trace, against `estimate` on the same file.

    python benchmarks/big_trace.py                  # a million spans, in a wide and a deep trace
    python benchmarks/big_trace.py --spans 100000 --rounds 1

The target is under ten times the time of `estimate spans`. Each command is a whole process, they
take turns, and the median counts. Every span has three attributes, and one in 100 an exception.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from estimate import CHECKOUT, COMMAND, compare

TRACE_ID = "4bf92f3577b34da6a3ce929d0e0e4736"
START = 1_767_261_600 * 10**9
PARENTS = {"wide": lambda number: 1, "deep": lambda number: number - 1}
TARGET = 10


def pairs(values: dict[str, str]) -> list[dict]:
    return [{"key": key, "value": {"stringValue": value}} for key, value in values.items()]


def span(number: int, parent: int, count: int) -> dict:
    query = f"SELECT * FROM items WHERE id = {number}"
    fields = {
        "traceId": TRACE_ID,
        "spanId": f"{number:016x}",
        "parentSpanId": f"{parent:016x}" if number > 1 else "",
        "traceState": "ot=th:0,pts=r:2;p:0",
        "name": f"step {number % 20}",
        "kind": 1,
        "startTimeUnixNano": str(START + number * 1000),
        "endTimeUnixNano": str(START + (2 * count - number) * 1000),
        "attributes": pairs({"db.system": "sqlite", "db.statement": query, "tenant": "a"}),
    }
    if number % 100 == 0:
        exception = pairs({"exception.type": "KeyError", "exception.message": str(number)})
        fields |= {
            "status": {"code": 2},
            "events": [{"name": "exception", "attributes": exception}],
        }
    return fields


def write(path: Path, shape: str, count: int) -> None:
    resource = {"attributes": pairs({"service.name": "job"})}
    with path.open("w") as file:
        for first in range(1, count + 1, 512):
            numbers = range(first, min(first + 512, count + 1))
            spans = [span(number, PARENTS[shape](number), count) for number in numbers]
            message = {"resourceSpans": [{"resource": resource, "scopeSpans": [{"spans": spans}]}]}
            print(json.dumps(message, separators=(",", ":")), file=file)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--spans", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    print(f"{'':28}{'seconds':>8}{'ratio':>7}{'CPU s':>8}{'ratio':>7}{'MB':>7}")
    worst = 0.0
    with tempfile.TemporaryDirectory() as folder:
        for shape in PARENTS:
            write(path := Path(folder, "spans.jsonl"), shape, arguments.spans)
            draw = COMMAND, CHECKOUT, "traces", path, "--id", TRACE_ID
            commands = {
                "estimate spans": (COMMAND, CHECKOUT, "estimate", "spans", path),
                "traces --id": draw,
                "the same as JSON": (*draw, "--format", "json"),
                "the same as CSV": (*draw, "--format", "csv"),
            }
            runs = compare(commands, arguments.rounds, Path(folder))
            if f"It has {arguments.spans:,} spans" not in runs["traces --id"].output.read_text():
                sys.exit("the waterfall is not that of the whole trace")
            base = runs["estimate spans"]
            for name, run in runs.items():
                wall, cpu = run.seconds / base.seconds, run.cpu_seconds / base.cpu_seconds
                figures = f"{run.seconds:8.1f}{wall:7.1f}{run.cpu_seconds:8.1f}{cpu:7.1f}"
                print(f"{shape}, {name:22}{figures}{run.megabytes:7,.0f}", flush=True)
                worst = max(worst, cpu)
    if worst >= TARGET:
        sys.exit(f"missed: a command took {worst:.1f} times the CPU time of estimate")


if __name__ == "__main__":
    main()
