"""A capture: all of an input's spans at once, in the order and the shape that a replay needs."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from tempfile import TemporaryFile

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...errors import InputError
from ...text import counted
from ...wire.exported import read_sampling
from ...wire.threshold import probability_of
from ..formats.records import (
    Record,
    attribute_weight,
    plain_attributes,
    records_to_batch,
    service_of,
)
from ..model.arrays import Array, factorize, to_numpy
from ..model.progress import Progress, silent
from ..model.read_log import ReadLog
from ..model.table import NO_ATTRIBUTES, Wanted
from ..model.times import ALL_TIME, SECOND, TimeRange
from ..sources import Location, SpanReader
from ..traces.fragments import joined_record
from ..traces.trace_batch import TraceBatch
from .result import CaptureSize
from .store import Store
from .tree import Tree, build_tree

NONE_IN_RANGE = "no span of the input starts in that time range"

_BATCH_ROWS = 1024
_LONGEST_PAUSE = 60 * SECOND
_GAPS_IN_A_PAUSE = 20  # Random arrivals leave so many times their median gap once in a million.
_TRACES_TO_TELL = 32  # so many random ids all fall into one quarter once in 2^64 captures
_SAMPLED_BY_ATTRIBUTE = (
    "by their SampleRate or _MS.sampleRate, these spans were already sampled. Each counts once "
    "here, so the true counts and the traffic that a limit meets are too low"
)


class AlreadySampled(InputError):
    """The input is a sample. The error carries its spans, since a pipe cannot be read again."""

    def __init__(self, message: str, batches: Iterator[pa.RecordBatch], log: ReadLog) -> None:
        super().__init__(message)
        self.batches, self.log = batches, log


@dataclass(frozen=True)
class Capture:
    """The columns, the tree and the store have the rows of `traces`.

    The rows are sorted by their content, so the order of the input cannot change a replay.
    """

    traces: TraceBatch
    service: Array
    """Each span's place in `services`."""
    services: list[str]
    operation: Array
    """Each span's place in `operations`."""
    operations: list[tuple[str, str]]
    """The service and the span name of each."""
    tree: Tree
    store: Store
    input: CaptureSize
    warnings: list[str]


@contextmanager
def open_capture(
    locations: Sequence[Location],
    *,
    strict: bool = False,
    progress: Progress = silent,
    times: TimeRange = ALL_TIME,
    refuse_attribute_weights: bool = False,
    wanted: Wanted = NO_ATTRIBUTES,
) -> Iterator[Capture]:
    """Raises InputError for spans that cannot be read, and AlreadySampled for a sample.

    The span table in AlreadySampled has the `wanted` columns.
    """
    reader = SpanReader(locations, strict, progress)
    with TemporaryFile() as file:
        store = Store(file)
        traces = _read(reader, times, store, refuse_attribute_weights, wanted)
        service, services = factorize(traces.column("service"))
        name, names = factorize(traces.column("name"))
        operation, pairs = factorize(service * len(names) + name)
        service_of_each, name_of_each = np.divmod(to_numpy(pairs), len(names))
        columns = services.take(service_of_each).to_pylist(), names.take(name_of_each).to_pylist()
        operations = list(zip(*columns, strict=True))
        tree = build_tree(traces, service, store.flags)
        size = CaptureSize(
            spans=len(traces),
            traces=len(traces.trace_ids),
            bytes=int(store.sizes.sum()),
            seconds=seconds_of(traces.numbers("end")),
            duplicates=traces.duplicates,
            missing_parents=int(tree.orphan.sum()),
            skipped=reader.log.cut_off_count,
        )
        warnings = [*reader.log.warnings, *_warnings(traces, tree)]
        yield Capture(
            traces=traces,
            service=service,
            services=services.to_pylist(),
            operation=operation,
            operations=operations,
            tree=tree,
            store=store,
            input=size,
            warnings=warnings,
        )


def seconds_of(ends: Array, sampled: Array | None = None) -> float:
    """How long spans were arriving, and at least a second.

    A span arrives when it ends: a stream may have begun hours before the recording. A pause of
    over a minute lies between two recordings, unless a sample is so thin that it leaves such gaps
    by itself. To tell that, `sampled` has one time for each segment that was kept.
    """
    pauses = np.diff(np.sort(ends))
    gaps = np.diff(np.sort([] if sampled is None else sampled))
    usual = _GAPS_IN_A_PAUSE * float(np.median(gaps)) if len(gaps) else 0
    return max(int(pauses[pauses <= max(_LONGEST_PAUSE, usual)].sum()) / SECOND, 1.0)


def _read(
    reader: SpanReader,
    times: TimeRange,
    store: Store,
    refuse_attribute_weights: bool,
    wanted: Wanted,
) -> TraceBatch:
    """Fills the store, and leaves the same spans in it as in the result."""

    def batch(records: list[tuple[str, Record]]) -> pa.RecordBatch:
        return records_to_batch((record for _, record in records), wanted)

    batches = []
    lists = _lists_of_records(reader, times)
    for some in lists:
        batches.append(batch(some))
        if refusal := _refusal(some, reader.log, refuse_attribute_weights):
            raise AlreadySampled(refusal, chain(batches, map(batch, lists)), reader.log)
        for _, record in some:
            store.add(record)
    if not batches:
        raise InputError(NONE_IN_RANGE)

    def with_attributes(rows: Array) -> pa.Table:
        copies = map(store.record, rows.tolist())
        table = pa.table(records_to_batch(copies, Wanted(all_attributes=True)))
        # Copies may also differ in what has no column, such as their events.
        return table.append_column("json", pa.array(map(store.json, rows.tolist()), pa.binary()))

    table = pa.Table.from_batches(batches)
    keys = dict.fromkeys(["start", *table.column_names], "ascending")
    order = to_numpy(pc.sort_indices(table, list(keys.items())))
    store.reorder(order)
    traces = TraceBatch(table.take(order), take_copies=with_attributes)
    parts = (rows.tolist() for rows in traces.in_fragments)
    joined = {rows[0]: joined_record(list(map(store.record, rows))) for rows in parts}
    store.keep(traces.counted, joined)
    return traces


def _lists_of_records(reader: SpanReader, times: TimeRange) -> Iterator[list[tuple[str, Record]]]:
    within = (
        (source, record)
        for source, record in reader.records(times)
        if times.holds(int(record.span["startTimeUnixNano"]))
    )
    while some := list(islice(within, _BATCH_ROWS)):
        yield some


def _refusal(
    records: list[tuple[str, Record]], log: ReadLog, refuse_attribute_weights: bool
) -> str | None:
    resource = None
    for source, record in records:
        if record.resource is not resource:
            resource = record.resource
            inherited = plain_attributes(resource.get("attributes", ()))
        sign = "traceState" in record.span and _sign_of_sampling(record.span["traceState"])
        if not sign and (attribute_weight(record.span, inherited) or 1) > 1:
            if refuse_attribute_weights:
                sign = "has a weight in an attribute"
            else:
                log.warn(source, _SAMPLED_BY_ATTRIBUTE, once=True)
        if sign:
            return (
                f"{source}: these spans were already sampled ({record.span['name'][:60]!r} in "
                f"{service_of(inherited)[:60]} {sign}), and a replay needs every span. `suggest` "
                "fits a policy to sampled spans, and `estimate` counts from them; to simulate, "
                "record a few minutes with probability 1"
            )
    return None


def _sign_of_sampling(tracestate: str) -> str | None:
    sampling = read_sampling(tracestate)
    if threshold := sampling.threshold or sampling.later_threshold:
        return f"was kept with probability {probability_of(threshold):.3g}"
    return "has a parent that was dropped" if sampling.dropped_ancestors else None


def _warnings(traces: TraceBatch, tree: Tree) -> Iterator[str]:
    if cyclic := int(tree.cyclic.sum()):
        yield f"{counted(cyclic, 'span')} formed a cycle of parents, and became roots"
    if _looks_ratio_sampled(traces):
        yield (
            "every trace id is in the lowest quarter of its range, as after a trace id ratio "
            "sampler: if so, limits would meet more traffic than this capture shows"
        )


def _looks_ratio_sampled(traces: TraceBatch) -> bool:
    """Such samplers write no threshold, and keep the ids whose low 64 bits are small.

    Ids that merely count upwards, or have 63 bits, are no sign of that.
    """
    highest = int(traces.trace_id_words.max())
    return len(traces.trace_ids) >= _TRACES_TO_TELL and 2**44 < highest < 2**62
