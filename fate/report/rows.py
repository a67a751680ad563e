"""Which times a table shows: the study's own visits, or round ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, listing
from fate._numbers import decimals_for, time_texts
from fate._options import check_size
from fate.estimates.captions import captions
from fate.estimates.curve import Curve

_EVERY_VISIT = 16  # a table shows up to this many
_MOST_ROWS = 10_000


@dataclass(frozen=True)
class TableRows:
    positions: Floats  # among the curve's times; a smooth curve is read between two of them
    times: Floats
    texts: list[str]

    def of(self, tidy: pd.DataFrame) -> pd.DataFrame:
        """These rows of a table that has one for each of the curve's times."""
        numbers, indices = tidy.select_dtypes("number", exclude="timedelta"), np.arange(len(tidy))
        return pd.DataFrame({c: np.interp(self.positions, indices, numbers[c]) for c in numbers})


def table_rows(curve: Curve, at: Any, n_curves: int, peak: int | None = None) -> TableRows:
    """The rows for one of a summary's `n_curves` curves. `at` is the user's choice of times.

    Round times may all miss the effect, so they are joined by the position `peak`.
    """
    max_rows = {1: 12, 2: 8}.get(n_curves, 6)
    if curve.axis.dimensions == 2:
        if at is not None:
            raise FateError("A surface's table has no rows to pick. Use window(), or tidy().")
        return TableRows(np.empty(0), np.empty(0), [])
    if at is not None and not curve.is_scalar:
        check_size("at", at, _MOST_ROWS)
        wanted = curve.axis.times(at, "at=")
        if (far := ~captions(curve).has_time_near(wanted)).any():
            raise FateError(
                f"The estimate has no time near {listing(np.atleast_1d(at)[far])}: it runs from "
                f"{captions(curve).texts[0]} to {captions(curve).texts[-1]}, less any holes."
            )
    elif len(curve.times) <= (max_rows if curve.defined_between_times else _EVERY_VISIT):
        return TableRows(
            np.arange(len(curve.times), dtype=float), curve.times, captions(curve).texts
        )
    else:
        wanted = _round_times(curve, max_rows - 1)
    positions, times = captions(curve).table_positions(wanted)
    marked = np.zeros(len(times), dtype=bool)
    if at is None and peak is not None:
        others = ~np.isclose(times, curve.times[peak], 1e-12, 0)
        place = np.searchsorted(times[others], curve.times[peak])
        positions = np.insert(positions[others], place, peak)
        times = np.insert(times[others], place, curve.times[peak])
        marked = np.arange(len(times)) == place
    order = np.argsort(times)
    in_order = curve.axis.texts(times[order]) or time_texts(curve.axis.labels(times[order]))
    texts = [
        in_order[j] + " (peak)" * bool(mark)
        for j, mark in zip(np.argsort(order), marked, strict=True)
    ]
    return TableRows(positions, times, texts)


def _round_times(curve: Curve, max_steps: int) -> Floats:
    """Times that are a round step apart, and the curve's ends if they are visits or round too."""
    first, last = ends = curve.times[[0, -1]]
    power = 10.0 ** -decimals_for((last - first) / max_steps, 1)
    step = next(power * m for m in (1, 2, 3, 4, 5, 10) if power * m * max_steps >= last - first)
    if curve.defined_between_times:
        ends = ends[np.isclose(ends / power * 10, np.round(ends / power * 10), 0, 1e-6)]
    inner = np.arange(np.ceil(first / step - 1e-9), last / step + 1e-9) * step
    inner = inner[(np.abs(inner[:, None] - ends) > 0.4 * step).all(axis=1)]
    return np.union1d(inner.clip(first, last), ends)
