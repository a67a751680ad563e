"""The one rule for when two times are the same time."""

from __future__ import annotations

from typing import Any

import numpy as np

from fate._arrays import Floats, Ints, Mask


def same(a: Any, b: Any, span: float) -> Mask:
    """Whether times differ by rounding alone, in a follow-up of length `span`.

    The allowance is that of 64-bit arithmetic, or of 32 bits where either time was stored so.
    Different whole numbers are never the same.
    """
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    size = np.maximum(np.abs(a), np.abs(b))
    coarse = np.minimum(size * 2.0**-22, 1e-4 * span) * (_is_single(a) | _is_single(b))
    close = np.abs(a - b) <= np.maximum(5e-15 * size + 1e-11 * span, coarse)
    return np.asarray((a == b) | (close & ((a != np.round(a)) | (b != np.round(b)))))


def _is_single(times: Floats) -> Mask:
    """Fractions that fill 32 bits and no more. A short one, such as 2.5, was not rounded."""
    mantissa = np.frexp(times)[0]
    long = (mantissa * 2**16 % 1 != 0) & (times != np.round(times))
    return np.asarray(long & (mantissa * 2**24 % 1 == 0))


def merged(times: Floats) -> Floats:
    """Finite times, with one value (the shortest to write) for those that are the same."""
    distinct, codes = np.unique(times, return_inverse=True)
    if len(distinct) < 2:
        return times
    span = distinct[-1] - distinct[0]
    joined = same(distinct[:-1], distinct[1:], span)
    runs = np.flatnonzero(np.diff(joined, prepend=False, append=False)).reshape(-1, 2)
    # A chain of close neighbours whose ends are far apart is a dense record, not one time.
    for first, last in runs[same(distinct[runs[:, 0]], distinct[runs[:, 1]], span)]:
        run = distinct[first : last + 1]
        run[:] = min(run.tolist(), key=lambda time: len(repr(time)))
    return _as_typed(distinct)[codes]


def _as_typed(times: Floats) -> Floats:
    """0.1 for the 0.100000001 of a 32-bit file, if all its times were such short decimals."""
    if np.abs(times).max() >= 1e6 or (times.astype(np.float32) != times).any():
        return times
    if not _is_single(times).any():
        return times
    typed = np.array([float(f"{time:.6g}") for time in times])
    return typed if (typed.astype(np.float32) == times).all() else times


def find(times: Floats, grid: Floats) -> Ints:
    """Where each time stands in an increasing grid, or -1."""
    if not len(grid):
        return np.full(len(times), -1)
    finite = np.where(np.isfinite(times), times, grid[0])
    nearest = np.searchsorted((grid[:-1] + grid[1:]) / 2, finite)
    found = same(finite, grid[nearest], grid[-1] - grid[0]) & np.isfinite(times)
    return np.where(found, nearest, -1)


def same_grid(a: Floats, b: Floats) -> bool:
    return len(a) == len(b) and bool(same(a, b, float(np.ptp(a)) if len(a) else 0).all())
