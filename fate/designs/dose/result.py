"""The result of a fit with `dose()`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from fate._errors import FateError
from fate.designs import assemble
from fate.designs.average import estimate
from fate.designs.dose.regression import LEVEL
from fate.designs.dose.treatment import Dose
from fate.diagnostics import balance, overlap
from fate.estimates.joint import JointEstimates
from fate.nuisance.crossfit import CrossFit
from fate.report.options import PlotOptions
from fate.report.tables import Printable, Summary, Table
from fate.results.estimate import Estimate
from fate.results.result import FateResult

_DOSES_DRAWN = 41


class DoseReport(Printable):
    """One table, with `tidy()` and `summary()`."""

    def __init__(self, title: str, table: pd.DataFrame, formats: list[str], note: str) -> None:
        self._title, self._table, self._formats, self._note = title, table, formats, note

    def tidy(self) -> pd.DataFrame:
        """The table's numbers."""
        return self._table.copy()

    def summary(self) -> Summary:
        """The table as text, HTML or LaTeX."""
        rows = [
            list(map(format, row, self._formats)) for row in self._table.itertuples(index=False)
        ]
        headers = [name.replace("_", " ") for name in self._table]
        return Summary(
            self._title, [Table(rows, "l" + "r" * (len(headers) - 1), headers)], [self._note]
        )


class DoseResult(FateResult):
    """The effect of one more unit; or with a spline, of some doses against the control."""

    def __init__(self, fit: CrossFit) -> None:
        super().__init__(fit)
        self._dose = cast(Dose, fit.sample.dose)

    def _need_treatment(self, what: str) -> None:
        raise FateError(
            f"{what} compares arms, and a dose has none. Compare doses with arm(), as in "
            "fit.arm(20) / fit.arm(10), or cut the dose into arms."
        )

    def arm(self, level: Any) -> Estimate:
        """The mean curve, had everybody had this dose, which must be in the middle 95%."""
        dose = self._dose.checked(level, "arm()")
        weights = {LEVEL: 1.0, **dict(enumerate(self._dose.columns(dose)[0]))}
        contrast = assemble.Contrast(weights, None, f"{self._dose.name} = {dose:g}")
        context = replace(self._joint.context, quantity="Adjusted mean", zero_is_null=False)
        return Estimate(JointEstimates(assemble.curves(self._fit, [contrast]), context))

    @property
    def propensity(self) -> pd.Series:
        """The dose that the covariates predict."""
        residual = np.mean([split.dose.residual for split in self._fit.splits], axis=0)
        labels = self._fit.sample.units.labels.copy()
        return pd.Series(self._dose.values - residual, labels, name="expected dose")

    @property
    def outcome_fit(self) -> Any:
        raise FateError("outcome_fit gives each arm's regression, and a dose has no arms.")

    def balance(self) -> Any:
        """Each covariate's correlation with the dose, and with what the dose's model leaves."""
        if not self._fit.sample.adjusted:
            raise FateError("balance() compares the formula's covariates, and it has none.")
        table = balance.correlations(self._fit, self._dose.values, self.propensity.to_numpy())
        note = (
            "After is with the dose's residual. A linear model makes that zero for its own terms."
        )
        return DoseReport("Correlations with the dose", table, ["", "z.3f", "z.3f"], note)

    def diagnostics(self) -> Any:
        """The five subjects with the largest share of the variance."""
        shares = overlap.variance_shares([curve.influence for curve in self._joint.curves])
        table = pd.DataFrame(
            {"subject": list(map(str, self.propensity.index)), "dose": self._dose.values}
        )
        table = table.assign(expected_dose=self.propensity.to_numpy(), variance_share=shares)
        table = table.nlargest(5, "variance_share").reset_index(drop=True)
        note = f"The covariates leave {self._fit.splits[0].dose.left:.0%} of the dose's variance."
        return DoseReport("Most influential subjects", table, ["", ".4g", ".4g", ".1%"], note)

    def _plots(self, options: PlotOptions) -> dict[str, Callable[[Any], Any]]:
        from fate.report import maps

        def surface(ax: Any) -> Any:
            dose, found = self._dose, []
            doses = np.linspace(dose.bulk[0], dose.bulk[1], _DOSES_DRAWN)
            columns = dose.columns(doses) - dose.columns(dose.control)
            for j in range(len(self._fit.sample.panels)):
                slopes = [estimate(self._fit, j, {k: 1.0})[0].values for k in range(dose.df)]
                found.append(columns @ np.array(slopes))
            return maps.doses(self._fit.sample.panels, dose, doses, found, ax)

        return super()._plots(options) | {"surface": surface}
