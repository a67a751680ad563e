"""Weighted least squares with HC2 or CR2 errors, at times that have the same rows observed."""

import numpy as np

from fate._arrays import Floats, Ints
from fate.inference.distribution import SamplingDistribution, skewness
from fate.inference.leverage import Hat
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.variance import Noise, Variance
from fate.learners.ols import least_squares

_ROWS_FOR_SKEW = 1000  # in a larger study, evenly spaced ones show it well enough
_NEGLIGIBLE = 1e-10  # a numerical tolerance, for a ratio of sums of squares


class SandwichRegression:
    """Least squares on rows times the root of their weight, whose noise is taken as equal.

    `x` is n × k, with columns of about unit size and any rank. A row of no weight is left out.
    """

    def __init__(self, x: Floats, weights: Floats, cluster: Ints, order: Ints) -> None:
        self._root_weights, self._used = np.sqrt(weights)[:, None], weights > 0
        scaled = x * self._root_weights
        squares, directions = np.linalg.eigh(scaled.T @ scaled)
        spanned = squares > _NEGLIGIBLE * weights.sum()
        self._directions, self._norms = directions[:, spanned], np.sqrt(squares[spanned])
        self._x = scaled @ self._directions
        rows = slice(None) if self._used.all() else np.flatnonzero(self._used)
        q = (self._x / self._norms)[rows]
        self._hat = Hat(q, np.ones((len(q), 1), bool), rows, np.ones(len(x)), cluster)
        in_order = order[self._used[order]]
        self._skew_rows = in_order[:: max(len(in_order) // _ROWS_FOR_SKEW, 1)]

    def _scaled_weights(self, combination: Floats) -> Floats:
        return np.asarray(self._x @ (combination @ self._directions / self._norms**2))[:, None]

    def outcome_weights(self, combination: Floats) -> Floats:
        """The w for which `w'y` estimates this linear combination of the coefficients."""
        return np.asarray(self._scaled_weights(combination) * self._root_weights)[:, 0]

    def determines(self, combination: Floats) -> bool:
        """Whether it is estimable, even without any one cluster. If not, it has no variance."""
        outside = combination - self._directions @ (combination @ self._directions)
        if outside @ outside > _NEGLIGIBLE * (combination @ combination):
            return False
        return self._hat.saturated_share(self._scaled_weights(combination)) <= _NEGLIGIBLE

    def fit(self, y: Floats) -> tuple[Floats, Noise]:
        """The coefficients (k × T) and the residuals. `y` is overwritten with those."""
        y *= self._root_weights
        coefficients: Floats = np.zeros((0, y.shape[1]))
        if len(self._norms):
            coefficients = least_squares(y, self._x)[0]
            y -= self._x @ coefficients
        skew = skewness(y[self._skew_rows], np.ones((len(self._skew_rows), 1), bool))
        return self._directions @ coefficients, Noise(y, skew, [(self._hat, slice(None))])

    def estimate(
        self, combination: Floats, coefficients: Floats, noise: Noise, variance: Variance
    ) -> AsymptoticallyLinear:
        w = len(self._x) * self._scaled_weights(combination)
        return variance.of_regression(combination @ coefficients, w, noise)

    def undetermined(self, noise: Noise) -> AsymptoticallyLinear:
        """NaN at each time, for a combination that it does not determine."""
        n, times = noise.residuals.shape
        distribution = SamplingDistribution.of(np.ones((n, 1)), np.zeros(times), np.arange(n))
        return AsymptoticallyLinear(
            np.full(times, np.nan), np.zeros((n, times)), None, distribution
        )
