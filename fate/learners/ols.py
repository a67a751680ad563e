"""The built-in outcome model: least squares for all times at once, in one arm or in all.

Where the same subjects are observed at all times, statsmodels fits their rows with the curves as
the response. With gaps each time has its own normal equations, which numpy solves in a batch. That
loses no accuracy, because `DesignMatrix.basis` is close to orthonormal.

Both take the slopes of least norm about the training subjects' means. A level that those subjects
lack is then predicted in a way that depends neither on the reference level nor on the origin.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.regression.linear_model import OLS, WLS

from fate._arrays import Floats, Ints, Mask, blocks, matmul_by_time, summed, take_rows, zero_filled
from fate._errors import FateError
from fate.learners.protocols import CurveTask, OutcomeLearner

# Rules of thumb: where gaps leave fewer subjects than both ask for, the slopes are shrunk.
SUBJECTS_PER_COLUMN = 3
FEWEST_RESIDUAL_DF = 3
_FEW_COLUMNS = 40
_ROWS_PER_BLOCK = 2048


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
    stacking_weights = None

    def predict(self, rows: Ints | slice) -> Floats:
        return matmul_by_time(self.predictor[rows], self.coefficients)

    def at(self, times: slice) -> LinearFit:
        inverse = self.inverse[times] if len(self.inverse) > 1 else self.inverse
        return replace(self, coefficients=self.coefficients[:, times], inverse=inverse)

    def gradient(self, rows: Ints | slice, slope: Floats) -> Floats:
        """The gradient of scores whose derivative in these subjects' predictions is `slope`."""
        return self.predictor[rows].T @ slope

    def solve(self, gradient: Floats) -> Floats:
        """Take an estimate's gradient in the coefficients to one in the normal equations."""
        return (self.inverse @ gradient.T[:, :, None])[:, :, 0].T


@dataclass(frozen=True)
class LeastSquares(OutcomeLearner):
    shared: bool = False

    is_parametric = is_regression = is_linear = True

    @property
    def name(self) -> str:
        return "ANCOVA" if self.shared else "OLS"

    def solve(self, task: CurveTask, folds: Sequence[int], levels: int) -> list[LinearFit]:
        """The basis starts with `levels` indicators that add up to one, which are never shrunk."""
        if task.observed.shape[1] > 1:
            return _regressions_by_time(task, folds, levels)
        return [_one_regression(task, fold, levels) for fold in folds]

    def fit(self, task: CurveTask, folds: Sequence[int]) -> list[LinearFit]:
        return self.solve(task, folds, levels=1)

    def fit_shared(self, task: CurveTask, arm: Ints, folds: Sequence[int]) -> list[list[LinearFit]]:
        """One regression with a level for each arm. Returns it by arm and fold."""
        arms, slopes = arm.max() + 1, task.covariates.basis[:, 1:]
        covariates = replace(task.covariates, basis=np.hstack([np.eye(arms)[arm], slopes]))
        fits = self.solve(replace(task, covariates=covariates), folds, levels=arms)
        predictors = [np.hstack([np.tile(row, (len(arm), 1)), slopes]) for row in np.eye(arms)]
        return [[replace(fit, predictor=predictor) for fit in fits] for predictor in predictors]


def shrinkage(size: Floats, levels: int, slopes: int, *, once: bool) -> Floats:
    """The ridge on the slopes, per unit of weight, at times where gaps leave `size` subjects."""
    ridge = np.maximum(SUBJECTS_PER_COLUMN * slopes / size - 1, 0)
    return np.where(size - levels - slopes < FEWEST_RESIDUAL_DF, ridge, 0) if once else ridge


def _one_regression(task: CurveTask, fold: int, levels: int) -> LinearFit:
    """`OLS` documents a single response, but solves for a matrix. A test checks each time's fit."""
    basis = task.covariates.basis
    rows = task.folds.training(np.sort(task.rows[task.observed[task.rows, 0]]), fold)
    x, weights, slopes = take_rows(basis, rows), task.weights[rows], basis.shape[1] - levels
    if not x[:, :levels].any(axis=0).all():
        raise _nobody_to_train_on(task)
    if task.gaps and shrinkage(np.array(len(rows)), levels, slopes, once=task.once):
        return _regressions_by_time(task, [fold], levels)[0]  # statsmodels' ridge takes one time

    # statsmodels gets the levels, and the directions in which these subjects' covariates vary.
    centring, scatter = _about_means(((x.T * weights) @ x)[None], levels)
    variances, directions = np.linalg.eigh(scatter[0])
    varying = directions[:, variances > 1e-11 * weights.sum()]
    to_basis = np.hstack([np.eye(basis.shape[1], levels), centring[0] @ varying])
    y = task.response if len(rows) == len(basis) else take_rows(task.response, rows)
    coefficients, inverse = least_squares(y, matmul_by_time(x, to_basis), weights)
    return LinearFit(basis, basis, to_basis @ coefficients, (to_basis @ inverse @ to_basis.T)[None])


def least_squares(y: Floats, x: Floats, weights: Floats | None = None) -> tuple[Floats, Floats]:
    """statsmodels' coefficients (k × T) for a matrix y, and `(X'WX)⁻¹`."""
    if weights is None or (weights == 1).all():
        result = OLS(y, x, hasconst=True).fit()
    else:
        result = WLS(y, x, weights, hasconst=True).fit()
    return result.params.reshape(x.shape[1], -1), result.normalized_cov_params


def _regressions_by_time(task: CurveTask, folds: Sequence[int], levels: int) -> list[LinearFit]:
    """Each fold's cross-products are computed once, and a training set's are their sum."""
    grams, moments, sizes = (task.folds.others(sums) for sums in _cross_products(task))
    basis, slopes, fits = task.covariates.basis, grams.shape[-1] - levels, []
    for fold in folds:
        totals = np.diagonal(grams[fold], axis1=1, axis2=2)[:, :levels, None]
        if not len(usable := np.flatnonzero(totals.all(axis=(1, 2)))):
            raise _nobody_to_train_on(task)
        # A time that no training subject has takes its nearest neighbour's fit.
        nearest = usable[np.searchsorted((usable[1:] + usable[:-1]) / 2, np.arange(len(totals)))]
        totals, size = totals[nearest], sizes[fold, nearest]
        moment = moments[fold][:, nearest] if len(totals) > 1 else moments[fold]
        centring, scatter = _about_means(grams[fold, nearest], levels)
        ridge = shrinkage(size, levels, slopes, once=task.once) + 1e-10
        scatter += totals.sum(axis=1, keepdims=True) * ridge[:, None, None] * np.eye(slopes)
        inverse = centring @ np.linalg.inv(scatter) @ centring.transpose(0, 2, 1)
        inverse[:, :levels, :levels] += np.eye(levels) / totals
        fits.append(LinearFit(basis, basis, (inverse @ moment.T[:, :, None])[:, :, 0].T, inverse))
    return fits


def _about_means(grams: Floats, levels: int) -> tuple[Floats, Floats]:
    """For each Gram matrix: what centres the covariates within the levels, and their scatter."""
    totals = np.diagonal(grams, axis1=1, axis2=2)[:, :levels, None]
    means = grams[:, :levels, levels:] / totals
    identity = np.tile(np.eye(grams.shape[1] - levels), (len(grams), 1, 1))
    scatter = grams[:, levels:, levels:] - grams[:, levels:, :levels] @ means
    return np.concatenate([-means, identity], axis=1), scatter


def _nobody_to_train_on(task: CurveTask) -> FateError:
    return FateError(
        f"One fold holds all of an arm's observed values of {task.outcome!r}, which "
        "leaves none to train on. Use other folds, or folds=1."
    )


def _cross_products(task: CurveTask) -> tuple[Floats, Floats, Floats]:
    """X'WX (times × p × p), X'WY (p × T) and the subjects observed (times), for each fold."""
    basis, times = task.covariates.basis, task.observed.shape[1]
    p, width = basis.shape[1], task.response.shape[1]

    def of(rows: Ints) -> tuple[Floats, Floats, Floats]:
        root, seen = np.sqrt(task.weights[rows, None]), task.observed[rows]
        x = basis[rows] * root
        moment = (x * root).T @ (zero_filled(task.response[rows]) * seen)
        return gram_matrices(x, seen), moment, seen.sum(axis=0, dtype=float)

    gram = np.zeros((task.folds.count, times, p, p))
    moment, size = np.zeros((task.folds.count, p, width)), np.zeros((task.folds.count, times))
    usable = np.sort(task.rows[task.observed[task.rows].any(axis=1)])
    for fold in np.unique(task.folds.labels[usable]):
        members = usable[task.folds.labels[usable] == fold]
        parts = (members[part] for part in blocks(len(members), 1, max(_ROWS_PER_BLOCK, 8 * p)))
        gram[fold], moment[fold], size[fold] = summed(map(of, parts))
    return gram, moment, size


def gram_matrices(x: Floats, weights: Mask | Floats) -> Floats:
    """X'WX with each time's own mask or weights. Many columns go time by time, and few at once."""
    if weights.shape[1] == 1 or x.shape[1] > _FEW_COLUMNS:
        weighted = (x * np.sqrt(column[:, None], dtype=float) for column in weights.T)
        return np.array([rows.T @ rows for rows in weighted])
    upper, grams = np.triu_indices(x.shape[1]), np.empty((weights.shape[1], *2 * x.shape[1:]))
    columns = np.ascontiguousarray(x.T)
    pairs = np.empty((len(upper[0]), len(x)))  # each column times itself and the later ones
    for j, start in enumerate(np.flatnonzero(upper[0] == upper[1])):
        np.multiply(columns[j], columns[j:], out=pairs[start : start + len(columns) - j])
    grams[:, upper[0], upper[1]] = grams[:, upper[1], upper[0]] = (pairs @ weights.astype(float)).T
    return grams
