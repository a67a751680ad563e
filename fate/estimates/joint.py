"""An estimate's curves, end to end, with their joint inference. Reports read this."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from operator import sub
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, check_choice
from fate._options import is_number
from fate.estimates import labels
from fate.estimates.captions import captions
from fate.estimates.context import Context
from fate.estimates.curve import Curve
from fate.estimates.hypothesis import GlobalTest
from fate.inference import bands, hypotheses
from fate.inference.bands import Band, HalfWidths, Side
from fate.inference.distribution import SamplingDistribution
from fate.inference.hypotheses import Method
from fate.inference.linear import independent_units
from fate.inference.links import Link
from fate.inference.process import GaussianProcess, PairwiseDifferences
from fate.inference.t_process import VarianceShares
from fate.inference.units import is_clustered

INTERVALS = 4  # by default, the fast and fair band shares its error rate among this many


class JointEstimates:
    """Curves under one band. Arrays run over all their times, and `slices` has each one's place."""

    def __init__(self, curves: Sequence[Curve], context: Context) -> None:
        self.curves, self.context = tuple(curves), context
        edges = np.cumsum([0, *(len(curve.times) for curve in curves)])
        self.slices = list(map(slice, edges[:-1], edges[1:], strict=True))
        self._bands: dict[tuple[float, Band, int, Side], HalfWidths] = {}

    def derived(self, curves: Sequence[Curve], quantity: str | None = None) -> JointEstimates:
        return JointEstimates(
            curves, replace(self.context, quantity=quantity or self.context.quantity)
        )

    @cached_property
    def index(self) -> pd.Index:
        return labels.index(self.curves)

    @cached_property
    def values(self) -> Floats:
        return _end_to_end([curve.values for curve in self.curves])

    @property
    def times(self) -> Floats:
        return _end_to_end([curve.times for curve in self.curves])

    @property
    def influence(self) -> Floats:
        if self.context.no_variance:
            raise FateError(self.context.no_variance)
        return np.asarray(_end_to_end([curve.influence for curve in self.curves]), dtype=float)

    @cached_property
    def process(self) -> GaussianProcess:
        if (context := self.context).no_variance:
            raise FateError(context.no_variance)
        return GaussianProcess(
            independent_units(
                [curve.estimate for curve in self.curves], context.subjects.dependence
            ),
            n=len(context.subjects.labels),
            df=_end_to_end([curve.distribution.df for curve in self.curves]),
            skew=_end_to_end([curve.skew for curve in self.curves]),
            draws=context.draws,
            seed=context.seed,
            shares=self._variance_shares,
        )

    @property
    def _variance_shares(self) -> VarianceShares:
        """Clusters get equal shares, to be safe: the true ones depend on unknown correlations."""
        clustered = is_clustered(self.context.subjects.cluster)
        return [
            (at, np.ones(1) if clustered else curve.distribution.variance_shares)
            for at, curve in zip(self.slices, self.curves, strict=True)
        ]

    def _through_links(
        self,
        method: Callable[[Link, Floats, Floats, SamplingDistribution, Floats], Floats],
        argument: Floats,
    ) -> Floats:
        """`Link.limit` or `Link.distance` at all times, each curve's by its link."""
        se = self.process.se
        return np.concatenate(
            [
                method(curve.link, curve.values, se[at], curve.distribution, argument[at])
                for curve, at in zip(self.curves, self.slices, strict=True)
            ]
        )

    def _limits(self, half_widths: HalfWidths, side: Side) -> Floats:
        below, above = half_widths
        if side == "less":
            below = np.full_like(below, np.inf)
        elif side == "greater":
            above = np.full_like(above, np.inf)
        return np.column_stack(
            [self._through_links(Link.limit, -below), self._through_links(Link.limit, above)]
        )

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
        two_sided_alpha = alpha * bands.alpha_multiple(side)
        if method == "gp-quantile":
            return bands.gp_quantile(self.process, two_sided_alpha)
        if method != "fast-fair":
            return bands.sup_t(self.process, alpha, method == "multiplier", side)
        runs = [
            slice(at.start + run.start, at.start + run.stop)
            for at, curve in zip(self.slices, self.curves, strict=True)
            for run in curve.runs()
        ]
        return bands.fast_fair(self.process, two_sided_alpha, intervals, self.times, runs)

    def distance_from_null(self, null: Any = None) -> Floats:
        """The numerator of each t value. The default null curve is that of no effect."""
        if null is None:
            return self._distance_from_no_effect
        return self._distance_from(labels.null_values(null, self.curves, self.index))

    @cached_property
    def _distance_from_no_effect(self) -> Floats:
        nulls = [np.full(len(curve.times), curve.link.null) for curve in self.curves]
        return self._distance_from(np.concatenate(nulls))

    def _distance_from(self, null_values: Floats) -> Floats:
        distance = self._through_links(Link.distance, null_values)
        # Where there is no variance, a mere rounding error would make t infinite.
        negligible = np.abs(distance) <= 1e-12 * np.abs(self.values)
        distance[negligible & ~self.process.has_variance] = 0
        return distance

    @property
    def pvalues(self) -> Floats:
        return hypotheses.pointwise(self.process, self.distance_from_null())

    @property
    def z_values(self) -> Floats:
        return hypotheses.z_values(self.process, self.distance_from_null())

    def adjusted_pvalues(self, z_values: Floats) -> Floats:
        """P-values that allow for all times: the alpha at which the sup-t band meets the null."""
        return np.array(
            [
                z if np.isnan(z) else bands.sup_pvalue(self.process, abs(z), "two-sided")
                for z in z_values
            ]
        )

    def peaks(self, alpha: float, band: Band) -> list[int | None]:
        """Where each curve's effect is largest in size, if its band shows an effect anywhere."""
        if self.context.no_variance or not self.context.zero_is_null:
            return [None] * len(self.curves)
        limits = self.band(alpha, band)
        return [
            int(np.abs(curve.on_link_scale().values).argmax())
            if curve.axis.dimensions == 1 and curve.significant_runs(*limits[at].T)
            else None
            for curve, at in zip(self.curves, self.slices, strict=True)
        ]

    @property
    def strongest(self) -> int:
        """The position of the time that decides the global test."""
        return hypotheses.sup(self.process, self.distance_from_null(), "two-sided")[2]

    @cached_property
    def intervalwise_pvalues(self) -> Floats:
        if any(curve.axis.dimensions == 2 for curve in self.curves):
            raise FateError("Interval-wise tests need times in order. For a surface, use its band.")
        spacings = [curve.trapezoid_weights for curve in self.curves]
        # An isolated time has no trapezoid weight. It gets the mean weight, so that it is tested.
        spacing = np.concatenate([np.where(w > 0, w, w.mean()) for w in spacings])
        return hypotheses.intervalwise(
            self.process, self.distance_from_null(), spacing, self.slices
        )

    def test(
        self, method: Method = "sup", null: Any = None, side: Side = "two-sided"
    ) -> GlobalTest:
        check_choice("method", method, Method)
        process, difference = self.process, self.distance_from_null(null)
        if method == "sup":
            statistic, p, position = hypotheses.sup(process, difference, side)
            deciding_t = hypotheses.studentise(process, difference)[position], process.df[position]
        elif side != "two-sided":
            raise FateError("A square has no side. Use 'sup', or average().test(alternative=).")
        else:
            spacing = labels.l2_weights(self.curves, [process.se[at] for at in self.slices])
            (statistic, p), deciding_t = hypotheses.l2(process, difference, spacing), None
        null = self.curves[0].link.null if null is None else null
        bound = {"two-sided": "", "greater": "at most ", "less": "at least "}[side]
        null_text = f"{null:g}" if is_number(null) else "the null curve"
        words = f"it is {bound}{null_text} throughout"
        return GlobalTest(statistic, p, method, words, 1 / self.context.draws, side, deciding_t)

    def test_equal(self, method: Method = "sup") -> GlobalTest:
        if any(curve.link.kind == "log" for curve in self.curves):  # equal ratios have equal logs
            return self.derived([curve.on_link_scale() for curve in self.curves]).test_equal(method)
        level, pairs = labels.pairs_to_compare(self.curves)
        if not all(a.same_range_as(b) for a, b in pairs):
            raise FateError(
                "These were averaged or added up over different stretches of time, so they would "
                "differ even if the curves did not. Take a window() that all have, first."
            )
        if len(pairs) == 1:
            test = self.derived([_minus(*pairs[0])]).test(method)
        else:
            test = self._test_pairs(pairs, method)
        caveat = ""
        if (
            level == "contrast"
            and len({c.contrast.rpartition(" vs ")[2] for c in self.curves}) == 1
        ):
            caveat = ". The control is left out."
            if self.context.subjects.treatment.amounts is None:
                caveat += " For whether any arms differ, use pairwise().test()."
        return replace(test, null=f"every {level} has the same curve", _caveat=caveat)

    def _test_pairs(self, pairs: Sequence[tuple[Curve, Curve]], method: Method) -> GlobalTest:
        """Tests all pairwise differences at once, holding only one pair's influence curves."""
        offset = {id(curve): at.start for curve, at in zip(self.curves, self.slices, strict=True)}
        by_pair, curves = [], list[Curve]()
        for a, b in pairs:
            in_a, in_b = a.shared_times(b)
            difference = _minus(a, b)
            process = self.derived([difference]).process
            positions = in_a + offset[id(a)], in_b + offset[id(b)]
            by_pair.append((*positions, process.se, process.df, process.skew))
            curves.append(replace(difference.without_influence(), key={"pair": len(curves)}))
        first, second, se, df, skew = map(np.concatenate, zip(*by_pair, strict=True))
        differences = self.derived(curves)
        differences.process = PairwiseDifferences(
            self.process,
            first,
            second,
            se=se,
            df=df,
            skew=skew,
            shares=differences._variance_shares,
        )
        return differences.test(method)

    def tidy(self, alpha: float = 0.05, band: Band = "sup-t") -> pd.DataFrame:
        check_choice("band", band, Band)
        names = ["std_error", "p_value", "conf_low", "conf_high", "band_low", "band_high"]
        table = pd.Series(self.values, self.index, name="estimate").reset_index()
        table[names] = np.nan
        table["n_observed"] = np.concatenate([curve.n_observed for curve in self.curves])
        table["df"] = np.nan
        if not self.context.no_variance:
            limits = self.intervals(alpha), self.band(alpha, band)
            table[names] = np.column_stack([self.process.se, self.pvalues, *limits])
            table["df"] = self.process.df
        if all(curve.axis.texts(curve.times) and not curve.is_scalar for curve in self.curves):
            table["visit"] = [text for curve in self.curves for text in captions(curve).texts]
        return table

    def average(self, start: Any = None, stop: Any = None) -> JointEstimates:
        curves = [curve.average(start, stop) for curve in self.curves]
        if all(curve.is_scalar for curve in self.curves):
            return self
        spans = {
            captions(curve).range_text(start, stop) for curve in self.curves if not curve.is_scalar
        }
        over = spans.pop() if len(spans) == 1 else "each curve's times"
        mean = "geometric mean" if curves[0].link.kind == "log" else "averaged"
        if any(len(curve.integration_limits) > 2 for curve in curves):
            over += " less holes"
        instant = all(len(set(curve.integration_limits)) == 1 for curve in curves)
        words = f"at {over}" if instant else f"{mean} over {over}"
        return self.derived(curves, f"{self.context.quantity}, {words}")

    def window(self, start: Any, stop: Any) -> JointEstimates:
        return self.derived([curve.window(start, stop) for curve in self.curves])

    def derivative(self, order: int) -> JointEstimates:
        curves = [curve.derivative(order) for curve in self.curves]
        name = {1: "Derivative", 2: "Second derivative", 3: "Third derivative"}[order]
        unit = ", by the day" if curves[0].axis.kind in ("date", "duration") else ""
        return self.derived(curves, f"{name} of the {self.context.quantity.lower()}{unit}")

    def cumulative(self) -> JointEstimates:
        if self.curves[0].link.kind == "log":
            raise FateError("Ratios do not add up. Divide the arms' own cumulative() curves.")
        curves = [curve.cumulative() for curve in self.curves]
        unit = " × days" if curves[0].axis.kind in ("date", "duration") else ""
        return self.derived(curves, f"Cumulative {self.context.quantity.lower()}{unit}")


def _end_to_end(arrays: Sequence[Floats]) -> Floats:
    """Joined along time. A lone array, which may be large, is not copied."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays, axis=-1)


def _minus(a: Curve, b: Curve) -> Curve:
    return a.combined(b, slice(None), sub, "-")
