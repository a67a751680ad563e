"""An estimate on two coordinates. Only its windows and integrals differ from a curve's."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import FateError
from fate.data.sample.align import per_time
from fate.data.times import rounding
from fate.data.times.axis import Axis, trapezoid_weights
from fate.data.times.plane import Plane
from fate.estimates.curve import Curve


def _needs_ordered_times(what: str) -> FateError:
    return FateError(
        f"{what} needs times in order, and a surface has two coordinates. Use the sup-t band, "
        "window() and average()."
    )


@dataclass(frozen=True)
class Surface(Curve):
    @property
    def plane(self) -> Plane:
        return cast(Plane, self.axis)

    def coordinates(self) -> Iterator[tuple[Axis, Floats, Ints]]:
        """For each coordinate: its axis, its grid, and each point's position in that."""
        plane = self.plane
        return zip(plane.axes, plane.grids, plane.positions(self.times), strict=True)

    def grid(self, index: pd.Index) -> Any:
        return tuple(np.array(axis.labels(grid)) for axis, grid, _ in self.coordinates())

    @property
    def has_holes(self) -> bool:
        return False

    @property
    def trapezoid_weights(self) -> Floats:
        """The trapezoid rule along each coordinate."""
        weights = np.ones(len(self.times))
        for _, grid, at in self.coordinates():
            weights *= trapezoid_weights(grid[at.min() : at.max() + 1])[at - at.min()]
        return weights

    def runs(self) -> Iterator[slice]:
        raise _needs_ordered_times("That method")

    def significant_runs(self, low: Any, high: Any) -> list[tuple[int, int, int]]:
        raise _needs_ordered_times("significant()")

    def cumulative(self) -> Curve:
        raise _needs_ordered_times("cumulative()")

    def window(self, start: Any, stop: Any) -> Surface:
        """`start` is a range of the first coordinate and `stop` of the second; None is all."""
        inside = np.ones(len(self.times), dtype=bool)
        for (axis, grid, at), ends in zip(self.coordinates(), (start, stop), strict=True):
            if ends is None:
                continue
            if not isinstance(ends, tuple | list) or len(ends) != 2:
                raise FateError(
                    "A surface takes a range on each coordinate, as in window((1, 5), (8, 18)). "
                    "None is the whole of one."
                )
            low, high = (
                default if end is None else axis.times(end, "A range")[0]
                for end, default in zip(ends, grid[[0, -1]], strict=True)
            )
            inside &= (grid[at] >= low) & (grid[at] <= high)
        if not inside.any():
            raise FateError(f"The surface has no points in {start} by {stop}.")
        return replace(self.at(inside), is_instant=bool(inside.sum() == 1))

    def average(self, start: Any, stop: Any) -> Curve:
        window = self.window(start, stop)
        weights = window.trapezoid_weights
        return window.as_kind(
            Curve,
            axis=Axis(kind="scalar"),
            times=np.zeros(1),
            stretch=np.zeros(1, dtype=int),
            estimate=window.weighted_mean(weights / weights.sum()),
            seen=np.asarray(window.seen.any(axis=1, keepdims=True)),
            is_scalar=True,
            integration_limits=(tuple(window.labels[[0, -1]]), len(window.times)),
        )

    def shared_times(self, other: Curve) -> tuple[Ints, Ints]:
        if other.is_scalar:
            return super().shared_times(other)
        pairs = zip(self.plane.grids, getattr(other.axis, "grids", ()), strict=False)
        if sum(rounding.same_grid(*pair) for pair in pairs) < 2:
            raise FateError("A surface combines only with one on the same two grids, or a number.")
        _, in_self, in_other = np.intersect1d(self.times, other.times, return_indices=True)
        if not len(in_self):
            raise FateError("The two surfaces have no point in common.")
        return in_self, in_other

    def null_values(self, null: Any) -> Floats:
        """A number, a rows × columns array, a value a point, or a function of both coordinates."""
        labels = self.labels
        if callable(null):
            null = null(*(labels.get_level_values(j).to_numpy() for j in (0, 1)))
        elif hasattr(null, "reindex") and np.ndim(null) == 1:
            null = null.reindex(labels).to_numpy()
        elif np.shape(null) == self.plane.shape:
            null = np.asarray(null)[self.plane.positions(self.times)]
        return per_time(null, Axis(), self.times, "null=")
