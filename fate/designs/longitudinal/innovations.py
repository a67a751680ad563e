"""Subjects' visits in time order, each reduced to what the earlier ones did not predict.

With V a subject's working covariance and `V = L L'`, the innovations are `L⁻¹` times the residuals.
They are independent with variance one, and each depends on no later visit.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask, blocks, first_rows

_BLOCK_CELLS = 2**19


@dataclass(frozen=True)
class Visits:
    """One entry a visit, by subject and then by time. `cell` is its place on the grid."""

    subject: Ints
    cell: Ints
    arm: Ints  # one entry a subject

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.subject, minlength=len(self.arm))

    @cached_property
    def first(self) -> Ints:
        """Where each subject's entries begin."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def is_last(self) -> Mask:
        return np.diff(self.subject, append=-1) != 0

    def sum_before(self, values: Floats) -> Floats:
        """For each visit, the sum of the values at the subject's earlier ones."""
        total = np.zeros(values.shape)
        for position in range(1, self.sizes.max()):
            at = self.first[self.sizes > position] + position
            total[at] = total[at - 1] + values[at - 1]
        return total

    def batches(self, width: int, subjects: Ints | None) -> Iterator[Ints]:
        """Subjects of one arm, with similar numbers of visits, each of `width` numbers."""
        subjects = np.arange(len(self.arm)) if subjects is None else subjects
        subjects = subjects[np.argsort(self.sizes[subjects], kind="stable")]
        for arm in range(self.arm.max() + 1):
            members = subjects[(self.arm[subjects] == arm) & (self.sizes[subjects] > 0)]
            for rows in np.split(members, np.searchsorted(self.sizes[members], [13, 33])):
                m = self.sizes[rows].max(initial=0)
                yield from (
                    rows[part]
                    for part in blocks(len(rows), int(m) * max(int(m), width), _BLOCK_CELLS)
                )

    def block(self, rows: Ints, covariance_by_arm: Floats) -> Block:
        """The block of one of the `batches`. The covariances are arms × T × T."""
        covariance = covariance_by_arm[arm := int(self.arm[rows[0]])]
        position = np.arange(self.sizes[rows].max())
        is_visit = position < self.sizes[rows, None]
        entries = self.first[rows, None] + np.where(is_visit, position, 0)
        cell = self.cell[entries]
        # Subjects who came at the same times share a Cholesky factor. Their times are hashed.
        keys = np.random.default_rng(0).integers(2**62, size=len(covariance))
        pattern = pd.factorize(keys[cell].sum(axis=1, where=is_visit))[0]
        distinct = first_rows(pattern)
        # Padding stands at further times, which are independent of all others.
        padded = np.eye(len(covariance) + len(position))
        padded[: len(covariance), : len(covariance)] = covariance
        time = np.where(is_visit, cell, len(covariance) + position)[distinct]
        v = padded.take(time[:, :, None] * len(padded) + time[:, None])
        whitener = _inverse_triangle(np.linalg.cholesky(v))
        whitener[~is_visit[distinct]] = 0
        if len(distinct) < len(rows):
            whitener = whitener[pattern]
        return Block(arm, rows, entries, cell, is_visit, whitener)


@dataclass(frozen=True)
class Block:
    """b subjects with up to m visits. Padding is zero in everything that `innovations` returns."""

    arm: int
    rows: Ints  # b: the subjects
    entries: Ints  # b × m: their entries in `Visits`
    cell: Ints
    is_visit: Mask  # False for padding
    whitener: Floats  # L⁻¹: b × m × m

    @property
    def cholesky(self) -> Floats:
        """L, which takes innovations back to visits. Its padding is the identity."""
        padding = ~self.is_visit[:, None] * np.eye(self.cell.shape[1])
        return _inverse_triangle(self.whitener + padding)

    def innovations(self, values: Floats) -> Floats:
        """The innovations of an outcome (b × m), or of each column of a design (b × m × p)."""
        if values.ndim == 2:
            return np.asarray(np.einsum("bjk,bk->bj", self.whitener, values))
        return self.whitener @ values


def _inverse_triangle(lower: Floats) -> Floats:
    """Inverts all subjects' triangular matrices at once, which numpy's `inv` cannot exploit."""
    inverse, diagonal = np.zeros(lower.shape), np.arange(lower.shape[1])
    inverse[:, diagonal, diagonal] = 1 / lower[:, diagonal, diagonal]
    _fill_below_diagonal(inverse, lower)
    return inverse


def _fill_below_diagonal(inverse: Floats, lower: Floats) -> None:
    """By halves: the inverse of `[[A, 0], [B, C]]` is `[[A⁻¹, 0], [-C⁻¹ B A⁻¹, C⁻¹]]`."""
    if half := lower.shape[1] // 2:
        a, c = slice(half), slice(half, None)
        _fill_below_diagonal(inverse[:, a, a], lower[:, a, a])
        _fill_below_diagonal(inverse[:, c, c], lower[:, c, c])
        inverse[:, c, a] = -(inverse[:, c, c] @ lower[:, c, a] @ inverse[:, a, a])


def gram(left: Floats, weights: Floats, right: Floats) -> Floats:
    """The weighted sum over a block's visits of `left' right`. `right` may be b × m."""
    if right is left:  # a symmetric product takes half the work
        scaled = _by_visit(left * np.sqrt(weights)[..., None])
        return scaled.T @ scaled
    if right.ndim == 2:
        return np.asarray((weights * right).ravel() @ _by_visit(left))
    if left.shape[2] > right.shape[2]:
        return gram(right, weights, left).T
    return _by_visit(left * weights[..., None]).T @ _by_visit(right)


def stacked_product(rows: Floats, matrix: Floats) -> Floats:
    """`rows @ matrix` for b × m × p rows, as one product and not b small ones."""
    return (_by_visit(rows) @ matrix).reshape(*rows.shape[:2], *matrix.shape[1:])


def _by_visit(values: Floats) -> Floats:
    return values.reshape(values.shape[0] * values.shape[1], values.shape[2])
