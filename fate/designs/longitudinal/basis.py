"""The curves from which a follow-up study's models are built."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander

from fate._arrays import Floats
from fate.data.curves.panel import Panel
from fate.designs.longitudinal.splines import PenalisedBasis

# Rules of thumb:
_SPLINES = 40
_MOST_UNSTRUCTURED = 16  # visits
_SUBJECTS_PER_VISIT = 4  # that an unstructured covariance needs
_SUBJECTS_PER_EFFECT = 10  # that a random polynomial needs for each of its terms
_MOST_EFFECTS = 12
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
