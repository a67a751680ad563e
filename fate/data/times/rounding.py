"""The one rule for when two times are the same time."""

from typing import Any

import numpy as np

from fate._arrays import Floats, Ints, Mask

# Numerical tolerances, as fractions of a time's magnitude and of the range of all the times.
_DOUBLE_OF_MAGNITUDE, _DOUBLE_OF_RANGE = 5e-15, 1e-11
_SINGLE_OF_MAGNITUDE, _SINGLE_OF_RANGE = 2.0**-22, 1e-4


def same(a: Any, b: Any, span: float) -> Mask:
    """Whether times differ by rounding alone, where all the times cover a range of `span`.

    The allowance is that of 64-bit arithmetic, or of 32 bits where either time was stored so.
    Different whole numbers are never the same.
    """
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    magnitude = np.maximum(np.abs(a), np.abs(b))
    double = _DOUBLE_OF_MAGNITUDE * magnitude + _DOUBLE_OF_RANGE * span
    single = np.minimum(_SINGLE_OF_MAGNITUDE * magnitude, _SINGLE_OF_RANGE * span)
    tolerance = np.where(
        _is_single_precision(a) | _is_single_precision(b), np.maximum(double, single), double
    )
    close = np.abs(a - b) <= tolerance
    return np.asarray((a == b) | (close & ~(_is_whole(a) & _is_whole(b))))


def _is_single_precision(times: Floats) -> Mask:
    """Which times look rounded to single precision. A short fraction, such as 2.5, does not."""
    mantissa = np.frexp(times)[0]
    needs_many_bits = ~_is_whole(mantissa * 2**16) & ~_is_whole(times)
    return np.asarray(needs_many_bits & _is_whole(mantissa * 2**24))


def _is_whole(values: Floats) -> Mask:
    return np.asarray(values == np.round(values))


def merged(times: Floats) -> Floats:
    """Finite times, with one value (the shortest to write) for those that are the same."""
    distinct, codes = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        return times
    span = distinct[-1] - distinct[0]
    same_as_next = same(distinct[:-1], distinct[1:], span)
    runs = np.flatnonzero(np.diff(same_as_next, prepend=False, append=False)).reshape(-1, 2)
    # A chain of close neighbours whose ends are far apart is a dense record, not one time.
    for first, last in runs[same(distinct[runs[:, 0]], distinct[runs[:, 1]], span)]:
        run = distinct[first : last + 1]
        run[:] = min(run.tolist(), key=lambda time: len(repr(time)))
    return _as_typed(distinct)[codes]


def _as_typed(times: Floats) -> Floats:
    """0.1 for the 0.100000001 of a 32-bit file, if all its times were such short decimals."""
    if np.abs(times).max() >= 1e6 or (times.astype(np.float32) != times).any():
        return times
    if not _is_single_precision(times).any():
        return times
    typed = np.array([float(f"{time:.6g}") for time in times])
    return typed if (typed.astype(np.float32) == times).all() else times


def find(times: Floats, grid: Floats) -> Ints:
    """Where each time stands in an increasing grid, or -1."""
    if not len(grid):
        return np.full(len(times), -1)
    finite = np.where(np.isfinite(times), times, grid[0])
    nearest = np.searchsorted((grid[:-1] + grid[1:]) / 2, finite)
    on_grid = same(finite, grid[nearest], grid[-1] - grid[0]) & np.isfinite(times)
    return np.where(on_grid, nearest, -1)


def same_grid(a: Floats, b: Floats) -> bool:
    return len(a) == len(b) and bool(same(a, b, float(np.ptp(a)) if len(a) else 0).all())
