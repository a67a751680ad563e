"""The cohorts' parts, added up by time since the start, and the estimate that they make."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide, sum_of_squares
from fate.designs.onset.histories import FEWEST_STARTERS, SinceStart
from fate.inference.distribution import SamplingDistribution, satterthwaite_df
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.units import Clusters, cluster_sums


class Totals:
    """Arrays are subjects × times. Index 1 is for the starters as they were, and 0 if untreated.

    Attributes
    ----------
    starter_weights, control_weights
        Each subject's weight in the two totals.
    totals
        The two weighted totals of the outcome, at each time.
    by_starter
        Each starter's part in each.
    by_control
        Each control's part in the error of the untreated total.
    noise
        The totals, over the starters, of the second and third moments of their controls' residuals.
    unmatched
        The visits at which some starters' covariates have no like among the controls.
    truncated
        The controls who had a weight truncated.
    """

    def __init__(self, n: int, times: int) -> None:
        def zeros() -> Floats:
            return np.zeros((n, times), order="F")

        self.starter_weights, self.control_weights, self.by_control = zeros(), zeros(), zeros()
        self.by_starter = zeros(), zeros()
        self.totals, self.noise = np.zeros((2, 2, times))
        self._informative: Mask | bool = True
        self.unmatched: set[int] = set()
        self.truncated = np.zeros(n, dtype=bool)

    def at(self, times: Ints) -> Totals:
        kept = copy(self)
        for name in ("starter_weights", "control_weights", "by_control", "totals", "noise"):
            setattr(kept, name, getattr(self, name)[:, times])
        kept.by_starter = self.by_starter[0][:, times], self.by_starter[1][:, times]
        return kept

    def resting_on(self, starters: Mask) -> Totals:
        """The totals, with degrees of freedom from these starters alone at each time."""
        kept = copy(self)
        kept._informative = starters
        return kept

    def add_noise(self, times: Ints | slice | int, count: float, residuals: Floats) -> None:
        squares = residuals * residuals
        self.noise[0, times] += count * squares.mean(axis=0)
        self.noise[1, times] += count * (squares * residuals).mean(axis=0)

    def estimate(
        self, c: Mapping[int, float], outcome: SinceStart, dependence: Clusters
    ) -> AsymptoticallyLinear:
        """`c` has the contrast's coefficients. A time with too few starters is NaN."""
        n, cluster, c0, c1 = len(self.by_control), dependence.cluster, c.get(0, 0), c.get(1, 0)
        count = self.starter_weights.sum(axis=0)
        shares = safe_divide(cluster_sums(self.starter_weights, cluster), count)
        values = safe_divide(c0 * self.totals[0] + c1 * self.totals[1], count)
        of_starters = c0 * self.by_starter[0] + c1 * self.by_starter[1]
        of_starters -= values * self.starter_weights
        # CR2 for a mean. With k equal starters it is the root of k / (k - 1).
        groups = dependence.for_leverage
        leverage = safe_divide(cluster_sums(self.starter_weights, groups), count)[groups]
        of_starters /= np.sqrt(np.maximum(1 - leverage, 1e-12))
        scale = safe_divide(n, count)
        estimate = AsymptoticallyLinear(
            np.where(np.count_nonzero(shares, axis=0) >= FEWEST_STARTERS, values, np.nan),
            (of_starters + c0 * self.by_control) * scale,
            distribution=self._distribution(c0, c1, cluster),
        )
        if not (outcome.has_rare_values and c1):
            return estimate
        # A few starters may have no event, and so show no variance. Their controls show what it is.
        expected = safe_divide(self.noise[0], count) * sum_of_squares(self.starter_weights)
        own = self.by_starter[1] - self.by_starter[0]
        own -= safe_divide(own.sum(axis=0), count) * self.starter_weights
        lacking = np.sqrt(np.maximum(expected - sum_of_squares(own), 0))
        lacking[~np.isnan(outcome.constant_values)] = 0
        source = outcome.identity, "few events", outcome.is_before, count.tobytes()
        return replace(estimate, bias={source: np.diag(c1 * lacking * scale)})

    def _distribution(self, c0: float, c1: float, cluster: Ints) -> SamplingDistribution:
        """Satterthwaite's rule for starters and controls, each with the variance of its weights.

        For k starters and m controls, the starters' share is then m / (m + k). Their own residuals
        are too few to say.
        """
        own = self.starter_weights * self._informative
        own *= safe_divide(self.starter_weights.sum(axis=0), own.sum(axis=0))
        starters, controls = (c1 or c0) * own, c0 * self.control_weights
        squares = [np.square(cluster_sums(np.abs(w), cluster)) for w in (starters, controls)]
        variances = np.array([each.sum(axis=0) for each in squares])
        own_df = np.maximum([satterthwaite_df(each) - 1 for each in squares], 1)
        df = safe_divide(variances.sum(axis=0) ** 2, (variances**2 / own_df).sum(axis=0))
        second, third = safe_divide(self.noise, self.starter_weights.sum(axis=0))
        weights = c1 * own + controls
        return SamplingDistribution.of(
            weights, safe_divide(third, second**1.5), cluster, np.maximum(df, 1)
        )
