"""Cuts a long trace into segments, each with a randomness of its own.

One randomness keeps all of a trace's spans at some probability or none, so a limit cannot hold
inside a trace. Many independent segments average out, as many traces do. Where a cut falls
depends on how many spans were started, and never on the randomness or on what was kept.
"""

import os
from random import Random

from ...policy.running.branch import Branch
from ...wire.threshold import BITS, Randomness, Threshold
from ..state.spans import LocalTrace, SpanState, Subtree


class SegmentDraws:
    def __init__(self, seed: int | None) -> None:
        self._seed = None if seed is None else f"segments {seed}"
        self._pid = os.getpid()
        self._random = Random(self._seed)

    def draw(self) -> tuple[Randomness, float]:
        """A new segment's randomness and rounding.

        The system's generator would release the interpreter's lock for every item of a long job.
        Ours is copied by a fork, and uWSGI runs no fork hooks, so we check the process id.
        """
        if self._seed is None and (pid := os.getpid()) != self._pid:
            self._random, self._pid = Random(), pid
        return self._random.getrandbits(BITS), 2.0 - self._random.random()


def has_known_threshold(branch: Branch, subtree: Subtree | None, local_trace: LocalTrace) -> bool:
    """Whether a span can be decided anew, as it is in a new segment or under a floor.

    A span that follows its remote parent needs that parent's threshold, whether it was kept or not.
    Other samplers send a threshold only when they keep a span, which at probability 1 is always.
    """
    takes_threshold = branch.follows_parent or (
        subtree is not None and subtree.rule is not None and subtree.rule.branch.follows_parent
    )
    if not takes_threshold or local_trace.remote_parent is None:
        return True
    return (
        local_trace.remote_threshold is not None
        or local_trace.remote_parent.followed_threshold == 0
    )


def may_begin_segment(branch: Branch, subtree: Subtree | None, state: SpanState) -> bool:
    """A request whose parent sent only a sampled flag may too, as its weight is unknown anyway."""
    local_trace, remote_parent = state.local_trace, state.local_trace.remote_parent
    if has_known_threshold(branch, subtree, local_trace) or remote_parent is None:
        return True
    return (
        state.parent_id == local_trace.parent_id
        and remote_parent.kept
        and remote_parent.followed_threshold is None
    )


def carried_over(
    threshold: Threshold | None, kept: bool, old: LocalTrace, new: LocalTrace
) -> tuple[Threshold | None, bool]:
    """A decision from the old segment: its threshold, and whether the new randomness reaches it."""
    if threshold is None:
        threshold = old.remote_threshold
    return threshold, kept if threshold is None else new.randomness >= threshold
