"""The Gaussian process that an estimate's error follows, and draws from it."""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property, lru_cache, reduce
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
from fate.inference import t_process

# With more times than this, a simulation forms no T × T matrix and uses the multiplier bootstrap.
_MAX_TIMES_FOR_CHOLESKY = 4000
# With more times than this, it forms one only if that is small beside the influence curves.
_FEW_TIMES_FOR_CHOLESKY = 2000
_NUGGET = 1e-8  # added to the correlation matrix's diagonal; a rule of thumb
_GRAM_CELLS = 2**19
_DRAW_CELLS = 2**20
_MOST_KEPT = 2**22  # numbers, which take 17 MB


class GaussianProcess:
    """The limiting law of an estimate's error, with covariance `Σ_u φ_u(s) φ_u(t) / n²`.

    φ_u is the influence curve of independent unit u, and n counts subjects. `curves` holds one
    units × times array for each of the curves. With many subgroups they are large, so a band
    never copies them into one array.
    """

    def __init__(
        self,
        curves: Sequence[Floats],
        *,
        n: int,
        df: Floats,
        skew: Floats,
        draws: int,
        seed: int,
        shares: t_process.VarianceShares = (),
    ) -> None:
        self._curves, self.n, self.df, self.skew = curves, n, df, skew
        self.shares = shares or [(slice(0, len(df)), np.ones(1))]  # equal ones, by default
        self.draws, self.seed = draws, seed
        self._maxima: dict[tuple[bool, bool], Floats] = {}

    def with_draws(self, draws: int) -> GaussianProcess:
        """The same process, with whatever it has computed but its maxima."""
        process = copy(self)
        process.draws, process._maxima = draws, {}
        return process

    @cached_property
    def se(self) -> Floats:
        return np.sqrt(np.concatenate([sum_of_squares(curve) for curve in self._curves])) / self.n

    @property
    def has_variance(self) -> Mask:
        """The times with a positive standard error. At the others the estimate is exact."""
        return self.se > 0

    @cached_property
    def _standardising_factor(self) -> Floats:
        """`1 / (n se)`, which scales each time's influence values to length one."""
        return safe_divide(1 / self.n, self.se)

    def unit_influence(self, rows: slice = slice(None)) -> Floats:
        """The influence curves of these independent units, as units × times."""
        parts = [curve[rows] for curve in self._curves]
        return np.hstack(parts, dtype=float) if len(parts) > 1 else np.asarray(parts[0], float)

    def _row_blocks(self, cells: int) -> Iterator[slice]:
        return blocks(len(self._curves[0]), len(self.se), cells)

    def covariance(self) -> Floats:
        require_memory(2.0 * len(self.se) ** 2, "Take a window() first, or use influence.")

        def gram(rows: slice) -> Floats:
            part = self.unit_influence(rows)
            return part.T @ part

        parts = map(gram, self._row_blocks(max(_GRAM_CELLS, 2 * len(self.se) ** 2)))
        return np.asarray(reduce(iadd, parts) / self.n**2)

    @cached_property
    def neighbour_distances(self) -> Floats:
        """`sqrt(2 - 2 corr)` between each time and the next."""
        steps = (
            np.diff(self.unit_influence(rows) * self._standardising_factor)
            for rows in self._row_blocks(CACHE_CELLS)
        )
        return np.sqrt(sum(map(sum_of_squares, steps)))

    @cached_property
    def _cholesky(self) -> Floats:
        correlation, inverse_se = self.covariance(), safe_divide(1, self.se)
        correlation *= inverse_se
        correlation *= inverse_se[:, None]
        # Smooth curves have a singular correlation. Unlike pivoting, a tiny nugget keeps the
        # factor, and so the band, continuous in the data.
        correlation[np.diag_indices_from(correlation)] += _NUGGET
        factor = np.linalg.cholesky(correlation).astype(np.float32)
        factor[np.abs(factor) < 1e-12] = 0  # subnormal numbers are slow to multiply
        factor[~self.has_variance] = 0
        return factor

    def simulate(self, multiplier: bool = False) -> Iterator[Floats]:
        """Draws of the standardised process, in blocks of T × draws. Every call gives the same."""
        seed = self.seed, 2, multiplier
        units, times = len(self._curves[0]), len(self.se)
        max_times = min(units, _MAX_TIMES_FOR_CHOLESKY, max(_FEW_TIMES_FOR_CHOLESKY, units // 4))
        if not multiplier and times <= max_times:
            for noise in normal_blocks(seed, times, self.draws, max(2**16 // times, 512)):
                drawn = np.empty_like(noise)
                # The factor is triangular, so each band of its rows needs only some columns.
                for rows in blocks(times, 1, min(max(times // 4, 16), 256)):
                    drawn[rows] = self._cholesky[rows, : rows.stop] @ noise[: rows.stop]
                yield drawn
            return
        # The Gaussian multiplier bootstrap: Σ_u ξ_u φ_u, with independent standard normal ξ.
        curves = [
            curve if curve.dtype == np.float32 else _single_precision(curve)
            for curve in self._curves
        ]
        inverse_norms = safe_divide(
            1, np.sqrt(np.concatenate([sum_of_squares(curve) for curve in curves]))
        )
        for noise in normal_blocks(seed, units, self.draws, _DRAW_CELLS // max(units, times)):
            drawn = np.vstack([curve.T @ noise for curve in curves])
            drawn *= inverse_norms[:, None].astype(np.float32)
            yield drawn

    def maxima(self, multiplier: bool = False, *, signed: bool = False) -> Floats:
        """The largest standardised deviation of each draw, or the highest if `signed`; sorted.

        They are on the Gaussian scale. With few degrees of freedom, they are the t process's.
        """
        if (key := (multiplier, signed)) not in self._maxima:
            self._maxima[key] = t_process.maxima(
                self.simulate(multiplier), self.has_variance, self.df, self.shares, signed=signed
            )
        return self._maxima[key]


class PairwiseDifferences(GaussianProcess):
    """The errors of a parent process at its `first` times, less those at its `second` times.

    Twenty groups make 190 pairs, so the pairs are not simulated anew: their draws are differences
    of the groups' draws.
    """

    def __init__(
        self,
        parent: GaussianProcess,
        first: Ints,
        second: Ints,
        *,
        se: Floats,
        df: Floats,
        skew: Floats,
        shares: t_process.VarianceShares,
    ) -> None:
        super().__init__(
            [], n=parent.n, df=df, skew=skew, draws=parent.draws, seed=parent.seed, shares=shares
        )
        self._parent, self._first, self._second, self.se = parent, first, second, se

    def unit_influence(self, rows: slice = slice(None)) -> Floats:
        units = self._parent.unit_influence(rows)
        require_memory(4.0 * len(units) * len(self.se), "Use the 'sup' test, or fewer groups.")
        return units[:, self._first] - units[:, self._second]

    def simulate(self, multiplier: bool = False) -> Iterator[Floats]:
        first_scale, second_scale = (
            safe_divide(self._parent.se[times], self.se)[:, None].astype(np.float32)
            for times in (self._first, self._second)
        )
        for block in self._parent.simulate(multiplier):
            for part in blocks(block.shape[1], len(self.se), _DRAW_CELLS):
                yield (
                    block[self._first, part] * first_scale
                    - block[self._second, part] * second_scale
                )


def _single_precision(curve: Floats) -> Floats:
    """The curves in single precision, each time scaled to length one against overflow."""
    inverse_norms = safe_divide(1, np.sqrt(sum_of_squares(curve)))
    return np.multiply(
        curve, inverse_norms, out=np.empty(curve.shape, np.float32), casting="same_kind"
    )


def normal_blocks(seed: tuple[int, ...], rows: int, draws: int, per_block: int) -> Iterable[Floats]:
    """rows × draws of them in single precision, a block of draws at a time. They are read-only.

    The shams of a placebo check all ask for the same ones, so the latest are kept if they are few.
    """
    return (_kept if rows * draws <= _MOST_KEPT else _drawn)(seed, rows, draws, per_block)


def _drawn(seed: tuple[int, ...], rows: int, draws: int, per_block: int) -> Iterator[Floats]:
    rng = np.random.default_rng(list(seed))
    for part in blocks(draws, 1, per_block):
        noise = _standard_normals(rng, rows, part.stop - part.start)
        noise.flags.writeable = False
        yield noise


@lru_cache(maxsize=1)
def _kept(seed: tuple[int, ...], rows: int, draws: int, per_block: int) -> tuple[Floats, ...]:
    return tuple(_drawn(seed, rows, draws, per_block))


def _standard_normals(rng: np.random.Generator, rows: int, columns: int) -> Floats:
    """Box and Muller's transform, which numpy vectorises: three times as fast as its ziggurat."""
    half = (rows * columns + 1) // 2
    bits = rng.bit_generator.random_raw(half).astype("<u8", copy=False).view("<u4") >> 8
    noise = bits.view("<i4").astype(np.float32).reshape(2, half)
    noise *= np.float32(2**-24)  # the same as `rng.random`'s uniforms, in half the time
    radius = np.log(1 - noise[0])
    radius *= -2
    noise[1] *= np.float32(2 * np.pi)
    np.cos(noise[1], out=noise[0])
    np.sin(noise[1], out=noise[1])
    noise *= np.sqrt(radius, out=radius)
    return noise.ravel()[: rows * columns].reshape(rows, columns)
