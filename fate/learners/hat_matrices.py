"""The hat matrices of least squares at each time, which gaps in the curves make differ."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fate._arrays import Floats, Ints, Mask, columns_by_pattern
from fate.inference.leverage import Hat
from fate.inference.units import cluster_sums, counts
from fate.learners.ols import FEWEST_RESIDUAL_DF, shrinkage

# A rule of thumb: with so many subjects a column at a time, its gaps hardly change the leverages.
_PLENTY = 50


@dataclass(frozen=True)
class HatMatrices:
    """Of a regression on `basis`, in each arm or with shared slopes."""

    basis: Floats
    arm: Ints
    observed: Mask  # n × (T or 1)
    weights: Floats
    cluster: Ints
    shared: bool
    gaps: bool = False  # if so, the slopes are shrunk where few are observed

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
        return max(hat.saturated for hat, _ in self.at(slice(None)))

    def at(self, times: slice) -> Iterator[tuple[Hat, Ints | slice]]:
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
        for positions in columns_by_pattern(observed, np.flatnonzero(~ample)):
            yield self._hat(observed[:, positions[0]]), positions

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
        for members in map(np.flatnonzero, in_arm.T):
            part = self._orthonormal(basis.take(members, axis=0), weights[members])
            q[members, : part.shape[1]] = part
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
