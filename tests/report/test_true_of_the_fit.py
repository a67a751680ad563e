"""The summary says what was fitted, and names what went badly."""

import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from fate import fate
from tests.studies import FORMULA, advice, quiet, with_gaps, words


def test_a_covariate_that_weighting_unbalances_is_named(data, curves, fit):
    wrong = np.where(data.z > 0, 0.2, 0.8)
    found = fate(FORMULA, data, curves, propensity_model=wrong)
    row = found.balance().tidy().set_index("covariate").loc["z"]
    assert f"z ({row.smd_before:.2f} to {row.smd_after:.2f})" in words(found)
    assert "worse balanced" not in words(fit)


def test_trials_are_not_called_subjects(data, curves):
    data = data.assign(mouse=data.index % 8)
    assert "Subjects: 8 (mouse)" in (text := words(fate(FORMULA, data, curves, cluster="mouse")))
    assert "Recordings: 200" in text


def test_each_outcome_has_its_own_method(data, curves):
    left = with_gaps(curves, data, "leaving")
    text = words(fate("Y + W ~ A | x", data, {"Y": curves, "W": left}))
    assert "HC2 (Y)" in text
    assert "(W)" in text


@pytest.mark.parametrize(
    ("formula", "option", "stack"),
    [
        ("Surv(time, event) ~ A | x", "outcome_model", "classifiers"),
        ("Surv(time, event) ~ A | x", "dropout_model", "classifiers"),
        ("time ~ dose(z) | x", "outcome_model", "regressors"),
        ("time ~ dose(z) | x", "propensity_model", "regressors"),
    ],
)
def test_a_stack_shows_its_weights(data, formula, option, stack):
    rng = np.random.default_rng(0)
    data = data.assign(time=rng.exponential(size=len(data)), event=rng.random(len(data)) < 0.6)
    members = {
        "classifiers": [LogisticRegression(), DecisionTreeClassifier(max_depth=1)],
        "regressors": [LinearRegression(), DecisionTreeRegressor(max_depth=1)],
    }
    assert advice(
        r"DecisionTree\w+ (\d\.\d+)",
        lambda: quiet(formula, data, folds=2, **{option: members[stack]}),
    )


def test_the_models_of_censoring_are_offered_under_true_names(data):
    data = data.assign(time=np.exp(data.z), event=data.g == "u")

    def fit(model):
        return quiet("Surv(time, event) ~ A | x", data, dropout_model=model, folds=2)

    assert "Censoring model: Cox" in words(fit("logit"))
    offered = advice(r"logit of the hazard, write (.*)\.", lambda: fit("unknown"))
    assert "Censoring model: Cox" not in words(fit(eval(offered)))
