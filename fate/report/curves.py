"""Draws estimates: a line in its bands, points with bars, or a forest of single values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker

from fate._errors import FateError
from fate._numbers import percent
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.inference.links import Link
from fate.report.canvas import Pen, abscissa, finish, label_text, next_pen, panels_for, rule
from fate.report.options import PlotOptions
from fate.report.summary import band_name

_FEW_TIMES = 12  # so many visits are points with bars


@dataclass(frozen=True)
class Drawing:
    """One curve on one panel, in one pen."""

    ax: Any
    curve: Curve
    pen: Pen

    @property
    def _points(self) -> bool:
        curve = self.curve
        return curve.single or (
            len(curve.times) <= _FEW_TIMES and not (curve.smooth or curve.level)
        )

    def _x(self, times: Any) -> Any:
        if self.curve.single:
            self.ax.set(xticks=[], xlim=(-1, 1))
            return np.array([self.pen.dodge * 3])
        dodge = self.pen.dodge * np.diff(times).min(initial=np.ptp(times) or 1) * self._points
        return abscissa(self.ax, self.curve.axis, times + dodge, visits=self._points)

    def line(self, values: Any = None, **style: Any) -> None:
        """Each stretch on its own, so that no line crosses a hole. `values` replace the curve's."""
        curve, pen = self.curve, self.pen
        times, values = curve.outline() if values is None else (curve.times, np.asarray(values))
        x, drawn = self._x(times), {"color": pen.colour, "linestyle": pen.dashes, "zorder": 3}
        if curve.level:
            drawn["drawstyle"] = "steps-post"
        elif self._points or len(times) >= 500:
            drawn["linewidth"] = 0.8
        for run in [slice(0, len(x))] if curve.level else curve.runs():
            marked = self._points or run.stop - run.start == 1
            self.ax.plot(
                x[run], values[run], **drawn | {"marker": pen.marker if marked else None} | style
            )

    def interval(self, low: Any, high: Any, label: str | None, *, outer: bool) -> None:
        low, high, colour = np.asarray(low), np.asarray(high), self.pen.colour
        if np.isnan(low).all():
            return
        x, bar = (
            self._x(self.curve.times),
            {"linewidth": 1.2 if outer else 4, "alpha": 0.9 if outer else 0.45},
        )
        shade = {
            "alpha": 0.15 if outer else 0.25,
            "linewidth": 0,
            "step": "post" if self.curve.level else None,
        }
        for run in self.curve.runs():
            if self._points or run.stop - run.start == 1:
                self.ax.vlines(x[run], low[run], high[run], colour, label=label, **bar)
            else:
                self.ax.fill_between(
                    x[run], low[run], high[run], color=colour, label=label, **shade
                )

    def frame(self, joint: JointEstimates, title: str | None) -> None:
        ax, curve = self.ax, self.curve
        if joint.context.zero_is_null and not self.pen.number:
            rule(ax.axhline, curve.link.null)
        if curve.link.is_ratio:
            _logarithmic(ax, "y")
        if curve.link == Link("logit"):  # the room for the legend gets no ticks above one
            ax.yaxis.set_major_locator(_Shares(7, steps=[1, 2, 5]))
        usual = ", ".join(filter(None, [curve.contrast, curve.subset])) or curve.outcome
        if title is not None or not self.pen.number:
            ax.set_title(
                label_text(usual, 44) if title is None else title, loc="left", fontsize="medium"
            )
        elif ax.get_title("left") != label_text(usual, 44) and not getattr(
            ax, "fate_titled", False
        ):
            ax.set_title("", loc="left")  # the first curve's title is not true of both
        ax.fate_titled = title is not None or getattr(ax, "fate_titled", False)
        ax.set_ylabel(label_text(_quantity(joint, curve), 40))

    def sizes_below(self, label: str | None) -> None:
        """A row under the axis: how many the curve rests on at each tick."""
        ax, curve = self.ax, self.curve
        if curve.single or curve.axis.kind == "date":
            raise FateError(
                "counts= needs a curve whose times are numbers. See tidy()'s n_observed."
            )
        ticks = np.array([t for t in ax.get_xticks() if curve.start <= t <= curve.times[-1]])
        place = {"textcoords": "offset points", "fontsize": "small", "va": "top"}
        if not self.pen.number:
            heading = "Number at risk" if curve.level else "Number observed"
            ax.annotate(heading, (0, 0), (0, -36), "axes fraction", **place)
        down, place["color"] = -49 - 12 * self.pen.number, self.pen.colour
        if label:
            ax.annotate(label_text(label), (0, 0), (-4, down), "axes fraction", ha="right", **place)
        for tick, size in zip(ticks, curve.observed_at(ticks), strict=True):
            where = (tick, 0), (0, down), ("data", "axes fraction")
            ax.annotate(f"{size:,}", *where, ha="center", **place)


class _Shares(ticker.MaxNLocator):
    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        return ticks[ticks <= 1 + 1e-9]


def _quantity(joint: JointEstimates, curve: Curve) -> str:
    quantity = joint.context.quantity.split(",")[0]
    return quantity if curve.level else f"{quantity}: {curve.outcome}"


def _logarithmic(ax: Any, side: str) -> None:
    getattr(ax, f"set_{side}scale")("log")
    (low, high), axis = getattr(ax, f"get_{side}lim")(), getattr(ax, f"{side}axis")
    ticks = ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
    axis.set_major_locator(
        ticks if high > 6 * low else ticker.MaxNLocator(10, steps=[1, 2, 2.5, 5])
    )
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _draw(
    panel: Any,
    joint: JointEstimates,
    curve: Curve,
    rows: pd.DataFrame,
    options: PlotOptions,
    label: str | None,
) -> None:
    """A labelled curve, and any after the first, leaves its intervals out of the legend."""
    drawing = Drawing(panel, curve, next_pen(panel, options.color))
    usual = f"Estimate {drawing.pen.number + 1}" if drawing.pen.number else "Estimate"
    drawing.line(label=label_text(label or usual))
    named, alone = not drawing.pen.number, len(joint.index) == 1
    if options.pointwise or (alone and options.band):
        name = f"{percent(options.alpha)} pointwise CI" if named else None
        drawing.interval(rows.conf_low, rows.conf_high, name, outer=not options.band)
    if options.band and not alone:
        name = band_name(options.band, options.alpha) if named else None
        drawing.interval(rows.band_low, rows.band_high, name, outer=True)
    drawing.frame(joint, options.title)
    if options.counts:
        drawing.sizes_below(label)


def effect(joint: JointEstimates, options: PlotOptions, ax: Any) -> Any:
    tidy, curves = joint.tidy(options.alpha, options.band or "sup-t"), joint.curves
    one = np.size(ax) == 1 and len(curves) > 1
    if one and all(c.single for c in curves) and len({c.outcome for c in curves}) == 1:
        return _forest([joint], tidy, options, ax, [curve.title for curve in curves])
    overlaid = one and ax is not None
    panels = panels_for(ax, 1) * len(curves) if overlaid else panels_for(ax, len(curves))
    for panel, own, curve in zip(panels, joint.slices, curves, strict=True):
        label = " ".join(filter(None, [options.label, curve.title])) if overlaid else options.label
        _draw(panel, joint, curve, tidy.iloc[own], options, label)
    first: dict[str, Any] = {}
    for panel, curve in zip(panels, curves, strict=True):  # coefficients have their own scales
        if (
            ax is None
            and "term" not in curve.key
            and first.setdefault(curve.outcome, panel) is not panel
        ):
            panel.sharey(first[curve.outcome])
            panel.autoscale(axis="y")
    _say_why_bare(panels[0], joint)
    return finish(panels[:1] if overlaid else panels)


def overlay(
    joints: Sequence[JointEstimates], names: Sequence[str], options: PlotOptions, ax: Any
) -> Any:
    """Single curves on one panel; single values as a forest."""
    tidies = [joint.tidy(options.alpha, options.band or "sup-t") for joint in joints]
    if joints[0].curves[0].single:
        return _forest(
            joints, pd.concat(tidies), replace(options, band=None, pointwise=True), ax, names
        )
    (panel,) = panels_for(ax, 1)
    for joint, tidy, name in zip(joints, tidies, names, strict=True):
        _draw(panel, joint, joint.curves[0], tidy, options, name)
    return finish([panel])


def arms(joints: Sequence[JointEstimates], options: PlotOptions, ax: Any) -> Any:
    if options.color or options.label:
        raise FateError("The arms take their own colours and labels. For yours, plot each arm().")
    panels = panels_for(ax, len(joints[0].curves))
    counts = joints[0].curves[0].level if options.counts is None else options.counts
    options = replace(
        options, counts=counts, title=options.title or "", pointwise=bool(options.pointwise)
    )
    for joint in joints:
        tidy = joint.tidy(options.alpha, options.band or "sup-t")
        for panel, own, curve in zip(panels, joint.slices, joint.curves, strict=True):
            _draw(panel, joint, curve, tidy.iloc[own], options, curve.contrast)
    _say_why_bare(panels[0], joints[0])
    return finish(panels)


def _forest(
    joints: Sequence[JointEstimates],
    tidy: pd.DataFrame,
    options: PlotOptions,
    ax: Any,
    names: Sequence[str],
) -> Any:
    joint, curves = joints[0], [curve for one in joints for curve in one.curves]
    (panel,) = panels_for(ax, 1, height=1.9 + 0.4 * len(tidy))
    pen = next_pen(panel, options.color)
    y, named = -np.arange(len(tidy)) - pen.dodge * 2, not pen.number
    panel.plot(tidy.estimate, y, pen.marker, color=pen.colour, zorder=3, label=options.label)
    if options.pointwise:
        name = f"{percent(options.alpha)} CI" if named else None
        panel.hlines(
            y, tidy.conf_low, tidy.conf_high, pen.colour, linewidth=4, alpha=0.45, label=name
        )
    if options.band:
        name = band_name(options.band, options.alpha) if named else None
        panel.hlines(y, tidy.band_low, tidy.band_high, pen.colour, linewidth=1.2, label=name)
    if joint.context.zero_is_null:
        rule(panel.axvline, curves[0].link.null)
    if curves[0].link.is_ratio:
        _logarithmic(panel, "x")
    panel.set_yticks(-np.arange(len(tidy)), [label_text(n, 30) for n in names])
    panel.update_datalim([(tidy.estimate.iloc[0], end) for end in (0.4, 0.6 - len(tidy))])
    panel.set_xlabel(label_text(joint.context.quantity))
    words = {c.outcome for c in curves}, {c.contrast for c in curves}
    shared = [own.pop() for own in words if len(own) == 1]
    title = label_text(", ".join(filter(None, shared))) if options.title is None else options.title
    panel.set_title(title, loc="left", fontsize="medium")
    return finish([panel])


def _say_why_bare(ax: Any, joint: JointEstimates) -> None:
    if reason := joint.context.no_variance:
        place = (0, 0), (0, -38), "axes fraction", "offset points"
        ax.annotate(label_text(reason, 70), *place, va="top", fontsize="small", alpha=0.7)


def pvalues(joint: JointEstimates, options: PlotOptions, ax: Any) -> Any:
    adjusted, pointwise = joint.intervalwise_pvalues, joint.pvalues
    least = 1 / (1 + joint.context.draws)
    panels = panels_for(ax, len(joint.curves))
    for panel, own, curve in zip(panels, joint.slices, joint.curves, strict=True):
        drawing = Drawing(panel, curve, next_pen(panel, options.color))
        drawing.line(adjusted[own], label=options.label or "Interval-wise adjusted")
        drawing.line(np.maximum(pointwise[own], least), alpha=0.4, linewidth=0.8, label="Pointwise")
        rule(panel.axhline, options.alpha, label=f"alpha = {options.alpha:g}")
        title = curve.title or ", ".join(filter(None, [curve.outcome, curve.contrast]))
        panel.set_title(options.title or label_text(title, 44), loc="left", fontsize="medium")
        panel.set(yscale="log", ylabel=f"p-value (cut at {least:.0e})")
        panel.yaxis.set_major_locator(ticker.FixedLocator((10.0 ** -np.arange(8)).tolist()))
        panel.yaxis.set_minor_locator(ticker.NullLocator())
    return finish(panels)


def bounds(joint: JointEstimates, tidy: pd.DataFrame, band: str, ax: Any) -> Any:
    panels = panels_for(ax, len(joint.curves))
    for panel, own, curve in zip(panels, joint.slices, joint.curves, strict=True):
        rows, drawing = tidy.iloc[own], Drawing(panel, curve, next_pen(panel, None))
        drawing.line(label="Estimate")
        drawing.interval(rows.lower, rows.upper, "Bounds under confounding", outer=False)
        drawing.interval(rows.band_low, rows.band_high, f"Their {band}", outer=True)
        drawing.frame(joint, None)
    return finish(panels)
