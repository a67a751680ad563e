"""Global and interval-wise tests of a difference from the null curve."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d

from fate._arrays import Floats, Ints, blocks, safe_divide
from fate.inference.bands import Side, sup_pvalue, tails
from fate.inference.distribution import inverse_cornish_fisher, to_gaussian
from fate.inference.process import GaussianProcess

Method = Literal["sup", "l2"]
_EVERY_INTERVAL = 256  # times; on longer curves, long intervals end on a coarser lattice
_RESOLUTION = 32
_GRAM_CELLS = 2**22


def studentise(process: GaussianProcess, difference: Floats) -> Floats:
    """At a time that is known exactly, t is zero or infinite."""
    exact = np.where(difference == 0, 0, np.copysign(np.inf, difference))
    return np.asarray(np.divide(difference, process.se, out=exact, where=process.random))


def _evidence(process: GaussianProcess, difference: Floats) -> Floats:
    """The size of t, less the allowance for skew that the bands make."""
    return inverse_cornish_fisher(studentise(process, difference), process.skew)


def pointwise(process: GaussianProcess, difference: Floats) -> Floats:
    return np.asarray(2 * special.stdtr(process.df, -_evidence(process, difference)))


def sup(process: GaussianProcess, difference: Floats, side: Side) -> tuple[float, float, int]:
    """The furthest t, the p-value, and the time that decides it.

    Where degrees of freedom or skew differ between times, that need not be the furthest t's.
    """
    t, z = studentise(process, difference), to_gaussian(_evidence(process, difference), process.df)
    if tails(side) == 1:
        return float(np.abs(t).max()), sup_pvalue(process, z.max(), side), int(z.argmax())
    sign = 1 if side == "greater" else -1
    # A time that is exactly at the null is no evidence, whichever way the others point.
    counts = process.random | (t != 0) | ~process.random.any()
    z = np.where(counts, z * np.sign(t) * sign, -np.inf)
    furthest = float(sign * (sign * t)[counts].max())
    return furthest, sup_pvalue(process, z.max(), side), int(z.argmax())


def _summands(process: GaussianProcess, difference: Floats, spacing: Floats) -> Floats:
    """Each time's part in the four sums that `_threshold` takes."""
    size = np.where(process.random, _evidence(process, difference) * process.se, difference)
    variance = spacing * process.se**2
    return np.array([spacing * size**2, variance, variance / process.df, variance > 0])


def _threshold(sums: Floats, squared_covariances: Floats) -> Floats:
    """The integrated square on the scale of the Gaussian draws, which take the covariance as known.

    Over its expectation, the statistic is about F(k, k df), where k counts the independent times
    that the curve is worth (Box 1954). The draws follow chi-squared with the plug-in k, which is
    too small in a small study; Huynh and Feldt (1976) correct it. Their ratio overshoots under
    about ten degrees of freedom, so it is taken at two more.
    """
    observed, expected, per_df, times = sums
    df = np.maximum(safe_divide(expected, per_df), 1)
    plug_in = np.clip(safe_divide(expected**2, squared_covariances), 1, np.maximum(times, 1))
    k = ((df + 3) * plug_in - 2) / np.maximum(df + 2 - plug_in, 1e-9)
    k = np.clip(k, plug_in, np.maximum(times, 1))
    tail = special.fdtrc(k, k * df, safe_divide(observed, expected))
    quantile = special.chdtri(plug_in, np.maximum(tail, 1e-300))
    return np.where(expected > 0, expected * quantile / plug_in, observed)


def l2(process: GaussianProcess, difference: Floats, spacing: Floats) -> tuple[float, float]:
    rows = process.units() * (np.sqrt(spacing) / process.n)
    rows = rows if len(rows) >= rows.shape[1] else rows.T  # either way round, the sum is the same
    columns = blocks(rows.shape[1], rows.shape[1], _GRAM_CELLS)
    squares = np.sum([np.square(rows[:, part].T @ rows).sum() for part in columns])
    summands = _summands(process, difference, spacing)
    observed = _threshold(summands.sum(axis=1), squares)
    beyond = sum(
        np.count_nonzero(summands[1] @ draws**2 >= observed) for draws in process.simulate()
    )
    return float(spacing @ difference**2), (1 + beyond) / (1 + process.draws)


def _squared_covariances(
    process: GaussianProcess, spacing: Floats, starts: Ints, stops: Ints
) -> Floats:
    """The sum of the squared weighted covariances among the times of each interval."""
    rows = process.units() * (np.sqrt(spacing) / process.n)
    times = len(spacing)
    above, diagonal, corner = np.zeros(times + 1), np.zeros(times + 1), np.zeros(len(starts))
    for part in blocks(times, times, _GRAM_CELLS):
        # Row a, column b of this table is the sum over the first a and the first b times.
        table = np.pad(np.square(rows[:, part].T @ rows).cumsum(axis=1), ((0, 0), (1, 0)))
        table = above + table.cumsum(axis=0)
        above, inside = table[-1], (starts > part.start) & (starts <= part.stop)
        diagonal[part.start + 1 : part.stop + 1] = table.diagonal(part.start + 1)
        corner[inside] = table[starts[inside] - part.start - 1, stops[inside]]
    return diagonal[stops] - 2 * corner + diagonal[starts]


def intervalwise(
    process: GaussianProcess, difference: Floats, spacing: Floats, curves: Sequence[slice]
) -> Floats:
    """At each time, the largest p-value of the L² tests on the intervals that hold it.

    That is the adjustment of Pini and Vantini (2017), made within each of `curves`.
    """
    families = [
        (curve, *family) for curve in curves for family in _intervals(curve.stop - curve.start)
    ]
    starts = [np.arange(c.start, c.stop + 1 - length, step) for c, length, step in families]
    first = np.concatenate(starts)
    last = first + np.repeat([length for _, length, _ in families], list(map(len, starts)))
    summands = _summands(process, difference, spacing)
    sums = np.pad(summands.cumsum(axis=1), ((0, 0), (1, 0)))
    squares = _squared_covariances(process, spacing, first, last)
    thresholds = np.split(
        _threshold(sums[:, last] - sums[:, first], squares), np.cumsum(list(map(len, starts)))[:-1]
    )
    beyond = [np.zeros(len(own), int) for own in starts]
    for block in process.simulate():
        for part in blocks(block.shape[1], len(block), 2**18):
            total = np.zeros((len(block) + 1, part.stop - part.start))
            np.cumsum(summands[1][:, None] * block[:, part] ** 2, axis=0, out=total[1:])
            for tally, own, (curve, length, step) in zip(beyond, thresholds, families, strict=True):
                needed = total[curve.start : curve.stop + 1 - length : step] + own[:, None]
                reached = total[curve.start + length : curve.stop + 1 : step] >= needed
                tally += np.bitwise_count(np.packbits(reached, axis=1)).sum(axis=1, dtype=int)
    largest = np.zeros(len(difference), dtype=int)
    for tally, (curve, length, step) in zip(beyond, families, strict=True):
        held = np.zeros(curve.stop - curve.start, dtype=int)
        held[: len(tally) * step : step] = tally
        # The largest tally among the intervals that start in the `length` times up to each one.
        reach = maximum_filter1d(held, length, mode="constant", origin=(length - 1) // 2)
        largest[curve] = np.maximum(largest[curve], reach)
    return (1 + largest) / (1 + process.draws)


def _intervals(times: int) -> Iterator[tuple[int, int]]:
    """Lengths, and the step between the starts that are tried with each."""
    length = 1
    while length < times:
        step = (
            1 if times <= _EVERY_INTERVAL else 2 ** max(0, (length // _RESOLUTION).bit_length() - 1)
        )
        yield length, step
        length += step
    yield times, 1
