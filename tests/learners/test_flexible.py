import pickle

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.svm import LinearSVC

from fate import FateError, FateWarning, fate
from fate.learners import FunGCN
from tests.studies import FORMULA, assert_same, quiet, study, visits, with_gaps, words

FORESTS = {
    "outcome_model": RandomForestRegressor(5),
    "propensity_model": ["logit", RandomForestClassifier(5, min_samples_leaf=10)],
}


class OneOutput(RegressorMixin, BaseEstimator):
    fits = 0

    def fit(self, X, y):
        assert y.ndim == 1
        OneOutput.fits += 1
        self.model_ = LinearRegression().fit(X, y)
        return self

    def predict(self, X):
        return self.model_.predict(X)


class Spy(OneOutput):
    """Fails if it is asked about a subject whom it was trained on."""

    def fit(self, X, y):
        self.seen_ = X[:, 0].copy()
        return super().fit(X, y)

    def predict(self, X):
        assert not np.isin(X[:, 0], self.seen_).any()
        return super().predict(X)


class SpyClassifier(Spy):
    def predict_proba(self, X):
        p = Spy.predict(self, X).clip(0.2, 0.8)
        return np.column_stack([1 - p, p])


@pytest.mark.parametrize("stack", [False, True])
def test_no_model_predicts_a_subject_that_it_saw(data, curves, stack):
    models = [[Spy(), "ols"], [SpyClassifier(), "logit"]] if stack else [Spy(), SpyClassifier()]
    options = dict(zip(["outcome_model", "propensity_model"], models, strict=True))
    quiet(FORMULA, data, with_gaps(curves, data, "whole"), **options, dropout_model=models[1])
    with pytest.raises(FateError, match="AssertionError"):
        quiet(FORMULA, data, curves, **options, folds=1)


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("model", ["ols", [OneOutput(), KNeighborsRegressor(), "ridge"]])
def test_a_subjects_predictions_do_not_move_with_their_own_data(data, curves, model, gaps):
    """So no basis, stacking weight, calibration or filled-in training curve saw them either."""
    curves, fold = with_gaps(curves, data, "cells") if gaps else curves, np.arange(200) % 3
    own = np.flatnonzero(fold == 0)

    def predictions(table, y):
        models = {"outcome_model": model, "propensity_model": ["logit", "boosting"]}
        fit = quiet(FORMULA, table, y, folds=fold, dropout="baseline", **models)
        step, other = fit._fit.first[0].models, np.flatnonzero(fold == 1)
        return step.fits[1][0].predict(own), fit.propensity[own], step.fits[1][1].predict(other)

    before = predictions(data, curves)
    data.loc[own, "A"] = 1 - data.A[own]
    curves.iloc[own] *= np.linspace(-30, 30, 6)
    after = predictions(data, curves)
    assert_array_equal(after[0], before[0])
    assert_array_equal(after[1], before[1])
    assert not np.allclose(after[2], before[2])


def test_a_single_output_regressor_is_fitted_to_a_few_components(data):
    rng, t = np.random.default_rng(1), np.linspace(0, 1, 200)
    scores = data[["x", "z", "A"]].to_numpy() + rng.normal(size=(200, 3))
    y, OneOutput.fits = scores @ [t, np.sin(6 * t), np.cos(9 * t)], 0
    found = fate(FORMULA, data, y, grid=t, outcome_model=OneOutput())
    assert OneOutput.fits == 3 * 2 * 5
    assert_allclose(found.params, fate(FORMULA, data, y, grid=t, folds=5).params, 0, 1e-8)


def test_learners_are_cloned_and_seeded(data, curves):
    before = pickle.dumps(FORESTS)
    fold = np.arange(200) % 2
    a, b, c = (quiet(FORMULA, data, curves, **FORESTS, folds=fold, seed=s) for s in (0, 0, 1))
    assert pickle.dumps(FORESTS) == before
    assert a.params.equals(b.params)
    assert not a.params.equals(c.params)
    assert "no nuisance correction for the outcome or propensity model" in words(a)


def test_workers_and_a_dask_cluster_give_the_serial_result(data, curves):
    def tidy(**options):
        return quiet(FORMULA, data, curves, **FORESTS, repeats=2, folds=2, **options).tidy()

    serial = tidy()
    assert tidy(n_jobs=2).equals(serial)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client, joblib.parallel_config("dask"):
        assert tidy(n_jobs=-1).equals(serial)
        replications = joblib.Parallel(-1)(
            joblib.delayed(fate)(FORMULA, data, curves, seed=seed) for seed in (0, 1)
        )
        assert replications[1].tidy().equals(fate(FORMULA, data, curves, seed=1).tidy())
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_a_stack_weighs_the_better_member_and_shows_it(data, curves):
    found = fate(
        FORMULA, data, curves.add(20 * data.x, axis=0), outcome_model=[DummyRegressor(), "ols"]
    )
    assert "DummyRegressor 0.00, ols 1.00" in words(found)


def test_a_pipeline_may_pick_columns_by_name(data, curves):
    pick = make_pipeline(make_column_transformer(("passthrough", ["x"])), LinearRegression())
    expected = fate("Y ~ A | x | x + z", data, curves, folds=5).params
    assert_allclose(fate(FORMULA, data, curves, outcome_model=pick).params, expected)


def test_sampling_weights_reach_the_learners_or_the_user_is_told(data, curves):
    options = {"weights": 1 + data.index % 5, "clip": 0, "folds": 5}
    models = {"outcome_model": LinearRegression(), "propensity_model": DummyClassifier()}
    found = fate(FORMULA, data, curves, **models, **options)
    assert_allclose(found.params, fate(FORMULA + " | 1", data, curves, **options).params)
    with pytest.warns(FateWarning, match="takes no sampling weights"):
        fate(FORMULA, data, curves, outcome_model=KNeighborsRegressor(), **options)


@pytest.mark.parametrize("name", ["ridge", "mlp"])
def test_named_learners_scale_their_own_inputs(data, curves, name):
    wild = data.assign(x=1e6 * data.x + 1e7, z=data.z / 1e6)
    a = fate(FORMULA, data, curves, outcome_model=name, folds=2)
    b = fate(FORMULA, wild, 1e4 * curves + 1e6, outcome_model=name, folds=2)
    assert_allclose(b.params / 1e4, a.params, 0, a.bse.min() / 5)


@pytest.mark.parametrize("name", ["forest", "boosting", "mlp"])
def test_named_propensities_are_calibrated(name):
    """In a trial, a raw forest's probabilities scatter widely about the true one."""
    data, curves = study(600)
    data["A"] = np.random.default_rng(1).random(600) < 0.3
    p = fate(FORMULA, data, curves, propensity_model=name, folds=2).propensity
    assert np.sqrt(np.mean((p - 0.3) ** 2)) < 0.06


@pytest.mark.parametrize("shape", ["gaps", "history", "visits"])
@pytest.mark.parametrize("name", ["ridge", "forest", "boosting", "mlp", "fungcn"])
def test_every_learner_takes_incomplete_curves_and_several_outcomes(name, shape):
    if name == "fungcn":
        pytest.importorskip("torch")
    data, curves = study(300, 3)
    if shape == "visits":
        given = visits(300).eval("W = -Y"), None
        options = {"id": "id", "time": "t", "grid": [0.25, 0.5, 0.75]}
    else:
        curves = with_gaps(curves, data, "cells" if shape == "gaps" else "leaving")
        given = data, {"Y": curves, "W": -curves.iloc[:, :2]}
        options = {"dropout": "history"} if shape == "history" else {}
    linear = quiet("Y + W ~ A | x", *given, folds=2, **options)
    model = FunGCN(epochs=15) if name == "fungcn" else name
    found = quiet("Y + W ~ A | x", *given, folds=2, outcome_model=model, **options)
    assert (abs(found.params - linear.params) < 2 * linear.bse).all()
    assert (found.bse < 1.6 * linear.bse).all()
    assert ("FunGCN blurs" in words(found)) == (name == "fungcn")


def test_supplied_values_enter_the_papers_score(data, curves):
    rng = np.random.default_rng(1)
    p, (mu0, mu1) = rng.uniform(0.2, 0.8, (200, 1)), rng.normal(size=(2, 200, 6))
    a = data[["A"]].to_numpy()
    scores = mu1 - mu0 + a * (curves - mu1) / p - (1 - a) * (curves - mu0) / (1 - p)
    options = {"propensity_model": p[:, 0], "outcome_model": {1: mu1, 0: mu0}}
    found = fate("Y ~ A", data, curves, **options)
    assert_allclose(found.influence, scores - scores.mean())
    assert_allclose(found.params, scores.mean())
    assert_same(fate(FORMULA, data, curves, **options), found)


class Broken(OneOutput):
    def predict(self, X):
        return np.full(len(X), np.nan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"propensity_model": LinearSVC()}, "no predict_proba.*CalibratedClassifierCV"),
        ({"outcome_model": LogisticRegression()}, "is a classifier"),
        ({"outcome_model": LinearRegression}, r"LinearRegression\(\)"),
        ({"outcome_model": "lasso"}, "Choose from 'ols'"),
        ({"outcome_model": KNeighborsRegressor(500)}, "KNeighborsRegressor failed on a training"),
        ({"outcome_model": ["ols", Broken()]}, "Broken predicted NaN"),
        ({"outcome_model": {0: np.zeros((200, 6))}}, "none for 1"),
        ({"outcome_model": dict.fromkeys([0, 1], np.zeros((200, 5)))}, r"shape \(200, 6\)"),
        (
            {"outcome_model": dict.fromkeys([0, 1], np.full((200, 6), np.nan))},
            "missing or infinite",
        ),
        ({"propensity_model": 1.0}, "strictly between 0 and 1"),
        ({"propensity_model": np.linspace(0, 0.9, 200)}, "1 subject with values such as 0"),
        ({"propensity_model": {0: 0.3, 1: 0.3}}, "sum to one"),
    ],
)
def test_a_bad_model_is_refused(data, curves, options, message):
    with pytest.raises(FateError, match=message):
        fate(FORMULA, data, curves, **options)


def test_a_flexible_learner_without_cross_fitting_warns(data, curves):
    with pytest.warns(FateWarning, match="folds=1"):
        fate(FORMULA, data, curves, outcome_model="ridge", folds=1)


@pytest.mark.parametrize(
    ("patience", "progress", "shown"),
    [(99, "auto", False), (0, "auto", True), (99, True, True), (0, False, False)],
)
def test_the_progress_bar_waits_a_moment(
    data, curves, capsys, monkeypatch, patience, progress, shown
):
    monkeypatch.setattr("fate.learners.parallel._PATIENCE", patience)
    fate(FORMULA, data, curves, outcome_model="ridge", progress=progress)
    assert ("Fitting models" in capsys.readouterr().err) == shown
