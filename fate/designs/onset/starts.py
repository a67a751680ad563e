"""When each subject starts, from a 0/1 column that switches on or from a start time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count, listing
from fate._options import unused_option
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Call
from fate.data.sample.treatment import Contrast, Treatment
from fate.data.sample.variables import subject_values
from fate.designs.onset.visits import Schedule, over_time
from fate.formula import columns, treatment
from fate.formula.translate import Expression


@dataclass(frozen=True)
class OnsetContrast(Contrast):
    """Its coefficients are on the starters' mean had they not started (0), and as it was (1)."""

    cohort: int | None = None  # the visit at which they started, if not all are meant

    @property
    def arms(self) -> list[int]:
        return [0]


@dataclass(frozen=True)
class Onset(Treatment):
    """A starter serves as a control first, so the subjects all count as one arm."""

    name: str
    schedule: Schedule
    start: (
        Ints  # the first treated visit; or the number of visits, if there is none or it is unknown
    )
    untreated: Mask  # subjects × visits: where a subject is known not to have started
    ever_treated: Mask  # within the study
    stopped: Mask  # who was untreated again after starting
    treated_from_outset: int = 0  # how many were left out for that

    @property
    def conditions(self) -> tuple[int, int]:
        return 0, 1

    @property
    def condition_names(self) -> list[str]:
        return ["had not started", "started"]

    @property
    def assignment(self) -> Ints:
        return self.start

    def reassigned(self, assignment: Ints) -> Onset:
        visits = np.arange(self.untreated.shape[1])
        return replace(
            self,
            start=assignment,
            untreated=visits < assignment[:, None],
            ever_treated=assignment < len(visits),
        )

    def contrasts(self) -> Sequence[Contrast]:
        return [OnsetContrast({0: -1.0, 1: 1.0}, 1, f"onset of {self.name}")]

    def mean_under(self, condition: int) -> Contrast:
        words = "starters" if condition else "starters, had they not started"
        return OnsetContrast({condition: 1.0}, None, f"{self.name}: {words}")


@dataclass(frozen=True)
class Starts:
    """Everybody's starts, before any subject is dropped."""

    everybody: Onset
    exclusions: Mapping[str, Mask]

    def of(self, kept: Ints) -> Onset:
        onset = self.everybody
        return replace(
            onset,
            arm=onset.arm[kept],
            start=onset.start[kept],
            untreated=onset.untreated[kept],
            ever_treated=onset.ever_treated[kept],
            stopped=onset.stopped[kept],
        )


def read_starts(call: Call, source: CurveSource, expression: Expression) -> Starts:
    schedule, observed = Schedule.read(call, source)
    name, (n, size) = expression.label, observed.shape
    if (times := _start_times(call, source, expression)) is None:
        first_on, last_off, stopped = _switches(call, source, expression, schedule)
        treated, untreated = (
            schedule.times >= first_on[:, None],
            schedule.times <= last_off[:, None],
        )
        unknown = np.isinf(first_on) & np.isinf(last_off)
    else:
        if call.options.control is not None:
            raise unused_option("control=", f"{name!r} holds start times")
        own_times = schedule.own_times(call, source)
        first_on, chosen = np.full(n, np.inf), source.selected
        last_visits = own_times.max(axis=1)[chosen]
        first_on[chosen] = _on_axis(times[chosen], name, schedule, last_visits, call.notes)
        treated = np.maximum.accumulate(own_times >= first_on[:, None], 1)
        untreated, stopped, unknown = ~treated, np.zeros(n, bool), np.zeros(n, bool)
    first, ever_treated = size - treated.sum(axis=1), treated[:, -1]
    is_known = untreated[np.arange(n), first - 1]  # or else the start fell in a gap
    from_outset = source.selected & ever_treated & ~(untreated & observed).any(axis=1)
    onset = Onset(
        name=name,
        arm=np.zeros(n, dtype=int),
        levels=("all",),
        schedule=schedule,
        start=np.where(is_known, first, size),
        untreated=untreated,
        ever_treated=ever_treated,
        stopped=stopped,
        treated_from_outset=int(from_outset.sum()),
    )
    return Starts(onset, {f"missing {name}": unknown, "treated from the first visit": from_outset})


def _start_times(call: Call, source: CurveSource, expression: Expression) -> pd.Series | None:
    """One value a subject; or None if the expression changes from visit to visit."""
    if any(map(source.names_curve, expression.variables)):
        return None
    times, varies = subject_values(expression, source.subjects, {}, call.translator, Notes())
    if len(varies):
        return None
    distinct = set(times.dropna().unique())
    if distinct in ({0}, {0, 1}) or (columns.is_categorical(times) and distinct == {1}):
        raise FateError(
            f"{expression.label!r} is 0 or 1 and never switches on, so nobody starts during "
            "follow-up. Write it without onset(). If the 1 is a time, mark the others as missing."
        )
    return times


def _on_axis(
    times: pd.Series, name: str, schedule: Schedule, last_visits: Floats, notes: Notes
) -> Floats:
    """The start times on the visits' axis, and infinity for none."""
    kinds = {"missing": times.isna().to_numpy()}
    if times.dtype.kind in "iuf":
        numbers = times.to_numpy(float, na_value=np.nan)
        kinds |= {"infinite": numbers == np.inf, "0": (numbers == 0) & (schedule.times[0] > 0)}
        times = pd.Series(np.where(numbers == -np.inf, schedule.times[0] - 1, numbers))
    has_start = ~np.any(list(kinds.values()), axis=0)
    starts = np.full(len(times), np.inf)
    if has_start.any():
        codes, distinct = pd.factorize(times[has_start])
        starts[has_start] = schedule.axis.times(distinct, f"The start {name!r}")[codes]
    kinds["after the last visit"] = has_start & (starts > last_visits)
    if tally := [f"{kind} ({mask.sum():,})" for kind, mask in kinds.items() if mask.any()]:
        notes.add(f"{name} was taken as no start where it is {listing(tally, quote=False)}.")
    return starts


def _switches(
    call: Call, source: CurveSource, expression: Expression, schedule: Schedule
) -> tuple[Floats, Floats, Mask]:
    """Each subject's first time on, their last time off before it, and whether they stop again."""
    subject, time, column = over_time(call, source, expression, schedule.axis)
    known = column.notna().to_numpy()
    subject, time, column = subject[known], time[known], column[known]
    is_on = _is_on(column, expression.label, call.options.control)
    n = len(source.subjects)
    first_on, last_off = np.full(n, np.inf), np.full(n, -np.inf)
    np.minimum.at(first_on, subject[is_on], time[is_on])
    before = time < first_on[subject]
    np.maximum.at(last_off, subject[before], time[before])
    stopped = np.bincount(subject[~is_on & (time > first_on[subject])], minlength=n) > 0
    return first_on, last_off, stopped


def _is_on(column: pd.Series, name: str, control: Any) -> Mask:
    if (values := column.nunique()) != 2:
        raise FateError(
            f"onset() takes a 0/1 column that switches on, or one start time for each subject. "
            f"{name!r} has {count(values, 'value')} over the visits. For a threshold, write "
            f"onset({columns.in_formula(name)} > 0)."
        )
    return np.asarray(
        treatment.arms(treatment.labels(column.rename(name)), name, control, "")[0] == 1
    )
