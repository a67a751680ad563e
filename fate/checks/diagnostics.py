"""Overlap by arm, the models' held-out fit, and the subjects who move the estimate most."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, safe_divide
from fate.checks.balance import analysis_weights
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.engine.fit import Fit
from fate.engine.protocol import Fitted
from fate.inference.leverage import LEAVE_OUT
from fate.inference.units import variance_shares
from fate.learners.protocols import Probabilities
from fate.report.tables import Printable, Summary, Table, statements


class Diagnostics(Printable):
    """Overlap, the models' held-out fit, and the most influential subjects."""

    def __init__(self, fit: Fit, influences: Sequence[Floats]) -> None:
        self._table, self._fits = _by_arm(fit), _probability_fits(fit)
        self._influential = _influential(fit, influences)
        if fit.plan.fitted_once:
            self._validation = "Leave-one-out"
        else:
            self._validation = "Out-of-fold" if fit.splits[0].folds.count > 1 else "In-sample"

    @property
    def influential(self) -> pd.DataFrame:
        """The five subjects with the largest share of the variance, by label."""
        return self._influential.copy()

    def tidy(self) -> pd.DataFrame:
        """The overlap and the outcome model's fit, as numbers.

        Returns
        -------
        DataFrame
            A row an `arm`: its sizes, the propensity's range, the count `clipped` and the outcome's
            R².

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.diagnostics().tidy().n.tolist()
        [243, 122]
        """
        return self._table.copy()

    def summary(self) -> Summary:
        """The tables of overlap, of the models' fit, and of the most influential subjects.

        Returns
        -------
        Summary
            It prints as text, shows as HTML, and has `as_latex()`, `as_markdown()` and `as_csv()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.diagnostics().summary().as_text().splitlines()[0].strip()
        'Diagnostics'
        """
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


def _shown_propensity(fit: Fit) -> Floats:
    """The probability of treatment; with more arms, of one's own; with one, of being observed."""
    sample = fit.sample
    if sample.arms == 1:
        return fit.probability_observed
    return fit.propensity[np.arange(sample.n), sample.arm if sample.arms > 2 else 1]


def _by_arm(fit: Fit) -> pd.DataFrame:
    sample, weights, propensity = fit.sample, analysis_weights(fit), _shown_propensity(fit)
    rows = []
    for arm, level in enumerate(sample.subjects.levels):
        in_arm = sample.arm == arm
        row = {
            "arm": level,
            "n": in_arm.sum(),
            "effective_n": weights[in_arm].sum() ** 2 / (weights[in_arm] ** 2).sum(),
            "propensity_min": propensity[in_arm].min(),
            "propensity_median": np.median(propensity[in_arm]),
            "propensity_max": propensity[in_arm].max(),
            "clipped": fit.clipped[in_arm].sum(),
        }
        rows.append(row)
    table = pd.DataFrame(rows)
    if "outcome" in fit.learners_used:
        for panel, by_split in zip(sample.panels, fit.fitted, strict=False):
            column = "r2" if len(sample.panels) == 1 else f"r2_{panel.name}"
            if not np.isnan(r2 := _outcome_r2(by_split)).all():
                table[column] = r2
    return table


def _probability_fits(fit: Fit) -> dict[str, float]:
    """The share of held-out deviance that the propensity and drop-out models explain."""
    sample, by_model = fit.sample, {}

    def held_out(model: Probabilities) -> Floats:
        return model.held_out() if fit.plan.fitted_once else model.values

    if sample.arms > 1:
        propensity = np.mean([held_out(split.weighting.propensity) for split in fit.splits], axis=0)
        by_model["Propensity"] = _deviance_explained(
            np.eye(sample.arms)[sample.arm], propensity, sample.weights
        )
    explained = [
        _deviance_explained(
            task.response[task.rows], held_out(missingness.fit)[task.rows], task.weights[task.rows]
        )
        for nuisances in fit.nuisances
        for missingness in nuisances.missingness_fits
        if missingness.fit and (task := missingness.task)
    ]
    if explained:
        by_model["Drop-out"] = float(np.mean(explained))
    return by_model


def _influential(fit: Fit, influences: Sequence[Floats], most: int = 5) -> pd.DataFrame:
    sample = fit.sample
    share = variance_shares(influences) if influences else np.zeros(sample.n)
    top = np.argsort(-share, kind="stable")[: most if share.any() else 0]
    return pd.DataFrame(
        {
            "arm": [sample.subjects.levels[arm] for arm in sample.arm[top]],
            "propensity": _shown_propensity(fit)[top],
            "weight": analysis_weights(fit)[top],
            "variance_share": share[top],
        },
        index=sample.subjects.labels[top],
    )


def plot_overlap(sample: Sample, propensity: Floats, ax: Any) -> Any:
    from fate.report import canvas  # loads matplotlib

    subjects = sample.subjects
    targets = [1] if sample.arms == 2 else list(range(sample.arms))
    panels = canvas.panels_for(ax, len(targets))
    for panel, target in zip(panels, targets, strict=True):
        values = propensity[:, target]
        edges = np.linspace(
            max(float(values.min()) - 0.02, 0), min(float(values.max()) + 0.02, 1), 31
        )
        for arm, level in enumerate(subjects.levels):
            in_arm, colour = sample.arm == arm, canvas.series_style(arm).colour
            heights = np.histogram(
                values[in_arm], edges, weights=sample.weights[in_arm], density=True
            )[0]
            panel.stairs(heights, edges, color=colour, fill=True, alpha=0.15)
            panel.stairs(
                heights,
                edges,
                color=colour,
                linestyle=canvas.series_style(arm).dashes,
                label=canvas.label_text(f"{subjects.treatment.name} = {level}"),
            )
        panel.locator_params(axis="x", nbins=6)
        panel.set(
            xlabel=canvas.label_text(
                f"Propensity of {subjects.treatment.name} = {subjects.levels[target]}"
            ),
            ylabel="Density",
        )
    return canvas.finish(panels)


def _outcome_r2(by_split: Sequence[Fitted[Panel]]) -> Floats:
    """By arm: the share of variance about its mean curve that held-out predictions explain."""
    sample, panel = by_split[0].split.sample, by_split[0].outcome
    weights = sample.weights * sample.in_arm.T
    unexplained, total = np.zeros((2, sample.arms))
    for fitted in by_split:
        for residuals in fitted.residuals(LEAVE_OUT):
            unexplained += weights @ np.square(residuals.values).sum(axis=1) / len(by_split)
            if fitted is by_split[0]:
                seen = np.broadcast_to(panel.observed, panel.values.shape)[:, residuals.times]
                values = np.where(seen, panel.values[:, residuals.times], 0)
                means = residuals.arm_means
                means = safe_divide(weights @ values, weights @ seen) if means is None else means
                total += weights @ np.square((values - means[sample.arm]) * seen).sum(axis=1)
    return np.where(total > 0, 1 - safe_divide(unexplained, total), np.nan)


def _deviance_explained(shares: Floats, probabilities: Floats, weights: Floats) -> float:
    """McFadden's R² of class probabilities (n × K) against a constant."""
    constant = weights @ shares / weights.sum()
    losses = [
        -weights @ (shares * np.log(np.maximum(p, 1e-12))).sum(axis=1)
        for p in (probabilities, constant)
    ]
    return float(1 - losses[0] / losses[1]) if losses[1] > 0 else np.nan
