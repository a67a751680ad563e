"""An estimate's curves, end to end, with their joint inference. Reports read this."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, check_choice
from fate._options import is_number
from fate.inference import bands, hypotheses
from fate.inference.bands import Band, Reach
from fate.inference.estimated import independent_units
from fate.inference.hypotheses import Method
from fate.inference.process import Differences, Process
from fate.stacks import labels
from fate.stacks.context import Context, same_subjects
from fate.stacks.curve import Curve
from fate.stacks.hypothesis import GlobalTest

INTERVALS = 4  # of the fast and fair band


class Stack:
    def __init__(self, curves: Sequence[Curve], context: Context) -> None:
        self.curves, self.context = tuple(curves), context
        edges = np.cumsum([0, *(len(curve.times) for curve in curves)])
        self.slices = list(map(slice, edges[:-1], edges[1:]))
        self._bands: dict[tuple[float, Band, int], Reach] = {}

    def derived(self, curves: Sequence[Curve], quantity: str | None = None) -> Stack:
        return Stack(curves, replace(self.context, quantity=quantity or self.context.quantity))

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
    def process(self) -> Process:
        if (context := self.context).no_variance:
            raise FateError(context.no_variance)
        return Process(
            independent_units([curve.estimated for curve in self.curves], context.units.cluster),
            n=len(context.units.labels),
            df=self.joined("footing.df"),
            skew=self.joined("footing.skew"),
            draws=context.draws,
            seed=context.seed,
        )

    def _limits(self, reach: Reach) -> Floats:
        return np.column_stack([self.values - reach[0], self.values + reach[1]])

    def intervals(self, alpha: float) -> Floats:
        return self._limits(bands.pointwise(self.process, alpha))

    def band(self, alpha: float, method: Band, intervals: int = INTERVALS) -> Floats:
        check_choice("band", method, Band)
        if (key := (alpha, method, intervals)) not in self._bands:
            self._bands[key] = self._reach(*key)
        return self._limits(self._bands[key])

    def _reach(self, alpha: float, method: Band, intervals: int) -> Reach:
        if method == "gp-quantile":
            return bands.gp_quantile(self.process, alpha)
        if method != "fast-fair":
            return bands.sup_t(self.process, alpha, multiplier=method == "multiplier")
        runs = [
            slice(own.start + run.start, own.start + run.stop)
            for own, curve in zip(self.slices, self.curves, strict=True)
            for run in curve.runs()
        ]
        return bands.fast_fair(self.process, alpha, intervals, self.joined("times"), runs)

    @property
    def pvalues(self) -> Floats:
        return hypotheses.pointwise(self.process, self.values)

    @cached_property
    def intervalwise_pvalues(self) -> Floats:
        spacings = [curve.spacing for curve in self.curves]
        # An isolated time has no width, but is tested.
        spacing = np.concatenate([np.where(own > 0, own, own.mean()) for own in spacings])
        return hypotheses.intervalwise(self.process, self.values, spacing, self.slices)

    def test(self, method: Method = "sup", null: Any = 0) -> GlobalTest:
        check_choice("method", method, Method)
        process, values = self.process, self.values
        difference = values - labels.null_values(null, self.curves, self.index)
        difference[~process.random & (np.abs(difference) <= 1e-12 * np.abs(values))] = 0
        if method == "sup":
            found = hypotheses.sup(process, difference)
        else:
            spacing = labels.l2_weights(self.curves, [process.se[own] for own in self.slices])
            found = hypotheses.l2(process, difference, spacing)
        words = f"it is {f'{null:g}' if is_number(null) else 'the null curve'} throughout"
        return GlobalTest(*found, method, words, 1 / self.context.draws)

    def test_equal(self, method: Method = "sup") -> GlobalTest:
        level, pairs = labels.pairs(self.curves)
        if not all(a.covers_like(b) for a, b in pairs):
            raise FateError(
                "These were averaged or added up over different stretches of time, so they would "
                "differ even if the curves did not. Take a window() that all have, first."
            )
        if len(pairs) == 1:
            found = self.derived([pairs[0][0].minus(pairs[0][1], slice(None))]).test(method)
        else:
            found = self._test_pairs(pairs, method)
        return replace(found, null=f"every {level} has the same curve")

    def _test_pairs(self, pairs: Sequence[tuple[Curve, Curve]], method: Method) -> GlobalTest:
        """Each pair's influence curves are let go as soon as they have given their errors."""
        start = {id(curve): own.start for curve, own in zip(self.curves, self.slices, strict=True)}
        columns, curves = [], list[Curve]()
        for a, b in pairs:
            (left, right), one = a.shared_times(b), self.derived([a.minus(b, slice(None))])
            own, (curve,) = one.process, one.curves
            columns.append((left + start[id(a)], right + start[id(b)], own.se, own.df, own.skew))
            bare = replace(curve.estimated, influence=np.empty((0, 0)))
            curves.append(replace(curve, key={"pair": len(curves)}, estimated=bare))
        left, right, se, df, skew = map(np.concatenate, zip(*columns, strict=True))
        differences = self.derived(curves)
        differences.process = Differences(self.process, left, right, se=se, df=df, skew=skew)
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

    def average(self, start: Any = None, stop: Any = None) -> Stack:
        curves = [curve.average(start, stop) for curve in self.curves]
        if all(curve.single for curve in self.curves):
            return self
        spans = {curve.span(start, stop) for curve in self.curves if not curve.single}
        over = spans.pop() if len(spans) == 1 else "each curve's times"
        over += " less holes" * any(len(curve.covered) > 2 for curve in curves)
        return self.derived(curves, f"{self.context.quantity}, averaged over {over}")

    def cumulative(self) -> Stack:
        curves = [curve.cumulative() for curve in self.curves]
        unit = " × days" if curves[0].axis.kind in ("date", "duration") else ""
        return self.derived(curves, f"Cumulative {self.context.quantity.lower()}{unit}")

    def minus(self, other: Stack) -> Stack:
        rows = same_subjects(self.context.units, other.context.units)
        pairs = labels.matched(self.curves, other.curves)
        curves = [replace(a.minus(b, rows), key=key) for key, a, b in pairs]
        context = self.context.minus(other.context)
        if any(
            len(c.times) < max(len(a.times), len(b.times))
            for c, (_, a, b) in zip(curves, pairs, strict=True)
        ):
            context = context.noting("The difference is at the times that both estimates have.")
        if not all(a.covers_like(b) for _, a, b in pairs):
            context = context.noting("The two averages are over different stretches of time.")
        return Stack(curves, context)
