"""One curve of an estimate, and the linear maps that derive others from it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError
from fate._numbers import time_texts
from fate.data.curves.support import counts
from fate.data.sample.align import per_time
from fate.data.times import rounding
from fate.data.times.axis import Axis, spacing
from fate.inference.distribution import SamplingDistribution
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.links import Link

_FINE = 30  # times: with so many, a line between two is as good as the spline


@dataclass(frozen=True)
class Curve:
    """Values at T times, with what inference needs."""

    key: dict[str, Any]  # its label on each level that tells the stacked curves apart
    outcome: str
    contrast: str  # what is compared with what, in words
    axis: Axis
    times: Floats
    stretch: Ints  # numbers the runs of times that no hole interrupts
    estimate: AsymptoticallyLinear
    members: Mask  # n: the subjects of its arms and subgroup
    seen: Mask  # n × (T or 1): who is observed
    single: bool = False  # a number, such as an average, whose time is only a label
    subset: str = ""  # its subgroup or term, in words
    covered: tuple[Any, ...] = ()  # for an integral: the ends of the stretches that went into it
    link: Link = field(default_factory=Link)
    smooth: bool = False  # whether it has values between its times too

    level: ClassVar[bool] = False  # whether it is level between its times
    counted: ClassVar[str] = "n"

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
        """A logit bends the interval already."""
        return self.distribution.skew * (self.link.kind != "logit")

    @property
    def null_text(self) -> str:
        return f"{self.link.null:g}" if self.link.null else "zero"

    @property
    def title(self) -> str:
        """What tells it from the others in its stack."""
        words = {"outcome": self.outcome, "contrast": self.contrast}
        return ", ".join(words.get(level, self.subset) for level in self.key)

    @property
    def labels(self) -> pd.Index:
        return self.axis.labels(self.times)

    @property
    def texts(self) -> list[str]:
        """The times as tables show them: in the user's own words, if they had any."""
        return self.axis.texts(self.times) or time_texts(self.labels)

    @property
    def extent(self) -> str:
        texts = [re.sub(r"\.0+$", "", text) for text in self.texts]
        if len(texts) == 1:
            return "one value" if self.single else f"one time, {texts[0]}"
        return f"{len(texts):,} times, {texts[0]} to {texts[-1]}"

    def values_of(self, null: Any) -> Floats:
        """The user's null curve at these times."""
        return per_time(null, self.axis, self.times, "null=")

    def called(self, texts: str) -> str:
        """Some times with their unit before them, unless they are names that hold it."""
        return texts if self.axis.texts(self.times) else f"{self.axis.name} {texts}"

    @property
    def spacing(self) -> Floats:
        return spacing(self.times, self.stretch)

    @property
    def observed(self) -> Ints:
        """How many subjects each time rests on."""
        return np.broadcast_to(counts(self.seen, self.members * 1, 2)[1], len(self.times))

    def observed_at(self, times: Floats) -> Ints:
        return self.observed[np.abs(self.times - times[:, None]).argmin(axis=1)]

    def reaches(self, times: Floats) -> Mask:
        """Whether the curve has each of these times, or one near it."""
        nearest = np.abs(self.times - times[:, None]).argmin(axis=1)
        return np.asarray(np.abs(self.times[nearest] - times) <= self.spacing[nearest] + 1e-9)

    def standing_for(self, times: Floats) -> tuple[Floats, Floats]:
        """The positions that a table reads for these times, and the times that it calls them."""
        between = np.interp(times, self.times, np.arange(len(self.times)))
        joined = (
            self.stretch[np.floor(between).astype(int)]
            == self.stretch[np.ceil(between).astype(int)]
        )
        smooth = self.smooth and len(self.times) > _FINE
        positions = np.asarray(pd.unique(np.where(joined & smooth, between, between.round())))
        return positions, np.interp(positions, np.arange(len(self.times)), self.times)

    def outline(self) -> tuple[Floats, Floats]:
        """The times and values to draw."""
        return self.times, self.values

    @property
    def holes(self) -> bool:
        return bool(self.stretch[0] != self.stretch[-1])

    def _seen_at(self, times: Mask | Ints) -> Mask:
        return self.seen[:, times] if self.seen.shape[1] > 1 else self.seen

    def _ends(self, low: float, high: float) -> tuple[Any, ...]:
        ends = np.clip([self.times[[run.start, run.stop - 1]] for run in self.runs()], low, high)
        return tuple(self.axis.labels(ends[ends[:, 0] < ends[:, 1]].ravel()))

    def covers_like(self, other: Curve) -> bool:
        """Whether two integrals are over the same stretches, as far as both go."""
        if self.single or not (self.covered and other.covered):
            return self.covered == other.covered or not self.single
        last = min(self.covered[-1], other.covered[-1])
        return [t for t in self.covered if t < last] == [t for t in other.covered if t < last]

    def runs(self) -> Iterator[slice]:
        edges = [0, *(np.flatnonzero(np.diff(self.stretch)) + 1), len(self.times)]
        return map(slice, edges[:-1], edges[1:])

    def stretches(self, low: Any, high: Any) -> list[tuple[int, int, int]]:
        """The first and last position of each run where a band leaves out zero, and its sign."""
        signs = (np.asarray(low) > self.link.null) * 1 - (np.asarray(high) < self.link.null)
        cuts = np.flatnonzero((np.diff(signs) != 0) | (np.diff(self.stretch) != 0)) + 1
        runs = zip([0, *cuts], [*cuts, len(signs)], strict=True)
        return [(a, b - 1, int(signs[a])) for a, b in runs if signs[a]]

    def verdict(self, low: Any, high: Any) -> str:
        """The same in words."""
        texts, stretches, found = self.texts, self.stretches(low, high), []
        for sign, side in ((1, f"above {self.null_text}"), (-1, f"below {self.null_text}")):
            own = [(a, b) for a, b, s in stretches if s == sign]
            longest = sorted(sorted(own, key=lambda run: -np.ptp(self.times[[*run]]))[:4])
            if runs := [texts[a] + f" to {texts[b]}" * int(b > a) for a, b in longest]:
                where = f" at {self.called(', '.join(runs))}"
                where += f" and {len(own) - 4} briefer" * (len(own) > 4)
                found.append(side if self.single else side + where)
        return "; ".join(found) or f"holds {self.null_text}" + " throughout" * (not self.single)

    def span(self, start: Any, stop: Any) -> str:
        low, high = self.bounds(start, stop)
        if names := self.axis.texts(np.unique([low, high])):
            return " to ".join(names)
        ends = self.axis.labels(np.unique([low, high]))
        decimals = max(0, 3 - int(np.floor(np.log10(high - low or abs(high) / 1e3 or 1))))
        texts = (
            time_texts(ends)
            if ends.dtype.kind in "mM"
            else [f"{round(end, decimals):.10g}" for end in ends]
        )
        return f"{self.axis.name} {' to '.join(texts)}"

    def at(self, keep: Mask | Ints) -> Curve:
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

    def bounds(self, start: Any, stop: Any) -> tuple[float, float]:
        """The user's limits as times, cut to the curve's own."""
        first, last = self.start, float(self.times[-1])
        low = first if start is None else float(self.axis.times(start, "start")[0])
        high = last if stop is None else float(self.axis.times(stop, "stop")[0])
        low, high = map(self._snapped, (low, high))
        if low > high or low > last or high < first:
            raise self._empty(start, stop)
        return max(low, first), min(high, last)

    def _snapped(self, time: float) -> float:
        (at,) = rounding.find(np.array([time]), self.times)
        return time if at < 0 else float(self.times[at])

    def _empty(self, start: Any, stop: Any) -> FateError:
        labels = self.texts
        return FateError(
            f"The estimate has no times from {start} to {stop}. They run from {labels[0]} to "
            f"{labels[-1]}" + (", with holes." if self.holes else ".")
        )

    def window(self, start: Any, stop: Any) -> Curve:
        low, high = self.bounds(start, stop)
        if not (inside := (self.times >= low) & (self.times <= high)).any():
            raise self._empty(start, stop)
        return self.at(inside)

    def average(self, start: Any, stop: Any) -> Curve:
        """The mean of the line through the values, which needs no grid time at either limit."""
        low, high = self.bounds(start, stop)
        left, right = self.times[:-1], self.times[1:]
        a, b = np.clip(low, left, right), np.clip(high, left, right)
        length = (b - a) * (np.diff(self.stretch) == 0)
        toward_right = ((a + b) / 2 - left) / (right - left)
        weights = np.append(length * (1 - toward_right), 0) + np.append(0, length * toward_right)
        if not weights.any():  # isolated times only
            weights = np.isin(self.times, self.window(start, stop).times) * 1.0
        weights /= weights.sum()
        return replace(
            self,
            times=np.array([(low + high) / 2]),
            stretch=np.zeros(1, dtype=int),
            estimate=self.weighted(weights),
            seen=np.asarray(self._seen_at(weights > 0).any(axis=1, keepdims=True)),
            single=True,
            covered=self.covered if self.single else self._ends(low, high),
        )

    def weighted(self, weights: Floats) -> AsymptoticallyLinear:
        """The mean of a ratio is geometric, so that a halving and a doubling cancel."""
        if self.link.kind != "log":
            return self.estimate @ weights[:, None]
        logs = self.on_link_scale().estimate @ weights[:, None]
        return logs.exp() * self.link.factor + self.link.offset

    def on_link_scale(self) -> Curve:
        """For a ratio, its logarithm."""
        if (link := self.link).kind != "log":
            return self
        return replace(
            self.transformed(lambda x: ((x - link.offset) / link.factor).log()), link=Link()
        )

    def without_influence(self) -> Curve:
        return self.transformed(lambda x: replace(x, influence=np.empty((0, 0)), bias={}))

    def overall(self) -> tuple[str, Curve]:
        """The one number that a table gives for the whole curve, and its name."""
        return "geometric mean" if self.link.kind == "log" else "average", self.average(None, None)

    def transformed(
        self, change: Callable[[AsymptoticallyLinear], AsymptoticallyLinear], linear: bool = False
    ) -> Curve:
        return replace(self, estimate=change(self.estimate))

    def cumulative(self) -> Curve:
        if len(self.times) == 1:
            raise FateError(f"{self.outcome!r} is a single value, so there is nothing to add up.")
        steps = np.diff(self.times) * (np.diff(self.stretch) == 0) / 2

        def integral(values: Floats) -> Floats:
            total = np.zeros(values.shape)
            np.add(values[..., 1:], values[..., :-1], out=total[..., 1:])
            total[..., 1:] *= steps
            return np.cumsum(total, axis=-1, out=total)

        return replace(
            self,
            estimate=self.estimate.mapped(integral),
            seen=np.logical_or.accumulate(self.seen, axis=1),
            covered=self._ends(self.times[0], self.times[-1]),
            link=Link(),
        )

    def shared_times(self, other: Curve) -> tuple[Ints, Ints]:
        """Where the times that both have stand in each."""
        a, b = self, other
        if a.single or b.single:
            return np.arange(len(a.times)), np.arange(len(b.times))
        if a.axis.kind != b.axis.kind or type(a.axis) is not type(b.axis):
            raise FateError("Only curves on the same kind of time can be combined.")
        if not a.covers_like(b):
            raise FateError(
                "These curves were added up over different stretches of time. Subtract "
                "first, as in (a - b).cumulative(), or take a common window() first."
            )
        if not a.axis.shares_unit(b.axis):
            raise FateError(
                f"One estimate counts time by the {a.axis.name} and the other by the "
                f"{b.axis.name}. Fit both in one unit."
            )
        theirs = a.axis.times_of(b.axis, b.times, "The other estimate")
        order = np.argsort(theirs)
        nearest = rounding.find(a.times, theirs[order])
        shared, nearest = nearest >= 0, order[nearest]
        if a.level and b.level and not shared.any():
            raise FateError("One curve ends before the other's band begins. Merge small groups.")
        if not (a.level and b.level) and 2 * shared.sum() < min(len(a.times), len(theirs)):
            raise FateError("The two estimates are not at the same times. Fit both with one grid=.")
        return np.flatnonzero(shared), nearest[shared]

    def combined(
        self, other: Curve, rows: Ints | slice, operation: Callable[[Any, Any], Any], sign: str
    ) -> Curve:
        """At the times that both have; a number is spread over a curve.

        `rows` puts `other`'s subjects in order.
        """
        ours, theirs = self.shared_times(other)
        a, b = self.at(ours), other.at(theirs)
        result: AsymptoticallyLinear = operation(a.estimate, b.estimate.reordered(rows))

        def words(ours: str, theirs: str, form: str = "({}) {} ({})") -> str:
            return ours if ours == theirs else form.format(ours or "all", sign, theirs or "all")

        longer = b if a.single and not b.single else a
        if longer is b:
            longer = b.reordered(rows)
        return replace(
            longer.transformed(lambda _: _settled(result, a) if sign in "+-" else result),
            outcome=words(a.outcome, b.outcome, "{} {} {}"),
            contrast=words(a.contrast, b.contrast),
            subset=words(a.subset, b.subset),
            stretch=self.stretch[ours] + other.stretch[theirs],  # a finer grid leaves no holes
            members=a.members | b.members[rows],
            seen=(a.seen & a.members[:, None]) | (b.seen & b.members[:, None])[rows],
            link=Link(),
        )

    def reordered(self, rows: Ints | slice) -> Curve:
        return self.transformed(lambda estimate: estimate.reordered(rows), linear=True)


def _settled(difference: AsymptoticallyLinear, first: Curve) -> AsymptoticallyLinear:
    """With zeros for rounding noise, as in an estimate less itself."""
    values, influence = difference.values, difference.influence
    rounding = 1e-10 if first.influence.dtype == float else 5e-7
    noise = rounding * np.abs(first.influence).max(axis=0)
    exact = (np.abs(influence).max(axis=0) <= noise) & (noise > 0)
    influence[:, exact] = 0
    tiny = np.abs(values) <= noise + 1e-12 * np.abs(first.values)
    values[(exact | ~influence.any(axis=0)) & tiny] = 0
    return replace(difference, bias={key: rows * ~exact for key, rows in difference.bias.items()})
