"""The event-study figure."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from fate.designs.onset.starts import Onset
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.report import curves
from fate.report.canvas import panels_for, reference_line
from fate.report.options import PlotOptions

_GREY = "0.45"


def event_study(
    effect: JointEstimates,
    before: JointEstimates | None,
    onset: Onset,
    options: PlotOptions,
    ax: Any,
) -> Any:
    """The effect, and to its left the times before the start, with a band of their own."""
    if ax is not None and (np.size(ax) != len(effect.curves) or np.ravel(ax)[0].has_data()):
        return curves.effect(effect, options, ax)  # over another plot, the effect stands alone
    panels, step = panels_for(ax, len(effect.curves)), onset.schedule.step or 1
    earlier = []
    for panel, curve in zip(panels, effect.curves, strict=True):
        earlier.append(_draw_before(panel, before, curve.outcome, options))
        panel.plot(-step, 0, "o", color=_GREY, markerfacecolor="white", zorder=3)
        reference_line(panel.axvline, -step / 2, ymax=0.75)  # under the legend
    drawn = curves.effect(effect, replace(options, counts=False), panels)
    for panel, curve, of_before in zip(panels, effect.curves, earlier, strict=True):
        shown = [*of_before, curve]
        first, last = min(shown[0].start / step, -1), curve.times[-1] / step
        inches, digits = panel.bbox.width / panel.figure.dpi, len(f"{curve.n_observed.max():,}")
        room = int(inches / max(0.1 * digits, 0.3))  # for so many counts side by side
        lags = np.asarray(MaxNLocator(max(room, 2), integer=True).tick_values(first, last))
        panel.set_xticks(step * lags[(lags >= first) & (lags <= last)])
        if options.counts is not False:
            _starters_below(panel, shown)
    return drawn


def _draw_before(
    panel: Any, before: JointEstimates | None, outcome: str, options: PlotOptions
) -> list[Curve]:
    """Returns the curve that was drawn, if this outcome has one."""
    if before is None:
        return []
    tidy = before.tidy(options.alpha, options.band or "sup-t")
    for at, curve in zip(before.slices, before.curves, strict=True):
        if curve.outcome == outcome:
            rows, times = tidy.iloc[at], curve.times
            panel.plot(times, rows.estimate, "o", color=_GREY, zorder=3, label="Before the start")
            if options.pointwise:
                panel.vlines(times, rows.conf_low, rows.conf_high, _GREY, linewidth=4, alpha=0.45)
            if options.band:
                panel.vlines(times, rows.band_low, rows.band_high, _GREY, linewidth=1.2, alpha=0.9)
            return [curve]
    return []


def _starters_below(panel: Any, shown: list[Curve]) -> None:
    placement = {"textcoords": "offset points", "fontsize": "small", "va": "top"}
    panel.annotate("Number of starters", (0, 0), (0, -36), "axes fraction", **placement)
    for curve in shown:
        for time, size in zip(curve.times, curve.n_observed, strict=True):
            if np.isclose(panel.get_xticks(), time).any():
                where = (time, 0), (0, -49), ("data", "axes fraction")
                panel.annotate(f"{size:,}", *where, ha="center", **placement)
