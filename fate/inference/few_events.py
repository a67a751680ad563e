"""Wider limits where an estimate rests on a handful of events, or on few subjects who are left.

A standard error is made of the events that were seen, so it is then too small on one side, and zero
if there were none. If none of m subjects has an event, Wilson's limit at z standard errors is a
share `z² / (m + z²)` of them. That is added to the usual half-width h as Newcombe (1998) adds
two proportions' errors:

    half-width = sqrt(h² + sum of (room × z² / (m + z²))²),    z = h / se,

over the parts on that side. `room` is how far the estimate would move if all m had the event. The
result is close to the exact Poisson limit with 0 to 4 events. The other side keeps h.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide

_BISECTIONS = 56


@dataclass(frozen=True)
class FewEvents:
    """Each array is parts × (T or 1)."""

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
        """The three, as 3 × parts × times."""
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
        total, at_two = linear(room), linear(room * 4 / (subjects + 4))
        subjects = (4 * safe_divide(total, at_two) - 4).clip(0)
        return replace(self.of(total, subjects), is_area=True)

    def of_logarithm(self) -> FewEvents:
        """For a room that the delta method has already divided by the value."""
        return replace(self, relative_room=self.room.clip(-1 + 1e-9))

    def _allowance(self, z: Floats) -> Floats:
        """On the side of z's sign."""
        share = safe_divide(z**2, self.subjects + z**2)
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
