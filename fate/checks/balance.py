"""Covariate means by arm, before and after weighting."""

from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import listing
from fate._numbers import formatter, level_text
from fate.data.sample.sample import Sample
from fate.data.sample.treatment import Treatment
from fate.engine.fit import Fit
from fate.report.tables import Printable, Summary, Table

BALANCE_COLUMNS = ["covariate", "contrast"] + [
    f"{name}_{when}" for when in ("before", "after") for name in ("control", "treated", "smd")
]
IMBALANCE = 0.1  # the customary limit on a standardised difference
_FAR_APART = 0.2  # a rule of thumb, for a note


class Balance(Printable):
    """Covariate balance before and after weighting by the propensity."""

    def __init__(
        self, table: pd.DataFrame, treatment: Treatment, estimand: str, *, weighted: bool
    ) -> None:
        self._table, self._treatment = table, treatment
        self._estimand, self._weighted = estimand, weighted

    def tidy(self) -> pd.DataFrame:
        """The means and standardised differences, as numbers.

        Returns
        -------
        DataFrame
            A row for each `covariate` and `contrast` (the arm that is set against the control),
            with `control_before`, `treated_before`, `smd_before`, and the same three with `_after`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.balance().tidy().smd_before.round(2).iloc[-1].item()
        -0.32
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """The table of balance, with notes on any covariate that is left far apart.

        Returns
        -------
        Summary
            It prints as text, shows as HTML, and has `as_latex()`, `as_markdown()` and `as_csv()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.balance().summary().as_text().splitlines()[0].strip()
        'Covariate balance'
        """
        parts, control = [], self._treatment.conditions[0]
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
                    f"{self._treatment.name}: {level} (treated) vs {control} (control)",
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


def analysis_weights(fit: Fit) -> Floats:
    """Each subject's sampling weight times their inverse-propensity weight."""
    return fit.sample.weights * np.mean(
        [split.weighting.tilt.inverse_propensity for split in fit.splits], axis=0
    )


def covariate_columns(sample: Sample) -> dict[str, Floats]:
    """Both models' columns, with every level of a factor, the reference too."""
    by_name: dict[str, Floats] = {}
    for covariates in (sample.propensity_covariates, sample.outcome_covariates):
        for term, columns in covariates.columns_by_term().items():
            if term.kind == "category":
                factor = covariates.factors[term.label]
                name = (
                    term.variables[0]
                    if term.label.endswith(f"({term.variables[0]})")
                    else term.label
                )
                levels = list(enumerate(factor.categories))
                for j, level in levels[1:] if len(levels) == 2 else levels:
                    by_name[f"{name} = {level_text(level)}"] = (factor.codes == j) * 1.0
            else:
                by_name |= {covariates.names[j]: covariates.matrix[:, j] for j in columns}
    return by_name


def note_worse_balance(fit: Fit) -> None:
    """Name the covariates that the weights leave far apart, and further than they were."""
    sample = fit.sample
    if sample.arms == 1 or not (sample.adjusted and "propensity" in fit.learners_used):
        return
    columns = sample.propensity_covariates.matrix
    after = sample.in_arm.T * analysis_weights(fit)
    means = after @ columns / after.sum(axis=1, keepdims=True)
    # A quick look, which is enough unless some difference is large.
    rough_sd = columns[:: sample.n // 1000 + 1].std(axis=0)
    if not (np.ptp(means, axis=0) > IMBALANCE * rough_sd).any():
        return
    table = balance(fit)
    worse = table[table.smd_after.abs() > np.maximum(table.smd_before.abs() + 0.01, _FAR_APART)]
    texts = [f"{r.covariate} ({r.smd_before:.2f} to {r.smd_after:.2f})" for r in worse.itertuples()]
    if texts:
        fit.notes.add(
            f"Weighting left these worse balanced: {listing(texts, 4, quote=False)}. The estimate "
            "leans on the outcome model for them. See fit.balance()."
        )


def balance(fit: Fit) -> pd.DataFrame:
    """A row for each covariate and each arm other than the control.

    Both differences are over the same standard deviation, from before weighting: the treated's
    for the ATT, the controls' for the ATC, and otherwise the root mean of the arms' variances.
    """
    sample, after = fit.sample, analysis_weights(fit)

    def means(values: Floats, weights: Floats) -> Floats:
        return np.bincount(sample.arm, weights * values) / np.bincount(sample.arm, weights)

    inverse_effective_n = (
        np.bincount(sample.arm, sample.weights**2) / np.bincount(sample.arm, sample.weights) ** 2
    )
    rows = []
    for name, values in covariate_columns(sample).items():
        unweighted, weighted = means(values, sample.weights), means(values, after)
        variances = means((values - unweighted[sample.arm]) ** 2, sample.weights) / (
            1 - inverse_effective_n
        )
        variance = {"att": variances[1], "atc": variances[0]}.get(fit.plan.estimand, 0)
        sd = np.sqrt(variance or variances.mean()) or np.nan
        for arm, level in enumerate(sample.subjects.levels[1:], 1):
            rows.append([
                name, level, unweighted[0], unweighted[arm], (unweighted[arm] - unweighted[0]) / sd,
                weighted[0], weighted[arm], (weighted[arm] - weighted[0]) / sd,
            ])  # fmt: skip
    return pd.DataFrame(rows, columns=BALANCE_COLUMNS)


def plot_balance(table: pd.DataFrame, treatment: Treatment, ax: Any) -> Any:
    from fate.report import canvas  # loads matplotlib

    contrasts = list(table.groupby("contrast", sort=False))
    panels = canvas.panels_for(ax, len(contrasts), height=1.5 + 0.28 * len(contrasts[0][1]))
    for panel, (level, rows) in zip(panels, contrasts, strict=True):
        y = np.arange(len(rows))[::-1]
        panel.axvspan(-IMBALANCE, IMBALANCE, color="0.5", alpha=0.12, linewidth=0, zorder=0)
        canvas.reference_line(panel.axvline, 0)
        panel.hlines(y, rows.smd_before, rows.smd_after, color="0.75", linewidth=0.8)
        panel.plot(
            rows.smd_before,
            y,
            "o",
            color=canvas.series_style(1).colour,
            markerfacecolor="none",
            label="Before weighting",
        )
        panel.plot(
            rows.smd_after, y, "o", color=canvas.series_style(0).colour, label="After weighting"
        )
        panel.set_yticks(y, [canvas.label_text(name, 30) for name in rows.covariate])
        panel.locator_params(axis="x", nbins=5)
        panel.set(xlabel="Standardised difference")
        panel.set_title(
            canvas.label_text(f"{treatment.name}: {level} vs {treatment.conditions[0]}"),
            loc="left",
            fontsize="medium",
        )
    return canvas.finish(panels)
