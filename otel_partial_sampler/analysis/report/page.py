"""Fills the templates. A page is one file, and its Content Security Policy forbids any request."""

from base64 import b64encode
from collections.abc import Sequence
from hashlib import sha256
from importlib import metadata, resources
from math import ceil

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from ...text import counted, printable, shortened
from ..result import FEW_TRACES
from ..simulation.result import Simulation
from ..sources import name_of
from . import display, graph, time_charts
from .survey import Survey

MOST_BYTES = 5_000_000
_MOST_ROWS = 2500
_MOST_DETAILED_ENDPOINTS = 100
_MOST_WATERFALL_LINES = 80
_LONGEST_TEXT = 2000


def survey_page(survey: Survey, paths: Sequence[str], options: Sequence[str]) -> str:
    drawn = graph.lay_out(survey.services, survey.calls) if survey.services else None
    return _render("survey.html", survey=survey, graph=drawn, paths=paths, options=options)


def simulation_page(simulation: Simulation, paths: Sequence[str]) -> str:
    from . import comparison, error_chart  # Matplotlib is slow to import

    modules = {"comparison": comparison, "error_chart": error_chart.error_chart}
    return _render("simulation.html", simulation=simulation, paths=paths, options=(), **modules)


def _render(template: str, paths: Sequence[str], **content: object) -> str:
    """A page that comes out too big is filled again, with fewer rows and examples."""
    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_as_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        time_charts=time_charts, show=display, counted=counted, FEW_TRACES=FEW_TRACES
    )
    script = _asset("tables.js")
    content |= {
        "paths": [name_of(path) for path in paths],
        "style": _asset("page.css"),
        "script": script,
        "script_hash": b64encode(sha256(script.encode()).digest()).decode(),
        "version": metadata.version("otel-partial-sampler"),
    }
    scale = 1.0
    while True:
        most_rows = ceil(scale * _MOST_ROWS)
        page = environment.get_template(template).render(
            content,
            most_rows=most_rows,
            most_detailed=ceil(scale * _MOST_DETAILED_ENDPOINTS),
            most_lines=min(most_rows, _MOST_WATERFALL_LINES),
        )
        size = len(page.encode())
        if size < MOST_BYTES or most_rows == 1:
            return page
        scale *= 0.8 * MOST_BYTES / size


def _as_shown(value: object) -> object:
    """For whatever a template writes. Markup is a subclass of `str`, and passes unchanged."""
    return printable(shortened(value, _LONGEST_TEXT)) if type(value) is str else value


def _asset(name: str) -> Markup:
    return Markup((resources.files(__package__) / "templates" / name).read_text("utf-8"))
