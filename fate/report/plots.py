"""The plots of the data and of diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError
from fate.data.curves.records import Table
from fate.data.sample.sample import AnalysisSet, Sample
from fate.diagnostics.balance import IMBALANCE
from fate.report.canvas import (
    finish,
    label_text,
    panels_for,
    reference_line,
    series_style,
    time_axis,
)


def curves(sample: Sample, tables: Sequence[Table], n: int | None, seed: int, ax: Any) -> Any:
    if any(outcome.axis.kind == "scalar" for outcome in sample.panels):
        raise FateError("kind='curves' shows curves, and an outcome here is a single value.")
    panels = panels_for(
        ax, len(sample.panels) * sample.arms, sample.arms if len(sample.panels) > 1 else None
    )
    rng = np.random.default_rng([seed, 3])
    for j, (outcome, table) in enumerate(zip(sample.panels, tables, strict=True)):
        for arm, level in enumerate(sample.subjects.levels):
            panel, members = panels[j * sample.arms + arm], sample.members(arm)
            with_values = members[outcome.observed[members].any(axis=1)]
            shown = rng.permutation(with_values)[:n]
            visits = outcome.record.take(shown).visits()
            opacity = float(np.clip(20 / max(len(shown), 1), 0.15, 0.85))
            x = time_axis(panel, table.axis, table.grid)
            visit_x = time_axis(panel, table.axis, visits.time)
            for k, row in enumerate(shown):
                colour, of_subject = (
                    plt.get_cmap("tab20")((2 * k + k // 10 % 2) % 20),
                    visits.subject == k,
                )
                panel.plot(x, table.values[row], color=colour, linewidth=1, alpha=opacity)
                panel.plot(
                    visit_x[of_subject],
                    visits.values[of_subject],
                    "o",
                    color=colour,
                    alpha=opacity,
                    markersize=3 if of_subject.sum() < 50 else 0.8,
                )
            who = f"{sample.subjects.treatment.name} = {level}: " if sample.arms > 1 else ""
            how = "smoothed" if outcome.smoothing.method else "not smoothed"
            panel.set_title(
                label_text(f"{who}{len(shown)} of {len(members):,}, {how}", 44),
                loc="left",
                fontsize="medium",
            )
            panel.set_ylabel(label_text(outcome.long_name or outcome.name))
            if arm and ax is None:
                panel.sharey(panels[j * sample.arms])
                panel.autoscale(axis="y")
    return finish(panels, legend=False)


def overlap(sample: Sample, propensity: Floats, ax: Any) -> Any:
    subjects = sample.subjects
    targets = [1] if sample.arms == 2 else list(range(sample.arms))
    panels = panels_for(ax, len(targets))
    for panel, target in zip(panels, targets, strict=True):
        values = propensity[:, target]
        edges = np.linspace(max(values.min() - 0.02, 0), min(values.max() + 0.02, 1), 31)
        for arm, level in enumerate(subjects.levels):
            in_arm, colour = sample.arm == arm, series_style(arm).colour
            heights = np.histogram(
                values[in_arm], edges, weights=sample.weights[in_arm], density=True
            )[0]
            panel.stairs(heights, edges, color=colour, fill=True, alpha=0.15)
            panel.stairs(
                heights,
                edges,
                color=colour,
                linestyle=series_style(arm).dashes,
                label=label_text(f"{subjects.treatment.name} = {level}"),
            )
        panel.locator_params(axis="x", nbins=6)
        panel.set(
            xlabel=label_text(
                f"Propensity of {subjects.treatment.name} = {subjects.levels[target]}"
            ),
            ylabel="Density",
        )
    return finish(panels)


def balance(table: pd.DataFrame, subjects: AnalysisSet, ax: Any) -> Any:
    contrasts = list(table.groupby("contrast", sort=False))
    panels = panels_for(ax, len(contrasts), height=1.5 + 0.28 * len(contrasts[0][1]))
    for panel, (level, rows) in zip(panels, contrasts, strict=True):
        y = np.arange(len(rows))[::-1]
        panel.axvspan(-IMBALANCE, IMBALANCE, color="0.5", alpha=0.12, linewidth=0, zorder=0)
        reference_line(panel.axvline, 0)
        panel.hlines(y, rows.smd_before, rows.smd_after, color="0.75", linewidth=0.8)
        panel.plot(
            rows.smd_before,
            y,
            "o",
            color=series_style(1).colour,
            markerfacecolor="none",
            label="Before weighting",
        )
        panel.plot(rows.smd_after, y, "o", color=series_style(0).colour, label="After weighting")
        panel.set_yticks(y, [label_text(name, 30) for name in rows.covariate])
        panel.locator_params(axis="x", nbins=5)
        panel.set(xlabel="Standardised difference")
        panel.set_title(
            label_text(f"{subjects.treatment.name}: {level} vs {subjects.levels[0]}"),
            loc="left",
            fontsize="medium",
        )
    return finish(panels)


def tipping(tidy: pd.DataFrame, point: float, effect: str, shifted: str, ax: Any) -> Any:
    (panel,), rows = panels_for(ax, 1), tidy.sort_values("shift")
    reference_line(panel.axhline, 0)
    panel.plot(rows["shift"], rows.estimate, color=series_style(0).colour, label="Estimate")
    shade = {"color": series_style(0).colour, "alpha": 0.2, "linewidth": 0}
    panel.fill_between(rows["shift"], rows.conf_low, rows.conf_high, **shade, label="95% CI")
    if point:
        panel.axvline(
            point, color=series_style(1).colour, linewidth=1, label=f"Tipping point: {point:+.3g}"
        )
    panel.set(xlabel=label_text(f"Shift of the {shifted}"), ylabel=label_text(effect, 40))
    return finish([panel])


def attendance(sample: Sample, ax: Any) -> Any:
    panels = panels_for(ax, len(sample.panels))
    for panel, outcome in zip(panels, sample.panels, strict=True):
        has_left = outcome.has_left()
        x = time_axis(panel, outcome.axis, outcome.times)
        for arm, level in enumerate(sample.subjects.levels):
            in_arm, style = sample.arm == arm, {"color": series_style(arm).colour}
            name = (
                label_text(f"{sample.subjects.treatment.name} = {level}")
                if sample.arms > 1
                else "Remaining"
            )
            panel.plot(
                x,
                100 - 100 * has_left[in_arm].mean(axis=0),
                **style,
                linestyle=series_style(arm).dashes,
                label=name,
            )
            if outcome.shared_times:
                percent_seen = np.broadcast_to(100 * outcome.observed[in_arm].mean(axis=0), len(x))
                panel.plot(
                    x,
                    percent_seen,
                    series_style(arm).marker,
                    **style,
                    markersize=4 if len(x) <= 60 else 1,
                )
        dots = "; dots: seen at that time" if outcome.shared_times else ""
        panel.set_title(
            label_text(f"{outcome.name}: not yet left{dots}", 50), loc="left", fontsize="medium"
        )
        panel.set(ylabel="Share of the arm (%)", yticks=range(0, 101, 20))
        panel.update_datalim([(panel.dataLim.x0, 0)])
    return finish(panels)
