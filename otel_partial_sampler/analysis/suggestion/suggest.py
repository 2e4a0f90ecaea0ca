"""A policy for a budget, and the plain fair share that it has to beat."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil, log2
from operator import itemgetter
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...errors import InputError
from ...policy.language.implied import boosts_of
from ...policy.language.model import Policy, Quota
from ...policy.loading.parsing import MAX_FILE_SIZE, parse_file
from ...text import format_share, listed
from ..model.arrays import Array
from ..model.progress import Progress, silent
from ..model.table import Wanted
from ..model.times import ALL_TIME, TimeRange
from ..simulation.capture import AlreadySampled, Capture, open_capture
from ..simulation.comparison import compare
from ..simulation.replay import Replay, replay
from ..simulation.result import Simulation
from ..sources import Location, SpanReader
from ..sources.files.paths import STDIN
from .allocation import choose, equal_share, find_targets, objective_of
from .drafting import draft
from .forecast import forecast, spans_kept, under_quota
from .own_parts import NO_PARTS, OwnParts
from .own_rules import attributes_read, can_evaluate, decided_in_capture
from .policy_file import boost_for_failures, per_second, policy_file
from .result import Forecast, Suggestion
from .sample import Sample, read_sample, rules_to_follow
from .traffic import Traffic, traffic_of

_SEED = 0  # one input and one budget always give one file
_MOST_TRIES = 4
_CLOSE_ENOUGH, _FAR_OFF = 0.02, 0.1
_LEAST_SHARE = 0.25  # of the budget, which the fitted rules get however much the user's parts spend
_NEXT_TO_NOTHING = 1e-9  # of the budget
_SHORT_CAPTURE = "the capture is too short or too uneven for limits this low to settle"
_THIN_SAMPLE = "the sample has too few traces of some operations to plan more closely"

_Result = TypeVar("_Result")


class Budget(NamedTuple):
    """For all services together."""

    amount: float
    """Spans per second, or a share of all spans."""
    is_share: bool = False
    complete: float = 0.0
    """The least chance that a trace is kept whole."""

    def per_second(self, traffic: Traffic) -> float:
        return self.amount * traffic.total / traffic.seconds if self.is_share else self.amount


class _Candidate(NamedTuple):
    text: str
    limit: float
    probability: Array | None
    """Each key's, or NaN where that limit or the user's rule decides. None in the fair share."""
    margin: float = 0.0
    """The spans that it is likely to keep beyond what a sample predicts."""


@dataclass(frozen=True)
class _Trial(Generic[_Result]):
    """A candidate's policy, and what it does to the traffic."""

    text: str
    spans_kept: float
    result: _Result


class _Probabilities(NamedTuple):
    by_key: Array
    boosted: Array | float
    """What a boost gave each sampled span, or 0."""


@dataclass(frozen=True)
class _Fit(Generic[_Result]):
    suggested: _Trial[_Result]
    fair_share: _Trial[_Result]
    own_spans: float
    """What the user's parts keep on their own."""
    most_spans: float
    """What the policy would keep with any budget."""
    note: str


def suggest(
    locations: Sequence[Location],
    budget: Budget,
    *,
    times: TimeRange = ALL_TIME,
    assume_probability: float | str | None = None,
    strict: bool = False,
    progress: Progress = silent,
    own: OwnParts = NO_PARTS,
) -> Suggestion:
    """Replays the spans if they are a capture, and estimates from them if they are a sample."""
    wanted = Wanted(attributes_read(rules_to_follow(own.policy)))
    if assume_probability is None:
        try:
            with open_capture(
                locations,
                strict=strict,
                progress=progress,
                times=times,
                refuse_attribute_weights=True,
                wanted=wanted,
            ) as capture:
                return from_capture(capture, budget, own, progress)
        except AlreadySampled as sampled:
            if any(map(_is_pipe, locations)):
                sample = read_sample(sampled.batches, sampled.log, times, own.policy)
                return from_sample(sample, budget, own)
    reader = SpanReader(locations, strict, progress)  # Columns come many times as fast as records.
    batches = reader.batches(wanted, times)
    sample = read_sample(batches, reader.log, times, own.policy, assume_probability)
    return from_sample(sample, budget, own)


def from_capture(capture: Capture, budget: Budget, own: OwnParts, progress: Progress) -> Suggestion:
    def trial(candidate: _Candidate) -> _Trial[Replay]:
        policy = parse_file(candidate.text.encode(), "the suggested policy")
        result = replay(capture, [policy] * len(capture.services), _SEED, progress)
        return _Trial(candidate.text, float(result.probability.sum()), result)

    has_stamps = own.policy.trust_callers and own.policy.send_stamp
    traffic = traffic_of(capture, decided_in_capture(capture, own.policy), has_stamps)
    traffic = replace(traffic, pools_services=own.pools_services)
    fit = _fit(traffic, budget, own, trial)
    ours, plain = compare(capture, fit.suggested.result), compare(capture, fit.fair_share.result)
    warnings = [*ours.warnings, *_warnings(traffic, budget, fit, ours)]
    if ours.policy.complete_traces < budget.complete * (1 - _FAR_OFF):
        warnings.append(
            f"only {format_share(ours.policy.complete_traces)} of the traces stay whole: long "
            "traces are cut into segments, and limits lower probabilities in bursts"
        )
    allowed = budget.per_second(traffic)
    return Suggestion(
        budget=allowed,
        policy_file=fit.suggested.text,
        suggested=ours,
        fair_share_policy=fit.fair_share.text,
        fair_share=plain,
        warnings=warnings,
        note=fit.note,
    )


def from_sample(sample: Sample, budget: Budget, own: OwnParts) -> Suggestion:
    traffic = sample.traffic
    pooled = replace(traffic, pools_services=own.pools_services)
    own_rule = np.array([key.own_rule for key in traffic.keys])

    def trial(candidate: _Candidate) -> _Trial[_Probabilities]:
        default: Quota = Quota(limit=candidate.limit, per="name")
        probability = np.full(len(own_rule), np.nan)
        boosted: Array | float = 0.0
        sharing = traffic if candidate.probability is None else pooled
        if candidate.probability is not None:
            default = own.policy if own.has_default else default
            probability, boosted = candidate.probability.copy(), sample.boosted
            for place, rule in enumerate(sample.rules):
                probability[own_rule == place] = under_quota(sharing, rule, own_rule == place)
        rest = np.isnan(probability)
        probability[rest] = under_quota(sharing, default, rest)
        kept = float(spans_kept(traffic, probability, boosted).sum())
        return _Trial(candidate.text, kept, _Probabilities(probability, boosted))

    fit = _fit(pooled, budget, own, trial)
    ours, plain = forecast(sample, *fit.suggested.result), forecast(sample, *fit.fair_share.result)
    warnings = [*sample.warnings, *_warnings(traffic, budget, fit, ours)]
    if budget.complete and (traffic.spans.segment != traffic.spans.trace).any():
        warnings.append("--complete does not hold for long traces, which are cut into segments")
    allowed = budget.per_second(traffic)
    if sample.has_boosted_failures and not _boosts_failures(own.policy):
        before = traffic.failed.sum() / traffic.spans.weight[traffic.failed].sum()
        if own.policy.boost or (ours.policy.error_spans or 0) < before:
            warnings.append(
                f"the input kept {format_share(before)} of its error spans by a boost, such as "
                "that of auto, and this policy has none for them: to go on keeping them, add "
                f"`{boost_for_failures(allowed)}` to the file, and fit it again with --output"
            )
    return Suggestion(
        budget=allowed,
        policy_file=fit.suggested.text,
        suggested=ours,
        fair_share_policy=fit.fair_share.text,
        fair_share=plain,
        warnings=warnings,
        estimated=True,
        note=fit.note,
    )


def _boosts_failures(policy: Policy) -> bool:
    return bool(policy.unusual) or any(b.status == "error" or b.exception for b in policy.boost)


def _fit(
    traffic: Traffic,
    budget: Budget,
    own: OwnParts,
    trial: Callable[[_Candidate], _Trial[_Result]],
) -> _Fit[_Result]:
    """The suggested policy and the fair share, each with the result of its trial.

    Limits keep less than planned in quiet times and more as they start, which only a trial shows.
    """
    to_fit, seconds = traffic.to_fit(), traffic.seconds
    if not to_fit.total:
        raise InputError("your own rules decide every span, so there is nothing to fit")
    allowed = budget.per_second(traffic) * seconds
    floor = _floor(to_fit, budget.complete, allowed / seconds)
    targets = find_targets(to_fit)
    objective = objective_of(to_fit, targets)
    by_service = np.bincount(traffic.services()[0], traffic.spans_by_key()).tolist()

    def suggested(spans: float, share: float, floor: float, total: float, note: str) -> _Candidate:
        probabilities, margin = choose(objective, targets, spans, floor)
        drafted = draft(to_fit, targets, probabilities, budget=share / seconds, floor=floor)
        text = policy_file(drafted, total / seconds, traffic, own, note)
        if len(text.encode()) > MAX_FILE_SIZE:
            raise InputError("with your own parts, the policy would be over its 1 MiB")
        return _Candidate(text, drafted.limit, drafted.probability, margin)

    def fair_share(spans: float) -> _Candidate:
        limit = equal_share(by_service, spans) / seconds
        return _Candidate(f"limit={per_second(limit)},per=name", limit, None)

    def closest(
        policy_for: Callable[[float], _Candidate], planned: float, wanted: float, fixed: float
    ) -> _Trial[_Result]:
        """`wanted` includes the `fixed` spans, which are kept whatever is planned."""
        tries: list[tuple[float, _Trial[_Result]]] = []
        for _ in range(_MOST_TRIES):
            candidate = policy_for(planned)
            tried = trial(candidate)
            kept = tried.spans_kept + candidate.margin
            miss = abs(kept / wanted - 1)
            tries.append((miss, tried))
            if miss <= _CLOSE_ENOUGH or not fixed < min(kept, wanted):
                break
            planned *= (wanted - fixed) / (kept - fixed)
        _, best = min(tries, key=itemgetter(0))
        return best

    little = allowed * _NEXT_TO_NOTHING
    own_spans = 0.0
    if own.keep_spans:
        own_spans = trial(
            suggested(little, share=little, floor=0.0, total=little, note="")
        ).spans_kept
    share = max(allowed - own_spans, allowed * _LEAST_SHARE)
    most = min(to_fit.total + own_spans, traffic.total)
    wanted, note = min(own_spans + share, most), _note(own, own_spans, traffic)
    ours = closest(
        lambda n: suggested(n, share=share, floor=floor, total=wanted, note=note),
        planned=share,
        wanted=wanted,
        fixed=own_spans,
    )
    plain = closest(fair_share, planned=allowed, wanted=min(allowed, traffic.total), fixed=0.0)
    return _Fit(suggested=ours, fair_share=plain, own_spans=own_spans, most_spans=most, note=note)


def _note(own: OwnParts, own_spans: float, traffic: Traffic) -> str:
    if not own.keep_spans:
        return ""
    rate = per_second(own_spans / traffic.seconds) if own_spans >= 1 else "next to nothing"
    note = f"On their own, the parts that you wrote keep {rate}, which counts against the budget."
    policy, is_sample = own.policy, traffic.is_sample
    if own.has_default:
        note += " New names get your default" + (
            ", which has no limit." if not policy.limit else "."
        )
    if is_sample and boosts_of(policy):
        note += " Boosts count for what they kept in the sample."
    unknown = [
        f"rules[{n}]" for n, rule in enumerate(policy.rules) if not can_evaluate(rule, is_sample)
    ]
    unknown += ["`whole`"] * bool(is_sample and policy.whole)
    if unknown:
        note += f" The input does not show what {listed(unknown, 5)} would keep on top of it."
    return note


def _floor(traffic: Traffic, complete: float, allowed: float) -> float:
    """The least probability for `--complete`, rounded up to a power of 1/2.

    Services round any other at random, each on its own, which would break up more traces.
    """
    if not complete:
        return 0.0
    floor = 2.0 ** ceil(log2(complete))
    needed = floor * traffic.total / traffic.seconds
    if needed > allowed * (1 + _CLOSE_ENOUGH):
        raise InputError(
            f"--complete: that takes a probability of 1/{1 / floor:.0f} for every span, which "
            f"keeps {per_second(needed)}, and the budget is {per_second(allowed)}"
        )
    return floor


def _warnings(
    traffic: Traffic, budget: Budget, fit: _Fit[_Result], result: Simulation | Forecast
) -> Iterator[str]:
    allowed = budget.per_second(traffic) * traffic.seconds
    if allowed >= fit.most_spans:
        noun = "traffic" if traffic.is_sample else "capture"
        yield f"the budget is enough for every span of this {noun}" + " that your rules leave" * (
            allowed < traffic.total
        )
    elif abs(result.policy.spans / allowed - 1) > _FAR_OFF:
        cause = _THIN_SAMPLE if traffic.is_sample else _SHORT_CAPTURE
        if fit.own_spans > allowed * (1 - _LEAST_SHARE):
            cause = (
                f"the parts that you wrote keep {per_second(fit.own_spans / traffic.seconds)}, "
                "and the fitted rules always get a quarter of the budget"
            )
        yield f"the policy keeps {result.policy.spans / allowed:.0%} of the budget: {cause}"


def _is_pipe(location: Location) -> bool:
    is_stored = os.path.isfile(location) or os.path.isdir(location)
    return location == STDIN or (os.path.exists(location) and not is_stored)
