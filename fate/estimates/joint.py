"""An estimate's curves, end to end, with their joint inference. Reports read this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import attrgetter, sub
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, check_choice
from fate._options import is_number
from fate.estimates import labels
from fate.estimates.context import Context
from fate.estimates.curve import Curve
from fate.estimates.hypothesis import GlobalTest
from fate.estimates.surface import Surface
from fate.inference import bands, hypotheses
from fate.inference.bands import Band, HalfWidths, Side
from fate.inference.hypotheses import Method
from fate.inference.linear import independent_units
from fate.inference.process import GaussianProcess, PairwiseDifferences

INTERVALS = 4  # of the fast and fair band


class JointEstimates:
    def __init__(self, curves: Sequence[Curve], context: Context) -> None:
        self.curves, self.context = tuple(curves), context
        edges = np.cumsum([0, *(len(curve.times) for curve in curves)])
        self.slices = list(map(slice, edges[:-1], edges[1:]))
        self._bands: dict[tuple[float, Band, int, Side], HalfWidths] = {}

    def derived(self, curves: Sequence[Curve], quantity: str | None = None) -> JointEstimates:
        return JointEstimates(
            curves, replace(self.context, quantity=quantity or self.context.quantity)
        )

    def joined(self, field: str) -> Any:
        """One of the curves' fields, for all their times."""
        parts = list(map(attrgetter(field), self.curves))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    @cached_property
    def index(self) -> pd.Index:
        return labels.index(self.curves)

    @cached_property
    def values(self) -> Floats:
        return np.asarray(self.joined("values"))

    @property
    def influence(self) -> Floats:
        if self.context.no_variance:
            raise FateError(self.context.no_variance)
        return np.asarray(self.joined("influence"), dtype=float)

    @cached_property
    def process(self) -> GaussianProcess:
        if (context := self.context).no_variance:
            raise FateError(context.no_variance)
        return GaussianProcess(
            independent_units([curve.estimate for curve in self.curves], context.units.dependence),
            n=len(context.units.labels),
            df=self.joined("distribution.df"),
            skew=self.joined("skew"),
            draws=context.draws,
            seed=context.seed,
        )

    def _each(self, method: str, *columns: Floats) -> Floats:
        """A method of each curve's link, on its own part of the columns."""
        columns = (self.values, self.process.se, self.process.df, *columns)
        pairs = zip(self.curves, self.slices, strict=True)
        return np.concatenate(
            [getattr(c.link, method)(*(x[own] for x in columns)) for c, own in pairs]
        )

    def _limits(self, reach: HalfWidths, side: Side) -> Floats:
        below, above = (
            r + np.inf if side == open_ else r
            for r, open_ in zip(reach, ("less", "greater"), strict=True)
        )
        return np.column_stack([self._each("limit", -below), self._each("limit", above)])

    def intervals(self, alpha: float, side: Side = "two-sided") -> Floats:
        return self._limits(bands.pointwise(self.process, alpha * bands.alpha_multiple(side)), side)

    def band(
        self, alpha: float, method: Band, intervals: int = INTERVALS, side: Side = "two-sided"
    ) -> Floats:
        check_choice("band", method, Band)
        if (key := (alpha, method, intervals, side)) not in self._bands:
            self._bands[key] = self._half_widths(*key)
        return self._limits(self._bands[key], side)

    def _half_widths(self, alpha: float, method: Band, intervals: int, side: Side) -> HalfWidths:
        both = alpha * bands.alpha_multiple(side)
        if method == "gp-quantile":
            return bands.gp_quantile(self.process, both)
        if method != "fast-fair":
            return bands.sup_t(self.process, alpha, method == "multiplier", side)
        runs = [
            slice(own.start + run.start, own.start + run.stop)
            for own, curve in zip(self.slices, self.curves, strict=True)
            for run in curve.runs()
        ]
        return bands.fast_fair(self.process, both, intervals, self.joined("times"), runs)

    def departure(self, null: Any = None) -> Floats:
        """How far the estimate is from a null curve, by default that of no effect."""
        if null is None:
            at = np.concatenate([np.full(len(c.times), c.link.null) for c in self.curves])
        else:
            at = labels.null_values(null, self.curves, self.index)
        found = self._each("distance", at)
        found[~self.process.has_variance & (np.abs(found) <= 1e-12 * np.abs(self.values))] = 0
        return found

    @property
    def pvalues(self) -> Floats:
        return hypotheses.pointwise(self.process, self.departure())

    @cached_property
    def intervalwise_pvalues(self) -> Floats:
        if any(isinstance(curve, Surface) for curve in self.curves):
            raise FateError("Interval-wise tests need times in order. For a surface, use its band.")
        spacings = [curve.spacing for curve in self.curves]
        # An isolated time has no width, but is tested.
        spacing = np.concatenate([np.where(own > 0, own, own.mean()) for own in spacings])
        return hypotheses.intervalwise(self.process, self.departure(), spacing, self.slices)

    def test(
        self, method: Method = "sup", null: Any = None, side: Side = "two-sided"
    ) -> GlobalTest:
        check_choice("method", method, Method)
        process, difference = self.process, self.departure(null)
        if method == "sup":
            statistic, p, at = hypotheses.sup(process, difference, side)
            deciding = hypotheses.studentise(process, difference)[at], process.df[at]
        elif side != "two-sided":
            raise FateError("A square has no side. Use 'sup', or average().test(alternative=).")
        else:
            spacing = labels.l2_weights(self.curves, [process.se[own] for own in self.slices])
            (statistic, p), deciding = hypotheses.l2(process, difference, spacing), None
        null = self.curves[0].link.null if null is None else null
        bound = {"two-sided": "", "greater": "at most ", "less": "at least "}[side]
        words = f"it is {bound}{f'{null:g}' if is_number(null) else 'the null curve'} throughout"
        return GlobalTest(statistic, p, method, words, 1 / self.context.draws, side, deciding)

    def test_equal(self, method: Method = "sup") -> GlobalTest:
        if any(curve.link.kind == "log" for curve in self.curves):  # equal ratios have equal logs
            return self.derived([curve.on_link_scale() for curve in self.curves]).test_equal(method)
        level, pairs = labels.pairs(self.curves)
        if not all(a.covers_like(b) for a, b in pairs):
            raise FateError(
                "These were averaged or added up over different stretches of time, so they would "
                "differ even if the curves did not. Take a window() that all have, first."
            )
        if len(pairs) == 1:
            found = self.derived([_minus(*pairs[0])]).test(method)
        else:
            found = self._test_pairs(pairs, method)
        return replace(found, null=f"every {level} has the same curve")

    def _test_pairs(self, pairs: Sequence[tuple[Curve, Curve]], method: Method) -> GlobalTest:
        """Each pair's influence curves are let go as soon as they have given their errors."""
        start = {id(curve): own.start for curve, own in zip(self.curves, self.slices, strict=True)}
        columns, curves = [], list[Curve]()
        for a, b in pairs:
            (left, right), one = a.shared_times(b), self.derived([_minus(a, b)])
            own, (curve,) = one.process, one.curves
            columns.append((left + start[id(a)], right + start[id(b)], own.se, own.df, own.skew))
            curves.append(replace(curve.without_influence(), key={"pair": len(curves)}))
        left, right, se, df, skew = map(np.concatenate, zip(*columns, strict=True))
        differences = self.derived(curves)
        differences.process = PairwiseDifferences(
            self.process, left, right, se=se, df=df, skew=skew
        )
        return differences.test(method)

    def tidy(self, alpha: float = 0.05, band: Band = "sup-t") -> pd.DataFrame:
        check_choice("band", band, Band)
        names = ["std_error", "p_value", "conf_low", "conf_high", "band_low", "band_high"]
        table = pd.Series(self.values, self.index, name="estimate").reset_index()
        table[names], table["n_observed"], table["df"] = np.nan, self.joined("observed"), np.nan
        if not self.context.no_variance:
            limits = self.intervals(alpha), self.band(alpha, band)
            table[names] = np.column_stack([self.process.se, self.pvalues, *limits])
            table["df"] = self.process.df
        if all(curve.axis.texts(curve.times) and not curve.single for curve in self.curves):
            table["visit"] = [text for curve in self.curves for text in curve.texts]
        return table

    def average(self, start: Any = None, stop: Any = None) -> JointEstimates:
        curves = [curve.average(start, stop) for curve in self.curves]
        if all(curve.single for curve in self.curves):
            return self
        spans = {curve.span(start, stop) for curve in self.curves if not curve.single}
        over = spans.pop() if len(spans) == 1 else "each curve's times"
        mean = "geometric mean" if curves[0].link.kind == "log" else "averaged"
        over += " less holes" * any(len(curve.covered) > 2 for curve in curves)
        instant = all(len(set(curve.covered)) == 1 for curve in curves)
        words = f"at {over}" if instant else f"{mean} over {over}"
        return self._cut(stop).derived(curves, f"{self.context.quantity}, {words}")

    def window(self, start: Any, stop: Any) -> JointEstimates:
        return self._cut(stop).derived([curve.window(start, stop) for curve in self.curves])

    def _cut(self, stop: Any) -> JointEstimates:
        """With a note if a survival curve ends early, since a restricted mean is to a set time."""
        notes = [
            f"{curve.title or 'The curve'} is reported only to {curve.times[-1]:g}, so this ends "
            f"there, and not at {stop}."
            for curve in self.curves
            if curve.level and stop is not None and curve.axis.times(stop, "stop") > curve.times[-1]
        ]
        return JointEstimates(self.curves, self.context.noting(*notes))

    def cumulative(self) -> JointEstimates:
        if self.curves[0].link.kind == "log":
            raise FateError("Ratios do not add up. Divide the arms' own cumulative() curves.")
        curves = [curve.cumulative() for curve in self.curves]
        unit = " × days" if curves[0].axis.kind in ("date", "duration") else ""
        return self.derived(curves, f"Cumulative {self.context.quantity.lower()}{unit}")


def _minus(a: Curve, b: Curve) -> Curve:
    return a.combined(b, slice(None), sub, "-")
