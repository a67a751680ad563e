"""Solves the regression on weighted innovations that `designs/followup.py` states."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from fate._arrays import Floats, row_products
from fate.designs.longitudinal import penalty
from fate.designs.longitudinal.innovations import Block, gram
from fate.designs.longitudinal.models import FollowUp
from fate.nuisance.weights import Tilt

_EPSILON_SD = 5  # a weak prior, in standard deviations of the outcome


class PenalisedGEE:
    """The curves of all arms, for the `terms` (n × k) of a projection."""

    def __init__(
        self,
        fitted: FollowUp,
        tilt: Tilt,
        terms: Floats,
        projection_weights: Floats,
        *,
        weighted: bool,
    ) -> None:
        self.fitted, self.mixed, self.shapes = fitted, fitted.mixed, fitted.mixed.shapes
        self.terms, self.projection_weights, self._population = terms, projection_weights, tilt.g
        self._spread = terms.T * self.mixed.weights @ terms / len(terms)
        self._weights = self.mixed.weights * (tilt.own if weighted else 1)
        # Outcome regression with a learner leaves its residuals alone.
        self._corrects = weighted or not fitted.offsets
        self._means = [self._mean(self.fitted.predictions(arm)) for arm in range(self.mixed.arms)]
        self.c = [self._rarity(chances) for chances in fitted.coming.chances]
        self.curves = terms.shape[1] * self.mixed.levels  # theta's coefficients in an arm
        self.width = self.curves + self.c[0].shape[2] * self.shapes.slopes.shape[1]
        self._solve()

    def _mean(self, values: Floats) -> Floats:
        """k × columns: the coefficients on the terms, in the estimand's population."""
        return self.projection_weights * self._population @ values / len(values)

    def _centred(self, values: Floats) -> Floats:
        return values - self.terms @ self._mean(values)

    def _rarity(self, chances: Floats) -> Floats:
        """n × periods × k: c for each term; no columns if nobody comes more often than another."""
        if not np.ptp(self.fitted.coming.chances, axis=1).any():
            return np.empty((*chances.shape, 0))
        c = 1 / chances / np.average(1 / chances, axis=0, weights=self.mixed.weights) - 1
        c = c[:, :, None] * self.terms[:, None]
        return self._centred(c.reshape(len(c), -1)).reshape(c.shape)

    def rows(self, block: Block) -> tuple[Floats, Floats, Floats, Floats]:
        """The innovations of the regressors and of Y*, their weights, and the mixed model's."""
        mixed, arm, terms = self.mixed, block.arm, self.terms[block.rows]
        design = mixed.design(block)
        c = self.c[arm][block.rows[:, None], self.fitted.coming.period[block.cell]]
        level = row_products(terms[:, None], design[:, :, : mixed.levels])
        rarity = block.innovations(row_products(c, mixed.slope_curves[block.cell]))
        y = level @ self._means[arm].ravel() + mixed.residuals(block, design) * self._corrects
        weights = self._weights[block.rows, None] * self.fitted.staying.weights[block.at]
        return np.concatenate([level, rarity], axis=2), y, weights * block.real, design

    def predictions(self, arm: int) -> Floats:
        """n × the reported times: the outcome model's curves, with this regression's correction."""
        theta, epsilon = np.split(self.coefficients[arm], [self.curves])
        correction = theta.reshape(len(self._spread), -1) - self._means[arm]
        found = (self.fitted.predictions(arm) + self.terms @ correction) @ self.shapes.reported
        if len(epsilon):
            panel, period = self.fitted.panel, self.fitted.coming.period
            period = period[np.searchsorted((panel.grid[1:] + panel.grid[:-1]) / 2, panel.times)]
            curves = (
                epsilon.reshape(len(correction), -1) @ self.shapes.slopes.T @ self.shapes.reported
            )
            for own in np.unique(period):
                found[:, period == own] += self.c[arm][:, own] @ curves[:, period == own]
        return found

    def leverage(self, arm: int, z: Floats, weights: Floats) -> Floats:
        """b × m × m: each subject's own block of this regression's hat matrix."""
        own = slice(arm * self.width, (arm + 1) * self.width)
        return (
            z @ self.inverse[own, own] @ z.transpose(0, 2, 1) * weights[:, None] * self.scale[arm]
        )

    def _solve(self) -> None:
        mixed, arms, width = self.mixed, self.mixed.arms, self.width
        x = self._centred(mixed.x)
        grams, moments = np.zeros((arms, width, width)), np.zeros((arms, width))
        self.by_model = np.zeros(
            (arms, width, mixed.size)
        )  # the moments' slope in its coefficients
        sums = np.zeros((arms, 4))
        for block in mixed.blocks(width=width):
            z, y, weights, design = self.rows(block)
            grams[block.arm] += gram(z, weights, z)
            moments[block.arm] += gram(z, weights, y)
            own = mixed.columns[block.arm][mixed.levels :]
            self.by_model[block.arm][:, own] -= gram(z, weights, mixed.slope_design(block, x))
            noise = weights * mixed.residuals(block, design)
            precision = np.einsum("bjj,bjj->", block.whitener, block.whitener)
            sums[block.arm] += [(noise**2).sum(), weights.sum(), block.real.sum(), precision]
        # On this scale a weight is a precision, as REML and the posterior variance suppose.
        self.scale = sums[:, 1] / np.maximum(sums[:, 0], 1e-4 * sums[:, 1])
        system = block_diag(*(grams * self.scale[:, None, None] + self._ridge()))
        moment = (moments * self.scale[:, None]).ravel()
        self.smoothing = self.fitted.panel.smoothing
        self.root: Floats = np.empty((0, len(system)))  # of the penalty
        if self.shapes.smooth:
            matrices = penalty.Penalties(self.shapes.roughness, self._spread, width, arms)
            noise = sums[:, 2].sum() / sums[:, 3].sum()
            chosen, self.smoothing = penalty.choose(matrices, system, moment, self.smoothing, noise)
            system += matrices.matrix(*chosen)
            self.root = matrices.matrix(*chosen, root=True)
        self.inverse = np.linalg.inv(system)
        self.coefficients = (self.inverse @ moment).reshape(arms, width)

    def _ridge(self) -> Floats:
        spread = self._spread
        variances = np.diagonal(self.mixed.covariance, axis1=1, axis2=2).mean(axis=0)
        slopes = self.mixed.slope_curves
        prior = np.diag(slopes.T**2 @ (1 / variances) / (slopes**2).sum(axis=0)) / _EPSILON_SD**2
        tiny = 1e-9 * np.kron(spread, np.eye(self.mixed.levels))
        return np.asarray(block_diag(tiny, np.kron(spread, prior))[: self.width, : self.width])
