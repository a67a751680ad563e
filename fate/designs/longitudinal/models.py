"""Fits the mixed model, any other outcome learner, and the models of staying and of coming."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fate._arrays import Floats
from fate.data.curves.panel import Panel
from fate.designs.longitudinal.basis import TimeBasis
from fate.designs.longitudinal.censoring import CensoringWeights, VisitModel
from fate.designs.longitudinal.innovations import Visits
from fate.designs.longitudinal.mixed import MixedModel
from fate.inference.leverage import HatBeyondSubjects, Hats, adjusted_by_subject
from fate.learners.hat_matrices import HatMatrices
from fate.learners.ols import LeastSquares
from fate.learners.protocols import CurveFit, OutcomeLearner
from fate.learners.supplied import Supplied
from fate.nuisance.missingness import MissingnessModel
from fate.nuisance.slopes import choose_slopes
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
    fits: list[Sequence[CurveFit]]  # a learner's, by arm and fold
    subject_regression: HatMatrices  # on the same covariates, with one row a subject
    censoring: CensoringWeights
    visit_model: VisitModel

    @cached_property
    def hats(self) -> Hats:
        """For the degrees of freedom, and for clusters of subjects."""
        regression, by_subject = self.subject_regression, None
        if regression.cluster.max() + 1 < (n := len(regression.cluster)):
            by_subject = replace(regression, cluster=np.arange(n)).of_everybody
        return [(HatBeyondSubjects(regression.of_everybody, by_subject), slice(None))]

    def coefficients(self, arm: int) -> Floats:
        """The mixed model's level and slopes at the reported times, in the outcome's units."""
        on_basis = np.vstack([self.mixed.level(arm), self.mixed.slopes(arm)])
        curves = self.unit * on_basis @ self.mixed.basis.reported
        curves[0] += self.origin
        return curves

    def mean_of_arm(self, arm: int) -> Floats:
        """On the grid: the mean prediction for the arm's own subjects."""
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
            whitener = block.whitener + ~block.is_visit[:, None] * np.eye(e.shape[1])
            unwhitened = np.linalg.solve(whitener, e[..., None])[block.is_visit, 0]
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
    learner: OutcomeLearner | None,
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
        return MixedModel(
            visits, y, x, basis=basis, weights=sample.weights, order=sample.order, shared=shared
        )

    least_squares = learner if type(learner) is LeastSquares else None
    covariates = task.covariates
    if not least_squares:
        covariates = covariates.without(covariates.terms)
    seen = panel.observed if panel.shared_times else ever_seen
    regression = choose_slopes(
        least_squares or LeastSquares(), replace(task, covariates=covariates, observed=seen), sample
    )
    offsets, fits, less_offsets = [], [], y.copy()
    if learner and not least_squares:
        if not isinstance(learner, Supplied) and not panel.complete:
            limits = np.nanmin(panel.values), np.nanmax(panel.values)
            filled = _filled(mixed_model(y, task.covariates.basis[:, 1:], shared=True), y)
            response = (origin + unit * filled).clip(*limits)
            task = replace(task, response=response, observed=ever_seen, gaps=False)
        for arm in range(sample.arms):
            of_arm = replace(task, rows=sample.members(arm), arm=arm)
            fits.append(learner.fit(of_arm, range(task.folds.count)))
            offsets.append(basis.project((task.folds.predictions(fits[arm]) - origin) / unit))
            at = np.flatnonzero(sample.arm[subject] == arm)
            less_offsets[at] -= (offsets[arm] @ basis.curves.T)[subject[at], cell[at]]

    censoring, visit_model = (
        CensoringWeights.ignored(visits),
        VisitModel.ignored(panel, sample.arms),
    )
    if missingness and history:
        censoring = CensoringWeights.fit(missingness, panel, visits, y)
    if missingness:
        visit_model = VisitModel.fit(missingness, panel, visits, leaving=history)
    return Models(
        panel=panel,
        origin=origin,
        unit=unit,
        mixed=mixed_model(less_offsets, covariates.basis[:, 1:], shared=regression.shared),
        offsets=offsets,
        fits=fits,
        subject_regression=replace(regression, observed=ever_seen, gaps=False),
        censoring=censoring,
        visit_model=visit_model,
    )


def _filled(model: MixedModel, y: Floats) -> Floats:
    """Whole curves to train a learner on: `mean + V[:, seen] V[seen, seen]⁻¹ residuals`."""
    visits, curves = model.visits, model.basis.curves
    filled = np.zeros((len(visits.arm), len(curves)))
    for block in model.blocks():
        e, solved = (
            model.residuals(block, model.regressors(block)),
            np.zeros_like(filled[block.rows]),
        )
        at_visits = np.einsum("bjk,bj->bk", block.whitener, e)[block.is_visit]
        solved[np.nonzero(block.is_visit)[0], block.cell[block.is_visit]] = at_visits
        mean = (model.level(block.arm) + model.x[block.rows] @ model.slopes(block.arm)) @ curves.T
        filled[block.rows] = mean + solved @ model.covariance[block.arm]
    filled[visits.subject, visits.cell] = y
    return filled
