"""Numbers and times as text, with digits that follow the data's scale."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import listing

_SMALLEST_P = 1e-4  # smaller p-values are printed as a bound


def decimals_for(size: float, digits: int) -> int:
    """How many decimals show `digits` significant digits of a positive number of this size.

    It is negative if they end before the units, as `round` expects: -2 for two digits of 3,456.
    """
    return digits - 1 - int(np.floor(np.log10(size)))


def level_text(level: Any, *, quote: bool = False) -> str:
    """A factor's level, with 2.0 as 2. `quote` puts a level that is text in quotation marks."""
    if isinstance(level, float):
        return f"{level:g}"
    return listing([level]) if quote else f"{level}"


def formatter(values: Floats, errors: Floats | None = None) -> Callable[[float], str]:
    """Shows two or three digits of a typical standard error, or else three or four of a value."""
    sizes = np.abs(values[np.isfinite(values)])
    errors = np.empty(0) if errors is None else errors[errors > 0]
    typical = errors[errors > 1e-6 * errors.max(initial=0)]
    if not len(typical):
        typical = sizes[sizes > 0] / 10
    if not len(typical):
        return lambda value: f"{value:g}"
    decimals = decimals_for(np.median(typical) / 3, 2)
    if decimals > 6 or (decimals < -2 and sizes.max(initial=0) >= 1e7):
        digits = int(np.clip(np.log10(sizes.max() or 1) + decimals, 2, 6))
        return lambda value: re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.{digits}e}")
    return lambda value: f"{value:z.{max(decimals, 0)}f}"


def p_text(p: float, resolution: float = _SMALLEST_P) -> str:
    """A p-value. `resolution` is the smallest one that its simulation can give."""
    smallest = max(resolution, _SMALLEST_P)
    if p <= smallest:
        return f"< {smallest:.2g}"
    return f"{p:.4f}" if p < 0.01 else f"{p:.3f}"


def p_statement(p: float, resolution: float = _SMALLEST_P) -> str:
    """Such as "p = 0.031" or "p < 0.0001"."""
    text = p_text(p, resolution)
    return f"p {text}" if text[0] == "<" else f"p = {text}"


def df_text(df: float) -> str:
    return f"{df:,.1f}" if df < 10 else f"{df:,.0f}"


def percent(alpha: float) -> str:
    """The confidence level, such as "95%"."""
    return f"{100 * (1 - alpha):.6g}%"


def time_texts(labels: pd.Index) -> list[str]:
    """The times, with the fewest digits that keep rounding small beside the gaps between them."""
    if labels.dtype.kind in "mM":
        gap = (labels[1:] - labels[:-1]).min() if len(labels) > 1 else pd.Timedelta(0)
        if labels.dtype.kind == "M":
            labels = labels.tz_localize(None)
        for unit, smallest_gap in (("D", "2D"), ("s", "2s")):
            if gap >= pd.Timedelta(smallest_gap):
                labels = labels.round(unit)
                break
        texts = list(labels.astype(str))
        within_a_day = all(text.startswith("0 days ") for text in texts)
        return [text.removeprefix("0 days ") for text in texts] if within_a_day else texts
    times = labels.to_numpy(dtype=float)
    step = np.diff(times).min() if len(times) > 1 else abs(times[0]) / 100 or 1
    # Exact if two decimals allow it, and otherwise right to an eighth of the smallest gap.
    for decimals, tolerance in [*((d, 1e-9) for d in range(3)), *((d, 1 / 8) for d in range(10))]:
        if np.abs(times.round(decimals) - times).max() <= step * tolerance:
            return [f"{time:z.{decimals}f}" for time in times]
    return [f"{time:.4g}" for time in times]
