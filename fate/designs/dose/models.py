"""Fits a dose's two regressions on the covariates: the dose's own, and the outcome's."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fate._arrays import Floats
from fate._errors import FateError
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.designs.dose.treatment import Dose
from fate.learners.ols import LeastSquares
from fate.learners.protocols import CurveTask, Task

_LEAST_LEFT = 0.05  # of the dose's variance, below which a warning is due


@dataclass(frozen=True)
class DoseModel:
    """m(X): the prediction of each of the dose's columns."""

    columns: Floats  # n × df
    predictions: Floats
    left: float  # the share of the dose's own variance that the covariates leave
    residual: Floats  # n: of the dose itself


@dataclass(frozen=True)
class Partialled:
    """With `predictions` of the outcome from the covariates alone, or None for one regression."""

    dose: DoseModel
    predictions: Floats | None
    shared = False
    factors = ()
    fits = ()


def _predictions(learner: Any, task: CurveTask) -> Floats:
    return task.folds.predictions(learner.fit(task, range(task.folds.count)))


def fit_dose(learner: Any, task: Task, dose: Dose) -> DoseModel:
    """The learner sees the dose in its own units, and a spline's columns as a short curve."""
    columns, n = dose.columns(dose.values), len(dose.values)
    own = CurveTask(
        **vars(replace(task, response=dose.values[:, None] if dose.df == 1 else columns)),
        observed=np.ones((n, 1), dtype=bool),
        grid=np.arange(dose.df * 1.0),
        outcome=dose.name,
    )
    predictions = _predictions(learner, own)
    if dose.df == 1:
        predictions = dose.columns(predictions[:, 0])
    line = np.linalg.lstsq(np.column_stack([np.ones(n), columns]), dose.values)[0][1:]
    residual = (columns - predictions) @ line
    spread = task.weights @ (dose.values - np.average(dose.values, weights=task.weights)) ** 2
    if (left := float(task.weights @ residual**2 / spread)) < 1e-9:
        raise FateError(
            f"The covariates determine the dose {dose.name!r}, so nothing is left to compare. "
            "Take out what is a copy or a consequence of it."
        )
    if left < _LEAST_LEFT:
        task.notes.warn(
            f"The covariates leave only {left:.1%} of the dose's variance, so the estimate rests "
            "on small differences and on both models' form."
        )
    return DoseModel(columns, predictions, left, residual)


def partial_out(
    learners: tuple[Any, Any], task: CurveTask, sample: Sample, panel: Panel, dose: DoseModel
) -> Partialled:
    if panel.followed:
        raise FateError(
            f"dose() takes each time on its own, and {panel.name!r} would be pooled. Use "
            "smooth='subject', or round the times to a schedule."
        )
    if all(type(learner) is LeastSquares for learner in learners):
        if task.folds.count == 1:
            return Partialled(dose, None)
        if sample.outcome_covariates.names != sample.propensity_covariates.names:
            raise FateError(
                "With folds, a dose's two regressions must both be right, so they take the same "
                "covariates. Use one list, or leave folds= and repeats= out."
            )
    return Partialled(dose, _predictions(learners[0], replace(task, rows=sample.order)))
