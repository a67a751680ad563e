"""Assignment mechanisms: the ways in which a study may have drawn its treatment."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod

import numpy as np
from scipy.special import gammaln

from fate._arrays import Floats, Ints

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
        """The number of assignments is the product of the blocks' multinomial coefficients."""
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
    is drawn by 50 sweeps of the pairwise Gibbs sampler of Berrett, Wang, Barber and Samworth
    (2020). Their chains start from the observed arms, which makes the draws exchangeable with
    those. These start from a random permutation, so the test is approximate.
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


@dataclass(frozen=True)
class SplitPlot(Mechanism):
    """Crossed treatments that were assigned to different units, each set permuted among its own."""

    parts: Sequence[tuple[Permutation, Ints]]  # each with every subject's unit of assignment
    arm: Ints  # indexed by the parts' codes

    def _arms(self, assignments: Sequence[Ints]) -> Ints:
        pairs = zip(assignments, self.parts, strict=True)
        return self.arm[tuple(codes[unit] for codes, (_, unit) in pairs)]

    def draw(self, rng: np.random.Generator) -> Ints:
        return self._arms([permutation.draw(rng) for permutation, _ in self.parts])

    def all_assignments(self, at_most: int) -> list[Ints] | None:
        by_part = [permutation.all_assignments(at_most) or [] for permutation, _ in self.parts]
        if not 0 < prod(map(len, by_part)) <= at_most:
            return None
        return list(map(self._arms, product(*by_part)))
