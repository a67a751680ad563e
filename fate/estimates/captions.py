"""How reports word a curve, and where their tables and plots read it."""

import re
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fate._arrays import Floats, Mask
from fate._numbers import decimals_for, time_texts
from fate.data.times.axis import Axis
from fate.estimates.curve import Curve
from fate.estimates.surface import Surface

# A table may interpolate a smooth curve linearly if it has more times than this. A rule of thumb.
_FINE_GRID = 30
_RUNS_NAMED = 4  # a verdict names this many runs on each side of the null, and counts the others


@dataclass(frozen=True)
class Overall:
    """The one number that a table gives for a whole curve."""

    name: str
    curve: Curve  # a single value
    area_text: str = ""  # what it is, in words, if it is an area and so not on the curve's scale


class Captions:
    """The words for a plain curve. Another kind of curve registers a subclass with `captions`."""

    ratio_name: ClassVar[str] = "Ratio of means"
    mean_heading: ClassVar[str] = "mean"  # over a table's column of the arms' values
    count_heading: ClassVar[str] = "n"  # over a table's column of `n_observed`
    count_caption: ClassVar[str] = "Number observed"  # over the same numbers under a plot
    arms_show_counts: ClassVar[bool] = False  # whether the plot of the arms has them by default
    overall_may_be_area: ClassVar[bool] = False  # if so, compare() rounds that row separately

    def __init__(self, curve: Curve) -> None:
        self.curve = curve

    @property
    def time_heading(self) -> str:
        """The heading over a summary's column of times."""
        return self.curve.axis.heading

    @property
    def null_text(self) -> str:
        return f"{self.curve.link.null:g}" if self.curve.link.null else "zero"

    @property
    def title(self) -> str:
        """The words that tell it from the other curves of its estimate."""
        curve = self.curve
        words = {"outcome": curve.outcome, "contrast": curve.contrast}
        if curve.term:
            words["term"] = curve.contrast
        return ", ".join(dict.fromkeys(words.get(level, curve.subset) for level in curve.key))

    @property
    def texts(self) -> list[str]:
        """The times as tables show them: in the user's own words, if they had any."""
        curve = self.curve
        return curve.axis.texts(curve.times) or time_texts(curve.labels)

    @property
    def grid_text(self) -> str:
        """The number and range of its times, for a summary's header."""
        texts = [re.sub(r"\.0+$", "", text) for text in self.texts]
        if len(texts) == 1:
            return "one value" if self.curve.is_scalar else f"one time, {texts[0]}"
        return f"{len(texts):,} times, {texts[0]} to {texts[-1]}"

    def plot_label(self, quantity: str) -> str:
        """The label of a plot's vertical axis."""
        return f"{quantity}: {self.curve.long_name or self.curve.outcome}"

    def with_unit(self, texts: str) -> str:
        """Some times with their unit before them, unless they are names that hold it."""
        curve = self.curve
        return texts if curve.axis.texts(curve.times) else f"{curve.axis.name} {texts}"

    def time_text(self, position: int) -> str:
        """One of the times, with its unit."""
        return self.with_unit(self.texts[position])

    def has_time_near(self, times: Floats) -> Mask:
        """Whether the curve has each of these times, or one near it."""
        curve = self.curve
        nearest = np.abs(curve.times - times[:, None]).argmin(axis=1)
        return np.asarray(
            np.abs(curve.times[nearest] - times) <= curve.trapezoid_weights[nearest] + 1e-9
        )

    def table_positions(self, times: Floats) -> tuple[Floats, Floats]:
        """The positions in the grid that a table reads for these times, and the times it prints.

        A smooth curve on a fine grid is interpolated, at fractional positions. Any other is read
        at the nearest of its times.
        """
        curve = self.curve
        indices = np.arange(len(curve.times))
        exact = np.interp(times, curve.times, indices)
        before, after = np.floor(exact).astype(int), np.ceil(exact).astype(int)
        fine = curve.smooth and len(curve.times) > _FINE_GRID
        interpolated = fine & (curve.stretch[before] == curve.stretch[after])
        positions = np.asarray(pd.unique(np.where(interpolated, exact, exact.round())))
        return positions, np.interp(positions, indices, curve.times)

    def line_points(self) -> tuple[Floats, Floats]:
        """The times and values to draw."""
        return self.curve.times, self.curve.values

    def caveats(self) -> list[str]:
        """Notes on its own times, for a summary."""
        return []

    def marks(self) -> tuple[Floats, Floats]:
        """The times and values of any ticks on an arm's line."""
        return self.curve.times[:0], self.curve.values[:0]

    def verdict(self, low: Any, high: Any) -> str:
        """Where a band excludes the null, in words."""
        curve = self.curve
        significant, findings = curve.significant_runs(low, high), []
        for sign, side in ((1, "above"), (-1, "below")):
            if runs := [(first, last) for first, last, s in significant if s == sign]:
                where = "" if curve.is_scalar else f" at {self._runs_text(runs)}"
                findings.append(f"{side} {self.null_text}{where}")
        if findings:
            return "; ".join(findings)
        return (
            f"holds {self.null_text}" if curve.is_scalar else f"holds {self.null_text} throughout"
        )

    def _runs_text(self, runs: list[tuple[int, int]]) -> str:
        longest = sorted(runs, key=lambda run: -np.ptp(self.curve.times[[*run]]))[:_RUNS_NAMED]
        texts = self.texts
        ranges = [texts[a] if a == b else f"{texts[a]} to {texts[b]}" for a, b in sorted(longest)]
        text, unnamed = self.with_unit(", ".join(ranges)), len(runs) - len(longest)
        return f"{text} and {unnamed} briefer" if unnamed else text

    def range_text(self, start: Any, stop: Any) -> str:
        """The range from `start` to `stop`, in words."""
        curve = self.curve
        low, high = curve.time_range(start, stop)
        if names := curve.axis.texts(np.unique([low, high])):
            return " to ".join(names)
        ends = curve.axis.labels(np.unique([low, high]))
        if ends.dtype.kind in "mM":
            texts = time_texts(ends)
        else:
            decimals = max(0, decimals_for(high - low or abs(high) / 1e3 or 1, 4))
            if np.allclose(ends.to_numpy().round(decimals + 2), ends, 1e-12, 0):
                decimals += 2  # they are then exact
            texts = [f"{round(end, decimals):.10g}" for end in ends]
        return f"{curve.axis.name} {' to '.join(texts)}"

    @property
    def has_overall(self) -> bool:
        """Whether a table has a row for `overall`. A scalar and a running total have none."""
        return len(self.curve.times) > 1 and not self.curve.integration_limits

    def overall(self) -> Overall:
        name = "geometric mean" if self.curve.link.kind == "log" else "average"
        return Overall(name, self.curve.average(None, None))


@singledispatch
def captions(curve: Curve) -> Captions:
    return Captions(curve)


@captions.register(Surface)
class SurfaceCaptions(Captions):
    curve: Surface

    @property
    def texts(self) -> list[str]:
        rows, columns = (
            np.array(_coordinate_texts(axis, grid))[at]
            for axis, grid, at in self.curve.coordinates()
        )
        return [f"({row}, {column})" for row, column in zip(rows, columns, strict=True)]

    @property
    def grid_text(self) -> str:
        curve = self.curve
        rows, columns = (len(np.unique(at)) for at in curve.plane.positions(curve.times))
        if len(curve.times) < rows * columns:
            return f"{rows} × {columns}, {len(curve.times):,} points"
        return f"{rows} × {columns}"

    @property
    def has_overall(self) -> bool:
        return not self.curve.integration_limits

    def verdict(self, low: Any, high: Any) -> str:
        curve = self.curve
        sides = {
            "above": np.asarray(low) > curve.link.null,
            "below": np.asarray(high) < curve.link.null,
        }
        shares = {
            side: np.average(points, weights=curve.trapezoid_weights)
            for side, points in sides.items()
        }
        findings = [
            f"{side} {self.null_text} on {100 * share:.3g}% of it"
            for side, share in shares.items()
            if share
        ]
        if not findings:
            return f"holds {self.null_text} throughout"
        return "; ".join(findings).replace("of it", "of the surface", 1)

    def range_text(self, start: Any, stop: Any) -> str:
        ranges = []
        for axis, grid, at in self.curve.window(start, stop).coordinates():
            texts = _coordinate_texts(axis, grid)
            ends = dict.fromkeys([texts[at.min()], texts[at.max()]])
            ranges.append(f"{axis.name} {' to '.join(ends)}")
        return " and ".join(ranges)


def _coordinate_texts(axis: Axis, grid: Floats) -> list[str]:
    return axis.texts(grid) or time_texts(axis.labels(grid))
