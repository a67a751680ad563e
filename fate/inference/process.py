"""The Gaussian process that an estimate's error follows, and draws from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from operator import iadd

import numpy as np

from fate._arrays import (
    CACHE_CELLS,
    Floats,
    Ints,
    Mask,
    blocks,
    require_memory,
    safe_divide,
    sum_of_squares,
)

_MOST_FOR_GRAM = 4000  # times; beyond this, no T × T matrix is formed for a simulation
_FEW_FOR_GRAM = 2000  # beyond this, only if it is small beside the influence curves
_GRAM_CELLS = 2**19
_DRAW_CELLS = 2**20


class GaussianProcess:
    """The error of a mean over n subjects.

    `curves` holds the independent units' influence, for one curve after another in time. Many
    subgroups' are large, so a band never copies them into one array.
    """

    def __init__(
        self, curves: Sequence[Floats], *, n: int, df: Floats, skew: Floats, draws: int, seed: int
    ) -> None:
        self._curves, self.n, self.df, self.skew = curves, n, df, skew
        self.draws, self.seed = draws, seed
        self._maxima: dict[tuple[bool, bool], Floats] = {}

    @cached_property
    def se(self) -> Floats:
        return np.sqrt(np.concatenate([sum_of_squares(curve) for curve in self._curves])) / self.n

    @property
    def random(self) -> Mask:
        """The other times are known exactly."""
        return self.se > 0

    @cached_property
    def _inverse(self) -> Floats:
        return safe_divide(1 / self.n, self.se)

    def units(self, rows: slice = slice(None)) -> Floats:
        """Units × times."""
        parts = [curve[rows] for curve in self._curves]
        return np.hstack(parts, dtype=float) if len(parts) > 1 else np.asarray(parts[0], float)

    def _rows(self, cells: int) -> Iterator[slice]:
        return blocks(len(self._curves[0]), len(self.se), cells)

    def covariance(self) -> Floats:
        require_memory(2.0 * len(self.se) ** 2, "Take a window() first, or use influence.")
        whole = len(self._curves) == 1 and self._curves[0].dtype == float
        rows = [slice(None)] if whole else self._rows(max(_GRAM_CELLS, len(self.se) ** 2))
        parts = map(self.units, rows)
        return np.asarray(reduce(iadd, (part.T @ part for part in parts)) / self.n**2)

    @cached_property
    def distances(self) -> Floats:
        """`sqrt(2 - 2 corr)` between each time and the next."""
        steps = (np.diff(self.units(rows) * self._inverse) for rows in self._rows(CACHE_CELLS))
        return np.sqrt(sum(map(sum_of_squares, steps)))

    @cached_property
    def _cholesky(self) -> Floats:
        correlation, inverse = self.covariance(), safe_divide(1, self.se)
        correlation *= inverse
        correlation *= inverse[:, None]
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
        units, times = len(self._curves[0]), len(self.se)
        most = min(units, _MOST_FOR_GRAM, max(_FEW_FOR_GRAM, units // 4))
        if not multiplier and times <= most:
            for part in blocks(self.draws, times, max(2**16, 512 * times)):
                noise = _normals(rng, times, part.stop - part.start)
                # The factor is triangular, so each band of its rows needs only some columns.
                for rows in reversed(list(blocks(times, 1, 256))):
                    noise[rows] = self._cholesky[rows, : rows.stop] @ noise[: rows.stop]
                yield noise
            return
        curves = [curve if curve.dtype == np.float32 else _single(curve) for curve in self._curves]
        inverse = safe_divide(
            1, np.sqrt(np.concatenate([sum_of_squares(curve) for curve in curves]))
        )
        for part in blocks(self.draws, max(units, times), _DRAW_CELLS):
            noise = _normals(rng, units, part.stop - part.start)
            drawn = np.vstack([curve.T @ noise for curve in curves])
            drawn *= inverse[:, None].astype(np.float32)
            yield drawn

    def maxima(self, multiplier: bool = False, *, signed: bool = False) -> Floats:
        """The largest standardised deviation of each draw, or the highest if `signed`; sorted."""
        if (key := (multiplier, signed)) not in self._maxima:
            draws = self.simulate(multiplier)
            sizes = (block[self.random] if signed else np.abs(block, out=block) for block in draws)
            found = np.concatenate([block.max(axis=0) for block in sizes])
            self._maxima[key] = np.sort(found).astype(float)
        return self._maxima[key]


class Differences(GaussianProcess):
    """The errors at the `left` times of a process less those at the `right` ones.

    Twenty groups make 190 pairs, so their draws are differences of the groups' own.
    """

    def __init__(
        self, of: GaussianProcess, left: Ints, right: Ints, *, se: Floats, df: Floats, skew: Floats
    ) -> None:
        super().__init__([], n=of.n, df=df, skew=skew, draws=of.draws, seed=of.seed)
        self._of, self._left, self._right, self.se = of, left, right, se

    def units(self, rows: slice = slice(None)) -> Floats:
        units = self._of.units(rows)
        require_memory(4.0 * len(units) * len(self.se), "Use the 'sup' test, or fewer groups.")
        return units[:, self._left] - units[:, self._right]

    def simulate(self, multiplier: bool = False) -> Iterator[Floats]:
        a, b = (safe_divide(self._of.se[t], self.se)[:, None] for t in (self._left, self._right))
        a, b = a.astype(np.float32), b.astype(np.float32)
        for block in self._of.simulate(multiplier):
            for part in blocks(block.shape[1], len(self.se), _DRAW_CELLS):
                yield block[self._left, part] * a - block[self._right, part] * b


def _single(curve: Floats) -> Floats:
    """In single precision, each time scaled to length one so that nothing overflows."""
    inverse = safe_divide(1, np.sqrt(sum_of_squares(curve)))
    return np.multiply(curve, inverse, out=np.empty(curve.shape, np.float32), casting="same_kind")


def _normals(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    """Box and Muller's transform, which numpy vectorises: three times as fast as its ziggurat."""
    half = (rows * columns + 1) // 2
    noise = rng.random((2, half), dtype=np.float32)
    radius = np.log(1 - noise[0])
    radius *= -2
    noise[1] *= np.float32(2 * np.pi)
    np.cos(noise[1], out=noise[0])
    np.sin(noise[1], out=noise[1])
    noise *= np.sqrt(radius, out=radius)
    return noise.ravel()[: rows * columns].reshape(rows, columns)
