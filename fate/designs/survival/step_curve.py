"""A curve that is level between its times, as survival is. Its integrals are exact."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from fate._arrays import Floats, Ints, Mask
from fate.designs.survival.censored_times import CensoredTimes, at_risk
from fate.estimates.curve import Curve
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.links import Link


@dataclass(frozen=True, kw_only=True)
class StepCurve(Curve):
    """`times` are those with a valid band. `whole` has every step, from `origin` on."""

    knots: Floats
    whole: AsymptoticallyLinear
    origin: float
    exits: Floats  # n: when each subject stops being at risk
    restricted: bool = True  # whether its area is a restricted mean survival time

    level: ClassVar[bool] = True
    counted: ClassVar[str] = "at risk"

    @classmethod
    def of(cls, curve: Curve, panel: CensoredTimes) -> StepCurve:
        """From a curve at all the panel's steps."""
        own = {field.name: getattr(curve, field.name) for field in fields(Curve)}
        found = cls(**own, knots=panel.grid, whole=curve.estimate, origin=0, exits=panel.exits)
        return found._sampled(panel.times)

    def _sampled(self, times: Floats) -> StepCurve:
        at = np.searchsorted(self.knots, times, side="right") - 1
        estimate = self.whole.at(slice(at[0], at[-1] + 1) if (np.diff(at) == 1).all() else at)
        return replace(self, times=times, stretch=np.zeros(len(times), int), estimate=estimate)

    def _plain(self, **changes: Any) -> Curve:
        return Curve(**{field.name: getattr(self, field.name) for field in fields(Curve)} | changes)

    @property
    def start(self) -> float:
        return self.origin

    @property
    def texts(self) -> list[str]:
        """Event times lie close together, but three digits of the follow-up tell where they are."""
        if self.axis.kind != "number" or len(self.times) <= 12:
            return super().texts
        decimals = max(0, 2 - int(np.floor(np.log10(self.times[-1]))))
        return [f"{time:.{decimals}f}" for time in self.times]

    @property
    def observed(self) -> Ints:
        return self.observed_at(self.times)

    def observed_at(self, times: Floats) -> Ints:
        return at_risk(self.exits[self.members], times)

    def reaches(self, times: Floats) -> Mask:
        return (times >= self.times[0]) & (times <= self.times[-1])

    def standing_for(self, times: Floats) -> tuple[Floats, Floats]:
        return np.searchsorted(self.times, times, side="right") - 1.0, times

    def outline(self) -> tuple[Floats, Floats]:
        inside = (self.knots > self.origin) & (self.knots < self.times[-1])
        times = np.r_[self.origin, self.knots[inside], self.times[-1]]
        return times, self.whole.values[np.searchsorted(self.knots, times, side="right") - 1]

    def at(self, keep: Mask | Ints) -> Curve:
        found = super().at(keep)
        return replace(found, stretch=0 * found.stretch)

    def window(self, start: Any, stop: Any) -> Curve:
        low, high = self.bounds(start, stop)
        if high < self.times[0]:
            raise self._empty(start, stop)
        inside = self.times[(self.times >= low) & (self.times <= high)]
        ends = [max(low, self.times[0]), high]
        return replace(self._sampled(np.union1d(inside, ends)), origin=low)

    def _lengths(self, low: float, high: float) -> Floats:
        return np.diff(np.append(self.knots, np.inf).clip(low, high))

    def average(self, start: Any, stop: Any) -> Curve:
        low, high = self.bounds(start, stop)
        weights = self._lengths(low, high)
        weights[np.searchsorted(self.knots, low, side="right") - 1] += low == high
        return self._plain(
            times=np.array([(low + high) / 2]),
            stretch=np.zeros(1, dtype=int),
            estimate=self._plain(estimate=self.whole).weighted(weights / weights.sum()),
            single=True,
            covered=(low, high),
        )

    def overall(self) -> tuple[str, Curve]:
        name, mean = super().overall()
        if not self.restricted:
            return name, mean
        length = self.times[-1] - self.origin
        area = mean.transformed(lambda x: x * length)
        return "RMST", replace(area, link=self.link.affine(length, 0))

    def cumulative(self) -> Curve:
        at = np.searchsorted(self.knots, self.times, side="right") - 1
        lengths, rest = (
            self._lengths(self.origin, self.times[-1]),
            self.times - self.knots[at].clip(self.origin),
        )

        def integral(values: Floats) -> Floats:
            return np.asarray(
                (values * lengths).cumsum(axis=-1)[..., at] - values[..., at] * (lengths[at] - rest)
            )

        covered = (self.origin, self.times[-1])
        return self._plain(
            estimate=self.whole.mapped(integral), covered=covered, link=Link(), smooth=True
        )

    def transformed(
        self, change: Callable[[AsymptoticallyLinear], AsymptoticallyLinear], linear: bool = False
    ) -> Curve:
        """A function that is not linear may fail at the early steps, so those are given up."""
        estimate = change(self.estimate)
        if linear:
            return replace(self, estimate=estimate, whole=change(self.whole), restricted=False)
        steps = {"knots": self.times, "whole": estimate, "origin": float(self.times[0])}
        return replace(self, estimate=estimate, restricted=False, **steps)  # type: ignore[arg-type]

    def reordered(self, rows: Ints | slice) -> Curve:
        return replace(super().reordered(rows), exits=self.exits[rows])  # type: ignore[call-arg]

    def combined(
        self, other: Curve, rows: Ints | slice, operation: Callable[[Any, Any], Any], sign: str
    ) -> Curve:
        found = super().combined(other, rows, operation, sign)
        alike = isinstance(other, StepCurve) and np.array_equal(self.knots, other.knots)
        if not (other.single or (alike and sign in "+-")) or not isinstance(found, StepCurve):
            return found
        steps = other if isinstance(other, StepCurve) else self
        theirs = other.estimate if other.single else steps.whole
        return replace(
            found,
            knots=self.knots,
            whole=operation(self.whole, theirs.reordered(rows)),
            origin=max(self.origin, steps.origin),
            restricted=alike and self.restricted and steps.restricted,
        )
