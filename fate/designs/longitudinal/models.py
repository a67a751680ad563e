"""Fits the mixed model, any other outcome learner, and the models of staying and of coming."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fate._arrays import Floats
from fate.data.curves.panel import Panel
from fate.designs.longitudinal.basis import TimeBasis
from fate.designs.longitudinal.censoring import CensoringWeights, VisitModel
from fate.designs.longitudinal.imputation import Imputation
from fate.designs.longitudinal.innovations import Visits
from fate.designs.longitudinal.mixed import MixedModel
from fate.inference.leverage import HatBeyondSubjects, Hats, adjusted_by_subject
from fate.learners.glm import GlmFit
from fate.learners.hat_matrices import HatMatrices
from fate.learners.ols import LeastSquares
from fate.learners.protocols import CurveFit, CurveTask, Folds
from fate.nuisance.absent_levels import AbsentLevels
from fate.nuisance.borrowing import Borrowing
from fate.nuisance.missingness import MissingnessModel
from fate.nuisance.outcome_model import choose_slopes, fit_arms
from fate.nuisance.split import Split


@dataclass(frozen=True, kw_only=True)
class Models:
    """The outcome model is `offsets` plus the mixed model. Both are for `(Y - origin) / unit`.

    Least squares is all in the mixed model. Any other learner is all in the offsets, and leaves the
    mixed model only each arm's level.
    """

    panel: Panel
    origin: float
    unit: float
    mixed: MixedModel
    offsets: list[Floats]  # by arm: n × K, or none
    fits: Sequence[Sequence[CurveFit]]  # a learner's, by arm and fold
    glm: tuple[list[GlmFit], Imputation] | None  # a GLM's fits by arm, and its filled curves
    subject_regression: HatMatrices  # on the same covariates, with one row a subject
    censoring: CensoringWeights
    visit_model: VisitModel
    absent_levels: AbsentLevels | None

    @cached_property
    def hats(self) -> Hats:
        """The hat matrices behind the degrees of freedom and the correction for clusters."""
        regression, by_subject = self.subject_regression, None
        if regression.cluster.max() + 1 < (n := len(regression.cluster)):
            by_subject = replace(regression, cluster=np.arange(n)).of_everybody
        return [(HatBeyondSubjects(regression.of_everybody, by_subject), slice(None))]

    def coefficients(self, arm: int) -> Floats:
        """The level and slopes at the reported times, in the outcome's units or a GLM's link's."""
        if self.glm:
            curves = self.glm[0][arm].coefficients
            if self.mixed.shared:  # they start with a level for each arm
                curves = np.vstack([curves[arm], curves[self.mixed.arms :]])
            return np.array([np.interp(self.panel.times, self.panel.grid, c) for c in curves])
        on_basis = np.vstack([self.mixed.level(arm), self.mixed.slopes(arm)])
        curves = self.unit * on_basis @ self.mixed.basis.reported
        curves[0] += self.origin
        return curves

    def mean_of_arm(self, arm: int) -> Floats:
        """The mean prediction for the arm's own subjects, on the grid."""
        weights = self.mixed.weights * (self.mixed.visits.arm == arm)
        mean = np.average(self.predictions(arm), axis=0, weights=weights)
        return np.asarray(self.origin + self.unit * self.mixed.basis.curves @ mean)

    def predictions(self, arm: int) -> Floats:
        """n × K: everybody's curve in this arm."""
        linear = self.mixed.level(arm) + self.mixed.x @ self.mixed.slopes(arm)
        return linear + self.offsets[arm] if self.offsets else linear

    def residuals(self, power: float) -> Floats:
        """n × T, in the outcome's units, and adjusted for each subject's leverage."""
        mixed, residuals = self.mixed, np.zeros(self.panel.values.shape)
        for block in mixed.blocks():
            x, at = mixed.regressors(block), block.entries[block.is_visit]
            e = adjusted_by_subject(mixed.leverage(block, x), mixed.residuals(block, x), power)
            unwhitened = (block.cholesky @ e[..., None])[block.is_visit, 0]
            residuals[mixed.visits.subject[at], mixed.visits.cell[at]] = unwhitened * self.unit
        return residuals

    def weights(self) -> Floats:
        """n × T: each visit's weight for staying and coming, up to a factor at each time."""
        visits, weights = self.mixed.visits, np.zeros(self.panel.values.shape)
        period = self.visit_model.period[visits.cell]
        q = self.visit_model.probabilities[visits.arm[visits.subject], visits.subject, period]
        weights[visits.subject, visits.cell] = self.censoring.weights / q
        return weights


def fit_longitudinal(
    split: Split,
    panel: Panel,
    learner: Any,
    missingness: MissingnessModel | None,
    *,
    history: bool,
) -> Models:
    """IPW has no `learner`, and outcome regression no `missingness` model."""
    sample, task = split.sample, split.outcome_task(panel)
    subject, cell = np.nonzero(panel.observed)
    visits = Visits(subject, cell, sample.arm)
    y = panel.values[panel.observed]
    origin, unit = float(y.mean()), float(y.std()) or 1.0
    y, basis = (y - origin) / unit, TimeBasis.of(panel, len(task.covariates.names))
    ever_seen = visits.sizes[:, None] > 0

    def mixed_model(y: Floats, x: Floats, *, shared: bool) -> MixedModel:
        lacking = None
        if x.size and not panel.complete:
            lacking = AbsentLevels.find(task.covariates, sample.arm, panel, shared=shared)
        return MixedModel(
            visits, y, x, basis=basis, weights=sample.weights, order=sample.order, shared=shared,
            borrowing=Borrowing(lacking) if lacking else None,
        )  # fmt: skip

    covariates, x = task.covariates, task.covariates.basis[:, 1:]
    if learner.is_regression:  # like the mixed model, a GLM is fitted to everybody
        task = replace(task, folds=Folds.none(sample.n))
    else:
        covariates = covariates.without(covariates.terms)
    seen = panel.observed if panel.shared_times else ever_seen
    regression = choose_slopes(
        learner if learner.is_regression else LeastSquares(),
        replace(task, covariates=covariates, observed=seen),
        sample,
    )

    def on_filled(imputation: Imputation) -> CurveTask:
        limits = np.nanmin(panel.values), np.nanmax(panel.values)  # against rounding
        response = np.where(panel.observed, panel.values, origin + unit * imputation.filled)
        return replace(task, response=response.clip(*limits), observed=ever_seen, gaps=False)

    fits: Sequence[Sequence[CurveFit]] = []
    glm = None
    if learner.is_regression and not learner.is_linear:
        imputation = Imputation(mixed_model(y, x, shared=regression.shared))
        fits = fit_arms(learner, on_filled(imputation), sample, shared=regression.shared)
        glm = [fit for (fit,) in fits if isinstance(fit, GlmFit)], imputation
    elif learner and not learner.is_regression:
        if learner.is_flexible and not panel.complete:
            task = on_filled(Imputation(mixed_model(y, x, shared=True)))
        fits = fit_arms(learner, task, sample, shared=False)
    offsets = [basis.project((task.folds.predictions(each) - origin) / unit) for each in fits]
    less_offsets = y.copy()
    for arm, offset in enumerate(offsets):
        at = np.flatnonzero(sample.arm[subject] == arm)
        less_offsets[at] -= (offset @ basis.curves.T)[subject[at], cell[at]]

    censoring, visit_model = (
        CensoringWeights.ignored(visits),
        VisitModel.ignored(panel, sample.arms),
    )
    absent_levels = split.absent_levels(panel, shared=regression.shared)
    absent = absent_levels.mask if absent_levels and learner else None
    if missingness and history:
        censoring = CensoringWeights.fit(missingness, panel, visits, y, absent)
    if missingness:
        visit_model = VisitModel.fit(missingness, panel, visits, leaving=history, absent=absent)
    return Models(
        panel=panel,
        origin=origin,
        unit=unit,
        mixed=mixed_model(
            less_offsets, x[:, :0] if glm else covariates.basis[:, 1:], shared=regression.shared
        ),
        offsets=offsets,
        fits=fits,
        glm=glm,
        subject_regression=replace(regression, observed=ever_seen, gaps=False),
        censoring=censoring,
        visit_model=visit_model,
        absent_levels=absent_levels,
    )
