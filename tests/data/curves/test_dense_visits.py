"""Many irregular readings a subject: they are pooled, unless a pooled fit cannot serve the call."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.tree import DecisionTreeClassifier

from fate import FateError, FateWarning, fate
from tests.studies import assert_same, quiet, visits, words

GRID = np.linspace(0.1, 0.9, 9)
LONG = {"id": "id", "time": "t", "grid": GRID}


def peak(t):
    return np.exp(-(((t - 0.5) / 0.06) ** 2) / 2)


def readings(effect, n=100, seed=0):
    """A trial with 35 noisy readings a subject, at random times."""
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(n), 35)
    x, level, t = rng.normal(size=n)[who], rng.normal(size=n)[who], rng.random(len(who))
    y = (x + level) / 2 + who % 2 * effect(t) + 0.7 * rng.normal(size=len(who))
    return pd.DataFrame({"id": who, "t": t, "Y": y, "A": who % 2, "x": x})


def test_the_default_keeps_a_peak_that_each_subjects_spline_flattens():
    long = readings(peak)
    assert fate("Y ~ A | x", long, **LONG).test(null=peak).pvalue > 0.05
    assert quiet("Y ~ A | x", long, **LONG, smooth="subject").test(null=peak).pvalue < 0.001


@pytest.mark.parametrize("formula", ["Y ~ A | x", "Y ~ dose(A) | x"])
def test_the_warning_states_the_true_bias(formula):
    with pytest.warns(FateWarning, match="biases the estimate.* near t 0.5,") as caught:
        fit = fate(formula, readings(peak, 400), **LONG, smooth="subject")
    stated = float(re.search(r"by about (\S+)", str(caught[0].message))[1])
    assert stated == pytest.approx(fit.params.iloc[4] - peak(0.5), abs=0.15)


def test_no_warning_where_the_splines_flatten_only_what_is_not_the_effect():
    """A spline keeps a line. The peaks are those of the mean curve and of a confounder."""
    long = readings(lambda t: t, 200)
    long["x"] += long.A
    long["Y"] += (1 + long.x) * peak(long.t)
    options = LONG | {"smooth": "subject", "penalty": 0.01}
    assert "biases the estimate" not in words(fate("Y ~ A | x", long, **options))
    with pytest.warns(FateWarning, match="biases the estimate"):
        fate("Y ~ 1", long, **options)


def test_no_warning_of_a_bias_that_is_clear_but_small_beside_the_error():
    long = readings(peak)
    long["Y"] += 20 * np.random.default_rng(1).normal(size=100)[long.id]
    assert "biases the estimate" not in words(fate("Y ~ A | x", long, **LONG, smooth="subject"))


def with_a_pause(long):
    return long[~long.t.between(0.4, 0.6)]


def with_one_negative_reading(long):
    return long.assign(Y=(long.Y + 9).mask(long.index == 20, -0.1))


PREDICTIONS = dict.fromkeys((0, 1), pd.DataFrame(np.zeros((60, 9)), columns=GRID))
TREE = DecisionTreeClassifier(max_depth=1, min_samples_leaf=10)


@pytest.mark.parametrize(
    ("treatment", "change", "options", "reason"),
    [
        ("dose(z)", None, {}, "dose() takes each time"),
        ("A", with_a_pause, {"grid": [0.49, 0.51]}, "too few visits lie near"),
        ("A", None, {"outcome_model": PREDICTIONS, "grid": np.r_[-1, GRID]}, "a pooled fit needs"),
        ("A", with_one_negative_reading, {"outcome_model": "poisson"}, "some readings are outside"),
        ("A", None, {"dropout_model": TREE, "clip": 0, "grid": [0.01, 0.5]}, "with clip=0"),
    ],
)
def test_each_subject_is_smoothed_where_pooling_cannot_serve(treatment, change, options, reason):
    long = visits(60, 40) if change is None else change(visits(60, 40))
    automatic, by_name = (
        quiet(f"Y ~ {treatment} | x", long, **LONG | options, smooth=smooth)
        for smooth in ("auto", "subject")
    )
    assert_same(automatic, by_name)
    assert f"not pooled, because {reason}" in words(automatic)
    assert "not pooled" not in words(by_name)


def test_few_visits_are_never_smoothed_by_subject_unasked():
    with pytest.raises(FateError, match="would be pooled"):
        fate("Y ~ dose(z) | x", visits(60, 29), **LONG)
    with pytest.raises(FateError, match="At every time"):
        fate("Y ~ A | x", with_a_pause(visits(60, 30)), **LONG | {"grid": [0.49, 0.51]})


@pytest.mark.parametrize("options", [{}, {"folds": 2}, {"estimator": "ipw"}])
def test_a_pooled_glm_gives_its_coefficient_curves(options):
    long = visits(200, 30)
    long["Y"] = expit(long.t - 0.5 * long.A + 0.4 * long.x)
    fit = quiet("Y ~ A | x", long, **LONG, outcome_model="logit", **options)
    assert fit.smoothing.method == "pooled"
    for arm, table in fit.outcome_fit.items():
        assert_allclose(table, np.column_stack([GRID - 0.5 * arm, np.full(9, 0.4)]), atol=0.03)
