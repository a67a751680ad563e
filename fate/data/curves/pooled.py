"""Irregular visits, put in narrow cells so that one spline can pass through all subjects'."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask, blocks, require_memory
from fate._errors import Notes
from fate.data.curves import support
from fate.data.curves.panel import Panel
from fate.data.curves.read import report_grid
from fate.data.curves.records import Record, Table
from fate.data.curves.splines import Smoothing

MOST_CELLS = 100  # a rule of thumb: pooled visits are rounded to this many times
_WINDOW = 1 / 16  # a rule of thumb: half the width of a time's window, over the follow-up's length


@dataclass(frozen=True, kw_only=True)
class PooledPanel(Panel):
    """`grid` holds the cells' times, which are not the reported ones."""

    window: Mask  # the reported times × the cells that count as near each

    shared_times = False

    @property
    def may_be_missing(self) -> bool:
        return True

    @cached_property
    def seen(self) -> Mask:
        return _seen_nearby(self.observed, self.window)

    @cached_property
    def informative(self) -> Mask:
        """A subject counts from just before their first visit to just after their last."""
        first = np.where(self.observed, self.grid, np.inf).min(axis=1, keepdims=True)
        margin = _WINDOW * np.ptp(self.grid)
        return np.asarray(
            (self.grid >= first - margin) & (self.grid <= self.last_visits[:, None] + margin)
        )

    def reported_among(self, positions: Ints) -> Ints:
        nearest_cell = np.abs(self.times[:, None] - self.grid).argmin(axis=1)
        return np.flatnonzero(np.isin(nearest_cell, positions))

    def for_arms(self, arm: Ints, cluster: Ints, notes: Notes) -> PooledPanel:
        kept, window = _supported_times(
            self.name, self.record, self.observed, self.grid, self.offered, arm, cluster, notes
        )
        stretch = support.stretches(self.offered, kept)
        return replace(self, kept=kept, stretch=stretch, window=window, identity=object())

    def reportable(self, supported: Mask) -> Mask:
        return support.unbroken(supported)

    @cached_property
    def _range(self) -> tuple[Floats, Floats]:
        """A spline mixes the times, so all have the range of all."""
        ones = np.ones(len(self.kept))
        return np.nanmin(self.values) * ones, np.nanmax(self.values) * ones

    @property
    def predicted(self) -> Ints:
        return np.arange(len(self.offered))

    def on_grid(self, predictions: Floats) -> Floats:
        lines = [np.interp(self.grid, self.offered, row) for row in np.eye(len(self.offered))]
        return predictions @ np.array(lines)

    @cached_property
    def intervals(self) -> Floats:
        """The times between one visit and the subject's next."""
        subject, cell = np.nonzero(self.observed)
        return np.diff(self.grid[cell])[np.diff(subject) == 0]

    def has_left(self) -> Mask:
        """On irregular visits, leaving shows only with time.

        A leaver's silence to the end is longer than nineteen in twenty intervals between visits,
        and counts from one usual interval after their last.
        """
        if not len(self.intervals):
            return np.zeros((len(self.values), len(self.times)), dtype=bool)
        last, (usual, long) = self.last_visits[:, None], np.quantile(self.intervals, [0.5, 0.95])
        return np.asarray((last < self.grid[-1] - long) & (self.times > last + usual))

    def around_times(self, values: Floats) -> Floats:
        return values @ (self.window | ~self.window.any(axis=1, keepdims=True)).T  # or else all


def _seen_nearby(observed: Mask, window: Mask) -> Mask:
    near = window.T.astype(np.float32)
    return np.vstack([observed[rows] @ near > 0 for rows in blocks(*observed.shape)])


def pool(
    name: str,
    record: Record,
    penalty: float | str,
    grid: Any,
    *,
    arm: Ints,
    cluster: Ints,
    notes: Notes,
) -> PooledPanel:
    visits = record.visits()
    start, stop = float(visits.time.min()), float(visits.time.max())
    offered = report_grid(grid, record.axis, start, stop)
    require_memory(3.0 * visits.n * len(offered), "Ask for fewer times with grid=.")
    cell, distinct = pd.factorize(visits.time, sort=True)
    if len(distinct) > MOST_CELLS:
        # Narrow where visits are many, yet never wide. The offset keeps round times off the edges.
        scaled = (distinct - start) / (stop - start)
        place = (scaled + np.arange(len(scaled)) / (len(scaled) - 1)) / 2
        cell = pd.factorize(np.floor(place * (MOST_CELLS - 1) + 0.5 + 1e-7), sort=True)[0][cell]
    cell_times = np.bincount(cell, visits.time) / np.bincount(cell)
    at = visits.subject * len(cell_times) + cell
    first = np.flatnonzero(np.diff(at, prepend=-1))
    values = np.full((visits.n, len(cell_times)), np.nan)
    values.flat[at[first]] = np.add.reduceat(visits.values, first) / np.diff(first, append=len(at))
    observed = ~np.isnan(values)

    kept, window = _supported_times(
        name, record, observed, cell_times, offered, arm, cluster, notes
    )
    smoothing = Smoothing("pooled")
    if not isinstance(penalty, str):
        smoothing = Smoothing("pooled", float(penalty), chosen_by="user")
    return PooledPanel(
        name=name,
        axis=record.axis,
        offered=offered,
        kept=kept,
        stretch=support.stretches(offered, kept),
        smoothing=smoothing,
        reordered=isinstance(record, Table) and record.reordered,
        values=values,
        observed=observed,
        grid=cell_times,
        record=record,
        window=window,
    )


def _supported_times(
    name: str,
    record: Record,
    observed: Mask,
    cell_times: Floats,
    offered: Floats,
    arm: Ints,
    cluster: Ints,
    notes: Notes,
) -> tuple[Ints, Mask]:
    """The positions of the offered times that every arm supports, and the cells near each."""
    visits = record.visits()
    start, stop = float(visits.time.min()), float(visits.time.max())
    window = np.abs(offered[:, None] - cell_times) <= (_WINDOW + 1e-9) * (stop - start)
    enough = support.in_every_arm(_seen_nearby(observed, window), arm, cluster)
    for a in range(arm.max() + 1):
        arms_visits = visits.time[arm[visits.subject] == a]
        enough &= support.flanked(arms_visits, offered, start, stop, _WINDOW)
    enough = support.unbroken(enough)
    kept = support.kept_times(name, enough, record.axis, offered, cluster, notes, pooled=True)
    return kept, window[kept]
