"""Derivatives, areas and extremes of many curves at once, each on its own times.

The curves lie end to end: `curve` numbers them, and each one's times increase.
"""

from math import factorial

import numpy as np
import pandas as pd
from scipy import sparse

from fate._arrays import Floats, Ints, Mask


def differences(times: Floats, curve: Ints, order: int) -> tuple[sparse.csr_array, Mask]:
    """The matrix of a finite difference, and the times whose curve is long enough to have one.

    At each time it is the derivative of the polynomial through the nearest times: the fewest that
    are centred on it, or near an end, `order + 2`. A first derivative is then scikit-fda's.
    """
    first, after = np.searchsorted(curve, curve), np.searchsorted(curve, curve, side="right")
    position, reach = np.arange(len(times)), (order + 1) // 2
    is_inner = (position - reach >= first) & (position + reach < after)
    size = np.where(is_inner, 2 * reach + 1, np.minimum(order + 2, after - first))
    start = np.clip(position - reach, first, after - size)
    matrix = sparse.csr_array((len(times), len(times)))
    for points in np.unique(size[size > order]).tolist():
        rows = np.flatnonzero(size == points)
        columns = start[rows, None] + np.arange(points)
        offsets = times[columns] - times[rows, None]
        unit = np.ptp(offsets, axis=1, keepdims=True)
        powers = (offsets / unit)[:, None, :] ** np.arange(points)[:, None]
        weights = np.linalg.solve(powers, factorial(order) * np.eye(points)[order]) / unit**order
        entries = weights.ravel(), (rows.repeat(points), columns.ravel())
        matrix = matrix + sparse.csr_array(entries, shape=matrix.shape)
    return matrix, size > order


def running_areas(values: Floats, times: Floats, curve: Ints) -> Floats:
    """The trapezoid rule, from each curve's first time to each of its times."""
    areas = np.append(0, _areas(values, times, curve, -np.inf, np.inf))
    return pd.Series(areas).groupby(curve).cumsum().to_numpy()


def areas(values: Floats, times: Floats, curve: Ints, n: int, low: float, high: float) -> Floats:
    """Each of the n curves' area between two limits, as far as its times reach."""
    return np.bincount(curve[1:], _areas(values, times, curve, low, high), minlength=n) * 1.0


def _areas(values: Floats, times: Floats, curve: Ints, low: float, high: float) -> Floats:
    """Each step's length between the limits, times the straight line's value at its middle."""
    is_step = np.diff(curve) == 0
    left, right = times[:-1].clip(low, high), times[1:].clip(low, high)
    slope = np.diff(values) / np.where(is_step, np.diff(times), 1)
    middle = values[:-1] + slope * ((left + right) / 2 - times[:-1])
    return np.where(is_step, (right - left) * middle, 0)
