"""A survival curve, or a contrast of two: a right-continuous step function.

Its integrals are exact sums, `∫ S(t) dt = Σ_k S(t_k) (t_{k+1} - t_k)` over its knots t_k.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError
from fate._numbers import decimals_for
from fate.designs.survival.thin import FEWEST_EVENTS, at_risk
from fate.estimates.captions import Captions, Overall, captions
from fate.estimates.curve import Curve, Merge
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.links import Link

_MOST_MARKS = 1000  # more would only thicken the line


@dataclass(frozen=True, kw_only=True)
class StepCurve(Curve):
    """`times` are the reported ones. Integrals use all the knots."""

    knots: Floats  # every time at which the curve may jump
    at_knots: AsymptoticallyLinear  # the estimate from each knot until the next
    origin: float  # where its integrals begin
    exits: Floats  # n: when each subject stops being at risk
    is_censored: Mask  # n
    area_is_rmst: bool = True  # whether its area is a restricted mean time

    piecewise_constant: ClassVar[bool] = True

    @classmethod
    def of(
        cls, curve: Curve, reported_times: Floats, *, exits: Floats, is_censored: Mask
    ) -> StepCurve:
        """The step function of a curve whose times are all the knots, from time 0 on."""
        steps = curve.as_kind(
            cls,
            knots=curve.times,
            at_knots=curve.estimate,
            origin=0,
            exits=exits,
            is_censored=is_censored,
        )
        return steps._reported_at(reported_times)

    def last_knot(self, times: Floats) -> Ints:
        """The position of the last knot at or before each time."""
        return np.searchsorted(self.knots, times, side="right") - 1

    def _reported_at(self, times: Floats) -> StepCurve:
        at = self.last_knot(times)
        consecutive = (np.diff(at) == 1).all()  # then a slice saves a copy of the influence curves
        estimate = self.at_knots.at(slice(at[0], at[-1] + 1) if consecutive else at)
        return replace(self, times=times, stretch=np.zeros(len(times), int), estimate=estimate)

    @property
    def start(self) -> float:
        return self.origin

    @property
    def n_observed(self) -> Ints:
        return self.n_observed_at(self.times)

    def n_observed_at(self, times: Floats) -> Ints:
        return at_risk(self.exits[self.members], times)

    def at(self, keep: Mask | Ints) -> Self:
        """A step function keeps its value over the times that are left out, so it has no holes."""
        curve = super().at(keep)
        return replace(curve, stretch=np.zeros_like(curve.stretch))

    def time_range(self, start: Any, stop: Any) -> tuple[float, float]:
        """A restricted mean is defined by its horizon, so that is never shortened."""
        last = float(self.times[-1])
        if stop is not None and last * (1 + 1e-9) < self.axis.times(stop, "stop")[0] < np.inf:
            raise FateError(
                f"{captions(self).title or 'The curve'} ends at {last:g}, with an arm's last "
                f"follow-up or with grid=, so it cannot reach {stop}. Name a time up to {last:g}"
                + (", or pick a curve that goes further with [name]." if self.key else ".")
            )
        return super().time_range(start, stop)

    def window(self, start: Any, stop: Any) -> Curve:
        low, high = self.time_range(start, stop)
        if high < self.times[0]:
            raise self._no_times_error(start, stop)
        inside = self.times[(self.times >= low) & (self.times <= high)]
        ends = [max(low, self.times[0]), high]
        return replace(
            self._reported_at(np.union1d(inside, ends)), origin=low, is_instant=low == high
        )

    def _step_lengths(self, low: float, high: float) -> Floats:
        """The length of each step that lies between `low` and `high`."""
        return np.diff(np.append(self.knots, np.inf).clip(low, high))

    def average(self, start: Any, stop: Any) -> Curve:
        low, high = self.time_range(start, stop)
        if low == high:  # the mean over an instant is the value there
            estimate = self.at_knots.at(self.last_knot(np.array([low])))
        else:
            weights = self._step_lengths(low, high) / (high - low)
            estimate = self.as_kind(Curve, estimate=self.at_knots).weighted_mean(weights)
        return self.as_kind(
            Curve,
            times=np.array([(low + high) / 2]),
            stretch=np.zeros(1, dtype=int),
            estimate=estimate,
            is_scalar=True,
            integration_limits=(low, high),
        )

    def cumulative(self) -> Curve:
        at = self.last_knot(self.times)
        lengths = self._step_lengths(self.origin, self.times[-1])
        # The part of each time's step that lies after that time.
        overshoot = lengths[at] - (self.times - self.knots[at].clip(self.origin))

        def integral(values: Floats) -> Floats:
            to_end_of_step = (values * lengths).cumsum(axis=-1)[..., at]
            return np.asarray(to_end_of_step - values[..., at] * overshoot)

        integration_limits = (self.origin, self.times[-1])
        return self.as_kind(
            Curve,
            estimate=self.at_knots.mapped(integral, absolute=integral),
            integration_limits=integration_limits,
            link=Link(),
            smooth=True,
        )

    def transformed(
        self, change: Callable[[AsymptoticallyLinear], AsymptoticallyLinear], linear: bool = False
    ) -> Self:
        """A nonlinear change keeps only the reported times, as it may be undefined before them."""
        curve = replace(self, estimate=change(self.estimate), area_is_rmst=False)
        if linear:
            return replace(curve, at_knots=change(self.at_knots))
        return replace(
            curve, knots=self.times, at_knots=curve.estimate, origin=float(self.times[0])
        )

    def merged_with(self, others: Sequence[Curve], merge: Merge) -> Curve:
        """Unless all have the same knots, it keeps only the reported times."""
        steps = [
            c for c in others if isinstance(c, StepCurve) and np.array_equal(c.knots, self.knots)
        ]
        estimate = super().merged_with(others, merge).estimate
        if len(steps) < len(others):
            return self.transformed(lambda _: estimate)
        return replace(
            self, estimate=estimate, at_knots=merge([c.at_knots for c in (self, *steps)])
        )

    def reordered(self, rows: Ints | slice) -> Self:
        curve = super().reordered(rows)
        return replace(curve, exits=self.exits[rows], is_censored=self.is_censored[rows])

    def _check_overlap(self, other: Curve, n_shared: int) -> None:
        """Two groups' reported times can differ widely, so one in common is enough."""
        if not isinstance(other, StepCurve):
            super()._check_overlap(other, n_shared)
        elif not n_shared:
            raise FateError("One curve ends before the other begins. Merge small groups.")

    def combined(
        self, other: Curve, rows: Ints | slice, operation: Callable[[Any, Any], Any], sign: str
    ) -> Curve:
        """Keeps all knots if `other` is a scalar, or is added or subtracted on the same knots."""
        curve = super().combined(other, rows, operation, sign)
        if not isinstance(curve, StepCurve):
            return curve
        if other.is_scalar:
            operand, origin, area_is_rmst = other.estimate, self.origin, False
        elif (
            isinstance(other, StepCurve)
            and sign in "+-"
            and np.array_equal(self.knots, other.knots)
        ):
            operand, origin = other.at_knots, max(self.origin, other.origin)
            area_is_rmst = self.area_is_rmst and other.area_is_rmst
        else:
            return curve
        at_knots = operation(self.at_knots, operand.reordered(rows))
        return replace(
            curve, knots=self.knots, at_knots=at_knots, origin=origin, area_is_rmst=area_is_rmst
        )


class IncidenceCurve(StepCurve):
    """A cause's cumulative incidence, or a contrast of two."""


@captions.register(StepCurve)
class SurvivalCaptions(Captions):
    curve: StepCurve

    ratio_name: ClassVar[str] = "Survival ratio"
    mean_heading: ClassVar[str] = "survival"
    count_heading: ClassVar[str] = "at risk"
    count_caption: ClassVar[str] = "Number at risk"
    arms_show_counts: ClassVar[bool] = True
    overall_may_be_area: ClassVar[bool] = True
    area_words: ClassVar[tuple[str, str]] = "RMST", "restricted mean, the area under this curve"

    @property
    def texts(self) -> list[str]:
        """Many event times are rounded to three digits of the follow-up, even if some then tie."""
        curve = self.curve
        if curve.axis.kind != "number" or len(curve.times) <= 12:
            return super().texts
        decimals = max(0, decimals_for(curve.times[-1], 3))
        return [f"{time:.{decimals}f}" for time in curve.times]

    def plot_label(self, quantity: str) -> str:
        return quantity

    def has_time_near(self, times: Floats) -> Mask:
        return (times >= self.curve.times[0]) & (times <= self.curve.times[-1])

    def table_positions(self, times: Floats) -> tuple[Floats, Floats]:
        return np.searchsorted(self.curve.times, times, side="right") - 1.0, times

    def line_points(self) -> tuple[Floats, Floats]:
        curve = self.curve
        inside = (curve.knots > curve.origin) & (curve.knots < curve.times[-1])
        times = np.r_[curve.origin, curve.knots[inside], curve.times[-1]]
        return times, curve.at_knots.values[curve.last_knot(times)]

    def caveats(self) -> list[str]:
        """Names the thin stretches, unless they are only the first few events of many."""
        curve = self.curve
        thin = np.broadcast_to(curve.distribution.few_events.applies, len(curve.times))
        if not thin.any():
            return []
        texts, where = self.texts, []
        if not len(sound := np.flatnonzero(~thin & (curve.times > 0))):
            where.append("throughout")
        else:
            if thin[: sound[0]].any() and curve.times[sound[0]] > curve.times[-1] / 4:
                where.append(f"before {texts[sound[0]]}")
            if thin[-1]:
                where.append(f"after {texts[sound[-1]]}")
        text = (
            f"{self.title or 'The curve'} is thin {' and '.join(where)}: an arm has under "
            f"{FEWEST_EVENTS} events, or too few at risk. Intervals there allow for unseen events."
        )
        return [text] if where else []

    def marks(self) -> tuple[Floats, Floats]:
        """Where somebody was censored."""
        curve = self.curve
        times = np.unique(curve.exits[curve.members & curve.is_censored])
        times = times[(times >= curve.origin) & (times <= curve.times[-1])]
        times = times[:: len(times) // _MOST_MARKS + 1]
        return times, curve.at_knots.values[curve.last_knot(times)]

    @property
    def has_overall(self) -> bool:
        """Even with one reported time, there is an area up to it."""
        return not self.curve.integration_limits

    def overall(self) -> Overall:
        curve = self.curve
        average = super().overall()
        if not curve.area_is_rmst:
            return average
        length = curve.times[-1] - curve.origin
        area = average.curve.transformed(lambda x: x * length)
        area = replace(area, link=curve.link.affine(length, 0))
        return Overall(self.area_words[0], area, self.area_words[1])


@captions.register(IncidenceCurve)
class IncidenceCaptions(SurvivalCaptions):
    ratio_name: ClassVar[str] = "Risk ratio"
    mean_heading: ClassVar[str] = "risk"
    area_words: ClassVar[tuple[str, str]] = "time lost", "to this cause, the area under this curve"
