"""Times to an event as an outcome: the curve is `1{T > t}`, and censoring hides its end."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fate._arrays import Floats, Ints, Mask, require_memory
from fate._errors import FateError, Notes, count, listing
from fate.data.curves import support
from fate.data.curves.outcome import Outcome
from fate.data.curves.read import report_grid
from fate.data.curves.records import Table
from fate.data.times.axis import Axis

_MOST_TIMES = 1000  # a rule of thumb: more distinct times are rounded up to this many
_FEWEST_EVENTS = 5  # a rule of thumb: a band starts at each arm's fifth event


@dataclass(frozen=True, kw_only=True)
class CensoredTimes(Outcome):
    grid: Floats  # 0 and every time at which somebody leaves, up to the last that is reported
    exits: Floats  # n: each subject's time
    events: Mask  # n: whether it ended in the event
    read_again: Callable[..., CensoredTimes]  # from the unrounded times, given the arms

    lack_of_support = "an arm has under five events so far, or too few at risk"

    @property
    def seen(self) -> Mask:
        return np.ones((len(self.exits), 1), dtype=bool)

    @property
    def estimated_times(self) -> Floats:
        return self.grid

    @cached_property
    def complete(self) -> bool:
        return bool((self.events | (self.exits >= self.grid[-1])).all())

    @property
    def binary(self) -> bool:
        return True

    def support(self, groups: Ints, size: int, cluster: Ints) -> Mask:
        limits = _reportable_range(self.exits, self.events, groups, size, cluster)
        return np.asarray((self.times >= limits[:, [0]]) & (self.times <= limits[:, [1]]))

    def for_arms(self, arm: Ints, cluster: Ints, notes: Notes) -> CensoredTimes:
        return self.read_again(arm=arm, cluster=cluster, notes=notes)

    def unanimous(self, members: Mask) -> tuple[Mask, Ints]:
        no_events = not (self.events & members & (self.exits <= self.grid[-1])).any()
        return (self.grid > 0) & no_events, at_risk(self.exits[members], self.grid)

    def subject_curves(self) -> Table:
        require_memory(3.0 * len(self.exits) * len(self.times), "Ask for fewer times with grid=.")
        ended = self.exits[:, None] <= self.times
        unknown = (self.exits[:, None] < self.times) & ~self.events[:, None]
        alive = np.where(unknown, np.nan, ~(ended & self.events[:, None]))
        return Table(alive, self.times, self.axis)


def at_risk(exits: Floats, times: Floats) -> Ints:
    return len(exits) - np.searchsorted(np.sort(exits), times)


def read_censored_times(
    name: str,
    labels: tuple[str, str],
    exits: Floats,
    status: Floats,
    *,
    arm: Ints,
    cluster: Ints,
    grid: Any,
    notes: Notes,
) -> CensoredTimes:
    """`labels` are the formula's words for the time and the status."""
    if (negative := exits < 0).any():
        raise FateError(
            f"{labels[0]!r} is negative for {count(negative.sum(), 'subject')}, such as "
            f"{exits[negative][0]:g}. Count time from when the treatment began, and leave out "
            "those whose event came before."
        )
    read_again = partial(read_censored_times, name, labels, exits, status, grid=copy(grid))
    events, arms = _events(status, labels), int(arm.max()) + 1
    stop = _reportable_range(exits, events, arm, arms, cluster)[:, 1].min()
    if not stop > 0 or not (events & (exits <= stop)).any():
        raise FateError(
            f"No event of {name} falls within the time for which each arm has enough subjects at "
            f"risk (up to {max(stop, 0):g}). Check that {labels[1]!r} marks the events."
        )
    axis = Axis(labels[0])
    requested = np.empty(0) if grid is None else report_grid(grid, axis, 0, stop)
    times = np.unique(np.append(0, exits[exits <= stop]))
    if len(times) > _MOST_TIMES + 1:
        notes.add(f"{name}: {len(times) - 1:,} distinct times were rounded up to {_MOST_TIMES:,}.")
        times = times[np.linspace(0, len(times) - 1, _MOST_TIMES + 1).round().astype(int)]
    times = np.union1d(times, requested[(requested > 0) & (requested <= stop)])
    exits = np.where(exits <= stop, times[np.searchsorted(times, exits.clip(0, stop))], exits)
    start = _reportable_range(exits, events, arm, arms, cluster)[:, 0].max()
    offered = requested if len(requested) else np.union1d(exits[events & (exits <= stop)], [stop])
    start = min(start, offered[offered <= stop].max(initial=-np.inf))
    kept = np.flatnonzero((offered >= start) & (offered <= stop))
    _note_range(name, offered, kept, np.bincount(arm, events & (exits <= stop)), grid, notes)
    return CensoredTimes(
        name=name,
        axis=replace(axis, recorded=offered),
        offered=offered,
        kept=kept,
        stretch=np.zeros(len(kept), dtype=int),
        grid=times,
        exits=exits,
        events=events,
        read_again=read_again,
    )


def _events(status: Floats, labels: tuple[str, str]) -> Mask:
    codes = set(np.unique(status))
    if codes <= {0, 1} or codes <= {1, 2}:  # R's own data sets have 1 for censored, 2 for dead
        return np.asarray(status == max(codes | {1}))
    raise FateError(
        f"The status {labels[1]!r} has the codes {listing(f'{c:g}' for c in sorted(codes))}, and "
        "should be 0/1, true/false or R's 1/2. Say which code is the event, as in "
        f"Surv({labels[0]}, {labels[1]} == {max(codes):g}). If another code is a competing event, "
        "such as death from another cause, that would give survival in a world without it: fate "
        "does not estimate competing risks, so count both as the event instead."
    )


def _reportable_range(
    exits: Floats, events: Mask, groups: Ints, size: int, cluster: Ints
) -> Floats:
    """For each group: its fifth event, and the last time with enough subjects and clusters left."""
    limits = np.tile([np.inf, -np.inf], (size, 1))
    for group in np.unique(groups):
        members = groups == group
        latest = np.full(cluster.max() + 1, -1.0)
        np.maximum.at(latest, cluster[members], exits[members])
        ends = [np.sort(times)[::-1] for times in (exits[members], latest[latest >= 0])]
        stop = min(e[k - 1] if (k := support.needed(len(e))) <= len(e) else -np.inf for e in ends)
        start = np.append(np.sort(exits[members & events])[_FEWEST_EVENTS - 1 :], np.inf)[0]
        limits[group] = start, stop
    return limits


def _note_range(
    name: str, offered: Floats, kept: Ints, events: Ints, grid: Any, notes: Notes
) -> None:
    rule = f"from each arm's fifth event until one has under {support.FEWEST_OBSERVED} at risk"
    if not len(kept):
        raise FateError(f"grid= has no time at which {name} can be reported, which is {rule}.")
    if events.min() < _FEWEST_EVENTS:
        notes.warn(
            f"{name}: an arm has only {count(events.min(), 'event')}, too few for a band. Only the "
            "last time is reported, and its interval is rough."
        )
    elif grid is None:
        notes.add(f"The curve is shown {rule}.")
    elif left_out := len(offered) - len(kept):
        notes.add(f"{name}: left out {count(left_out, 'time')}, since the curve is shown {rule}.")
