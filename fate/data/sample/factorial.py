"""Several treatments at once, and their main effects and interactions.

In those contrasts, a combination's coefficient is a product over the treatments. If the term
holds that treatment, the factor is +1 at the level compared, -1 at its control and 0 elsewhere. If
not, it is one over the number of levels. So a main effect averages equally over the other
treatments, and an interaction is a difference of differences.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from math import prod
from typing import Any

import numpy as np

from fate._arrays import Floats
from fate.data.sample.treatment import Contrast, Treatment


@dataclass(frozen=True)
class Crossed(Treatment):
    """`A:B`. Each combination of the treatments' levels is an arm, labelled by a tuple."""

    factors: tuple[str, ...]  # the treatments' names

    @property
    def factor_names(self) -> tuple[str, ...]:
        return self.factors

    @property
    def _levels_by_factor(self) -> list[list[Any]]:
        """Each has its control first."""
        return [list(dict.fromkeys(levels)) for levels in zip(*self.levels, strict=True)]

    def factor_values(self) -> dict[str, Floats]:
        by_factor = zip(self.factors, self._levels_by_factor, strict=True)
        return {
            name: np.array([levels.index(arm[j]) for arm in self.levels], float)[self.arm]
            for j, (name, levels) in enumerate(by_factor)
        }


class Factorial(Crossed):
    """`A * B`. Every combination occurs."""

    def contrasts(self) -> Sequence[Contrast]:
        """Main effects first, and then interactions by their order."""
        return list(map(self._contrast, self._comparisons()))

    def _comparisons(self) -> Iterator[dict[int, Any]]:
        """For each contrast: its term's factors, each with the level set against its control."""
        levels = self._levels_by_factor
        for order in range(1, len(levels) + 1):
            for term in combinations(range(len(levels)), order):
                for compared in product(*(levels[j][1:] for j in term)):
                    yield dict(zip(term, compared, strict=True))

    def _contrast(self, compared: Mapping[int, Any]) -> Contrast:
        levels = self._levels_by_factor

        def weight(j: int, level: Any) -> float:
            if j not in compared:
                return 1 / len(levels[j])
            return {compared[j]: 1.0, levels[j][0]: -1.0}.get(level, 0.0)

        by_arm = [prod(weight(j, level) for j, level in enumerate(arm)) for arm in self.levels]
        first, *others = compared.values()
        return Contrast(
            {arm: coefficient for arm, coefficient in enumerate(by_arm) if coefficient},
            ":".join(map(str, compared.values())) if others else first,
            " × ".join(f"{self.factors[j]}: {compared[j]} vs {levels[j][0]}" for j in compared),
            term=":".join(self.factors[j] for j in compared),
        )

    @property
    def comparison(self) -> str:
        return " * ".join(self.factors)
