"""How far a hidden confounder can move an effect (Chernozhukov et al. 2022).

The bias at t is at most `strength × sigma(t) × nu`, where sigma² is the mean squared outcome
residual and nu² the second moment of the Riesz representer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, listing, suggestion
from fate._numbers import formatter
from fate._options import is_number, unused_option
from fate.engine.fit import Fit, refit
from fate.estimates.captions import captions
from fate.estimates.joint import JointEstimates
from fate.formula.matrix import DesignMatrix
from fate.formula.translate import split
from fate.inference.bands import Band
from fate.inference.leverage import CR2
from fate.inference.linear import AsymptoticallyLinear, mean, total
from fate.nuisance.split import Split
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
            cf_y, cf_d = _benchmark_strength(fit, self._benchmark, contrasts)
        self.cf_y, self.cf_d, self.rho, self._effect = cf_y, cf_d, rho, effect
        scales = [
            _bias_scale(fit, outcome, coefficients)
            for outcome in range(len(fit.sample.panels))
            for coefficients in contrasts
        ]
        strength = _strength(cf_y, cf_d, rho)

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
        self._robustness = _robustness_value(
            np.divide(size, unit_bias, out=np.where(size > 0, np.inf, 0), where=unit_bias > 0)
        )
        self.robustness_value = float(self._robustness.max())

    def tidy(self, alpha: float = 0.05, band: Band = "sup-t") -> pd.DataFrame:
        """The bounds at each time, as numbers.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.
        band : {"sup-t", "multiplier", "fast-fair", "gp-quantile"}
            The kind of band, as in `Estimate.conf_band`.

        Returns
        -------
        DataFrame
            The `estimate`, its bounds `lower` and `upper`, their `band_low` and `band_high`, and
            each time's `robustness_value`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.sensitivity().tidy().loc[17, ["lower", "upper"]].round().tolist()
        [-61.0, -45.0]
        """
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
        """The bounds and their band at some times.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.
        band : {"sup-t", "multiplier", "fast-fair", "gp-quantile"}
            The kind of band, as in `Estimate.conf_band`.
        at : list, optional
            The rows' times. On a curve that is not smoothed, the nearest stand for them.

        Returns
        -------
        Summary
            It prints as text, shows as HTML, and has `as_latex()`, `as_markdown()` and `as_csv()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.sensitivity().summary().as_text().splitlines()[0].strip()
        'Sensitivity to hidden confounding'
        """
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
            lines[f"Band, {captions(curve).title}" if captions(curve).title else "Band"] = captions(
                curve
            ).verdict(rows.band_low, rows.band_high)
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
                    number.heading(captions(curve).title or f"{curve.outcome}, {curve.contrast}"),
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
        """Plot the effect, its bounds and their band.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.
        band : {"sup-t", "multiplier", "fast-fair", "gp-quantile"}
            The kind of band, as in `Estimate.conf_band`.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Axes or array of Axes
            An array if there are several curves.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.sensitivity().plot().get_xlabel()
        'hour'
        """
        from fate.report import canvas, curves  # loads matplotlib

        effect, tidy = self._effect, self.tidy(alpha, band)
        panels = canvas.panels_for(ax, len(effect.curves))
        for panel, at, curve in zip(panels, effect.slices, effect.curves, strict=True):
            rows, plotter = (
                tidy.iloc[at],
                curves.CurvePlotter(panel, curve, canvas.next_style(panel, None)),
            )
            plotter.line(label="Estimate")
            plotter.interval(rows.lower, rows.upper, "Bounds under confounding", outer=False)
            plotter.interval(
                rows.band_low, rows.band_high, f"Their {band_name(band, alpha)}", outer=True
            )
            plotter.frame(effect, None)
        return canvas.finish(panels)


def _strength(cf_y: float, cf_d: float, rho: float) -> float:
    if cf_d == 1:  # only a benchmark gives that
        return np.inf if cf_y and rho else 0.0
    return float(abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d)))


def _robustness_value(ratio: Floats) -> Floats:
    """The common value of cf_y and cf_d at which the strength is `ratio`."""
    with np.errstate(divide="ignore"):
        return np.asarray(2 / (1 + np.sqrt(1 + 4 / ratio**2)))


def _bias_scale(fit: Fit, outcome: int, coefficients: Mapping[int, float]) -> AsymptoticallyLinear:
    """`sigma(t) nu` at the reported times."""
    return (_sigma2(fit, outcome) * _nu2(fit, coefficients)) ** 0.5


def _sigma2(fit: Fit, outcome: int) -> AsymptoticallyLinear:
    """The mean squared residual of everybody, observed or not."""
    panel, by_split = fit.sample.panels[outcome], []
    for fitted in fit.fitted[outcome]:
        blocks = list(fitted.residuals(CR2))
        weights = fit.sample.weights[:, None] * np.hstack([block.weights for block in blocks])
        squares = weights * np.hstack([block.values for block in blocks]) ** 2
        by_split.append(mean(panel.around_times(squares)) / mean(panel.around_times(weights)))
    return total(by_split) / len(by_split)


def _nu2(fit: Fit, coefficients: Mapping[int, float]) -> AsymptoticallyLinear:
    """The debiased `mean(2 m(alpha) - alpha²)`, for the estimand m and Riesz representer alpha."""
    weights = fit.sample.weights[:, None]
    means = (
        mean(weights * _riesz_score(fit, split, coefficients)[:, None]) for split in fit.splits
    )
    return total(means) / mean(weights) / len(fit.splits)


def _riesz_score(fit: Fit, split: Split, coefficients: Mapping[int, float]) -> Floats:
    sample, tilt, arms = fit.sample, split.weighting.tilt, list(coefficients)
    target_share = sample.weights @ tilt.target_weight / sample.n
    square = (tilt.inverse_propensity * np.isin(sample.arm, arms) / target_share) ** 2
    with np.errstate(invalid="ignore"):
        score = 2 * tilt.target_weight * tilt.by_arm[:, arms].sum(axis=1) / target_share**2 - square
    # Poor overlap can make the debiased form negative.
    return np.asarray(score if 0 < sample.weights @ score < np.inf else square)


def _benchmark_strength(
    fit: Fit, names: Sequence[str], contrasts: Sequence[Mapping[int, float]]
) -> tuple[float, float]:
    """The `cf_y` and `cf_d` of a confounder like these covariates, from a refit without them.

    They are DoubleML's gain statistics, where "short" is the refit:

        cf_y = sigma²_short / sigma² - 1,    cf_d = nu² / nu²_short - 1.

    sigma² is summed over the times. With several outcomes or contrasts, each gain is the largest.
    """
    sample = fit.sample
    if fit.plan.learners.outcome.is_given or fit.plan.learners.propensity.is_given:
        raise FateError("benchmark= refits both models, so it cannot work with supplied values.")
    terms = {*sample.outcome_covariates.terms, *sample.propensity_covariates.terms}
    known = sorted({name for term in terms for name in (*term.variables, term.label)})
    for name in names:
        if name not in known:
            raise FateError(
                f"benchmark= names {name!r}, which is not a covariate. {suggestion(name, known)}"
            )

    def without_benchmark(covariates: DesignMatrix) -> DesignMatrix:
        return covariates.without(
            [t for t in covariates.terms if {*t.variables, t.label} & set(names)]
        )

    short = refit(
        fit,
        replace(
            sample,
            outcome_covariates=without_benchmark(sample.outcome_covariates),
            propensity_covariates=without_benchmark(sample.propensity_covariates),
        ),
    )

    def residual_variance(fitted: Fit, outcome: int) -> float:
        return float(_sigma2(fitted, outcome).values.sum())

    def riesz_moment(fitted: Fit, coefficients: Mapping[int, float]) -> float:
        return _nu2(fitted, coefficients).values.item()

    cf_y = max(
        residual_variance(short, j) / (residual_variance(fit, j) or np.inf) - 1
        for j in range(len(sample.panels))
    )
    cf_d = max(
        riesz_moment(fit, coefficients) / riesz_moment(short, coefficients) - 1
        for coefficients in contrasts
    )
    return float(np.clip(cf_y, 0, 1)), float(np.clip(cf_d, 0, 1))
