"""Fits the outcome model in each arm, and the model of being observed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from fate.data.curves.panel import Panel
from fate.designs.pointwise.borrowed import Fits, with_borrowed_slopes
from fate.learners.hat_matrices import HatMatrices
from fate.learners.ols import LeastSquares, LinearFit
from fate.learners.protocols import CurveFit, Folds
from fate.nuisance.absent_levels import AbsentLevels
from fate.nuisance.borrowing import Borrowing
from fate.nuisance.missingness import Missingness
from fate.nuisance.outcome_model import choose_slopes, fit_arms, hat_matrices
from fate.nuisance.split import Split


@dataclass(frozen=True)
class Models:
    missingness: Missingness
    fits: Sequence[Sequence[CurveFit]]  # by arm and fold; none for IPW, which predicts zero
    shared: bool  # whether the arms share their slopes
    hats: HatMatrices | None  # if the models were fitted once
    # Where nothing was fitted to the outcome, a regression that tells its noise from its signal.
    working: LinearFit | None = None
    absent_levels: AbsentLevels | None = None
    borrowing: Borrowing | None = None  # for those levels, if the fits are linear


def fit_pointwise(split: Split, panel: Panel) -> Models:
    sample, learner, task = split.sample, split.plan.outcome_learner, split.outcome_task(panel)
    shared, hats = learner.shared, None
    if learner.is_regression and task.once:
        hats = choose_slopes(learner, task, sample)
        shared = hats.shared
    absent = split.absent_levels(panel, shared=shared)
    missingness = Missingness.ignored(panel)
    if split.weights_for_gaps(panel):
        missingness = split.missingness_model.fit(panel, absent if learner else None)
    fits, borrowing = fit_arms(learner, task, sample, shared=shared) if learner else [], None
    if absent and learner.is_regression:
        borrowing = Borrowing(absent)
        fits = with_borrowed_slopes(cast(Fits, fits), borrowing)
    if learner and not learner.is_given:
        return Models(missingness, fits, shared, hats, absent_levels=absent, borrowing=borrowing)

    # A propensity fitted to everybody takes out what a regression on its terms would.
    covariates = sample.propensity_covariates
    if not (task.once and split.weighting.linearisation):
        covariates = covariates.without(covariates.terms)
    residuals = panel.values
    if fits:
        predictions = np.array([by_fold[0].predict(slice(None)) for by_fold in fits])
        residuals = residuals - predictions[sample.arm, np.arange(sample.n)]
    task = replace(task, response=residuals, covariates=covariates, folds=Folds.none(sample.n))
    working = LeastSquares().fit_shared(task, sample.arm, [0])[0][0]
    hats = hat_matrices(task, sample, shared=True) if task.once else None
    return Models(missingness, fits, shared, hats, working, absent)
