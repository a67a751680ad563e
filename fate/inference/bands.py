"""Confidence bands, as their half-widths below and above the estimate."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import special

from fate._arrays import Floats, blocks
from fate._errors import FateError, check_choice
from fate.inference.distribution import cornish_fisher, to_t
from fate.inference.fair import fair_critical_values
from fate.inference.process import GaussianProcess

Band = Literal["sup-t", "multiplier", "fast-fair", "gp-quantile"]
Side = Literal["two-sided", "greater", "less"]
HalfWidths = tuple[Floats, Floats]


def _half_widths(process: GaussianProcess, critical: Floats) -> HalfWidths:
    below, above = cornish_fisher(critical, process.skew)
    return below * process.se, above * process.se


def pointwise(process: GaussianProcess, alpha: float) -> HalfWidths:
    return _half_widths(process, to_t(-special.ndtri(alpha / 2), process.df))


def alpha_multiple(side: Side) -> int:
    """2 for one side, since a one-sided limit at level alpha is a two-sided one at 2 alpha."""
    check_choice("alternative", side, Side)
    return 1 if side == "two-sided" else 2


def _familywise_bound(process: GaussianProcess, pointwise_p: float, side: Side) -> float:
    """An upper bound on the probability of an exceedance at any time, from that at one time.

    It is Šidák's bound for two sides, and Bonferroni's for one.
    """
    times = np.count_nonzero(process.has_variance)
    if side == "two-sided":
        return float(1 - (1 - pointwise_p) ** times)
    return float(min(pointwise_p * times, 1))


def sup_critical_value(
    process: GaussianProcess, alpha: float, multiplier: bool = False, side: Side = "two-sided"
) -> float:
    """The Gaussian critical value c, such that `sup_pvalue(z) < alpha` exactly when z > c."""
    pointwise_critical = -special.ndtri(alpha * alpha_multiple(side) / 2)
    times = np.count_nonzero(process.has_variance)
    if times <= 1:
        return float(pointwise_critical)
    exceedances = int(np.ceil(alpha * (process.draws + 1))) - 2  # how many draws may exceed c
    if exceedances < 0:
        raise FateError(
            f"{process.draws:,} draws are too few for alpha={alpha:g}. Fit again with "
            f"draws={int(100 / alpha):_}."
        )
    # The true c lies between the pointwise value and Šidák's (for one side, Bonferroni's), so the
    # simulated one is clipped to those.
    tail = -np.expm1(np.log1p(-alpha) / times) / 2 if side == "two-sided" else alpha / times
    maxima = process.maxima(multiplier, signed=side != "two-sided")
    return float(np.clip(maxima[-1 - exceedances], pointwise_critical, -special.ndtri(tail)))


def sup_pvalue(process: GaussianProcess, largest_z: float, side: Side) -> float:
    """`(1 + exceedances) / (1 + draws)`, clipped to the same bounds as the critical value."""
    pointwise_p = 2 * special.ndtr(-largest_z) / alpha_multiple(side)
    if np.count_nonzero(process.has_variance) <= 1:
        return max(float(pointwise_p), np.finfo(float).tiny)
    maxima = process.maxima(signed=side != "two-sided")
    exceedances = process.draws - np.searchsorted(maxima, largest_z)
    simulated = (1 + exceedances) / (1 + process.draws)
    clipped = np.clip(simulated, pointwise_p, _familywise_bound(process, pointwise_p, side))
    return max(float(clipped), 1 / (1 + process.draws))


def sup_t(process: GaussianProcess, alpha: float, multiplier: bool, side: Side) -> HalfWidths:
    return _half_widths(
        process, to_t(sup_critical_value(process, alpha, multiplier, side), process.df)
    )


def gp_quantile(process: GaussianProcess, alpha: float) -> HalfWidths:
    """The paper's band: quantiles of the Gaussian draws, time by time."""
    quantiles = [
        np.quantile(
            np.hstack([block[times].copy() for block in process.simulate()]),
            [alpha / 2, 1 - alpha / 2],
            axis=1,
        )
        for times in blocks(len(process.se), process.draws, 2**25)
    ]
    lower, upper = np.hstack(quantiles) * process.se
    return -lower, upper


def fast_fair(
    process: GaussianProcess, alpha: float, intervals: int, times: Floats, runs: Sequence[slice]
) -> HalfWidths:
    """Liebl and Reimherr's band. The runs of consecutive times on a curve share alpha equally."""
    distances = process.neighbour_distances
    runs = [run for run in runs if process.has_variance[run].any()]
    critical = np.zeros(len(times))
    for run in runs:
        run_alpha = alpha / len(runs)
        at = run.start + np.flatnonzero(process.has_variance[run])
        if len(at) == 1:
            critical[at] = -special.stdtrit(process.df[at], run_alpha / 2)
            continue
        # The correlation across a time with no variance is not known, so take the worst case: a
        # correlation of -1, which is a distance of 2.
        steps = np.where(np.diff(at) == 1, distances[at[:-1]], 2.0)
        scaled_times = (times[at] - times[at[0]]) / (times[at[-1]] - times[at[0]])
        roughness = steps / np.diff(scaled_times)
        critical[at] = fair_critical_values(
            scaled_times, roughness, process.df[at], run_alpha, intervals
        )
    return _half_widths(process, critical)
