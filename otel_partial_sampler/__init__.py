"""Span-by-span sampling for OpenTelemetry. To estimate from what it keeps, see `.analysis`."""

from importlib import import_module
from typing import TYPE_CHECKING

_HOMES = {
    ".errors": ("PolicyError",),
    ".policy.language.model": ("Boost", "Match", "Policy", "Rule", "SpanStart"),
    ".sdk.processor": ("PartialSpanProcessor",),
    ".sdk.propagator": ("PartialPropagator",),
    ".sdk.randomness.id_generator": ("PartialIdGenerator",),
    ".sdk.sampler": ("PartialSampler", "RateLimitingSampler"),
}

__all__ = [
    "Boost",
    "Match",
    "PartialIdGenerator",
    "PartialPropagator",
    "PartialSampler",
    "PartialSpanProcessor",
    "Policy",
    "PolicyError",
    "RateLimitingSampler",
    "Rule",
    "SpanStart",
]

if TYPE_CHECKING:
    from .errors import PolicyError
    from .policy.language.model import Boost, Match, Policy, Rule, SpanStart
    from .sdk.processor import PartialSpanProcessor
    from .sdk.propagator import PartialPropagator
    from .sdk.randomness.id_generator import PartialIdGenerator
    from .sdk.sampler import PartialSampler, RateLimitingSampler
else:

    def __getattr__(name: str) -> object:
        """Names load on first use, so the command and Spark's workers never import the SDK."""
        for module, names in _HOMES.items():
            if name in names:
                return getattr(import_module(module, __name__), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
