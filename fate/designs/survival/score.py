"""The doubly robust score of a contrast, as this folder's `__init__.py` states it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import isotonic_regression

from fate._arrays import Floats, blocks
from fate.designs.survival.gradients import Gradients
from fate.designs.survival.martingales import Martingales, Predictions
from fate.designs.survival.models import Models
from fate.inference.distribution import skewness
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction, storage_type, total
from fate.inference.variance import Noise, Variance, model_based_scale
from fate.nuisance.weights import Weight

_BLOCK_CELLS = 2**16
_NEXT_TO_NONE = 1e-8  # the product limit stops just short of zero


@dataclass(frozen=True)
class Weights:
    """The weights for one term of a projection. Both include that term's v."""

    target: Weight  # g
    inverse_propensity: Weight  # W


class Scores:
    """`sum_a c_a gamma_a` for U, from one pass over the subjects.

    The parts are kept for the first `times` knots. Sums over subjects are for all of them.
    """

    def __init__(
        self, models: Models, c: Mapping[int, float], terms: Sequence[Weights], times: int
    ) -> None:
        self._models, self._c, self._terms = models, c, terms
        n, knots = len(models.exits.arm), models.exits.size
        shape, dtype = (n, times), storage_type(n * times)
        self._predicted, self._residuals = (np.empty(shape, dtype, order="F") for _ in range(2))
        self._gradients = [Gradients(models, c, times) for _ in terms]
        # By arm, and terms × knots: the mean score, and the squares of the weighted residuals.
        self.means, self._observed, self._expected = (
            {arm: np.zeros((len(terms), knots)) for arm in c} for _ in range(3)
        )
        self._g = np.hstack([term.target.values for term in terms])
        self._w = np.hstack([term.inverse_propensity.values for term in terms])
        for rows in blocks(n, knots, _BLOCK_CELLS):
            predicted, residuals = np.zeros((2, rows.stop - rows.start, knots))
            for arm in c:
                self._add_arm(arm, rows, predicted, residuals)
            self._predicted[rows], self._residuals[rows] = (
                predicted[:, :times],
                residuals[:, :times],
            )

    def _add_arm(self, arm: int, part: slice, predicted: Floats, residuals: Floats) -> None:
        models, c_a, n = self._models, self._c[arm], len(self._g)
        rows, predictions = np.arange(part.start, part.stop), Predictions.of(models, arm, part)
        predicted += c_a * predictions.cause_free[:, 1:]
        self.means[arm] += self._g[part].T @ predictions.cause_free[:, 1:] / n
        for gradients, g in zip(self._gradients, self._g[part].T, strict=True):
            gradients.add_predictions(arm, rows, c_a * g[:, None], predictions)

        members = np.flatnonzero(models.exits.arm[part] == arm)
        rows, w = rows[members], self._w[part][members]
        martingales = Martingales(models, arm, rows, predictions.take(members))
        residuals[members] = -c_a * martingales.residuals
        self.means[arm] -= w.T @ martingales.residuals / n
        for gradients, of_term in zip(self._gradients, w.T, strict=True):
            if of_term.any():
                gradients.add_residuals(arm, rows, c_a * of_term[:, None], martingales)
        if models.adjusted:  # with no covariates, both are Greenwood's
            self._observed[arm] += np.square(w.T) @ np.square(martingales.residuals)
            self._expected[arm] += np.square(w.T) @ martingales.expected_squares()

    def _scale(self, term: int) -> Floats:
        """Arms × knots: what gives the weighted residuals the variance that the models expect."""
        scale = np.ones(self._models.well_followed.shape)
        for arm in self._c:
            squares = self._observed[arm][term], self._expected[arm][term]
            scale[arm] = model_based_scale(*squares, self._models.well_followed[arm])
        return scale

    def mean(self, term: int, times: slice, variance: Variance) -> AsymptoticallyLinear:
        models, weights = self._models, self._terms[term]
        arm, sampling_weights = models.exits.arm, models.exits.weights[:, None]
        predicted, residuals = (
            x[:, times].astype(float) for x in (self._predicted, self._residuals)
        )
        of_cox_models = np.broadcast_to(self._gradients[term].influence(times), residuals.shape)
        estimate = total(
            [
                weights.target.mean(predicted),
                weights.inverse_propensity.mean(residuals),
                nuisance_correction(of_cox_models),
            ]
        )
        w = weights.inverse_propensity.values
        own_c = np.array([self._c.get(a, 0) for a in range(arm.max() + 1)])[arm, None]
        weighted, corrections = w / sampling_weights * residuals, of_cox_models / sampling_weights
        noise = Noise(
            weighted + corrections,
            skewness(residuals * np.sign(own_c), own_c != 0),
            [(models.hat, slice(None))],
            multiplier=sampling_weights,
            model_based=weighted * self._scale(term)[:, times].T[:, arm].T + corrections,
        )
        outcome_weights = own_c * (w if w.any() else sampling_weights)
        return variance.corrected(replace(estimate, outcome_weights=outcome_weights), noise)


def arm_mean(models: Models, arm: int, weights: Weights) -> Floats:
    """The mean of one arm's scores at every knot, without what a variance needs."""
    g, w = weights.target.values[:, 0], weights.inverse_propensity.values[:, 0]
    sums = np.zeros(models.exits.size)
    for part in blocks(len(g), models.exits.size, _BLOCK_CELLS):
        predictions = Predictions.of(models, arm, part)
        members = np.flatnonzero(models.exits.arm[part] == arm)
        martingales = Martingales(models, arm, part.start + members, predictions.take(members))
        sums += g[part] @ predictions.cause_free[:, 1:] - w[part][members] @ martingales.residuals
    return sums / len(g)


def monotone(values: Floats, at_risk: Floats) -> Floats:
    """The nearest curve that falls within [0, 1]. A time counts by its number at risk."""
    falling = isotonic_regression(values.clip(0, 1), weights=at_risk + 1e-9, increasing=False).x
    return np.where(falling < _NEXT_TO_NONE, 0, falling.round(14))
