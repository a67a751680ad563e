"""Everything that is fitted for an outcome with irregular visits, or with drop-out on its past."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats, Ints
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.designs.longitudinal.basis import TimeBasis
from fate.designs.longitudinal.censoring import CensoringWeights, VisitModel
from fate.designs.longitudinal.innovations import Visits
from fate.designs.longitudinal.mixed import MixedModel
from fate.designs.pointwise.models import sharing
from fate.learners.leverage import Leverage, restored
from fate.learners.ols import LeastSquares
from fate.learners.protocols import CurveFit, CurveTask, OutcomeLearner
from fate.learners.supplied import Supplied
from fate.nuisance.missingness import Factor, MissingnessModel


@dataclass(frozen=True, kw_only=True)
class FollowUp:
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
    leverage: Leverage  # of the same covariates, with one row a subject
    cluster: Ints
    staying: CensoringWeights
    coming: VisitModel

    @property
    def shared(self) -> bool:
        return self.mixed.shared

    @property
    def factors(self) -> list[Factor]:
        return self.staying.factors + self.coming.factors

    def coefficients(self, arm: int) -> Floats:
        """The mixed model's level and slopes at the reported times, in the outcome's units."""
        own = np.vstack([self.mixed.level(arm), self.mixed.slopes(arm)])
        found = self.unit * own @ self.mixed.shapes.reported
        found[0] += self.origin
        return found

    def mean_of_arm(self, arm: int) -> Floats:
        """On the grid: the mean prediction for the arm's own subjects."""
        weights = self.mixed.weights * (self.mixed.visits.arm == arm)
        mean = np.average(self.predictions(arm), axis=0, weights=weights)
        return np.asarray(self.origin + self.unit * self.mixed.shapes.curves @ mean)

    def predictions(self, arm: int) -> Floats:
        """n × K: everybody's curve in this arm."""
        own = self.mixed.level(arm) + self.mixed.x @ self.mixed.slopes(arm)
        return own + self.offsets[arm] if self.offsets else own

    def residuals(self, power: float) -> Floats:
        """n × T, in the outcome's units. `power` 1 leaves each subject out."""
        mixed, found = self.mixed, np.zeros(self.panel.values.shape)
        for block in mixed.blocks():
            design = mixed.design(block)
            z = restored(mixed.leverage(block, design), mixed.residuals(block, design), power)
            whitener = block.whitener + ~block.real[:, None] * np.eye(z.shape[1])
            at = block.at[block.real]
            own = np.linalg.solve(whitener, z[..., None])[block.real, 0]
            found[mixed.visits.subject[at], mixed.visits.cell[at]] = own * self.unit
        return found

    def weights(self) -> Floats:
        """n × T: each visit's weight for staying and coming, up to a factor at each time."""
        visits, found = self.mixed.visits, np.zeros(self.panel.values.shape)
        where = visits.arm[visits.subject], visits.subject, self.coming.period[visits.cell]
        found[visits.subject, visits.cell] = self.staying.weights / self.coming.chances[where]
        return found


def fit_followup(
    learner: OutcomeLearner | None,
    task: CurveTask,
    sample: Sample,
    panel: Panel,
    attendance: MissingnessModel | None,
) -> FollowUp:
    """IPW has no `learner`, and outcome regression no `attendance`."""
    subject, cell = np.nonzero(panel.observed)
    visits = Visits(subject, cell, sample.arm)
    y = panel.values[panel.observed]
    origin, unit = float(y.mean()), float(y.std()) or 1.0
    y, shapes = (y - origin) / unit, TimeBasis.of(panel, len(task.covariates.names))
    anyone = visits.sizes[:, None] > 0

    def mixed_model(y: Floats, x: Floats, *, shared: bool) -> MixedModel:
        return MixedModel(
            visits, y, x, shapes=shapes, weights=sample.weights, order=sample.order, shared=shared
        )

    linear = type(learner) is LeastSquares
    design = task.covariates if linear else task.covariates.without(task.covariates.terms)
    seen = anyone if panel.pooled else panel.observed
    shared, leverage = sharing(
        learner if linear else LeastSquares(),
        replace(task, covariates=design, observed=seen, once=True),
        sample,
    )
    assert leverage is not None
    offsets, fits, rest = [], [], y
    if learner and not linear:
        if not isinstance(learner, Supplied) and not panel.complete:
            limits = np.nanmin(panel.values), np.nanmax(panel.values)
            filled = _filled(mixed_model(y, task.covariates.basis[:, 1:], shared=True), y)
            task = replace(
                task, response=(origin + unit * filled).clip(*limits), observed=anyone, gaps=False
            )
        rest = y.copy()
        for arm in range(sample.arms):
            own = learner.fit(
                replace(task, rows=sample.members(arm), arm=arm), range(task.folds.count)
            )
            offsets.append(shapes.through((task.folds.predictions(own) - origin) / unit))
            fits.append(own)
            at = np.flatnonzero(visits.arm[visits.subject] == arm)
            rest[at] -= (offsets[arm] @ shapes.curves.T)[visits.subject[at], visits.cell[at]]

    staying, coming = CensoringWeights.ignored(visits), VisitModel.ignored(panel, sample.arms)
    if attendance:
        staying = CensoringWeights.fit(attendance, panel, visits, y) if panel.history else staying
        coming = VisitModel.fit(attendance, panel, visits, leaving=panel.history)
    return FollowUp(
        panel=panel,
        origin=origin,
        unit=unit,
        mixed=mixed_model(rest, design.basis[:, 1:], shared=shared),
        offsets=offsets,
        fits=fits,
        leverage=replace(leverage, observed=anyone, gaps=False),
        cluster=sample.units.cluster,
        staying=staying,
        coming=coming,
    )


def _filled(model: MixedModel, y: Floats) -> Floats:
    """Whole curves to train a learner on: what was not seen is predicted from what was."""
    visits, curves = model.visits, model.shapes.curves
    filled = np.zeros((len(visits.arm), len(curves)))
    for block in model.blocks():
        z, spread = model.residuals(block, model.design(block)), np.zeros_like(filled[block.rows])
        pulls = np.einsum("bjk,bj->bk", block.whitener, z)[block.real]
        spread[np.nonzero(block.real)[0], block.cell[block.real]] = pulls
        mean = (model.level(block.arm) + model.x[block.rows] @ model.slopes(block.arm)) @ curves.T
        filled[block.rows] = mean + spread @ model.covariance[block.arm]
    filled[visits.subject, visits.cell] = y
    return filled
