"""The built-in outcome model: least squares for all times at once, in one arm or in all.

Each fold's subjects are reduced to their cross-products once, and a training set's are the sum
over its folds. That loses no accuracy, because `DesignMatrix.basis` is close to orthonormal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.regression.linear_model import OLS

from fate._arrays import Floats, Ints, Mask, blocks, matmul_by_time, zero_filled
from fate._errors import FateError
from fate.learners.protocols import CurveTask

_SUBJECTS_PER_COLUMN = 3  # where gaps leave fewer, the slopes are shrunk
FEWEST_RESIDUAL_DF = 3
_FEW_COLUMNS = 40


@dataclass(frozen=True)
class LinearFit:
    """Coefficient curves (p × T) on `basis`, and the inverse Gram matrix that gave them.

    `inverse` is 1 × p × p, or T × p × p when the subjects observed change with time. Where the
    arms share slopes, `predictor` is the basis with everybody put in one arm.
    """

    basis: Floats
    predictor: Floats
    coefficients: Floats
    inverse: Floats
    stack = None

    def predict(self, rows: Ints | slice) -> Floats:
        return matmul_by_time(self.predictor[rows], self.coefficients)

    def at(self, times: slice) -> LinearFit:
        inverse = self.inverse[times] if len(self.inverse) > 1 else self.inverse
        return replace(self, coefficients=self.coefficients[:, times], inverse=inverse)

    def gradient(self, rows: Ints | slice, slope: Floats) -> Floats:
        """Of scores whose derivative in these subjects' predictions is `slope`."""
        return self.predictor[rows].T @ slope

    def solve(self, gradient: Floats) -> Floats:
        """Take an estimate's gradient in the coefficients to one in the normal equations."""
        return (self.inverse @ gradient.T[:, :, None])[:, :, 0].T


@dataclass(frozen=True)
class LeastSquares:
    shared: bool = False  # whether the user asked for slopes that the arms share

    @property
    def name(self) -> str:
        return "ANCOVA" if self.shared else "OLS"

    def solve(self, task: CurveTask, folds: Sequence[int], levels: int) -> list[LinearFit]:
        """The basis starts with `levels` indicators that add up to one, which are never shrunk."""
        return _fit(task, folds, levels)

    def fit(self, task: CurveTask, folds: Sequence[int]) -> list[LinearFit]:
        return self.solve(task, folds, levels=1)

    def fit_shared(self, task: CurveTask, arm: Ints, folds: Sequence[int]) -> list[list[LinearFit]]:
        """One regression with a level for each arm. Returns it by arm and fold."""
        arms, slopes = arm.max() + 1, task.covariates.basis[:, 1:]
        design = replace(task.covariates, basis=np.hstack([np.eye(arms)[arm], slopes]))
        fits = self.solve(replace(task, covariates=design), folds, levels=arms)
        predictors = [np.hstack([np.tile(own, (len(arm), 1)), slopes]) for own in np.eye(arms)]
        return [[replace(fit, predictor=predictor) for fit in fits] for predictor in predictors]


def shrinkage(size: Floats, levels: int, slopes: int, *, once: bool) -> Floats:
    """The ridge on the slopes, per unit of weight, at times where gaps leave `size` subjects."""
    lacking = np.maximum(_SUBJECTS_PER_COLUMN * slopes / size - 1, 0)
    return lacking * (size - levels - slopes < FEWEST_RESIDUAL_DF) if once else lacking


def _fit(task: CurveTask, folds: Sequence[int], levels: int) -> list[LinearFit]:
    gram, moment, size = (task.folds.others(sums) for sums in _cross_products(task))
    present: Any = np.diagonal(gram, axis1=2, axis2=3)[:, :, :levels] > 0  # folds × times × levels
    usable = present.all(axis=2).any(axis=1)
    if not usable[list(folds)].all():
        raise FateError(
            f"One fold holds all of an arm's observed values of {task.outcome!r}, which "
            "leaves none to train on. Use other folds, or folds=1."
        )
    size = size * present.all(axis=2)
    return [_pointwise(task, gram[k], moment[k], size[k], levels) for k in folds]


def _cross_products(task: CurveTask) -> tuple[Floats, Floats, Floats]:
    """X'WX (times × p × p), X'WY (p × T) and the subjects observed (times), for each fold."""
    basis, times = task.covariates.basis, task.observed.shape[1]
    p, width = basis.shape[1], task.response.shape[1]
    gram = np.zeros((task.folds.count, times, p, p))
    moment, size = np.zeros((task.folds.count, p, width)), np.zeros((task.folds.count, times))
    usable = np.sort(task.rows[task.observed[task.rows].any(axis=1)])
    for fold in range(task.folds.count):
        members = usable[task.folds.labels[usable] == fold]
        for part in blocks(len(members), 1, max(512, 8 * p)):
            rows = members[part]
            root, seen = np.sqrt(task.weights[rows, None]), task.observed[rows]
            x, y = basis[rows] * root, task.response[rows]
            gram[fold] += gram_matrices(x, seen)
            moment[fold] += (x * root).T @ (y if times == 1 else zero_filled(y) * seen)
            size[fold] += seen.sum(axis=0)
    return gram, moment, size


def gram_matrices(x: Floats, seen: Mask | Floats) -> Floats:
    """X'WX with each time's own mask or weights. Many columns go time by time, and few at once."""
    if seen.shape[1] == 1 or x.shape[1] > _FEW_COLUMNS:
        return np.array([own.T @ own for own in (x * np.sqrt(w[:, None] * 1.0) for w in seen.T)])
    upper, found = np.triu_indices(x.shape[1]), np.empty((seen.shape[1], *2 * x.shape[1:]))
    columns = np.ascontiguousarray(x.T)
    products = seen.T.astype(float) @ (columns[upper[0]] * columns[upper[1]]).T
    found[:, upper[0], upper[1]] = found[:, upper[1], upper[0]] = products
    return found


def _pointwise(
    task: CurveTask, gram: Floats, moment: Floats, size: Floats, levels: int
) -> LinearFit:
    """Slopes of least norm about the training subjects' own means.

    A level that they lack is then predicted in a way that depends neither on the reference level
    nor on the outcome's origin.
    """
    if not size.all():  # a time that no training subject has takes its nearest neighbour's fit
        seen = np.flatnonzero(size)
        nearest = seen[np.abs(seen - np.arange(len(size))[:, None]).argmin(axis=1)]
        gram, moment, size = gram[nearest], moment[:, nearest], size[nearest]
    basis, slopes = task.covariates.basis, gram.shape[1] - levels
    totals = np.diagonal(gram, axis1=1, axis2=2)[:, :levels, None]
    total, means = totals.sum(axis=1, keepdims=True), gram[:, :levels, levels:] / totals
    centre = np.concatenate([-means, np.tile(np.eye(slopes), (len(gram), 1, 1))], axis=1)
    scatter = gram[:, levels:, levels:] - gram[:, levels:, :levels] @ means
    if task.gaps:
        ridge = shrinkage(size, levels, slopes, once=task.once) + 1e-10 * (len(gram) > 1)
        scatter = scatter + total * ridge[:, None, None] * np.eye(slopes)
    own = np.zeros(gram.shape)  # the inverse if there were no slopes
    own[:, :levels, :levels] = np.eye(levels) / totals
    if len(gram) > 1:
        inverse = own + centre @ np.linalg.inv(scatter) @ centre.transpose(0, 2, 1)
        return LinearFit(basis, basis, (inverse @ moment.T[:, :, None])[:, :, 0].T, inverse)

    coefficients, inverse = own[0] @ moment, own
    sizes, directions = np.linalg.eigh(scatter[0])
    if (spanned := sizes > 1e-11 * total.item()).any():
        # A square root of the scatter stands in for the subjects' rows. Directions that they do
        # not span get a row that keeps the system regular, and are projected out.
        root = np.sqrt(np.where(spanned, sizes, total.item()))[:, None]
        lift = centre[0] @ (directions * spanned) @ directions.T
        rotated = directions.T @ lift.T @ moment / root
        result = OLS(rotated, root * directions.T, hasconst=False).fit()
        coefficients += lift @ result.params.reshape(slopes, -1)
        inverse += lift @ result.normalized_cov_params @ lift.T
    return LinearFit(basis, basis, coefficients, inverse)
