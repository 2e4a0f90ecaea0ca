"""A simulation's errors as inline SVG. Matplotlib draws it, and the style sheet colours it."""

import io
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from math import isclose
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np
from markupsafe import Markup
from matplotlib import style, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ...text import printable

_VARIABLES = ("muted", "line", "accent", "loss")
_COLOUR = {name: f"#00000{place}" for place, name in enumerate(_VARIABLES, 1)}
"""Matplotlib takes only real colours, so these stand in for the style sheet's variables."""
_STYLE = {
    "svg.fonttype": "none",
    "font.size": 12,
    "figure.constrained_layout.use": True,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.labelcolor": _COLOUR["muted"],
    "text.color": _COLOUR["muted"],
    "grid.color": _COLOUR["line"],
    **{f"axes.spines.{side}": False for side in ("left", "right", "top", "bottom")},
    **{f"{axis}tick.color": _COLOUR["muted"] for axis in "xy"},
    **{f"{axis}tick.{kind}.size": 0 for axis in "xy" for kind in ("major", "minor")},
    **{f"{axis}tick.major.pad": 6 for axis in "xy"},
}
_POINTS_PER_INCH = 72
_SMALLEST_ERROR = 0.001


class Dot(NamedTuple):
    head: float
    policy: float
    colour: str
    tooltip: str


def error_chart(dots: Sequence[Dot], key: str) -> Markup:
    """Each error against head sampling's, on log scales. What is off the scale is on its edge."""
    errors = [error for dot in dots for error in (dot.head, dot.policy) if error > 0] or [0.1]
    least = max(10 ** np.floor(np.log10(min(errors) / 1.5)), _SMALLEST_ERROR)
    most = max(1.5 * max(errors), 10 * least)

    with _axes(380, 340, key) as axes:
        axes.set(xscale="log", yscale="log", xlim=(least, most), ylim=(least, most))
        axes.set(xlabel="error with head sampling", ylabel="error with the policy")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(
                lambda share, _: f"{'≤' * isclose(share, least)}{100 * share:,g}%"
            )
            axis.set_minor_locator(ticker.NullLocator())
        axes.plot([least, most], [least, most], color=_COLOUR["muted"], linewidth=1)
        axes.fill([least, most, least], [least, most, most], _COLOUR["loss"], alpha=0.07)
        for words, x, y in (("policy loses", 0.03, 0.93), ("policy gains", 0.72, 0.07)):
            axes.text(x, y, words, transform=axes.transAxes)
        tooltips = {}
        for colour in dict.fromkeys(dot.colour for dot in dots):
            own = [dot for dot in dots if dot.colour == colour]
            across, up = np.maximum([(dot.head, dot.policy) for dot in own], least).T
            marker = {"marker": "^" if colour == "loss" else "o", "mew": 0, "ms": 7, "ls": ""}
            look = {"color": _COLOUR[colour], "alpha": 0.7, "clip_on": False, "gid": colour}
            axes.plot(across, up)[0].set(**marker, **look)
            tooltips[colour] = [dot.tooltip for dot in own]
        return _svg(axes, tooltips)


@contextmanager
def _axes(width: int, height: int, key: str) -> Iterator[Axes]:
    """The key keeps the ids of one page's charts apart, and the same from run to run."""
    with style.context(["default", _STYLE | {"svg.hashsalt": key}]):
        yield Figure(figsize=(width / _POINTS_PER_INCH, height / _POINTS_PER_INCH)).add_subplot()


def _svg(axes: Axes, tooltips: dict[str, list[str]]) -> Markup:
    """`tooltips` has a text for each shape of an artist. Users' text enters only there."""
    drawn = io.StringIO()
    assert isinstance(axes.figure, Figure)
    axes.figure.savefig(drawn, format="svg", transparent=True)
    text = re.sub(r"font(-family)?: [^;\"]*;? ?", "", drawn.getvalue())
    for name, colour in _COLOUR.items():
        text = text.replace(colour, f"var(--{name})")
    svg = ElementTree.fromstring(text.replace("xlink:href", "href"))
    for element in svg.iter():
        element.tag = element.tag.rpartition("}")[2]
    for parent in list(svg.iter()):
        parent[:] = [child for child in parent if child.tag not in ("metadata", "style")]
    for group in svg.iter("g"):
        if texts := tooltips.get(group.attrib.pop("id", "")):
            group.set("class", "dots")
            shapes = group.findall(".//use")
            for shape, tooltip in zip(shapes, texts, strict=True):
                ElementTree.SubElement(shape, "title").text = printable(tooltip)
    svg.attrib = {"viewBox": svg.attrib["viewBox"]}
    return Markup(ElementTree.tostring(svg, encoding="unicode"))
