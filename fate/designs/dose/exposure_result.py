"""The result of a fit whose dose is a curve."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, require_memory
from fate._errors import FateError
from fate.data.times.plane import Plane
from fate.designs.dose.exposure import Exposure
from fate.designs.dose.result import DoseResult
from fate.estimates.curve import Curve
from fate.estimates.surface import Surface
from fate.inference.linear import side_by_side
from fate.report.options import PlotOptions


class ExposureResult(DoseResult):
    """beta(s): a curve for an outcome that is one value, and a surface beta(s, t) for a curve."""

    @property
    def propensity(self) -> pd.Series:
        """The integral of the curve that the covariates predict."""
        labels = self._fit.sample.subjects.labels.copy()
        return pd.Series(self._fit.expected_amounts.sum(axis=1), labels, name="expected dose")

    def _plots(self, options: PlotOptions) -> dict[str, Callable[[Any], Any]]:
        return {kind: plot for kind, plot in super()._plots(options).items() if kind != "surface"}


def along_exposure(curves: Sequence[Curve], exposure: Exposure) -> list[Curve]:
    """One curve or surface for each outcome and subgroup, from their effects at the knots."""
    at_knots: dict[tuple[str, str], list[Curve]] = {}
    for curve in curves:
        at_knots.setdefault((curve.outcome, curve.subset), []).append(curve)
    whole = [each for each in at_knots.values() if len(each) == exposure.df]
    if not whole:
        raise FateError("No group has enough subjects for that spline. Lower its df.")
    return [_spline_through(each, exposure) for each in whole]


def _spline_through(at_knots: Sequence[Curve], exposure: Exposure) -> Curve:
    """`beta(s, t) = sum_j B_j(s) beta(knot_j, t)`."""
    times = reduce(np.intersect1d, [curve.times for curve in at_knots])
    at_knots = [curve.at(np.isin(curve.times, times)) for curve in at_knots]
    first, points = at_knots[0], len(exposure.grid) * len(times)
    if first.axis.dimensions == 2:
        raise FateError("A curve's effect on a surface has three coordinates. Take its average.")
    require_memory(2.0 * len(first.members) * points, "Pass the curves at fewer times.")

    def spline(basis: Floats, values: Floats) -> Floats:
        by_knot = values.reshape(*values.shape[:-1], exposure.df, len(times))
        return np.asarray(basis @ by_knot).reshape(*values.shape[:-1], points)

    estimate = side_by_side([curve.estimate for curve in at_knots]).mapped(
        partial(spline, exposure.basis), partial(spline, np.abs(exposure.basis))
    )
    curve = replace(
        first,
        key={level: label for level, label in first.key.items() if level != "contrast"},
        axis=exposure.axis,
        times=exposure.grid,
        stretch=np.zeros(points, int),
        estimate=estimate,
        seen=np.tile(first.seen, len(exposure.grid)) if first.seen.shape[1] > 1 else first.seen,
        is_scalar=False,
        smooth=True,
    )
    if first.is_scalar:
        return curve
    rows = replace(exposure.axis, name=f"{exposure.name} {exposure.axis.name}")
    plane = Plane("point", axes=(rows, first.axis), grids=(exposure.grid, times))
    return curve.as_kind(Surface, axis=plane, times=np.arange(points, dtype=float))
