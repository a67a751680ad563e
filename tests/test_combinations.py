"""Random combinations of every option give finite results or a `FateError`, and nothing else."""

import os
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.svm import LinearSVR
from sklearn.tree import DecisionTreeClassifier

from fate import FateError, FateWarning, compare, fate
from tests.studies import study, visits, with_gaps

BATCHES = int(os.environ.get("FATE_COMBINATIONS", 6))


def draw(rng):
    def pick(*values):
        return values[rng.integers(len(values))]

    n, arms, seed = pick(30, 90, 90, 200), pick(2, 2, 3), int(rng.integers(1000))
    shape = pick(
        "complete",
        "cells",
        "dense gaps",
        "leaving",
        "whole",
        "visits",
        "scalar",
        "surface",
        "survival",
    )
    data, curves = study(n, {"dense gaps": 15, "scalar": 1}.get(shape, 4), seed, arms)
    options, left = {}, pick("Y", "Y", "Y + W", "I(Y > 0)")
    if shape == "visits":
        data, curves = visits(n, pick(2, 6), seed, arms), None
        data["W"] = data["Y"].where(rng.random(len(data)) < 0.8) ** 2
        options = {"id": "id", "time": "t", "grid": pick(7, 15)}
    elif shape == "survival":
        data["time"], data["event"] = (
            np.exp(curves.iloc[:, 0] / 2).round(pick(1, 9)),
            rng.random(n) < 0.7,
        )
        curves, left = None, "Surv(time, event)"
    elif shape == "surface":
        y = pick(curves, with_gaps(curves, data, "cells", seed)).to_numpy().reshape(n, 2, 2)
        curves = {"Y": y, "W": y**2}
    else:
        if shape not in ("complete", "scalar"):
            curves = with_gaps(curves, data, "cells" if shape == "dense gaps" else shape, seed)
        curves = {"Y": curves, "W": curves.iloc[:, :2] ** 2}
    right = pick("", "| x", "| x + z + g", "| x * g | z", "| 1 | x", "| ns(x, 2) | 1")
    guess = np.zeros((n, {"dense gaps": 15, "scalar": 1, "visits": 7}.get(shape, 4)))
    choices = {
        "smooth": [None, "subject", "pooled"],
        "penalty": [0, 1e-3],
        "control": [1],
        "estimand": ["att", "atc", "overlap"],
        "estimator": ["ipw", "or"],
        "outcome_model": [
            "ridge",
            "ancova",
            "logit",
            LinearSVR(),
            ["ols", Ridge()],
            dict.fromkeys(range(arms), guess),
        ],
        "propensity_model": [
            "probit",
            DecisionTreeClassifier(max_depth=2),
            ["logit", LogisticRegression()],
            1 / arms,
        ],
        "dropout_model": ["probit", DecisionTreeClassifier(max_depth=2), 0.8],
        "folds": [1, 2, np.arange(n) % 3],
        "repeats": [2],
        "clip": [0, 0.1],
        "normalize": [True, False],
        "missing": ["raise", "indicator"],
        "dropout": ["history"],
        "cluster": [np.arange(n) // 3, np.arange(n) % 7],
        "strata": [np.arange(n) % 4],
        "serial": [np.arange(n) ** 1.2],
        "weights": [rng.uniform(0.2, 3, n), rng.integers(0, 6, n)],
        "seed": [1, 2],
        "progress": [False],
    }
    rare = {
        "penalty": 0.04,
        "strata": 0.12,
        "serial": 0.12,
        "smooth": 0.12,
        "dropout_model": 0.12,
        "dropout": 0.6 if shape == "leaving" else 0.08,
    }
    options |= {
        name: pick(*values)
        for name, values in choices.items()
        if rng.random() < rare.get(name, 0.22)
    }
    treatment = pick("A", "A", "A", "A", "A", "1", "dose(d)", "dose(d, df=3)")
    data["d"] = data.A + np.sin(7 * data.x) + np.cos(9 * data.z)
    if "dose" in treatment:  # most would only be refused
        options = {
            k: v
            for k, v in options.items()
            if k not in ("estimand", "estimator", "clip", "control")
        }
    return (
        f"{left} ~ {treatment} {right}",
        data,
        curves,
        {"draws": 200, **options},
    )


def numbers(table):
    assert np.isfinite(table.select_dtypes("number").to_numpy(dtype=float)).all()


def checked(estimate):
    assert np.isfinite(estimate.params).all()
    estimate.summary().as_latex()
    estimate.summary().as_html()
    assert np.isfinite(estimate.bse).all()
    numbers(estimate.tidy())
    assert 0 < estimate.test("l2").pvalue <= 1


BANDS = ("multiplier", "fast-fair", "gp-quantile")
QUESTIONS = [
    lambda fit: checked(fit.arm(1) - fit.arm(0)),
    lambda fit: checked(fit.by("g")),
    lambda fit: checked(fit.project("x + g")),
    lambda fit: checked(fit.cumulative()),
    lambda fit: checked(100 * (1 - fit.ratio())),
    lambda fit: checked(fit / fit.average()),
    lambda fit: checked(fit.arm(1)),
    lambda fit: repr(fit.tipping()),
    lambda fit: checked(fit.window(0.2, 0.8).average()),
    lambda fit: checked(pickle.loads(pickle.dumps(fit))),
    lambda fit: [numbers(fit.conf_band(method=band)) for band in BANDS],
    lambda fit: numbers(fit.intervalwise_pvalues().to_frame()),
    lambda fit: (numbers(fit.balance().tidy()), repr(fit.balance())),
    lambda fit: repr(fit.diagnostics()),
    lambda fit: (numbers(fit.sensitivity().tidy()), repr(fit.sensitivity(benchmark="x"))),
    lambda fit: (fit.curves, fit.smoothing, fit.to_fdata(), fit.propensity, fit.outcome_fit),
    lambda fit: fit.propensity_fit.summary(),
    lambda fit: (compare(fit, fit.window(0, 0.7)), fit.test_equal()),
]
PLOTS = ["effect", "pvalues", "arms", "curves", "overlap", "balance", "attendance", "surface"]


@pytest.mark.parametrize("batch", range(BATCHES))
def test_random_combinations(batch):
    fitted = 0
    for case in range(30):
        rng = np.random.default_rng([batch, case])
        formula, data, curves, options = draw(rng)
        asked = [checked, *rng.choice(QUESTIONS, 3, replace=False)]
        if case % 5 == 0:
            asked.append(lambda fit, kind=str(rng.choice(PLOTS)): fit.plot(kind))  # noqa: B008
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FateWarning)
            try:
                fit = fate(formula, data, curves, **options)
            except FateError:
                continue
            fitted += 1
            for question in asked:
                try:
                    question(fit)
                except FateError as error:
                    assert len(str(error)) > 30
        plt.close("all")
    assert fitted >= 5  # refusing everything would not do
