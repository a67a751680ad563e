"""What reports add under `death=`: the effect on survival, and the dead apart from the leavers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fate._numbers import formatter, percent
from fate.data.times.axis import Axis
from fate.estimates.captions import captions
from fate.estimates.joint import JointEstimates
from fate.report.rows import table_rows
from fate.report.summary import band_name, bracketed
from fate.report.tables import Table

_KINDS = {"seen": "#0072B2", "left": "#E69F00", "dead": "0.25"}  # from the bottom up


def survival_tables(
    survival: JointEstimates, attendance: pd.DataFrame, at: Any, alpha: float
) -> list[Table]:
    """A summary's table for each contrast. `attendance` has the counts of all arms together."""
    tidy, tables = survival.tidy(alpha), []
    for curve, of_curve in zip(survival.curves, survival.slices, strict=True):
        rows = table_rows(curve, at, len(survival.curves) + 1)
        shown, counts = rows.of(tidy.iloc[of_curve]), attendance.loc[rows.times]
        number = formatter(curve.values, tidy["std_error"].to_numpy()[of_curve])
        texts = {name: list(map(number, shown[name])) for name in shown}
        columns = {
            captions(curve).time_heading: rows.texts,
            "dead ": [f"{n:,}" for n in counts["dead"]],
            "left ": [f"{n:,}" for n in counts["left"]],
            "estimate ": texts["estimate"],
            f"{percent(alpha)} pointwise CI": bracketed(texts["conf_low"], texts["conf_high"]),
            band_name("sup-t", alpha): bracketed(texts["band_low"], texts["band_high"]),
        }
        title = ", ".join(filter(None, [survival.context.quantity, captions(curve).title]))
        cells, headers = list(zip(*columns.values(), strict=True)), [c.strip() for c in columns]
        tables.append(Table(cells, "lrrrrr", headers, number.heading(title)))
    return tables


def plot_attendance(attendance: Mapping[str, pd.DataFrame], axis: Axis, ax: Any) -> Any:
    """A panel an arm, with a bar at each visit."""
    from fate.report import canvas  # loads matplotlib

    panels = canvas.panels_for(ax, len(attendance))
    for panel, (words, counts) in zip(panels, attendance.items(), strict=True):
        times = counts.index.to_numpy()
        x = canvas.time_axis(panel, axis, times, visits=True)
        width = 0.8 * np.diff(x).min() if len(times) > 1 else 0.8
        shares, bottom = 100 * counts.div(counts.sum(axis=1), axis=0), np.zeros(len(times))
        for kind, colour in _KINDS.items():
            panel.bar(x, shares[kind], width, bottom, color=colour, label=kind.capitalize())
            bottom = bottom + shares[kind].to_numpy()
        panel.set_title(canvas.label_text(words, 44), loc="left", fontsize="medium")
        panel.set(ylabel="Share (%)", ylim=(0, 112), yticks=range(0, 101, 20))
    panels[0].legend(loc="upper left", ncols=3, frameon=False, fontsize="small", borderaxespad=0)
    return canvas.finish(panels, legend=False)
