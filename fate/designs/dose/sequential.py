"""Sequential regression, which fills each gap from the subject's earlier outcomes.

This folder's `__init__.py` states it and its influence function, with the same letters.
"""

from dataclasses import dataclass

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide
from fate.data.sample.sample import Sample
from fate.inference.distribution import skewness
from fate.inference.leverage import Hat
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction, total
from fate.inference.variance import Noise, Variance
from fate.learners.hat_matrices import HatMatrices

_SUBJECTS_PER_LAG = 4  # a rule of thumb: the residual degrees of freedom for each earlier outcome


def lags(observed: Mask, columns: int) -> Ints:
    """At each time, how many of the latest outcomes a regression on so many columns can add."""
    affordable = (observed.sum(axis=0) - columns) // _SUBJECTS_PER_LAG
    return np.clip(affordable, 0, np.arange(observed.shape[1]))


@dataclass(frozen=True)
class _Step:
    """One time's regression, among those who are observed then."""

    h: Floats  # n × its columns, of which the last are the `earlier` outcomes
    earlier: slice
    inverse_gram: Floats
    lag_slopes: Floats
    hat: Hat


class SequentialRegression:
    def __init__(self, sample: Sample, basis: Floats, y: Floats, observed: Mask) -> None:
        """`basis` has the columns that are known at baseline. `y` is n × T."""
        self._weights, self._observed = sample.weights[:, None] * observed, observed
        # The outcomes are standardised, so that their origin and unit cannot matter to a rank.
        centre, self._unit = np.nanmean(y, axis=0), np.nanstd(y, axis=0)
        filled = np.where(observed, safe_divide(y - centre, self._unit), 0)
        self._residuals, self._steps = np.zeros(y.shape), list[_Step]()
        cluster = sample.subjects.dependence.for_leverage
        for time, size in enumerate(lags(observed, basis.shape[1])):
            earlier, seen, w = slice(time - size, time), observed[:, time], self._weights[:, time]
            h = np.hstack([basis, filled[:, earlier]])
            inverse_gram = np.linalg.pinv((h.T * w) @ h, rcond=1e-11, hermitian=True)
            slopes = inverse_gram @ ((h.T * w) @ filled[:, time])
            filled[~seen, time] = h[~seen] @ slopes
            self._residuals[:, time] = seen * (filled[:, time] - h @ slopes)
            hats = HatMatrices(h, sample.arm, seen[:, None], sample.weights, cluster, shared=False)
            lag_slopes = slopes[basis.shape[1] :]
            self._steps.append(_Step(h, earlier, inverse_gram, lag_slopes, hats.of_everybody))
        self.filled: Floats = np.where(observed, y, centre + self._unit * filled)

    def nuisance_correction(
        self, time: int, outcome_weights: Floats, variance: Variance
    ) -> AsymptoticallyLinear:
        """`sum_j a_j r_j`, for an estimate that weights the filled outcomes at this time."""
        steps = slice(time + 1)
        a, r = self._residual_weights(time, outcome_weights), self._residuals[:, steps]
        hats = [(step.hat, slice(j, j + 1)) for j, step in enumerate(self._steps[steps])]
        noise = Noise(r, skewness(r, self._observed[:, steps]), hats)
        by_step = variance.corrected(nuisance_correction(a * r, a), noise)
        return total(by_step.at(slice(j, j + 1)) for j in range(time + 1)) * self._unit[time]

    def _residual_weights(self, time: int, outcome_weights: Floats) -> Floats:
        """a, by the chain rule from this time back to the first.

        A filled value moves the later ones as a predictor. If the subject comes back, it moves the
        later regressions' coefficients too.
        """
        by_value, a = np.zeros((2, len(outcome_weights), time + 1))
        by_value[:, time] = outcome_weights
        for j in range(time, -1, -1):
            step, w = self._steps[j], self._weights[:, j]
            by_prediction = by_value[:, j] * ~self._observed[:, j]
            by_moment = step.inverse_gram @ (by_prediction @ step.h)
            a[:, j] = w * (step.h @ by_moment)
            of_lags = by_moment[len(by_moment) - len(step.lag_slopes) :]
            by_value[:, step.earlier] += np.outer(by_prediction - a[:, j], step.lag_slopes)
            by_value[:, step.earlier] += np.outer(w * self._residuals[:, j], of_lags)
        return a
