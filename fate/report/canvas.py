"""Panels, axes and colours, for all plots. Only `report`'s plotting modules load matplotlib."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib import ticker
from matplotlib.lines import Line2D

from fate._errors import FateError
from fate.data.times.axis import Axis

# Okabe and Ito's colours, which stay apart in print and for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "os^Dv<>"
_NAMES_SHOWN = 12


@dataclass(frozen=True)
class SeriesStyle:
    """How one series on a panel is drawn. Dashes and markers tell series apart in greyscale."""

    number: int  # its position among the panel's series, from 0
    colour: Any

    @property
    def dashes(self) -> str:
        return _DASHES[self.number % len(_DASHES)]

    @property
    def marker(self) -> str:
        return _MARKERS[self.number % len(_MARKERS)]

    @property
    def dodge(self) -> float:
        """The sideways offset of its bars, as a share of the smallest step between visits."""
        return 0.1 * ((self.number + 1) // 2) * (-1) ** (self.number + 1)


def _is_default(setting: Any) -> bool:
    return bool(plt.rcParams[setting] == plt.rcParamsDefault[setting])


def series_style(number: int, colour: Any = None) -> SeriesStyle:
    """The style of a panel's series, in the user's matplotlib colours if they have set any."""
    colours: Sequence[Any] = _COLOURS
    if not _is_default("axes.prop_cycle"):
        colours = plt.rcParams["axes.prop_cycle"].by_key().get("color") or _COLOURS
    return SeriesStyle(number, colours[number % len(colours)] if colour is None else colour)


def next_style(ax: Any, colour: Any) -> SeriesStyle:
    """The style of the next series on these axes, which may hold earlier plots."""
    highest, raised = getattr(ax, "fate_legend_room", (None, None))
    if ax.dataLim.y1 == raised:  # undo `_make_room` for the previous legend
        ax.dataLim.y1 = highest
    ax.fate_series = getattr(ax, "fate_series", 0) + 1 if ax.has_data() else 1
    return series_style(ax.fate_series - 1, colour)


def reference_line(draw: Callable[..., Any], at: float, **style: Any) -> None:
    """A quiet reference line, by `ax.axhline` or `ax.axvline`."""
    colour = plt.rcParams["text.color"]
    draw(at, color=colour, alpha=0.6, linewidth=0.8, linestyle=(0, (4, 3)), zorder=1, **style)


def label_text(label: Any, width: int = 60) -> str:
    """A label that matplotlib shows as it is: not as mathematics, nor hidden from a legend."""
    text = textwrap.fill(str(label), width).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def panels_for(ax: Any, size: int, across: int | None = None, height: float = 3.8) -> list[Any]:
    """`size` panels: the user's `ax`, or those of a new figure with `across` in a row."""
    if ax is not None:
        panels = list(np.ravel(ax))
        if len(panels) != size:
            raise FateError(
                f"This plot has {size} panels, so ax= needs as many, not {len(panels)}."
            )
        return panels
    across = across or (size if size < 4 else 2 if size == 4 else 3)
    n_rows = math.ceil(size / across)
    width = 7.0 if across == 1 else 4.4 * across
    figure = plt.figure(figsize=(width, height * n_rows), layout="constrained")
    panels = [figure.add_subplot(n_rows, across, j + 1) for j in range(size)]
    if _is_default("axes.prop_cycle"):  # otherwise the user's style decides
        for panel in panels:
            panel.spines[["top", "right"]].set_visible(False)
    return panels


def finish(panels: list[Any], legend: bool = True) -> Any:
    """Adds the legend, and gives what `plot()` returns: one Axes, or an array of them."""
    handles, labels = panels[0].get_legend_handles_labels()
    if legend and handles:
        pairs = sorted(
            zip(labels, handles, strict=True), key=lambda p: not isinstance(p[1], Line2D)
        )
        unique = dict(pairs)
        inches = panels[0].bbox.width / panels[0].figure.dpi
        columns = 2 if inches > 1.2 + 0.14 * max(map(len, unique)) else 1
        style = {"loc": "upper left", "ncols": columns, "frameon": False, "fontsize": "small"}
        _make_room(panels[0], panels[0].legend(unique.values(), unique, **style))
    return panels[0] if len(panels) == 1 else np.array(panels, dtype=object)


def _make_room(ax: Any, legend: Any) -> None:
    """Raises the top of the axis until the legend is above all that is drawn.

    The room counts as data, so that it lasts when the user draws more.
    """
    if not ax.get_autoscaley_on():  # the user's own limits
        return
    ax.autoscale_view()
    legend_share = min(
        (1.2 * legend.get_window_extent().height + 0.1 * ax.figure.dpi) / ax.bbox.height, 0.6
    )
    scale = ax.yaxis.get_transform()
    bottom, highest = scale.transform([ax.get_ylim()[0], ax.dataLim.y1])
    height = (highest - bottom) / (1 - legend_share) / (1 + ax.margins()[1])
    ax.fate_legend_room = ax.dataLim.y1, scale.inverted().transform([bottom + height])[0]
    ax.update_datalim([(0, ax.fate_legend_room[1])], updatex=False)
    ax.autoscale_view()


def time_axis(ax: Any, axis: Axis, times: Any, *, visits: bool = False) -> Any:
    """Labels the time axis and sets its ticks. Returns the x coordinates of `times`."""
    ax.set_xlabel(label_text(axis.heading + (" (days)" if axis.kind == "duration" else "")))
    few_times = len(axis.recorded) <= _NAMES_SHOWN
    if axis.style != "plain" and (few_times or axis.style != "named"):
        if few_times or axis.style == "ranked":
            ax.xaxis.set_major_locator(ticker.FixedLocator(axis.recorded.tolist(), _NAMES_SHOWN))
        ax.xaxis.set_major_formatter(lambda time, _: label_text((axis.texts([time]) or [""])[0]))
        long_names = len("".join(list(axis.names)[:_NAMES_SHOWN])) > 40
        ax.tick_params("x", labelrotation=45 if long_names else 0)
    elif axis.kind == "number" and len(axis.recorded) > 1 and (axis.recorded % 1 == 0).all():
        well_spaced = np.diff(axis.recorded).min() >= np.ptp(axis.recorded) / 16
        integers = ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True)
        at_visits = ticker.FixedLocator(axis.recorded.tolist())
        ax.xaxis.set_major_locator(at_visits if visits and few_times and well_spaced else integers)
    if axis.kind != "date":
        return times
    labels = axis.labels(times).tz_localize(None).to_numpy()
    ax.xaxis.update_units(labels)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return labels
