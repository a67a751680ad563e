"""Curves on the formula's right-hand side, and a confounder that is imputed."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from designs import Study, covariates, noise
from scipy.special import expit

from fate import pool

TIMES, LAGS = np.linspace(0, 1, 20), np.linspace(0, 1, 30)
EFFECT = np.sin(2 * np.pi * TIMES) / 2


def baseline_curve(rng, n, confounded):
    """The outcome follows the same time of the earlier curve, whose level may move the arm."""
    pre = noise(rng, n, TIMES)
    a = rng.random(n) < expit(pre.mean(axis=1)) if confounded else rng.permutation(n) % 2
    post = pre * (0.6 + 0.3 * TIMES) + np.outer(a, EFFECT) + 0.6 * noise(rng, n, TIMES)
    curves = {"post": post, "pre": pre}
    return Study(
        "post ~ A | pre", pd.DataFrame({"A": a}), curves, lambda _: EFFECT, {"grid": TIMES}
    )


def exposure(rng, on_curve, wrong):
    """n = 300. The lag's weights are a natural spline, and the confounder moves both curves."""
    x = rng.uniform(-1.7, 1.7, 300)
    d = np.outer(x, 1 - LAGS) + noise(rng, 300, LAGS) + noise(rng, 300, LAGS, "white") / 2
    beta = 1 + 4 * (LAGS**3 - 2 * (LAGS - 0.5).clip(0) ** 3) - 4 * LAGS
    total, times = np.trapezoid(d * beta, LAGS), TIMES[::2]
    formula, data = f"Y ~ dose(D) | {covariates(wrong)}", pd.DataFrame({"x": x})
    if not on_curve:
        data["Y"] = total + x + rng.normal(size=300)
        return Study(formula, data, {"D": d}, lambda _: beta, {"grid": {"D": LAGS}})
    y = np.outer(total, times) + np.outer(x, 1 + times) + noise(rng, 300, times)
    truth, grids = np.outer(beta, times).ravel(), {"D": LAGS, "Y": times}
    return Study(formula, data, {"Y": y, "D": d}, lambda _: truth, {"grid": grids})


@dataclass
class Imputed(Study):
    imputations: tuple[pd.DataFrame, ...] = ()

    def fit(self, **options):
        return pool(Study.fit(replace(self, data=data), **options) for data in self.imputations)


def _drawn_from_posterior(rng, x, lacking, predictors):
    """Rubin's (1987) proper imputation from a normal linear regression."""
    seen = predictors[~lacking]
    slopes, (squares,) = np.linalg.lstsq(seen, x[~lacking])[:2]
    sigma = np.sqrt(squares / rng.chisquare(len(seen) - len(slopes)))
    slopes = rng.multivariate_normal(slopes, sigma**2 * np.linalg.inv(seen.T @ seen))
    return np.where(lacking, predictors @ slopes + sigma * rng.normal(size=len(x)), x)


def imputed(rng):
    """n = 300. A quarter lack the confounder, more so among the treated and at high outcomes."""
    x = rng.normal(size=300)
    a = rng.random(300) < expit(0.7 * x)
    y = x[:, None] + np.outer(a, EFFECT) + noise(rng, 300, TIMES) + rng.normal(size=(300, 20)) / 2
    lacking = rng.random(300) < expit(-1.45 + 0.5 * a + 0.4 * y.mean(axis=1))
    predictors = np.column_stack([np.ones(300), a, y])
    tables = tuple(
        pd.DataFrame({"A": a, "x": _drawn_from_posterior(rng, x, lacking, predictors)})
        for _ in range(10)
    )
    return Imputed("Y ~ A | x", tables[0], y, lambda _: EFFECT, {"grid": TIMES}, imputations=tables)


DESIGNS = {
    "A baseline curve, 20 randomised": partial(baseline_curve, n=20, confounded=False),
    "A baseline curve that confounds, n = 300": partial(baseline_curve, n=300, confounded=True),
    **{
        f"An exposure curve on {outcome}, {model} model wrong": partial(
            exposure, on_curve=outcome == "a curve", wrong=wrong
        )
        for outcome in ("one value", "a curve")
        for model, wrong in (("outcome", "outcome"), ("dose", "weights"))
    },
    "Ten imputations of a confounder that a quarter lack": imputed,
}
