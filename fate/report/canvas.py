"""Panels, axes and colours, for all plots. Only `report`'s plotting modules load matplotlib."""

from __future__ import annotations

import textwrap
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker

from fate._errors import FateError
from fate.curves.axis import Axis

# Okabe and Ito's colours, which stay apart in print and for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, GREY = COLOURS[0], "0.35"
_NAMES_SHOWN = 12


def label_text(label: Any, width: int = 60) -> str:
    """A label that matplotlib shows as it is: not as mathematics, nor hidden from a legend."""
    text = textwrap.fill(str(label), width).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels_for(ax: Any, size: int, across: int | None = None, height: float = 3.8) -> list[Any]:
    if ax is not None:
        if len(given := list(np.ravel(ax))) != size:
            raise FateError(f"This plot has {size} panels, so ax= needs as many, not {len(given)}.")
        return given
    across = across or (size if size < 4 else 2 if size == 4 else 3)
    down = -(-size // across)
    width = 7.0 if across == 1 else 4.4 * across
    figure = plt.figure(figsize=(width, height * down), layout="constrained")
    panels = [figure.add_subplot(down, across, j + 1) for j in range(size)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return panels


def finish(panels: list[Any], legend: bool = True) -> Any:
    if legend:
        handles, labels = panels[0].get_legend_handles_labels()
        unique = dict(zip(labels, handles, strict=True))
        panels[0].legend(unique.values(), unique, edgecolor="none", fontsize="small")
    return panels[0] if len(panels) == 1 else np.array(panels, dtype=object)


def abscissa(ax: Any, axis: Axis, times: Any) -> Any:
    ax.set_xlabel(label_text(axis.name + (" (days)" if axis.kind == "duration" else "")))
    few = len(axis.recorded) <= _NAMES_SHOWN
    if axis.style != "plain" and (few or axis.style != "named"):
        if few or axis.style == "ranked":
            ax.xaxis.set_major_locator(ticker.FixedLocator(axis.recorded.tolist(), _NAMES_SHOWN))
        ax.xaxis.set_major_formatter(lambda time, _: label_text((axis.texts([time]) or [""])[0]))
        ax.tick_params("x", labelrotation=45 * (len("".join(list(axis.names)[:_NAMES_SHOWN])) > 40))
    if axis.kind != "date":
        return times
    labels = axis.labels(times).tz_localize(None).to_numpy()
    ax.xaxis.update_units(labels)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return labels
