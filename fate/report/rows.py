"""Which times a table shows: the study's own visits, or round ones."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, listing
from fate._numbers import time_texts
from fate.estimates.curve import Curve
from fate.estimates.surface import Surface


@dataclass(frozen=True)
class Rows:
    positions: Floats  # among the curve's times; a smooth curve is read between two of them
    times: Floats
    texts: list[str]

    def of(self, tidy: pd.DataFrame) -> pd.DataFrame:
        """These rows of a table that has one for each of the curve's times."""
        numbers, every = tidy.select_dtypes("number"), np.arange(len(tidy))
        return pd.DataFrame({c: np.interp(self.positions, every, numbers[c]) for c in numbers})


def table_rows(curve: Curve, at: Any, stacked: int) -> Rows:
    most = 12 if stacked == 1 else 8 if stacked == 2 else 6
    if isinstance(curve, Surface):
        if at is not None:
            raise FateError("A surface's table has no rows to pick. Use window(), or tidy().")
        return Rows(np.empty(0), np.empty(0), [])
    if at is not None and not curve.single:
        wanted = curve.axis.times(at, "at=")
        if (far := ~curve.reaches(wanted)).any():
            raise FateError(
                f"The estimate has no time near {listing(np.atleast_1d(at)[far])}: it runs from "
                f"{curve.texts[0]} to {curve.texts[-1]}, less any holes."
            )
    elif len(curve.times) <= most:
        return Rows(np.arange(len(curve.times), dtype=float), curve.times, curve.texts)
    else:
        wanted = _round_times(curve, most - 1)
    positions, times = curve.standing_for(wanted)
    order = np.argsort(times)
    texts = curve.axis.texts(times[order]) or time_texts(curve.axis.labels(times[order]))
    return Rows(positions, times, [texts[j] for j in np.argsort(order)])


def _round_times(curve: Curve, most: int) -> Floats:
    """At most `most` steps of a round size, and the ends if they are visits or round too."""
    first, last = ends = curve.times[[0, -1]]
    power = 10 ** np.floor(np.log10((last - first) / most))
    step = next(power * m for m in (1, 2, 3, 4, 5, 10) if power * m * most >= last - first)
    if curve.smooth or curve.level:
        ends = ends[np.isclose(ends / power * 10, np.round(ends / power * 10), 0, 1e-6)]
    inner = np.arange(np.ceil(first / step - 1e-9), last / step + 1e-9) * step
    inner = inner[(np.abs(inner[:, None] - ends) > 0.4 * step).all(axis=1)]
    return np.union1d(inner.clip(first, last), ends)
