"""Numbers and times as text, with digits that follow the data's scale."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import listing

_SMALLEST_P = 1e-4  # smaller p-values are printed as a bound
_MOST_DECIMALS, _LARGEST_PLAIN = 5, 1e6  # beyond these, a summary's row would be too long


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


@dataclass(frozen=True)
class NumberFormat:
    """How one table prints its numbers: in units of `10 ** power`, with so many decimals."""

    decimals: int | None  # None if there was no number to judge by
    power: int = 0

    def __call__(self, value: float) -> str:
        if self.decimals is None:
            return f"{value:g}"
        return f"{value / 10.0**self.power:z.{max(self.decimals + self.power, 0)}f}"

    def heading(self, text: str) -> str:
        """A title or a column's heading, with the unit if the numbers have one."""
        if not self.power:
            return text
        return (
            f"{text}, in units of 1e{self.power}"
            if text
            else f"Estimates in units of 1e{self.power}"
        )


def formatter(values: Floats, errors: Floats | None = None) -> NumberFormat:
    """Shows two or three digits of a typical standard error, or else three or four of a value.

    Numbers that would begin or end with many idle digits get a power of a thousand as their unit.
    """
    sizes = np.abs(values[np.isfinite(values)])
    errors = np.empty(0) if errors is None else errors[errors > 0]
    typical = errors[errors > 1e-6 * errors.max(initial=0)]
    if not len(typical):
        typical = sizes[sizes > 0] / 10
    if not len(typical):
        return NumberFormat(None)
    decimals, largest = decimals_for(np.median(typical) / 3, 2), max(*sizes, np.median(typical), 0)
    is_small = decimals > _MOST_DECIMALS and largest < 0.1
    if is_small or (decimals < -2 and largest >= _LARGEST_PLAIN):
        return NumberFormat(decimals, 3 * int(np.log10(largest) // 3))
    return NumberFormat(decimals)


def p_text(p: float, resolution: float = _SMALLEST_P) -> str:
    """A p-value. `resolution` is the smallest one that its simulation can give."""
    smallest = max(resolution, _SMALLEST_P)
    if p <= smallest:
        return f"< {smallest:.2g}"
    return f"{p:.4f}" if p < 0.01 else f"{p:.3f}"


def p_statement(p: float, resolution: float = _SMALLEST_P) -> str:
    """A p-value in words, such as "p = 0.031" or "p < 0.0001"."""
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
        clocks = [re.fullmatch(r"([0-3]) days (\d\d)(:.*)", text) for text in texts]
        if not all(clocks):
            return texts
        return [f"{24 * int(c[1]) + int(c[2]):02}{c[3]}" for c in clocks if c]  # hours are shorter
    times = labels.to_numpy(dtype=float)
    step = np.diff(times).min() if len(times) > 1 else abs(times[0]) / 100 or 1
    # Right to an eighth of the smallest gap; or exact, if that takes only a little more.
    enough = next((d for d in range(16) if np.abs(times.round(d) - times).max() <= step / 8), None)
    if enough is None:
        return [f"{time:.4g}" for time in times]
    exact = (
        d
        for d in range(max(enough + 1, 3) + 1)
        if np.abs(times.round(d) - times).max() <= step / 1e5
    )
    decimals = next(exact, enough)
    return [f"{time:z.{decimals}f}" for time in times]
