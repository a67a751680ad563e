"""The plot of the placebo check."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from fate._arrays import Floats, Mask
from fate.report.canvas import finish, panels_for, reference_line, series_style

_FARTHEST = 3  # the axis ends by this multiple of the shams' range, so that their shape shows


def histogram(
    statistics: Floats, rejected: Mask, *, observed: float, critical: float, ax: Any
) -> Any:
    """An infinite statistic, from a time with no variance, goes in the last bin."""
    (panel,) = panels_for(ax, 1)
    largest = statistics[np.isfinite(statistics)].max(initial=critical)
    edges = np.linspace(0, largest, 31)
    shown = np.minimum(statistics, largest)
    for kind, members, base, colour in (
        ("not rejected", ~rejected, 0, series_style(0).colour),
        ("rejected", rejected, np.histogram(shown[~rejected], edges)[0], series_style(1).colour),
    ):
        heights, label = np.histogram(shown[members], edges)[0], f"{members.sum():,} {kind}"
        panel.bar(
            edges[:-1], heights, edges[1], base, align="edge", color=colour, alpha=0.6, label=label
        )
    # The lines stop at the highest bar, and so below the legend.
    upright = partial(panel.vlines, ymin=0, ymax=np.histogram(shown, edges)[0].max())
    reference_line(upright, critical, label=f"The band's critical value: {critical:.2f}")
    label = f"Real treatment: {observed:.2f}"
    if observed <= _FARTHEST * largest:
        upright(observed, color=series_style(2).colour, linewidth=2, label=label)
    else:
        label += ", off the scale"
        panel.plot(1.2 * largest, 0, ">", color=series_style(2).colour, clip_on=False, label=label)
    panel.yaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(xlabel="Largest |t|", ylabel="Shams")
    return finish([panel])
