"""The treatment of the subjects in use, and the contrasts that it offers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import Notes
from fate.formula.treatment import find_level, plain_level


@dataclass(frozen=True)
class Contrast:
    """`sum_a coefficients[a] × the mean in arm a`."""

    coefficients: Mapping[int, float]
    label: Any  # among the curves of an estimate
    words: str
    term: str = field(default="", kw_only=True)  # in a factorial study, such as "A:B"

    of_means: ClassVar[bool] = True  # False where a design gives the coefficients another meaning

    @property
    def arms(self) -> list[int]:
        """The arms whose subjects the contrast rests on."""
        return list(self.coefficients)

    @property
    def of_ones(self) -> float:
        """The contrast's value if every outcome is 1."""
        return round(sum(self.coefficients.values()), 12)

    def vector(self, size: int) -> Floats:
        """The contrast's coefficient on each of the treatment's `size` regressors."""
        return np.array([self.coefficients.get(j, 0.0) for j in range(size)])


@dataclass(frozen=True)
class Treatment:
    """Arms. Folds are balanced, and a time's support is counted, within each."""

    name: str | None  # None if the formula has no treatment, and everybody is in one arm
    arm: Ints  # 0 is the control
    levels: tuple[Any, ...]

    @property
    def conditions(self) -> tuple[Any, ...]:
        """The levels under which a mean can be asked for."""
        return self.levels

    @property
    def condition_names(self) -> list[str]:
        """The conditions as a table prints them."""
        return [
            ", ".join(map(str, level)) if isinstance(level, tuple) else str(level)
            for level in self.conditions
        ]

    def mean_under(self, condition: int) -> Contrast:
        return Contrast({condition: 1.0}, None, f"{self.name} = {self.levels[condition]}")

    @property
    def assignment(self) -> Ints:
        """What was drawn for each subject, as a code."""
        return self.arm

    def reassigned(self, assignment: Ints) -> Treatment:
        """The treatment, had these codes been drawn."""
        return replace(self, arm=assignment)

    @property
    def regressors(self) -> Floats:
        """n × columns that span a constant. A contrast's coefficients refer to these columns."""
        return np.eye(len(self.levels))[self.arm]

    def named_columns(self) -> dict[str, Floats]:
        """The treatment's columns in a regression with an intercept, under statsmodels' names."""
        if self.levels == (0, 1):
            return {str(self.name): self.arm * 1.0}
        others = list(enumerate(self.levels))[1:]
        return {f"{self.name}[T.{level}]": (self.arm == arm) * 1.0 for arm, level in others}

    @property
    def factor_names(self) -> tuple[str, ...]:
        """The formula's treatments."""
        return () if self.name is None else (self.name,)

    def in_rows(
        self, column: Callable[[str], pd.Series], size: int, notes: Notes
    ) -> tuple[list[int], Floats]:
        """The arms of some new rows, and their `named_columns`. `column` reads one treatment."""
        values = [list(map(plain_level, column(name))) for name in self.factor_names]
        labels = [
            row if len(row) > 1 else row[0] for row in zip(*values or [["all"] * size], strict=True)
        ]
        arms = [find_level(label, self.levels, "newdata") for label in labels]
        return arms, np.eye(len(self.levels))[arms, 1:]

    @property
    def amounts(self) -> Floats | None:
        """Each subject's amount, if the treatment is one number or several. Arms have none."""
        return None

    def with_amounts(self, amounts: Floats) -> Treatment:
        """The treatment, had it taken these values."""
        raise NotImplementedError

    def factor_values(self) -> dict[str, Floats]:
        """For each of the formula's treatments, a number that tells its values apart."""
        return {str(self.name): self.assignment * 1.0 if self.amounts is None else self.amounts}

    def pairs(self) -> Sequence[Contrast]:
        """Each arm against each earlier one."""
        contrasts = []
        for first, second in combinations(range(len(self.levels)), 2):
            label = f"{self.levels[second]} vs {self.levels[first]}"
            contrasts.append(Contrast({first: -1.0, second: 1.0}, label, f"{self.name}: {label}"))
        return contrasts

    def contrasts(self) -> Sequence[Contrast]:
        """Each arm against the control, or the mean if there is no treatment."""
        control, *others = self.levels
        return [
            Contrast({0: -1.0, arm: 1.0}, level, f"{self.name}: {level} vs {control}")
            for arm, level in enumerate(others, 1)
        ] or [Contrast({0: 1.0}, None, "")]

    def incomparable(self, groups: Floats) -> dict[int, str]:
        """The subgroups (n × k indicators) that share no contrast with the others, and why."""
        return {}

    def contrasts_within(self, groups: Floats, notes: Notes) -> Sequence[Contrast]:
        """The contrasts that all these subgroups (n × k indicators) can give."""
        return self.contrasts()

    @property
    def comparison(self) -> str | None:
        """The treatment's contrasts in a few words, if there are several."""
        return f"{self.name}: each vs {self.levels[0]}" if len(self.levels) > 2 else None
