"""Score intervals for a difference of proportions, which take the variance at the value tested.

A Wald interval takes it at the estimate. But an arm that happens to have too few events then also
has too small a variance, and the interval misses. With outcome weights w, the variance is seen as

    V(0) = sum_i w_i² (Y_i - p_a)²,    where p_a is the weighted proportion in i's arm.

To test a value that lies d beyond the estimate, each arm's proportion moves by its share of d, in
proportion to `lambda_a`, its sum of w². V(d) adds the change in `sum_a lambda_a p_a (1 - p_a)`.
That counts the events that heavily weighted subjects would then have, even if none has had one. So

    V(d) / V(0) = 1 + slope × d - curvature × d².

Only this ratio is used. It multiplies the usual squared standard error, which keeps what covariates
gain and clusters lose. For one plain proportion the result is Wilson's interval, and for two the
test of no effect has the pooled variance of Pearson's. That is on the side where the variance
grows. On the other, the ratio is taken as 1, so that no limit is nearer than Wald's: with rare
events and unequal weights, V(d) falls too far.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide


@dataclass(frozen=True)
class BinomialVariance:
    """Both numbers are zero at times that keep their Wald interval."""

    slope: Floats  # T
    curvature: Floats  # T

    @classmethod
    def of(
        cls, outcome_weights: Floats, y: Floats, arm: Ints, coefficients: Mapping[int, float]
    ) -> BinomialVariance:
        """For `sum_a c_a p_a`. `y` is n × T, and where unobserved it is NaN or has no weight."""
        if np.isnan(y.sum()):
            outcome_weights, y = outcome_weights * ~np.isnan(y), np.nan_to_num(y)
        parts, variances = [], []
        for a, c in coefficients.items():
            w = np.abs(outcome_weights) * (arm == a)[:, None]
            p = safe_divide(np.einsum("it,it->t", w, y), w.sum(axis=0))
            lambda_a, on_ones = np.square(w).sum(axis=0), np.einsum("it,it->t", np.square(w), y)
            observed = on_ones * (1 - p) ** 2 + (lambda_a - on_ones) * p**2
            observed = np.where(np.minimum(p, 1 - p) > 1e-12, observed, 0)
            curvature = safe_divide(lambda_a, observed)
            parts.append(cls((1 - 2 * p) * curvature, curvature).scaled(np.array(c)))
            variances.append(observed)
        return cls.of_sum(parts, variances)

    @classmethod
    def of_sum(
        cls, parts: Sequence[BinomialVariance], variances: Sequence[Floats]
    ) -> BinomialVariance:
        """Of a sum of estimates with these variances, at the times that all parts have one."""
        slopes = np.array(np.broadcast_arrays(*(part.slope for part in parts)))
        curvatures = np.array(np.broadcast_arrays(*(part.curvature for part in parts)))
        fractions = np.array(np.broadcast_arrays(*variances))
        fractions = safe_divide(fractions, fractions.sum(axis=0)) * (curvatures > 0).all(axis=0)
        lambdas = fractions * curvatures
        shares = safe_divide(lambdas, lambdas.sum(axis=0))
        return cls((fractions * slopes * shares).sum(axis=0), (lambdas * shares**2).sum(axis=0))

    @classmethod
    def joined(cls, parts: Sequence[BinomialVariance]) -> BinomialVariance:
        slopes, curvatures = zip(*((part.slope, part.curvature) for part in parts), strict=True)
        return cls(np.concatenate(slopes), np.concatenate(curvatures))

    @classmethod
    def none(cls, times: int) -> BinomialVariance:
        return cls(np.zeros(times), np.zeros(times))

    @property
    def applies(self) -> Mask:
        return self.curvature > 0

    def at(self, times: Ints | slice) -> BinomialVariance:
        return BinomialVariance(self.slope[times], self.curvature[times])

    def scaled(self, factor: Floats) -> BinomialVariance:
        inverse = safe_divide(1, factor)
        return BinomialVariance(self.slope * inverse, self.curvature * inverse**2)

    def score_step(self, wald_step: Floats) -> Floats:
        """The d, of the same sign, that solves `d² = wald_step² × max(V(d) / V(0), 1)`."""
        h = np.where(np.isfinite(wald_step) & self.applies, wald_step, 0)
        a, half_b = 1 + h**2 * self.curvature, h * self.slope / 2
        stretch = (half_b + np.sqrt(half_b**2 + a)) / a
        return wald_step * np.maximum(stretch, 1)

    def wald_step(self, d: Floats) -> Floats:
        """The inverse of `score_step`."""
        ratio = 1 + self.slope * d - self.curvature * d**2
        return d / np.sqrt(np.maximum(ratio, 1))
