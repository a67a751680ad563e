"""Fits a dose's two regressions on the covariates: the dose's own, and the outcome's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats
from fate._errors import FateError
from fate.data.curves.panel import Panel
from fate.designs.dose.treatment import Dose
from fate.learners.protocols import CurveTask, OutcomeLearner
from fate.nuisance.split import Split

Stacks = Sequence[Floats | None]  # each fold's stacking weights
_LEAST_UNEXPLAINED = 0.05  # of the dose's variance, below which a warning is due


@dataclass(frozen=True)
class DoseModel:
    """m(X): the prediction of each of the dose's columns."""

    columns: Floats  # n × df
    predictions: Floats
    unexplained: float  # the share of the dose's variance that the covariates leave
    stacking_weights: Stacks


def _predictions(learner: OutcomeLearner, task: CurveTask) -> tuple[Floats, Stacks]:
    fits = learner.fit(task, range(task.folds.count))
    return task.folds.predictions(fits), [fit.stacking_weights for fit in fits]


def fit_dose(split: Split, dose: Dose) -> DoseModel:
    """The learner sees the dose in its own units, and a spline's columns as a short curve."""
    columns, n, weights = dose.matrix, len(dose.values), split.sample.weights
    task = CurveTask(
        **vars(replace(split.task, response=dose.values[:, None] if dose.df == 1 else columns)),
        observed=np.ones((n, 1), dtype=bool),
        grid=np.arange(dose.df, dtype=float),
        outcome=dose.name,
    )
    predictions, stacks = _predictions(split.plan.learners.propensity, task)
    if dose.df == 1:
        predictions = dose.columns(predictions[:, 0])
    to_dose = np.linalg.lstsq(np.column_stack([np.ones(n), columns]), dose.values)[0][1:]
    residuals = (columns - predictions) @ to_dose
    total = weights @ (dose.values - np.average(dose.values, weights=weights)) ** 2
    if (unexplained := float(weights @ residuals**2 / total)) < 1e-9:
        raise FateError(
            f"The covariates determine the dose {dose.name!r}, so nothing is left to compare. "
            "Take out what is a copy or a consequence of it."
        )
    if unexplained < _LEAST_UNEXPLAINED:
        split.notes.warn(
            f"The covariates leave only {unexplained:.1%} of the dose's variance, so the estimate "
            "rests on small differences and on both models' form."
        )
    return DoseModel(columns, predictions, unexplained, stacks)


def predict_outcome(split: Split, panel: Panel) -> tuple[Floats | None, Stacks]:
    """E[Y | X]; or None, where least squares takes the covariates into the dose's regression."""
    sample, learners = split.sample, split.plan.learners
    if not panel.shared_times:
        raise FateError(
            f"dose() takes each time on its own, and {panel.name!r} would be pooled. Use "
            "smooth='subject', or round the times to a schedule."
        )
    if learners.outcome.is_linear and learners.propensity.is_linear:
        if split.folds.count == 1:
            return None, []
        if sample.outcome_covariates.names != sample.propensity_covariates.names:
            raise FateError(
                "With folds, a dose's two regressions must both be right, so they take the same "
                "covariates. Use one list, or leave folds= and repeats= out."
            )
    return _predictions(learners.outcome, split.outcome_task(panel))
