"""Calls whose estimates and standard errors release 0.1 promised to keep. All name `folds`."""

from itertools import product

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

from tests.studies import FORMULA, quiet, study, visits, with_gaps

N = 180
ESTIMATORS, ESTIMANDS = ("dr", "ipw", "or"), ("ate", "att", "atc", "overlap")
SETTINGS = [
    {},
    {"cluster": "site"},
    {"weights": "w"},
    {"cluster": "site", "weights": "w", "arms": 3},
    {"gaps": "whole"},
    {"gaps": "cells"},
    {"gaps": "leaving", "weights": "w"},
    {"gaps": "cells", "times": 14, "cluster": "site"},
    {"formula": "Y ~ A"},
    {"formula": "Y ~ A", "cluster": "site", "weights": "w", "gaps": "cells"},
]
CALLS = [
    *({"estimator": e, "estimand": s, "folds": 3} for e, s in product(ESTIMATORS, ESTIMANDS)),
    *({"estimator": e, "folds": k, **s} for e, k, s in product(ESTIMATORS, (1, 5), SETTINGS)),
    {"folds": "fold"},
    {"folds": 3, "repeats": 3, "seed": 4},
    {"folds": 3, "repeats": 2, "estimand": "overlap", "gaps": "cells"},
    {"folds": 3, "normalize": True, "estimand": "overlap"},
    {"folds": 3, "normalize": True, "gaps": "cells", "times": 14, "estimand": "att"},
    {"folds": 3, "normalize": False, "estimator": "ipw", "gaps": "cells", "times": 14},
    {"folds": 3, "clip": 0.35, "propensity_model": "probit"},
    {"folds": 3, "propensity_model": 0.5, "dropout_model": 0.75, "gaps": "whole"},
    {"folds": 3, "models": "scikit-learn", "cluster": "site"},
    {"folds": 3, "models": "scikit-learn", "gaps": "cells", "estimand": "atc"},
    {"folds": 3, "models": "supplied"},
    {"folds": 3, "formula": "Y ~ A | x + C(g) | z"},
    {"folds": 3, "formula": "Y ~ 1 | x + z", "gaps": "whole"},
    {"folds": 3, "gaps": "leaving", "times": 30},
    {"folds": 3, "smooth": "subject"},
]


def name_of(call):
    return ", ".join(f"{name}={value}" for name, value in call.items())


def fitted(call):
    options = {"dropout": "baseline", "smooth": None, **call}
    arms, formula = options.pop("arms", 2), options.pop("formula", FORMULA)
    if options["smooth"]:
        long = visits(N, each=10).assign(g=lambda d: d.id % 2)
        return quiet(formula, long, id="id", time="t", grid=[0.2, 0.5, 0.8], **options)
    data, curves = study(N, options.pop("times", 3), arms=arms)
    data = data.assign(site=np.arange(N) % 45, w=1 + np.arange(N) % 4, fold=np.arange(N) % 3)
    if "gaps" in options:
        probability = data.assign(x=data.x + 5) if curves.shape[1] > 20 else data
        curves = with_gaps(curves, probability, options.pop("gaps"))
    models = options.pop("models", None)
    if models == "scikit-learn":
        options |= {"outcome_model": LinearRegression(), "propensity_model": LogisticRegression()}
    elif models == "supplied":
        options["outcome_model"] = {a: np.outer(data.x + a, [1, 1.5, 2]) for a in (0, 1)}
    return quiet(formula, data, curves, **options)


def numbers(call):
    """Estimates and standard errors of the fit and of what follows from it, at a few times."""
    fit = fitted(call)
    treated, regression = "~ A" in call.get("formula", FORMULA), call.get("estimator") == "or"
    estimates = {"fit": fit, "average": fit.average(), "cumulative": fit.cumulative()}
    if not (regression and call.get("formula") == "Y ~ A"):
        estimates |= {"by": fit.by("x > 0"), "project": fit.project("z")}
    if treated:
        estimates["arm"] = fit.arm(1)
    if treated and call.get("estimator", "dr") == "dr":
        estimates["bound"] = fit.sensitivity(0.05, 0.04).lower
    recorded = {}
    for name, estimate in estimates.items():
        some = np.linspace(0, len(estimate.params) - 1, 3).astype(int)
        values = [*estimate.params.iloc[some], *estimate.bse.iloc[some]]
        recorded[name] = [float(f"{value:.9g}") for value in values]
    return recorded
