"""The balance and diagnostics reports."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, listing
from fate._numbers import formatter
from fate.diagnostics import overlap
from fate.diagnostics.balance import IMBALANCE, balance
from fate.engine.fit import Fit
from fate.report.tables import Printable, Summary, Table, statements


class TableReport(Printable):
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


class Balance(Printable):
    """Covariate balance before and after weighting by the propensity."""

    def __init__(self, fit: Fit) -> None:
        if not fit.sample.adjusted:
            raise FateError("balance() compares the formula's covariates, and it has none.")
        self._table = balance(fit)
        self._subjects, self._estimand = fit.sample.subjects, fit.plan.estimand
        self._weighted = fit.plan.estimator != "or"

    def tidy(self) -> pd.DataFrame:
        """A row for each `covariate` and `contrast` (the arm that is set against the control).

        The other columns are `control_before`, `treated_before`, `smd_before`, and the same three
        with `_after`.
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """The table as text, HTML or LaTeX."""
        parts, control = [], self._subjects.levels[0]
        for level, table in self._table.groupby("contrast", sort=False):
            rows = []
            for _, row in table.iterrows():
                number = formatter(
                    row[["control_before", "treated_before"]].to_numpy(float),
                    np.array([max(abs(row.control_before), abs(row.treated_before), 1e-300) / 20]),
                )
                cells = [number.heading(row.covariate)]
                for when in ("before", "after"):
                    cells += [
                        number(row[f"treated_{when}"]),
                        number(row[f"control_{when}"]),
                        f"{row[f'smd_{when}']:z.3f}",
                    ]
                rows.append(cells)
            headers = ["", "treated", "control", "SMD", "treated*", "control*", "SMD*"]
            parts.append(
                Table(
                    rows,
                    "lrrrrrr",
                    headers,
                    f"{self._subjects.treatment.name}: {level} (treated) vs {control} (control)",
                )
            )
        whose_sd = {"att": "the treated's", "atc": "the controls'"}.get(
            self._estimand, "the arms' pooled"
        )
        notes = [
            f"Starred columns are after weighting. SMD is the difference in means over {whose_sd} "
            "standard deviation before weighting."
        ]
        if len(poor := self._table.covariate[self._table.smd_after.abs() > IMBALANCE].unique()):
            notes.append(
                f"Still more than {IMBALANCE} apart after weighting: {listing(poor, 6)}. Consider "
                "a richer propensity model."
            )
        if not self._weighted:
            notes.append("Outcome regression does not use these weights.")
        return Summary("Covariate balance", parts, notes)


class Diagnostics(Printable):
    """Overlap, the models' held-out fit, and the most influential subjects."""

    def __init__(self, fit: Fit, influences: Sequence[Floats]) -> None:
        self._table, self._fits = overlap.by_arm(fit), overlap.probability_fits(fit)
        self._influential = overlap.influential(fit, influences)
        if fit.plan.fitted_once:
            self._validation = "Leave-one-out"
        else:
            self._validation = "Out-of-fold" if fit.splits[0].folds.count > 1 else "In-sample"

    @property
    def influential(self) -> pd.DataFrame:
        """The five subjects with the largest share of the variance, by label."""
        return self._influential.copy()

    def tidy(self) -> pd.DataFrame:
        """A row an arm: sizes, the propensity's range, the count clipped and the outcome's R²."""
        return self._table.copy()

    def summary(self) -> Summary:
        """The tables as text, HTML or LaTeX."""
        rows = [
            [str(row.arm), f"{row.n:,}", f"{row.effective_n:,.1f}", f"{row.propensity_min:.3f}",
             f"{row.propensity_median:.3f}", f"{row.propensity_max:.3f}", f"{row.clipped:,}"]
            for row in self._table.itertuples()
        ]  # fmt: skip
        headers = ["arm", "n", "effective n", "min", "median", "max", "clipped"]
        event = {1: "being observed", 2: f"arm {self._table.arm.iloc[-1]}"}.get(
            len(rows), "one's own arm"
        )
        parts = [Table(rows, "lrrrrrr", headers, f"Overlap: the estimated probability of {event}")]
        lines = {
            f"{name} model": f"explains {value:z.1%} of the deviance"
            for name, value in self._fits.items()
        }
        for column in self._table.columns[self._table.columns.str.startswith("r2")]:
            by_arm = ", ".join(
                f"{r2:z.3f} (arm {arm})"
                for arm, r2 in zip(self._table.arm, self._table[column], strict=True)
            )
            lines["Outcome model" + column[2:].replace("_", ", ", 1)] = f"R-squared {by_arm}"
        if lines:
            parts.append(statements(lines, f"{self._validation} fit"))
        if len(self._influential):
            rows = [
                [str(label), str(arm), f"{p:.3f}", f"{weight:.2f}", f"{share:.1%}"]
                for label, arm, p, weight, share in self._influential.itertuples()
            ]
            headers = ["subject", "arm", "propensity", "weight", "share of variance"]
            parts.append(Table(rows, "lrrrr", headers, "Most influential subjects"))
        notes = [
            "The effective n is (sum of weights) squared over the sum of squared weights. A fit "
            "below zero predicts worse than a constant, as is usual for the propensity in a trial."
        ]
        return Summary("Diagnostics", parts, notes)
