"""Each outcome of the subjects in use, as a `Panel`."""

from __future__ import annotations

from typing import Any

import numpy as np

from fate._arrays import Floats, Ints
from fate._errors import FateError, Notes, count, listing
from fate._options import Options, is_word, unused_option
from fate.data.curves import panel
from fate.data.curves.records import Record, Table
from fate.data.sample.baseline import Baselines
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.sample import Units
from fate.data.sample.subjects import Subjects
from fate.data.times import rounding
from fate.data.times.plane import Plane
from fate.designs.survival import censored_times as lifetimes


def panels_of(
    source: CurveSource,
    baselines: Baselines,
    kept: Ints,
    units: Units,
    options: Options,
    notes: Notes,
) -> tuple[panel.Panel, ...]:
    panels, grid_used = [], options.grid is None
    ends = {outcome: baselines.end(outcome) for outcome in source.outcomes}
    records = [
        source.outcome(outcome, kept, (end, np.inf), baselines.values)
        for outcome, end in ends.items()
    ]
    for (outcome, end), record in zip(ends.items(), records, strict=True):
        grids = [source.grid(name) for name in (outcome.label, *outcome.variables)]
        grid: Any = next((grid for grid in grids if grid is not None), None)
        if flat := isinstance(record.axis, Plane):
            if options.smooth not in ("auto", None) or options.dropout == "history":
                raise FateError(
                    "A surface has no order in time for smooth= or dropout='history' to use."
                )
            grid, grid_used = None, True
        cut = np.isfinite(end) and record.axis.kind != "scalar"
        if cut and np.ndim(grid) == 1:
            times = record.axis.times(grid, "grid")
            grid = record.axis.labels(times[times > end])
        beside_curves = record.axis.kind == "scalar" and len(records) > 1
        built = panel.build(
            outcome.label,
            record,
            units.arm,
            units.cluster,
            smooth=None if beside_curves or flat else options.smooth,
            penalty=options.penalty,
            grid=grid,
            dropout="baseline" if flat else options.leaving,
            notes=notes,
        )
        if grid is not None:
            whole = source.main(outcome, kept[:0]) if cut else record
            grid_used |= bool(built.smoothing.method) or _is_grid_of(grid, built, whole)
        if not built.complete and (absent := _without_values(built)).any():
            when = "after baseline" if cut else "at all"
            notes.add(
                f"{outcome.label}: {count(absent.sum(), 'subject')} with no value {when} "
                f"({listing(units.labels[absent], 3)}) stay in, as missing outcomes."
            )
        panels.append(built)
    smoothed = any(built.smoothing.method for built in panels)
    if not grid_used:
        raise unused_option("grid=", "the curves have their own shared times, and are not smoothed")
    if not smoothed and not is_word(options.penalty, "gcv"):
        raise unused_option("penalty=", "nothing is smoothed without smooth='subject' or 'pooled'")
    if not smoothed and options.smooth in ("subject", "pooled"):
        raise unused_option("smooth=", "no outcome is a curve")
    return tuple(panels)


def _is_grid_of(grid: Any, built: panel.Panel, whole: Record) -> bool:
    """`whole` has the outcome's times before a baseline took any."""
    if np.ndim(grid) == 0:
        return bool(grid == len(whole.grid if isinstance(whole, Table) else built.offered))
    times = np.unique(built.record.axis.times(grid, "grid"))
    return rounding.same_grid(times, built.offered)


def _without_values(built: panel.Panel) -> np.ndarray:
    if isinstance(built.record, Table):
        return np.asarray(np.isnan(built.record.values).all(axis=1))
    return np.bincount(built.record.subject, minlength=built.record.n) == 0


def times_and_statuses(
    source: CurveSource, subjects: Subjects, options: Options
) -> dict[str, Floats]:
    """The two arguments of Surv(), for everybody."""
    everybody = np.arange(len(subjects))
    records = {o.label: source.outcome(o, everybody, (-np.inf, np.inf)) for o in source.outcomes}
    if options.time is not None or any(r.axis.kind != "scalar" for r in records.values()):
        raise FateError(
            "Surv() needs one row a subject, with the time of their event or last contact, and "
            "no time=. If the rows are kinds of event, keep those of one kind. If they are "
            "visits, keep each subject's last row, with the covariates of their first."
        )
    return {label: record.values[:, 0] for label, record in records.items()}


def lifetimes_of(
    name: str, ends: dict[str, Floats], kept: Ints, units: Units, options: Options, notes: Notes
) -> tuple[panel.Panel]:
    for option, default in (("smooth", "auto"), ("penalty", "gcv"), ("normalize", "auto")):
        if getattr(options, option) not in (default, None):
            raise unused_option(f"{option}=", "a survival curve is a product limit")
    if options.dropout == "history":
        raise unused_option("dropout='history'", "all who are still at risk have the same history")
    (time, exits), (event, status) = ends.items()
    return (
        lifetimes.build(
            name, (time, event), exits[kept], status[kept],
            arm=units.arm, cluster=units.cluster, grid=options.grid, notes=notes,
        ),
    )  # fmt: skip
