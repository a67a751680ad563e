"""Draws the treatment again, as the study drew it. Each draw is a sham.

The unit of assignment is the cluster if every cluster was treated whole, and otherwise the subject.

    The study                        Equal propensities    Propensities that vary
    Subjects, or whole clusters      Permutation           IndependentDraws
    Arms that vary within clusters   Permutation, within   ConditionalPermutation
    A series                         CyclicShift           CyclicShift, unless they are known

A numeric treatment is its expected value plus a residual. The residuals are exchangeable, so they
follow the first column. Sampling weights and a survey's strata say how the subjects were sampled,
and not how they were treated, so they stay with their subjects and play no part in the draw.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np
from scipy.special import gammaln

from fate._arrays import Floats, Ints
from fate.data.sample.treatment import Treatment
from fate.designs.fit import Fit
from fate.designs.protocol import NumericTreatment
from fate.inference.units import Series, cluster_sums
from fate.learners.supplied import Known

_SWEEPS = 50  # of the pairwise sampler, as in Berrett et al. (2020)


class Mechanism(ABC):
    """An assignment mechanism. An assignment is a code for each unit, such as its arm."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Ints: ...

    def all_assignments(self, at_most: int) -> list[Ints] | None:
        """Every assignment, if they are equally likely and there are no more than this."""
        return None


@dataclass(frozen=True)
class Permutation(Mechanism):
    """Complete randomisation within each block."""

    observed: Ints
    block: Ints  # of each unit

    def _shuffled_within_blocks(self, rng: np.random.Generator) -> Ints:
        """The units, block by block, and in random order within each."""
        return np.lexsort((rng.random(len(self.block)), self.block))

    def draw(self, rng: np.random.Generator) -> Ints:
        assignment = np.empty_like(self.observed)
        by_block = np.argsort(self.block, kind="stable")
        assignment[by_block] = self.observed[self._shuffled_within_blocks(rng)]
        return assignment

    def all_assignments(self, at_most: int) -> list[Ints] | None:
        """Their number is the product of the blocks' multinomial coefficients."""
        block_sizes = np.bincount(self.block)
        cell_sizes = np.unique([self.block, self.observed], axis=1, return_counts=True)[1]
        if gammaln(block_sizes + 1).sum() - gammaln(cell_sizes + 1).sum() > np.log(at_most + 0.5):
            return None
        by_block = np.argsort(self.block, kind="stable")
        blocks = np.split(self.observed[by_block], np.cumsum(block_sizes)[:-1])
        unit_order = np.argsort(by_block)
        return [np.concatenate(parts)[unit_order] for parts in product(*map(_arrangements, blocks))]


def _arrangements(codes: Ints) -> Iterator[Ints]:
    """The distinct permutations: each placing of the lowest code, with each of the others'."""
    higher = codes[codes > codes.min()]
    if not len(higher):
        yield codes
        return
    for positions in combinations(range(len(codes)), len(higher)):
        for arranged in _arrangements(higher):
            arrangement = np.full_like(codes, codes.min())
            arrangement[list(positions)] = arranged
            yield arrangement


@dataclass(frozen=True)
class ConditionalPermutation(Permutation):
    """Draws from the propensities, given the number that each block has in each arm.

    A permutation's probability is proportional to `Π_i propensity[i, arm_i]` (Rosenbaum 1984). It
    is drawn by the pairwise Gibbs sampler of Berrett, Wang, Barber and Samworth (2020).
    """

    propensity: Floats  # units × arms

    def draw(self, rng: np.random.Generator) -> Ints:
        arm = super().draw(rng)
        for sweep in range(_SWEEPS):
            units = self._shuffled_within_blocks(rng)[sweep % 2 :]  # a block may start at either
            pairs = units[: len(units) // 2 * 2].reshape(-1, 2)
            i, j = pairs[self.block[pairs[:, 0]] == self.block[pairs[:, 1]]].T
            if_kept = self.propensity[i, arm[i]] * self.propensity[j, arm[j]]
            if_swapped = self.propensity[i, arm[j]] * self.propensity[j, arm[i]]
            swap = rng.random(len(i)) * (if_kept + if_swapped) < if_swapped
            arm[i[swap]], arm[j[swap]] = arm[j[swap]], arm[i[swap]]
        return arm

    def all_assignments(self, at_most: int) -> None:
        return None


@dataclass(frozen=True)
class IndependentDraws(Mechanism):
    propensity: Floats  # units × arms

    def draw(self, rng: np.random.Generator) -> Ints:
        thresholds = self.propensity.cumsum(axis=1)[:, :-1]
        return np.asarray((rng.random((len(thresholds), 1)) >= thresholds).sum(axis=1))


@dataclass(frozen=True)
class CyclicShift(Mechanism):
    """Moves the whole sequence along the series, which keeps its autocorrelation."""

    observed: Ints
    times: Floats  # of each unit

    def _shifted(self, steps: int) -> Ints:
        in_time_order = np.argsort(self.times)
        return np.roll(self.observed[in_time_order], steps)[np.argsort(in_time_order)]

    def draw(self, rng: np.random.Generator) -> Ints:
        return self._shifted(int(rng.integers(len(self.times))))

    def all_assignments(self, at_most: int) -> list[Ints] | None:
        if len(self.times) > at_most:
            return None
        return [self._shifted(steps) for steps in range(len(self.times))]


class Shams:
    """A fit's sham treatments, by number. Each depends only on its number and the fit's seed.

    Attributes
    ----------
    mechanism : Mechanism
    enumerated : bool
        Whether the shams are all the assignments, the observed one among them.
    within_clusters : bool
        Whether the treatment varies within clusters, and so is permuted within them.
    between_clusters : float
        In that case, the share of its variance that lies between them, which every sham keeps.
    """

    def __init__(self, fit: Fit, shams: int) -> None:
        sample, units = fit.sample, fit.sample.units
        self._treatment, self._seed = units.treatment, fit.options.seed
        self.numeric = _numeric_treatment(fit)
        observed = sample.arm if self.numeric is None else self.numeric.values
        first_in_cluster = np.unique(units.cluster, return_index=True)[1]
        self.within_clusters = bool((observed != observed[first_in_cluster][units.cluster]).any())
        # Units are numbered in the order of their labels, so that that of the rows does not matter.
        self._unit: Ints
        if self.within_clusters:
            self._unit, block = np.argsort(sample.order), units.cluster[sample.order]
        else:
            self._unit, block = units.cluster, np.zeros(units.clusters, dtype=int)
        first_in_unit = np.unique(self._unit, return_index=True)[1]

        codes, propensity, columns = sample.arm[first_in_unit], None, sample.in_arm
        if self.numeric is not None:
            self._expected = _group_means(self.numeric.expected[:, None], self._unit)[:, 0]
            residuals = observed[first_in_unit] - self._expected
            self._residuals, codes = np.unique(residuals, return_inverse=True)
            columns = residuals[self._unit, None]
        elif _propensity_varies(fit):
            propensity = _group_means(fit.propensity, self._unit)
        self.between_clusters = 0.0
        if self.within_clusters:
            cluster_means = _group_means(columns, units.cluster)[units.cluster]
            self.between_clusters = cluster_means.var(axis=0).sum() / columns.var(axis=0).sum()

        # A shift would part the arms from known propensities, which are not fitted again.
        can_shift = propensity is None or not isinstance(fit.learners.propensity, Known)
        self.mechanism: Mechanism
        if isinstance(units.dependence, Series) and can_shift and not self.within_clusters:
            self.mechanism = CyclicShift(codes, units.dependence.times)
        elif propensity is None:
            self.mechanism = Permutation(codes, block)
        elif self.within_clusters:
            self.mechanism = ConditionalPermutation(codes, block, propensity)
        else:
            self.mechanism = IndependentDraws(propensity)
        self._assignments = self.mechanism.all_assignments(shams)
        self.enumerated = self._assignments is not None
        self.count = shams if self._assignments is None else len(self._assignments)

    def treatment(self, number: int) -> Treatment:
        if self._assignments is None:
            codes = self.mechanism.draw(np.random.default_rng([self._seed, 5, number]))
        else:
            codes = self._assignments[number]
        if self.numeric is None:
            return replace(self._treatment, arm=codes[self._unit])
        return self.numeric.with_values((self._expected + self._residuals[codes])[self._unit])


def _numeric_treatment(fit: Fit) -> NumericTreatment | None:
    """Its expected values are averaged over the splits. With no covariates, zero serves."""
    by_split = [numeric for fitted in fit.fitted[0] if (numeric := fitted.numeric_treatment())]
    if not by_split:
        return None
    if not fit.sample.propensity_covariates.names:
        return replace(by_split[0], expected=np.zeros(fit.sample.n))
    return replace(by_split[0], expected=np.mean([split.expected for split in by_split], axis=0))


def _propensity_varies(fit: Fit) -> bool:
    if isinstance(fit.learners.propensity, Known):
        return bool(np.ptp(fit.learners.propensity.values, axis=0).max() > 1e-12)
    return bool(fit.sample.propensity_covariates.names)


def _group_means(values: Floats, group: Ints) -> Floats:
    return np.asarray(cluster_sums(values, group) / np.bincount(group)[:, None])
