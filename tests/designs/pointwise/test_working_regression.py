"""Where no model is fitted to the outcome, a working regression tells its noise from its signal."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.dense import (
    bell_mccaffrey_df,
    cr2_matrix,
    residual_maker,
    skewness_of_sum,
    skewness_shown,
)
from tests.studies import FORMULA, quiet, study

IPW = {"estimator": "ipw", "normalize": False}


@pytest.fixture(scope="module")
def skewed():
    data, curves = study(80, 1)
    return data.assign(Y=np.exp(curves[0] / 2))


def inverse_propensity(data, propensity):
    return np.asarray(data.A / propensity - (1 - data.A) / (1 - propensity))


@pytest.mark.parametrize("known", [False, True], ids=["fitted", "known"])
def test_ipw_has_the_leverages_of_a_regression_on_the_fitted_propensitys_terms(skewed, known):
    x, y, a = sm.add_constant(skewed[["x", "z"]]), skewed.Y.to_numpy(), skewed.A
    if known:
        w, design, correction = inverse_propensity(skewed, 0.4), sm.add_constant(a.to_numpy()), 0
    else:
        logit = sm.Logit(a, x).fit(disp=0, tol=1e-12)
        w, design = inverse_propensity(skewed, logit.predict()), np.column_stack([x, a])
        gradient = -(w * y * (a - logit.predict())) @ x
        correction = logit.model.score_obs(logit.params) @ (logit.cov_params() @ gradient)
    residuals = residual_maker(design) @ y
    influence = w * y - np.mean(w * y) + correction
    influence += w * (cr2_matrix(design) @ residuals - residuals)
    fit = quiet(FORMULA, skewed, **IPW, **({"propensity_model": 0.4} if known else {"clip": 0}))
    assert_allclose(fit.influence.squeeze(), influence, atol=1e-7)
    assert_allclose(fit.df, bell_mccaffrey_df(design, w))
    assert_allclose(skewness_shown(fit), skewness_of_sum(w, residuals))


def test_with_named_folds_it_has_only_the_arms(skewed):
    fit = quiet(FORMULA, skewed, folds=1, clip=0, **IPW)
    residuals = skewed.Y - skewed.groupby("A").Y.transform("mean")
    expected = skewness_of_sum(inverse_propensity(skewed, fit.propensity), residuals)
    assert_allclose(skewness_shown(fit), expected)


def test_supplied_predictions_come_off_first(skewed):
    predictions = {arm: (arm * 3 + skewed[["x"]]).to_numpy() for arm in (0, 1)}
    fit = quiet("Y ~ A", skewed, outcome_model=predictions, propensity_model=0.3)
    errors = skewed.Y - 3 * skewed.A - skewed.x
    residuals = errors - errors.groupby(skewed.A).transform("mean")
    expected = skewness_of_sum(inverse_propensity(skewed, 0.3), residuals)
    assert_allclose(skewness_shown(fit), expected)


def test_an_ipw_subgroups_mean_has_leverage_even_if_the_formula_has_its_indicator(skewed):
    members, y = (skewed.g == "u").to_numpy(), skewed.Y.to_numpy()
    v, w = members / members.sum(), inverse_propensity(skewed, 0.4)
    design = sm.add_constant(skewed.A.to_numpy())
    residuals = residual_maker(design) @ y
    terms = v * (w * y - v @ (w * y) + w * (cr2_matrix(design) @ residuals - residuals))
    leverage = (1 - members.mean()) / members.sum()
    fit = quiet("Y ~ A | g", skewed, propensity_model=0.4, **IPW)
    assert_allclose(fit.by("g")["u"].bse, np.linalg.norm(terms) / np.sqrt(1 - leverage))


def test_supplied_predictions_of_zero_are_ipw_in_a_subgroup_too(skewed):
    zeros = {arm: np.zeros((80, 1)) for arm in (0, 1)}
    supplied, ipw = (quiet("Y ~ A | g", skewed, **o) for o in ({"outcome_model": zeros}, IPW))
    assert_allclose(supplied.by("g").bse, ipw.by("g").bse)
