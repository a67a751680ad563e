"""Global and interval-wise tests of a difference from the null curve."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from scipy import special
from scipy.ndimage import maximum_filter1d

from fate._arrays import Floats, Ints, blocks, safe_divide
from fate.inference.bands import Side, alpha_multiple, sup_pvalue
from fate.inference.distribution import inverse_cornish_fisher, to_gaussian
from fate.inference.process import GaussianProcess

Method = Literal["sup", "l2"]
# Two rules of thumb, for speed. Up to this many times, the interval-wise tests try every interval.
_EVERY_INTERVAL = 256
# On longer curves, an interval's ends move in steps of at most its length over this number.
_STEPS_PER_LENGTH = 32
# Huynh and Feldt's correction overshoots under about ten degrees of freedom, so it is evaluated
# at this many more. A rule of thumb.
_HUYNH_FELDT_EXTRA_DF = 2
_GRAM_CELLS = 2**22
_LARGEST_Z = 37  # beyond it, a tail is no longer a floating-point number


def studentise(process: GaussianProcess, difference: Floats) -> Floats:
    """`t = difference / se`. At a time with no variance, t is zero or infinite."""
    exact = np.where(difference == 0, 0, np.copysign(np.inf, difference))
    return np.asarray(np.divide(difference, process.se, out=exact, where=process.has_variance))


def _skew_adjusted_t(process: GaussianProcess, difference: Floats) -> Floats:
    """|t| after the inverse Cornish-Fisher adjustment, so that tests agree with the bands."""
    return inverse_cornish_fisher(studentise(process, difference), process.skew)


def pointwise(process: GaussianProcess, difference: Floats) -> Floats:
    return np.asarray(2 * special.stdtr(process.df, -_skew_adjusted_t(process, difference)))


def z_values(process: GaussianProcess, difference: Floats) -> Floats:
    """The Gaussian quantiles with the signs of t, and the tails of the pointwise p-values."""
    z = to_gaussian(_skew_adjusted_t(process, difference), process.df)
    return np.asarray(np.sign(difference) * np.minimum(z, _LARGEST_Z))


def sup(process: GaussianProcess, difference: Floats, side: Side) -> tuple[float, float, int]:
    """The most extreme t, the p-value, and the position of the time that decides the p-value.

    Where degrees of freedom or skewness differ between times, t need not be most extreme there.
    """
    t = studentise(process, difference)
    z = to_gaussian(_skew_adjusted_t(process, difference), process.df)
    if alpha_multiple(side) == 1:  # two-sided
        return float(np.abs(t).max()), sup_pvalue(process, float(z.max()), side), int(z.argmax())
    sign = 1 if side == "greater" else -1
    # A time that is exactly at the null is no evidence, whichever way the others point.
    informative = process.has_variance | (t != 0) | ~process.has_variance.any()
    z = np.where(informative, z * np.sign(t) * sign, -np.inf)
    most_extreme = float(sign * (sign * t)[informative].max())
    return most_extreme, sup_pvalue(process, float(z.max()), side), int(z.argmax())


def _summands(process: GaussianProcess, difference: Floats, spacing: Floats) -> Floats:
    """Each time's term (4 × T) in the four sums that `_calibrated_statistic` takes.

    With w the spacing and d the difference, they are `w d²`, `w se²`, `w se² / df`, and 1 where
    there is variance.
    """
    adjusted = _skew_adjusted_t(process, difference) * process.se
    size = np.where(process.has_variance, adjusted, difference)
    variance = spacing * process.se**2
    return np.array([spacing * size**2, variance, variance / process.df, variance > 0])


def _calibrated_statistic(sums: Floats, squared_covariances: Floats) -> Floats:
    """The integrated square on the scale of the Gaussian draws, which take the covariance as known.

    Over its expectation, the statistic is about F(k, k df), where k counts the independent times
    that the curve is worth (Box 1954). The draws follow chi-squared with the plug-in k, which is
    too small in a small study. Huynh and Feldt (1976) correct it to
    `((df + 1) k - 2) / (df - k)`. The result is the chi-squared quantile with the F law's tail.
    """
    observed, expected, expected_over_df, times = sums
    df = np.maximum(safe_divide(expected, expected_over_df), 1)
    plug_in_k = np.clip(safe_divide(expected**2, squared_covariances), 1, np.maximum(times, 1))
    raised_df = df + _HUYNH_FELDT_EXTRA_DF
    k = ((raised_df + 1) * plug_in_k - 2) / np.maximum(raised_df - plug_in_k, 1e-9)
    k = np.clip(k, plug_in_k, np.maximum(times, 1))
    tail = special.fdtrc(k, k * df, safe_divide(observed, expected))
    quantile = special.chdtri(plug_in_k, np.maximum(tail, 1e-300))
    return np.where(expected > 0, expected * quantile / plug_in_k, observed)


def l2(process: GaussianProcess, difference: Floats, spacing: Floats) -> tuple[float, float]:
    """The integrated squared difference, and its simulated p-value."""
    rows = process.unit_influence() * (np.sqrt(spacing) / process.n)
    # X'X and XX' have the same sum of squares, so form the smaller.
    rows = rows if len(rows) >= rows.shape[1] else rows.T
    columns = blocks(rows.shape[1], rows.shape[1], _GRAM_CELLS)
    squared_covariances = np.sum([np.square(rows[:, part].T @ rows).sum() for part in columns])
    summands = _summands(process, difference, spacing)
    statistic, variances = (
        _calibrated_statistic(summands.sum(axis=1), squared_covariances),
        summands[1],
    )
    exceedances = sum(
        np.count_nonzero(variances @ draws**2 >= statistic) for draws in process.simulate()
    )
    return float(spacing @ difference**2), (1 + exceedances) / (1 + process.draws)


def _squared_covariances(
    process: GaussianProcess, spacing: Floats, starts: Ints, stops: Ints
) -> Floats:
    """The sum of the squared weighted covariances among the times of each interval."""
    rows = process.unit_influence() * (np.sqrt(spacing) / process.n)
    times = len(spacing)
    previous_row, diagonal, corner = np.zeros(times + 1), np.zeros(times + 1), np.zeros(len(starts))
    for part in blocks(times, times, _GRAM_CELLS):
        # Row a, column b of this table is the sum over the first a and the first b times.
        table = np.pad(np.square(rows[:, part].T @ rows).cumsum(axis=1), ((0, 0), (1, 0)))
        table = previous_row + table.cumsum(axis=0)
        previous_row, inside = table[-1], (starts > part.start) & (starts <= part.stop)
        diagonal[part.start + 1 : part.stop + 1] = table.diagonal(part.start + 1)
        corner[inside] = table[starts[inside] - part.start - 1, stops[inside]]
    return diagonal[stops] - 2 * corner + diagonal[starts]


def intervalwise(
    process: GaussianProcess, difference: Floats, spacing: Floats, curves: Sequence[slice]
) -> Floats:
    """At each time, the largest p-value of the L² tests on the intervals that hold it.

    That is the adjustment of Pini and Vantini (2017), made within each of `curves`.
    """
    # A family is all the intervals of one length on one curve.
    families = [
        (curve, *family) for curve in curves for family in _intervals(curve.stop - curve.start)
    ]
    family_starts = [np.arange(c.start, c.stop + 1 - length, step) for c, length, step in families]
    family_sizes = list(map(len, family_starts))
    starts = np.concatenate(family_starts)
    stops = starts + np.repeat([length for _, length, _ in families], family_sizes)
    summands = _summands(process, difference, spacing)
    sums, variances = np.pad(summands.cumsum(axis=1), ((0, 0), (1, 0))), summands[1]
    squared_covariances = _squared_covariances(process, spacing, starts, stops)
    statistics = np.split(
        _calibrated_statistic(sums[:, stops] - sums[:, starts], squared_covariances),
        np.cumsum(family_sizes)[:-1],
    )
    exceedances = [np.zeros(size, int) for size in family_sizes]
    for block in process.simulate():
        for part in blocks(block.shape[1], len(block), 2**18):
            total = np.zeros((len(block) + 1, part.stop - part.start))
            np.cumsum(variances[:, None] * block[:, part] ** 2, axis=0, out=total[1:])
            for tally, statistic, family in zip(exceedances, statistics, families, strict=True):
                curve, length, step = family
                needed = total[curve.start : curve.stop + 1 - length : step] + statistic[:, None]
                exceeds = total[curve.start + length : curve.stop + 1 : step] >= needed
                tally += np.bitwise_count(np.packbits(exceeds, axis=1)).sum(axis=1, dtype=int)
    largest = np.zeros(len(difference), dtype=int)
    for tally, (curve, length, step) in zip(exceedances, families, strict=True):
        by_start = np.zeros(curve.stop - curve.start, dtype=int)
        by_start[: len(tally) * step : step] = tally
        # The largest tally among the intervals that start in the `length` times up to each one.
        by_time = maximum_filter1d(by_start, length, mode="constant", origin=(length - 1) // 2)
        largest[curve] = np.maximum(largest[curve], by_time)
    return (1 + largest) / (1 + process.draws)


def _intervals(times: int) -> Iterator[tuple[int, int]]:
    """Lengths, and the step between the starts that are tried with each."""
    length = 1
    while length < times:
        step = (
            1
            if times <= _EVERY_INTERVAL
            else 2 ** max(0, (length // _STEPS_PER_LENGTH).bit_length() - 1)
        )
        yield length, step
        length += step
    yield times, 1
