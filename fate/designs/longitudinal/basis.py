"""The curves from which a follow-up study's models are built."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import BSpline
from scipy.linalg import eigh

from fate._arrays import Floats
from fate.data.curves.panel import Panel

# Rules of thumb:
_SPLINES = 40  # the B-splines of a mean curve
_MOST_UNSTRUCTURED = 16  # visits
_SUBJECTS_PER_VISIT = 4  # that an unstructured covariance needs
_SUBJECTS_PER_EFFECT = 10  # that a random polynomial needs for each of its terms
_MOST_EFFECTS = 12  # the terms of a random polynomial
_MOST_SLOPE_TERMS = 8  # of the polynomial that one covariate's slope follows
_MOST_SLOPE_COLUMNS = 400  # of all covariates together


@dataclass(frozen=True)
class TimeBasis:
    """On a schedule, each visit is its own curve. For pooled visits the curves are B-splines."""

    curves: Floats  # T × K, on the grid
    reported: Floats  # K × the reported times
    roughness: Floats  # K × K: zero on a schedule
    slopes: Floats  # K × fewer: the combinations that a covariate's coefficient can follow
    effects: Floats | None  # T × r: the random effects, or None for an unstructured covariance

    @classmethod
    def of(cls, panel: Panel, covariates: int) -> TimeBasis:
        times, sizes = len(panel.grid), panel.observed.sum(axis=1)
        subjects = int(np.count_nonzero(sizes))
        most_effects = min(subjects // _SUBJECTS_PER_EFFECT, _MOST_EFFECTS)
        most_terms = min(max(_MOST_SLOPE_COLUMNS // max(covariates, 1), 1), times)
        if not panel.shared_times:
            splines = PenalisedBasis(panel.grid, _SPLINES)
            # Rules of thumb: slopes bend more with more visits in all, and there is a random effect
            # for every two visits of a subject at the upper quartile.
            terms = np.clip(np.sqrt(sizes.sum() / (covariates + 1)) / 4, 2, _MOST_SLOPE_TERMS)
            effects = int(np.quantile(sizes[sizes > 0], 0.75)) // 2 + 1
            basis = cls(
                splines.values,
                splines(panel.times).T,
                splines.roughness,
                _polynomials(panel.grid, min(int(terms), most_terms)),
                _polynomials(panel.grid, max(min(effects, most_effects), 2)),
            )
            return replace(basis, slopes=basis.project(basis.slopes.T).T)
        identity, rank = np.eye(times), np.arange(times * 1.0)
        is_short = times <= _MOST_UNSTRUCTURED
        slopes: Floats = identity
        if not is_short or times > most_terms:
            slopes = _polynomials(rank, min(_MOST_SLOPE_TERMS, most_terms))
        polynomials = None
        if not is_short or subjects - covariates < _SUBJECTS_PER_VISIT * times:
            polynomials = _polynomials(rank, max(min(times // 2, most_effects), 1))
        return cls(identity, identity, np.zeros((times, times)), slopes, polynomials)

    @property
    def smooth(self) -> bool:
        return bool(self.roughness.any())

    def project(self, values: Floats) -> Floats:
        """The coefficients (n × K) of the curves nearest to values on the grid (n × T)."""
        gram = self.curves.T @ self.curves
        penalty = self.roughness * 1e-9 / (np.median(np.diag(self.roughness)) or 1)
        return values @ np.linalg.solve(gram + penalty, self.curves.T).T


def _polynomials(times: Floats, size: int) -> Floats:
    return np.asarray(legvander(2 * (times - times[0]) / np.ptp(times) - 1, size - 1))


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
