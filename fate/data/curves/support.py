"""Which times have enough data to be reported, and where that leaves holes."""

from typing import Any

import numpy as np

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count, listing
from fate.data.times.axis import Axis
from fate.inference.units import counts, is_clustered

# Rules of thumb.
FEWEST_OBSERVED = 10  # the subjects that each arm needs at a reported time, or half of a small arm
_FLANK = FEWEST_OBSERVED // 2  # visits that a pooled time needs on each side
STRAY_SHARE = 0.05  # a time that under this share of the subjects have is no wave of the schedule
_HOLE_STEPS = 3  # a gap of more than this many neighbouring steps is always a hole


class NoSupportError(FateError):
    """No time has enough subjects in every arm."""


def needed(size: Any) -> Any:
    """How many of a group of this size must be seen."""
    return np.clip((size + 1) // 2, 2, FEWEST_OBSERVED)


def supported(seen: Mask, groups: Ints, size: int, cluster: Ints) -> Mask:
    """Where a group has ten subjects and clusters seen, or half of its own if that is fewer."""
    everybody, enough = np.ones((len(groups), 1), dtype=bool), []
    for units in (None, cluster) if is_clustered(cluster) else (None,):
        least = needed(counts(everybody, groups, size, units))
        enough.append(counts(seen, groups, size, units) >= least)
    return np.asarray(np.all(enough, axis=0))


def in_every_arm(seen: Mask, arm: Ints, cluster: Ints) -> Mask:
    return np.asarray(supported(seen, arm, arm.max() + 1, cluster).all(axis=0))


def flanked(visits: Floats, times: Floats, start: float, stop: float, window: float) -> Mask:
    """Where an arm has visits on both sides, so that a spline through them does not extrapolate.

    `window` is a share of the follow-up. Near its ends, one visit on the outer side is enough.
    """
    visits, half_width, slack = np.sort(visits), window * (stop - start), (stop - start) / 100
    low, high = np.searchsorted(visits, [times - half_width, times + half_width])
    before = np.searchsorted(visits, times + slack, side="right") - low
    after = high - np.searchsorted(visits, times - slack)
    inside = (times >= start - 1e-9 * slack) & (times <= stop + 1e-9 * slack)
    return np.asarray(
        inside
        & (before >= np.where(times - half_width < start, 1, _FLANK))
        & (after >= np.where(times + half_width > stop, 1, _FLANK))
    )


def unbroken(enough: Mask) -> Mask:
    """All times from the first with support to the last. A pooled band widens in between."""
    return np.logical_or.accumulate(enough) & np.logical_or.accumulate(enough[::-1])[::-1]


def kept_times(
    name: str,
    enough: Mask,
    axis: Axis,
    times: Floats,
    cluster: Ints,
    notes: Notes,
    *,
    pooled: bool = False,
) -> Ints:
    units = "subjects or clusters" if is_clustered(cluster) else "subjects"
    rule = f"fewer than {FEWEST_OBSERVED} {units} observed (or under half of a small arm)"
    if pooled:
        rule += " nearby, or too few visits on one side"
    if not enough.any():
        advice = "If" if pooled else "If the visits are irregular, use smooth='pooled'; if"
        raise NoSupportError(
            f"At every time, an arm has {rule} in {name!r}. {advice} grid= lies outside the "
            "follow-up, change it."
        )
    if not enough.all():
        edges = np.flatnonzero(np.diff(~enough, prepend=False, append=False)).reshape(-1, 2)
        labels = axis.texts(times) or axis.labels(times)
        shown = [f"{t:.4g}" if isinstance(t, float) else str(t) for t in labels]
        runs = [shown[a] + (f" to {shown[b - 1]}" if b - a > 1 else "") for a, b in edges]
        notes.add(
            f"{name}: left out {count((~enough).sum(), 'time')} at which an arm has {rule}: "
            f"{listing(runs, 4, quote=False)}."
        )
    return np.flatnonzero(enough)


def stretches(offered: Floats, kept: Ints, observed: Mask | None = None) -> Ints:
    """Numbers the runs of kept times that no hole interrupts.

    Given who was `observed` at the offered times, a few visits between two waves make no hole:
    the same data without them would have none.
    """
    hole, steps = np.diff(kept) > 1, np.diff(offered[kept])
    if observed is not None and hole.any():
        sizes, padded = observed.sum(axis=0), np.pad(steps, 1)
        stray = (sizes > 0) & (sizes < min(FEWEST_OBSERVED, STRAY_SHARE * len(observed)))
        for j in np.flatnonzero(hole):
            usual = max(padded[j], padded[j + 2]) or np.inf
            hole[j] = steps[j] > _HOLE_STEPS * usual or not stray[kept[j] + 1 : kept[j + 1]].all()
    return np.append(0, np.cumsum(hole))
