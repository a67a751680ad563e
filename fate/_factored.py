"""Subjects × times matrices that are never written out until the end.

With least squares, every matrix in a score is the curves, scaled by subject, plus a few products of
covariates and coefficient curves. Gaps add some functions of those, cell by cell. `Factored` keeps
them so, and computes a block of subjects at a time when it is summed or written out. It has just
the arithmetic that a design uses, so the design's code is the same for it and for an array.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Literal, cast

import numpy as np

from fate._arrays import Floats, Ints, blocks, matmul_by_time, sum_of

_BLOCK_CELLS, _SUMMED_CELLS = 2**17, 2**21
_MOST_HELD = 2**25  # a limit on memory: so many numbers take 270 MB
type _Rows = Ints | slice


@dataclass(frozen=True)
class _Subjects:
    """Some subjects of one fold, with the cell-by-cell functions computed for them so far."""

    rows: _Rows
    fold: int
    computed: dict[int, Floats]

    def of(self, matrix: Floats | _Cellwise) -> Floats:
        if not isinstance(matrix, _Cellwise):
            return matrix[self.rows]
        if matrix.written_out is not None:
            return matrix.written_out[self.rows]
        if id(matrix) not in self.computed:
            operands = (operand.block(self) for operand in matrix.operands)
            self.computed[id(matrix)] = matrix.function(*operands)
        return self.computed[id(matrix)]


@dataclass
class _Cellwise:
    function: Callable[..., Floats]
    operands: tuple[Factored, ...]
    written_out: Floats | None = None  # only within `computed_once`


@dataclass(frozen=True)
class _Part:
    """`scale × basis @ coefficients[fold]`. Without coefficients, `basis` has a column per time."""

    scale: Floats | float  # n, or one for all
    basis: Floats | _Cellwise
    coefficients: Floats | None = None  # (folds or 1) × p × T

    def scaled(self, columns: Floats, subjects: _Subjects) -> Floats:
        """`columns`, which has one for each of the subjects, times their scale."""
        if isinstance(self.scale, np.ndarray):
            return columns * self.scale[subjects.rows]
        return columns if self.scale == 1 else columns * self.scale

    def of_fold(self, subjects: _Subjects) -> Floats:
        assert self.coefficients is not None
        return np.asarray(self.coefficients[subjects.fold % len(self.coefficients)])

    def at(self, times: slice) -> _Part:
        if self.coefficients is not None:
            return replace(self, coefficients=self.coefficients[..., times])
        if not isinstance(self.basis, _Cellwise):
            return replace(self, basis=self.basis[:, times])
        if self.basis.written_out is not None:
            return replace(self, basis=self.basis.written_out[:, times])
        operands = tuple(operand[:, times] for operand in self.basis.operands)
        return replace(self, basis=_Cellwise(self.basis.function, operands))


@dataclass(frozen=True)
class Factored:
    parts: tuple[_Part, ...]
    shape: tuple[int, int]
    folds: Sequence[Ints] = ()  # each fold's subjects, if the coefficients differ between them

    ndim = 2
    __array_ufunc__ = None  # so that `array * factored` comes here

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: slice | tuple[slice, slice]) -> Factored:
        """Everybody, at some consecutive times."""
        rows, times = index if isinstance(index, tuple) else (index, slice(None))
        assert rows == slice(None), "`dense` gives some of the rows"
        if (width := len(range(self.shape[1])[times])) == self.shape[1]:
            return self
        return Factored(tuple(p.at(times) for p in self.parts), (len(self), width), self.folds)

    def __mul__(self, other: Any) -> Factored:
        """The product with a number, a column with a value a subject, or a matrix cell by cell."""
        if isinstance(other, Factored) or np.shape(other) == self.shape:
            return cast(Factored, cellwise(np.multiply, self, other))
        scale = np.asarray(other)[:, 0] if np.ndim(other) == 2 else np.asarray(other).item()
        return replace(self, parts=tuple(replace(p, scale=p.scale * scale) for p in self.parts))

    def __add__(self, other: Any) -> Factored:
        """Add another, one curve for all subjects, or one column for all times."""
        n, times = self.shape
        if not isinstance(other, Factored):
            if not np.any(other):
                return self
            by_subject = np.ndim(other) == 2
            column, curve = (other, np.ones(times)) if by_subject else (np.ones((n, 1)), other)
            other = product(column, np.broadcast_to(curve, (1, times)), like=self)
        merged: dict[tuple[int, int], _Part] = {}
        for part in (*self.parts, *other.parts):
            if like_term := merged.get(key := (id(part.basis), id(part.coefficients))):
                part = replace(part, scale=part.scale + like_term.scale)
            merged[key] = part
        return Factored(tuple(merged.values()), self.shape, self.folds or other.folds)

    def __neg__(self) -> Factored:
        return self * -1

    def __sub__(self, other: Any) -> Factored:
        return self + -other

    __rmul__, __radd__ = __mul__, __add__

    def __rmatmul__(self, left: Floats) -> Floats:
        """Weighted sums over the subjects."""
        weights = np.atleast_2d(left)

        def of(subjects: _Subjects) -> Floats:
            total = np.zeros((len(weights), self.shape[1]))
            for part in self.parts:
                sums = part.scaled(weights[:, subjects.rows], subjects) @ subjects.of(part.basis)
                total += sums if part.coefficients is None else sums @ part.of_fold(subjects)
            return total

        # Only a cell-by-cell function makes temporary arrays, which blocks keep small.
        is_cellwise = any(isinstance(part.basis, _Cellwise) for part in self.parts)
        total = sum_of(map(of, self._blocks(_BLOCK_CELLS if is_cellwise else _SUMMED_CELLS)))
        return total if left.ndim == 2 else total[0]

    def block(self, subjects: _Subjects) -> Floats:
        """These subjects' rows. They may be a view of the curves, so never write to them."""
        whole = [part for part in self.parts if part.coefficients is None]
        terms = (part.scaled(subjects.of(part.basis).T, subjects).T for part in whole)
        if not (low_rank := [part for part in self.parts if part.coefficients is not None]):
            return sum_of(terms)
        left = np.vstack([part.scaled(subjects.of(part.basis).T, subjects) for part in low_rank])
        values = left.T @ np.vstack([part.of_fold(subjects) for part in low_rank])
        for term in terms:
            values += term
        return values

    def dense(
        self, dtype: Any = float, rows: Ints | None = None, order: Literal["C", "F"] = "C"
    ) -> Floats:
        """The matrix itself, or some of its rows."""
        matrix = np.empty((len(self if rows is None else rows), self.shape[1]), dtype, order)
        if rows is None:
            for subjects in self._blocks():
                matrix[subjects.rows] = self.block(subjects)
            return matrix
        for fold, members in enumerate(self.folds or [rows]):
            in_fold = np.isin(rows, members)
            matrix[in_fold] = self.block(_Subjects(rows[in_fold], fold, {}))
        return matrix

    def _blocks(self, cells: int = _BLOCK_CELLS) -> Iterator[_Subjects]:
        n, times = self.shape
        if not self.folds:
            yield from (_Subjects(rows, 0, {}) for rows in blocks(n, times, cells))
        for fold, members in enumerate(self.folds):
            for part in blocks(len(members), times, cells):
                yield _Subjects(members[part], fold, {})


def factored(curves: Any) -> Any:
    """The array as a `Factored` matrix, which can stand in for it."""
    return curves if isinstance(curves, Factored) else Factored((_Part(1, curves),), curves.shape)


def cellwise(function: Callable[..., Floats], *matrices: Any) -> Floats:
    """`function` of the matrices, cell by cell; left for later if the first is `Factored`."""
    if not isinstance(first := matrices[0], Factored):
        return function(*matrices)
    operands = tuple(map(factored, matrices))
    folds = max((operand.folds for operand in operands), key=len)
    return cast(Floats, Factored((_Part(1, _Cellwise(function, operands)),), first.shape, folds))


@contextmanager
def computed_once(matrix: Any) -> Iterator[None]:
    """Hold a matrix's cell-by-cell functions while several sums read them, unless they are huge."""
    held = []
    if isinstance(matrix, Factored) and prod(matrix.shape) <= _MOST_HELD:
        held = [part.basis for part in matrix.parts if isinstance(part.basis, _Cellwise)]
    for basis in held:
        basis.written_out = replace(matrix, parts=(_Part(1, basis),)).dense()
    try:
        yield
    finally:
        for basis in held:
            basis.written_out = None


def product(
    basis: Floats, coefficients: Floats, *, like: object, folds: Sequence[Ints] = ()
) -> Any:
    """`basis @ coefficients`, left as factors if `like` is. `folds` have a set each."""
    if not isinstance(like, Factored):
        return matmul_by_time(basis, coefficients)
    part = _Part(1, basis, coefficients if folds else coefficients[None])
    return Factored((part,), (len(basis), coefficients.shape[-1]), folds)


def dense(values: Any, dtype: Any = float, rows: Ints | None = None) -> Any:
    if isinstance(values, Factored):
        return values.dense(dtype, rows)
    values = values if rows is None else values[rows]
    return values if dtype is float else values.astype(dtype, copy=False)
