"""One curve of an estimate, and the linear maps that derive others from it.

How reports word a curve is in `captions.py`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError
from fate._numbers import time_texts
from fate.data.curves import calculus
from fate.data.sample.align import per_time
from fate.data.times import rounding
from fate.data.times.axis import Axis, trapezoid_weights
from fate.inference.distribution import SamplingDistribution
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.links import Link
from fate.inference.units import counts

Merge = Callable[[Sequence[AsymptoticallyLinear]], AsymptoticallyLinear]


@dataclass(frozen=True)
class Curve:
    """Values at T times, with what inference needs. A hole is a gap where times were left out."""

    key: dict[str, Any]  # the labels that tell this curve from the others of an estimate
    outcome: str
    contrast: str  # what is compared with what, in words
    axis: Axis
    times: Floats
    stretch: Ints  # T: numbers the runs of times that no hole interrupts
    estimate: AsymptoticallyLinear
    members: Mask  # n: the subjects of its arms and subgroup
    seen: Mask  # n × (T or 1): who is observed
    is_scalar: bool = (
        False  # whether it is a scalar, such as an average, whose time is only a label
    )
    long_name: str = ""  # the outcome's on an axis, if that is other than `outcome`
    subset: str = ""  # its subgroup, or its term of a projection, in words
    term: str = ""  # its main effect or interaction, in a factorial study
    integration_limits: tuple[
        Any, ...
    ] = ()  # for an integral: the ends of the intervals integrated over
    link: Link = field(default_factory=Link)
    smooth: bool = False  # whether it is a smooth function, with values between its times too
    is_instant: bool = False  # whether window() picked one time, to set beside another curve's all

    piecewise_constant: ClassVar[bool] = False  # whether it keeps each value until the next time

    @property
    def start(self) -> float:
        """Where its integrals begin."""
        return float(self.times[0])

    @property
    def values(self) -> Floats:
        return self.estimate.values

    @property
    def influence(self) -> Floats:
        return self.estimate.influence

    @property
    def distribution(self) -> SamplingDistribution:
        return cast(SamplingDistribution, self.estimate.distribution)

    @property
    def skew(self) -> Floats:
        return self.link.remaining_skew(self.distribution)

    @property
    def is_coefficient(self) -> bool:
        """Whether it is one of a regression's, which are each on their own scale."""
        return ("covariate" if self.term else "term") in self.key

    @property
    def labels(self) -> pd.Index:
        return self.axis.labels(self.times)

    def grid(self, index: pd.Index) -> Any:
        """The public `grid` of an estimate with this index, whose curves are of this kind."""
        return np.array(index.unique("time").sort_values())

    def null_values(self, null: Any) -> Floats:
        """The user's null curve at these times."""
        return per_time(null, self.axis, self.times, "null=")

    @property
    def trapezoid_weights(self) -> Floats:
        """The weights of the trapezoid rule."""
        return trapezoid_weights(self.times, self.stretch)

    @property
    def n_observed(self) -> Ints:
        """How many subjects each time rests on."""
        return np.broadcast_to(counts(self.seen, self.members.astype(int), 2)[1], len(self.times))

    def n_observed_at(self, times: Floats) -> Ints:
        return self.n_observed[np.abs(self.times - times[:, None]).argmin(axis=1)]

    @property
    def defined_between_times(self) -> bool:
        return self.smooth or self.piecewise_constant

    @property
    def has_holes(self) -> bool:
        return bool(self.stretch[0] != self.stretch[-1])

    def _seen_at(self, times: Mask | Ints) -> Mask:
        return self.seen[:, times] if self.seen.shape[1] > 1 else self.seen

    def _interval_ends(self, low: float, high: float) -> tuple[Any, ...]:
        """The ends of each run of times, cut to the range from `low` to `high`."""
        ends = np.clip([self.times[[run.start, run.stop - 1]] for run in self.runs()], low, high)
        return tuple(self.axis.labels(ends[ends[:, 0] < ends[:, 1]].ravel()))

    def same_range_as(self, other: Curve) -> bool:
        """Whether two integrals are over the same intervals, up to the earlier of their ends."""
        if self.is_scalar or not (self.integration_limits and other.integration_limits):
            return self.integration_limits == other.integration_limits or not self.is_scalar
        last = min(self.integration_limits[-1], other.integration_limits[-1])
        return [t for t in self.integration_limits if t < last] == [
            t for t in other.integration_limits if t < last
        ]

    def runs(self) -> Iterator[slice]:
        """The positions of each run of times between holes."""
        edges = [0, *(np.flatnonzero(np.diff(self.stretch)) + 1), len(self.times)]
        return map(slice, edges[:-1], edges[1:], strict=True)

    def significant_runs(self, low: Any, high: Any) -> list[tuple[int, int, int]]:
        """The first and last position, and the sign, of each run where a band excludes the null."""
        above, below = np.asarray(low) > self.link.null, np.asarray(high) < self.link.null
        signs = above.astype(int) - below.astype(int)
        cuts = np.flatnonzero((np.diff(signs) != 0) | (np.diff(self.stretch) != 0)) + 1
        runs = zip([0, *cuts], [*cuts, len(signs)], strict=True)
        return [(start, stop - 1, int(signs[start])) for start, stop in runs if signs[start]]

    def peak(self, first: int, last: int) -> int:
        """The position in a run at which the estimate is furthest from the null."""
        return first + int(np.abs(self.values[first : last + 1] - self.link.null).argmax())

    def at(self, keep: Mask | Ints) -> Self:
        """The curve at some of its times. Any that are left out between them become holes."""
        at = np.arange(len(self.times))[keep]
        if np.array_equal(at, np.arange(len(self.times))):
            return self
        return replace(
            self,
            times=self.times[at],
            stretch=self.stretch[at] + at - np.arange(len(at)),
            estimate=self.estimate.at(at),
            seen=self._seen_at(at),
        )

    def time_range(self, start: Any, stop: Any) -> tuple[float, float]:
        """The user's limits as times, cut to the range that the curve has."""
        first, last = self.start, float(self.times[-1])
        low = first if start is None else float(self.axis.times(start, "start")[0])
        high = last if stop is None else float(self.axis.times(stop, "stop")[0])
        low, high = map(self._snapped_to_grid, (low, high))
        if low > high or low > last or high < first:
            raise self._no_times_error(start, stop)
        return max(low, first), min(high, last)

    def _snapped_to_grid(self, time: float) -> float:
        (at,) = rounding.find(np.array([time]), self.times)
        return time if at < 0 else float(self.times[at])

    def _no_times_error(self, start: Any, stop: Any) -> FateError:
        labels = self.axis.texts(self.times) or time_texts(self.labels)
        return FateError(
            f"The estimate has no times from {start} to {stop}. They run from {labels[0]} to "
            f"{labels[-1]}" + (", with holes." if self.has_holes else ".")
        )

    def window(self, start: Any, stop: Any) -> Curve:
        low, high = self.time_range(start, stop)
        if not (inside := (self.times >= low) & (self.times <= high)).any():
            raise self._no_times_error(start, stop)
        return replace(self.at(inside), is_instant=bool(inside.sum() == 1))

    def average(self, start: Any, stop: Any) -> Curve:
        """The mean of the linear interpolant between two limits, which need not be grid times."""
        low, high = self.time_range(start, stop)
        # Each step of the grid adds its length inside the range, times the interpolant's value at
        # the middle of that part.
        left, right = self.times[:-1], self.times[1:]
        lower, upper = np.clip(low, left, right), np.clip(high, left, right)
        length = np.where(np.diff(self.stretch) == 0, upper - lower, 0)
        toward_right = ((lower + upper) / 2 - left) / (right - left)
        weights = np.append(length * (1 - toward_right), 0) + np.append(0, length * toward_right)
        if not weights.any():  # isolated times only
            weights = np.isin(self.times, self.window(start, stop).times).astype(float)
        weights /= weights.sum()
        return replace(
            self,
            times=np.array([(low + high) / 2]),
            stretch=np.zeros(1, dtype=int),
            estimate=self.weighted_mean(weights),
            seen=np.asarray(self._seen_at(weights > 0).any(axis=1, keepdims=True)),
            is_scalar=True,
            integration_limits=self.integration_limits
            if self.is_scalar
            else self._interval_ends(low, high),
        )

    def weighted_mean(self, weights: Floats) -> AsymptoticallyLinear:
        """The mean of a ratio is geometric, so that a halving and a doubling cancel."""
        if self.link.kind != "log":
            return self.estimate @ weights[:, None]
        logs = self.on_link_scale().estimate @ weights[:, None]
        return logs.exp() * self.link.factor + self.link.offset

    def on_link_scale(self) -> Curve:
        """The logarithm of a ratio; or any other curve as it is."""
        if (link := self.link).kind != "log":
            return self
        return replace(
            self.transformed(lambda x: ((x - link.offset) / link.factor).log()), link=Link()
        )

    def without_influence(self) -> Curve:
        return self.transformed(lambda x: replace(x, influence=np.empty((0, 0)), bias={}))

    def transformed(
        self, change: Callable[[AsymptoticallyLinear], AsymptoticallyLinear], linear: bool = False
    ) -> Self:
        """The curve with `change` applied to its estimate. A `linear` one takes any values."""
        return replace(self, estimate=change(self.estimate))

    def cumulative(self) -> Curve:
        if len(self.times) == 1:
            raise FateError(f"{self.outcome!r} is a single value, so there is nothing to add up.")
        half_steps = np.where(np.diff(self.stretch) == 0, np.diff(self.times) / 2, 0)

        def integral(values: Floats) -> Floats:
            total = np.zeros(values.shape)
            np.add(values[..., 1:], values[..., :-1], out=total[..., 1:])
            total[..., 1:] *= half_steps
            return np.cumsum(total, axis=-1, out=total)

        return replace(
            self,
            estimate=self.estimate.mapped(integral, absolute=integral),
            seen=np.logical_or.accumulate(self.seen, axis=1),
            integration_limits=self._interval_ends(self.times[0], self.times[-1]),
            link=Link(),
        )

    def derivative(self, order: int) -> Curve:
        """By finite differences within each run of times. A run that is too short is left out."""
        if self.piecewise_constant or self.axis.dimensions != 1 or self.is_scalar:
            raise FateError(
                "derivative() is for a curve over time, and this is a step function, a surface or "
                "a single value. For a rate, take the difference of two window()s."
            )
        matrix, defined = calculus.differences(self.times, self.stretch, order)
        if not defined.any():
            raise FateError(f"A derivative of order {order} needs {order + 1} times in a row.")
        estimate = self.estimate.mapped(lambda x: x @ matrix.T, lambda x: x @ abs(matrix).T)
        slopes = replace(self, estimate=estimate, link=Link(), long_name="", integration_limits=())
        return slopes.at(defined)

    def shared_times(self, other: Curve) -> tuple[Ints, Ints]:
        """The positions of the times that both curves have: in this one, and in the other."""
        a, b = self, other
        if a.is_scalar or b.is_scalar:
            return np.arange(len(a.times)), np.arange(len(b.times))
        if a.axis.kind != b.axis.kind or type(a.axis) is not type(b.axis):
            raise FateError("Only curves on the same kind of time can be combined.")
        if not a.same_range_as(b):
            raise FateError(
                "These curves were added up over different stretches of time. Subtract "
                "first, as in (a - b).cumulative(), or take a common window() first."
            )
        if not a.axis.shares_unit(b.axis):
            raise FateError(
                f"One estimate counts time by the {a.axis.name} and the other by the "
                f"{b.axis.name}. Fit both in one unit."
            )
        other_times = a.axis.times_of(b.axis, b.times, "The other estimate")
        order = np.argsort(other_times)
        matches = rounding.find(a.times, other_times[order])
        shared = matches >= 0
        self._check_overlap(other, int(shared.sum()))
        return np.flatnonzero(shared), order[matches[shared]]

    def _check_overlap(self, other: Curve, n_shared: int) -> None:
        """Refuses to combine two curves that share under half of the shorter one's times."""
        if 2 * n_shared < min(len(self.times), len(other.times)):
            raise FateError("The two estimates are not at the same times. Fit both with one grid=.")

    def combined(
        self, other: Curve, rows: Ints | slice, operation: Callable[[Any, Any], Any], sign: str
    ) -> Curve:
        """`operation(self, other)` at the times that both have. A scalar serves at every time.

        `rows` puts `other`'s subjects in this curve's order, and `sign` is the operation's symbol.
        """
        in_self, in_other = self.shared_times(other)
        a, b = self.at(in_self), other.at(in_other)
        estimate: AsymptoticallyLinear = operation(a.estimate, b.estimate.reordered(rows))
        if sign in "+-":
            estimate = _snapped_to_zero(estimate, a)

        def words(first: str, second: str, form: str = "({}) {} ({})") -> str:
            return first if first == second else form.format(first or "all", sign, second or "all")

        template = b.reordered(rows) if a.is_scalar and not b.is_scalar else a
        return replace(
            template.transformed(lambda _: estimate),
            outcome=words(a.outcome, b.outcome, "{} {} {}"),
            long_name=a.long_name if a.long_name == b.long_name and sign in "+-" else "",
            contrast=words(a.contrast, b.contrast),
            subset=words(a.subset, b.subset),
            # Times that only the finer of two grids has are dropped, but make no holes.
            stretch=self.stretch[in_self] + other.stretch[in_other],
            members=a.members | b.members[rows],
            seen=(a.seen & a.members[:, None]) | (b.seen & b.members[:, None])[rows],
            link=Link(),
        )

    def merged_with(self, others: Sequence[Curve], merge: Merge) -> Curve:
        """One curve from several at the same times."""
        return replace(self, estimate=merge([curve.estimate for curve in (self, *others)]))

    def as_kind[CurveT: Curve](self, kind: type[CurveT], **changes: Any) -> CurveT:
        """The curve as another class of curve. `changes` has any fields that only that one has."""
        return kind(**{field.name: getattr(self, field.name) for field in fields(Curve)} | changes)

    def reordered(self, rows: Ints | slice) -> Self:
        return self.transformed(lambda estimate: estimate.reordered(rows), linear=True)


def _snapped_to_zero(difference: AsymptoticallyLinear, operand: Curve) -> AsymptoticallyLinear:
    """The difference with zeros where only rounding is left, as in an estimate less itself."""
    values, influence = difference.values, difference.influence
    tolerance = 1e-10 if operand.influence.dtype == float else 5e-7  # double or single precision
    noise = tolerance * np.abs(operand.influence).max(axis=0)
    cancelled = (np.abs(influence).max(axis=0) <= noise) & (noise > 0)
    influence[:, cancelled] = 0
    negligible = np.abs(values) <= noise + 1e-12 * np.abs(operand.values)
    values[(cancelled | ~influence.any(axis=0)) & negligible] = 0
    bias = {source: np.where(cancelled, 0, rows) for source, rows in difference.bias.items()}
    return replace(difference, bias=bias)
