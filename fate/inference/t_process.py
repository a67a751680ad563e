"""The maximum of a t process, from draws of the Gaussian one.

With few degrees of freedom each time has its own noisy standard error, which gives the t process
more independent peaks than the Gaussian one. So draw b is divided by an estimated standard error:

    t_b = Z_b / sqrt(sum_j s_j Z²_(b+j)),

where s are the units' shares of the variance. They are merged until they have k = df - 1 degrees of
freedom, since the correlation is estimated too; so equal shares give the mean of the next k draws.
The maximum of t is then put back on the Gaussian scale, as the quantile with the same tail in t(k).

Where a few heavy units set the degrees of freedom, the many light ones keep the variance from
falling near zero, and t(k) is itself too wide. That margin is kept: the result is never less than
the Gaussian maximum.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import convolution_matrix

from fate._arrays import Floats, Mask, blocks
from fate.inference.distribution import to_gaussian

VarianceShares = Sequence[tuple[slice, Floats]]  # each curve's times, and its units' shares
_STRIP = 128
_MANY_DF = 30  # a rule of thumb: with more, the t process's maximum is as the Gaussian one's


def maxima(
    draws: Iterator[Floats], has_variance: Mask, df: Floats, shares: VarianceShares, *, signed: bool
) -> Floats:
    """Sorted, and on the Gaussian scale. `draws` come in blocks of times × draws."""

    def largest(values: Floats) -> Floats:
        return np.asarray((values if signed else np.abs(values)).max(axis=0), float)

    varying = slice(None) if has_variance.all() else has_variance
    few_df, many_df = has_variance & (df <= _MANY_DF), has_variance & (df > _MANY_DF)
    if not few_df.any():
        return np.sort(np.concatenate([largest(block[varying]) for block in draws]))
    k = np.maximum(np.round(df.clip(max=_MANY_DF)).astype(int) - 1, 1)
    k = np.where(few_df, np.where(k > 10, k - k % 5, k), 0)  # so that few different ones are needed
    denominators = [
        (curve.start + np.flatnonzero(k[curve] == size), size, merged_shares(of_units, size))
        for curve, of_units in shares
        for size in np.setdiff1d(k[curve], [0])
    ]
    gaussian, studentised = [], []
    for block, count in _with_following(draws, max(len(s) for *_, s in denominators)):
        gaussian.append(largest(block[varying, :count]))
        sizes = [largest(block[many_df, :count])] if many_df.any() else []
        for times, size, s in denominators:
            t = largest(_studentised(block[times], count, s))
            sizes.append(np.sign(t) * to_gaussian(t, size))
        studentised.append(np.max(sizes, axis=0))
    return np.maximum(np.sort(np.concatenate(gaussian)), np.sort(np.concatenate(studentised)))


def merged_shares(shares: Floats, k: int) -> Floats:
    """The largest of as many shares as have about k degrees of freedom, `1 / sum s²`.

    The others are small, so they enter the variance as their expectation.
    """
    shares = np.sort(shares / shares.sum())[::-1] if shares.any() else np.ones(1)
    size = max(round(len(shares) * k * float(shares @ shares)), 1)
    edges = np.linspace(0, len(shares), size + 1)[: _MANY_DF + 1]
    return np.diff(np.interp(edges, np.arange(len(shares) + 1), np.append(0, shares.cumsum())))


def _with_following(draws: Iterator[Floats], m: int) -> Iterator[tuple[Floats, int]]:
    """Blocks of draws, each with the next m appended, and how many are its own. The last wraps."""
    waiting = first = next(draws)
    for block in draws:
        waiting = np.hstack([waiting, block])
        first = first if first.shape[1] >= m else waiting
        if (count := waiting.shape[1] - m) > 0:
            yield waiting, count
            waiting = waiting[:, count:]
    yield np.hstack([waiting, first[:, :m]]), waiting.shape[1]


def _studentised(draws: Floats, count: int, shares: Floats) -> Floats:
    """t for the first `count` draws."""
    squares, variance = np.square(draws[:, 1:]), np.empty((len(draws), count), draws.dtype)
    # The moving sum is a product with a banded matrix, which BLAS does best in narrow strips.
    banded = convolution_matrix(shares, _STRIP).astype(draws.dtype)
    for strip in blocks(count, 1, _STRIP):
        width = strip.stop - strip.start
        following = squares[:, strip.start : strip.stop + len(shares) - 1]
        variance[:, strip] = following @ banded[: following.shape[1], :width]
    variance += max(1 - float(shares.sum()), 1e-30)
    return np.asarray(np.divide(draws[:, :count], np.sqrt(variance, out=variance), out=variance))
