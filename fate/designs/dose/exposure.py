"""A curve as the dose: `Y = ∫ beta(s) D(s) ds + f(X) + noise`, a distributed lag.

beta is a natural spline, `sum_j beta(knot_j) B_j(s)` in the cardinal basis B. So the model is
linear in the integrals `∫ B_j D`, which take the place of a dose's columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fate._arrays import Floats
from fate._errors import FateError
from fate._options import unused_option
from fate.data.curves.records import Table
from fate.data.times.axis import Axis, trapezoid_weights
from fate.designs.dose.treatment import Dose, DoseContrast
from fate.formula.matrix import DesignMatrix, Term
from fate.formula.splines import natural_spline_basis

DEFAULT_DF = 5


@dataclass(frozen=True, kw_only=True)
class Exposure(Dose):
    """A dose that is a curve. `values` holds each curve's whole integral."""

    axis: Axis
    grid: Floats  # S
    basis: Floats  # S × df
    integrals: Floats  # n × df

    @classmethod
    def of_curves(cls, name: str, curves: Table, df: int | None, control: Any) -> Exposure:
        if control is not None:
            raise unused_option(
                "control=", "a curve's effect is linear, so the same from any level"
            )
        grid, df = curves.grid, df or min(DEFAULT_DF, len(curves.grid))
        if curves.axis.dimensions != 1 or not max(df, 2) <= len(grid):
            raise FateError(
                f"dose({name}, df={df}) takes curves on one coordinate, with at least "
                f"{max(df, 2)} times."
            )
        basis = np.ones((len(grid), 1))
        if df > 1:
            later = natural_spline_basis(_knots(grid, df))(grid)
            basis = np.column_stack([1 - later.sum(axis=1), later])
        integrals = curves.values @ (trapezoid_weights(grid)[:, None] * basis)
        return cls(
            name, np.zeros(len(integrals), int), ("all",), integrals.sum(axis=1), df, control=0,
            axis=curves.axis, grid=grid, basis=basis, integrals=integrals,
        )  # fmt: skip

    @property
    def amounts(self) -> Floats:
        return self.integrals

    def with_amounts(self, amounts: Floats) -> Exposure:
        return replace(self, values=amounts.sum(axis=1), integrals=amounts)

    def amounts_from(self, columns: Floats) -> Floats:
        unscale = self._uncorrelated.unscale
        return np.asarray(np.linalg.solve(unscale[1:, 1:].T, (columns - unscale[0, 1:]).T).T)

    def factor_values(self) -> dict[str, Floats]:
        return {self.name: self.values}

    def named_columns(self) -> dict[str, Floats]:
        knots = _knots(self.grid, self.df)
        return {
            f"{self.name}[{self.axis.text(float(f'{knot:.4g}'))}]": column
            for knot, column in zip(knots, self.integrals.T, strict=True)
        }

    @cached_property
    def _uncorrelated(self) -> DesignMatrix:
        """The integrals can be nearly collinear, as a spectrum's are, so the models take these."""
        names = list(map(str, range(self.df)))
        columns = DesignMatrix.of(self.integrals, names, list(map(Term, names)))
        if len(columns.names) < self.df:
            raise FateError(
                f"The curves {self.name!r} vary in too few ways for df={self.df}. Lower it. If "
                "they were scaled to have one total, pass them as they were."
            )
        return columns

    @property
    def matrix(self) -> Floats:
        return self._uncorrelated.basis[:, 1:]

    def columns(self, doses: Any) -> Floats:
        """The dose's columns for constant curves with these integrals."""
        shares, unscale = trapezoid_weights(self.grid) @ self.basis, self._uncorrelated.unscale
        return np.outer(doses, shares / shares.sum()) @ unscale[1:, 1:] + unscale[0, 1:]

    def contrasts(self) -> list[DoseContrast]:
        """beta at each knot."""
        words = f"{self.name}: one more unit"
        at_knots = self._uncorrelated.unscale[1:, 1:]
        return [DoseContrast(dict(enumerate(row)), j, words) for j, row in enumerate(at_knots)]

    def incomparable(self, groups: Floats) -> dict[int, str]:
        return {}

    def contrasts_within(self, groups: Floats, notes: Any) -> list[DoseContrast]:
        return self.contrasts()

    @property
    def comparison(self) -> None:
        return None

    @property
    def heading(self) -> str:
        return f"a curve, {len(self.grid):,} times, df={self.df}"

    @property
    def estimand(self) -> tuple[str, str]:
        return "Effect of one more unit, per unit of time", (
            f"The effects of {self.name} at its several times are taken to be linear, to add up, "
            f"and to be alike for everybody. The band is for their projection on a natural spline "
            f"with df={self.df}. One more unit throughout has the average effect times "
            f"{np.ptp(self.grid):g}."
        )


def _knots(grid: Floats, df: int) -> Floats:
    return np.quantile(grid, np.linspace(0, 1, df))
