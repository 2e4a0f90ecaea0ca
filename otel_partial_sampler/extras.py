"""The extra that installs each optional library, for the error when one is missing."""

from collections.abc import Iterator
from contextlib import contextmanager

EXTRAS = {
    "chdb": "chdb",
    "clickhouse_connect": "clickhouse",
    "google": "analysis",
    "jinja2": "analysis",
    "markupsafe": "analysis",
    "matplotlib": "analysis",
    "msgspec": "analysis",
    "numpy": "analysis",
    "opentelemetry.proto": "analysis",
    "pyarrow": "analysis",
    "pygraphviz": "analysis",
    "pyspark": "spark",
    "redis": "redis",
    "zstandard": "analysis",
}


@contextmanager
def naming_the_extra() -> Iterator[None]:
    """Adds the extra to install to the message of a ModuleNotFoundError."""
    try:
        yield
    except ModuleNotFoundError as error:
        if extra := EXTRAS.get(error.name or ""):
            error.msg = (
                f"{error.name} is missing: install otel-partial-sampler with its '{extra}' extra "
                f"(in a clone, pip install '.[{extra}]')"
            )
        raise
