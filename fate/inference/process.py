"""The Gaussian process that an estimate's error follows, and draws from it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fate._arrays import Floats, blocks, require_memory
from fate.inference.footing import ratio

_MOST_FOR_GRAM = 4000  # times; beyond this, no T × T matrix is formed for a simulation
_DRAW_CELLS = 2**21


class Process:
    """The error of a mean over n subjects. `units` holds independent influence curves."""

    def __init__(
        self, units: Floats, *, n: int, df: Floats, skew: Floats, draws: int, seed: int
    ) -> None:
        self.units, self.n, self.df, self.skew = units, n, df, skew
        self.draws, self.seed = draws, seed
        norm = np.sqrt(np.einsum("it,it->t", units, units))
        self.se = norm / n
        self.random = norm > 0  # the other times are known exactly
        self._inverse = ratio(1, norm)
        self._maxima: dict[bool, Floats] = {}

    def covariance(self) -> Floats:
        require_memory(2.0 * len(self.se) ** 2, "Take a window() first, or use influence.")
        return self.units.T @ self.units / self.n**2

    @cached_property
    def distances(self) -> Floats:
        """`sqrt(2 - 2 corr)` between each time and the next."""
        total = np.zeros(len(self.se) - 1)
        for rows in blocks(*self.units.shape):
            steps = np.diff(self.units[rows] * self._inverse, axis=1)
            total += np.einsum("it,it->t", steps, steps)
        return np.sqrt(total)

    @cached_property
    def _cholesky(self) -> Floats:
        correlation = self.units.T @ self.units
        correlation *= self._inverse
        correlation *= self._inverse[:, None]
        # Smooth curves have a singular correlation. Unlike pivoting, a tiny nugget keeps the
        # factor, and so the band, continuous in the data.
        correlation[np.diag_indices_from(correlation)] += 1e-8
        factor = np.linalg.cholesky(correlation).astype(np.float32)
        factor[np.abs(factor) < 1e-12] = 0  # subnormal numbers are slow to multiply
        factor[~self.random] = 0
        return factor

    def simulate(self, multiplier: bool = False) -> Iterator[Floats]:
        """Blocks (T × some draws) of the process over its standard error; the same each time."""
        rng = np.random.default_rng([self.seed, 2, multiplier])
        units, times = self.units.shape
        if not multiplier and times <= min(units, _MOST_FOR_GRAM):
            for part in blocks(self.draws, times, max(2**16, 512 * times)):
                noise = _normals(rng, times, part.stop - part.start)
                # The factor is triangular, so each band of its rows needs only some columns.
                for rows in reversed(list(blocks(times, 1, 256))):
                    noise[rows] = self._cholesky[rows, : rows.stop] @ noise[: rows.stop]
                yield noise
            return
        standard = np.empty((units, times), dtype=np.float32)
        for rows in blocks(units, times):
            standard[rows] = self.units[rows] * self._inverse
        for part in blocks(self.draws, max(units, times), 2 * _DRAW_CELLS):
            yield standard.T @ _normals(rng, units, part.stop - part.start)

    def maxima(self, multiplier: bool = False) -> Floats:
        """The largest standardised deviation of each draw, sorted."""
        if multiplier not in self._maxima:
            found = [np.abs(block, out=block).max(axis=0) for block in self.simulate(multiplier)]
            self._maxima[multiplier] = np.sort(np.concatenate(found)).astype(float)
        return self._maxima[multiplier]


def _normals(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    """Box and Muller's transform, which numpy vectorises: three times as fast as its ziggurat."""
    half = (rows * columns + 1) // 2
    noise = rng.random((2, half), dtype=np.float32)
    radius = np.sqrt(np.float32(-2) * np.log(1 - noise[0]))
    angle = noise[1] * np.float32(2 * np.pi)
    np.multiply(radius, np.cos(angle), out=noise[0])
    np.multiply(radius, np.sin(angle), out=noise[1])
    return noise.ravel()[: rows * columns].reshape(rows, columns)
