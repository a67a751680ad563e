"""Array types, and the limits on how much memory one step may take."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from math import prod
from operator import add
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fate._errors import FateError

type Floats = NDArray[np.floating[Any]]
type Ints = NDArray[np.integer[Any]]
type Mask = NDArray[np.bool_]

CACHE_CELLS = 2**15  # a block of this many numbers stays in the processor's cache
_BLOCK_CELLS = 2**17  # enough work that Python's own overhead is small beside it
_FEWEST_TIMES = 8  # each block reads the covariates again


def blocks(length: int, width: int, cells: int = CACHE_CELLS) -> Iterator[slice]:
    """Cut `length` rows of `width` numbers into slices of about `cells` numbers."""
    step = max(1, cells // max(width, 1))
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def row_blocks(values: NDArray[Any], cells: int = _BLOCK_CELLS) -> Iterator[slice]:
    """Cut an array's rows into slices of about `cells` numbers."""
    return blocks(len(values), prod(values.shape[1:]), cells)


def take_rows(values: Floats, rows: Ints) -> Floats:
    """A copy of these rows, stored as `values` is. One that is out of range gives the nearest."""
    if not values.flags.c_contiguous:
        return values.T.take(rows, axis=1, mode="clip").T
    return values.take(rows, axis=0, mode="clip")


def scan[Value](function: Callable[[Floats], Value], values: Floats) -> list[Value]:
    """`function` of each stretch of an array's memory, for a summary of all its numbers."""
    values = values.T if values.flags.f_contiguous else values
    return [function(values[rows]) for rows in row_blocks(values)]


def extremes(values: Floats) -> Floats:
    """The least and the greatest value, other than NaN. Both are NaN if there is none."""

    def of(part: Floats) -> Floats:
        return np.array(
            [f.reduce(part, axis=None, dtype=float, initial=np.nan) for f in (np.fmin, np.fmax)]
        )

    return of(np.array(scan(of, values)))


def time_blocks(n: int, times: int, results: int = 1) -> Iterator[slice]:
    """Cut n curves into blocks of times, so that a design's temporary arrays stay small."""
    return blocks(times, n, max(_BLOCK_CELLS // results, _FEWEST_TIMES * n))


def sum_of[Summand](parts: Iterable[Summand]) -> Summand:
    """The sum of the parts, without the copy that `sum` makes by starting from zero."""
    return reduce(add, parts)


def summed(by_block: Iterable[tuple[Any, ...]]) -> tuple[Any, ...]:
    """The sum over the blocks of each thing that they give."""
    return reduce(lambda total, block: tuple(map(add, total, block, strict=True)), by_block)


def matmul_by_time(left: Floats, right: Floats) -> Floats:
    """`left @ right`, stored time by time. numpy is twice as fast along long rows as short ones."""
    return (right.T @ left.T).T


def safe_divide(numerator: Floats | float, denominator: Floats) -> Floats:
    """The quotient, and zero where the denominator is zero."""
    return np.asarray(numerator / np.where(denominator == 0, np.inf, denominator))


def zero_filled(values: Floats) -> Floats:
    """The values with zeros for NaN. `np.where` is several times as slow on scattered gaps."""
    return np.fmax(values, 0) + np.fmin(values, 0)


def row_products(features: Floats | Mask, curves: Floats) -> Floats:
    """Each feature (... × p) times each curve (... × K), row by row: ... × p K."""
    products = features[..., :, None] * curves[..., None, :]
    return products.reshape(*curves.shape[:-1], products.shape[-2] * products.shape[-1])


def sum_of_squares(values: Floats) -> Floats:
    """Each column's sum of squares, with no array of them."""
    return np.asarray(np.einsum("it,it->t", values, values, dtype=float))


def columns_by_pattern(observed: Mask, columns: Iterable[int], most: float = np.inf) -> list[Ints]:
    """The columns, in sets at which the same subjects are observed. It stops at `most` + 1 sets."""
    by_pattern: dict[bytes, list[int]] = {}
    for column in columns:
        by_pattern.setdefault(observed[:, column].tobytes(), []).append(int(column))
        if len(by_pattern) > most:
            break
    return [np.array(group) for group in by_pattern.values()]


def require_memory(cells: float, cause: str) -> None:
    """Refuse a step that needs more float64 numbers than the machine can hold."""
    try:
        import resource

        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            available = min(available, cap)
    except ImportError, ValueError, OSError:  # Windows has neither
        available = 64 * 2**30
    if 8 * cells > available:
        raise FateError(
            f"This would need about {8 * cells / 2**30:,.0f} GB of memory, and the machine has "
            f"{available / 2**30:,.0f} GB. {cause}"
        )


def first_rows(codes: Ints) -> Ints:
    """Where each distinct code first stands, in the codes' order."""
    return np.unique(codes, return_index=True)[1]
