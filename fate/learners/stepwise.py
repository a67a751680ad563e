"""Forward selection of bends, steps and their products, in the manner of MARS (Friedman 1991).

A forest, boosting or a network shrinks what it finds, in both models alike, and the product of the
two errors is the estimate's bias. Least squares on the terms chosen here shrinks nothing.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from sklearn.preprocessing import StandardScaler

from fate._arrays import Floats, Ints, safe_divide, sum_of_squares
from fate.inference.units import cluster_sums
from fate.learners.pieces import Piece, Pieces

_MOST_SUBJECTS = 20_000  # for the search; the terms are then fitted to everybody
_MOST_COLUMNS = 20
_MOST_TERMS = 40
_SUBJECTS_PER_TERM = 10
_FALSE_ALARMS = 0.1  # how readily noise alone brings in a term
_CONFIRMED = 0.05  # the level of a second, robust test
_TRIES = 10  # at each step, for a term that passes it
_EXTREME = 0.005  # this share of subjects at either end of a covariate is drawn in


def chosen_terms(x: Floats, y: Floats, clusters: Ints) -> Callable[[Floats], Floats]:
    """A function from covariates to themselves and the terms that clearly predict `y` (n × k).

    Beyond the values seen, the terms are level like a tree. The covariates go on as lines for two
    more interquartile ranges: enough for another arm, but not for a skewed one's outliers.
    """
    low, high = _limits(x)
    reach = 2 * np.subtract(*np.quantile(x, [0.75, 0.25], axis=0))
    rows = np.linspace(0, len(x) - 1, min(len(x), _MOST_SUBJECTS)).astype(int)
    x, y = x[rows].clip(low - reach, high + reach), y[rows] - y[rows].mean(axis=0)
    room = len(rows) // _SUBJECTS_PER_TERM
    inside = x.clip(low, high)
    columns = _most_telling(inside, y, min(_MOST_COLUMNS, room // 2))
    terms: list[tuple[Piece, Piece]] = []
    if len(columns) and y.any():
        cluster = np.unique(clusters[rows], return_inverse=True)[1]
        search = _Search(inside[:, columns], x[:, columns], y / np.linalg.norm(y), cluster)
        while len(terms) < min(_MOST_TERMS, room - len(columns)) and (term := search.step()):
            terms.append(term)

    def expand(x: Floats) -> Floats:
        own = x.clip(low, high)[:, columns]
        lines = x.clip(low - reach, high + reach)
        return np.column_stack([lines, *(parent(own) * piece(own) for parent, piece in terms)])

    return expand


def _limits(x: Floats) -> Floats:
    """Each column's lower and upper one. A rare level's indicator keeps both its values."""
    ordered, ends = np.sort(x, axis=0), int(np.ceil(_EXTREME * len(x))) * (len(x) > 2)
    inner, outer = ordered[[ends, -1 - ends]], ordered[[0, -1]]
    return np.where(inner[0] < inner[1], inner, outer)


def _most_telling(x: Floats, y: Floats, most: int) -> Ints:
    """The columns whose best single piece explains the most."""
    if x.shape[1] <= most:
        return np.arange(x.shape[1])

    def explained(column: Floats) -> float:
        pieces, one = Pieces(column[:, None]), np.ones(len(x))
        spread = pieces.squares(one) - pieces.sums(one[:, None])[:, 0] ** 2 / len(x)
        return float(safe_divide(sum_of_squares(pieces.sums(y).T), spread).max())

    return np.sort(np.argsort([-explained(column) for column in x.T], kind="stable")[:most])


@dataclass
class _Parent:
    """One, a covariate's line, or a piece that is in already. Times any piece, it is a term."""

    piece: Piece
    values: Floats
    threshold: float  # for a term's chi-square
    inner: Floats  # each term's inner product with the residuals
    left: Floats  # the sum of squares that the regression leaves of each term
    least: Floats  # below this, that is rounding


class _Search:
    """A regression on some `lines`, and what each further term in x would add to it."""

    def __init__(self, x: Floats, lines: Floats, y: Floats, clusters: Ints) -> None:
        self.x, self.clusters, self.pieces = x, clusters, Pieces(x)
        lines = StandardScaler().fit_transform(lines)
        self.basis = linalg.orth(np.column_stack([np.ones(len(x)), lines]))
        self.residuals = y - self.basis @ (self.basis.T @ y)
        self.parents: dict[int | None, _Parent] = {}
        for number in (None, *self.pieces.lines):
            self._add_parent(number)

    def _add_parent(self, number: int | None) -> None:
        pieces, p = self.pieces, self.x.shape[1]
        piece = (lambda x: np.ones(len(x))) if number is None else pieces[number]
        values = piece(self.x)
        whole = pieces.squares(values)
        # A covariate's pieces are alike, so they count as a few tests, and as more in a product.
        tests = 5 * p if number is None else 10 * p * p
        same = number is not None and pieces.column == pieces.column[number]
        self.parents[number] = _Parent(
            piece,
            values,
            special.chdtri(self.residuals.shape[1], _FALSE_ALARMS / tests),
            inner=pieces.sums(values[:, None] * self.residuals),
            left=whole - sum_of_squares(pieces.sums(values[:, None] * self.basis).T),
            least=np.where(same, np.inf, 1e-6 * whole),  # a product takes two different covariates
        )

    def step(self) -> tuple[Piece, Piece] | None:
        """Add the term whose Hotelling statistic is furthest beyond chance, if there is one."""
        sizes, directions = np.linalg.eigh(self.residuals.T @ self.residuals)
        if sizes[-1] < 1e-12:
            return None
        df, parents = len(self.x) - self.basis.shape[1], list(self.parents.values())
        whiten = directions / np.sqrt(np.maximum(sizes, 1e-6 * sizes[-1]))
        design_effect = sum_of_squares(cluster_sums(self.residuals @ whiten, self.clusters)).mean()
        whiten *= np.sqrt(df / max(design_effect, 1))
        beyond = np.array(
            [
                safe_divide(sum_of_squares((p.inner @ whiten).T), p.left * (p.left > p.least))
                - p.threshold
                for p in parents
            ]
        )
        for _ in range(_TRIES):
            j, number = divmod(int(beyond.argmax()), beyond.shape[1])
            if beyond[j, number] <= 0:
                break
            new = parents[j].values * self.pieces[number](self.x)
            new -= self.basis @ (self.basis.T @ new)
            if self._robust_pvalue(new) < _CONFIRMED:
                self._add(new / np.linalg.norm(new), number)
                return parents[j].piece, self.pieces[number]
            # Its neighbours rest on the same few subjects.
            beyond[j, self.pieces.family == self.pieces.family[number]] = 0
        return None

    def _robust_pvalue(self, term: Floats) -> float:
        """The score test with a sandwich variance, which a few subjects or clusters cannot pass."""
        scores = cluster_sums(term[:, None] * self.residuals, self.clusters)
        return float(special.chdtrc(scores.shape[1], (linalg.orth(scores).sum(axis=0) ** 2).sum()))

    def _add(self, unit: Floats, number: int) -> None:
        taken, parents = unit @ self.residuals, self.parents.values()
        self.basis = np.column_stack([self.basis, unit])
        self.residuals = self.residuals - np.outer(unit, taken)
        sums = self.pieces.sums(np.column_stack([parent.values * unit for parent in parents]))
        for parent, along in zip(parents, sums.T, strict=True):
            parent.inner -= np.outer(along, taken)
            parent.left -= along**2
        if number not in self.parents:
            self._add_parent(number)
