"""How far a hidden confounder can move an effect (Chernozhukov et al. 2022).

The bias at t is at most `strength × sigma(t) × nu`, where sigma² is the mean squared outcome
residual and nu² the second moment of the Riesz representer.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fate._arrays import Floats
from fate._errors import FateError, suggestion
from fate.engine.fit import Fit, refit
from fate.formula.matrix import DesignMatrix
from fate.inference.leverage import CR2
from fate.inference.linear import AsymptoticallyLinear, mean, total
from fate.nuisance.split import Split


def strength(cf_y: float, cf_d: float, rho: float) -> float:
    if cf_d == 1:  # only a benchmark gives that
        return np.inf if cf_y and rho else 0.0
    return float(abs(rho) * np.sqrt(cf_y * cf_d / (1 - cf_d)))


def robustness(ratio: Floats) -> Floats:
    """The common value of cf_y and cf_d at which the strength is `ratio`."""
    with np.errstate(divide="ignore"):
        return np.asarray(2 / (1 + np.sqrt(1 + 4 / ratio**2)))


def bias_scale(fit: Fit, outcome: int, coefficients: Mapping[int, float]) -> AsymptoticallyLinear:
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


def benchmark_strength(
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
