"""Covariate means by arm, before and after weighting."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate.nuisance.crossfit import CrossFit

IMBALANCE = 0.1  # the customary limit on a standardised difference


def analysis_weights(fit: CrossFit) -> Floats:
    """Each subject's sampling weight times their inverse-propensity weight."""
    return fit.sample.weights * np.mean([split.tilt.own for split in fit.splits], axis=0)


def _covariates(fit: CrossFit) -> dict[str, Floats]:
    """Both models' columns, with every level of a factor, the reference too."""
    found: dict[str, Floats] = {}
    for design in (fit.sample.propensity_covariates, fit.sample.outcome_covariates):
        for term, columns in design.columns_by_term().items():
            if term.kind == "category":
                factor = design.factors[term.label]
                name = (
                    term.variables[0]
                    if term.label.endswith(f"({term.variables[0]})")
                    else term.label
                )
                levels = list(enumerate(factor.categories))
                for j, level in levels[1:] if len(levels) == 2 else levels:
                    shown = f"{level:g}" if isinstance(level, float) else level
                    found[f"{name} = {shown}"] = (factor.codes == j) * 1.0
            else:
                found |= {design.names[j]: design.matrix[:, j] for j in columns}
    return found


def balance(fit: CrossFit) -> pd.DataFrame:
    """A row for each covariate and each arm other than the control.

    Both differences are over the same standard deviation, from before weighting: the treated's
    for the ATT, the controls' for the ATC, and otherwise the root mean of the arms' variances.
    """
    sample, after = fit.sample, analysis_weights(fit)

    def means(values: Floats, weights: Floats) -> Floats:
        return np.bincount(sample.arm, weights * values) / np.bincount(sample.arm, weights)

    squares = (
        np.bincount(sample.arm, sample.weights**2) / np.bincount(sample.arm, sample.weights) ** 2
    )
    rows = []
    for name, values in _covariates(fit).items():
        raw, weighted = means(values, sample.weights), means(values, after)
        variances = means((values - raw[sample.arm]) ** 2, sample.weights) / (1 - squares)
        variance = {"att": variances[1], "atc": variances[0]}.get(fit.options.estimand, 0)
        spread = np.sqrt(variance or variances.mean()) or np.nan
        for arm, level in enumerate(sample.units.levels[1:], 1):
            rows.append([
                name, level, raw[0], raw[arm], (raw[arm] - raw[0]) / spread,
                weighted[0], weighted[arm], (weighted[arm] - weighted[0]) / spread,
            ])  # fmt: skip
    columns = ["covariate", "contrast"]
    columns += [
        f"{name}_{when}" for when in ("before", "after") for name in ("control", "treated", "smd")
    ]
    return pd.DataFrame(rows, columns=columns)


def correlations(fit: CrossFit, dose: Floats, expected: Floats) -> pd.DataFrame:
    """Of each covariate with a dose, and with what its model leaves."""

    def correlation(a: Floats, b: Floats) -> float:
        spread = np.cov(a, b, aweights=fit.sample.weights)
        return float(spread[0, 1] / (np.sqrt(spread[0, 0] * spread[1, 1]) or np.inf))

    rows = [
        [name, correlation(values, dose), correlation(values, dose - expected)]
        for name, values in _covariates(fit).items()
    ]
    return pd.DataFrame(rows, columns=["covariate", "correlation_before", "correlation_after"])
