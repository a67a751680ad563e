"""The estimates against Stata, DoubleML and plain second implementations."""

import warnings
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from doubleml import DoubleMLAPO, DoubleMLData, DoubleMLIRM
from doubleml.utils import PSProcessorConfig
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from fate import fate
from tests.studies import FORMULA, quiet, study, with_gaps


@pytest.mark.parametrize(
    ("estimator", "effect", "effect_se", "mean", "mean_se"),
    [
        ("dr", -230.9892, 26.2106, 3403.3553, 9.5685),
        ("or", -239.6392, 23.8240, 3403.2423, 9.5252),
        ("ipw", -230.6886, 25.8152, 3403.4627, 9.5714),
    ],
)
def test_birthweight_matches_stata_teffects(estimator, effect, effect_se, mean, mean_se):
    births = pd.read_csv(files("statsmodels") / "treatment/tests/results/cataneo2.csv")
    formula = (
        "bweight ~ mbsmoke_ | prenatal1_ + mmarried_ + mage + fbaby_"
        " | mmarried_ + mage + I(mage^2) + fbaby_ + medu"
    )
    fit = fate(formula, births, estimator=estimator, propensity_model="probit", folds=1, clip=0)
    assert_allclose([fit.params.item(), fit.arm(0).params.item()], [effect, mean], 0, 1e-3)
    assert_allclose([fit.bse.item(), fit.arm(0).bse.item()], [effect_se, mean_se], 1e-5)


def plain_estimate(data, y, fold, estimator, link, floor):
    x, a = sm.add_constant(data[["x", "z"]].to_numpy()), data["A"].to_numpy()
    estimate = np.zeros(y.shape[1])
    for k in np.unique(fold):
        train = fold != k
        propensity = link(a[train], x[train]).fit(disp=0)
        for t in range(y.shape[1]):
            models = [sm.OLS(y[train & (a == b), t], x[train & (a == b)]).fit() for b in (0, 1)]
            for i in np.flatnonzero(fold == k):
                p = min(max(propensity.predict(x[i])[0], floor), 1 - floor)
                mu0, mu1 = (0 if estimator == "ipw" else model.params @ x[i] for model in models)
                score = mu1 - mu0
                if estimator != "or":
                    score += (y[i, t] - mu1) / p if a[i] else -(y[i, t] - mu0) / (1 - p)
                estimate[t] += score / len(y)
    return estimate


@pytest.mark.parametrize("estimator", ["dr", "ipw", "or"])
@pytest.mark.parametrize(
    ("name", "link", "floor"), [("logit", sm.Logit, 0), ("probit", sm.Probit, 0.35)]
)
def test_cross_fitting_matches_a_loop_by_loop_version(data, curves, estimator, name, link, floor):
    fold = np.random.default_rng(1).integers(3, size=len(data))
    options = {"estimator": estimator, "propensity_model": name, "clip": floor, "normalize": False}
    fit = quiet(FORMULA, data, curves, folds=fold, **options)
    expected = plain_estimate(data, curves.to_numpy(), fold, estimator, link, floor)
    assert_allclose(fit.params, expected, 0, 1e-8)


def test_no_adjustment_is_welchs_comparison_of_means(data, curves):
    fit, treated = fate("Y ~ A", data, curves), data["A"] == 1
    welch = stats.ttest_ind(curves[treated], curves[~treated], equal_var=False)
    assert_allclose(fit.params, curves[treated].mean() - curves[~treated].mean(), 0, 1e-12)
    assert_allclose(fit.tvalues, welch.statistic, 1e-10)


def test_no_adjustment_with_gaps_compares_the_observed_means():
    data, curves = study(times=20)
    curves, treated = with_gaps(curves, data, "cells"), data["A"] == 1
    expected = curves[treated].mean() - curves[~treated].mean()
    assert_allclose(fate("Y ~ A", data, curves, dropout="baseline").params, expected, 0, 1e-10)


def test_mean_curve_is_the_papers_missing_at_random_estimator(data, curves):
    curves = with_gaps(curves, data, "whole")
    x, seen = sm.add_constant(data[["x", "z"]].to_numpy()), curves[0].notna().to_numpy()
    probability = sm.Logit(seen, x).fit(disp=0).predict()
    mu = x @ np.linalg.lstsq(x[seen], curves[seen], rcond=None)[0]
    expected = (mu + np.nan_to_num(curves - mu) / probability[:, None]).mean(axis=0)
    fit = fate("Y ~ 1 | x + z", data, curves, folds=1, clip=0)
    assert_allclose(fit.params, expected, 0, 1e-8)
    assert_allclose(fit.propensity, probability, 1e-8)


def doubleml(kind, data, y, fold, regressor, classifier, floor, predictions=None, **options):
    table = DoubleMLData(data[["x", "z", "A"]].assign(Y=y), "Y", "A")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        config = PSProcessorConfig(clipping_threshold=floor)
        model = kind(table, regressor, classifier, ps_processor_config=config, **options)
        splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in np.unique(fold)]
        model.set_sample_splitting(splits)
        return model.fit(external_predictions=predictions and {"A": predictions})


LINEAR = LinearRegression(), LogisticRegression()
FORESTS = (
    RandomForestRegressor(20, min_samples_leaf=3, random_state=1),
    RandomForestClassifier(20, min_samples_leaf=3, random_state=2),
)


@pytest.mark.parametrize(("learners", "times"), [(LINEAR, 4), (FORESTS, 1)])
def test_scikit_learn_learners_match_doubleml(learners, times):
    data, curves = study(300, times)
    fold = np.arange(300) % 3
    fit = quiet(
        FORMULA, data, curves, outcome_model=learners[0], propensity_model=learners[1],
        folds=fold, clip=0.3,
    )  # fmt: skip
    assert fit.diagnostics().tidy()["clipped"].sum() > 0
    theirs = [doubleml(DoubleMLIRM, data, curves[t], fold, *learners, 0.3) for t in curves]
    assert_allclose(fit.params, [model.coef[0] for model in theirs], 0, 1e-8)
    assert_allclose(fit.bse, [model.se[0] for model in theirs], 1e-8)


@pytest.mark.parametrize(("estimand", "score"), [("ate", "ATE"), ("att", "ATTE")])
def test_estimands_and_sensitivity_match_doubleml(estimand, score):
    data, curves = study(600, 1)
    fold = np.arange(600) % 3
    options = {"outcome_model": LINEAR[0], "propensity_model": LINEAR[1], "folds": fold, "clip": 0}
    fit = fate(FORMULA, data.assign(Y=curves[0]), estimand=estimand, **options)
    theirs = doubleml(DoubleMLIRM, data, curves[0], fold, *LINEAR, 1e-9, score=score)
    assert_allclose([fit.params.item(), fit.bse.item()], [theirs.coef[0], theirs.se[0]], 1e-8)
    bounds = fit.sensitivity(0.04, 0.07, 0.8)
    found = theirs.sensitivity_analysis(0.04, 0.07, 0.8).sensitivity_params
    # DoubleML's scaled score is minus the influence, which swaps its bounds' standard errors.
    for side, other in [("lower", "upper"), ("upper", "lower")]:
        assert_allclose(getattr(bounds, side).params, found["theta"][side], 1e-8)
        assert_allclose(getattr(bounds, side).bse, found["se"][other], 1e-6)
    assert_allclose(bounds.robustness_value, found["rv"][0], 0, 1e-4)


def test_benchmark_matches_doublemls_gain_statistics():
    data, curves = study(600, 1)
    fold = np.arange(600) % 3
    options = {"outcome_model": LINEAR[0], "propensity_model": LINEAR[1], "folds": fold, "clip": 0}
    ours = fate(FORMULA, data.assign(Y=curves[0] + 3 * data.z), **options).sensitivity(
        benchmark="x"
    )
    theirs = doubleml(DoubleMLIRM, data, curves[0] + 3 * data.z, fold, *LINEAR, 1e-9)
    gains = theirs.sensitivity_benchmark(["x"]).iloc[0]
    assert_allclose([ours.cf_y, ours.cf_d], gains[["cf_y", "cf_d"]], 1e-6)
    bounds = theirs.sensitivity_analysis(gains.cf_y, gains.cf_d).sensitivity_params["theta"]
    assert_allclose(ours.lower.params, bounds["lower"], 1e-6)
    assert_allclose(ours.upper.params, bounds["upper"], 1e-6)


def test_three_arm_means_match_doubleml():
    data, curves = study(600, 1, arms=3)
    fold = np.arange(600) % 3
    fit = fate(FORMULA, data.assign(Y=curves[0]), outcome_model=LINEAR[0], folds=fold, clip=0)
    probabilities = {level: fit.propensity[level] for level in range(3)}
    known = fate(
        FORMULA,
        data.assign(Y=curves[0]),
        outcome_model=LINEAR[0],
        propensity_model=probabilities,
        folds=fold,
    )
    for level in range(3):
        given = {"ml_m": fit.propensity[[level]].to_numpy()}
        theirs = doubleml(
            DoubleMLAPO, data, curves[0], fold, *LINEAR, 1e-9, given, treatment_level=level
        )
        assert_allclose(fit.arm(level).params, theirs.coef, 1e-8)
        assert_allclose(known.arm(level).bse, theirs.se, 1e-8)
