"""Solves the penalised weighted GEE that this folder's `__init__.py` states."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from fate._arrays import Floats, row_products
from fate.designs.longitudinal import penalty
from fate.designs.longitudinal.innovations import Block, gram
from fate.designs.longitudinal.models import Models
from fate.nuisance.projection import Projection
from fate.nuisance.split import Split

# A rule of thumb: the weak prior on the coefficients of 1/q, in standard deviations of the outcome.
_VISIT_PRIOR_SD = 5


class PenalisedGEE:
    """The curves of all arms. Each term of the projection has its own curve in each arm.

    An arm has `width` coefficients: first theta's, and then those of the regressors in 1/q.
    """

    def __init__(self, models: Models, split: Split, projection: Projection) -> None:
        self.models, self.projection = models, projection
        mixed, terms, tilt = models.mixed, projection.terms, split.applied_tilt
        self.arms, self._basis = mixed.arms, mixed.basis
        self.mean_weights = projection.weights * tilt.target_weight / len(terms)  # k × n
        self._terms_gram = terms.T * mixed.weights @ terms / len(terms)
        weighted = split.options.weighted
        self._subject_weights = mixed.weights * (tilt.inverse_propensity if weighted else 1)
        # Outcome regression with a flexible learner takes only each arm's level from the residuals.
        self._uses_residuals = weighted or not models.offsets or bool(models.glm)
        self._means = [self._mean(models.predictions(arm)) for arm in range(self.arms)]
        self._visit_regressors = [self._inverse_q(q) for q in models.visit_model.probabilities]
        self._thetas = projection.size * mixed.levels
        self.width = self._thetas + self._visit_regressors[0].shape[2] * self._basis.slopes.shape[1]
        self._solve()

    def _mean(self, values: Floats) -> Floats:
        """k × columns: the coefficients on the terms, in the target population."""
        return self.mean_weights @ values

    def _centred(self, values: Floats) -> Floats:
        return values - self.projection.terms @ self._mean(values)

    def _inverse_q(self, q: Floats) -> Floats:
        """n × periods × k: for each term; or none, if nobody comes more often than another."""
        if not np.ptp(self.models.visit_model.probabilities, axis=1).any():
            return np.empty((*q.shape, 0))
        relative = 1 / q / np.average(1 / q, axis=0, weights=self.models.mixed.weights) - 1
        by_term = relative[:, :, None] * self.projection.terms[:, None]
        return self._centred(by_term.reshape(len(q), -1)).reshape(by_term.shape)

    def rows(self, block: Block) -> tuple[Floats, Floats, Floats, Floats]:
        """Z, the innovations of Y*, their weights W, and the mixed model's own regressors."""
        models, mixed, arm = self.models, self.models.mixed, block.arm
        x = mixed.regressors(block)
        for_theta = row_products(self.projection.terms[block.rows, None], x[:, :, : mixed.levels])
        period = models.visit_model.period[block.cell]
        inverse_q = self._visit_regressors[arm][block.rows[:, None], period]
        for_visits = block.innovations(row_products(inverse_q, mixed.slope_curves[block.cell]))
        y = for_theta @ self._means[arm].ravel()
        if self._uses_residuals:
            y += mixed.residuals(block, x)
        w = self._subject_weights[block.rows, None] * models.censoring.weights[block.entries]
        return np.concatenate([for_theta, for_visits], axis=2), y, w * block.is_visit, x

    @property
    def to_curves(self) -> Floats:
        """Takes an arm's coefficients to its curve for each term, at the reported times."""
        of_theta = np.kron(np.eye(self.projection.size), self._basis.reported)
        return np.pad(of_theta, ((0, self.width - self._thetas), (0, 0)))

    def predictions(self, arm: int) -> Floats:
        """n × the reported times: the outcome model's curves, with this regression's correction."""
        terms, basis, panel = self.projection.terms, self._basis, self.models.panel
        theta, of_visits = np.split(self.coefficients[arm], [self._thetas])
        correction = theta.reshape(terms.shape[1], -1) - self._means[arm]
        predictions = (self.models.predictions(arm) + terms @ correction) @ basis.reported
        if len(of_visits):
            cell = np.searchsorted((panel.grid[1:] + panel.grid[:-1]) / 2, panel.times)
            periods = self.models.visit_model.period[cell]
            curves = of_visits.reshape(terms.shape[1], -1) @ basis.slopes.T @ basis.reported
            for period in np.unique(periods):
                times = periods == period
                predictions[:, times] += self._visit_regressors[arm][:, period] @ curves[:, times]
        return predictions

    def leverage(self, arm: int, z: Floats, w: Floats) -> Floats:
        """b × m × m: each subject's own block of this regression's hat matrix."""
        of_arm = slice(arm * self.width, (arm + 1) * self.width)
        inverse = self.inverse_bread[of_arm, of_arm] * self.scale[arm]
        return z @ inverse @ z.transpose(0, 2, 1) * w[:, None]

    def _solve(self) -> None:
        mixed, arms, width = self.models.mixed, self.arms, self.width
        centred = self._centred(mixed.x)
        grams, moments = np.zeros((arms, width, width)), np.zeros((arms, width))
        self.by_slopes = np.zeros((arms, width, mixed.size))  # the moments' derivative in b
        squares, total_weight, visits, precision = np.zeros((4, arms))
        for block in mixed.blocks(width=width):
            arm, (z, y, w, x) = block.arm, self.rows(block)
            grams[arm] += gram(z, w, z)
            moments[arm] += gram(z, w, y)
            slopes = mixed.columns[arm][mixed.levels :]
            self.by_slopes[arm][:, slopes] -= gram(z, w, mixed.slope_regressors(block, centred))
            squares[arm] += np.square(w * mixed.residuals(block, x)).sum()
            total_weight[arm] += w.sum()
            visits[arm] += block.is_visit.sum()
            precision[arm] += np.einsum("bjj,bjj->", block.whitener, block.whitener)
        # k_a, which makes a weight a precision, as REML and the posterior variance suppose.
        self.scale = total_weight / np.maximum(squares, 1e-4 * total_weight)
        bread = block_diag(*(grams * self.scale[:, None, None] + self._ridge()))
        moment = (moments * self.scale[:, None]).ravel()
        self.smoothing = self.models.panel.smoothing
        self.penalty_root: Floats = np.empty((0, len(bread)))
        if self._basis.smooth:
            penalties = penalty.Penalties(self._basis.roughness, self._terms_gram, width, arms)
            noise = visits.sum() / precision.sum()
            chosen, self.smoothing = penalty.choose(penalties, bread, moment, self.smoothing, noise)
            bread += penalties.matrix(*chosen)
            self.penalty_root = penalties.matrix(*chosen, root=True)
        self.inverse_bread = np.linalg.inv(bread)
        self.coefficients = (self.inverse_bread @ moment).reshape(arms, width)

    def _ridge(self) -> Floats:
        """R: next to nothing on theta, and a weak prior on the regressors in 1/q."""
        mixed = self.models.mixed
        variances = np.diagonal(mixed.covariance, axis1=1, axis2=2).mean(axis=0)
        squares = mixed.slope_curves**2
        prior = np.diag(squares.T @ (1 / variances) / squares.sum(axis=0)) / _VISIT_PRIOR_SD**2
        on_theta = 1e-9 * np.kron(self._terms_gram, np.eye(mixed.levels))
        ridge = block_diag(on_theta, np.kron(self._terms_gram, prior))
        return np.asarray(ridge[: self.width, : self.width])
