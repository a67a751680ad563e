"""Each outcome of the subjects in use, as a `Panel`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fate._arrays import Ints
from fate._errors import FateError, Notes, count, listing
from fate._options import Options, is_word, unused_option
from fate.data.curves.panel import Panel
from fate.data.curves.prepare import prepare
from fate.data.curves.read import is_fdata
from fate.data.curves.records import Record, Table, has_values
from fate.data.sample.baseline import Baselines
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.sample import AnalysisSet
from fate.data.times import rounding
from fate.formula import tables


def panels_of(
    source: CurveSource,
    baselines: Baselines,
    kept: Ints,
    subjects: AnalysisSet,
    options: Options,
    notes: Notes,
    why_not_pooled: str | None = None,
) -> tuple[Panel, ...]:
    """`why_not_pooled` is the design's reason, if it cannot serve pooled visits."""
    panels, grid_used = [], options.grid is None or source.has_other_curves
    grid_used |= source.has_functionals  # it may hold the times of what they were computed from
    smoothed = bool(source.splines)
    baseline_ends = {outcome: baselines.end(outcome) for outcome in source.outcomes}
    records = [
        source.outcome(outcome, kept, (end, np.inf), baselines.values)
        for outcome, end in baseline_ends.items()
    ]
    for (outcome, end), record in zip(baseline_ends.items(), records, strict=True):
        grids = [source.grid(name) for name in (outcome.label, *outcome.variables)]
        grid: Any = next((grid for grid in grids if grid is not None), None)
        if record.axis.dimensions == 0 and (source.has_other_curves or source.has_functionals):
            grid = None  # it is theirs
        if is_surface := record.axis.dimensions == 2:
            if options.smooth not in ("auto", None) or options.dropout == "history":
                raise FateError(
                    "A surface has no order in time for smooth= or dropout='history' to use."
                )
            grid, grid_used = None, True
        after_baseline = np.isfinite(end) and record.axis.dimensions > 0
        if after_baseline and np.ndim(grid) == 1:
            times = record.axis.times(grid, "grid")
            grid = record.axis.labels(times[times > end])
        is_scalar_among_others = record.axis.dimensions == 0 and len(records) > 1
        if spline := source.spline_behind(outcome):  # which is not smoothed again
            grid, grid_used = None, True
        panel = prepare(
            outcome.label,
            record,
            subjects.arm,
            subjects.cluster,
            smooth=None if is_scalar_among_others or is_surface or spline else options.smooth,
            penalty=options.penalty,
            grid=grid,
            notes=notes,
            why_not_pooled=why_not_pooled or _option_against_pooling(options, record),
        )
        if grid is not None:
            uncut = source.reference_record(outcome, kept[:0]) if after_baseline else record
            grid_used |= bool(panel.smoothing.method) or _is_grid_of(grid, panel, uncut)
        if not panel.complete and (absent := ~has_values(panel.record)).any():
            when = "after baseline" if after_baseline else "at all"
            notes.add(
                f"{outcome.label}: {count(absent.sum(), subjects.noun)} with no value "
                f"{when} ({listing(subjects.labels[absent], 3)}) stay in, as missing outcomes."
            )
        if spline and record.axis.dimensions:
            panel = replace(panel, smoothing=spline)
        if long_name := source.long_names.get(outcome.label):
            panel = replace(panel, long_name=long_name)
        panels.append(panel)
    smoothed |= any(panel.smoothing.method for panel in panels)
    if not grid_used:
        raise unused_option("grid=", "the curves have their own shared times, and are not smoothed")
    if not smoothed and not is_word(options.penalty, "gcv"):
        raise unused_option("penalty=", "nothing is smoothed without smooth='subject' or 'pooled'")
    has_curve = any(panel.axis.dimensions for panel in panels)
    if options.smooth not in ("auto", None) and not has_curve and not smoothed:
        raise unused_option("smooth=", "no outcome is a curve")
    return tuple(panels)


def _option_against_pooling(options: Options, record: Record) -> str | None:
    """Why a pooled fit may refuse options that a fit to each subject's spline takes."""
    model = options.outcome_model
    if isinstance(model, Mapping) and _has_labelled_predictions(model):
        return "a pooled fit needs the supplied predictions at times that they may lack"
    if is_word(model, "logit") or is_word(model, "poisson"):
        highest = 1 if model == "logit" else np.inf
        if ((record.values < 0) | (record.values > highest)).any():
            return f"some readings are outside the range of outcome_model={model!r}"
    if options.unclipped_dropout_learner:
        return "with clip=0, dropout_model may give a visit no probability"
    return None


def _has_labelled_predictions(predictions: Any) -> bool:
    """An array has a column for every time of the grid, but a table may leave some out."""
    if isinstance(predictions, Mapping):
        return any(map(_has_labelled_predictions, predictions.values()))
    return tables.is_table(predictions) or is_fdata(predictions)


def _is_grid_of(grid: Any, panel: Panel, uncut: Record) -> bool:
    """Whether `grid` is the outcome's times. `uncut` still has those of the baseline."""
    if np.ndim(grid) == 0:
        return bool(grid == len(uncut.grid if isinstance(uncut, Table) else panel.offered))
    times = np.unique(panel.axis.times(grid, "grid"))
    return rounding.same_grid(times, panel.offered)
