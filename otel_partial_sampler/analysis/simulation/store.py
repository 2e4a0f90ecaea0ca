"""Whole spans, kept in a temporary file: as Python objects they would take ten times their JSON."""

from array import array
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import IO, Any

import msgspec
import numpy as np

from ..formats.records import Json, Record, plain_attributes
from ..model.arrays import Array


class Store:
    """Spans by row. Call `add` for each span, then `reorder`, and then `keep`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._offsets = array("q", [0])
        self._flags = array("q")
        self._interned: dict[bytes, bytes] = {}
        self._resources_and_scopes: list[tuple[bytes, bytes]] = []
        self._last: Record | None = None
        self._places: Array = np.empty(0, np.intp)

    def add(self, record: Record) -> None:
        last, self._last = self._last, record
        if last and last.resource is record.resource and last.scope is record.scope:
            pair = self._resources_and_scopes[-1]
        else:
            pair = self._intern(record.resource), self._intern(record.scope)
        self._resources_and_scopes.append(pair)
        self._offsets.append(self._offsets[-1] + self._file.write(msgspec.json.encode(record.span)))
        self._flags.append(record.span.get("flags", 0) & 0xFFFFFFFF)

    def reorder(self, order: Array) -> None:
        """Takes each row's position among the added spans."""
        self._places = order.astype(np.intp)

    def keep(self, marked: Array, replaced: Mapping[int, Record]) -> None:
        """Forgets the other spans, and numbers these from 0. It can be called once.

        `replaced` has new content for some of the marked rows.
        """
        places = self._places
        self._file.seek(self._offsets[-1])
        for row, record in replaced.items():
            places[row] = len(self._flags)
            self.add(record)
        self._places = places[marked]

    @cached_property
    def sizes(self) -> Array:
        """Each kept span's bytes as JSON."""
        return np.asarray(np.diff(self._offsets)[self._places])

    @property
    def flags(self) -> Array:
        """Each kept span's OTLP flags, for which the span table has no column."""
        return np.asarray(np.array(self._flags)[self._places])

    def record(self, row: int) -> Record:
        resource, scope = map(msgspec.json.decode, self.resource_and_scope(row))
        return Record(resource, scope, self.span(row))

    def span(self, row: int) -> Json:
        span: Json = msgspec.json.decode(self.json(row))
        return span

    def json(self, row: int) -> bytes:
        place = self._places.item(row)
        start, end = self._offsets[place : place + 2]
        self._file.seek(start)
        return self._file.read(end - start)

    def resource_and_scope(self, row: int) -> tuple[bytes, bytes]:
        """As JSON."""
        return self._resources_and_scopes[int(self._places[row])]

    def _intern(self, value: Json) -> bytes:
        text = msgspec.json.encode(value)
        return self._interned.setdefault(text, text)


class StoredAttributes(Mapping[str, Any]):
    """A span's attributes, read only if a policy looks at them."""

    def __init__(self, store: Store, row: int) -> None:
        self._store = store
        self._row = row

    @cached_property
    def _values(self) -> Json:
        return plain_attributes(self._store.span(self._row).get("attributes", ()))

    def __bool__(self) -> bool:
        return True  # the sampler asks this of every span

    def __getitem__(self, key: str) -> Any:
        return self._values[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)
