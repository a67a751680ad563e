"""The named forest, boosting and network: their chosen terms, and their regression's error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin

from fate import fate
from fate.designs.pointwise.score import score
from fate.learners import stacking
from fate.learners.basis_functions import BasisFunctions
from fate.learners.stepwise import chosen_terms
from fate.learners.training import Training
from tests.studies import FORMULA, quiet, study

SHAPES = {
    "step": lambda x: 2.0 * (x[:, 0] > 0.5),
    "corner": lambda x: 3.0 * ((x[:, 0] > 0) & (x[:, 1] < 0.3)),
    "product": lambda x: x[:, 1] * x[:, 2],
    "wave": lambda x: np.sin(2 * x[:, 3]) + x[:, 0] ** 2,
}


def added_terms(x, y, clusters=None):
    clusters = np.arange(len(x)) if clusters is None else clusters
    return chosen_terms(x, y, clusters)(x).shape[1] - x.shape[1]


def test_running_totals_give_each_basis_functions_inner_products():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=90), rng.integers(0, 2, 90), rng.poisson(2, 90)])
    functions, values = BasisFunctions(x), rng.normal(size=(90, 3))
    dense = np.array([functions[index](x) for index in range(len(functions.column))])
    assert_allclose(functions.inner_products(values), dense @ values, atol=1e-10)
    assert_allclose(functions.squared_norms(values[:, 0]), dense**2 @ values[:, 0] ** 2)


@pytest.mark.parametrize("columns", [4, 40])
@pytest.mark.parametrize("shape", SHAPES)
def test_chosen_terms_recover_a_known_shape(shape, columns):
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-1.7, 1.7, (2, 1000, columns))
    y = SHAPES[shape](x) + x[:, 1] / 2 + x[:, 2] / 2 + rng.normal(size=1000)
    terms = chosen_terms(x, y[:, None], np.arange(1000))
    slopes = np.linalg.lstsq(np.c_[np.ones(1000), terms(x)], y)[0]
    truth = SHAPES[shape](new) + new[:, 1] / 2 + new[:, 2] / 2
    # A line leaves between 0.25 and 1.2.
    assert np.mean((slopes[0] + terms(new) @ slopes[1:] - truth) ** 2) < 0.08 + columns / 1000


@pytest.mark.parametrize("noise", ["normal", "heavy", "clustered"])
def test_noise_seldom_brings_in_a_term(noise):
    rng, counts = np.random.default_rng(0), []
    clusters = np.arange(400) // (20 if noise == "clustered" else 1)
    for _ in range(30):
        x, y = rng.normal(size=(400, 3))[clusters], rng.normal(size=(400, 2))[clusters]
        y *= np.exp(rng.normal(size=(400, 1)) * (noise == "heavy"))
        counts.append(added_terms(x, y, clusters))
    assert np.mean(counts) < 1.5


def training(x, y, weights=None):
    names, n = [str(j) for j in range(x.shape[1])], len(x)
    weights = np.ones(n) if weights is None else weights
    return Training(x, y, weights, np.arange(n), 0, names, [], "outcome_model")


def test_a_skewed_covariate_is_not_extrapolated():
    rng = np.random.default_rng(0)
    z = rng.normal(size=(2200, 3))
    x, truth = np.exp(1.2 * z), z[:, :1] + np.abs(z[:, 1:2])
    data = training(x[:200], truth[:200] + rng.normal(size=(200, 1)))
    found = stacking.predict(["forest"], data, x[200:], classes=False).values
    assert np.mean((found - truth[200:]) ** 2) < truth.var() / 3


def test_a_stack_follows_a_skewed_covariate_that_acts_linearly():
    rng = np.random.default_rng(0)
    x = np.exp(1.2 * rng.normal(size=(2200, 3)))
    data = training(x[:200], x[:200, :1] + rng.normal(size=(200, 1)))
    found = stacking.predict(["ols", "forest"], data, x[200:], classes=False).values
    assert np.mean((found - x[200:, :1]) ** 2) < x[:, 0].var() / 50


def mixed_with_zero(members, gain):
    """The weights, where the best mix has `1 / gain` of a model that overshoots by that factor."""

    class Overshooting(RegressorMixin, BaseEstimator):
        def fit(self, X, y):
            return self

        def predict(self, X):
            return gain * np.sin(3 * X.sum(axis=1))

    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 6))
    data = training(x, np.sin(3 * x.sum(axis=1, keepdims=True)) + rng.normal(size=(400, 1)) / 10)
    return stacking.predict([Overshooting(), *members], data, x[:5], classes=False).weights


def test_a_small_share_is_dropped_only_beside_a_calibrated_learner():
    """Neither a line nor a forest can learn this wave, so they predict about zero."""
    assert_allclose(mixed_with_zero(["ols"], gain=1.15), [0.87, 0.13], atol=0.03)
    assert_allclose(mixed_with_zero(["ols", "forest"], gain=1.15), [1, 0, 0])
    assert_allclose(mixed_with_zero(["forest"], gain=2), [0.5, 0.5], atol=0.03)


def test_a_line_is_carried_into_the_other_arm():
    rng = np.random.default_rng(0)
    x = rng.normal(size=400)
    a = rng.random(400) < expit(1.5 * x)
    data = pd.DataFrame({"x": x, "A": a, "Y": x + a + rng.normal(size=400) / 10})
    right, found = (quiet("Y ~ A | x", data, outcome_model=m, folds=2) for m in ("ols", "forest"))
    assert found.bse.item() < 1.5 * right.bse.item()


def test_a_forest_does_not_depend_on_a_covariates_units(data, curves):
    options = {"outcome_model": "forest", "propensity_model": "forest", "folds": 2}
    usual = quiet(FORMULA, data, curves, **options)
    tiny = quiet(FORMULA, data.assign(z=data.z * 2.0**-30), curves, **options)
    assert_allclose(tiny.params, usual.params)


@pytest.mark.parametrize("name", ["forest", "boosting", "mlp"])
def test_an_outcome_may_be_constant_in_one_arm(data, curves, name):
    y = curves.where(data.A == 1, 0.1, axis=0)
    assert_allclose(quiet(FORMULA, data, y, outcome_model=name, folds=2).arm(0).params, 0.1)


@pytest.mark.parametrize("model", ["forest", ["ols", "forest"]])
def test_an_arms_outcomes_have_a_total_weight_of_one_despite_random_gaps(model):
    data, curves = study(600, 2)
    curves.iloc[np.arange(600) % 5 < 3, 1] = np.nan
    options = {"propensity_model": 0.8, "dropout": "baseline", "folds": 2}
    fitted = quiet(FORMULA, data, curves, outcome_model=model, **options)._fit.first[0]
    block = fitted.block(slice(None))
    mu, weight = block.regression, block.weight * (data.A == 1).to_numpy()
    outcome_weights = score(mu, mu.residuals, {1: 1}, block.target_weight, weight).outcome_weights
    assert weight.values.mean(axis=0).max() < 0.7
    assert_allclose(outcome_weights.mean(axis=0), 1, atol=0.05)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("n", [40, 400], ids=["ridge", "least squares"])
@pytest.mark.parametrize("members", [["mlp"], ["forest", "boosting"]])
def test_the_smoother_maps_the_outcomes_to_the_predictions(members, n):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(n, 3)), rng.uniform(1, 5, n)
    y = np.abs(x[:, :2]) + rng.normal(size=(n, 2))
    found = stacking.predict(members, training(x, y, weights), x[:20] / 2, classes=False)
    assert_allclose(found.smoother.left @ (found.smoother.right.T * weights) @ y, found.values)


@pytest.mark.parametrize("name", ["forest", "boosting", "mlp"])
def test_a_wrong_propensity_leaves_the_error_that_the_right_regression_has(name):
    """The arms are far apart, which a constant propensity hides from the scores alone."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=1500)})
    data = data.assign(A=rng.random(1500) < expit(2 * data.x), Y=data.x + rng.normal(size=1500))
    options = {"propensity_model": 0.5, "folds": 3}
    right = quiet("Y ~ A | x", data, **options).bse.item()
    assert right > 1.15 * 2 / np.sqrt(1500)
    assert 0.95 < quiet("Y ~ A | x", data, outcome_model=name, **options).bse.item() / right < 1.25


@pytest.mark.parametrize("name", ["forest", "boosting", "mlp"])
def test_a_threshold_that_confounds_is_adjusted_for(name):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1.7, 1.7, (1500, 4)), columns=list("abcd"))
    high = SHAPES["corner"](data.to_numpy())
    data = data.assign(A=rng.random(1500) < expit(high / 2 - 0.5))
    data = data.assign(Y=data.A + high + rng.normal(size=1500) / 2)
    linear = fate("Y ~ A | .", data)
    found = fate("Y ~ A | .", data, outcome_model=name, propensity_model=name, folds=2)
    assert linear.params.item() - 1 > 4 * linear.bse.item()
    assert abs(found.params.item() - 1) < 2.5 * found.bse.item()


def test_a_subjects_prediction_does_not_move_with_their_own_curve():
    (data, curves), fold = study(300), np.arange(300) % 2

    def predictions(y):
        fit = quiet(FORMULA, data, y, folds=fold, outcome_model=["ols", "forest"])
        return [own.values for own in fit._fit.first[0].models.fits[1]]

    before, after = predictions(curves), predictions(curves.mul(1 + 9 * (fold == 0), axis=0))
    assert (after[0] == before[0]).all()
    assert not np.allclose(after[1], before[1])
