"""Draws estimates: a line in its bands, points with bars, or a forest of single values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker

from fate._errors import FateError
from fate._numbers import percent
from fate.estimates import labels
from fate.estimates.captions import captions
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.inference.links import Link
from fate.report.canvas import (
    SeriesStyle,
    finish,
    label_text,
    next_style,
    panels_for,
    reference_line,
    time_axis,
)
from fate.report.options import PlotOptions
from fate.report.scales import cut_off, limits_without_spikes, share_scales
from fate.report.summary import band_name

_FEW_TIMES = 12  # a curve with up to this many visits is drawn as points with bars


@dataclass(frozen=True)
class CurvePlotter:
    """One curve on one panel, in one style."""

    ax: Any
    curve: Curve
    style: SeriesStyle

    @property
    def _as_points(self) -> bool:
        curve = self.curve
        return curve.is_scalar or (
            len(curve.times) <= _FEW_TIMES and not curve.defined_between_times
        )

    def _x(self, times: Any) -> Any:
        if self.curve.is_scalar:
            self.ax.set(xticks=[], xlim=(-1, 1))
            return np.array([self.style.dodge * 3])
        dodge = 0.0
        if self._as_points:
            dodge = self.style.dodge * np.diff(times).min(initial=np.ptp(times) or 1)
        return time_axis(self.ax, self.curve.axis, times + dodge, visits=self._as_points)

    def line(self, values: Any = None, **overrides: Any) -> None:
        """Draws the curve, or `values` at its times. The line breaks at each hole."""
        curve, style = self.curve, self.style
        times, values = (
            captions(curve).line_points() if values is None else (curve.times, np.asarray(values))
        )
        x = self._x(times)
        defaults = {"color": style.colour, "linestyle": style.dashes, "zorder": 3}
        if curve.piecewise_constant:
            defaults["drawstyle"] = "steps-post"
        elif self._as_points or len(times) >= 500:
            defaults["linewidth"] = 0.8
        for run in [slice(0, len(x))] if curve.piecewise_constant else curve.runs():
            marked = self._as_points or run.stop - run.start == 1
            self.ax.plot(
                x[run],
                values[run],
                **defaults | {"marker": style.marker if marked else None} | overrides,
            )

    def interval(self, low: Any, high: Any, label: str | None, *, outer: bool) -> None:
        """Draws bars or a shaded region. The `outer` of two is the thinner or the paler."""
        low, high, colour = np.asarray(low), np.asarray(high), self.style.colour
        if np.isnan(low).all():
            return
        x, drawn = self._x(self.curve.times), self.ax.dataLim.intervaly.copy()
        bar = {"linewidth": 1.2 if outer else 4, "alpha": 0.9 if outer else 0.45}
        shade = {
            "alpha": 0.15 if outer else 0.25,
            "linewidth": 0,
            "step": "post" if self.curve.piecewise_constant else None,
        }
        for run in self.curve.runs():
            if self._as_points or run.stop - run.start == 1:
                self.ax.vlines(x[run], low[run], high[run], colour, label=label, **bar)
            else:
                self.ax.fill_between(
                    x[run], low[run], high[run], color=colour, label=label, **shade
                )
        if limits := limits_without_spikes(self.curve, low, high):
            cut_off(self.ax, min(drawn[0], limits[0]), max(drawn[1], limits[1]))

    def mark_unread(self) -> None:
        """Hatches each stretch of a smooth curve that has no reading near it."""
        curve = self.curve
        if not curve.smooth or curve.is_scalar or self.style.number:
            return
        x, unread = self._x(curve.times), curve.n_observed == 0
        style = {"facecolor": "none", "edgecolor": "0.75", "hatch": "///", "linewidth": 0}
        for start, stop in np.flatnonzero(np.diff(unread, prepend=False, append=False)).reshape(
            -1, 2
        ):
            self.ax.axvspan(x[start], x[stop - 1], label="No readings", zorder=0, **style)

    def mark_significant(self, low: Any, high: Any, label: str | None) -> None:
        """A bar along the bottom, under each stretch where the band leaves out the null."""
        x, bottom = self._x(self.curve.times), 0.012 + 0.022 * self.style.number
        style = {"color": self.style.colour, "linewidth": 3, "label": label}
        for first, last, _ in self.curve.significant_runs(low, high):
            self.ax.axvspan(x[first], x[last], bottom, bottom + 0.004, **style)

    def ticks(self) -> None:
        times, values = captions(self.curve).marks()
        if len(times):
            style = {"color": self.style.colour, "markersize": 5, "markeredgewidth": 0.7}
            self.ax.plot(self._x(times), values, "|", zorder=3, **style)

    def frame(self, joint: JointEstimates, title: str | None) -> None:
        """Adds the line at the null, the vertical scale and its label, and the title."""
        ax, curve = self.ax, self.curve
        if joint.context.zero_is_null and not self.style.number:
            reference_line(ax.axhline, curve.link.null)
        if curve.link.is_ratio:
            _set_log_scale(ax, "y")
        if curve.link == Link("logit"):  # the room for the legend gets no ticks above one
            ax.yaxis.set_major_locator(_ProbabilityLocator(7, steps=[1, 2, 5]))
        default_text = ", ".join(filter(None, [curve.contrast, curve.subset])) or curve.outcome
        if title is not None or not self.style.number:
            ax.set_title(
                label_text(default_text, 44) if title is None else title,
                loc="left",
                fontsize="medium",
            )
        elif ax.get_title("left") != label_text(default_text, 44) and not getattr(
            ax, "fate_titled", False
        ):
            ax.set_title("", loc="left")  # the first curve's title is not true of both
        ax.fate_titled = title is not None or getattr(ax, "fate_titled", False)
        quantity = joint.context.quantity.split(",")[0]
        ax.set_ylabel(label_text(captions(curve).plot_label(quantity), 40))

    def counts_below(self, label: str | None) -> None:
        """A row under the axis: how many subjects the curve rests on at each tick."""
        ax, curve = self.ax, self.curve
        if curve.is_scalar or curve.axis.kind == "date":
            raise FateError(
                "counts= needs a curve whose times are numbers. See tidy()'s n_observed."
            )
        ticks = np.array([t for t in ax.get_xticks() if curve.start <= t <= curve.times[-1]])
        placement = {"textcoords": "offset points", "fontsize": "small", "va": "top"}
        if not self.style.number:
            ax.annotate(
                captions(curve).count_caption, (0, 0), (0, -36), "axes fraction", **placement
            )
        y_offset, placement["color"] = -49 - 12 * self.style.number, self.style.colour
        if label:
            ax.annotate(
                label_text(label), (0, 0), (-4, y_offset), "axes fraction", ha="right", **placement
            )
        for tick, size in zip(ticks, curve.n_observed_at(ticks), strict=True):
            where = (tick, 0), (0, y_offset), ("data", "axes fraction")
            ax.annotate(f"{size:,}", *where, ha="center", **placement)


class _ProbabilityLocator(ticker.MaxNLocator):
    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        return ticks[ticks <= 1 + 1e-9]


def _set_log_scale(ax: Any, side: str) -> None:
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
) -> CurvePlotter:
    """Draws one curve. Only the first on a panel names its intervals in the legend."""
    plotter = CurvePlotter(panel, curve, next_style(panel, options.color))
    default_text = f"Estimate {plotter.style.number + 1}" if plotter.style.number else "Estimate"
    plotter.line(label=label_text(label or default_text))
    in_legend, single_value = not plotter.style.number, len(joint.index) == 1
    if options.pointwise or (single_value and options.band):
        name = f"{percent(options.alpha)} pointwise CI" if in_legend else None
        plotter.interval(rows.conf_low, rows.conf_high, name, outer=not options.band)
    if options.band and not single_value:
        name = band_name(options.band, options.alpha) if in_legend else None
        plotter.interval(rows.band_low, rows.band_high, name, outer=True)
        if joint.context.zero_is_null and not curve.is_scalar:
            name = f"Band leaves out {captions(curve).null_text}" if in_legend else None
            plotter.mark_significant(rows.band_low, rows.band_high, name)
    plotter.mark_unread()
    plotter.frame(joint, options.title)
    if options.counts:
        plotter.counts_below(label)
    return plotter


def effect(joint: JointEstimates, options: PlotOptions, ax: Any) -> Any:
    curves = joint.curves
    if (terms := labels.by_term(curves)) and not all(curve.is_scalar for curve in curves):
        return _terms(list(map(joint.derived, terms)), options, ax)
    tidy = joint.tidy(options.alpha, options.band or "sup-t")
    may_share_panel = np.size(ax) == 1 and len(curves) > 1  # also true if ax is None
    if (
        may_share_panel
        and all(c.is_scalar for c in curves)
        and len({c.outcome for c in curves}) == 1
    ):
        return _forest([joint], tidy, options, ax, [captions(curve).title for curve in curves])
    overlaid = may_share_panel and ax is not None
    panels = panels_for(ax, 1) * len(curves) if overlaid else panels_for(ax, len(curves))
    for panel, at, curve in zip(panels, joint.slices, curves, strict=True):
        label = (
            " ".join(filter(None, [options.label, captions(curve).title]))
            if overlaid
            else options.label
        )
        _draw(panel, joint, curve, tidy.iloc[at], options, label)
    if ax is None and not curves[0].is_coefficient:
        share_scales(panels, curves)
    _note_missing_variance(panels[0], joint)
    return finish(panels[:1] if overlaid else panels)


def _terms(terms: Sequence[JointEstimates], options: PlotOptions, ax: Any) -> Any:
    """A panel for each factorial term, with that term's own band, as in the summary."""
    overlaid = np.size(ax) == 1 and ax is not None
    panels = panels_for(ax, 1) * len(terms) if overlaid else panels_for(ax, len(terms))
    for panel, term in zip(panels, terms, strict=True):
        tidy, several = term.tidy(options.alpha, options.band or "sup-t"), len(term.curves) > 1
        shown = options
        if several or overlaid:
            title = options.title or ("" if overlaid else label_text(term.curves[0].term, 44))
            shown = replace(options, title=title, pointwise=not options.band)
        for at, curve in zip(term.slices, term.curves, strict=True):
            label = captions(curve).title if several or overlaid else options.label
            _draw(panel, term, curve, tidy.iloc[at], shown, label)
    if ax is None:
        share_scales(panels, [term.curves[0] for term in terms])
    _note_missing_variance(panels[0], terms[0])
    for panel, term in zip(panels[1:], terms[1:], strict=True):
        if len(term.curves) > 1 and not overlaid:
            finish([panel])
    return finish(panels[:1] if overlaid else panels)


def overlay(
    joints: Sequence[JointEstimates], names: Sequence[str], options: PlotOptions, ax: Any
) -> Any:
    """Draws estimates of one curve each on one panel, or single values as a forest plot."""
    tidies = [joint.tidy(options.alpha, options.band or "sup-t") for joint in joints]
    if joints[0].curves[0].is_scalar:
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
    counts = (
        captions(joints[0].curves[0]).arms_show_counts if options.counts is None else options.counts
    )
    options = replace(
        options, counts=False, title=options.title or "", pointwise=bool(options.pointwise)
    )
    plotters = []
    for joint in joints:
        tidy = joint.tidy(options.alpha, options.band or "sup-t")
        for panel, at, curve in zip(panels, joint.slices, joint.curves, strict=True):
            plotters.append(_draw(panel, joint, curve, tidy.iloc[at], options, curve.contrast))
    for plotter in plotters:  # now that the longest arm has set the axis
        plotter.ticks()
        if counts:
            plotter.counts_below(plotter.curve.contrast)
    _note_missing_variance(panels[0], joints[0])
    return finish(panels)


def _forest(
    joints: Sequence[JointEstimates],
    tidy: pd.DataFrame,
    options: PlotOptions,
    ax: Any,
    names: Sequence[str],
) -> Any:
    joint, curves = joints[0], [curve for estimate in joints for curve in estimate.curves]
    (panel,) = panels_for(ax, 1, height=1.9 + 0.4 * len(tidy))
    style = next_style(panel, options.color)
    y, in_legend = -np.arange(len(tidy)) - style.dodge * 2, not style.number
    panel.plot(
        tidy.estimate,
        y,
        style.marker,
        color=style.colour,
        zorder=3,
        label=options.label and label_text(options.label),
    )
    if options.pointwise:
        name = f"{percent(options.alpha)} CI" if in_legend else None
        panel.hlines(
            y, tidy.conf_low, tidy.conf_high, style.colour, linewidth=4, alpha=0.45, label=name
        )
    if options.band:
        name = band_name(options.band, options.alpha) if in_legend else None
        panel.hlines(y, tidy.band_low, tidy.band_high, style.colour, linewidth=1.2, label=name)
    if joint.context.zero_is_null:
        reference_line(panel.axvline, curves[0].link.null)
    if curves[0].link.is_ratio:
        _set_log_scale(panel, "x")
    panel.set_yticks(-np.arange(len(tidy)), [label_text(n, 30) for n in names])
    panel.update_datalim([(tidy.estimate.iloc[0], end) for end in (0.4, 0.6 - len(tidy))])
    panel.set_xlabel(label_text(joint.context.quantity))
    words = {c.outcome for c in curves}, {c.contrast for c in curves}
    shared = [distinct.pop() for distinct in words if len(distinct) == 1]
    title = label_text(", ".join(filter(None, shared))) if options.title is None else options.title
    panel.set_title(title, loc="left", fontsize="medium")
    return finish([panel])


def _note_missing_variance(ax: Any, joint: JointEstimates) -> None:
    if reason := joint.context.no_variance:
        placement = (0, 0), (0, -38), "axes fraction", "offset points"
        ax.annotate(label_text(reason, 70), *placement, va="top", fontsize="small", alpha=0.7)


def pvalues(joint: JointEstimates, options: PlotOptions, ax: Any) -> Any:
    adjusted, pointwise = joint.intervalwise_pvalues, joint.pvalues
    smallest_p = 1 / (1 + joint.context.draws)
    panels = panels_for(ax, len(joint.curves))
    for panel, at, curve in zip(panels, joint.slices, joint.curves, strict=True):
        plotter = CurvePlotter(panel, curve, next_style(panel, options.color))
        plotter.line(adjusted[at], label=label_text(options.label or "Interval-wise adjusted"))
        plotter.line(
            np.maximum(pointwise[at], smallest_p), alpha=0.4, linewidth=0.8, label="Pointwise"
        )
        reference_line(panel.axhline, options.alpha, label=f"alpha = {options.alpha:g}")
        title = captions(curve).title or ", ".join(filter(None, [curve.outcome, curve.contrast]))
        panel.set_title(options.title or label_text(title, 44), loc="left", fontsize="medium")
        panel.set(yscale="log", ylabel=f"p-value (cut at {smallest_p:.0e})")
        panel.yaxis.set_major_locator(ticker.FixedLocator((10.0 ** -np.arange(8)).tolist()))
        panel.yaxis.set_minor_locator(ticker.NullLocator())
    return finish(panels)
