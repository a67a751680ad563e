"""Times to an event as an outcome: the curve is `1{T > t}`, and censoring hides its end."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fate._arrays import Floats, Ints, Mask, require_memory
from fate._errors import FateError, Notes, count
from fate.data.curves.outcome import Outcome
from fate.data.curves.read import report_grid
from fate.data.curves.records import Table
from fate.data.curves.support import FEWEST_OBSERVED
from fate.data.times.axis import Axis
from fate.designs.survival.formula import Surv
from fate.designs.survival.status import Status
from fate.designs.survival.thin import FEWEST_EVENTS, at_risk, well_followed

# Rules of thumb, for speed. With more distinct times than the first, neighbouring events are
# grouped into about as many steps as the second.
_MOST_TIMES, _STEPS = 1000, 200


@dataclass(frozen=True, kw_only=True)
class CensoredTimes(Outcome):
    knots: Floats  # where the models' curves may jump, from 0 to the last follow-up
    step_ends: Floats  # for each knot, the time by which all of its events have happened
    exits: Floats  # n: each subject's time
    status: Status
    read_again: Callable[..., CensoredTimes]  # given the arms, or another grid

    lack_of_support = "an arm has nobody left, or too few events or subjects for a slope"

    @property
    def seen(self) -> Mask:
        return np.ones((len(self.exits), 1), dtype=bool)

    @property
    def estimated_times(self) -> Floats:
        """No influence curve is made for a knot after the last time that is reported."""
        return self.knots[self.knots <= self.times[-1]]

    @cached_property
    def last_knot(self) -> Ints:
        """The last knot at which each subject is at risk."""
        ended = self.status.ended
        of_censored = np.searchsorted(self.knots, self.exits, side="right") - 1
        return np.where(ended, np.searchsorted(self.step_ends, self.exits), of_censored)

    @cached_property
    def complete(self) -> bool:
        ended = self.status.ended
        return bool((ended | (self.exits >= self.knots[-1])).all())

    @property
    def binary(self) -> bool:
        return True

    def support(self, groups: Ints, size: int, cluster: Ints) -> Mask:
        last = np.full(size, -np.inf)
        np.maximum.at(last, groups, self.exits)
        return np.asarray(self.times <= last[:, None])

    def support_for_slopes(self, groups: Ints, size: int, cluster: Ints) -> Mask:
        """A slope needs more subjects than a mean, which has an allowance for thin stretches."""
        members = (groups == group for group in range(size))
        limits = np.array([self.well_followed(each, cluster) for each in members])
        return np.asarray((self.times >= limits[:, [0]]) & (self.times <= limits[:, [1]]))

    def well_followed(self, members: Mask, cluster: Ints) -> tuple[float, float]:
        return well_followed(self.exits[members], self.status.events[members], cluster[members])

    def for_arms(self, arm: Ints, cluster: Ints, notes: Notes) -> CensoredTimes:
        return self.read_again(arm=arm, notes=notes)

    def unanimous(self, members: Mask) -> tuple[Mask, Ints]:
        times, no_events = self.estimated_times, not self.status.events[members].any()
        return (times > 0) & no_events, at_risk(self.exits[members], times)

    @property
    def constant_values(self) -> Floats:
        at_start = (self.estimated_times == 0) & ~self.status.events[self.exits == 0].any()
        return np.where(at_start, 0 if self.status.has_cause else 1, np.nan)

    def subject_curves(self) -> Table:
        require_memory(3.0 * len(self.exits) * len(self.times), "Ask for fewer times with grid=.")
        exits, events, competing = self.exits[:, None], self.status.events, self.status.competing
        has_had_it = (exits <= self.times) & events[:, None]
        unknown = (exits < self.times) & ~(events | competing)[:, None]
        values = has_had_it if self.status.has_cause else ~has_had_it
        return Table(np.where(unknown, np.nan, values), self.times, self.axis)


def read_censored_times(
    name: str, surv: Surv, exits: Floats, status: Status, *, arm: Ints, grid: Any, notes: Notes
) -> CensoredTimes:
    if (negative := exits < 0).any():
        raise FateError(
            f"{surv.time!r} is negative for {count(negative.sum(), 'subject')}, such as "
            f"{exits[negative][0]:g}. Count time from when the treatment began, and leave out "
            "those whose event came before."
        )
    if not (exits.max() > 0 and status.events.any()):
        raise FateError(
            f"No event of {name} happens in any follow-up. Check that {surv.status!r} marks the "
            f"events, and that {surv.time!r} is the time to them."
        )
    axis, arms = Axis(surv.time), [arm == a for a in range(arm.max() + 1)]
    shortest = min(exits[members].max() for members in arms)
    requested = np.empty(0) if grid is None else report_grid(grid, axis, 0, shortest)
    followed = requested[(requested >= 0) & (requested <= exits.max())]
    if grid is not None and not (followed <= shortest).any():
        raise FateError(f"grid= has no time within every arm's follow-up, from 0 to {shortest:g}.")
    if left_out := np.count_nonzero((requested < 0) | (requested > shortest)):
        notes.add(
            f"{name}: grid= has {count(left_out, 'time')} outside some arm's follow-up. Each curve "
            "leaves out those that it does not reach."
        )

    # Where an arm is thin, its intervals change with every event and exit.
    first_events = [np.sort(exits[members & status.events])[:FEWEST_EVENTS] for members in arms]
    last_exits = [np.sort(exits[members])[-FEWEST_OBSERVED:] for members in arms]
    ended = status.ended
    ends = np.concatenate(
        [[0], *first_events, *last_exits, followed[followed < exits[ended].min()]]
    )
    event_times = np.unique(exits[ended])
    if grouped := len(np.unique(exits)) > _MOST_TIMES and len(event_times) > _STEPS:
        notes.add(
            f"{name}: the {len(event_times):,} event times were grouped into about {_STEPS} steps. "
            "For the exact value at a time, name it in grid=."
        )
        event_times = np.concatenate([_step_ends(event_times), followed])
    step_ends = np.union1d(ends, event_times)
    shown = step_ends if grouped else np.union1d(ends, exits[status.events])
    offered = requested if grid is not None else shown
    return CensoredTimes(
        name=name,
        axis=replace(axis, recorded=offered),
        offered=offered,
        kept=(kept := np.flatnonzero((offered >= 0) & (offered <= exits.max()))),
        stretch=np.zeros(len(kept), dtype=int),
        knots=_mean_times(exits[ended], step_ends) if grouped else step_ends,
        step_ends=step_ends,
        exits=exits,
        status=status,
        read_again=partial(read_censored_times, name, surv, exits, status, grid=copy(grid)),
    )


def _step_ends(event_times: Floats) -> Floats:
    """Equally many event times apart; and round times, at which tables then read exact values."""
    positions = np.linspace(0, len(event_times) - 1, _STEPS).round().astype(int)
    unit = 10 ** np.floor(np.log10(event_times[-1] / 4))
    return np.append(event_times[positions], np.arange(0, event_times[-1], unit).round(12))


def _mean_times(event_times: Floats, step_ends: Floats) -> Floats:
    """A step is at its events' mean time, which keeps the area under the curve."""
    step = np.searchsorted(step_ends, event_times)
    sizes = np.bincount(step, minlength=len(step_ends))
    before_end = np.bincount(step, step_ends[step] - event_times, len(step_ends))
    return np.asarray(step_ends - before_end / np.maximum(sizes, 1))
