"""The rules for estimates that rest on few events. All four are forms of Wilson's limit.

A standard error is made of the events that were seen, so with few it is too small on one side, and
with none it is zero. If none of m subjects has an event, Wilson's limit at z standard errors is a
share `z² / (m + z²)` of them.

    The case                                          The rule
    A difference of 0/1 curves                        `BinomialVariance`: a score interval
    An arm whose 0/1 outcomes are all alike           `Unanimous`: a standard error for that arm
    One arm's proportion, too near 0 or 1 for logits  `step_at_boundary`: a least half-width
    A survival curve with few events or few at risk   `FewEvents`: a wider half-width
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide

_BISECTIONS = 56


def wilson_limit(z: Floats | float, subjects: Floats | Ints) -> Floats:
    """The upper limit of a proportion, if none of these subjects has had the event."""
    return safe_divide(np.square(z), np.add(subjects, np.square(z), dtype=float))


def step_at_boundary(step: Floats, se: Floats, df: Floats) -> Floats:
    """A proportion's signed half-width, made at least Wilson's for no events in `df + 1`."""
    z = safe_divide(step.clip(-1e9, 1e9), se)
    return np.asarray(np.copysign(np.maximum(np.abs(step), wilson_limit(z, df + 1)), step))


def step_at_boundary_for(difference: Floats, se: Floats, df: Floats) -> Floats:
    """The inverse of `step_at_boundary`: the half-width whose limit is this far away."""
    size = np.abs(difference)
    z = np.sqrt((df + 1) * size / np.maximum(1 - size, 1e-12))
    return np.asarray(np.copysign(np.minimum(size, z * se), difference))


@dataclass(frozen=True)
class Unanimous:
    """The times at which an arm's 0/1 outcomes are all alike, and so show no variance."""

    source: Hashable  # the same for every estimate that rests on these subjects
    coefficient: float  # the arm's, in the contrast
    times: Mask
    subjects: Ints  # at each time

    @property
    def standard_error(self) -> Floats:
        """The signed error that puts Wilson's limit two standard errors away."""
        return self.coefficient * self.times * wilson_limit(2, self.subjects) / 2


@dataclass(frozen=True)
class FewEvents:
    """Wider limits where an estimate rests on a handful of events, or on few subjects who are left.

    Wilson's limit is added to the usual half-width h as Newcombe (1998) adds two errors:

        half-width = sqrt(h² + sum of (room × z² / (m + z²))²),    z = h / se,

    over the parts on that side. `room` is how far the estimate would move if all m had the event.
    The result is close to the exact Poisson limit with 0 to 4 events. The other side keeps h.
    Each array is parts × (T or 1).
    """

    room: Floats  # signed, and zero at times that need no allowance
    subjects: Floats  # m
    # After a logarithm, the room relative to the value that it was taken of. Otherwise zero.
    relative_room: Floats
    is_area: bool = False  # if so, most of the estimate may come from times with plenty of events

    @classmethod
    def of(cls, room: Floats, subjects: Floats) -> FewEvents:
        return cls(room, subjects, np.zeros(room.shape))

    @classmethod
    def none(cls) -> FewEvents:
        return cls.of(np.zeros((0, 1)), np.zeros((0, 1)))

    @property
    def applies(self) -> Mask:
        """The times at which it takes the place of other corrections for skewness."""
        return np.asarray(self.room.any(axis=0) & (not self.is_area))

    def _arrays(self, times: int) -> Floats:
        """`room`, `subjects` and `relative_room`, as 3 × parts × times."""
        arrays = self.room, self.subjects, self.relative_room
        return np.array([np.broadcast_to(a, (len(a), times)) for a in arrays])

    def at(self, times: Ints | slice, size: int) -> FewEvents:
        room, subjects, relative_room = self._arrays(size)[..., times]
        return FewEvents(room, subjects, relative_room, self.is_area)

    def scaled(self, slope: Floats) -> FewEvents:
        return replace(self, room=self.room * slope)

    def of_sum_with(self, other: FewEvents, times: int) -> FewEvents:
        room, subjects, relative_room = np.hstack([self._arrays(times), other._arrays(times)])
        return FewEvents(room, subjects, relative_room, self.is_area or other.is_area)

    def of_sum_over_times(self, linear: Callable[[Floats], Floats], times: int) -> FewEvents:
        """An event moves all later times, so the allowances add up. They do so exactly at z = 2."""
        if not len(self.room):
            return self.none()
        room, subjects, _ = self._arrays(times)
        total, at_two = linear(room), linear(room * wilson_limit(2, subjects))
        subjects = (4 * safe_divide(total, at_two) - 4).clip(0)
        return replace(self.of(total, subjects), is_area=True)

    def of_logarithm(self) -> FewEvents:
        """The allowance after a logarithm. The delta method has divided the room by the value."""
        return replace(self, relative_room=self.room.clip(-1 + 1e-9))

    def _allowance(self, z: Floats) -> Floats:
        """The allowance for unseen events, on the side of z's sign."""
        share = wilson_limit(z, self.subjects)
        logged = safe_divide(np.log1p(self.relative_room * share), self.relative_room)
        steps = self.room * np.where(self.relative_room == 0, share, logged)
        return np.asarray(np.linalg.norm(steps * (self.room * z > 0), axis=0))

    def widened(self, half_width: Floats, se: Floats) -> Floats:
        """Signed half-widths, with the allowance."""
        if not len(self.room):
            return half_width
        z = safe_divide(np.where(np.isfinite(half_width), half_width, 0), se)
        return np.asarray(np.copysign(np.hypot(half_width, self._allowance(z)), half_width))

    def unwidened(self, half_width: Floats, se: Floats) -> Floats:
        """The inverse of `widened`."""
        if not self.room.any():
            return half_width
        low, high = np.zeros_like(half_width), half_width
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            too_wide = np.abs(self.widened(middle, se)) > np.abs(half_width)
            low, high = np.where(too_wide, low, middle), np.where(too_wide, middle, high)
        return high


@dataclass(frozen=True)
class BinomialVariance:
    """Score intervals for a difference of proportions, with the variance at the value tested.

    A Wald interval takes it at the estimate. But an arm that happens to have too few events then
    has too small a variance too, and the interval misses. With outcome weights w, the variance is

        V(0) = sum_i w_i² (Y_i - p_a)²,    where p_a is the weighted proportion in i's arm.

    To test a value that lies d beyond the estimate, each arm's proportion moves by its share of d,
    in proportion to `lambda_a`, its sum of w². V(d) adds the change in `sum_a lambda_a p_a (1 -
    p_a)`, which counts the events that heavily weighted subjects would then have. So

        V(d) / V(0) = 1 + slope × d - curvature × d².

    This ratio multiplies the usual squared standard error, which keeps what covariates gain and
    clusters lose. For one plain proportion the result is Wilson's interval, and for two the test
    of no effect has the pooled variance of Pearson's. Where the ratio is under 1 it is taken as 1,
    so that no limit is nearer than Wald's: with rare events and unequal weights, V(d) falls too
    far. Both numbers are zero at times that keep their Wald interval.
    """

    slope: Floats  # T
    curvature: Floats  # T

    @classmethod
    def of(
        cls, outcome_weights: Floats, y: Floats, arm: Ints, coefficients: Mapping[int, float]
    ) -> BinomialVariance:
        """The ratio for `sum_a c_a p_a`. Where unobserved, `y` (n × T) is NaN or has no weight."""
        if np.isnan(y.sum()):
            outcome_weights, y = outcome_weights * ~np.isnan(y), np.nan_to_num(y)
        parts, variances = [], []
        for a, c in coefficients.items():
            w = np.abs(outcome_weights) * (arm == a)[:, None]
            p = safe_divide(np.einsum("it,it->t", w, y), w.sum(axis=0))
            lambda_a, on_ones = np.square(w).sum(axis=0), np.einsum("it,it->t", np.square(w), y)
            observed = on_ones * (1 - p) ** 2 + (lambda_a - on_ones) * p**2
            observed = np.where(np.minimum(p, 1 - p) > 1e-12, observed, 0)
            curvature = safe_divide(lambda_a, observed)
            parts.append(cls((1 - 2 * p) * curvature, curvature).scaled(np.array(c)))
            variances.append(observed)
        return cls.of_sum(parts, variances)

    @classmethod
    def of_sum(
        cls, parts: Sequence[BinomialVariance], variances: Sequence[Floats]
    ) -> BinomialVariance:
        """The ratio for a sum of estimates with these variances, where all parts have one."""
        slopes = np.array(np.broadcast_arrays(*(part.slope for part in parts)))
        curvatures = np.array(np.broadcast_arrays(*(part.curvature for part in parts)))
        fractions = np.array(np.broadcast_arrays(*variances))
        fractions = safe_divide(fractions, fractions.sum(axis=0)) * (curvatures > 0).all(axis=0)
        lambdas = fractions * curvatures
        shares = safe_divide(lambdas, lambdas.sum(axis=0))
        return cls((fractions * slopes * shares).sum(axis=0), (lambdas * shares**2).sum(axis=0))

    @classmethod
    def joined(cls, parts: Sequence[BinomialVariance]) -> BinomialVariance:
        slopes, curvatures = zip(*((part.slope, part.curvature) for part in parts), strict=True)
        return cls(np.concatenate(slopes), np.concatenate(curvatures))

    @classmethod
    def none(cls, times: int) -> BinomialVariance:
        return cls(np.zeros(times), np.zeros(times))

    @property
    def applies(self) -> Mask:
        return self.curvature > 0

    def at(self, times: Ints | slice) -> BinomialVariance:
        return BinomialVariance(self.slope[times], self.curvature[times])

    def scaled(self, factor: Floats) -> BinomialVariance:
        inverse = safe_divide(1, factor)
        return BinomialVariance(self.slope * inverse, self.curvature * inverse**2)

    def score_step(self, wald_step: Floats) -> Floats:
        """The d, of the same sign, that solves `d² = wald_step² × max(V(d) / V(0), 1)`."""
        h = np.where(np.isfinite(wald_step) & self.applies, wald_step, 0)
        a, half_b = 1 + h**2 * self.curvature, h * self.slope / 2
        stretch = (half_b + np.sqrt(half_b**2 + a)) / a
        return wald_step * np.maximum(stretch, 1)

    def wald_step(self, d: Floats) -> Floats:
        """The inverse of `score_step`."""
        ratio = 1 + self.slope * d - self.curvature * d**2
        return d / np.sqrt(np.maximum(ratio, 1))
