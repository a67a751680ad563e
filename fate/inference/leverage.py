"""The hat matrix of a least squares fit, and the residuals and degrees of freedom that it implies.

Each subject pulls the fit towards themselves, so residuals are too small. With H the hat matrix,
multiplying a cluster's by `(I - H_gg)^(-1/2)` restores their variance: HC2 for single subjects, and
CR2 for clusters. The power -1 gives the residuals of a fit that leaves the cluster out. The degrees
of freedom are those of Bell and McCaffrey (2002). `variance.py` decides where these apply.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask, row_products, safe_divide
from fate.inference.distribution import satterthwaite_df
from fate.inference.units import cluster_sums

CR2, LEAVE_OUT = 0.5, 1.0  # the powers of (I - H)⁻¹
_ONE = 1 - 1e-7  # a leverage above this leaves no residual
_MANY_DF = 1000  # beyond this, Satterthwaite's simpler formula gives the same band
_SERIES_TERMS = 10


def _inflation(leverage: Floats, power: float) -> Floats:
    return np.where(leverage > _ONE, np.inf, 1 - leverage) ** -power


class Hat:
    """The hat matrix `Q Q'` of the subjects `rows`, on a scale where their weights are equal.

    Q has the columns of `q` once for each regression, and `groups` marks whose is which.
    """

    def __init__(
        self, q: Floats, groups: Mask, rows: Ints | slice, weights: Floats, cluster: Ints
    ) -> None:
        self._q, self._groups = q, groups
        self._rows, self._root_weights = rows, np.sqrt(weights[rows, None])
        self._cluster = pd.factorize(cluster[rows])[0]
        sizes = np.bincount(self._cluster)
        # The leverage of each subject who is a cluster alone, and zero for the others.
        self._leverage = np.where(sizes[self._cluster] == 1, np.einsum("ik,ik->i", q, q), 0)
        self._inflations: dict[float, Floats] = {}  # the residuals' factors, by power
        # For all clusters of one size: their members, and the eigenvectors and values of H_gg.
        self._blocks: list[tuple[Ints, Floats, Floats]] = []
        order = np.argsort(self._cluster, kind="stable")
        for size in np.unique(sizes[sizes > 1]):
            members = order[sizes[self._cluster[order]] == size].reshape(-1, size)
            vectors, roots, _ = np.linalg.svd(self._full_q(members), full_matrices=False)
            self._blocks.append((members, vectors, roots**2))

    def _full_q(self, members: Ints | slice = slice(None)) -> Floats:
        return row_products(self._groups[members], self._q[members])

    @property
    def saturated(self) -> int:
        """How many directions within a cluster are fitted exactly, and so show no noise."""
        leverages = [self._leverage, *(values for *_, values in self._blocks)]
        return sum(int(np.count_nonzero(values > _ONE)) for values in leverages)

    def saturated_share(self, outcome_weights: Floats) -> float:
        """The share of the weights' sum of squares that lies in those directions."""
        w = outcome_weights[self._rows]
        unseen = np.square(w[self._leverage > _ONE]).sum()
        for members, vectors, leverages in self._blocks:
            unseen += np.square((vectors.transpose(0, 2, 1) @ w[members])[leverages > _ONE]).sum()
        return float(unseen / (np.square(w).sum() or 1))

    def _inflated(self, values: Floats, power: float) -> Floats:
        """`(I - H_gg)^-power` times each cluster's rows; a pseudo-inverse if it is saturated."""
        if power not in self._inflations:
            self._inflations[power] = _inflation(self._leverage, power)[:, None]
        inflated = values * self._inflations[power]
        for members, vectors, leverages in self._blocks:
            along = vectors.transpose(0, 2, 1) @ values[members]
            inflated[members] += vectors @ ((_inflation(leverages, power) - 1)[:, :, None] * along)
        return inflated

    def adjusted(self, residuals: Floats, power: float) -> Floats:
        """`(I - H_gg)^-power` times each cluster's residuals."""
        if isinstance(self._rows, slice) and not self._blocks:
            return self._inflated(residuals, power)  # a single subject's weight cancels
        adjusted, root = np.zeros(residuals.shape), self._root_weights
        adjusted[self._rows] = self._inflated(residuals[self._rows] * root, power) / root
        return adjusted

    def bell_mccaffrey_df(self, outcome_weights: Floats) -> Floats:
        """The df of the CR2 variance of `w'Y`, if the noise is normal and independent.

        With `a_g = (I - H_gg)^(-1/2) w_g`, the clusters' sums `a_g' e_g` have the covariance
        `C = diag(a_g' a_g) - F F'`, where F has the rows `a_g' Q_g`. Then `df = tr(C)² / tr(C²)`.
        """
        a = self._inflated(outcome_weights[self._rows], CR2)
        variances = cluster_sums(a**2, self._cluster)
        df = satterthwaite_df(variances)
        # Weights that saturated directions absorb leave only the spread between clusters.
        total = np.einsum("it,it->t", outcome_weights, outcome_weights)
        absorbed = variances.sum(axis=0) <= 1e-12 * total
        few = (df < _MANY_DF) & ~absorbed
        df *= 1 - self._q.shape[1] * self._groups.shape[1] / len(a)
        q = self._full_q() if few.any() else self._q
        for time in np.flatnonzero(few):
            f = cluster_sums(q * a[:, [time]], self._cluster)
            diagonal, fitted = variances[:, time], np.einsum("gk,gk->g", f, f)
            trace_of_square = diagonal @ (diagonal - 2 * fitted) + np.square(f.T @ f).sum()
            df[time] = (diagonal - fitted).sum() ** 2 / trace_of_square
        return np.where(absorbed, max(len(variances) - 1, 1), np.maximum(df, 1))


@dataclass(frozen=True)
class HatBeyondSubjects:
    """A hat matrix for residuals that are already adjusted for each subject's own leverage.

    What is left is the step from there to the leverage of the subject's cluster.
    """

    by_cluster: Hat
    by_subject: Hat | None  # None if each subject is a cluster

    def adjusted(self, residuals: Floats, power: float) -> Floats:
        if self.by_subject is None:
            return residuals
        already = self.by_subject.adjusted(np.ones((len(residuals), 1)), power)
        return safe_divide(self.by_cluster.adjusted(residuals, power), already)

    def bell_mccaffrey_df(self, outcome_weights: Floats) -> Floats:
        return self.by_cluster.bell_mccaffrey_df(outcome_weights)


# Each hat matrix that a block of times needs, with the positions of the times that it serves.
type Hats = Sequence[tuple[Hat | HatBeyondSubjects, Ints | slice]]


def adjusted_by_time(hats: Hats, residuals: Floats, power: float) -> Floats:
    """Each time's residuals under its own hat matrix. With none, they stay as they are."""
    if len(hats) <= 1:
        return hats[0][0].adjusted(residuals, power) if hats else residuals
    adjusted = np.empty(residuals.shape)
    for hat, times in hats:
        adjusted[:, times] = hat.adjusted(residuals[:, times], power)
    return adjusted


def adjusted_by_subject(leverage: Floats, residuals: Floats, power: float) -> Floats:
    """`(I - H_ii)^-power` times each subject's several residuals (b × m), by its binomial series.

    Ten terms are close up to a leverage of 0.7, and stay finite at one.
    """
    adjusted, term = residuals.copy(), residuals
    for k in range(_SERIES_TERMS):
        term = np.einsum("bjk,bk->bj", leverage, term) * (power + k) / (k + 1)
        adjusted += term
    return adjusted
