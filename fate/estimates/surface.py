"""An estimate on two coordinates. Only its integrals and its words differ from a curve's."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np

from fate._arrays import Floats, Ints
from fate._errors import FateError
from fate._numbers import time_texts
from fate.data.sample.align import per_time
from fate.data.times import rounding
from fate.data.times.axis import Axis, spacing
from fate.data.times.plane import Plane
from fate.estimates.curve import Curve


def _no_order(what: str) -> FateError:
    return FateError(
        f"{what} needs times in order, and a surface has two coordinates. Use the sup-t band, "
        "window() and average()."
    )


@dataclass(frozen=True)
class Surface(Curve):
    @property
    def plane(self) -> Plane:
        return cast(Plane, self.axis)

    @property
    def texts(self) -> list[str]:
        pairs = zip(
            self.plane.axes, self.plane.grids, self.plane.positions(self.times), strict=True
        )
        own = [np.array(_texts(axis, grid))[at] for axis, grid, at in pairs]
        return [f"({row}, {column})" for row, column in zip(*own, strict=True)]

    @property
    def extent(self) -> str:
        rows, columns = (len(np.unique(own)) for own in self.plane.positions(self.times))
        return f"{rows} × {columns}" + f", {len(self.times):,} points" * (
            len(self.times) < rows * columns
        )

    @property
    def holes(self) -> bool:
        return False

    @property
    def spacing(self) -> Floats:
        """The trapezoid rule along each coordinate."""
        weights = np.ones(len(self.times))
        for grid, at in zip(self.plane.grids, self.plane.positions(self.times), strict=True):
            weights *= spacing(grid[at.min() : at.max() + 1])[at - at.min()]
        return weights

    def runs(self) -> Iterator[slice]:
        raise _no_order("That method")

    def stretches(self, low: Any, high: Any) -> list[tuple[int, int, int]]:
        raise _no_order("significant()")

    def cumulative(self) -> Curve:
        raise _no_order("cumulative()")

    def verdict(self, low: Any, high: Any) -> str:
        sides = {
            "above": np.asarray(low) > self.link.null,
            "below": np.asarray(high) < self.link.null,
        }
        shares = {side: np.average(own, weights=self.spacing) for side, own in sides.items()}
        found = [
            f"{side} {self.null_text} on {100 * s:.3g}% of it" for side, s in shares.items() if s
        ]
        return (
            "; ".join(found).replace("of it", "of the surface", 1)
            or f"holds {self.null_text} throughout"
        )

    def window(self, start: Any, stop: Any) -> Surface:
        """`start` is a range of the first coordinate and `stop` of the second; None is all."""
        inside, plane = np.ones(len(self.times), dtype=bool), self.plane
        parts = zip(
            plane.axes, plane.grids, plane.positions(self.times), (start, stop), strict=True
        )
        for axis, grid, at, ends in parts:
            if ends is None:
                continue
            if not isinstance(ends, tuple | list) or len(ends) != 2:
                raise FateError(
                    "A surface takes a range on each coordinate, as in window((1, 5), (8, 18)). "
                    "None is the whole of one."
                )
            low, high = (
                axis.times(e, "A range")[0] if e is not None else d
                for e, d in zip(ends, grid[[0, -1]], strict=True)
            )
            inside &= (grid[at] >= low) & (grid[at] <= high)
        if not inside.any():
            raise FateError(f"The surface has no points in {start} by {stop}.")
        return cast(Surface, self.at(inside))

    def span(self, start: Any, stop: Any) -> str:
        plane, words = self.plane, []
        positions = plane.positions(self.window(start, stop).times)
        for axis, grid, at in zip(plane.axes, plane.grids, positions, strict=True):
            texts = _texts(axis, grid)
            words.append(
                f"{axis.name} {' to '.join(dict.fromkeys([texts[at.min()], texts[at.max()]]))}"
            )
        return " and ".join(words)

    def average(self, start: Any, stop: Any) -> Curve:
        own = self.window(start, stop)
        plain = Curve(**{field.name: getattr(own, field.name) for field in fields(Curve)})
        return replace(
            plain,
            axis=Axis(kind="scalar"),
            times=np.zeros(1),
            stretch=np.zeros(1, dtype=int),
            estimate=own.weighted(own.spacing / own.spacing.sum()),
            seen=np.asarray(own.seen.any(axis=1, keepdims=True)),
            single=True,
            covered=(own.span(None, None), len(own.times)),
        )

    def shared_times(self, other: Curve) -> tuple[Ints, Ints]:
        if other.single:
            return super().shared_times(other)
        pairs = zip(self.plane.grids, getattr(other.axis, "grids", ()), strict=False)
        if sum(rounding.same_grid(*pair) for pair in pairs) < 2:
            raise FateError("A surface combines only with one on the same two grids, or a number.")
        _, ours, theirs = np.intersect1d(self.times, other.times, return_indices=True)
        if not len(ours):
            raise FateError("The two surfaces have no point in common.")
        return ours, theirs

    def values_of(self, null: Any) -> Floats:
        """A number, a rows × columns array, a value a point, or a function of both coordinates."""
        labels = self.labels
        if callable(null):
            null = null(*(labels.get_level_values(j).to_numpy() for j in (0, 1)))
        elif hasattr(null, "reindex") and np.ndim(null) == 1:
            null = null.reindex(labels).to_numpy()
        elif np.shape(null) == self.plane.shape:
            null = np.asarray(null)[self.plane.positions(self.times)]
        return per_time(null, Axis(), self.times, "null=")


def _texts(axis: Axis, grid: Floats) -> list[str]:
    return axis.texts(grid) or time_texts(axis.labels(grid))
