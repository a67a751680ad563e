"""Subjects × times matrices that are never written out until the end.

With complete curves and least squares, every matrix in a score is the curves, scaled by subject,
plus a few products of covariates and coefficient curves. `Factored` keeps them so. It has just the
arithmetic that a design uses, so the design's code is the same for it and for an array.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from fate._arrays import Floats, Ints, blocks, matmul_by_time

_BLOCK_CELLS = 2**17


@dataclass(frozen=True)
class _Part:
    """`scale × basis @ coefficients[fold]`. Without coefficients, `basis` is the curves."""

    scale: Floats  # n
    basis: Floats
    coefficients: Floats | None  # (folds or 1) × p × T


@dataclass(frozen=True)
class Factored:
    parts: tuple[_Part, ...]
    shape: tuple[int, int]
    folds: Sequence[Ints] = ()  # each fold's subjects, if the coefficients differ between them

    __array_ufunc__ = None  # so that `array * factored` comes here

    def __len__(self) -> int:
        return self.shape[0]

    def __mul__(self, other: Any) -> Factored:
        """By a number, or by a column with one for each subject."""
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

    def __sub__(self, other: Any) -> Factored:
        return self + other * -1

    __rmul__, __radd__ = __mul__, __add__

    def __rmatmul__(self, left: Floats) -> Floats:
        """Weighted sums over the subjects."""
        weights = np.atleast_2d(left).T
        total = np.zeros((weights.shape[1], self.shape[1]))
        for part in self.parts:
            by_fold = part.coefficients is not None and len(part.coefficients) > 1
            for fold, members in enumerate(self.folds if by_fold else [None]):
                sums = sum(
                    (weights[rows] * part.scale[rows, None]).T @ part.basis[rows]
                    for rows in self._blocks(members, weights.shape[1])
                )
                total += sums if part.coefficients is None else sums @ part.coefficients[fold]
        return total if left.ndim == 2 else total[0]

    def _blocks(self, members: Ints | None, width: int) -> list[Ints | slice]:
        parts = blocks(len(self if members is None else members), width, _BLOCK_CELLS)
        return [part if members is None else members[part] for part in parts]

    def dense(self, dtype: Any = float, rows: Ints | None = None) -> Floats:
        """The matrix itself, or some of its rows."""
        if rows is not None:
            parts = (_Part(p.scale[rows], p.basis[rows], p.coefficients) for p in self.parts)
            folds = [np.flatnonzero(np.isin(rows, members)) for members in self.folds]
            return Factored(tuple(parts), (len(rows), self.shape[1]), folds).dense(dtype)
        matrix = np.empty(self.shape, dtype)
        low_rank = [(p, p.coefficients) for p in self.parts if p.coefficients is not None]
        for fold, members in enumerate(self.folds or [None]):
            right = np.vstack([by_fold[fold % len(by_fold)] for _, by_fold in low_rank])
            for block in self._blocks(members, self.shape[1] // 2):
                left = np.hstack([p.basis[block] * p.scale[block, None] for p, _ in low_rank])
                values = left @ right
                for part in self.parts:
                    if part.coefficients is None:
                        values += part.basis[block] * part.scale[block, None]
                matrix[block] = values
        return matrix


def factored(curves: Floats) -> Floats:
    """Typed as an array, for which it stands in."""
    n, times = curves.shape
    return cast(Floats, Factored((_Part(np.ones(n), curves, None),), (n, times)))


def product(
    basis: Floats, coefficients: Floats, *, like: object, folds: Sequence[Ints] = ()
) -> Any:
    """`basis @ coefficients`, left as factors if `like` is. `folds` have a set each."""
    if not isinstance(like, Factored):
        return matmul_by_time(basis, coefficients)
    part = _Part(np.ones(len(basis)), basis, coefficients if folds else coefficients[None])
    return Factored((part,), (len(basis), coefficients.shape[-1]), folds)


def dense(values: Any, dtype: Any = float, rows: Ints | None = None) -> Any:
    if isinstance(values, Factored):
        return values.dense(dtype, rows)
    values = values if rows is None else values[rows]
    return values if dtype is float else values.astype(dtype, copy=False)
