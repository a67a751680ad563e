"""Numbers that know their own error. Arithmetic on them is the delta method."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias, cast

import numpy as np

from fate._arrays import Floats, Ints, added, by_time, squares
from fate._factored import written
from fate.inference.footing import Footing, ratio
from fate.inference.units import Clusters

Exact: TypeAlias = Floats | float
_MOST_IN_DOUBLE = 2**23  # numbers; more influence curves than that are kept to seven digits


@dataclass(frozen=True)
class Estimated:
    """Values at T times. To first order, their error is the mean of the n influence curves.

    While a design builds an estimate, `load` follows its derivative in each subject's own outcome.
    The design then turns that into a `footing`. A single time spreads over T, as in numpy.
    """

    values: Floats  # T
    influence: Floats  # n × T
    load: Floats | None = None  # n × (T or 1)
    footing: Footing | None = None
    # Errors that no subject holds, such as a smoother's bias. Their rows count as further units.
    bias: Mapping[Hashable, Floats] = field(default_factory=dict)

    __array_ufunc__ = None  # so that `array * estimated` comes here

    @property
    def error(self) -> Estimated:
        """The same influence, about a value of zero."""
        return replace(self, values=np.zeros_like(self.values))

    def _bias(self, change: Callable[[Floats], Floats]) -> dict[Hashable, Floats]:
        shaped = {k: np.broadcast_to(b, (len(b), len(self.values))) for k, b in self.bias.items()}
        return {source: change(rows) for source, rows in shaped.items()}

    def _chain(self, values: Floats, slope: Exact) -> Estimated:
        """`f(self)`, given the value and the derivative of f."""
        return Estimated(
            values,
            self.influence * slope,
            None if self.load is None else self.load * slope,
            self.footing and self.footing.scaled(np.asarray(slope)),
            self._bias(lambda rows: rows * slope),
        )

    def __add__(self, other: Estimated | Exact) -> Estimated:
        if not isinstance(other, Estimated):
            return replace(self, values=self.values + other)
        loads = [load for load in (self.load, other.load) if load is not None]
        footing = self.footing or other.footing
        if self.footing and other.footing:
            variances = (squares(x.influence) for x in (self, other))
            footing = self.footing.plus(other.footing, *variances)
        return Estimated(
            self.values + other.values,
            self.influence + other.influence,
            added(loads) if loads else None,
            footing,
            {**self.bias} | {key: b + self.bias.get(key, 0) for key, b in other.bias.items()},
        )

    def __mul__(self, other: Estimated | Exact) -> Estimated:
        if isinstance(other, Estimated):
            return self * other.values + other.error * self.values
        return self._chain(self.values * other, other) if np.any(other != 1) else self

    def __truediv__(self, other: Estimated | Exact) -> Estimated:
        return self * other**-1.0

    def __pow__(self, power: float) -> Estimated:
        """At zero, where a root has no derivative, the result counts as exact."""
        values = self.values**power
        return self._chain(values, power * ratio(values, self.values))

    def __neg__(self) -> Estimated:
        return self * -1

    def __sub__(self, other: Estimated | Exact) -> Estimated:
        return self + -other

    __radd__ = __add__
    __rmul__ = __mul__

    def exp(self) -> Estimated:
        return self._chain(np.exp(self.values), np.exp(self.values))

    def log(self) -> Estimated:
        return self._chain(np.log(self.values), 1 / self.values)

    def __matmul__(self, matrix: Any) -> Estimated:
        """Weighted sums over time: an average, a smoother. `matrix` has a row a time."""

        def times(x: Floats, by: Floats) -> Floats:
            return np.asarray(by_time(x, by.astype(x.dtype)), float)  # with no copy of a compact x

        return self.mapped(lambda x: times(x, matrix), lambda x: times(x, abs(matrix)))

    def mapped(
        self, linear: Callable[[Floats], Floats], absolute: Callable[[Floats], Floats] | None = None
    ) -> Estimated:
        """A linear map along time. One with negative weights also needs its `absolute` twin."""
        footing = self.footing and self.footing.mixed(linear, absolute or linear)
        return Estimated(
            linear(self.values), linear(self.influence), None, footing, self._bias(linear)
        )

    def at(self, times: Ints | slice) -> Estimated:
        footing = self.footing and self.footing.at(times)
        bias = self._bias(lambda rows: rows[:, times])
        return Estimated(self.values[times], self.influence[:, times], None, footing, bias)

    def reordered(self, subjects: Ints | slice) -> Estimated:
        footing = self.footing and replace(self.footing, carried=self.footing.carried[subjects])
        return Estimated(self.values, self.influence[subjects], None, footing, self.bias)


def mean(scores: Floats, load: Floats | None = None) -> Estimated:
    """The mean of the subjects' scores (n × T)."""
    values = np.ones(len(scores)) @ scores / len(scores)
    return Estimated(values, scores - values, load)


def term(influence: Floats, load: Floats | None = None) -> Estimated:
    """What fitting a model adds to an estimate: nothing to its value, but some to its error."""
    return Estimated(np.zeros(influence.shape[1]), influence, load)


def total(parts: Iterable[Estimated | float]) -> Estimated:
    return cast(Estimated, added(parts))


def collected(blocks: Iterable[Sequence[Estimated]], times: int) -> list[Estimated]:
    """Several curves, from consecutive blocks of their times. Only one block is held at once."""
    curves: list[Estimated] = []
    footings: list[list[Footing]] = []
    start = 0
    for block in blocks:
        if not curves:
            shape = (len(block[0].influence), times)
            dtype = np.float32 if len(block) * shape[0] * times > _MOST_IN_DOUBLE else np.float64
            if len(block[0].values) == times:
                return [replace(b, influence=written(b.influence, dtype)) for b in block]
            curves = [Estimated(np.empty(times), np.empty(shape, dtype)) for _ in block]
            footings = [[] for _ in block]
        own = slice(start, start := start + len(block[0].values))
        for curve, parts, part in zip(curves, footings, block, strict=True):
            curve.values[own], curve.influence[:, own] = part.values, part.influence
            parts += [part.footing] if part.footing else []
    return [replace(c, footing=Footing.joined(f)) for c, f in zip(curves, footings, strict=True)]


def independent_units(estimates: Sequence[Estimated], dependence: Clusters) -> list[Floats]:
    """Each estimate's rows: its units, and then the biases of all the sources involved."""
    sizes = {key: len(rows) for one in estimates for key, rows in one.bias.items()}
    found = []
    for one in estimates:
        rows, times = dependence.units(one.influence), len(one.values)
        biases = [np.broadcast_to(one.bias.get(k, 0.0), (size, times)) for k, size in sizes.items()]
        found.append(np.vstack([rows, *biases], dtype=rows.dtype) if biases else rows)
    return found
