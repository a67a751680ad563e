"""The fast and fair critical value function of Liebl and Reimherr (2023)."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import special
from scipy.optimize import brentq

from fate._arrays import Floats

_INTEGRATION_STEPS = 64  # at least this many in each interval; a rule of thumb
_GAUSSIAN_DF = 1e8  # degrees of freedom at which the t formulas give the Gaussian values


def fair_critical_values(
    times: Floats, roughness: Floats, df: Floats, alpha: float, intervals: int
) -> Floats:
    """The function u at `times` (0 to 1), given the roughness between them and the df at them.

    u is constant on the first interval and linear on each of the others, and every interval
    spends `alpha / (2 intervals)` on up-crossings. That holds for the t process with the median
    degrees of freedom. Each time then takes the quantile with the same tail in its own t law.
    """
    edges, df = np.linspace(0, 1, intervals + 1), np.minimum(df, _GAUSSIAN_DF)
    median_df = float(np.median(df))
    u_at_edges: list[float] = []
    for j, (left, right) in enumerate(pairwise(edges)):
        inside = times[(times > left) & (times < right)]
        nodes = np.union1d(np.linspace(left, right, _INTEGRATION_STEPS + 1), inside)
        tau = np.maximum(roughness[np.searchsorted(times, nodes[:-1], side="right") - 1], 1e-9)
        # Crossings are counted from left to right on the first interval and on the second, fourth
        # and so on, and from right to left on the others.
        backwards = j > 0 and j % 2 == 0
        start = u_at_edges[-1] if j else None
        error_rate = partial(_error_rate, start, nodes, tau, median_df, backwards)
        end = _solve_for_end(error_rate, alpha / (2 * intervals))
        u_at_edges += [end] if j else [end, end]
    tails = special.stdtr(median_df, -np.interp(times, edges, u_at_edges))
    return np.asarray(-special.stdtrit(df, tails))


def _solve_for_end(error_rate: Callable[[float], float], target: float) -> float:
    """The value of u at an interval's right end that gives the target error rate."""
    high = 8.0
    while error_rate(high) > target and high < 1e8:
        high *= 4
    if error_rate(high) > target:
        return high
    return float(brentq(lambda end: error_rate(end) - target, 0, high))


def _error_rate(
    start: float | None, nodes: Floats, tau: Floats, df: float, backwards: bool, end: float
) -> float:
    """The probability of entering an interval above u, plus the expected up-crossings within it.

    u is the line from `start` to `end`, or is constant if `start` is None.
    """
    start = end if start is None else start
    slope = (end - start) / (nodes[-1] - nodes[0])
    u = start + slope * ((nodes[1:] + nodes[:-1]) / 2 - nodes[0])
    rate = _upcrossings(u, -slope if backwards else slope, tau, df)
    return float(special.stdtr(df, -(end if backwards else start)) + rate @ np.diff(nodes))


def _upcrossings(u: Floats, slope: float, tau: Floats, df: float) -> Floats:
    """The Kac-Rice rate at which a t process crosses the line u upwards."""
    roughness_term = (
        tau / (2 * np.pi) * np.exp(-df / 2 * np.log1p((u**2 + (slope / tau) ** 2) / df))
    )
    log_density = -(df + 1) / 2 * np.log1p(u**2 / df) - special.betaln(df / 2, 0.5)
    # The probability that the process, where it meets the line, rises faster than the line.
    outruns_line = special.stdtr(df + 1, -slope / (tau * np.sqrt((df + u**2) / (df + 1))))
    return np.asarray(roughness_term - slope * np.exp(log_density) / np.sqrt(df) * outruns_line)
