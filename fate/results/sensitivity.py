"""The report on hidden confounding."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fate._errors import FateError, listing
from fate._numbers import formatter
from fate._options import is_number, unused_option
from fate.diagnostics import sensitivity
from fate.engine.fit import Fit
from fate.estimates.joint import JointEstimates
from fate.formula.translate import split
from fate.inference.bands import Band
from fate.report.rows import table_rows
from fate.report.summary import band_name, bracketed
from fate.report.tables import Printable, Summary, Table, statements
from fate.results.estimate import Estimate

_DEFAULT_SHARE = 0.03


class Sensitivity(Printable):
    """Bounds on an effect curve under a hidden confounder of a given strength.

    Attributes
    ----------
    lower, upper : Estimate
        The bound curves.
    robustness_value : float
        The least common value of `cf_y` and `cf_d` at which the bounds hold zero at every time.
    cf_y, cf_d, rho : float
        The strength that was used.
    """

    def __init__(
        self,
        effect: JointEstimates,
        fit: Fit,
        cf_y: float,
        cf_d: float,
        rho: float,
        benchmark: str | Sequence[str] | None,
    ) -> None:
        if fit.plan.estimator != "dr":
            raise FateError("The bounds rest on both models. Fit again with estimator='dr'.")
        if not all(map(is_number, (cf_y, cf_d, rho))) or not (
            0 <= cf_y <= 1 and 0 <= cf_d < 1 and abs(rho) <= 1
        ):
            raise FateError(
                "cf_y and cf_d are shares from 0 to 1 (cf_d below 1), and rho is from -1 to 1."
            )
        contrasts = [
            contrast.coefficients for contrast in fit.sample.subjects.treatment.contrasts()
        ]
        self._benchmark = (
            split(benchmark, "+") if isinstance(benchmark, str) else list(benchmark or [])
        )
        if self._benchmark:
            if (cf_y, cf_d) != (_DEFAULT_SHARE, _DEFAULT_SHARE):
                raise unused_option("cf_y= or cf_d=", "benchmark= sets both")
            cf_y, cf_d = sensitivity.benchmark_strength(fit, self._benchmark, contrasts)
        self.cf_y, self.cf_d, self.rho, self._effect = cf_y, cf_d, rho, effect
        scales = [
            sensitivity.bias_scale(fit, outcome, coefficients)
            for outcome in range(len(fit.sample.panels))
            for coefficients in contrasts
        ]
        strength = sensitivity.strength(cf_y, cf_d, rho)

        def bound(name: str, side: int) -> Estimate:
            curves = []
            for curve, scale in zip(effect.curves, scales, strict=True):
                # A time at which the outcome is certain leaves a confounder nothing to explain.
                uncertain = curve.influence.any(axis=0)
                if np.isinf(strength):
                    estimate = curve.estimate + np.where(uncertain, side * np.inf, 0)
                else:
                    estimate = curve.estimate + scale * (side * strength * uncertain)
                curves.append(replace(curve, estimate=estimate))
            return Estimate(effect.derived(curves, f"{name} bound under hidden confounding"))

        self.lower, self.upper = bound("Lower", -1), bound("Upper", 1)
        size = np.abs(effect.values)
        unit_bias = abs(rho) * np.concatenate([scale.values for scale in scales])
        self._robustness = sensitivity.robustness(
            np.divide(size, unit_bias, out=np.where(size > 0, np.inf, 0), where=unit_bias > 0)
        )
        self.robustness_value = float(self._robustness.max())

    def tidy(self, alpha: float = 0.05, band: Band = "sup-t") -> pd.DataFrame:
        """By time: the `estimate`, its bounds `lower` and `upper`, their band, and robustness."""
        return (
            Estimate(self._effect)
            .params.reset_index()
            .assign(
                lower=self.lower.params.to_numpy(),
                upper=self.upper.params.to_numpy(),
                band_low=self.lower.conf_band(alpha, band)["lower"].to_numpy(),
                band_high=self.upper.conf_band(alpha, band)["upper"].to_numpy(),
                robustness_value=self._robustness,
            )
        )

    def summary(self, alpha: float = 0.05, band: Band = "sup-t", at: Any = None) -> Summary:
        """The bounds and their band as text, HTML or LaTeX. `at` picks the rows' times."""
        tidy, effect = self.tidy(alpha, band), self._effect
        benchmark = f" (like {listing(self._benchmark)})" if self._benchmark else ""
        strength = f"cf_y = {self.cf_y:.3g}, cf_d = {self.cf_d:.3g}, rho = {self.rho:g}"
        lines = {
            "Confounder": strength + benchmark,
            "Robustness value": f"{self.robustness_value:.3f}",
        }
        parts = []
        for at_curve, curve in zip(effect.slices, effect.curves, strict=True):
            rows, chosen = tidy.iloc[at_curve], table_rows(curve, at, len(effect.curves))
            lines[f"Band, {curve.title}" if curve.title else "Band"] = curve.verdict(
                rows.band_low, rows.band_high
            )
            number = formatter(curve.values, effect.process.se[at_curve])
            if (shown := chosen.of(rows)).empty:  # a surface
                continue
            columns = [
                [curve.outcome] if curve.is_scalar else chosen.texts,
                map(number, shown.estimate),
                bracketed(map(number, shown.lower), map(number, shown.upper)),
                bracketed(map(number, shown.band_low), map(number, shown.band_high)),
                [f"{value:.3f}" for value in shown.robustness_value],
            ]
            headers = [
                "" if curve.is_scalar else curve.axis.name,
                "estimate",
                "bounds",
                band_name(band, alpha),
                "robustness",
            ]
            parts.append(
                Table(
                    list(zip(*columns, strict=True)),
                    "lrrrr",
                    headers,
                    number.heading(curve.title or f"{curve.outcome}, {curve.contrast}"),
                )
            )
        notes = [
            "A confounder that explains the robustness value's share of both the outcome's "
            "residual variance and the weights' variance could bring the estimate to zero: at "
            "that time in the table, and at all times in the header. A weaker one can already "
            "widen the band to zero.",
        ]
        if self._benchmark and not self.cf_y * self.cf_d:
            notes.append(
                f"The benchmark adds nothing to the {'propensity' if self.cf_y else 'outcome'} "
                "model's fit, so a confounder like it moves nothing. That is no "
                "evidence against a stronger one."
            )
        if self._benchmark and self.cf_y == 1:
            notes.append(
                "The benchmark explains more of the outcome than is left unexplained, so cf_y "
                "stops at 1."
            )
        if self.cf_d == 1 and self.cf_y and self.rho:
            notes.append(
                "The benchmark at least doubles the weights' mean square, so cf_d is 1 and a "
                "confounder as strong leaves the effect unbounded. Set cf_y= and cf_d= yourself."
            )
        if "Drop-out model" in effect.context.method:
            notes.append("The bounds allow for confounding of treatment, not of who is observed.")
        return Summary("Sensitivity to hidden confounding", [statements(lines), *parts], notes)

    def plot(self, *, alpha: float = 0.05, band: Band = "sup-t", ax: Any = None) -> Any:
        """Plot the effect, its bounds and their band, and return the matplotlib Axes."""
        from fate.report import curves

        return curves.bounds(self._effect, self.tidy(alpha, band), band_name(band, alpha), ax)
