"""Heat maps: of a surface, and of a dose's effect over time."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.ticker import AutoLocator

from fate._arrays import Floats, Mask
from fate._errors import FateError
from fate.data.times.plane import Plane
from fate.estimates.captions import captions
from fate.estimates.joint import JointEstimates
from fate.report.canvas import finish, label_text, panels_for
from fate.report.options import PlotOptions
from fate.report.summary import band_name


def _edges(centres: Floats) -> Floats:
    padded = (
        np.pad(centres, 1, "reflect", reflect_type="odd")
        if len(centres) > 1
        else centres + np.arange(-1, 2)
    )
    return np.asarray((padded[1:] + padded[:-1]) / 2)


def heat_map(ax: Any, x: Floats, y: Floats, values: Floats, limits: Floats, label: str) -> None:
    """`limits` has three values if the colours diverge from the middle one, and else two."""
    colours = {
        "cmap": "RdBu_r" if len(limits) == 3 else "viridis",
        "vmin": limits[0],
        "vmax": limits[-1],
    }
    mesh = ax.pcolormesh(_edges(x), _edges(y), values, **colours, rasterized=True)
    for axis, points in ((ax.xaxis, x), (ax.yaxis, y)):
        if type(locator := axis.get_major_locator()) is AutoLocator and not (points % 1).any():
            locator.set_params(integer=True)
    ax.figure.colorbar(mesh, ax=ax, label=label_text(label, 40))


def limits_about(centre: float, values: Floats) -> Floats:
    return centre + np.array([-1, 0, 1]) * (np.nanmax(np.abs(values - centre)) or 1)


def _outline(ax: Any, x: Floats, y: Floats, inside: Mask) -> None:
    x, y, padded = _edges(x), _edges(y), np.pad(inside, 1)
    vertical = [
        [(x[j], y[i]), (x[j], y[i + 1])] for i, j in np.argwhere(np.diff(padded, axis=1)[1:-1])
    ]
    horizontal = [
        [(x[j], y[i]), (x[j + 1], y[i])] for i, j in np.argwhere(np.diff(padded, axis=0)[:, 1:-1])
    ]
    ax.add_collection(LineCollection(vertical + horizontal, colors="black", linewidths=1))


def surfaces(joints: Sequence[JointEstimates], options: PlotOptions, ax: Any) -> Any:
    """A panel for each surface, outlined where its band leaves out no effect."""
    alpha, band = options.alpha, options.band
    drawn = [(j, at, curve) for j in joints for at, curve in zip(j.slices, j.curves, strict=True)]
    if not all(isinstance(curve.axis, Plane) for *_, curve in drawn):
        raise FateError(
            "Some of these outcomes are surfaces and some are not. Pick one with [name]."
        )
    panels = panels_for(ax, len(drawn))
    for panel, (joint, at, curve) in zip(panels, drawn, strict=True):
        plane, context = cast(Plane, curve.axis), joint.context
        (y, x), null = plane.grids, curve.link.null
        same_outcome = np.concatenate([c.values for *_, c in drawn if c.outcome == curve.outcome])
        limits = (
            limits_about(null, same_outcome)
            if context.zero_is_null
            else np.array([same_outcome.min(), same_outcome.max()])
        )
        label = captions(curve).plot_label(context.quantity.split(",")[0])
        heat_map(panel, x, y, plane.to_surface(curve.times, curve.values), limits, label)
        title = ", ".join(filter(None, [curve.contrast, curve.subset]))
        if band and context.zero_is_null and not context.no_variance:
            low, high = joint.band(alpha, band)[at].T
            _outline(panel, x, y, plane.to_surface(curve.times, (low > null) | (high < null)) == 1)
            title += f"; outlined where the {band_name(band, alpha)} leaves out "
            title += captions(curve).null_text
        panel.set_title(options.title or label_text(title, 48), loc="left", fontsize="medium")
        panel.set(xlabel=label_text(plane.axes[1].name), ylabel=label_text(plane.axes[0].name))
        for side, axis, grid in zip(
            (panel.yaxis, panel.xaxis), plane.axes, plane.grids, strict=True
        ):
            if (names := axis.texts(grid)) or axis.kind == "date":
                every = slice(None, None, -(-len(grid) // 8))
                side.set_ticks(grid[every], (names or list(axis.labels(grid).astype(str)))[every])
    return finish(panels, legend=False)
