"""The service graph's geometry. Graphviz places numbered boxes, and never sees a user's text.

It draws the 40 busiest edges, between at most 30 services. The page's tables list everything.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from math import atan2, degrees, sqrt
from typing import NamedTuple
from unicodedata import east_asian_width

import pygraphviz

from ...text import printable, shortened
from ...wire.stamp import LABEL
from ..result import Row
from . import display
from .survey import Statistics

_MOST_SERVICES = 30
_MOST_EDGES = 40
_MOST_ISOLATED = 8

_LONGEST_LABEL = 24
_LETTER = 7.3  # pixels that an average letter takes, at the style sheet's font size
_BOX_HEIGHT = 42
_NARROWEST_BOX = 104
_MARGIN = 4
_POINTS_PER_INCH = 72


class Point(NamedTuple):
    x: float
    y: float


class Node(NamedTuple):
    name: str
    label: str
    statistics: Statistics | None
    """None for a caller none of whose own spans was selected."""
    centre: Point
    width: float
    height: float


class Edge(NamedTuple):
    calls: Row
    curve: list[Point]
    """A start, and then three points for each cubic Bézier piece."""
    tip: Point
    angle: float
    label: Point
    thickness: float


@dataclass(frozen=True)
class Graph:
    width: float
    height: float
    nodes: list[Node]
    edges: list[Edge]
    services: int
    """How many there are, drawn or not."""

    @property
    def hashes(self) -> list[str]:
        """The callers that are drawn under their hash, because their name is unknown."""
        return [node.name for node in self.nodes if re.fullmatch(LABEL, node.name)]


def lay_out(services: list[Statistics], calls: list[Row]) -> Graph:
    """Both lists have the busiest first."""
    statistics = {each["count"].group["service"]: each for each in services}
    names, drawn = _busiest(statistics, calls)
    labels = [shortened(printable(display.name(name)), _LONGEST_LABEL) for name in names]
    widths = [max(_width(label) + 20, _NARROWEST_BOX) for label in labels]
    ends = [(names.index(row.group["from"]), names.index(row.group["to"])) for row in drawn]

    graph = pygraphviz.AGraph(directed=True, rankdir="LR", nodesep=0.2, ranksep=0.3)
    graph.node_attr.update(shape="box", label="", height=_BOX_HEIGHT / _POINTS_PER_INCH)
    for place, width in enumerate(widths):
        graph.add_node(place, width=width / _POINTS_PER_INCH)
    for pair, row in zip(ends, drawn, strict=True):
        graph.add_edge(*pair, label=_blank(_width(display.count(row.estimate))), arrowsize=0.8)
    graph.layout("dot")
    _, _, right, top = map(float, graph.graph_attr["bb"].split(","))

    def point(text: str) -> Point:
        x, y = map(float, text.removeprefix("e,").split(","))
        return Point(round(x + _MARGIN, 1), round(top - y + _MARGIN, 1))

    def node(place: int, name: str) -> Node:
        centre = point(graph.get_node(place).attr["pos"])
        return Node(
            name=name,
            label=labels[place],
            statistics=statistics.get(name),
            centre=centre,
            width=widths[place],
            height=_BOX_HEIGHT,
        )

    def edge(pair: tuple[int, int], row: Row) -> Edge:
        placed = graph.get_edge(*pair).attr
        tip, *curve = map(point, placed["pos"].split())
        angle = degrees(atan2(tip.y - curve[-1].y, tip.x - curve[-1].x))
        thickness = 1 + 3.5 * sqrt(row.estimate / drawn[0].estimate)
        return Edge(
            calls=row,
            curve=curve,
            tip=tip,
            angle=round(angle),
            label=point(placed["lp"]),
            thickness=round(thickness, 1),
        )

    return Graph(
        width=round(right + 2 * _MARGIN),
        height=round(top + 2 * _MARGIN),
        nodes=[node(place, name) for place, name in enumerate(names)],
        edges=list(map(edge, ends, drawn)),
        services=len({*statistics, *(row.group["from"] for row in calls)}),
    )


def _busiest(services: Iterable[str], calls: list[Row]) -> tuple[list[str], list[Row]]:
    names: dict[str, None] = {}
    drawn: list[Row] = []
    for row in calls[:_MOST_EDGES]:
        with_ends = names | dict.fromkeys(row.group.values())
        if len(with_ends) > _MOST_SERVICES:
            break
        names = with_ends
        drawn.append(row)
    connected = {name for row in calls for name in row.group.values()}
    isolated = [name for name in services if name not in connected][:_MOST_ISOLATED]
    return [*names, *isolated][:_MOST_SERVICES], drawn


def _width(text: str) -> int:
    def letters(c: str) -> float:
        return 2 if east_asian_width(c) in "WF" else 1.4 if c.isupper() or c in "mw" else 1

    return round(_LETTER * sum(map(letters, text)))


def _blank(width: int) -> str:
    """A label that takes room, and needs no font."""
    return f'<<table width="{width}" height="18"><tr><td></td></tr></table>>'
