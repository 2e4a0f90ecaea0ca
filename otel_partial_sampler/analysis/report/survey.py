"""Every estimate and example that the report shows, from one reading of the input."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from ..browsing.attributes import wanted_to_draw
from ..engines import local
from ..engines.job import Job
from ..engines.shuffle import regrouped
from ..measures import Duration, Measure, ServiceGraph, Spans, Traces
from ..model.times import ALL_TIME, SECOND, parse_time
from ..query.conditions import parse_conditions
from ..query.selection import Group, Selection
from ..result import Input, Result, Row
from ..sources import SpanReader
from .endpoints import EndpointName, Example, Examples, Purpose, Requests
from .timeline import bucket_for, in_main_period

Statistics = dict[str, Row]
"""One group's rows by statistic. `count` is of spans, and `share` is of errors."""

_TRAFFIC_BUCKETS = 48
_ENDPOINT_BUCKETS = 20  # One endpoint has fewer kept spans to divide among them.
_MOST_BUCKETS_DRAWN = 500


class Bucket(NamedTuple):
    start: int
    """In seconds since 1970."""
    statistics: Statistics

    @property
    def spans(self) -> Row:
        return self.statistics["count"]


@dataclass(frozen=True)
class OverTime:
    seconds: int
    """The length of a bucket."""
    since: int
    """This and `until` are the ends of the time axis."""
    until: int
    buckets: list[Bucket]
    """In time order, and only those in which a span was kept."""
    outliers: list[Bucket]
    """The buckets that are too far in time from the others to share an axis with them."""


@dataclass(frozen=True)
class Endpoint:
    name: EndpointName
    statistics: Statistics
    over_time: OverTime
    examples: dict[Purpose, Example]


@dataclass(frozen=True)
class Survey:
    input: Input
    warnings: list[str]
    total: Statistics
    traces: Row
    endpoints: list[Endpoint]
    """Alternately those with the most failed requests, and the busiest."""
    services: list[Statistics]
    """Busiest first, as are the operations and the calls."""
    operations: list[Statistics]
    calls: list[Row]
    traffic: OverTime


def survey(reader: SpanReader, selection: Selection, assume_probability: str | None) -> Survey:
    errors = parse_conditions("status=error")
    by_service = replace(selection, by=("service",))
    by_operation = replace(selection, by=("service", "name"))
    requests = Requests(**vars(by_operation))

    def rate_errors_duration(spans: Selection) -> list[Measure]:
        return [Spans(spans), Spans(spans, errors), Duration(spans)]

    measures: dict[str, list[Measure]] = {
        "total": [Spans(selection), Spans(selection, errors)],
        "traces": [Traces(selection)],
        "endpoints": rate_errors_duration(requests),
        "services": [Spans(by_service), Spans(by_service, errors)],
        "operations": rate_errors_duration(by_operation),
        "calls": [ServiceGraph(selection)],
    }

    def job() -> Job:
        return Job(list(chain(*measures.values())), assume_probability)

    # Traces are divided among tables by a hash of the trace id, so the first is a fair sample.
    wanted = wanted_to_draw(job().wanted.attributes)
    by_trace = regrouped(reader.batches(wanted, selection.times))
    sample = next(by_trace)
    seconds = _bucket(sample, selection, _TRAFFIC_BUCKETS)
    endpoint_seconds = _bucket(sample, selection, _ENDPOINT_BUCKETS)
    detailed = requests.narrowed(job().batch_of(sample))
    measures["traffic"] = [Spans(replace(selection, every=seconds * SECOND))]
    measures["over time"] = rate_errors_duration(replace(detailed, every=endpoint_seconds * SECOND))
    examples = Examples(detailed, wanted)

    def noting_examples() -> Iterator[pa.Table]:
        for table in local.ready_for_job(chain([sample], by_trace), reader.log):
            examples.add(table)
            yield table

    results = local.results(job(), noting_examples(), reader.log)
    remaining = iter(results)
    found = {part: _joined([next(remaining) for _ in own]) for part, own in measures.items()}
    traffic = _traffic(seconds, list(map(_as_bucket, found["traffic"])))
    buckets = defaultdict(list)
    for statistics in found["over time"]:
        buckets[_name_of(statistics)].append(_as_bucket(statistics))

    all_arrived = not (results[0].input.lost or reader.log.lacks_spans)

    def endpoint(statistics: Statistics) -> Endpoint:
        name = _name_of(statistics)
        over_time = _during(traffic, endpoint_seconds, buckets.get(name, []))
        own = examples.found.get(name, {}).items()
        shown = {purpose: replace(example, all_arrived=all_arrived) for purpose, example in own}
        return Endpoint(name, statistics, over_time, examples=shown)

    return Survey(
        input=results[0].input,
        warnings=list(dict.fromkeys(text for result in results for text in result.warnings)),
        total=found["total"][0],
        traces=found["traces"][0]["count"],
        endpoints=list(map(endpoint, _failing_and_busy_first(found["endpoints"]))),
        services=found["services"],
        operations=found["operations"],
        calls=[edge["count"] for edge in found["calls"]],
        traffic=traffic,
    )


def _bucket(sample: pa.Table, selection: Selection, most: int) -> int:
    starts = sample["start"].to_numpy()
    if selection.times != ALL_TIME:
        starts = starts[selection.times.holds(starts)]
    return bucket_for(starts // SECOND, most)


def _joined(results: list[Result]) -> list[Statistics]:
    """In the order of the first result's groups."""
    groups: dict[Group, Statistics] = {}
    for result in results:
        for row in result.rows:
            groups.setdefault(tuple(row.group.values()), {})[row.statistic] = row
    return list(groups.values())


def _name_of(statistics: Statistics) -> EndpointName:
    group = statistics["count"].group
    return EndpointName(group["service"], group["name"])


def _as_bucket(statistics: Statistics) -> Bucket:
    return Bucket(parse_time(statistics["count"].group["time"], "time") // SECOND, statistics)


def _failing_and_busy_first(busiest: list[Statistics]) -> list[Statistics]:
    """A page that has no room for all endpoints shows the first of these."""
    failed = [each["count"].estimate * each["share"].estimate for each in busiest]
    failing = sorted(np.flatnonzero(failed).tolist(), key=lambda place: -failed[place])
    in_turns = chain(*zip(failing, range(len(busiest)), strict=False), range(len(busiest)))
    return [busiest[place] for place in dict.fromkeys(in_turns)]


def _traffic(seconds: int, buckets: list[Bucket]) -> OverTime:
    if not buckets:
        return OverTime(seconds, since=0, until=0, buckets=[], outliers=[])
    shown = in_main_period(*np.array([(b.start, b.spans.sampled) for b in buckets]).T)
    shown[np.flatnonzero(shown)[:-_MOST_BUCKETS_DRAWN]] = False
    drawn, outliers = list(compress(buckets, shown)), list(compress(buckets, ~shown))
    return OverTime(
        seconds,
        since=drawn[0].start,
        until=drawn[-1].start + seconds,
        buckets=drawn,
        outliers=outliers,
    )


def _during(traffic: OverTime, seconds: int, buckets: list[Bucket]) -> OverTime:
    """All endpoints share one time axis, so that their charts can be compared."""
    since, until = traffic.since // seconds * seconds, -(-traffic.until // seconds) * seconds
    drawn = [bucket for bucket in buckets if since <= bucket.start < until]
    outliers = [bucket for bucket in buckets if not since <= bucket.start < until]
    return OverTime(seconds, since=since, until=until, buckets=drawn, outliers=outliers)
