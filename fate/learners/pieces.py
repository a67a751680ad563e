"""The functions of one covariate from which `stepwise` builds its terms."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from fate._arrays import Floats

Piece: TypeAlias = Callable[[Floats], Floats]  # from the covariates (n × p) to one column

_STEPS, _BENDS = 255, 7  # for each covariate
_FEWEST_BEYOND = 10  # subjects on either side of a step or bend


class Pieces:
    """Numbered from zero: each covariate's line, square, cube and bends; then each one's steps."""

    def __init__(self, x: Floats) -> None:
        smooth, cuts = [_smooth(j, own) for j, own in enumerate(x.T)], [_cuts(own) for own in x.T]
        self._smooth = [piece for own in smooth for piece in own]
        self._values = np.array([piece(x) for piece in self._smooth])
        self._cuts = np.concatenate(cuts)
        sizes = np.array([list(map(len, smooth)), list(map(len, cuts))])
        self.family = np.repeat(np.arange(sizes.size), sizes.ravel())  # of pieces that are alike
        self.column = self.family % x.shape[1]
        self.lines = np.cumsum(sizes[0]) - sizes[0]
        # Which stretch between two cuts each subject is in, for one covariate after another.
        first = np.cumsum(sizes[1] + 1) - sizes[1] - 1
        stretch = first + np.column_stack(list(map(np.searchsorted, cuts, x.T)))
        subject = np.repeat(np.arange(len(x)), x.shape[1])
        self._stretches = sparse.csr_array((np.ones(x.size), (stretch.ravel(), subject)))

    def __getitem__(self, number: int) -> Piece:
        if number < len(self._smooth):
            return self._smooth[number]
        j, cut = self.column[number], self._cuts[number - len(self._smooth)]
        return lambda x: np.where(x[:, j] > cut, 1.0, -1.0)

    def sums(self, values: Floats) -> Floats:
        """Each piece's inner product with each column of `values` (n × k)."""
        total, column = values.sum(axis=0), self.column[len(self._smooth) :]
        # The running total starts each covariate with one whole total for each one before it.
        running = np.cumsum(self._stretches @ values, axis=0)
        below = running[np.arange(len(column)) + column] - column[:, None] * total
        return np.vstack([self._values @ values, total - 2 * below])

    def squares(self, factor: Floats) -> Floats:
        """The sum of squares of each piece times `factor`."""
        return np.append(self._values**2 @ factor**2, np.full(len(self._cuts), factor @ factor))


def _cuts(values: Floats, most: int = _STEPS) -> Floats:
    """Halfway between neighbouring values, at even quantiles. Two values need none."""
    ordered, distinct = np.sort(values), np.unique(values)
    if len(distinct) <= 2 or len(values) < 2 * _FEWEST_BEYOND:
        return np.empty(0)
    places = np.linspace(_FEWEST_BEYOND - 1, len(values) - _FEWEST_BEYOND - 1, most + 2)[1:-1]
    below = np.unique(np.searchsorted(distinct, ordered[places.astype(int)]))
    below = below[below < len(distinct) - 1]
    return np.asarray((distinct[below] + distinct[below + 1]) / 2)


def _smooth(j: int, values: Floats) -> list[Piece]:
    centre, scale, knots = values.mean(), values.std() or 1, _cuts(values, _BENDS)

    def power(k: int) -> Piece:
        return lambda x: ((x[:, j] - centre) / scale) ** k

    def bend(knot: float) -> Piece:
        return lambda x: np.abs(x[:, j] - knot) / scale

    return [power(1), power(2), power(3), *map(bend, knots)] if len(knots) else [power(1)]
