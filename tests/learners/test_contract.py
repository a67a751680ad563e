"""Any estimator that keeps scikit-learn's conventions works as its plain twin does."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import ensemble
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVC, SVR

from fate import FateError, FateWarning, fate
from tests.studies import FORMULA, assert_same, quiet, study, with_gaps, words


class Backwards(LogisticRegression):
    def fit(self, x, y):
        self.inner_ = LogisticRegression().fit(x, y)
        self.classes_ = np.roll(self.inner_.classes_, 1)
        return self

    def predict_proba(self, x):
        return np.roll(self.inner_.predict_proba(x), 1, axis=1)


class OneColumn(LogisticRegression):
    def predict_proba(self, x):
        return super().predict_proba(x)[:, 1:]


@pytest.mark.parametrize(("model", "arms"), [(Backwards, 2), (Backwards, 3), (OneColumn, 2)])
def test_probabilities_are_read_by_class(model, arms):
    given = FORMULA, *study(300, arms=arms)
    expected = fate(*given, propensity_model=LogisticRegression())
    assert_same(fate(*given, propensity_model=model()), expected)


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("times", [1, 3])
@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(SelectKBest(f_regression, k=2), LinearRegression()),
        MultiOutputRegressor(LinearRegression()),
        ensemble.VotingRegressor([("a", LinearRegression()), ("b", LinearRegression())]),
        TransformedTargetRegressor(LinearRegression(), func=np.negative, inverse_func=np.negative),
        GridSearchCV(LinearRegression(), {"fit_intercept": [True]}, cv=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_wrapped_least_squares_is_least_squares_with_its_weights(model, times, routing):
    data, curves = study(200, times)
    given = {"weights": 1 + data.index % 5, "folds": 2}
    with sklearn.config_context(enable_metadata_routing=routing):
        found = fate(FORMULA, data, curves, outcome_model=model, **given)
    assert_allclose(found.params, fate(FORMULA, data, curves, **given).params)


class Spy(Ridge):
    weights = []  # noqa: RUF012

    def fit(self, x, y, sample_weight=None):
        self.weights.append(len(np.unique(sample_weight)))
        return super().fit(x, y, sample_weight)


def test_stacking_estimators_take_weights_if_all_their_members_do(data, curves):
    given = {"weights": 1 + data.index % 5, "folds": 2}
    Spy.weights.clear()
    fate(
        FORMULA, data, curves, **given,
        outcome_model=ensemble.StackingRegressor([("a", Spy())], cv=2),
        propensity_model=ensemble.StackingClassifier([("a", LogisticRegression())], cv=2),
    )  # fmt: skip
    assert set(Spy.weights) == {5}
    blind = ensemble.StackingRegressor([("a", Ridge()), ("b", KNeighborsRegressor())], cv=2)
    with pytest.warns(FateWarning, match="takes no sampling weights"):
        fate(FORMULA, data, curves, outcome_model=blind, **given)


def test_a_poisson_regressor_is_fitted_to_each_times_counts(data, curves):
    counts = np.exp(curves / 3).round().assign(none=0.0).rename(columns={"none": 2.0})
    found = fate(FORMULA, data, counts, outcome_model=PoissonRegressor(), folds=2)
    alone = fate(FORMULA, data.assign(Y=counts[0.4]), outcome_model=PoissonRegressor(), folds=2)
    assert_allclose(found.params[[0.4, 2.0]], [alone.params.item(), 0])
    gaps = with_gaps(counts, data, "cells")
    assert quiet(FORMULA, data, gaps, outcome_model=PoissonRegressor(), folds=2).bse[0.4] > 0


def test_the_wrong_kind_of_estimator_is_named(data, curves):
    with pytest.raises(FateError, match="SVR has no predict_proba"):
        fate(FORMULA, data, curves, propensity_model=SVR())
    with pytest.raises(FateError, match="SVC is a classifier"):
        fate(FORMULA, data, curves, outcome_model=SVC())


def doubled_if_configured(x):
    return x * (2 if sklearn.get_config()["working_memory"] == 7 else 1)


def test_workers_get_the_callers_config(data, curves):
    model = make_pipeline(FunctionTransformer(doubled_if_configured), Ridge(400))
    with sklearn.config_context(working_memory=7), joblib.parallel_config("threading"):
        found = fate(FORMULA, data, curves, outcome_model=model, n_jobs=2)
    assert_same(found, fate(FORMULA, data, curves, outcome_model=Ridge(100)))


class Grumbling(Ridge):
    def fit(self, x, y):
        warnings.warn("not happy", stacklevel=1)
        return super().fit(x, y)


def test_threads_hear_their_own_warnings_and_leave_the_filters_alone(data, curves):
    def run(seed):
        return fate(FORMULA, data, curves, outcome_model=Ridge(), seed=seed).params

    before = list(warnings.filters), warnings.showwarning
    with joblib.parallel_config("threading"), pytest.warns(FateWarning, match="not happy"):
        fate(FORMULA, data, curves, outcome_model=Grumbling(), n_jobs=4)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(run, range(8)))
    assert (warnings.filters, warnings.showwarning) == before
    assert_allclose(found[3], run(3))


@pytest.mark.parametrize(
    ("category", "raised"),
    [(ConvergenceWarning, FateWarning), (DeprecationWarning, DeprecationWarning)],
)
def test_a_named_learner_hides_only_its_expected_warning(
    data, curves, monkeypatch, category, raised
):
    fit = MLPRegressor.fit

    def warning_fit(self, x, y):
        warnings.warn("lbfgs failed to converge", ConvergenceWarning, stacklevel=1)
        warnings.warn("something else", category, stacklevel=1)
        return fit(self, x, y)

    monkeypatch.setattr(MLPRegressor, "fit", warning_fit)
    with pytest.warns(raised, match="something else"):
        fate(FORMULA, data, curves, outcome_model="mlp", folds=2)


def test_named_learners_are_quiet_about_their_own_settings():
    fit = quiet(FORMULA, *study(14, 4), outcome_model="mlp", propensity_model="forest", folds=2)
    assert "warned while fitting" not in words(fit)
