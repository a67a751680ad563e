"""The result of a fit with `dose()`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError
from fate.checks.balance import covariate_columns
from fate.data.sample.treatment import Contrast
from fate.designs.dose.treatment import Dose, dose_of
from fate.estimates.joint import JointEstimates
from fate.inference.units import variance_shares
from fate.report.options import PlotOptions
from fate.report.tables import TableReport
from fate.results.estimate import Estimate
from fate.results.result import FateResult


class DoseResult(FateResult):
    """The variance-weighted slope; or with a spline, some doses' effects against the control."""

    @property
    def _dose(self) -> Dose:
        return dose_of(self._fit.sample)

    def _with_contrasts_of(self, other: Estimate) -> JointEstimates:
        """A spline is reported at the dose's quantiles, which differ between imputations."""
        dose, theirs = self._dose, getattr(other, "_dose", None)
        if type(dose) is not Dose or type(theirs) is not Dose or not 1 < dose.df == theirs.df:
            return self._joint
        control = dose.control if dose.control_is_named else theirs.control
        contrasts = replace(dose, control=control).contrasts_at(theirs.shown)
        return self._estimated(contrasts, self._joint.context)

    def _mean_of(self, level: Any, method: str) -> tuple[Contrast, str]:
        self._check_offered(method)
        return self._dose.mean_at(self._dose.checked(level, method)), "Adjusted mean"

    @property
    def propensity(self) -> pd.Series:
        """The dose that the covariates predict."""
        labels = self._fit.sample.subjects.labels.copy()
        return pd.Series(self._fit.expected_amounts, labels, name="expected dose")

    def balance(self) -> Any:
        """Each covariate's correlation with the dose, and with what the dose's model leaves.

        Returns
        -------
        TableReport
            With `summary()` and `tidy()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ dose(temp) | season", *datasets.load_bike())
        >>> bool(fit.balance().tidy().correlation_after.abs().max() < 0.01)
        True
        """
        if not self._fit.sample.adjusted:
            raise FateError("balance() compares the formula's covariates, and it has none.")
        dose, weights = self._dose.values, self._fit.sample.weights
        residuals = dose - self.propensity.to_numpy()
        rows = [
            [name, _correlation(column, dose, weights), _correlation(column, residuals, weights)]
            for name, column in covariate_columns(self._fit.sample).items()
        ]
        table = pd.DataFrame(rows, columns=["covariate", "correlation_before", "correlation_after"])
        note = (
            "After is with the dose's residual. A linear model makes that zero for its own terms."
        )
        return TableReport("Correlations with the dose", table, ["", "z.3f", "z.3f"], note)

    def diagnostics(self) -> Any:
        """The five subjects with the largest share of the variance.

        Returns
        -------
        TableReport
            With `summary()` and `tidy()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ dose(temp) | season", *datasets.load_bike())
        >>> list(fit.diagnostics().tidy())
        ['subject', 'dose', 'expected_dose', 'variance_share']
        """
        shares = variance_shares([curve.influence for curve in self._joint.curves])
        table = pd.DataFrame(
            {"subject": list(map(str, self.propensity.index)), "dose": self._dose.values}
        )
        table = table.assign(expected_dose=self.propensity.to_numpy(), variance_share=shares)
        table = table.nlargest(5, "variance_share").reset_index(drop=True)
        dose, weights = self._dose.values, self._fit.sample.weights
        total = weights @ (dose - np.average(dose, weights=weights)) ** 2
        unexplained = weights @ (dose - self.propensity.to_numpy()) ** 2 / total
        note = f"The covariates leave {unexplained:.0%} of the dose's variance."
        return TableReport("Most influential subjects", table, ["", ".4g", ".4g", ".1%"], note)

    def _plots(self, options: PlotOptions) -> dict[str, Callable[[Any], Any]]:
        from fate.designs.dose.plots import dose_response  # loads matplotlib

        return super()._plots(options) | {"surface": partial(dose_response, self._fit)}


def _correlation(a: Floats, b: Floats, weights: Floats) -> float:
    covariance = np.cov(a, b, aweights=weights)
    return float(covariance[0, 1] / (np.sqrt(covariance[0, 0] * covariance[1, 1]) or np.inf))
