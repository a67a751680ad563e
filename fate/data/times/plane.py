"""Outcomes on two coordinates. A surface is scored as the curve of its points, row after row."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import FateError, Notes
from fate.data.curves.records import Table
from fate.data.times.axis import Axis


@dataclass(frozen=True)
class Plane(Axis):
    """The domain of a surface. Its "times" are the numbers 0, 1, ... of the points, row by row."""

    axes: tuple[Axis, ...] = ()
    grids: tuple[Floats, ...] = field(default=(), compare=False)

    @property
    def dimensions(self) -> int:
        return 2

    @property
    def argument_names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    def on_grids(self, times: Floats, values: Floats) -> tuple[Floats, tuple[Floats, ...]]:
        return self.to_surface(times, values), self.grids

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.grids))

    def positions(self, points: Any) -> tuple[Ints, ...]:
        """Each point's row and column."""
        return np.unravel_index(np.asarray(points).astype(int), self.shape)

    def labels(self, times: Any) -> pd.Index:
        levels = [axis.labels(grid) for axis, grid in zip(self.axes, self.grids, strict=True)]
        return pd.MultiIndex(levels, self.positions(times), names=self.argument_names)

    def to_surface(self, points: Floats, values: Floats) -> Floats:
        """Values at some points (... × points), as ... × rows × columns with NaN elsewhere."""
        surface = np.full((*values.shape[:-1], *self.shape), np.nan)
        rows, columns = self.positions(points)
        surface[..., rows, columns] = values
        return surface


def surfaces(values: Any, grids: Any, names: Any, outcome: str, notes: Notes) -> Table:
    """Reads a subjects × rows × columns array, with its two grids or None."""
    if grids is None:
        notes.add(f"No grid=(rows, columns) was given, so those of {outcome} are numbered from 0.")
        grids = [np.arange(size) for size in values.shape[1:]]
    sizes = [np.size(grid) for grid in grids] if isinstance(grids, list | tuple) else []
    if sizes != list(values.shape[1:]) or values.dtype.kind not in "biuf":
        raise FateError(
            f"{outcome!r} has shape {values.shape}. A surface is subjects × rows × columns of "
            "numbers, with grid=(rows, columns) to match. Give several outcomes as a dict."
        )
    axes, sorted_grids = [], []
    for j, (grid, argument_name, default) in enumerate(
        zip(grids, names, ("row", "column"), strict=True)
    ):
        name = argument_name or getattr(grid, "name", None) or default
        axis, times = Axis.read(grid, f"The {default}s of grid=", name)
        if len(np.unique(times[np.isfinite(times)])) < len(times):
            raise FateError(f"The {default}s of {outcome!r} must be finite and all different.")
        if (np.diff(times) < 0).any():
            values = values.take(np.argsort(times), axis=j + 1)
        axes.append(axis)
        sorted_grids.append(np.sort(times))
    if axes[0].name == axes[1].name:
        raise FateError(f"Both coordinates of {outcome!r} are called {axes[0].name!r}. Rename one.")
    flat = values.reshape(len(values), -1)
    plane = Plane("point", axes=tuple(axes), grids=tuple(sorted_grids))
    return Table(flat, np.arange(flat.shape[1], dtype=float), plane)
