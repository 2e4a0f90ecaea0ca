"""What probabilities would do to the traffic behind a sample, with limits in a steady state."""

from math import inf

import numpy as np

from ...policy.language.keys import keys_of
from ...policy.language.model import Quota, Rule, is_limited
from ..model.arrays import Array, quotient
from ..simulation.accuracy import rows_by
from ..simulation.comparison import mean_errors
from ..simulation.result import CountErrors, Errors
from .allocation import equal_share
from .moments import moments_of, squared_estimates
from .result import Forecast, Kept
from .sample import Sample
from .traffic import Counted, Traffic, codes_of


def under_quota(traffic: Traffic, quota: Quota, among: Array) -> Array:
    """A probability for each key that is marked, as each service applies the quota to them."""
    spans, by_caller = traffic.spans_by_key(), "caller" in keys_of(quota)
    counted_as, _ = codes_of([(key.name, key.caller * by_caller) for key in traffic.keys])
    counts_otherwise = bool(quota.each) and not {"name", "caller"}.issuperset(keys_of(quota))
    counts_requests = isinstance(quota, Rule) and quota.descendants and is_limited(quota)
    if quota.probability == "parent" or counts_otherwise or counts_requests:
        # We cannot model these quotas, so we assume that they keep what they kept in the sample.
        return quotient(np.bincount(traffic.spans.key, minlength=len(spans)), spans, 1)[among]
    ceiling = quota.probability if isinstance(quota.probability, float) else 1.0
    found = np.ones(len(spans))
    for keys in rows_by(traffic.limit_groups()):
        if len(sharing := keys[among[keys] & (spans[keys] > 0)]):
            _, part = np.unique(counted_as[sharing] * bool(keys_of(quota)), return_inverse=True)
            started = np.bincount(part, spans[sharing])
            demands = np.minimum(started * ceiling, (quota.each or inf) * traffic.seconds)
            share = equal_share(demands.tolist(), (quota.limit or inf) * traffic.seconds)
            found[sharing] = (np.minimum(demands, share) / started)[part]
    return np.asarray(found[among])


def spans_kept(traffic: Traffic, probability: Array, boosted: Array | float) -> Array:
    """For each sampled span, how many of those that it stands for would be kept."""
    return np.asarray(traffic.spans.weight * np.maximum(probability[traffic.spans.key], boosted))


def forecast(sample: Sample, probability: Array, boosted: Array | float) -> Forecast:
    """Takes a probability for each key. Boosts add to what is kept, and lower no error here."""
    traffic = sample.traffic
    spans, failed = traffic.spans, traffic.failed
    kept = spans_kept(traffic, probability, boosted)
    head = min(float(kept.sum()) / traffic.total, 1.0)
    errors_kept = float(kept[failed].sum() / spans.weight[failed].sum()) if failed.any() else None
    everything = spans._replace(labels=[{}], group=np.zeros_like(spans.group))
    (total,), operations, edges = (
        _rows(items, probability, head) for items in (everything, spans, traffic.calls)
    )
    return Forecast(
        input=sample.input,
        head_probability=head,
        policy=Kept(float(kept.sum()), errors_kept),
        head=Kept(float(kept.sum()), head if failed.any() else None),
        total_error=total.error,
        operation_error=mean_errors(operations),
        edge_error=mean_errors(edges),
        operations=operations,
        edges=edges,
    )


def _rows(items: Counted, probability: Array, head: float) -> list[CountErrors]:
    groups = len(items.labels)
    shows = np.minimum(probability[items.key], probability[items.other_end])
    truth = np.bincount(items.group, items.weight, groups)
    items, shows = items.take(shows > 0), shows[shows > 0]  # A user's rule may have probability 0.
    distinct, part = np.unique(shows, return_inverse=True)
    moments = moments_of(groups, items.group, part, items.segment, items.weight)
    ours = moments.errors(distinct)

    # Head sampling keeps a trace's segments together. The sample drew each on its own.
    by_trace, by_segment = (
        squared_estimates(groups, items.group, unit, items.weight)
        for unit in (items.trace, items.segment)
    )
    pairs = moments.squares() + by_trace - by_segment
    theirs = quotient(np.sqrt(pairs * (1 / head - 1)), moments.number)
    kept = np.bincount(items.group, items.weight * shows, groups)
    columns = (column.tolist() for column in (truth, moments.number, kept, ours, theirs))
    rows = [
        CountErrors(label, round(true), round(number), kept, Errors(policy, head, None))
        if number
        else CountErrors(label, round(true), 0, 0.0, Errors(None, None, None))
        for label, true, number, kept, policy, head in zip(items.labels, *columns, strict=True)
        if true
    ]
    return sorted(rows, key=lambda row: (-row.truth, *row.group.values()))
