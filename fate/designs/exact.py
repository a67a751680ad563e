"""Times at which the answer is exact, such as a baseline from which changes are measured."""

from __future__ import annotations

import numpy as np

from fate.data.curves.panel import Panel
from fate.inference.linear import AsymptoticallyLinear


def settle_exact_times(
    panel: Panel, curve: AsymptoticallyLinear, level: float, unit: float
) -> None:
    """Replace rounding noise, whose t value could be anything, in place.

    `level` is the estimate if every outcome is 1. `unit` takes the outcome's units to its own.
    """
    values, influence = curve.values, curve.influence
    some = np.ma.masked_invalid(panel.values[:: max(1, len(influence) // 64)])
    low, high = some.min(axis=0).filled(0), some.max(axis=0).filled(0)
    if panel.pooled:
        low, high = np.full(len(values), low.min()), np.full(len(values), high.max())
    for time in [] if panel.pooled else np.flatnonzero(low == high):
        low[time], high[time] = np.nanmin(panel.values[:, time]), np.nanmax(panel.values[:, time])
        if low[time] == high[time]:  # all curves are equal here
            values[time], influence[:, time] = level * low[time], 0
    noise = unit * (1e-8 * (high - low) + 1e-13 * np.maximum(np.abs(low), np.abs(high)))
    for time in np.flatnonzero(np.abs(influence[:32]).max(axis=0) <= noise):
        if np.abs(influence[:, time]).max() <= noise[time]:
            influence[:, time] = 0
            values[time] *= abs(values[time]) > noise[time]
