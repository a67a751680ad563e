"""Folds, clipping, and options that are wrong or would do nothing."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator

from fate import FateError, fate
from tests.studies import FORMULA, quiet, study, words


class Roll(BaseEstimator):
    """Calls the roll of each training set, whose first covariate is the subject's number."""

    sets = ()

    def fit(self, X, y):
        Roll.sets += (X[:, 0].astype(int),)
        return self

    def predict_proba(self, X):
        return np.full((len(X), 2), 0.5)


def held_out(data, curves, **options):
    Roll.sets = ()
    fate("Y ~ A | i", data.assign(i=data.index), curves, propensity_model=Roll(), **options)
    return [data.drop(rows) for rows in Roll.sets]


def test_folds_are_balanced_by_arm_and_follow_the_seed(data, curves):
    folds = held_out(data, curves)
    assert sorted(np.concatenate([fold.index for fold in folds])) == list(range(200))
    assert np.ptp([np.bincount(fold.A) for fold in folds], axis=0).max() <= 1
    assert not folds[0].index.equals(held_out(data, curves, seed=1)[0].index)


def test_folds_keep_clusters_whole(data, curves):
    folds = held_out(data.assign(c=data.index % 23), curves, cluster="c")
    assert sum(fold.c.nunique() for fold in folds) == 23


def test_the_automatic_floor_is_the_arms_share_over_root_n():
    data, curves = study(400)
    data["A"] = 3 * data.x + np.random.default_rng(1).logistic(size=400) > 1
    fit = quiet(FORMULA, data, curves, estimator="ipw", normalize=False)
    share = data.A.mean()
    p = fit.propensity.clip(share / 20, 1 - (1 - share) / 20)
    clipped = (p != fit.propensity).sum()
    assert clipped > 0
    assert f"{clipped} clipped" in words(fit)
    assert_allclose(fit.params, curves.mul(data.A / p - ~data.A / (1 - p), axis=0).mean())


def test_known_propensities_are_never_clipped(data, curves):
    p = np.where(data.index == data.A.idxmax(), 1e-4, 0.5)
    fit = quiet("Y ~ A", data, curves, propensity_model=p, estimator="ipw", normalize=False)
    scores = curves.mul(data.A / p - (1 - data.A) / (1 - p), axis=0)
    assert_allclose(fit.params, scores.mean())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"estimand": "ATT"}, "Choose from 'ate', 'att'"),
        (FORMULA, {"estimator": "aipw"}, "Choose from 'dr'"),
        (FORMULA, {"smooth": True}, "smooth=True"),
        (FORMULA, {"folds": 0}, "1 or more"),
        (FORMULA, {"folds": 2.5}, "whole number"),
        (FORMULA, {"folds": "A"}, "in one fold"),
        (FORMULA, {"folds": np.arange(200) % 2, "cluster": np.arange(200) // 2}, "splits 100"),
        (FORMULA, {"clip": 0.5}, "below 0.5"),
        (FORMULA, {"draws": 10}, "100 or more"),
        (FORMULA, {"seed": None}, "seed=None"),
        (FORMULA, {"n_jobs": 0}, "n_jobs=0"),
        (FORMULA, {"weights": "z"}, "not negative"),
        (FORMULA, {"cluster": "site"}, "'site' is not a column"),
        (FORMULA, {"cluster": "g", "folds": 5}, "2 clusters"),
        (FORMULA, {"draws": 10**10}, "more than helps"),
        (FORMULA, {"penalty": 1.0}, "penalty= would do nothing"),
        (FORMULA, {"grid": 20}, "grid= would do nothing"),
        (FORMULA, {"dropout": "history"}, "would do nothing"),
        (FORMULA, {"dropout_model": "forest"}, "would do nothing"),
        (FORMULA, {"repeats": 2, "folds": 1}, "repeats= would do nothing"),
        (FORMULA, {"propensity_model": 0.5, "clip": 0.1}, "clip= would do nothing"),
        ("Y ~ A", {"folds": 3}, "folds= would do nothing"),
        ("Y ~ A", {"outcome_model": "forest"}, "would do nothing"),
        ("Y ~ 1", {"control": 0}, "control= would do nothing"),
        ("Y ~ 1", {"estimand": "att"}, "estimand= would do nothing"),
        ("Y ~ I(A + (x > 0)) | z", {"estimand": "att"}, "two arms"),
    ],
)
def test_a_bad_or_idle_option_is_refused(data, curves, formula, options, message):
    with pytest.raises(FateError, match=message):
        fate(formula, data, curves, **options)


def test_one_call_can_be_looped_over_the_estimators(data, curves):
    options = {"outcome_model": "ridge", "propensity_model": "probit", "clip": 0.02}
    fits = [fate(FORMULA, data, curves, estimator=e, **options) for e in ("dr", "ipw", "or")]
    assert np.ptp([fit.params for fit in fits], axis=0).max() < fits[0].bse.min()
