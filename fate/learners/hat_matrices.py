"""The hat matrices of least squares at each time, which gaps in the curves make differ."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fate._arrays import Floats, Ints, Mask, columns_by_pattern, matmul_by_time, take_rows
from fate.inference.leverage import Hat
from fate.inference.units import cluster_sums, counts, is_clustered
from fate.learners.ols import FEWEST_RESIDUAL_DF, SUBJECTS_PER_COLUMN, shrinkage

# A rule of thumb: with so many subjects a column at a time, its gaps hardly change the leverages.
_PLENTY = 50
# Nor do they with this many subjects, if they raise the mean leverage by at most this much.
_MANY_SUBJECTS, _NEGLIGIBLE_LEVERAGE = 1000, 0.01


def _too_few(units: Ints, columns: int) -> bool:
    """`units` is arms × times. Any time must leave some residuals, and the typical one plenty."""
    return bool(
        units.min() - columns < FEWEST_RESIDUAL_DF
        or np.median(units, axis=1).min() <= SUBJECTS_PER_COLUMN * columns
    )


@dataclass(frozen=True)
class HatMatrices:
    """The hat matrices of a regression on `basis`, in each arm or with shared slopes."""

    basis: Floats
    arm: Ints
    observed: Mask  # n × (T or 1)
    weights: Floats
    cluster: Ints
    shared: bool
    gaps: bool = False  # if so, the slopes are shrunk where few are observed

    @cached_property
    def _counts(self) -> tuple[Ints, Ints]:
        """How many subjects and how many clusters of each arm are observed at each time."""
        arms = self.arm.max() + 1
        subjects = counts(self.observed, self.arm, arms)
        if not is_clustered(self.cluster):
            return subjects, subjects
        return subjects, counts(self.observed, self.arm, arms, self.cluster)

    @property
    def too_few(self) -> bool:
        """Whether an arm has too few subjects or clusters for slopes of its own."""
        subjects, clusters = self._counts
        columns, between = self.basis.shape[1], 1
        if is_clustered(self.cluster):  # count the cluster-level columns
            means = cluster_sums(self.basis, self.cluster) / np.bincount(self.cluster)[:, None]
            within = self.basis - means[self.cluster]
            between = int((np.linalg.eigvalsh(within.T @ within) < 1e-9 * len(within)).sum())
        return _too_few(subjects, columns) or (between > 1 and _too_few(clusters, between))

    @property
    def saturated(self) -> int:
        return max(hat.saturated for hat, _ in self.at(slice(None)))

    @property
    def is_one_diagonal(self) -> bool:
        """Whether one leverage for each subject, with nobody left out, serves at all times."""
        return bool(
            not is_clustered(self.cluster)
            and self.observed.any(axis=1).all()
            and (self.observed.shape[1] == 1 or self._gaps_negligible.all())
        )

    @cached_property
    def _gaps_negligible(self) -> Mask:
        subjects, clusters = self._counts
        columns, arm_sizes = self.basis.shape[1], np.bincount(self.arm)[:, None]
        # The mean leverage of m subjects is columns / m.
        nearly_all = 1 / (_NEGLIGIBLE_LEVERAGE / columns + 1 / arm_sizes)
        plenty = np.minimum(_PLENTY * columns, np.maximum(nearly_all, _MANY_SUBJECTS))
        needed = np.minimum(clusters.max(axis=1, keepdims=True), plenty)
        enough = ((subjects >= plenty) & (clusters >= needed)).all(axis=0)
        return np.asarray(enough & (columns > 1))  # a mean's exact leverages give Welch's t

    def at(self, times: slice) -> Iterator[tuple[Hat, Ints | slice]]:
        """Each hat matrix that these times need, with its positions among them."""
        if self.observed.shape[1] == 1:
            yield self.of_everybody, slice(None)
            return
        if (gaps_negligible := self._gaps_negligible[times]).any():
            yield (
                self.of_everybody,
                slice(None) if gaps_negligible.all() else np.flatnonzero(gaps_negligible),
            )
        observed = self.observed[:, times]
        for positions in columns_by_pattern(observed, np.flatnonzero(~gaps_negligible)):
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
        q = np.zeros(basis.shape, order="F")
        for members in map(np.flatnonzero, in_arm.T):
            part = self._orthonormal(take_rows(basis, members), weights[members])
            q[members, : part.shape[1]] = part
        return Hat(q, in_arm, rows, self.weights, self.cluster)

    def _orthonormal(self, regressors: Floats, weights: Floats) -> Floats:
        weighted, slopes = regressors * np.sqrt(weights)[:, None], self.basis.shape[1] - 1
        gram, levels = weighted.T @ weighted, regressors.shape[1] - slopes
        if self.gaps:
            ridge = shrinkage(np.array(len(weights)), levels, slopes, once=True)
            gram[levels:, levels:] += weights.sum() * ridge * np.eye(slopes)
        eigenvalues, eigenvectors = np.linalg.eigh(gram)
        spanned = eigenvalues > 1e-11 * weights.sum()
        return matmul_by_time(weighted, eigenvectors[:, spanned] / np.sqrt(eigenvalues[spanned]))
