"""The schedule of visits, and the values that each subject has at them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count
from fate._options import unused_option
from fate.data.curves.records import Record, Table, Visits
from fate.data.curves.support import STRAY_SHARE
from fate.data.sample.baseline import in_rows
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Call
from fate.data.times import rounding
from fate.data.times.axis import Axis
from fate.formula.translate import Expression
from fate.nuisance.chain import MOST_VISITS

_ALL_TIMES = (-np.inf, np.inf)


@dataclass(frozen=True)
class Schedule:
    axis: Axis
    times: Floats

    @classmethod
    def read(cls, call: Call, source: CurveSource) -> tuple[Schedule, Mask]:
        """The outcomes' visits, and who has some outcome at each."""
        everybody = np.arange(len(source.subjects))
        records = [source.outcome(outcome, everybody, _ALL_TIMES) for outcome in source.outcomes]
        if any(record.axis.dimensions != 1 for record in records):
            raise FateError(
                "onset() needs each outcome at several visits: a long table with id= and time=, "
                "or a column for each visit."
            )
        if call.options.grid is not None and isinstance(records[0], Visits):
            raise unused_option("grid=", "onset() reports at the visits since the start")
        axis = records[0].axis
        readings = [_readings(record, axis) for record in records]
        sizes = pd.concat([pd.Series(time).value_counts() for _, time, _ in readings])
        sizes = sizes.groupby(level=0).max()
        is_visit = (sizes >= max(2, STRAY_SHARE * sizes.max())).to_numpy()
        if not 1 < is_visit.sum() <= MOST_VISITS:
            raise FateError(
                f"onset() takes a schedule of 2 to {MOST_VISITS} visits that the subjects share, "
                f"and there are {is_visit.sum():,}. Round the times to fewer periods."
            )
        if not is_visit.all():
            call.notes.add(
                f"Left out {count(sizes[~is_visit].sum(), 'reading')} at "
                f"{count((~is_visit).sum(), 'time')} that few subjects have."
            )
        schedule = cls(axis, sizes.index.to_numpy(float)[is_visit])
        observed = np.zeros((len(everybody), len(schedule.times)), dtype=bool)
        for subject, time, _ in readings:
            visit = schedule.find(time)
            observed[subject[visit >= 0], visit[visit >= 0]] = True
        return schedule, observed

    def find(self, times: Floats) -> Ints:
        """Each time's visit, or -1."""
        codes, distinct = pd.factorize(times)
        return rounding.find(distinct, self.times)[codes]

    def table(self, source: CurveSource, outcome: Expression, kept: Ints, notes: Notes) -> Floats:
        """An outcome's values, as subjects × visits."""
        record = source.outcome(outcome, kept, _ALL_TIMES)
        if isinstance(record, Visits):
            record = record.tidied(outcome.label, notes)
        subject, time, values = _readings(record, self.axis)
        visit, table = self.find(time), np.full((len(kept), len(self.times)), np.nan)
        table[subject[visit >= 0], visit[visit >= 0]] = values[visit >= 0]
        return table

    def own_times(self, call: Call, source: CurveSource) -> Floats:
        """Subjects × visits: when each visit really was, if irregular times were moved to it."""
        times = np.broadcast_to(self.times, (len(source.subjects), len(self.times)))
        if not source.has_moved_times:
            return times
        times, outcome = times.copy(), source.outcomes[0]
        if not (long_table := source.long_table(outcome)):
            raise FateError(
                "A start time must be set against each subject's own visits, and these are "
                "irregular. Pass them as a long table, or give onset() a 0/1 column."
            )
        frame, rows = long_table
        codes, distinct = pd.factorize(frame[call.options.time].iloc[rows.values.astype(int)])
        actual, visit = self.axis.times(distinct, "time=")[codes], self.find(rows.time)
        latest_last = np.argsort(actual)[visit[np.argsort(actual)] >= 0]
        times[rows.subject[latest_last], visit[latest_last]] = actual[latest_last]
        return times

    @property
    def step(self) -> float | None:
        """The time from one visit to the next, if that is always the same."""
        steps = np.diff(self.times)
        is_even = self.axis.style != "ranked" and np.allclose(steps, steps[0], 1e-6, 0)
        return float(f"{steps.mean():.12g}") if is_even else None

    @property
    def axis_since_start(self) -> Axis:
        unit = "days" if self.axis.kind in ("date", "duration") else self.axis.heading
        recorded = np.arange(1 - len(self.times), len(self.times)) * (self.step or 1.0)
        return Axis(f"{unit if self.step else 'visits'} since start", recorded=recorded)


def _readings(record: Record, axis: Axis) -> tuple[Ints, Floats, Floats]:
    """The subject, the time on `axis` and the value of each reading that is not missing."""
    visits = record.visits()
    time, observed = _on(axis, visits), ~np.isnan(visits.values)
    if isinstance(record, Table) or observed.all():
        return visits.subject, time, visits.values
    return visits.subject[observed], time[observed], visits.values[observed]


def _on(axis: Axis, visits: Visits) -> Floats:
    if visits.axis == axis and visits.axis.names == axis.names:
        return visits.time
    codes, distinct = pd.factorize(visits.time)
    return axis.times_of(visits.axis, distinct, "Each variable of onset()")[codes]


def over_time(
    call: Call, source: CurveSource, expression: Expression, axis: Axis
) -> tuple[Ints, Floats, pd.Series]:
    """An expression at all its readings, which may be labels: their subjects, times and values."""
    if long_table := source.long_table(expression):
        frame, rows = long_table
        frame = frame.iloc[rows.values.astype(int)]
        column = in_rows(expression, frame, rows.subject, source, call.translator, call.notes)
        return rows.subject, _on(axis, rows), column.reset_index(drop=True)
    record = source.outcome(expression, np.arange(len(source.subjects)), _ALL_TIMES)
    if record.axis.dimensions != 1:
        raise FateError(
            f"{expression.label!r} is one number a subject. Write it without baseline()."
        )
    subject, time, values = _readings(record, axis)
    return subject, time, pd.Series(values)
