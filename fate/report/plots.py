"""The plots of the data: some subjects' own curves, and who attended."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from fate._errors import FateError
from fate.data.curves.records import Table
from fate.data.sample.sample import Sample
from fate.report.canvas import (
    finish,
    label_text,
    panels_for,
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
