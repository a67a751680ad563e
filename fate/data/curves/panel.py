"""One outcome, ready to be scored: values and an observed mask on the times that have support."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask, blocks, require_memory, zero_filled
from fate._errors import FateError, Notes, count
from fate._options import Dropout, Smooth
from fate.data.curves import support
from fate.data.curves.read import report_grid
from fate.data.curves.records import Record, Table, Visits
from fate.data.curves.smooth import edge_note, shared_schedule, smooth_subjects
from fate.data.curves.splines import Smoothing
from fate.data.times.axis import Axis
from fate.data.times.plane import Plane

DENSE_VISITS = 30
MOST_WAVES = 60
_CELLS = 100
_WINDOW = 1 / 16  # half the width of a pooled time's window, as a share of the follow-up


@dataclass(frozen=True)
class Panel:
    """The scores are computed on `grid`, and reported at `times`.

    The two are the same unless the visits are pooled. Then `grid` is fine, and `window` marks the
    cells that count as near each reported time.
    """

    name: str
    values: Floats  # n × T, NaN where unobserved
    observed: Mask  # n × T, or n × 1 where no curve is partly missing
    grid: Floats
    offered: Floats  # the times at which a report was possible
    kept: Ints  # the positions among them that have support
    stretch: Ints  # numbers the runs of reported times that no hole interrupts
    record: Record  # as the user gave it
    curves: Table | None  # on all offered times; pooled visits have none
    smoothing: Smoothing
    window: Mask | None = None
    history: bool = False  # whether leaving may depend on the subject's earlier values

    @property
    def times(self) -> Floats:
        return self.offered[self.kept]

    @property
    def scored(self) -> Floats:
        """The times at which the design gives its estimate."""
        return self.times

    @property
    def pooled(self) -> bool:
        return self.window is not None

    @property
    def followed(self) -> bool:
        """Whether a subject's visits are modelled together, and not each time on its own."""
        return self.pooled or self.history

    @cached_property
    def complete(self) -> bool:
        return bool(self.observed.all())

    @cached_property
    def binary(self) -> bool:
        """Whether the user's values are all 0 or 1."""
        parts = np.array_split(self.record.values, [64])  # the first few usually settle it
        return all(((part == 0) | (part == 1) | np.isnan(part)).all() for part in parts)

    def support(self, groups: Ints, size: int, cluster: Ints) -> Mask:
        """Groups × (reported times or 1): where each has enough subjects."""
        return support.supported(self.seen, groups, size, cluster)

    def unanimous(self, members: Mask) -> tuple[Mask, Ints]:
        """For a 0/1 outcome: the times at which these subjects are all alike, and their number."""
        if self.smoothing.method:
            return np.zeros(len(self.kept), bool), np.ones(len(self.kept), int)
        own = self.values[members]
        ones, zeros = (own == 1).sum(axis=0), (own == 0).sum(axis=0)
        return (ones == 0) | (zeros == 0), ones + zeros

    @cached_property
    def seen(self) -> Mask:
        """Whom each reported time rests on: n × times, or n × 1."""
        return self.observed if self.window is None else _near(self.observed, self.window)

    def subject_curves(self) -> Table:
        return (
            self.curves
            or smooth_subjects(self.record, self.record.axis.labels(self.offered), "gcv")[0]
        )


def build(
    name: str,
    record: Record,
    arm: Ints,
    cluster: Ints,
    *,
    smooth: Smooth,
    penalty: float | str,
    grid: Any,
    dropout: Dropout,
    notes: Notes,
) -> Panel:
    """Fill the values and mask in the way that `smooth` names."""
    if record.axis.doubt:
        notes.add(record.axis.doubt)
    if isinstance(record, Visits):
        record = record.tidied(name, notes)
    complete = isinstance(record, Table) and not np.isnan(record.values.sum())
    if not complete and np.isnan(record.values).all():
        raise FateError(f"The outcome {name!r} is missing for every subject in use.")
    if _is_constant(record.values):
        raise FateError(f"The outcome {name!r} has one value throughout, so nothing can move it.")
    if isinstance(record, Visits) and record.axis.kind == "date":
        _note_late_starts(name, record, notes)
    if automatic := smooth == "auto":
        smooth = None if complete else _automatic(record)
    if smooth and len(np.unique(record.visits().time)) < (4 if smooth == "pooled" else 2):
        raise FateError(f"{name!r} has too few distinct times to smooth. Use smooth=None.")
    if smooth == "subject" and dropout == "history":
        raise FateError(
            f"{name!r} would get smooth='subject', which leaks later values into the history "
            "that dropout='history' needs. Use smooth='pooled', or dropout='baseline'."
        )
    if smooth == "pooled":
        panel = _pooled(name, record, arm, cluster, penalty, grid, notes)
        return replace(panel, history=dropout != "baseline" and not panel.complete)

    smoothing = Smoothing()
    if smooth == "subject":
        table, smoothing = smooth_subjects(record, grid, penalty)
        _note_smoothing(name, record, smoothing, notes)
    else:
        table = record.table()
        if automatic and _mostly_noise(table.values):
            notes.add(
                f"{name}: most of the variation is noise from one time to the next. If the effect "
                "is smooth, smooth='pooled' gives a narrower band."
            )
    whole = complete and not smooth
    observed = np.ones((len(arm), 1), dtype=bool) if whole else ~np.isnan(table.values)
    enough = _supported(observed, arm, cluster) & np.ones(len(table.grid), dtype=bool)
    if isinstance(table.axis, Plane) and enough.any():
        kept: Ints = np.flatnonzero(enough)
        if lacking := len(enough) - len(kept):
            notes.add(f"{name}: left out {count(lacking, 'point')} that nobody has, or too few.")
    else:
        kept = support.kept_times(name, enough, _shown(table.axis, table.grid), cluster, notes)
    stretch = support.stretches(table.grid, kept, None if smooth else observed)
    values = table.values
    if not enough.all():
        values, observed = values[:, kept], observed[:, kept]
    if (observed == observed[:, :1]).all():
        observed = observed[:, :1].copy()
    return Panel(
        name,
        values,
        observed,
        table.grid[kept],
        table.grid,
        kept,
        stretch,
        record,
        table,
        smoothing,
        history=not smooth and _by_history(name, observed, dropout),
    )


def _shown(axis: Axis, times: Floats) -> pd.Index:
    return pd.Index(axis.texts(times) or axis.labels(times))


def _is_constant(values: Floats) -> bool:
    if np.fmin.reduce(values[:64], axis=None) < np.fmax.reduce(values[:64], axis=None):
        return False  # the first few usually settle it
    return bool(np.nanmin(values) == np.nanmax(values))


def _note_late_starts(name: str, visits: Visits, notes: Notes) -> None:
    first = visits.time[np.flatnonzero(np.diff(visits.subject, prepend=-1))]
    if np.subtract(*np.quantile(first, [0.75, 0.25])) > np.ptp(visits.time) / 8:
        notes.warn(
            f"{name}: subjects start on widely different dates, so each date compares different "
            "people. If time should count from each subject's start, subtract that date first."
        )


def _median_visits(record: Record) -> float:
    sizes = np.bincount(record.visits().subject)
    return float(np.median(sizes[sizes > 0]))


def _automatic(record: Record) -> Smooth:
    if shared_schedule(record) is not None:
        return None
    return "subject" if _median_visits(record) >= DENSE_VISITS else "pooled"


def _mostly_noise(values: Floats) -> bool:
    """Whether times as close as those that pooling averages are correlated by less than a half."""
    if not (lag := values.shape[1] // _CELLS):
        return False
    times = np.linspace(0, values.shape[1] - lag - 1, 20).astype(int)
    some = values[:: len(values) // 1000 + 1]
    pairs = np.array([some[:, times], some[:, times + lag]])
    seen = np.maximum(np.count_nonzero(~np.isnan(pairs), axis=1, keepdims=True), 1)
    a, b = zero_filled(pairs - zero_filled(pairs).sum(axis=1, keepdims=True) / seen)
    return bool((a * b).sum() < (a * a + b * b).sum() / 4)


def _note_smoothing(name: str, record: Record, smoothing: Smoothing, notes: Notes) -> None:
    if smoothing.at_edge:
        notes.add(edge_note(name, smoothing))
    if (visits := _median_visits(record)) < DENSE_VISITS:
        notes.add(
            f"{name}: the median subject has {visits:g} visits. Smoothing so few flattens peaks, "
            "so the band is for the smoothed effect, not the true one. smooth='pooled' avoids "
            "that bias."
        )


def _supported(seen: Mask, arm: Ints, cluster: Ints) -> Mask:
    return np.asarray(support.supported(seen, arm, arm.max() + 1, cluster).all(axis=0))


def _near(observed: Mask, window: Mask) -> Mask:
    near = window.T.astype(np.float32)
    return np.vstack([observed[rows] @ near > 0 for rows in blocks(*observed.shape)])


def _by_history(name: str, observed: Mask, dropout: Dropout) -> bool:
    """`"auto"` asks whether most missing values come after their subject's last one."""
    if dropout == "history" and observed.shape[1] > MOST_WAVES:
        raise FateError(
            f"dropout='history' takes a schedule of at most {MOST_WAVES} visits, and {name!r} "
            f"has {observed.shape[1]:,} times. Use smooth='pooled', or dropout='baseline'."
        )
    if dropout == "baseline" or not 1 < observed.shape[1] <= MOST_WAVES:
        return False
    seen = observed[observed.any(axis=1)]
    return dropout == "history" or bool(2 * seen[:, ::-1].argmax(axis=1).sum() > (~seen).sum())


def _pooled(
    name: str,
    record: Record,
    arm: Ints,
    cluster: Ints,
    penalty: float | str,
    grid: Any,
    notes: Notes,
) -> Panel:
    visits = record.visits()
    start, stop = visits.time.min(), visits.time.max()
    offered = report_grid(grid, record.axis, start, stop)
    require_memory(3.0 * visits.n * len(offered), "Ask for fewer times with grid=.")
    cell, distinct = pd.factorize(visits.time, sort=True)
    if len(distinct) > _CELLS:
        # Narrow where visits are many, yet never wide. The offset keeps round times off the edges.
        unit = (distinct - start) / (stop - start)
        place = (unit + np.arange(len(unit)) / (len(unit) - 1)) / 2
        cell = pd.factorize(np.floor(place * (_CELLS - 1) + 0.5 + 1e-7), sort=True)[0][cell]
    fine = np.bincount(cell, visits.time) / np.bincount(cell)
    at, shape = visits.subject * len(fine) + cell, (visits.n, len(fine))
    first = np.flatnonzero(np.diff(at, prepend=-1))
    values = np.full(shape, np.nan)
    values.flat[at[first]] = np.add.reduceat(visits.values, first) / np.diff(first, append=len(at))
    observed = ~np.isnan(values)

    window = np.abs(offered[:, None] - fine) <= (_WINDOW + 1e-9) * (stop - start)
    enough = _supported(_near(observed, window), arm, cluster)
    for a in range(arm.max() + 1):
        own = visits.time[arm[visits.subject] == a]
        enough &= support.flanked(own, offered, start, stop, _WINDOW)
    enough = support.unbroken(enough)
    kept = support.kept_times(
        name, enough, _shown(record.axis, offered), cluster, notes, pooled=True
    )
    stretch = support.stretches(offered, kept)
    smoothing = Smoothing("pooled")
    if not isinstance(penalty, str):
        smoothing = replace(smoothing, penalty=float(penalty), chosen_by="user")
    return Panel(
        name, values, observed, fine, offered, kept, stretch, record, None, smoothing, window[kept]
    )
