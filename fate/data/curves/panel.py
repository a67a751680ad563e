"""An outcome whose values stand in a table of subjects × times, with a mask of those observed."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from fate._arrays import Floats, Ints, Mask, zero_filled
from fate._errors import Notes, count
from fate.data.curves import support
from fate.data.curves.outcome import Outcome
from fate.data.curves.records import Record, Table
from fate.data.curves.smooth import smooth_subjects
from fate.data.curves.splines import Smoothing

DENSE_VISITS = 30  # a rule of thumb: with so many, a subject's own spline follows their curve
_SUBJECTS_FOR_RANGE = 64


@dataclass(frozen=True, kw_only=True)
class Panel(Outcome):
    values: Floats  # n × T, NaN where unobserved
    observed: Mask  # n × T, or n × 1 where no curve is partly missing
    grid: Floats  # T
    record: Record  # as the user gave it
    curves: Table | None = None  # each subject's on all offered times, if they are known

    shared_times: ClassVar[bool] = True  # whether the subjects are seen at the reported times

    @classmethod
    def of(
        cls,
        name: str,
        record: Record,
        table: Table,
        smoothing: Smoothing,
        *,
        arm: Ints,
        cluster: Ints,
        notes: Notes,
    ) -> Panel:
        """The `table` of the record's values or splines, at the times that have support."""
        values, axis = table.values, table.axis
        observed = np.ones((len(arm), 1), bool) if table.complete else np.isfinite(values)
        enough = support.in_every_arm(observed, arm, cluster) & np.ones(len(table.grid), bool)
        if axis.dimensions == 2 and enough.any():
            kept: Ints = np.flatnonzero(enough)
            if lacking := len(enough) - len(kept):
                notes.add(
                    f"{name}: left out {count(lacking, 'point')} that nobody has, or too few."
                )
        else:
            kept = support.kept_times(name, enough, axis, table.grid, cluster, notes)
        stretch = support.stretches(table.grid, kept, None if smoothing.method else observed)
        if not enough.all():
            values, observed = values[:, kept], observed[:, kept]
        if (observed == observed[:, :1]).all():
            observed = observed[:, :1].copy()
        return cls(
            name=name,
            axis=record.axis,
            offered=table.grid,
            kept=kept,
            stretch=stretch,
            smoothing=smoothing,
            reordered=isinstance(record, Table) and record.reordered,
            values=values,
            observed=observed,
            grid=table.grid[kept],
            record=record,
            curves=table,
        )

    def for_arms(self, arm: Ints, cluster: Ints, notes: Notes) -> Panel:
        table = self.subject_curves()
        return self.of(
            self.name, self.record, table, self.smoothing, arm=arm, cluster=cluster, notes=notes
        )

    @cached_property
    def complete(self) -> bool:
        return bool(self.observed.all())

    @cached_property
    def binary(self) -> bool:
        parts = np.array_split(self.record.values, [64])  # the first few usually settle it
        return all(((part == 0) | (part == 1) | np.isnan(part)).all() for part in parts)

    @property
    def seen(self) -> Mask:
        return self.observed

    @property
    def informative(self) -> Mask:
        """Whose values bear on a regression at each time of the grid: n × T, or n × 1."""
        return self.observed

    def reported_among(self, positions: Ints) -> Ints:
        """Where these positions on the grid stand among the reported times."""
        return positions

    def runs_with_the_same_gaps(self, *, singly: bool = False) -> Iterator[slice]:
        """Consecutive times at which the same subjects are observed; or each time `singly`."""
        changes = (self.observed[:, 1:] != self.observed[:, :-1]).any(axis=0)
        starts = range(len(self.grid)) if singly else [0, *np.flatnonzero(changes) + 1]
        return map(slice, starts, [*starts[1:], len(self.grid)], strict=True)

    def at_time(self, position: int) -> Panel:
        """One of its times, as a panel."""
        time = slice(position, position + 1)
        return replace(
            self,
            kept=self.kept[time],
            stretch=self.stretch[time],
            values=self.values[:, time],
            observed=np.broadcast_to(self.observed, self.values.shape)[:, time].copy(),
            grid=self.grid[time],
        )

    def support(self, groups: Ints, size: int, cluster: Ints) -> Mask:
        return support.supported(self.seen, groups, size, cluster)

    def unanimous(self, members: Mask) -> tuple[Mask, Ints]:
        if self.smoothing.method:
            return np.zeros(len(self.kept), bool), np.ones(len(self.kept), int)
        values = self.values[members]
        ones, zeros = (values == 1).sum(axis=0), (values == 0).sum(axis=0)
        return (ones == 0) | (zeros == 0), ones + zeros

    @cached_property
    def _range(self) -> tuple[Floats, Floats]:
        """Each time's range among some subjects; and among all, wherever those are alike."""
        some = self.values[:: max(1, len(self.values) // _SUBJECTS_FOR_RANGE)]
        low, high = zero_filled(np.fmin.reduce(some)), zero_filled(np.fmax.reduce(some))
        for time in np.flatnonzero(low == high):
            low[time], high[time] = np.nanmin(self.values[:, time]), np.nanmax(self.values[:, time])
        return low, high

    @property
    def constant_values(self) -> Floats:
        low, high = self._range
        return np.where(low == high, low, np.nan)

    @property
    def rounding_error(self) -> Floats:
        low, high = self._range
        return 1e-8 * (high - low) + 1e-13 * np.maximum(np.abs(low), np.abs(high))

    def subject_curves(self) -> Table:
        return self.curves or smooth_subjects(self.record, self.axis.labels(self.offered), "gcv")[0]

    def has_left(self) -> Mask:
        """n × the reported times. A subject has left after their last visit."""
        return np.asarray(self.times > self.last_visits[:, None])

    @property
    def last_visits(self) -> Floats:
        observed = np.broadcast_to(self.observed, self.values.shape)
        return np.asarray(np.where(observed, self.grid, -np.inf).max(axis=1))

    def around_times(self, values: Floats) -> Floats:
        """Values on the grid (n × T), summed over what counts as near each reported time."""
        return values
