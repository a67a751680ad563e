"""Probabilities that are known, and predictions that were made elsewhere."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, count, listing
from fate._options import is_number
from fate.data.curves.outcome import Outcome
from fate.data.curves.read import is_fdata
from fate.data.sample.align import names_times, refuse_coordinates, time_positions
from fate.data.sample.sample import Aligner, Sample
from fate.data.times.rounding import same_grid
from fate.formula import tables
from fate.formula.treatment import find_level
from fate.learners.protocols import (
    CurveTask,
    OutcomeLearner,
    Predictions,
    Probabilities,
    ProbabilityLearner,
    Task,
)


@dataclass(frozen=True)
class Known(ProbabilityLearner):
    values: Floats

    name = "known"
    is_given = True

    def fit(self, task: Task) -> Probabilities:
        return Probabilities(self.values)


@dataclass(frozen=True)
class Supplied(OutcomeLearner):
    values: dict[tuple[str, int], Floats]

    name = "supplied"
    is_given = True

    def fit(self, task: CurveTask, folds: Sequence[int]) -> list[Predictions]:
        values = self.values[task.outcome, task.arm]
        return [Predictions(np.arange(len(values)), values)] * len(folds)


def _floats(argument: Any, what: str, n: int, align: Aligner) -> Floats:
    try:
        values = (
            np.full(n, argument) if is_number(argument) else np.array(align(argument, what), float)
        )
    except (TypeError, ValueError) as error:
        if isinstance(error, FateError):
            raise
        raise FateError(f"{what} must hold numbers.") from None
    if not np.isfinite(values).all():
        raise FateError(
            f"{what} has {count((~np.isfinite(values)).sum(), 'missing or infinite value')}."
        )
    return values


def _by_level(argument: Mapping[Any, Any], levels: Sequence[Any], what: str) -> list[Any]:
    if len(levels) == len(argument) == 1:
        return list(argument.values())
    by_arm = {find_level(level, levels, what): value for level, value in argument.items()}
    if absent := [level for j, level in enumerate(levels) if j not in by_arm]:
        raise FateError(f"{what} needs an entry for each arm, and has none for {listing(absent)}.")
    return [by_arm[j] for j in range(len(levels))]


def known_propensity(argument: Any, sample: Sample, align: Aligner) -> Known:
    what, levels = "propensity_model=", sample.subjects.levels
    if tables.is_table(argument):
        argument = tables.columns_of(argument)
    if isinstance(argument, Mapping):
        parts = _by_level(argument, levels, what)
        values = np.column_stack([_floats(part, what, sample.n, align) for part in parts])
    else:
        values = _floats(argument, what, sample.n, align)
        if values.ndim > 1 and list(levels) != sorted(levels):
            raise FateError(
                f"The columns of {what} could be the arms in sorted order, or with the control "
                "first. Name them, in a DataFrame or a dict by arm."
            )
    if values.ndim == 1:
        values = np.column_stack(
            [1 - values, values] if len(levels) == 2 else [values] * len(levels)
        )
    if (outside := ((values <= 0) | (values >= 1)).any(axis=1)).any():
        raise FateError(
            f"Known probabilities must lie strictly between 0 and 1, but {what} has "
            f"{count(outside.sum(), 'subject')} with values such as {values[outside][0, -1]:g}."
        )
    if values.shape != (sample.n, len(levels)) or np.abs(values.sum(axis=1) - 1).max() > 1e-3:
        raise FateError(
            f"{what} needs a probability for each of the arms {listing(levels, 10)}, and they "
            "must sum to one. Give them as a dict by arm."
        )
    return Known(values)


def known_missingness(argument: Any, sample: Sample, align: Aligner) -> Known:
    values = _floats(argument, "dropout_model=", sample.n, align)
    if values.ndim != 1 or ((values <= 0) | (values > 1)).any():
        raise FateError(
            "A known probability of being observed is one number a subject, above 0 and at most 1, "
            f"but dropout_model= has shape {values.shape} and runs from {values.min():g} to "
            f"{values.max():g}."
        )
    return Known(np.column_stack([1 - values, values]))


def supplied_predictions(argument: Mapping[Any, Any], sample: Sample, align: Aligner) -> Supplied:
    nested = all(isinstance(part, Mapping) for part in argument.values())
    names = [outcome.name for outcome in sample.outcomes]
    if (nested and set(argument) != set(names)) or (not nested and len(names) > 1):
        raise FateError(
            f"Predictions for the outcomes {listing(names)} go in as "
            "outcome_model={outcome: {arm: predictions}}."
        )
    values = {}
    for outcome in sample.outcomes:
        parts = _by_level(
            argument[outcome.name] if nested else argument, sample.subjects.levels, "outcome_model="
        )
        for arm, part in enumerate(parts):
            what = f"outcome_model[{sample.subjects.levels[arm]!r}]"
            part, labels = _without_times(part, sample.subjects.labels, outcome, what)
            predictions = _in_time_order(
                _floats(part, what, sample.n, align), labels, outcome, what
            )
            values[outcome.name, arm] = outcome.on_grid(predictions)
    return Supplied(values)


def _without_times(
    argument: Any, subjects: pd.Index, outcome: Outcome, what: str
) -> tuple[Any, Any]:
    """The predictions, indexed by subject if labelled, and their times' labels or None."""
    if is_fdata(argument):
        refuse_coordinates(argument, what)
        if not hasattr(argument, "data_matrix"):
            raise FateError(f"{what} should be on a grid: use .to_grid() with the curves' times.")
        values, names = argument.data_matrix[:, :, 0], list(argument.sample_names)
        values = values if None in names else pd.DataFrame(values, pd.Index(names))
        grid = argument.grid_points[0]
        unlabelled = len(grid) == len(outcome.offered) and same_grid(
            grid, np.linspace(0, 1, len(grid))
        )
        return values, None if unlabelled else grid  # scikit-fda's default names no times
    if not tables.is_table(argument):
        return argument, None
    frame = tables.as_frame(argument, what)
    key = [name for name in subjects.names if name is not None and name in frame.columns]
    frame = frame.set_index(key) if key else frame
    labels = frame.columns.get_level_values(-1)
    labels = labels if names_times(labels, outcome.axis) else None
    return frame if key or isinstance(argument, pd.DataFrame) else frame.to_numpy(), labels


def _in_time_order(values: Floats, labels: Any, outcome: Outcome, what: str) -> Floats:
    """The predictions at the times where the outcome needs them."""
    shape, axis = (len(values), len(outcome.offered)), outcome.axis
    if labels is not None and axis.kind != "scalar":
        times = outcome.offered[outcome.predicted]
        return values[:, time_positions(labels, axis, times, what)]
    if outcome.reordered:
        raise FateError(
            f"The columns of {outcome.name!r} were not in the order of time, so that of {what} is "
            "in doubt. Sort both by time, or label the predictions' columns with their times."
        )
    if values.shape != shape and (values.ndim, shape[1]) != (1, 1):
        raise FateError(
            f"{what} must have shape {shape}, subjects × the times of {outcome.name!r} in "
            f"increasing order, but has shape {values.shape}."
        )
    values = values.reshape(shape)
    return values if len(outcome.predicted) == shape[1] else values[:, outcome.predicted]
