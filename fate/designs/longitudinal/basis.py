"""The curves from which a follow-up study's models are built."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander

from fate._arrays import Floats
from fate.data.curves.panel import Panel
from fate.designs.longitudinal.splines import PenalisedBasis

_SPLINES = 40
_MOST_UNSTRUCTURED = 16  # visits
_SUBJECTS_PER_VISIT = 4  # that an unstructured covariance needs
_MOST_EFFECTS = 12
_MOST_SLOPE_COLUMNS = 400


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
        subjects, room = (
            int(np.count_nonzero(sizes)),
            max(_MOST_SLOPE_COLUMNS // max(covariates, 1), 1),
        )
        if not panel.shared_times:
            basis = PenalisedBasis(panel.grid, _SPLINES)
            slopes = np.clip(np.sqrt(sizes.sum() / (covariates + 1)) / 4, 2, 8)
            polynomials = _polynomials(panel.grid, min(int(slopes), room, times))
            effects = min(int(np.quantile(sizes[sizes > 0], 0.75)) // 2 + 1, subjects // 10)
            shapes = cls(
                basis.values,
                basis(panel.times).T,
                basis.roughness,
                polynomials,
                _polynomials(panel.grid, max(min(effects, _MOST_EFFECTS), 2)),
            )
            return replace(shapes, slopes=shapes.through(polynomials.T).T)
        own, few, rank = np.eye(times), times <= _MOST_UNSTRUCTURED, np.arange(times * 1.0)
        effects = max(min(times // 2, subjects // 10, _MOST_EFFECTS), 1)
        unstructured = few and subjects - covariates >= _SUBJECTS_PER_VISIT * times
        return cls(
            own,
            own,
            0 * own,
            own if few and times <= room else _polynomials(rank, min(8, room, times)),
            None if unstructured else _polynomials(rank, effects),
        )

    @property
    def smooth(self) -> bool:
        return bool(self.roughness.any())

    def through(self, values: Floats) -> Floats:
        """The coefficients (n × K) of the curves nearest to values on the grid (n × T)."""
        gram = self.curves.T @ self.curves
        bend = self.roughness * 1e-9 / (np.median(np.diag(self.roughness)) or 1)
        return values @ np.linalg.solve(gram + bend, self.curves.T).T


def _polynomials(times: Floats, size: int) -> Floats:
    return np.asarray(legvander(2 * (times - times[0]) / np.ptp(times) - 1, size - 1))
