"""Vertical limits that show the estimate, even if a band is very wide in places."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fate._arrays import Floats
from fate.estimates.curve import Curve

_FAR = 3  # a rule of thumb: a band that is so many times wider than the rest would flatten it


def limits_without_spikes(curve: Curve, low: Floats, high: Floats) -> tuple[float, float] | None:
    """The estimate's range and `_FAR` usual half-widths, if the band goes far beyond that."""
    values, limits = curve.values, np.array([low, high])
    if curve.link.is_ratio:
        with np.errstate(divide="ignore"):
            values, limits = np.log(values), np.log(limits)
    half_widths, is_read = (limits[1] - limits[0]) / 2, curve.n_observed > 0
    if not (usual := half_widths[np.isfinite(half_widths) & (half_widths > 0) & is_read]).size:
        return None
    reach = _FAR * np.median(usual)
    shown = limits.clip(values.min() - reach, values.max() + reach)
    if not np.ptp(limits) > 2 * np.ptp(shown):
        return None
    shown = np.exp(shown) if curve.link.is_ratio else shown
    return float(shown.min()), float(shown.max())


def cut_off(ax: Any, bottom: float, top: float) -> None:
    """Scales the axes as if their data ended there, and says so."""
    ax.dataLim.intervaly = bottom, top
    ax.autoscale_view()
    if not any(text.get_gid() == "cut off" for text in ax.texts):
        beside_label = (1, 0), (0, -22), "axes fraction", "offset points"
        style = {"ha": "right", "va": "top", "fontsize": "x-small", "gid": "cut off"}
        ax.annotate("The axis cuts the band off", *beside_label, **style)


def share_scales(panels: Sequence[Any], curves: Sequence[Curve]) -> None:
    """One scale for each outcome's panels, except any whose band would flatten the others."""
    for outcome in dict.fromkeys(curve.outcome for curve in curves):
        pairs = [(p, c) for p, c in zip(panels, curves, strict=True) if c.outcome == outcome]
        to_height = pairs[0][0].yaxis.get_transform().transform
        ranges = [to_height(panel.dataLim.intervaly) for panel, _ in pairs]
        needed = np.ptp(
            np.concatenate([min(ranges, key=np.ptp), *(to_height(c.values) for _, c in pairs)])
        )
        sharing = [
            panel
            for (panel, _), ends in zip(pairs, ranges, strict=True)
            if not np.ptp(ends) > _FAR * needed
        ]
        for panel in sharing[1:]:
            panel.sharey(sharing[0])
            panel.autoscale(axis="y")
