"""Confidence bands, as how far they reach below and above the estimate."""

from __future__ import annotations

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


def tails(side: Side) -> int:
    """A one-sided limit at alpha is the two-sided one at twice that."""
    check_choice("alternative", side, Side)
    return 1 if side == "two-sided" else 2


def _most(process: GaussianProcess, single: float, side: Side) -> float:
    """A bound on the chance at any time, from that at one: Šidák's, or one-sided Bonferroni's."""
    times = np.count_nonzero(process.random)
    return float(1 - (1 - single) ** times if side == "two-sided" else min(single * times, 1))


def sup_critical_value(
    process: GaussianProcess, alpha: float, multiplier: bool = False, side: Side = "two-sided"
) -> float:
    """The Gaussian critical value c, such that `sup_pvalue(z) < alpha` exactly when z > c."""
    low, times = -special.ndtri(alpha * tails(side) / 2), np.count_nonzero(process.random)
    if times <= 1:
        return float(low)
    allowed = int(np.ceil(alpha * (process.draws + 1))) - 2  # how many draws may exceed c
    if allowed < 0:
        raise FateError(
            f"{process.draws:,} draws are too few for alpha={alpha:g}. Fit again with "
            f"draws={int(100 / alpha):_}."
        )
    # One time and `_most` bound the truth, so simulation error stops at them.
    each = -np.expm1(np.log1p(-alpha) / times) / 2 if side == "two-sided" else alpha / times
    maxima = process.maxima(multiplier, signed=side != "two-sided")
    return float(np.clip(maxima[-1 - allowed], low, -special.ndtri(each)))


def sup_pvalue(process: GaussianProcess, largest: float, side: Side) -> float:
    single = 2 * special.ndtr(-largest) / tails(side)
    if np.count_nonzero(process.random) <= 1:
        return max(float(single), np.finfo(float).tiny)
    beyond = process.draws - np.searchsorted(process.maxima(signed=side != "two-sided"), largest)
    simulated = np.clip((1 + beyond) / (1 + process.draws), single, _most(process, single, side))
    return max(float(simulated), 1 / (1 + process.draws))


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
    """Each run of times that are neighbours on one curve spends its share of alpha."""
    distance = process.distances
    runs = [run for run in runs if process.random[run].any()]
    critical = np.zeros(len(times))
    for run in runs:
        share = alpha / len(runs)
        at = run.start + np.flatnonzero(process.random[run])
        if len(at) == 1:
            critical[at] = -special.stdtrit(process.df[at], share / 2)
            continue
        # Across an exact time the correlation is not known, so take the largest distance.
        steps = np.where(np.diff(at) == 1, distance[at[:-1]], 2.0)
        unit = (times[at] - times[at[0]]) / (times[at[-1]] - times[at[0]])
        critical[at] = fair_critical_values(
            unit, steps / np.diff(unit), process.df[at], share, intervals
        )
    return _half_widths(process, critical)
