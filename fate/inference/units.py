"""From subjects to independent units. Bands and tests see only those."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fate._arrays import Floats, Ints, Mask, blocks, sum_of_squares

_COSINES_FACTOR = 0.4  # a series of T times has B = 0.4 T^(2/3) cosines (Lazarus et al. 2018)
_MOST_COSINES = 200  # a rule of thumb


def is_clustered(cluster: Ints) -> bool:
    """Whether some cluster has several subjects."""
    return bool(cluster.max() + 1 < len(cluster))


def cluster_sums(values: Floats, cluster: Ints) -> Floats:
    """The subjects' rows summed within clusters, in the clusters' order.

    `cluster` numbers them from 0. Without clustering, each subject is one.
    """
    subjects = np.arange(len(cluster))
    if np.array_equal(cluster, subjects):
        return values
    members = sparse.csr_array((np.ones(len(cluster), values.dtype), (cluster, subjects)))
    return np.asarray(members @ values)


def counts(trace: Mask, groups: Ints, size: int, cluster: Ints | None = None) -> Ints:
    """How many subjects, or clusters, of each group (0 to size - 1) are seen: size × T."""
    if cluster is not None:
        cells, cell = np.unique(cluster * size + groups, return_inverse=True)
        members = sparse.csr_array((np.ones(len(cell), bool), (cell, np.arange(len(cell)))))
        trace, groups = members @ trace, cells % size
    sizes = np.zeros((size, trace.shape[1]), dtype=int)
    for rows in blocks(*trace.shape):
        in_group = groups[rows] == np.arange(size)[:, None]
        sizes += (in_group.astype(np.float32) @ trace[rows]).astype(int)
    return sizes


@dataclass(frozen=True)
class Clusters:
    cluster: Ints

    @property
    def for_leverage(self) -> Ints:
        """The groups whose residuals are corrected together."""
        return self.cluster

    def units(self, influence: Floats) -> Floats:
        return cluster_sums(influence, self.cluster)

    def standard_error(self, influence: Floats) -> Floats:
        """The standard error from sampling alone, at each time."""
        return np.asarray(np.sqrt(sum_of_squares(self.units(influence))) / len(influence))

    def allowance(self, variance_shares: Floats, cells: Ints) -> tuple[float, float]:
        """A factor for an estimate's influence, and a limit on its degrees of freedom.

        `cells` numbers the groups whose own means went into the estimate.
        """
        return 1, np.inf

    def _shares(self, variance_shares: Floats) -> Floats:
        """Each subject's share of the variance."""
        return variance_shares / np.sqrt(np.bincount(self.cluster))[self.cluster]


@dataclass(frozen=True)
class Strata(Clusters):
    """Cluster sums, centred in their stratum and scaled by `sqrt(m / (m - 1))`, which replaces CR2.

    m counts the clusters of the whole design: one with nobody in use adds a sum of zero. A stratum
    of one cluster is centred on the overall mean, which is zero.
    """

    stratum: Ints  # of each cluster in use
    sizes: Ints  # m, by stratum

    @property
    def for_leverage(self) -> Ints:
        return np.arange(len(self.cluster))

    def units(self, influence: Floats) -> Floats:
        sums, m = super().units(influence), self.sizes[:, None]
        means = cluster_sums(sums, self.stratum) / m
        means[self.sizes == 1] = 0
        unused, scale = m - np.bincount(self.stratum)[:, None], np.sqrt(m / np.maximum(m - 1, 1))
        rows = (sums - means[self.stratum]) * scale[self.stratum]
        return np.vstack([rows, (means * np.sqrt(unused) * scale)[unused[:, 0] > 0]])

    def allowance(self, variance_shares: Floats, cells: Ints) -> tuple[float, float]:
        """Satterthwaite's df over the strata, which is at most the clusters less the strata."""
        shares = np.bincount(self.stratum[self.cluster], self._shares(variance_shares))
        df = shares.sum() ** 2 / ((shares**2 / np.maximum(self.sizes - 1, 1)).sum() or 1)
        return 1, float(np.clip(df, 1, max(int((self.sizes - 1).sum()), 1)))


@dataclass(frozen=True)
class Series(Clusters):
    """The first B cosines of a series act as B independent units (Lazarus et al. 2018).

    Subjects at one time are a cluster. The cosines follow the real times, so gaps are allowed.
    """

    times: Floats  # of each cluster

    @cached_property
    def _cosines(self) -> Floats:
        size, step = len(self.times), np.median(np.diff(np.sort(self.times)))
        position = (self.times - self.times.min() + step / 2) / (np.ptp(self.times) + step)
        count = int(np.clip(round(_COSINES_FACTOR * size ** (2 / 3)), 2, _MOST_COSINES))
        cosines = np.linalg.qr(np.cos(np.pi * np.outer(position, np.arange(count + 1))))[0]
        return np.asarray(cosines[:, 1:].T * np.sqrt(size / count))

    @property
    def for_leverage(self) -> Ints:
        return np.arange(len(self.cluster))

    def units(self, influence: Floats) -> Floats:
        return self._cosines @ super().units(influence)

    def allowance(self, variance_shares: Floats, cells: Ints) -> tuple[float, float]:
        """The mean of a group that fills one stretch of time absorbs low-frequency variation.

        So scale the variance to be unbiased for independent noise, with Satterthwaite's df.
        """
        shares, cosines = self._shares(variance_shares), self._cosines[:, self.cluster]
        expected = cosines * shares @ cosines.T
        for in_cell in (shares * (cells == cell) for cell in np.unique(cells)):
            expected -= np.outer(cosines @ in_cell, cosines @ in_cell) / (in_cell.sum() or 1)
        if not (trace := np.trace(expected)) > 0:
            return 1, len(cosines)
        return float(np.sqrt(shares.sum() / trace)), max(trace**2 / np.square(expected).sum(), 1)


def variance_shares(influences: Sequence[Floats]) -> Floats:
    """Each subject's share of the squared influence, averaged over time."""
    share = np.zeros(len(influences[0]))
    for influence in influences:
        total = sum_of_squares(influence)
        scale = np.divide(1, total, out=np.zeros_like(total), where=total > 0)
        for rows in blocks(*influence.shape):
            share[rows] += np.square(influence[rows], dtype=float) @ scale
    return np.asarray(share / (share.sum() or 1))
