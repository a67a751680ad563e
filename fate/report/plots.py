"""The plots of curves and of diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib import ticker

from fate._arrays import Floats, Mask
from fate._errors import FateError
from fate.curves.records import Table
from fate.diagnostics.balance import IMBALANCE
from fate.inference.bands import Band
from fate.report.canvas import BLUE, COLOURS, GREY, abscissa, finish, label_text, panels_for
from fate.report.summary import band_name
from fate.sample.sample import Sample, Units
from fate.stacks.curve import Curve
from fate.stacks.numbers import percent
from fate.stacks.stack import Stack

_SUBJECTS_SHOWN = 12


def _line(ax: Any, curve: Curve, values: Any, offset: float = 0, **style: Any) -> None:
    """Draws each stretch on its own, so that no line crosses a hole. `None` is the curve's own."""
    times, values = curve.outline() if values is None else (curve.times, np.asarray(values))
    x = np.array([offset]) if curve.single else abscissa(ax, curve.axis, times)
    for run in [slice(0, len(x))] if curve.level else curve.runs():
        marker = "o" if run.stop - run.start == 1 or (len(x) <= 12 and not curve.level) else None
        drawn = {
            "marker": marker,
            "markersize": 4,
            "drawstyle": "steps-post" if curve.level else None,
        }
        ax.plot(x[run], values[run], **drawn | style)
    if curve.single:
        ax.set(xticks=[], xlim=(-0.6, 1.8))  # room for the legend


def _sizes_below(ax: Any, curves: Sequence[Curve], colours: Sequence[str]) -> None:
    """A row for each curve under the axis: how many it rests on at each tick."""
    first, last = curves[0].start, curves[0].times[-1]
    ticks = np.array([tick for tick in ax.get_xticks() if first <= tick <= last])
    place = {"textcoords": "offset points", "fontsize": "small", "va": "top"}
    heading = "Number at risk" if curves[0].level else "Number observed"
    ax.annotate(heading, (0, 0), (0, -36), "axes fraction", **place)
    for row, (curve, colour) in enumerate(zip(curves, colours, strict=False)):
        for tick, size in zip(ticks, curve.observed_at(ticks), strict=True):
            where = (tick, 0), (0, -49 - 12 * row), ("data", "axes fraction")
            ax.annotate(f"{size:,}", *where, ha="center", color=colour, **place)


def _ribbon(
    ax: Any,
    curve: Curve,
    low: Any,
    high: Any,
    colour: str,
    shade: float,
    label: str | None,
    offset: float = 0,
) -> None:
    low, high = np.asarray(low), np.asarray(high)
    if np.isnan(low).all():
        return
    x = np.array([offset]) if curve.single else abscissa(ax, curve.axis, curve.times)
    for run in curve.runs():
        if run.stop - run.start == 1:
            ax.vlines(x[run], low[run], high[run], colour, alpha=shade, linewidth=10, label=label)
        else:
            ax.fill_between(
                x[run],
                low[run],
                high[run],
                color=colour,
                alpha=shade,
                linewidth=0,
                label=label,
                step="post" if curve.level else None,
            )


def _frame(ax: Any, stack: Stack, curve: Curve) -> None:
    context = stack.context
    if context.zero_is_null:
        ax.axhline(curve.link.null, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)), zorder=1)
    if curve.link.is_ratio:
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        ticks = ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,))
        ax.yaxis.set_major_locator(
            ticks if high > 6 * low else ticker.MaxNLocator(7, steps=[1, 2, 5, 10])
        )
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_locator(ticker.NullLocator())
    title = ", ".join(filter(None, [curve.contrast, curve.subset])) or curve.outcome
    ax.set_title(label_text(title, 44), loc="left", fontsize="medium")
    ax.set_ylabel(label_text(f"{context.quantity.split(',')[0]}: {curve.outcome}", 40))


def _share_scales(panels: list[Any], stack: Stack) -> None:
    """Panels of one outcome get one vertical scale, unless they are coefficients."""
    first: dict[str, Any] = {}
    for panel, curve in zip(panels, stack.curves, strict=True):
        if "term" not in curve.key and first.setdefault(curve.outcome, panel) is not panel:
            panel.sharey(first[curve.outcome])
            panel.autoscale(axis="y")


def effect(stack: Stack, alpha: float, band: Band, ax: Any) -> Any:
    tidy, panels = stack.tidy(alpha, band), panels_for(ax, len(stack.curves))
    for panel, own, curve in zip(panels, stack.slices, stack.curves, strict=True):
        rows = tidy.iloc[own]
        _line(
            panel,
            curve,
            None,
            color=BLUE,
            linewidth=1.8 if len(rows) < 500 else 0.8,
            label="Estimate",
            zorder=3,
        )
        _ribbon(
            panel,
            curve,
            rows.conf_low,
            rows.conf_high,
            BLUE,
            0.25,
            f"{percent(alpha)} pointwise CI",
        )
        if len(tidy) > 1:
            _ribbon(panel, curve, rows.band_low, rows.band_high, BLUE, 0.14, band_name(band, alpha))
        _frame(panel, stack, curve)
    if ax is None:
        _share_scales(panels, stack)
    _say_why_bare(panels[0], stack)
    return finish(panels)


def _say_why_bare(ax: Any, stack: Stack) -> None:
    if reason := stack.context.no_variance:
        ax.annotate(
            label_text(reason, 70), (0, 0), (0, -38), "axes fraction", "offset points",
            va="top", fontsize="small", color=GREY,
        )  # fmt: skip


def pvalues(stack: Stack, alpha: float, ax: Any) -> Any:
    adjusted, pointwise = stack.intervalwise_pvalues, stack.pvalues
    least = 1 / (1 + stack.context.draws)
    panels = panels_for(ax, len(stack.curves))
    for panel, own, curve in zip(panels, stack.slices, stack.curves, strict=True):
        _line(panel, curve, adjusted[own], color=BLUE, label="Interval-wise adjusted", zorder=3)
        _line(
            panel,
            curve,
            np.maximum(pointwise[own], least),
            color="0.6",
            linewidth=0.8,
            label="Pointwise",
        )
        panel.axhline(
            alpha, color=COLOURS[1], linewidth=0.8, linestyle="--", label=f"alpha = {alpha:g}"
        )
        title = curve.title or ", ".join(filter(None, [curve.outcome, curve.contrast]))
        panel.set_title(label_text(title, 44), loc="left", fontsize="medium")
        panel.set(yscale="log", ylim=(least / 1.5, 1.5), ylabel=f"p-value (cut at {least:.0e})")
    return finish(panels)


def arms(stacks: Sequence[Stack], alpha: float, band: Band, ax: Any) -> Any:
    panels = panels_for(ax, len(stacks[0].curves))
    for j, stack in enumerate(stacks):
        colour = COLOURS[j % len(COLOURS)]
        tidy, offset = stack.tidy(alpha, band), (j + 0.5) / len(stacks) - 0.5
        for panel, own, curve in zip(panels, stack.slices, stack.curves, strict=True):
            _line(
                panel,
                curve,
                None,
                offset,
                color=colour,
                label=label_text(curve.contrast),
                zorder=3,
            )
            _ribbon(
                panel, curve, tidy.band_low[own], tidy.band_high[own], colour, 0.16, None, offset
            )
            panel.set_ylabel(label_text(f"{stack.context.quantity}: {curve.outcome}", 40))
            banded = (
                "" if stack.context.no_variance else f", each with its {band_name(band, alpha)}"
            )
            panel.set_title(label_text(f"Arms{banded}", 50), loc="left", fontsize="medium")
    if stacks[0].curves[0].level:
        _sizes_below(panels[0], [stack.curves[0] for stack in stacks], COLOURS * 2)
    _say_why_bare(panels[0], stacks[0])
    return finish(panels)


def curves(sample: Sample, tables: Sequence[Table], seed: int, ax: Any) -> Any:
    if any(outcome.record.axis.kind == "scalar" for outcome in sample.panels):
        raise FateError("kind='curves' shows curves, and an outcome here is a single value.")
    panels = panels_for(
        ax, len(sample.panels) * sample.arms, sample.arms if len(sample.panels) > 1 else None
    )
    rng = np.random.default_rng([seed, 3])
    for j, (outcome, table) in enumerate(zip(sample.panels, tables, strict=True)):
        for arm, level in enumerate(sample.units.levels):
            panel, members = panels[j * sample.arms + arm], sample.members(arm)
            shown = rng.permutation(members[outcome.observed[members].any(axis=1)])[
                :_SUBJECTS_SHOWN
            ]
            visits = outcome.record.take(shown).visits()
            x, seen = (
                abscissa(panel, table.axis, table.grid),
                abscissa(panel, table.axis, visits.time),
            )
            for k, row in enumerate(shown):
                colour, own = plt.get_cmap("tab20")(2 * k % 20 + k // 10), visits.subject == k
                panel.plot(x, table.values[row], color=colour, linewidth=1, alpha=0.85)
                panel.plot(
                    seen[own],
                    visits.values[own],
                    "o",
                    color=colour,
                    markersize=3 if own.sum() < 50 else 0.8,
                )
            who = f"{sample.units.treatment} = {level}: " if sample.arms > 1 else ""
            how = "smoothed" if outcome.smoothing.method else "not smoothed"
            panel.set_title(
                label_text(f"{who}{len(shown)} of {len(members):,}, {how}", 44),
                loc="left",
                fontsize="medium",
            )
            panel.set_ylabel(label_text(outcome.name))
            if arm and ax is None:
                panel.sharey(panels[j * sample.arms])
                panel.autoscale(axis="y")
    return finish(panels, legend=False)


def overlap(sample: Sample, propensity: Floats, ax: Any) -> Any:
    units = sample.units
    targets = [1] if sample.arms == 2 else list(range(sample.arms))
    panels = panels_for(ax, len(targets))
    for panel, target in zip(panels, targets, strict=True):
        values = propensity[:, target]
        edges = np.linspace(max(values.min() - 0.02, 0), min(values.max() + 0.02, 1), 31)
        for arm, level in enumerate(units.levels):
            own, colour = sample.arm == arm, COLOURS[arm % len(COLOURS)]
            heights = np.histogram(values[own], edges, weights=sample.weights[own], density=True)[0]
            panel.stairs(heights, edges, color=colour, fill=True, alpha=0.15)
            panel.stairs(
                heights, edges, color=colour, label=label_text(f"{units.treatment} = {level}")
            )
        panel.locator_params(axis="x", nbins=6)
        panel.set(
            xlabel=label_text(f"Propensity of {units.treatment} = {units.levels[target]}"),
            ylabel="Density",
        )
    return finish(panels)


def balance(table: pd.DataFrame, units: Units, ax: Any) -> Any:
    contrasts = list(table.groupby("contrast", sort=False))
    panels = panels_for(ax, len(contrasts), height=1.5 + 0.28 * len(contrasts[0][1]))
    for panel, (level, rows) in zip(panels, contrasts, strict=True):
        y = np.arange(len(rows))[::-1]
        panel.axvspan(-IMBALANCE, IMBALANCE, color="0.93", zorder=0)
        panel.axvline(0, color=GREY, linewidth=0.8)
        panel.hlines(y, rows.smd_before, rows.smd_after, color="0.75", linewidth=0.8)
        panel.plot(
            rows.smd_before,
            y,
            "o",
            color=COLOURS[1],
            markerfacecolor="white",
            label="Before weighting",
        )
        panel.plot(rows.smd_after, y, "o", color=BLUE, label="After weighting")
        panel.set_yticks(y, [label_text(name, 30) for name in rows.covariate])
        panel.locator_params(axis="x", nbins=5)
        panel.set(xlabel="Standardised difference", ylim=(-0.6, len(rows) - 0.4))
        panel.set_title(
            label_text(f"{units.treatment}: {level} vs {units.levels[0]}"),
            loc="left",
            fontsize="medium",
        )
    return finish(panels)


def bounds(stack: Stack, tidy: pd.DataFrame, band: str, ax: Any) -> Any:
    panels = panels_for(ax, len(stack.curves))
    for panel, own, curve in zip(panels, stack.slices, stack.curves, strict=True):
        rows = tidy.iloc[own]
        _line(panel, curve, None, color=BLUE, label="Estimate", zorder=3)
        _ribbon(panel, curve, rows.lower, rows.upper, COLOURS[1], 0.3, "Bounds under confounding")
        _ribbon(panel, curve, rows.band_low, rows.band_high, COLOURS[1], 0.12, f"Their {band}")
        _frame(panel, stack, curve)
    return finish(panels)


def tipping(tidy: pd.DataFrame, point: float, effect: str, shifted: str, ax: Any) -> Any:
    (panel,), rows = panels_for(ax, 1), tidy.sort_values("shift")
    panel.axhline(0, color=GREY, linewidth=0.8, linestyle=(0, (4, 3)))
    panel.plot(rows["shift"], rows.estimate, color=BLUE, label="Estimate")
    shade = {"color": BLUE, "alpha": 0.2, "linewidth": 0}
    panel.fill_between(rows["shift"], rows.conf_low, rows.conf_high, **shade, label="95% CI")
    if point:
        panel.axvline(point, color=COLOURS[1], linewidth=1, label=f"Tipping point: {point:+.3g}")
    panel.set(xlabel=label_text(f"Shift of the {shifted}"), ylabel=label_text(effect, 40))
    return finish([panel])


def attendance(sample: Sample, left: Sequence[Mask], ax: Any) -> Any:
    panels = panels_for(ax, len(sample.panels))
    for panel, outcome, gone in zip(panels, sample.panels, left, strict=True):
        x = abscissa(panel, outcome.record.axis, outcome.times)
        for arm, level in enumerate(sample.units.levels):
            own, style = sample.arm == arm, {"color": COLOURS[arm % len(COLOURS)]}
            name = (
                label_text(f"{sample.units.treatment} = {level}")
                if sample.arms > 1
                else "Remaining"
            )
            panel.plot(x, 100 - 100 * gone[own].mean(axis=0), **style, label=name)
            if not outcome.pooled:
                came = np.broadcast_to(100 * outcome.observed[own].mean(axis=0), len(x))
                panel.plot(x, came, "o", **style, markersize=4 if len(x) <= 60 else 1)
        dots = "" if outcome.pooled else "; dots: seen at that time"
        panel.set_title(
            label_text(f"{outcome.name}: not yet left{dots}", 50), loc="left", fontsize="medium"
        )
        panel.set(ylabel="Share of the arm (%)", ylim=(0, 103))
    return finish(panels)
