"""The result of a fit with `within=`."""

from typing import Any

import numpy as np
import pandas as pd

from fate.inference.units import cluster_sums, variance_shares
from fate.report.tables import TableReport
from fate.results.result import FateResult


class WithinResult(FateResult):
    """Arms compared within units. Its subjects are the recordings."""

    def diagnostics(self) -> Any:
        """The five units with the largest share of the variance.

        Returns
        -------
        TableReport
            With `summary()` and `tidy()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather", *datasets.load_bike(), within="month")
        >>> list(fit.diagnostics().tidy())
        ['unit', 'recordings', 'arms', 'variance_share']
        """
        sample, blocks = self._fit.sample, self._fit.sample.subjects.blocks
        assert blocks
        block = blocks.number
        by_block = [cluster_sums(curve.influence, block) for curve in self._joint.curves]
        table = pd.DataFrame(
            {
                "unit": list(map(str, blocks.labels)),
                "recordings": np.bincount(block),
                "arms": np.count_nonzero(cluster_sums(sample.in_arm, block), axis=1),
                "variance_share": variance_shares(by_block),
            }
        )
        note = f"With equal shares, each of the {len(table):,} would have {1 / len(table):.1%}."
        table = table.nlargest(5, "variance_share").reset_index(drop=True)
        return TableReport("Most influential units", table, ["", ",", "", ".1%"], note)
