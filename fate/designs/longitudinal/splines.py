"""One cubic B-spline basis shared by all subjects, with a second-derivative penalty."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from fate._arrays import Floats


class PenalisedBasis:
    """At most `size` B-splines over the increasing `times`, which are rescaled to [0, 1]."""

    def __init__(self, times: Floats, size: int) -> None:
        self._start, self._span = times[0], times[-1] - times[0]
        unit = (times - self._start) / self._span
        knots = np.quantile(unit, np.linspace(0, 1, min(size - 2, len(times))))
        self._splines = BSpline(np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2), 3)
        self.values = self(times)
        # The second derivatives are piecewise linear, so two Gauss points an interval are exact.
        middle, half = (knots[1:] + knots[:-1]) / 2, np.diff(knots) / 2
        second = self._splines(np.r_[middle - half / 3**0.5, middle + half / 3**0.5], nu=2)
        self.roughness = second.T @ (np.tile(half, 2)[:, None] * second)

    def __call__(self, times: Floats) -> Floats:
        return self._splines((times - self._start) / self._span)


class EffectiveDf:
    """`tr((gram + penalty × roughness)⁻¹ gram)`, in Demmler and Reinsch's diagonal form."""

    def __init__(self, gram: Floats, roughness: Floats) -> None:
        # The sum is positive definite even where some B-spline meets no data.
        self._unit = np.trace(gram) / np.median(np.diag(roughness)) / len(gram)
        total = gram + self._unit * roughness
        total[np.diag_indices_from(total)] *= 1 + 1e-13
        self._eigenvalues = np.clip(eigh(gram, total, eigvals_only=True), 0, 1)
        self._eigenvalues[-2:] = 1  # a straight line has no roughness
        self.least_penalty = 1e-7 * self._unit

    def at(self, penalty: float | Floats) -> Floats:
        s = self._eigenvalues
        relative = np.maximum(penalty, self.least_penalty)[..., None] / self._unit
        return np.asarray((s / (s + relative * (1 - s))).sum(axis=-1))

    def penalty_for(self, df: float | Floats) -> Floats:
        """The penalties that leave `df` degrees of freedom, or as many as the data allow."""
        powers = np.linspace(14, -3, 171)
        power = np.interp(df, self.at(self._unit * 10**powers), powers)
        return np.asarray(self._unit * 10**power)
