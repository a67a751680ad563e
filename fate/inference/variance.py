"""The small-sample corrections of an estimate's influence curves, and so of its standard error.

A design gives an estimate with first-order influence curves `phi_i`. Its standard error is

    se(t)² = sum_g (sum_(i in g) phi_i(t))² / n²,

over independent units g (`units.py`; `GaussianProcess.se` does the sum). Before that, the curves
take two steps, and nothing else changes them.

1. `Variance.corrected`, at each block of times. With outcome weights w, residuals e and the hat
   matrix H of the regression behind them,

       phi_i += w_i × ((I - H_gg)^(-1/2) e - e)_i        (HC2 or CR2; `LeverageCorrection` only)

   and the estimate gets its degrees of freedom and its skewness, both from w. Where a model says
   what variance to expect, as a Cox model does, e is first rescaled by `model_based_scale`. For a
   0/1 outcome, w also gives what a score interval needs (`few_events.py`). `Variance.of_regression`
   is the same step for a plain regression coefficient.
2. `Variance.finished`, for the whole curve: a factor for a subgroup's own mean or, with folds, for
   the number of clusters; the limits that strata or a series put on the degrees of freedom; and an
   error for a 0/1 outcome in an arm where everybody is alike.

`LeverageCorrection` is the policy for models that are fitted once, to everybody, and
`SampleSizeCorrection` for a call that names its folds or has a flexible learner.

Three kinds of small-sample rule are elsewhere, since they act on an interval's limits and leave the
standard error alone: the t quantile and skewness (`distribution.py`), the log and logit scales
(`links.py`), and the rules for few events (`few_events.py`).
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from fate._arrays import Floats, Ints, Mask, blocks, safe_divide, time_blocks
from fate._factored import Factored
from fate.inference.distribution import SamplingDistribution
from fate.inference.few_events import BinomialVariance, Unanimous
from fate.inference.leverage import CR2, Hats, adjusted_by_time
from fate.inference.linear import AsymptoticallyLinear, storage_type
from fate.inference.units import Clusters, cluster_sums, counts, is_clustered

_VERY_SKEWED = 1  # the usual rule of thumb for a skewness
_FEWEST_DF = 5  # a rule of thumb, for out-of-fold weights
_WEIGHT_CELLS = 2**19


@dataclass(frozen=True)
class Noise:
    """The residuals behind an estimate at a block of times."""

    residuals: Floats  # n × T
    skewness: Floats  # T
    hats: Hats = ()  # the hat matrices of the residuals' regression, if it has any
    multiplier: Floats | None = None  # a residual's factor in phi, if not its outcome weight
    model_based: Floats | None = None  # the residuals, scaled by `model_based_scale`
    zero_one: Floats | None = None  # the outcomes, if they are 0 or 1
    weights_follow_outcomes: bool = False  # true for censoring weights, which depend on them

    @cached_property
    def shortfall(self) -> Floats:
        """What each residual lacks: what fitting to everybody took out of it, above all."""
        scaled = self.residuals if self.model_based is None else self.model_based
        return adjusted_by_time(self.hats, scaled, CR2) - self.residuals


def model_based_scale(observed: Floats, expected: Floats, counted: Mask) -> Floats:
    """The factor at each time that takes residuals from their observed to their expected squares.

    Until a heavily weighted subject has had an event, the observed squares are too small, and the
    estimate too good at the same time. The model may be wrong, so it gives only the variance's
    course over time. Its total over the `counted` times stays the observed one.
    """
    expected = expected.clip(0) * (counted @ observed) / (counted @ expected.clip(0) or 1)
    return np.sqrt(np.where((observed > 0) & (expected > 0), safe_divide(expected, observed), 1))


@dataclass(frozen=True, kw_only=True)
class Support:
    """Whom an estimate rests on."""

    group: Ints  # n: each subject's arm, or the number of arms if they are outside the subgroup
    arms: Sequence[int]  # the arms in the contrast
    observed: Mask  # n × (T or 1)
    plain_means: bool = False  # whether it is a difference of the arms' own means
    # If it is a subgroup's mean of scores: the subjects' weights in it, and the columns that the
    # outcome model has in each arm.
    subgroup: tuple[Floats, Floats] | None = None
    of_one_mean: bool = False  # whether it is one arm's mean, and no contrast or slope
    of_proportions: bool = False  # whether it is a proportion of ones, or a difference of such
    unanimous: Sequence[Unanimous] = ()


@dataclass(frozen=True)
class Variance(ABC):
    dependence: Clusters
    arm: Ints
    weights: Floats  # sampling weights, of mean one

    fitted_once: ClassVar[bool]

    def corrected(
        self, estimate: AsymptoticallyLinear, noise: Noise, c: Mapping[int, float] | None = None
    ) -> AsymptoticallyLinear:
        """Step 1. The df are Bell and McCaffrey's, or with no hat matrix Satterthwaite's.

        `c` has the arms' coefficients, which only a 0/1 outcome needs.
        """
        w, influence = estimate.outcome_weights, estimate.influence
        if w is None:  # the outcomes enter through a black box alone
            w = np.zeros((len(self.arm), 1))
        if noise.hats and self.fitted_once:
            multiplier = w if noise.multiplier is None else noise.multiplier
            influence = influence + multiplier * noise.shortfall
        distribution = self._distribution(w, noise)
        # Those df take the weights as fixed, and a heavy weight may then meet a long tail.
        if noise.weights_follow_outcomes and np.abs(noise.skewness).max() > _VERY_SKEWED:
            distribution = distribution.with_kurtosis_of(self.dependence.units(influence))
        if noise.zero_one is not None and c:
            binomial = BinomialVariance.of(w, noise.zero_one, self.arm, c)
            distribution = replace(distribution, binomial=binomial)
        return AsymptoticallyLinear(estimate.values, influence, None, distribution, estimate.bias)

    def _distribution(self, outcome_weights: Floats, noise: Noise) -> SamplingDistribution:
        """A few times at once, since weights that differ between the times can be large."""
        n, size = outcome_weights.shape
        if isinstance(outcome_weights, Factored):
            outcome_weights = outcome_weights.dense(storage_type(n * size), order="F")
        hat_of_time = np.zeros(size, dtype=int)
        for number, (_, times) in enumerate(noise.hats):
            hat_of_time[times] = number

        def at(times: slice) -> SamplingDistribution:
            w, df = np.asfortranarray(outcome_weights[:, times], dtype=float), None
            if noise.hats:
                df = np.empty(w.shape[1])
                for number in np.unique(hat_of_time[times]):
                    served = np.flatnonzero(hat_of_time[times] == number)
                    of_hat = w if len(served) == len(df) else w[:, served]
                    df[served] = noise.hats[number][0].bell_mccaffrey_df(of_hat)
            skew = noise.skewness[times] if len(noise.skewness) == size else noise.skewness
            return SamplingDistribution.of(w, skew, self.dependence.cluster, df)

        parts = [at(times) for times in blocks(size, n, _WEIGHT_CELLS)]
        return SamplingDistribution.joined(parts) if len(parts) > 1 else parts[0]

    def of_regression(self, values: Floats, w: Floats, noise: Noise) -> AsymptoticallyLinear:
        """Step 1 for a coefficient `mean(w y)`, where one w (n × 1) and hat matrix serve all times.

        CR2's matrix is symmetric, so adjusting w in place of the residuals gives each cluster the
        same sum, and costs nothing for each further time.
        """
        ((hat, _),) = noise.hats
        cluster, df = self.dependence.cluster, hat.bell_mccaffrey_df(w)
        by_cluster = cluster_sums(np.square(w[:, 0]) / np.square(w).sum(), cluster)
        distribution = replace(
            SamplingDistribution.of(w, noise.skewness, cluster, df),
            variance_shares=(by_cluster / np.sqrt(np.bincount(cluster)))[cluster],  # as df assumes
        )
        influence = hat.adjusted(w, CR2) * noise.residuals
        return AsymptoticallyLinear(values, influence, None, distribution)

    def finished(self, estimate: AsymptoticallyLinear, support: Support) -> AsymptoticallyLinear:
        """Step 2. The influence curves can be large, so they are scaled where they lie."""
        influence, distribution = estimate.influence, estimate.distribution
        assert distribution is not None, "step 1 comes first"
        if not support.of_proportions:
            distribution = distribution.not_binomial()
        self._scale(influence, support)
        factor, most_df = self.dependence.allowance(distribution.variance_shares, support.group)
        if factor != 1:
            influence *= factor
        df = np.minimum(np.maximum(distribution.df, self._fewest_df(support)), most_df)
        wilson = {
            arm.source: len(self.arm) * arm.standard_error[None]
            for arm in support.unanimous
            if arm.times.any()
        }
        distribution = replace(distribution, df=df, of_one_mean=support.of_one_mean)
        return replace(estimate, distribution=distribution, bias={**estimate.bias, **wilson})

    @abstractmethod
    def _scale(self, influence: Floats, support: Support) -> None: ...

    def _fewest_df(self, support: Support) -> Ints | int:
        return 0


class LeverageCorrection(Variance):
    fitted_once = True

    def _scale(self, influence: Floats, support: Support) -> None:
        """A subgroup's mean is one more fitted number, as far as the outcome model lacks it."""
        if support.subgroup is None:
            return
        (v, modelled), root = support.subgroup, np.sqrt(self.weights)
        basis, direction = modelled * root[:, None], v / root / np.linalg.norm(v / root)
        unmodelled = 1 - np.square(basis @ np.linalg.lstsq(basis, direction)[0]).sum()
        cluster = self.dependence.for_leverage
        leverage = unmodelled * np.bincount(cluster, direction**2)[cluster]
        influence /= np.sqrt(1 - leverage)[:, None]


class SampleSizeCorrection(Variance):
    fitted_once = False

    def _scale(self, influence: Floats, support: Support) -> None:
        """CR1's factor for G clusters; or for plain means, what gives Welch's variance."""
        cluster, n, observed = self.dependence.for_leverage, len(self.arm), support.observed
        if not support.plain_means:
            if (clusters := cluster.max() + 1) < n:
                influence *= np.sqrt(clusters / (clusters - 1) * (1 - 1 / n))
            return
        cell = cluster * (self.arm.max() + 1) + self.arm
        for times in time_blocks(n, observed.shape[1]):
            weights = observed[:, times] * self.weights[:, None]
            leverage = cluster_sums(weights, cell)[cell] / cluster_sums(weights, self.arm)[self.arm]
            influence[:, times if observed.shape[1] > 1 else slice(None)] /= np.sqrt(1 - leverage)

    def _fewest_df(self, support: Support) -> Ints:
        """Out-of-fold weights are noisy, which makes their own degrees of freedom too few."""
        cluster = self.dependence.cluster if is_clustered(self.dependence.cluster) else None
        units = counts(support.observed, support.group, self.arm.max() + 2, cluster)
        return np.minimum(_FEWEST_DF, units[list(support.arms)].min(axis=0) - 1)
