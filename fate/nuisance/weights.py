"""Weights with their nuisance corrections, and the estimand's inverse-propensity weights."""

from dataclasses import dataclass

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide
from fate._options import Estimand
from fate.inference.linear import AsymptoticallyLinear, mean, total
from fate.learners.protocols import Linearisation


@dataclass(frozen=True)
class Weight:
    """A factor in the subjects' scores, which may depend on fitted probabilities."""

    values: Floats  # n × (T or 1)
    # Each parametric model, linearised for the weight's logarithm, and the times it applies to.
    models: tuple[tuple[Linearisation, Mask | bool], ...] = ()

    @classmethod
    def of(cls, values: Floats, model: Linearisation | None, log_slope: Floats) -> Weight:
        if model is None or not log_slope.any():
            return cls(values[:, None])
        return cls(values[:, None], ((model.times(log_slope), True),))

    @classmethod
    def zero(cls, n: int) -> Weight:
        return cls(np.zeros((n, 1)))

    def __mul__(self, other: Weight | Floats) -> Weight:
        if not isinstance(other, Weight):
            other = Weight(other[:, None] if other.ndim == 1 else other)
        return Weight(self.values * other.values, self.models + other.models)

    def nuisance_correction(self, scores: Floats) -> AsymptoticallyLinear | float:
        """The correction of a mean of scores proportional to the weight; zero without `models`."""
        corrections = [model.nuisance_correction(scores, applies) for model, applies in self.models]
        return total(corrections) if corrections else 0

    def mean(self, of: Floats | float = 1) -> AsymptoticallyLinear:
        scores = self.values * of
        return mean(scores) + self.nuisance_correction(scores)


@dataclass(frozen=True)
class Tilt:
    """The weights of an estimand whose tilting function is h(p) (Li, Morgan and Zaslavsky 2018).

    Each has one value per subject. A slope is the derivative of a weight's logarithm in the
    propensity: p = P(A = 1 | X) with two arms, and that of the subject's own arm with more.
    """

    target_weight: Floats  # g = h(p) + h'(p) (A - p): the weight in the target population
    target_slope: Floats
    by_arm: Floats  # n × K: h(p) / pi_a, for every arm a
    inverse_propensity: Floats  # that of the subject's own arm
    inverse_slope: Floats
    clipped: Mask


def tilt(estimand: Estimand, propensity: Floats, arm: Ints, floors: Floats) -> Tilt:
    """`propensity` is n × K, and `floors` holds the least value of each column."""
    n, arms = propensity.shape
    subjects, zeros, ones = np.arange(n), np.zeros(n), np.ones(n)
    if arms != 2:
        bounded = np.maximum(propensity, floors)
        p = bounded[subjects, arm]
        clipped = p > propensity[subjects, arm]
        with np.errstate(divide="ignore"):  # the caller refuses an infinite weight
            return Tilt(ones, zeros, 1 / bounded, 1 / p, np.where(clipped, 0, -1 / p), clipped)

    # Only a probability that the weights divide by has a floor.
    low = floors[1] if estimand in ("ate", "atc") else 0
    high = 1 - floors[0] if estimand in ("ate", "att") else 1
    unclipped, treated = propensity[:, 1], arm == 1
    p = np.clip(unclipped, low, high)
    q = 1 - p
    g: Floats
    g_slope: Floats = zeros
    weights: tuple[Floats, Floats]  # for a control, and for a treated subject
    slopes: tuple[Floats, Floats]
    with np.errstate(divide="ignore", invalid="ignore"):
        if estimand == "ate":
            g, weights, slopes = ones, (1 / q, 1 / p), (1 / q, -1 / p)
        elif estimand == "att":
            g, weights, slopes = treated * 1.0, (p / q, ones), (1 / (p * q), zeros)
        elif estimand == "atc":
            g, weights, slopes = ~treated * 1.0, (ones, q / p), (zeros, -1 / (p * q))
        else:
            g, weights, slopes = (treated - p) ** 2, (p, q), (1 / p, -1 / q)
            g_slope = safe_divide(-2, treated - p)
    weight = np.where(treated, weights[1], weights[0])
    slope, clipped = np.where(treated, slopes[1], slopes[0]), p != unclipped
    slope[clipped | (weight == 0)] = 0
    return Tilt(g, g_slope, np.column_stack(weights), weight, slope, clipped)
