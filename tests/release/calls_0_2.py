"""Calls whose numbers release 0.2 promised to keep: the defaults, and every kind of study."""

from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

from fate import FateError
from tests.release.calls_0_1 import name_of
from tests.studies import FORMULA, quiet, study, visits, with_gaps

N = 180
STUDIES = ["complete", "gaps", "leaving", "irregular", "survival", "dose"]
SETTINGS = [
    {},
    {"covariates": ""},
    {"cluster": "site"},
    {"weights": "w"},
    {"strata": "stratum", "cluster": "site", "weights": "w"},
    {"serial": "day"},
    {"folds": 1},
    {"folds": 3},
    {"folds": 3, "repeats": 2, "cluster": "site"},
    {"folds": 3, "covariates": "| x + C(g) | x + C(g)", "models": "scikit-learn"},
    {"n": 40},
]
WITH_ARMS = [
    {"arms": 3},
    {"arms": 3, "weights": "w"},
    {"estimator": "ipw"},
    {"estimator": "or"},
    {"estimand": "att"},
    {"estimand": "overlap"},
    {"propensity_model": "probit"},
    {"propensity_model": 0.5},
    {"treatment": "1"},
]
CALLS = [
    *({"study": name, **setting} for name, setting in product(STUDIES, SETTINGS)),
    *({"study": name, **setting} for name, setting in product(STUDIES[:-1], WITH_ARMS)),
    *({"study": name, "outcome_model": "ancova"} for name in STUDIES[:4]),
    *({"study": name, "left": "I(Y > 1)", "outcome_model": "logit"} for name in STUDIES[:3]),
    {"study": "complete", "left": "I(Y > 4)"},
    {"study": "complete", "left": "round(exp(Y / 2))", "outcome_model": "poisson"},
    {"study": "complete", "left": "exp(Y)", "n": 60},
    {"study": "complete", "covariates": "| baseline(Y) + ns(x, 3)"},
    {"study": "complete", "covariates": "| x + C(stratum) + C(site % 7)", "n": 40},
    {"study": "complete", "covariates": "| I(d > 1.9) + z", "n": 40},
    {"study": "complete", "covariates": "", "folds": 1, "cluster": "site"},
    {"study": "complete", "treatment": "A:g", "control": (0, "u")},
    {"study": "complete", "times": 400},
    {"study": "complete", "times": 400, "folds": 3},
    {"study": "gaps", "times": 16},
    {"study": "gaps", "dropout": "history"},
    {"study": "leaving", "dropout": "baseline"},
    {"study": "leaving", "times": 20},
    {"study": "irregular", "smooth": "subject"},
    {"study": "irregular", "penalty": 1e-3},
    {"study": "irregular", "dropout": "baseline"},
    {"study": "survival", "grid": [1, 2, 3]},
    {"study": "dose", "treatment": "dose(d, df=3)"},
    {"study": "dose", "covariates": "| x | x + z"},
    {"study": "dose with gaps"},
    {"study": "surface"},
    {"study": "two outcomes"},
    {"study": "scalar"},
]


def fitted(call):
    options = dict(call)
    kind, n, arms = options.pop("study"), options.pop("n", N), options.pop("arms", 2)
    data, curves = study(n, options.pop("times", 4), arms=arms)
    subject = np.arange(n)
    data = data.assign(
        id=subject, site=subject // 4, stratum=subject // 20, day=subject, w=1 + subject % 3
    )
    data["d"] = data.A + np.sin(7 * data.x) + np.cos(9 * data.z)
    left, treatment = "Y", "dose(d)" if kind.startswith("dose") else "A"
    if kind in ("gaps", "dose with gaps"):
        curves = with_gaps(curves, data, "cells")
    elif kind == "leaving":
        curves = with_gaps(curves, data.assign(x=data.x + curves.shape[1] / 4), "leaving")
    elif kind == "irregular":
        data, curves = visits(n, arms=arms)[["id", "t", "Y"]].merge(data, on="id"), None
        data = data[np.arange(len(data)) % 6 <= 3 + data.id % 4]
        options |= {"id": "id", "time": "t", "grid": 11}
    elif kind == "survival":
        event, censoring = np.exp(curves[0] / 2), np.exp(1 + data.z / 3 + np.sin(subject))
        data = data.assign(time=np.minimum(event, censoring).round(2), event=event < censoring)
        left, curves = "Surv(time, event)", None
    elif kind == "surface":
        curves, options["grid"] = curves.to_numpy().reshape(n, 2, 2), ([0, 1], [0, 5])
    elif kind == "two outcomes":
        left, curves = "Y + W", {"Y": curves, "W": with_gaps(curves**2, data, "leaving")}
    elif kind == "scalar":
        data, curves = data.assign(Y=curves[0]), None
    if options.pop("models", None):
        regression = treatment != "A"
        options["propensity_model"] = LinearRegression() if regression else LogisticRegression()
        if kind != "survival":
            options["outcome_model"] = LinearRegression()
        if not regression:  # solved to the end, so that scikit-learn's version does not matter
            options["propensity_model"].set_params(solver="newton-cholesky", tol=1e-12)
    covariates = options.pop("covariates", FORMULA.removeprefix("Y ~ A "))
    formula = f"{options.pop('left', left)} ~ {options.pop('treatment', treatment)} {covariates}"
    return quiet(formula, data, curves, **options)


DERIVED = {
    "fit": lambda fit: fit,
    "average": lambda fit: fit.average(),
    "arm": lambda fit: fit.arm(1),
    "ratio": lambda fit: fit.ratio(),
    "by": lambda fit: fit.by("x > 0"),
    "project": lambda fit: fit.project("z"),
    "bound": lambda fit: fit.sensitivity(0.05, 0.04).lower,
}


def estimates(call):
    fit = fitted(call)
    for name, derive in DERIVED.items():
        with suppress(FateError):  # the release refused it too, or its record will be missed
            yield name, derive(fit)


def three_labels(estimate):
    rows = np.unique(np.linspace(0, len(estimate.params) - 1, 3).astype(int))
    return estimate.params.index[rows].to_frame().astype(str).agg(" ".join, axis=1).tolist()


def at_three_times(estimate, labels=None):
    """The estimates, standard errors, degrees of freedom and band: by default at both ends too."""
    table = pd.concat([estimate.params, estimate.bse, estimate.df, estimate.conf_band()], axis=1)
    rows = np.unique(np.linspace(0, len(table) - 1, 3).astype(int))
    if labels:
        everywhere = table.index.to_frame().astype(str).agg(" ".join, axis=1).tolist()
        rows = [everywhere.index(label) for label in labels]
    return [[float(f"{x:.9g}") for x in row] for row in table.to_numpy()[rows]]


def numbers(call):
    return {name: at_three_times(estimate) for name, estimate in estimates(call)}


def survival_labels():
    """Where those curves' numbers were taken, since later releases report more times."""
    calls = [call for call in CALLS if call["study"] == "survival"]
    return {name_of(c): {name: three_labels(e) for name, e in estimates(c)} for c in calls}
