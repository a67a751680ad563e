"""From a record of curves to a `Panel`: checked, and smoothed as `smooth=` asks."""

from typing import Any

import numpy as np

from fate._arrays import Floats, Ints, zero_filled
from fate._errors import FateError, Notes
from fate._options import Smooth, is_word
from fate.data.curves.panel import DENSE_VISITS, Panel
from fate.data.curves.pooled import MOST_CELLS, PooledPanel, pool
from fate.data.curves.records import Record, Table, Visits
from fate.data.curves.schedule import gathers_round_visits, is_in_waves, shared_schedule
from fate.data.curves.smooth import edge_note, smooth_subjects
from fate.data.curves.splines import Smoothing
from fate.data.curves.support import NoSupportError


def prepare(
    name: str,
    record: Record,
    arm: Ints,
    cluster: Ints,
    *,
    smooth: Smooth,
    penalty: float | str,
    grid: Any,
    notes: Notes,
    why_not_pooled: str | None = None,
) -> Panel:
    """`why_not_pooled` is a clause on what in the call a pooled fit cannot serve, if anything."""
    if record.axis.caveat:
        notes.add(record.axis.caveat)
    if isinstance(record, Visits):
        record = record.tidied(name, notes)
    complete = isinstance(record, Table) and record.complete
    if not complete and np.isnan(record.values).all():
        raise FateError(f"The outcome {name!r} is missing for every subject in use.")
    if _is_constant(record.values):
        raise FateError(f"The outcome {name!r} has one value throughout, so nothing can move it.")
    if isinstance(record, Visits) and record.axis.kind == "date":
        _note_late_starts(name, record, notes)
    if smooth == "visits":  # the readings were moved as they were read
        smooth = None
    if automatic := smooth == "auto":
        is_shared = complete or shared_schedule(record) is not None
        asks_for_spline = not is_word(penalty, "gcv") or (
            grid is not None and isinstance(record, Visits)
        )
        in_waves = not is_shared and not asks_for_spline and is_in_waves(record, arm, cluster)
        smooth = None if is_shared or in_waves else "pooled"
    if smooth and len(np.unique(record.visits().time)) < (4 if smooth == "pooled" else 2):
        raise FateError(f"{name!r} has too few distinct times to smooth. Use smooth=None.")
    if smooth == "pooled":
        # Each subject's own spline can stand in for the pooled one only if they have many visits.
        has_fallback = automatic and _median_visits(record) >= DENSE_VISITS
        if not (has_fallback and why_not_pooled):
            try:
                pooled = pool(name, record, penalty, grid, arm=arm, cluster=cluster, notes=notes)
                _note_empty_stretches(pooled, notes, automatic=automatic)
                return pooled
            except NoSupportError:
                if not has_fallback:
                    raise
                why_not_pooled = "too few visits lie near the times of the grid"
        notes.add(f"{name}: each subject is smoothed, and not pooled, because {why_not_pooled}.")
        smooth = "subject"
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
    return Panel.of(name, record, table, smoothing, arm=arm, cluster=cluster, notes=notes)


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


def _note_empty_stretches(panel: PooledPanel, notes: Notes, *, automatic: bool) -> None:
    if not len(empty := np.flatnonzero(~panel.window.any(axis=1))):
        return
    text = (
        f"{panel.name}: there is no reading near {panel.axis.runs_text(panel.times, empty)}, so "
        "the curve there is only the spline's guess."
    )
    if automatic and gathers_round_visits(panel.record.visits()):
        notes.warn(f"{text} The times gather round a schedule: smooth='visits' reports on that.")
    else:
        notes.add(text)


def _median_visits(record: Record) -> float:
    sizes = np.bincount(record.visits().subject)
    return float(np.median(sizes[sizes > 0]))


def _mostly_noise(values: Floats) -> bool:
    """Whether times as close as those that pooling averages are correlated by less than a half."""
    if not (lag := values.shape[1] // MOST_CELLS):
        return False
    times = np.linspace(0, values.shape[1] - lag - 1, 20).astype(int)
    subsample = values[:: len(values) // 1000 + 1]
    pairs = np.array([subsample[:, times], subsample[:, times + lag]])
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
