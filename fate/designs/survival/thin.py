"""An arm's thin stretches: before its first few events, and once few are left at risk.

There, its intervals allow for events that might have been seen (`inference/few_events.py`). More
events could befall those at risk, and can take the curve down by all of event-free survival S. With
Y of them, the allowance is that of a proportion of Y. Fewer events can undo the risk F so far. That
allowance is for the `Y / S` subjects who, at the last event, had not been censored.
"""

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide
from fate.data.curves.support import needed
from fate.designs.survival.status import Status
from fate.inference.few_events import FewEvents
from fate.inference.units import cluster_sums

FEWEST_EVENTS = 5  # a rule of thumb: before this event, an arm is thin


def at_risk(exits: Floats, times: Floats) -> Ints:
    return len(exits) - np.searchsorted(np.sort(exits), times)


def _last_exits(exits: Floats, cluster: Ints) -> Floats:
    """Each cluster's last exit."""
    latest = np.full(cluster.max(initial=0) + 1, -1.0)
    np.maximum.at(latest, cluster, exits)
    return latest[latest >= 0]


def _last_with_enough(exits: Floats) -> float:
    enough = needed(len(exits))
    return float(np.sort(exits)[-enough]) if enough <= len(exits) else -np.inf


def well_followed(exits: Floats, events: Mask, cluster: Ints) -> tuple[float, float]:
    """The times from the fifth event to the last with enough subjects and clusters at risk."""
    start = np.append(np.sort(exits[events])[FEWEST_EVENTS - 1 :], np.inf)[0]
    return start, min(_last_with_enough(exits), _last_with_enough(_last_exits(exits, cluster)))


def allowance_for_risk(
    exits: Floats, status: Status, members: Mask, weights: Floats, cluster: Ints, times: Floats
) -> FewEvents:
    """The allowance for unseen events in the risk of an arm's members, who have these weights."""
    exits, weights, cluster = exits[members], weights[members], cluster[members]
    events, ended = status.events[members], status.ended[members]
    distinct, position = np.unique(exits, return_inverse=True)

    def sums_at_risk(values: Floats) -> Floats:
        return sums_at_exit(values)[::-1].cumsum()[::-1]

    def sums_at_exit(values: Floats) -> Floats:
        return cluster_sums(values, position)

    total = sums_at_risk(weights)
    effective = safe_divide(total**2, sums_at_risk(weights**2))  # Kish's number at risk
    hazard = safe_divide(sums_at_exit(weights * ended), total)
    survival = np.append(1, (1 - hazard).clip(0).cumprod())  # before each of the distinct times
    rises = survival[:-1] * safe_divide(sums_at_exit(weights * events), total)
    uncensored = safe_divide(effective, survival[:-1])

    now = np.searchsorted(distinct, times).clip(max=len(distinct) - 1)
    passed = np.searchsorted(distinct, times, side="right")
    last_event = np.maximum.accumulate(np.append(0, np.arange(len(rises)) * (rises > 0)))[passed]
    subjects, last_exits = effective[now], _last_exits(exits, cluster)
    few_clusters = times > _last_with_enough(last_exits)
    subjects = np.where(few_clusters, np.minimum(subjects, at_risk(last_exits, times)), subjects)
    more, fewer = survival[now], np.append(0, rises.cumsum())[passed]
    if not events.any():  # the standard error has Wilson's limit already, for equal weights
        ratio = safe_divide(subjects, at_risk(exits, times) * 1.0)
        more = more * np.sqrt((1 - ratio**2).clip(1e-12))
    start, stop = well_followed(exits, events, cluster)
    is_thin = ((times < start) | (times > stop)) & ((times > 0) | (fewer > 0))
    return FewEvents.of(
        np.array([more, -fewer]) * is_thin, np.array([subjects, uncensored[last_event]])
    )
