"""Estimates with their influence curves. Arithmetic on them is the delta method."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np

from fate._arrays import Floats, Ints, matmul_by_time, safe_divide, sum_of, sum_of_squares
from fate._factored import dense
from fate.inference.distribution import SamplingDistribution
from fate.inference.units import Clusters

type Exact = Floats | float
_MOST_IN_DOUBLE = 2**23  # numbers; more influence curves than that are kept to seven digits


@dataclass(frozen=True)
class AsymptoticallyLinear:
    """Values at T times. To first order, their error is the mean of the n influence curves.

    `outcome_weights` is the derivative in each subject's outcome, tracked while a design builds the
    estimate, and later turned into a `distribution`. A single time broadcasts to T, as in numpy.
    """

    values: Floats  # T
    influence: Floats  # n × T
    outcome_weights: Floats | None = None  # n × (T or 1)
    distribution: SamplingDistribution | None = None
    # Errors that are not due to sampling subjects, such as a smoother's bias, by source. Each row
    # enters the variance as the influence curve of one more independent unit.
    bias: Mapping[Hashable, Floats] = field(default_factory=dict)

    __array_ufunc__ = None  # so that `array * estimate` comes here

    @property
    def error(self) -> AsymptoticallyLinear:
        """The estimate less its value: zero, with the estimate's influence curves."""
        return replace(self, values=np.zeros_like(self.values))

    def _mapped_bias(self, change: Callable[[Floats], Floats]) -> dict[Hashable, Floats]:
        shaped = {k: np.broadcast_to(b, (len(b), len(self.values))) for k, b in self.bias.items()}
        return {source: change(rows) for source, rows in shaped.items()}

    def _chain(self, values: Floats, slope: Exact) -> AsymptoticallyLinear:
        """`f(self)`, given the value and the derivative of f."""
        return AsymptoticallyLinear(
            values,
            self.influence * slope,
            None if self.outcome_weights is None else self.outcome_weights * slope,
            self.distribution and self.distribution.scaled(np.asarray(slope)),
            self._mapped_bias(lambda rows: rows * slope),
        )

    def _curved(self, values: Floats, slope: Floats) -> AsymptoticallyLinear:
        """`f(self)` for an f that is not linear, so that it is no difference of proportions."""
        result = self._chain(values, slope)
        return replace(
            result, distribution=result.distribution and result.distribution.not_binomial()
        )

    def __add__(self, other: AsymptoticallyLinear | Exact) -> AsymptoticallyLinear:
        if not isinstance(other, AsymptoticallyLinear):
            return replace(self, values=self.values + other)
        weights = [x.outcome_weights for x in (self, other) if x.outcome_weights is not None]
        influence, distribution = (
            self.influence + other.influence,
            self.distribution or other.distribution,
        )
        if self.distribution and other.distribution:
            variances = map(sum_of_squares, (self.influence, other.influence, influence))
            distribution = self.distribution.of_sum_with(other.distribution, *variances)
        return AsymptoticallyLinear(
            self.values + other.values,
            influence,
            sum_of(weights) if weights else None,
            distribution,
            {**self.bias} | {key: b + self.bias.get(key, 0) for key, b in other.bias.items()},
        )

    def __mul__(self, other: AsymptoticallyLinear | Exact) -> AsymptoticallyLinear:
        if isinstance(other, AsymptoticallyLinear):
            return self * other.values + other.error * self.values
        return self._chain(self.values * other, other) if np.any(other != 1) else self

    def __truediv__(self, other: AsymptoticallyLinear | Exact) -> AsymptoticallyLinear:
        return self * other**-1.0

    def __pow__(self, power: float) -> AsymptoticallyLinear:
        """At zero, where a root has no derivative, the result counts as exact."""
        values = self.values**power
        return self._curved(values, power * safe_divide(values, self.values))

    def __neg__(self) -> AsymptoticallyLinear:
        return self * -1

    def __sub__(self, other: AsymptoticallyLinear | Exact) -> AsymptoticallyLinear:
        return self + -other

    __radd__ = __add__
    __rmul__ = __mul__

    def exp(self) -> AsymptoticallyLinear:
        return self._curved(np.exp(self.values), np.exp(self.values))

    def log(self) -> AsymptoticallyLinear:
        return self._curved(np.log(self.values), 1 / self.values)

    def __matmul__(self, matrix: Any) -> AsymptoticallyLinear:
        """Weighted sums over time: an average, a smoother. `matrix` has a row a time."""

        def times(x: Floats, by: Floats) -> Floats:
            by = by.astype(x.dtype)  # so that an x in single precision is not copied
            return np.asarray(matmul_by_time(x, by), float)

        return self.mapped(lambda x: times(x, matrix), lambda x: times(x, abs(matrix)))

    def mapped(
        self, linear: Callable[[Floats], Floats], absolute: Callable[[Floats], Floats]
    ) -> AsymptoticallyLinear:
        """A linear map along time. `absolute` is the same map with the absolute weights.

        The degrees of freedom need that one. If no weight is negative, the two are the same.
        """
        distribution = self.distribution and self.distribution.of_sum_over_times(linear, absolute)
        return AsymptoticallyLinear(
            linear(self.values),
            linear(self.influence),
            None,
            distribution,
            self._mapped_bias(linear),
        )

    def at(self, times: Ints | slice) -> AsymptoticallyLinear:
        distribution = self.distribution and self.distribution.at(times)
        bias = self._mapped_bias(lambda rows: rows[:, times])
        return AsymptoticallyLinear(
            self.values[times], self.influence[:, times], None, distribution, bias
        )

    def reordered(self, subjects: Ints | slice) -> AsymptoticallyLinear:
        distribution = self.distribution and replace(
            self.distribution, variance_shares=self.distribution.variance_shares[subjects]
        )
        return AsymptoticallyLinear(
            self.values, self.influence[subjects], None, distribution, self.bias
        )


def mean(scores: Floats, outcome_weights: Floats | None = None) -> AsymptoticallyLinear:
    """The mean of the subjects' scores (n × T)."""
    values = np.ones(len(scores)) @ scores / len(scores)
    return AsymptoticallyLinear(values, scores - values, outcome_weights)


def nuisance_correction(
    influence: Floats, outcome_weights: Floats | None = None
) -> AsymptoticallyLinear:
    """What fitting a nuisance model adds to an estimate's influence curves. Its value is zero."""
    return AsymptoticallyLinear(np.zeros(influence.shape[1]), influence, outcome_weights)


def total(parts: Iterable[AsymptoticallyLinear | float]) -> AsymptoticallyLinear:
    return cast(AsymptoticallyLinear, sum_of(parts))


def side_by_side(parts: Sequence[AsymptoticallyLinear]) -> AsymptoticallyLinear:
    """One estimate, with the parts one after another in time."""
    if len(parts) == 1:
        return parts[0]
    return AsymptoticallyLinear(
        np.concatenate([part.values for part in parts]),
        np.hstack([part.influence for part in parts]),
        distribution=SamplingDistribution.joined([p.distribution for p in parts if p.distribution]),
    )


def storage_type(numbers: int) -> Any:
    return np.float32 if numbers > _MOST_IN_DOUBLE else np.float64


def collected(
    blocks: Iterable[Sequence[AsymptoticallyLinear]], times: int
) -> list[AsymptoticallyLinear]:
    """Several curves, from consecutive blocks of their times. Only one block is held at once."""
    curves: list[AsymptoticallyLinear] = []
    distributions: list[list[SamplingDistribution]] = []
    start = 0
    for block in blocks:
        if not curves:
            shape = (len(block[0].influence), times)
            dtype = storage_type(len(block) * shape[0] * times)
            if len(block[0].values) == times:
                return [replace(b, influence=dense(b.influence, dtype)) for b in block]
            curves = [AsymptoticallyLinear(np.empty(times), np.empty(shape, dtype)) for _ in block]
            distributions = [[] for _ in block]
        columns = slice(start, start := start + len(block[0].values))
        for curve, parts, part in zip(curves, distributions, block, strict=True):
            curve.values[columns], curve.influence[:, columns] = part.values, part.influence
            if part.distribution:
                parts.append(part.distribution)
    return [
        replace(curve, distribution=SamplingDistribution.joined(parts))
        for curve, parts in zip(curves, distributions, strict=True)
    ]


def independent_units(
    estimates: Sequence[AsymptoticallyLinear], dependence: Clusters
) -> list[Floats]:
    """Each estimate's influence curves by independent unit, then a row for each bias."""
    sizes = {key: len(rows) for estimate in estimates for key, rows in estimate.bias.items()}
    rows_by_estimate = []
    for estimate in estimates:
        rows, times = dependence.units(estimate.influence), len(estimate.values)
        biases = [
            np.broadcast_to(estimate.bias.get(k, 0.0), (size, times)) for k, size in sizes.items()
        ]
        rows_by_estimate.append(np.vstack([rows, *biases], dtype=rows.dtype) if biases else rows)
    return rows_by_estimate
