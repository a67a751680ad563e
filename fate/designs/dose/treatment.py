"""A continuous treatment, and the columns in which its effect is linear."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline

from fate._arrays import Floats
from fate._errors import FateError, Notes, count
from fate._numbers import decimals_for
from fate._options import is_number, unused_option
from fate.data.sample.sample import Sample
from fate.data.sample.treatment import Contrast, Treatment
from fate.formula.columns import numbers
from fate.formula.splines import natural_spline_basis
from fate.formula.translate import split

_BULK = (0.025, 0.975)
_SHOWN = (0.1, 0.25, 0.75, 0.9)
_MOST_DF = 10


def parse_dose(text: str) -> tuple[str, int | None] | None:
    """The dose's own expression and any degrees of freedom, if `text` is a call of dose()."""
    if not (call := re.fullmatch(r"dose\((.*)\)", text)):
        return None
    dose, *rest = split(call[1], ",")
    df = re.fullmatch(r"(?:df\s*=\s*)?(\d+)", rest[0] if rest else "1")
    if not dose or len(rest) > 1 or not df or not 1 <= int(df[1]) <= _MOST_DF:
        raise FateError(
            f"Write dose(d), or dose(d, df=4) with df from 1 to {_MOST_DF}, not {text!r}."
        )
    return dose, int(df[1]) if rest else None


@dataclass(frozen=True)
class DoseContrast(Contrast):
    """A contrast whose coefficients are on the dose's columns."""

    intercept: float = 0  # the coefficient of the mean curve where all those columns are zero

    of_means = False

    @property
    def arms(self) -> list[int]:
        return [0]

    @property
    def of_ones(self) -> float:
        return self.intercept

    def vector(self, size: int) -> Floats:
        return np.append(super().vector(size - 1), self.intercept)


@dataclass(frozen=True)
class Dose(Treatment):
    """A dose divides nobody into groups, so folds and support count all subjects together."""

    name: str
    values: Floats  # n
    df: int
    control: float
    control_is_named: bool = False  # or else it is the median

    @classmethod
    def of(cls, name: str, values: Floats, df: int, control: Any) -> Dose:
        if len(np.unique(values)) <= df or np.isinf(values).any():
            raise FateError(f"The dose {name!r} needs finite values, and over {df} different ones.")
        if df == 1 and control is not None:
            raise unused_option("control=", "a straight line has the same slope from any dose")
        dose = cls(name, np.zeros(len(values), int), ("all",), values, df, float(np.median(values)))
        if control is None:
            return dose
        return replace(dose, control=dose.checked(control, "control="), control_is_named=True)

    @property
    def amounts(self) -> Floats:
        return self.values

    def with_amounts(self, amounts: Floats) -> Dose:
        return self.of(self.name, amounts, self.df, self.control if self.control_is_named else None)

    @cached_property
    def bulk(self) -> Floats:
        return np.quantile(self.values, _BULK)

    def checked(self, dose: Any, what: str) -> float:
        if not is_number(dose) or not self.bulk[0] <= dose <= self.bulk[1]:
            raise FateError(
                f"{what} names {dose!r}, but the bulk of {self.name!r} runs from {self.bulk[0]:g} "
                f"to {self.bulk[1]:g}. Outside that, the data say too little."
            )
        return float(dose)

    @cached_property
    def _spline(self) -> CubicSpline:
        shares = np.linspace(0, 1, self.df + 1)
        knots = np.quantile(self.values, shares)
        if not np.diff(knots).all():  # as when many have none
            knots = np.quantile(np.unique(self.values), shares)
        return natural_spline_basis(knots)

    def columns(self, doses: Any) -> Floats:
        """Doses × df: a natural spline, which for one degree of freedom is a line."""
        return np.asarray(self._spline(np.atleast_1d(doses)))

    @property
    def matrix(self) -> Floats:
        """The subjects' own columns."""
        return self.columns(self.values)

    def amounts_from(self, columns: Floats) -> Floats:
        """The linear map that takes `matrix` to `amounts`."""
        coefficients = np.linalg.lstsq(self.regressors, self.values)[0]
        return np.asarray(columns @ coefficients[:-1] + coefficients[-1])

    @property
    def regressors(self) -> Floats:
        return np.column_stack([self.matrix, np.ones(len(self.values))])

    def named_columns(self) -> dict[str, Floats]:
        if self.df == 1:
            return {self.name: self.values}
        return {f"dose({self.name})[{j}]": column for j, column in enumerate(self.matrix.T, 1)}

    def in_rows(
        self, column: Callable[[str], pd.Series], size: int, notes: Notes
    ) -> tuple[list[int], Floats]:
        doses = numbers(column(self.name), f"The dose {self.name!r} in newdata")
        low, high = self.values.min(), self.values.max()
        if (outside := (doses < low) | (doses > high)).any():
            where = f"outside its range in the data ({low:.4g} to {high:.4g})"
            if self.df > 1:
                raise FateError(f"In newdata, {self.name} is {where}, where its spline ends.")
            notes.add(
                f"In {count(outside.sum(), 'row')}, {self.name} is {where}: an extrapolation."
            )
        return [0] * size, doses[:, None] if self.df == 1 else self.columns(doses)

    @property
    def heading(self) -> str:
        shape = "linear" if self.df == 1 else f"spline, df={self.df}"
        return f"{self.values.min():.4g} to {self.values.max():.4g}, {shape}"

    @property
    def estimand(self) -> tuple[str, str]:
        """The estimand's name, and a note on it."""
        note = "The dose's effect is taken to add to the covariates', alike for everybody."
        if self.df > 1:
            return "Treatment effect", note
        return "Variance-weighted slope", (
            f"{note} If slopes differ, this is not their average: subjects count in proportion to "
            "the variance of their dose given the covariates."
        )

    @property
    def shown(self) -> list[float]:
        """Round doses in the bulk, to set against the control."""
        digits = decimals_for(float(np.ptp(self.bulk) or 1) * (1 + 1e-9), 2)
        doses = np.quantile(self.values, _SHOWN, method="nearest").round(digits).clip(*self.bulk)
        others = np.unique(self.values[self.values != self.control])
        return [d for d in np.unique(doses).tolist() if d != self.control] or [
            float(np.median(others))
        ]

    def contrasts(self) -> list[DoseContrast]:
        """One more unit; or with a spline, some doses against the control."""
        return self.contrasts_at(self.shown if self.df > 1 else [self.control + 1])

    def contrasts_at(self, doses: Sequence[float]) -> list[DoseContrast]:
        words = {
            dose: f"{dose:g} vs {self.control:g}" if self.df > 1 else "one more unit"
            for dose in doses
        }
        return [
            DoseContrast(
                dict(enumerate((self.columns(dose) - self.columns(self.control))[0])),
                dose,
                f"{self.name}: {text}",
            )
            for dose, text in words.items()
        ]

    def _common_contrasts(self, groups: Floats) -> tuple[list[DoseContrast], float, float]:
        """The contrasts whose doses are in the bulk of every group's, and that range's ends."""
        bulks = np.array([np.quantile(self.values[members > 0], _BULK) for members in groups.T])
        low, high = bulks[:, 0].max(), bulks[:, 1].min()
        contrasts = self.contrasts() if low <= self.control <= high else []
        return [contrast for contrast in contrasts if low <= contrast.label <= high], low, high

    def incomparable(self, groups: Floats) -> dict[int, str]:
        """With a spline, groups are kept from the largest down, if a common contrast remains."""
        if self.df == 1:
            return {}
        kept: list[int] = []
        for j in np.argsort(-groups.sum(axis=0), kind="stable"):
            if self._common_contrasts(groups[:, [*kept, j]])[0]:
                kept.append(j)
        reason = f"its values of {self.name!r} are too different to share a contrast against"
        return {j: f"{reason} {self.control:g}" for j in range(groups.shape[1]) if j not in kept}

    def contrasts_within(self, groups: Floats, notes: Notes) -> list[DoseContrast]:
        if self.df == 1:
            return self.contrasts()
        common, low, high = self._common_contrasts(groups)
        if len(common) < len(self.contrasts()):
            notes.add(f"Only doses from {low:g} to {high:g} are common in every group, and shown.")
        return common

    @property
    def comparison(self) -> str | None:
        return f"{self.name}: each vs {self.control:g}" if self.df > 1 else None

    def mean_at(self, dose: float) -> DoseContrast:
        """The mean curve, had everybody had this dose."""
        columns = dict(enumerate(self.columns(dose)[0]))
        return DoseContrast(columns, None, f"{self.name} = {dose:g}", intercept=1)


def dose_of(sample: Sample) -> Dose:
    dose = sample.subjects.treatment
    assert isinstance(dose, Dose)
    return dose
