"""Solves the penalised weighted GEE that this folder's `__init__.py` states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fate._arrays import Floats, row_products, summed
from fate.designs.longitudinal import penalty
from fate.designs.longitudinal.innovations import Block, gram, stacked_product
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
        mixed, terms, tilt = models.mixed, projection.terms, split.weighting.applied_tilt
        self.arms, self._basis = mixed.arms, mixed.basis
        self.mean_weights = projection.weights * tilt.target_weight / len(terms)  # k × n
        self._terms_gram = terms.T * mixed.weights @ terms / len(terms)
        weighted = split.plan.weighted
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
        y = stacked_product(for_theta, self._means[arm].ravel())
        if self._uses_residuals:
            y += mixed.residuals(block, x)
        w = self._subject_weights[block.rows, None] * models.censoring.weights[block.entries]
        return np.concatenate([for_theta, for_visits], axis=2), y, w * block.is_visit, x

    @property
    def to_curves(self) -> Floats:
        """Takes an arm's coefficients to its curve for each term, at the reported times."""
        of_theta = np.kron(np.eye(self.projection.size), self._basis.reported)
        return np.pad(of_theta, ((0, self.width - self._thetas), (0, 0)))

    def predicted(self, c: Mapping[int, float]) -> Floats:
        """n × the reported times: the outcome model's contrast, with this GEE's correction."""
        terms, basis, models = self.projection.terms, self._basis, self.models
        grid = models.panel.grid
        cell = np.searchsorted((grid[1:] + grid[:-1]) / 2, models.panel.times)
        periods = np.arange(models.visit_model.probabilities.shape[2])
        in_period = models.visit_model.period[cell] == periods[:, None, None]
        on_basis, regressors, curves = np.zeros((len(terms), len(basis.reported))), [], []
        for arm, c_a in c.items():
            theta, of_visits = np.split(self.coefficients[arm], [self._thetas])
            correction = theta.reshape(terms.shape[1], -1) - self._means[arm]
            on_basis += c_a * (models.predictions(arm) + terms @ correction)
            if len(of_visits):
                by_term = of_visits.reshape(terms.shape[1], -1) @ basis.slopes.T @ basis.reported
                regressors.append(self._visit_regressors[arm].reshape(len(terms), -1))
                curves += list(c_a * in_period * by_term)
        return np.hstack([on_basis, *regressors]) @ np.vstack([basis.reported, *curves])

    def leverage(self, arm: int, z: Floats, w: Floats) -> Floats:
        """b × m × m: each subject's own block of this regression's hat matrix."""
        of_arm = slice(arm * self.width, (arm + 1) * self.width)
        inverse = self.inverse_bread[of_arm, of_arm] * self.scale[arm]
        return stacked_product(z, inverse) @ z.transpose(0, 2, 1) * w[:, None]

    def _solve(self) -> None:
        mixed, arms, width = self.models.mixed, self.arms, self.width

        def sums(block: Block) -> tuple[Any, ...]:
            z, y, w, x = self.rows(block)
            return (
                gram(z, w, z),
                gram(z, w, y),
                gram(z, w, x[:, :, mixed.levels :]),
                np.square(w * mixed.residuals(block, x)).sum(),
                w.sum(),
                np.einsum("bjj,bjj->", block.whitener, block.whitener),
            )

        members = (np.flatnonzero(mixed.visits.arm == arm) for arm in range(arms))
        by_arm = [summed(map(sums, mixed.blocks(subjects, width))) for subjects in members]
        grams, moments, with_slopes, squares, total_weight, precision = (
            np.array(each) for each in zip(*by_arm, strict=True)
        )
        # The moments' derivative in b. A slope comes off each visit, and goes into theta's mean.
        self.by_slopes = np.zeros((arms, width, mixed.size))
        mean_columns = self._mean(np.column_stack([np.ones(len(mixed.x)), mixed.x]))
        into_theta = np.kron(mean_columns[:, 1:], self._basis.slopes)
        for arm, columns in enumerate(mixed.columns):
            through_mean = grams[arm][:, : self._thetas] @ into_theta
            self.by_slopes[arm][:, columns[mixed.levels :]] = through_mean - with_slopes[arm]
            by_theta = grams[arm][: self._thetas].reshape(self.projection.size, mixed.levels, width)
            in_curves = np.tensordot(mean_columns.T, by_theta, 1)
            self.by_slopes[arm] += np.transpose(mixed.through_borrowing(arm, in_curves))
        # k_a, which makes a weight a precision, as REML and the posterior variance suppose.
        self.scale = total_weight / np.maximum(squares, 1e-4 * total_weight)
        bread = block_diag(*(grams * self.scale[:, None, None] + self._ridge()))
        moment = (moments * self.scale[:, None]).ravel()
        self.smoothing = self.models.panel.smoothing
        self.penalty_root: Floats = np.empty((0, len(bread)))
        if self._basis.smooth:
            penalties = penalty.Penalties(self._basis.roughness, self._terms_gram, width, arms)
            noise = len(mixed.y) / precision.sum()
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
