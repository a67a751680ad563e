"""Calls whose numbers release 0.3 promised to keep: those of 0.2, and each design that it added."""

from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd

from fate import FateError, pool
from tests.release import calls_0_2
from tests.studies import quiet, study, with_gaps

WITHIN = [
    {},
    {"covariates": ""},
    {"weights": "w"},
    {"cluster": "stratum"},
    {"arms": 3},
    {"treatment": "dose(d)"},
    {"treatment": "A * g", "control": (0, "u")},
    {"treatment": "A * I(site % 2)"},
    {"left": "I(Y > 1)"},
]
NEW_SETTINGS = [{}, {"cluster": "site", "weights": "w"}, {"folds": 3}, {"n": 60}]
NEW_STUDIES = [
    "competing risks", "baseline curve", "baseline curve with gaps", "exposure",
    "exposure on a curve", "imputed", "indicator",
]  # fmt: skip
CALLS = [
    *calls_0_2.CALLS,
    *({"study": "complete", "within": "site", **setting} for setting in WITHIN),
    *({"study": "gaps", "within": "site", **setting} for setting in WITHIN[:3]),
    *({"study": name, **setting} for name, setting in product(NEW_STUDIES, NEW_SETTINGS)),
    *({"study": "competing risks", **setting} for setting in calls_0_2.WITH_ARMS),
    *(
        {"study": name, "treatment": "A * g", "control": (0, "u")}
        for name in calls_0_2.STUDIES[:-1]
    ),
    {"study": "gaps", "dropout": "baseline"},
    {"study": "gaps", "times": 70},
    {"study": "dose with gaps", "dropout": "baseline"},
    {"study": "leaving", "left": "round(exp(Y / 2))", "outcome_model": "poisson"},
    {"study": "leaving", "left": "I(Y > 1)"},
]


def fitted(call):
    if call["study"] not in NEW_STUDIES:
        return calls_0_2.fitted(call)
    options = dict(call)
    kind, n = options.pop("study"), options.pop("n", calls_0_2.N)
    data, curves = study(n, 4, arms=options.pop("arms", 2))
    subject, noise = np.arange(n), np.random.default_rng(1).normal(size=(n, 6))
    data = data.assign(site=subject // 4, w=1 + subject % 3)
    treatment = options.pop("treatment", "A")
    if kind == "competing risks":
        event, censoring = np.exp(curves[0] / 2), np.exp(1 + data.z / 3 + np.sin(subject))
        data["time"] = np.minimum(event, censoring).round(2)
        data["status"] = (event < censoring) * (1 + (noise[:, 0] > 0.5))
        return quiet(f"Surv(time, status, cause=1) ~ {treatment} | x + z", data, **options)
    if kind.startswith("baseline curve"):
        before = pd.DataFrame(noise[:, :4], columns=curves.columns)
        after = with_gaps(curves, data, "cells") if kind.endswith("gaps") else curves
        return quiet("Y ~ A | x + pre", data, {"Y": after + before, "pre": before}, **options)
    if kind.startswith("exposure"):
        exposure = pd.DataFrame(noise.cumsum(axis=1) + data[["x"]].to_numpy())
        outcome = curves.add(exposure[2], axis=0)
        outcome = outcome if kind.endswith("curve") else outcome[[0]].to_numpy()
        return quiet("Y ~ dose(E, df=3) | x + z", data, {"Y": outcome, "E": exposure}, **options)
    if kind == "indicator":
        data["z"] = data.z.where(subject % 3 > 0)
        return quiet("Y ~ A | x + z", data, curves, missing="indicator", **options)
    imputed = [data.assign(z=data.z.where(subject % 4 > 0, noise[:, k])) for k in range(3)]
    return pool([quiet("Y ~ A | x + z", each, curves, **options) for each in imputed])


DERIVED = calls_0_2.DERIVED | {
    "by a trait": lambda fit: fit.by("site > 7"),
    "coefficients": lambda fit: fit.coefficients(),
    "standardized": lambda fit: fit.standardized(),
    "pairwise": lambda fit: fit.pairwise(),
}


def estimates(call):
    fit = fitted(call)
    names = ["fit", "average"] if call["study"] == "imputed" else DERIVED
    for name in names:
        if name != "by a trait" or "within" in call:
            with suppress(FateError):  # the release refused it too, or its record will be missed
                yield name, DERIVED[name](fit)


def numbers(call):
    return {name: calls_0_2.at_three_times(estimate) for name, estimate in estimates(call)}
