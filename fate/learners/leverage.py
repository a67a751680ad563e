"""The small-sample corrections for least squares that is fitted once, to everybody.

Each subject pulls the fit towards themselves, so residuals are too small. With H the hat matrix,
multiplying a cluster's by `(I - H_gg)^(-1/2)` restores their variance: HC2 for single subjects, and
CR2 for clusters. The degrees of freedom are those of Bell and McCaffrey (2002).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask, columns_by_pattern, row_products
from fate.data.curves.support import counts
from fate.inference.distribution import satterthwaite
from fate.inference.units import cluster_sums
from fate.learners.ols import FEWEST_RESIDUAL_DF, shrinkage

_ONE = 1 - 1e-7  # a leverage above this leaves no residual
_PLENTY = 50  # subjects a column: with so many at a time, its gaps hardly change the leverages
_MANY_DF = 1000  # beyond this, Satterthwaite's simpler formula gives the same band


def restored(leverage: Floats, residuals: Floats, power: float) -> Floats:
    """`(I - H)^-power` times each subject's residuals (b × m), by its binomial series.

    Ten terms are close up to a leverage of 0.7, and stay finite at one.
    """
    found, step = residuals.copy(), residuals
    for k in range(10):
        step = np.einsum("bjk,bk->bj", leverage, step) * (power + k) / (k + 1)
        found += step
    return found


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
        self._rows, self._root = rows, np.sqrt(weights[rows, None])
        self._cluster = pd.factorize(cluster[rows])[0]
        sizes = np.bincount(self._cluster)
        self._alone = np.einsum("ik,ik->i", q, q) * (sizes[self._cluster] == 1)
        self._factors: dict[float, Floats] = {}  # of those who are alone, by power
        # For all clusters of one size: their members, and the eigenvectors and values of H_gg.
        self._blocks: list[tuple[Ints, Floats, Floats]] = []
        order = np.argsort(self._cluster, kind="stable")
        for size in np.unique(sizes[sizes > 1]):
            members = order[sizes[self._cluster[order]] == size].reshape(-1, size)
            vectors, roots, _ = np.linalg.svd(self._whole(members), full_matrices=False)
            self._blocks.append((members, vectors, roots**2))

    def _whole(self, members: Ints | slice = slice(None)) -> Floats:
        return row_products(self._groups[members], self._q[members])

    @property
    def saturated(self) -> int:
        """How many directions within a cluster are fitted exactly, and so show no noise."""
        leverages = [self._alone, *(values for *_, values in self._blocks)]
        return sum(int(np.count_nonzero(values > _ONE)) for values in leverages)

    def _inflated(self, values: Floats, power: float) -> Floats:
        """`(I - H_gg)^-power` times each cluster's rows; a pseudo-inverse if it is saturated."""
        if power not in self._factors:
            self._factors[power] = _inflation(self._alone, power)[:, None]
        inflated = values * self._factors[power]
        for members, vectors, leverages in self._blocks:
            along = vectors.transpose(0, 2, 1) @ values[members]
            inflated[members] += vectors @ ((_inflation(leverages, power) - 1)[:, :, None] * along)
        return inflated

    def corrected(self, residuals: Floats, power: float) -> Floats:
        """Power 1/2 restores the residuals' variance, and power 1 leaves each cluster out."""
        if isinstance(self._rows, slice) and not self._blocks:
            return self._inflated(residuals, power)  # a single subject's weight cancels
        found = np.zeros(residuals.shape)
        found[self._rows] = self._inflated(residuals[self._rows] * self._root, power) / self._root
        return found

    def freedom(self, load: Floats) -> Floats:
        """The df of the corrected variance of `load' Y`, if the noise is normal and independent."""
        whole, load = np.einsum("it,it->t", load, load), self._inflated(load[self._rows], 0.5)
        variances = cluster_sums(load**2, self._cluster)
        df = satterthwaite(variances)
        # A load that saturated directions absorb leaves only the spread between clusters.
        absorbed = variances.sum(axis=0) <= 1e-12 * whole
        few = (df < _MANY_DF) & ~absorbed
        df *= 1 - self._q.shape[1] * self._groups.shape[1] / len(load)
        q = self._whole() if few.any() else self._q
        for time in np.flatnonzero(few):
            # The clusters' parts of the variance have the covariance diag(own) - fitted fitted'.
            fitted = cluster_sums(q * load[:, [time]], self._cluster)
            own, lost = variances[:, time], np.einsum("gk,gk->g", fitted, fitted)
            squares = own @ (own - 2 * lost) + np.square(fitted.T @ fitted).sum()
            df[time] = (own - lost).sum() ** 2 / squares
        return np.where(absorbed, max(len(variances) - 1, 1), np.maximum(df, 1))


@dataclass(frozen=True)
class Leverage:
    """The hat matrices of a regression on `basis` at each time, by arm or with shared slopes."""

    basis: Floats
    arm: Ints
    observed: Mask  # n × (T or 1)
    weights: Floats
    cluster: Ints
    shared: bool
    gaps: bool

    @cached_property
    def _seen(self) -> tuple[Ints, Ints]:
        """How many subjects and how many clusters of each arm are observed at each time."""
        arms = self.arm.max() + 1
        return (
            counts(self.observed, self.arm, arms),
            counts(self.observed, self.arm, arms, self.cluster),
        )

    @property
    def too_few(self) -> bool:
        """Whether, at some time, an arm has too few subjects or clusters for slopes of its own."""
        subjects, clusters = self._seen
        columns, between = self.basis.shape[1], 1
        if self.cluster.max() + 1 < len(self.cluster):  # count the columns that vary only between
            means = cluster_sums(self.basis, self.cluster) / np.bincount(self.cluster)[:, None]
            within = self.basis - means[self.cluster]
            between = int((np.linalg.eigvalsh(within.T @ within) < 1e-9 * len(within)).sum())
        return bool(
            subjects.min() - columns < FEWEST_RESIDUAL_DF
            or (between > 1 and clusters.min() - between < FEWEST_RESIDUAL_DF)
        )

    @property
    def saturated(self) -> int:
        return max(hat.saturated for hat, _ in self.hats(slice(None)))

    def hats(self, times: slice) -> Iterator[tuple[Hat, Ints | slice]]:
        """Each hat matrix that these times need, with its positions among them."""
        if self.observed.shape[1] == 1:
            yield self.of_everybody, slice(None)
            return
        subjects, clusters = self._seen
        columns, everybody = self.basis.shape[1], np.bincount(self.arm)[:, None]
        # The second bound is where the gaps raise the leverages by a hundredth.
        plenty = np.minimum(
            _PLENTY * columns, np.maximum(1 / (0.01 / columns + 1 / everybody), 1000)
        )
        needed = np.minimum(clusters.max(axis=1, keepdims=True), plenty)
        ample = ((subjects >= plenty) & (clusters >= needed)).all(axis=0)[times]
        ample &= columns > 1  # a mean's own leverages are cheap, and make it Welch's
        if ample.any():
            yield self.of_everybody, slice(None) if ample.all() else np.flatnonzero(ample)
        observed = self.observed[:, times]
        for own in columns_by_pattern(observed, np.flatnonzero(~ample)):
            yield self._hat(observed[:, own[0]]), own

    @cached_property
    def of_everybody(self) -> Hat:
        return self._hat(np.asarray(self.observed.any(axis=1)))

    def _hat(self, seen: Mask) -> Hat:
        rows = slice(None) if seen.all() else np.flatnonzero(seen)
        basis, weights = self.basis[rows], self.weights[rows]
        in_arm = self.arm[rows, None] == np.arange(self.arm.max() + 1)
        if self.shared:
            q = self._orthonormal(np.hstack([in_arm, basis[:, 1:]]), weights)
            return Hat(q, np.ones((len(q), 1), bool), rows, self.weights, self.cluster)
        q = np.zeros(basis.shape)
        for own in map(np.flatnonzero, in_arm.T):
            part = self._orthonormal(basis.take(own, axis=0), weights[own])
            q[own, : part.shape[1]] = part
        return Hat(q, in_arm, rows, self.weights, self.cluster)

    def _orthonormal(self, design: Floats, weights: Floats) -> Floats:
        rows, slopes = design * np.sqrt(weights)[:, None], self.basis.shape[1] - 1
        gram, levels = rows.T @ rows, design.shape[1] - slopes
        if self.gaps:
            ridge = shrinkage(np.array(len(weights)), levels, slopes, once=True)
            gram[levels:, levels:] += weights.sum() * ridge * np.eye(slopes)
        sizes, directions = np.linalg.eigh(gram)
        spanned = sizes > 1e-11 * weights.sum()
        return np.asarray(rows @ (directions[:, spanned] / np.sqrt(sizes[spanned])))
