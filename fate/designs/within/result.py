"""The result of a fit with `within=`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from fate._errors import FateError
from fate.designs.within.strata import block_of
from fate.diagnostics.overlap import variance_shares
from fate.inference.units import cluster_sums
from fate.report.options import PlotOptions
from fate.results.estimate import Estimate
from fate.results.reports import TableReport
from fate.results.result import FateResult

_PLOTS_OF_WEIGHTS = ("overlap", "balance")


def _no_propensity(what: str) -> FateError:
    return FateError(
        f"{what} rests on a propensity, and within= has none: it compares each unit with itself. "
        "To check the band, use placebo()."
    )


class WithinResult(FateResult):
    """Arms compared within units. Its subjects are the recordings."""

    @property
    def propensity(self) -> Any:
        raise _no_propensity("propensity")

    @property
    def propensity_fit(self) -> Any:
        raise _no_propensity("propensity_fit")

    @property
    def outcome_fit(self) -> Any:
        raise FateError("outcome_fit gives each arm's regression, and within= has one for all.")

    def coefficients(self, arm: Any = None) -> Estimate:
        """Those of the regression within units, which is one for all arms."""
        if arm is not None:
            raise FateError("within= has one regression for all arms. Leave the arm out.")
        return super().coefficients()

    def balance(self) -> Any:
        """Refused: there are no weights to judge."""
        raise _no_propensity("balance()")

    def sensitivity(self, *arguments: Any, **options: Any) -> Any:
        """Refused: its bounds are for the weights of a propensity."""
        raise _no_propensity("sensitivity()")

    def tipping(self, *arguments: Any, **options: Any) -> Any:
        """Refused: no missing value is predicted."""
        raise FateError(
            "tipping() shifts the predictions for those who left, and within= makes none. Fit "
            "again with the missing values filled in as you suspect."
        )

    def diagnostics(self) -> Any:
        """The five units with the largest share of the variance."""
        sample = self._fit.sample
        block = block_of(sample)
        by_block = [cluster_sums(curve.influence, block) for curve in self._joint.curves]
        table = pd.DataFrame(
            {
                "unit": list(map(str, sample.subjects.block_labels)),
                "recordings": np.bincount(block),
                "arms": np.count_nonzero(cluster_sums(sample.in_arm, block), axis=1),
                "variance_share": variance_shares(by_block),
            }
        )
        note = f"With equal shares, each of the {len(table):,} would have {1 / len(table):.1%}."
        table = table.nlargest(5, "variance_share").reset_index(drop=True)
        return TableReport("Most influential units", table, ["", ",", "", ".1%"], note)

    def _plots(self, options: PlotOptions) -> dict[str, Callable[[Any], Any]]:
        plots = super()._plots(options)
        return {kind: plot for kind, plot in plots.items() if kind not in _PLOTS_OF_WEIGHTS}
