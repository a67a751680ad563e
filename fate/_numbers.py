"""Numbers and times as text, with digits that follow the data's scale."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from fate._arrays import Floats


def formatter(values: Floats, errors: Floats | None = None) -> Callable[[float], str]:
    """Shows two or three digits of a typical standard error, or else three or four of a value."""
    sizes = np.abs(values[np.isfinite(values)])
    typical = errors[errors > 0] if errors is not None else np.empty(0)
    if not len(typical):
        typical = sizes[sizes > 0] / 10
    if not len(typical):
        return lambda value: f"{value:g}"
    decimals = 1 - int(np.floor(np.log10(np.median(typical) / 3)))
    if decimals > 6 or (decimals < -2 and sizes.max(initial=0) >= 1e7):
        digits = int(np.clip(np.log10(sizes.max() or 1) + decimals, 2, 6))
        return lambda value: re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.{digits}e}")
    return lambda value: f"{value:z.{max(decimals, 0)}f}"


def p_text(p: float, least: float = 1e-4) -> str:
    """`least` is the smallest value that the simulation can resolve."""
    least = max(least, 1e-4)
    return f"< {least:.2g}" if p <= least else f"{p:.4f}" if p < 0.01 else f"{p:.3f}"


def time_texts(labels: pd.Index) -> list[str]:
    """With the fewest digits that place each time well within its step."""
    if labels.dtype.kind in "mM":
        gap = (labels[1:] - labels[:-1]).min() if len(labels) > 1 else pd.Timedelta(0)
        if labels.dtype.kind == "M":
            labels = labels.tz_localize(None)
        for unit, least in (("D", "2D"), ("s", "2s")):
            if gap >= pd.Timedelta(least):
                labels = labels.round(unit)
                break
        texts = list(labels.astype(str))
        within_a_day = all(text.startswith("0 days ") for text in texts)
        return [text.removeprefix("0 days ") for text in texts] if within_a_day else texts
    times = labels.to_numpy(dtype=float)
    step = np.diff(times).min() if len(times) > 1 else abs(times[0]) / 100 or 1
    # Exact if two decimals allow it.
    for decimals, error in [*((d, 1e-9) for d in range(3)), *((d, 1 / 8) for d in range(10))]:
        if np.abs(times.round(decimals) - times).max() <= step * error:
            return [f"{time:z.{decimals}f}" for time in times]
    return [f"{time:.4g}" for time in times]


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):.6g}%"


def p_words(p: float, least: float = 1e-4) -> str:
    text = p_text(p, least)
    return f"p {text}" if text[0] == "<" else f"p = {text}"


def df_words(df: float) -> str:
    return f"{df:,.{int(df < 10)}f}"
