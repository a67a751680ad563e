"""The result of a fit with `death=`, whatever its design."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from fate._errors import FateError
from fate._options import checked_alpha, is_number
from fate.checks.deaths import for_quantity
from fate.data.curves.deaths import OutcomeWithDeaths, Quantity
from fate.report.deaths import plot_attendance, survival_tables
from fate.report.options import PlotOptions
from fate.report.paper_table import paper_table
from fate.report.tables import Summary, Table
from fate.results.result import FateResult


class ResultWithDeaths(FateResult):
    """The effect on the survivors' mean, on survival, or on a composite."""

    @property
    def _outcome(self) -> OutcomeWithDeaths:
        return cast(OutcomeWithDeaths, self._fit.sample.outcomes[0])

    def _for_quantity(self, quantity: Quantity) -> ResultWithDeaths:
        return type(self)(*for_quantity(self._fit, quantity))

    @cached_property
    def _survival(self) -> ResultWithDeaths:
        is_survival = self._outcome.quantity.is_survival
        return self if is_survival else self._for_quantity(Quantity("survival"))

    def survival(self) -> FateResult:
        return self._survival

    def composite(self, value: float) -> FateResult:
        if self._outcome.quantity.is_survival:
            raise FateError("composite() is a method of the fit itself, and not of its survival().")
        if not (is_number(value) and np.isfinite(value)):
            raise FateError(
                f"composite() takes the number that the dead count as, such as 0, not {value!r}."
            )
        return self._for_quantity(Quantity("composite", float(value)))

    def update(self, formula: str | None = None, **arguments: Any) -> FateResult:
        result, quantity = super().update(formula, **arguments), self._outcome.quantity
        if quantity.of_survivors:
            return result
        return result.survival() if quantity.is_survival else result.composite(quantity.value)

    @property
    def _attendance(self) -> Mapping[str, pd.DataFrame]:
        """The counts, by the words of the mean that they are behind."""
        treatment, tables = self._fit.sample.subjects.treatment, self._outcome.attendance()
        if not self._fit.sample.treated:
            return {"": tables[0]}
        return {treatment.mean_under(j).words: table for j, table in tables.items()}

    def _further_tables(self, alpha: float, at: Any) -> list[Table]:
        if self._survival is self:
            return []
        return survival_tables(self._survival._joint, sum(self._attendance.values()), at, alpha)

    def table(self, at: Any = None, alpha: float = 0.05) -> Summary:
        fits = [self] if self._survival is self else [self, self._survival]
        effects = [(fit._joint, fit._all_arms()) for fit in fits]
        return paper_table(effects, at, checked_alpha(alpha), self._attendance)

    def _plots(self, options: PlotOptions) -> dict[str, Callable[[Any], Any]]:
        axis = self._joint.curves[0].axis
        return super()._plots(options) | {
            "attendance": lambda ax: plot_attendance(self._attendance, axis, ax)
        }
