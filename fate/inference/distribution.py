"""How far an estimate's t value is from normal: its degrees of freedom and its skewness.

Both follow from the outcome weights w, the weight that each subject's own outcome has in the
estimate. With g the skewness of the noise, the estimate's is `g sum w³ / (sum w²)^1.5`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from fate._arrays import Floats, Ints, Mask, safe_divide, sum_of
from fate.inference.few_events import BinomialVariance, FewEvents
from fate.inference.units import cluster_sums

# The part of its skewness that a contrast's intervals adjust for. Tuned on simulated skewed
# studies, where the whole of it over-covers. One arm's mean needs the whole.
_PART_OF_A_CONTRASTS_SKEW = 0.5
_SKEW_PER_LOG_ERROR = 1.5  # what a logarithm takes out, at half its rate of 3 (Hall 1992)


@dataclass(frozen=True)
class SamplingDistribution:
    df: Floats  # T
    skew: Floats  # T
    variance_shares: Floats  # n: which subjects carry the variance. Only its direction matters.
    binomial: BinomialVariance  # how the variance changes with the value, for proportions
    of_one_mean: bool = False  # whether it is one arm's mean, and no contrast
    few_events: FewEvents = field(default_factory=FewEvents.none)  # where limits must be wider

    @property
    def skew_to_adjust_for(self) -> Floats:
        return self.skew if self.of_one_mean else self.skew * _PART_OF_A_CONTRASTS_SKEW

    @classmethod
    def of(
        cls, outcome_weights: Floats, noise_skew: Floats, cluster: Ints, df: Floats | None = None
    ) -> SamplingDistribution:
        """`outcome_weights` is n × (T or 1). The default `df` are Satterthwaite's."""
        variances = np.square(cluster_sums(np.abs(outcome_weights), cluster))
        if df is None:
            df = np.maximum(satterthwaite_df(variances) - 1, 1)
        by_cluster = variances @ safe_divide(1, variances.sum(axis=0)) / outcome_weights.shape[1]
        skew = noise_skew * _third_moment(outcome_weights)
        variance_shares = (by_cluster / np.sqrt(np.bincount(cluster)))[cluster]
        binomial = BinomialVariance.none(len(skew))
        return cls(np.broadcast_to(df, skew.shape), skew, variance_shares, binomial)

    @classmethod
    def joined(cls, parts: Sequence[SamplingDistribution]) -> SamplingDistribution:
        """One after another in time."""
        df = np.concatenate([part.df for part in parts])
        shares = sum_of(part.variance_shares * len(part.df) for part in parts) / len(df)
        binomial = BinomialVariance.joined([part.binomial for part in parts])
        skew = np.concatenate([part.skew for part in parts])
        return cls(df, skew, shares, binomial, all(part.of_one_mean for part in parts))

    def at(self, times: Ints | slice) -> SamplingDistribution:
        return replace(
            self,
            df=self.df[times],
            skew=self.skew[times],
            binomial=self.binomial.at(times),
            few_events=self.few_events.at(times, len(self.df)),
        )

    def scaled(self, slope: Floats) -> SamplingDistribution:
        skew, binomial = self.skew * np.sign(slope), self.binomial.scaled(slope)
        return replace(
            self,
            df=np.broadcast_to(self.df, skew.shape),
            skew=skew,
            binomial=binomial,
            few_events=self.few_events.scaled(slope),
        )

    def not_binomial(self) -> SamplingDistribution:
        return replace(self, binomial=BinomialVariance.none(len(self.df)))

    def of_logarithm(self, standard_errors: Floats) -> SamplingDistribution:
        """A logarithm with these standard errors takes out some right skew, and at most all."""
        removed = self.skew.clip(0, _SKEW_PER_LOG_ERROR * standard_errors)
        return replace(self, skew=self.skew - removed, few_events=self.few_events.of_logarithm())

    def with_kurtosis_of(self, influence: Floats) -> SamplingDistribution:
        """Caps the df at what these units' influence curves (m × T) show their variance to have.

        A sum of squares S has `df = 2 S² / Var(S)`, and `Var(S) = sum phi⁴ - S² / m`. That is very
        noisy at one time, so its inverse is averaged over all.
        """
        squares = np.square(influence, dtype=float)
        squares = squares[:, squares.any(axis=0)]
        if not squares.size:
            return self
        inverse_df = np.mean(1 / satterthwaite_df(squares) - 1 / len(squares)) / 2
        return replace(self, df=np.minimum(self.df, 1 / max(inverse_df, 1e-12)))

    def of_sum_over_times(
        self, linear: Callable[[Floats], Floats], absolute: Callable[[Floats], Floats]
    ) -> SamplingDistribution:
        """The weighted harmonic mean of the times' df, and the weighted mean of their skewness."""
        total = absolute(np.ones(len(self.df)))
        df = np.where(total > 0, safe_divide(total, absolute(1 / self.df)), self.df[0])
        skew = safe_divide(linear(self.skew), total)
        few_events = self.few_events.of_sum_over_times(linear, len(self.df))
        return replace(self, df=df, skew=skew, few_events=few_events).not_binomial()

    def of_sum_with(
        self, other: SamplingDistribution, variance: Floats, other_variance: Floats, of_sum: Floats
    ) -> SamplingDistribution:
        """The distribution of a sum of two estimates, given their variances and the sum's."""
        terms = _TwoTerms(self, other, variance, other_variance, of_sum)
        return SamplingDistribution(
            df=terms.df(),
            skew=terms.skew(),
            variance_shares=terms.variance_shares(),
            binomial=BinomialVariance.of_sum([self.binomial, other.binomial], [terms.a, terms.b]),
            of_one_mean=self.of_one_mean and other.of_one_mean and bool(terms.overlap > 0.5),
            few_events=self.few_events.of_sum_with(other.few_events, len(of_sum)),
        )


class _TwoTerms:
    """How the two terms of a sum are related, and what that makes of the sum's distribution.

    Attributes
    ----------
    a, b
        Each term's share of the two variances, at each time.
    overlap
        0 if different subjects carry the two variances, and 1 if the same ones do.
    cancelled
        The share of the two variances that cancels, as the control's does between two contrasts.
    """

    def __init__(
        self,
        first: SamplingDistribution,
        second: SamplingDistribution,
        first_variance: Floats,
        second_variance: Floats,
        variance_of_sum: Floats,
    ) -> None:
        self.first, self.second, total = first, second, first_variance + second_variance
        self.a = np.where(total > 0, safe_divide(first_variance, total), 0.5)
        self.b = 1 - self.a
        norms = np.linalg.norm(first.variance_shares) * np.linalg.norm(second.variance_shares)
        self.overlap = first.variance_shares @ second.variance_shares / norms if norms else 1
        lost = safe_divide(total - variance_of_sum, total).mean()
        self.cancelled = np.clip(lost, 0, min(self.overlap, 1 - self.overlap))

    def df(self) -> Floats:
        """Welch and Satterthwaite's rule, if different subjects carry the two variances.

        If the same ones do, both are estimated from the same noise, and nothing is gained. Nor is
        anything gained by a part that cancels.
        """
        x, y = self.a / np.sqrt(self.first.df), self.b / np.sqrt(self.second.df)
        return np.asarray(1 / (x**2 + y**2 + 2 * (self.overlap + self.cancelled) * x * y))

    def skew(self) -> Floats:
        """The skewness lies between that of independent terms and that of proportional ones."""
        a, b, first, second = self.a, self.b, self.first.skew, self.second.skew
        if_independent = first * a**1.5 + second * b**1.5
        if_same = (first * a**0.5 + second * b**0.5) / (a**0.5 + b**0.5)
        return np.asarray(self.overlap * if_same + (1 - self.overlap) * if_independent)

    def variance_shares(self) -> Floats:
        """Each subject's share. What cancels is taken from the subjects who carry both terms."""
        first = self.a.mean() * self.first.variance_shares
        second = self.b.mean() * self.second.variance_shares
        shared = 2 * np.minimum(first, second)
        gone = shared * min(self.cancelled * np.sum([first, second]) / (shared.sum() or 1), 1)
        return np.asarray((first + second - gone) / (1 - self.cancelled))


def satterthwaite_df(variances: Floats) -> Floats:
    """How many equal units would estimate a sum of these variances (units × T) as well."""
    return safe_divide(variances.sum(axis=0) ** 2, np.einsum("it,it->t", variances, variances))


def skewness(residuals: Floats, observed: Mask) -> Floats:
    """The noise's skewness at each time, from all arms' residuals (zero where unobserved).

    A small arm's own would not do: the samples whose band misses are those that lack its tail.
    """
    size = np.maximum(observed.sum(axis=0), 1)
    centre = np.ones(len(residuals)) @ residuals / size
    centred = residuals - centre if observed.all() else (residuals - centre) * observed
    return np.asarray(_third_moment(centred) * np.sqrt(size))


def _third_moment(values: Floats) -> Floats:
    """`sum x³ / (sum x²)^1.5` down each column."""
    squares = values * values
    cubes = np.einsum("it,it->t", squares, values)
    return safe_divide(cubes, (np.ones(len(values)) @ squares) ** 1.5)


def to_t(critical: float | Floats, df: Floats) -> Floats:
    """The t quantile with the same tail as the Gaussian one."""
    return -special.stdtrit(df, special.ndtr(-critical))


def to_gaussian(t: Floats, df: Floats | float) -> Floats:
    """The size of the Gaussian quantile with the same tail as the t one."""
    return -special.ndtri(special.stdtr(df, -np.abs(t)))


def cornish_fisher(critical: Floats, skew: Floats) -> tuple[Floats, Floats]:
    """The critical values below and above: `c + |k| (2 c² + 1) / 6` on the long side, else c.

    The expansion means nothing once its term outgrows c, so the long side stops at 2 c.
    """
    extra = np.clip(skew * (2 * critical**2 + 1) / 6, -critical, critical)
    return critical + np.maximum(-extra, 0), critical + np.maximum(extra, 0)


def inverse_cornish_fisher(t: Floats, skew: Floats) -> Floats:
    """The critical value whose adjusted interval just reaches a null t standard errors below."""
    a = np.maximum(-skew * np.sign(t), 0) / 6
    size = np.minimum(np.abs(t), 1e150)
    beyond = np.maximum(size - a, 0)
    return np.maximum(2 * beyond / (1 + np.sqrt(1 + 8 * a * beyond)), size / 2)
