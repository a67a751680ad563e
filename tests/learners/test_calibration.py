"""Calibration and stacking, with simple models standing in for the forest."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression, RidgeCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from fate.learners import stacking
from fate.learners.stepwise import chosen_terms
from tests.learners.test_named import training


class Neighbours(KNeighborsRegressor):
    """Keeps what it was fitted to."""

    training_sets = ()

    def fit(self, X, y):
        Neighbours.training_sets += ((X, y),)
        return super().fit(X, y)


class Column(RegressorMixin, BaseEstimator):
    """Predicts a column of the covariates, or takes it for the second class's probability."""

    def __init__(self, column=0):
        self.column = column

    def fit(self, X, y, sample_weight=None):
        return self

    def predict(self, X):
        return X[:, self.column]

    def predict_proba(self, X):
        return np.column_stack([1 - self.predict(X), self.predict(X)])


@pytest.fixture(autouse=True)
def _stand_ins(monkeypatch):
    Neighbours.training_sets = ()
    monkeypatch.setattr("fate.learners.named.regressor", lambda *_: Neighbours())
    monkeypatch.setattr("fate.learners.named.classifier", lambda *_: Column())


@pytest.mark.parametrize("n", [119, 120], ids=["ridge", "least squares"])
def test_curves_are_regressed_on_the_terms_and_four_held_out_scores(n):
    """The intercept, two covariates, one term and four scores make 8 columns, and 15 × 8 = 120."""
    rng = np.random.default_rng(0)
    x = np.column_stack([np.arange(n) % 3, rng.normal(size=n)])
    y = 3 * (x[:, :1] == 1) + rng.normal(size=(n, 6))
    new = x[:10] + np.array([0, 0.1])
    predictions = stacking.predict(["forest"], training(x, y), new, classes=False).values

    scores = PCA().fit_transform(y)
    terms, leading = chosen_terms(x, scores, np.arange(n)), scores[:, :4] / np.sqrt(y.var(0).sum())
    assert terms(x).shape[1] == 3
    held_out, averaged = np.empty((n, 4)), 0
    for trained_on, response in Neighbours.training_sets:
        rows = np.isin(x[:, 1], trained_on)
        assert_allclose(np.abs(response), np.abs(leading[rows]))  # an axis has either sign
        model = KNeighborsRegressor().fit(x[rows], leading[rows])
        held_out[~rows] = model.predict(x[~rows])
        averaged += model.predict(new) / 3
    last = RidgeCV(np.logspace(-3, 5, 17)) if n < 120 else LinearRegression()
    regression = make_pipeline(StandardScaler(), last).fit(np.hstack([terms(x), held_out]), y)
    assert_allclose(predictions, regression.predict(np.hstack([terms(new), averaged])), 0, 1e-8)


@pytest.mark.parametrize("true_slope", [0.3, -0.3], ids=["overconfident", "backwards"])
def test_platt_scaling_is_a_penalised_logit_on_the_learners_log_odds(true_slope):
    rng = np.random.default_rng(0)
    p, weights = expit(rng.normal(0, 5, 90)), rng.uniform(0.5, 1.5, 90)
    log_odds = np.log(p.clip(0.001) / (1 - p).clip(0.001))
    a = rng.random(90) < expit(0.5 + true_slope * log_odds)

    def loss(params):
        """The two classes' offsets are ± half of the intercept."""
        intercept, slope = params
        index = intercept + slope * log_odds
        log_likelihood = weights @ (a * index - np.logaddexp(0, index))
        return ((slope - 1) ** 2 + intercept**2 / 2) / 2 - log_likelihood

    intercept, slope = minimize(loss, [0, 1], bounds=[(None, None), (0, None)]).x
    data = training(p[:, None], np.eye(2)[a * 1], weights)
    calibrated = stacking.predict(["forest"], data, p[:, None], classes=True).values
    assert_allclose(calibrated[:, 1], expit(intercept + slope * log_odds), 0, 1e-4)


def test_two_members_weights_are_a_weighted_regression_on_their_difference():
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(60, 2)), rng.exponential(size=60)
    y, difference = x.mean(axis=1) + rng.normal(size=60), x[:, 0] - x[:, 1]
    share = weights @ (difference * (y - x[:, 1])) / (weights @ difference**2)
    data = training(x, y[:, None], weights)
    stack = stacking.predict([Column(0), Column(1)], data, x, classes=False)
    assert_allclose(stack.weights, [share, 1 - share])


@pytest.mark.parametrize(("best", "weight"), [(0.009, 0), (0.011, 0.011)])
def test_a_member_with_under_a_hundredth_of_the_weight_is_left_out(best, weight):
    x = np.random.default_rng(0).normal(size=(30, 2))
    data = training(x, x @ [[best], [1 - best]])
    stack = stacking.predict([Column(0), Column(1)], data, x, classes=False)
    assert_allclose(stack.weights, [weight, 1 - weight])


def test_a_stack_of_probabilities_keeps_a_small_share_of_a_calibrated_learner():
    """The "forest" says one half for everybody, and the truth is 15% of the way to that."""
    x = np.column_stack([np.full(60, 0.5), np.linspace(0, 1, 60)])
    truth = x @ [0.15, 0.85]
    data = training(x, np.column_stack([1 - truth, truth]))
    stack = stacking.predict(["forest", Column(1)], data, x, classes=True)
    assert_allclose(stack.weights, [0.15, 0.85], 1e-4)


def test_a_stacks_smoother_gives_the_outcomes_a_total_weight_of_one():
    """Only the calibrated member has a smoother, and it has about half of the weight."""

    class Wave(Column):
        def predict(self, X):
            return 2 * np.sin(99 * X[:, 0])

    x = np.random.default_rng(0).normal(size=(90, 2))
    data = training(x, np.sin(99 * x[:, :1]))
    stack = stacking.predict(["forest", Wave()], data, x, classes=False)
    assert 0.25 < stack.weights[0] < 0.75
    assert_allclose((stack.smoother.left @ stack.smoother.right.T).sum(axis=1), 1)
