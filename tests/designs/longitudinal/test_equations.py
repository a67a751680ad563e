"""Each term of the follow-up estimator, against dense matrices, R and statsmodels."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from fate.inference.leverage import adjusted_by_subject
from tests.designs.longitudinal.dense import DenseFit, matrix_power, polynomials
from tests.studies import quiet, words

MMRM = {"outcome_model": "ancova", "estimator": "or"}


def follow_up(n, times, *, effects, comes, stays, seed=0):
    """The mean has a square that the models lack, and the noise is skewed.

    `comes` and `stays` are the usual log odds. Both vary with x, and staying with the outcome.
    """
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, times)
    x = rng.uniform(-1.5, 1.5, (n, 1))
    a = rng.random((n, 1)) < expit(x / 2 - 0.2)
    noise = rng.normal(size=(n, effects)) @ polynomials(t, effects).T
    noise += rng.exponential(size=(n, times)) * 0.7
    y = x * (1 + t) + x**2 + 2 * np.sin(7 * t) + a * (1 + x * t) + noise
    came = rng.random(y.shape) < expit(comes + 0.6 * x)
    came[np.arange(n), came.argmax(axis=1)] = True  # everybody comes at least once
    leaves = came & (rng.random(y.shape) > expit(stays + (y - y.mean(axis=0)) / 3))
    seen = came & (leaves.cumsum(axis=1) - leaves == 0)
    data = pd.DataFrame({"x": x[:, 0], "A": a[:, 0].astype(int)})
    return data, pd.DataFrame(np.where(seen, y, np.nan), columns=t)


SCHEDULE = {"n": 160, "times": 4, "effects": 2, "comes": 1, "stays": 1.5}
# Each case has its study, the options of fate(), and the form that the models should then take.
CASES = {
    "schedule": (SCHEDULE, {}, {}),
    "clustered": (SCHEDULE, {"cluster": np.arange(160) % 20}, {}),
    "treated": (SCHEDULE, {"estimand": "att"}, {"att": True}),
    "separate": ({**SCHEDULE, "n": 380, "times": 3}, {}, {"separate": True}),
    "truncated": (
        {**SCHEDULE, "n": 240, "times": 8, "comes": 3, "stays": 1.3},
        {"clip": 0.18},
        {"most_weight": 1 / 0.18},
    ),
    "small": (
        {"n": 24, "times": 6, "effects": 2, "comes": 3, "stays": 3.5},
        MMRM,
        {"effects": 2, "mmrm": True},
    ),
    "pooled": (
        {"n": 180, "times": 45, "effects": 3, "comes": -2.2, "stays": 2, "seed": 1},
        {"smooth": "pooled", "grid": 45},
        {"effects": 3, "slope_terms": 4},
    ),
}


@cache
def both(case):
    """The package's fit and the dense one."""
    study, options, form = CASES[case]
    data, curves = follow_up(**study)
    fit = quiet("Y ~ A | x", data, curves, dropout="history", **{"clip": 0} | options)
    arrays = (table.to_numpy() for table in (curves, curves.columns, data.A, data.x))
    return fit, DenseFit(*arrays, **form)


def assert_agree(case):
    """To a thousandth or so of a standard error, which is where the package's REML stops."""
    fit, dense = both(case)
    phi, covariance, df, skew = dense.inference(CASES[case][1].get("cluster", np.arange(dense.n)))
    times = np.abs(dense.t - fit.grid[:, None]).argmin(axis=1)
    se, df, skew = np.sqrt(np.diag(covariance))[times], df[times], skew[times]
    assert_allclose((fit.params - dense.params[times]) / se, 0, atol=1e-3)
    assert np.max(np.linalg.norm(fit.influence - phi[:, times], axis=0) / dense.n / se) < 2e-3
    assert_allclose(fit.influence.mean(), 0, atol=1e-9)
    assert_allclose(
        fit.cov_params() / se / se[:, None], covariance[times][:, times] / se / se[:, None], 0, 2e-3
    )
    assert_allclose(fit.df, df, 2e-3)
    # Half of Cornish and Fisher's term lengthens one side of the interval.
    critical = stats.t.isf(0.025, df)
    lopsided = (fit.conf_int().sum(axis=1) - 2 * fit.params) / fit.bse
    assert_allclose(lopsided, skew * (2 * critical**2 + 1) / 12, 0.02, 1e-4)


@pytest.mark.parametrize("case", ["schedule", "clustered", "separate", "small", "pooled"])
def test_the_estimate_and_its_error(case):
    assert_agree(case)


def test_truncated_weights_for_staying():
    assert "weight for staying was truncated" in words(both("truncated")[0])
    assert_agree("truncated")


def test_the_effect_on_the_treated():
    assert_agree("treated")


def test_the_reported_penalty_and_its_degrees_of_freedom():
    fit, dense = both("pooled")
    assert fit.smoothing.penalty == pytest.approx(dense.penalty, rel=0.01)
    assert fit.smoothing.df == pytest.approx(dense.smoothing_df, rel=0.002)


def test_the_residuals_and_weights_that_diagnostics_read(fitted_models):
    models = fitted_models("Y ~ A | x", *follow_up(**SCHEDULE), dropout="history", clip=0)
    dense = both("schedule")[1]
    visits = dense.subject, dense.cell
    assert_allclose(models.residuals(0.5)[visits], dense.mixed_residuals(), 0, 2e-3)
    expected = dense.weights(dense.alpha)[1] / dense.q[dense.arm, *visits]
    assert_allclose(models.weights()[visits], expected, 1e-5)


def test_before_any_gap_cr2_is_hc2():
    """Until the first gap, generalised least squares is least squares, whatever the covariance."""
    data, curves = follow_up(30, 3, effects=2, comes=99, stays=99)
    curves.iloc[0, -1] = np.nan
    weights = np.random.default_rng(0).uniform(0.5, 2, 30)
    fit = quiet("Y ~ A | x", data, curves, dropout="history", weights=weights, **MMRM)
    x = sm.add_constant(data[["A", "x"]]).to_numpy() * np.sqrt(weights)[:, None]
    for time, y in curves.iloc[:, :-1].items():
        ols = sm.OLS(y.to_numpy() * np.sqrt(weights), x).fit(cov_type="HC2")
        assert fit.params[time] == pytest.approx(ols.params[1])
        assert fit.bse[time] == pytest.approx(ols.bse[1], rel=1e-3)


def test_the_mmrm_has_club_sandwichs_cr2_errors():
    """From `small_trial.R`, whose errors take the covariance as known. CR0 is 6% smaller."""
    trial = pd.read_csv(Path(__file__).with_name("small_trial.csv"))
    fit = quiet("Y ~ A | x", trial, trial.filter(like="y").to_numpy(), dropout="history", **MMRM)
    assert_allclose(fit.params, [0.4172797, 0.6390326, 0.3674326], 0, 1e-3)
    assert_allclose(fit.bse, [0.7301686, 0.4960390, 0.7273062], 0.025)
    assert_allclose(fit.df, [18.99964, 20.13591, 18.20830], 0.025)


def test_the_series_is_the_matrix_power():
    """Within 1%, up to a leverage of 0.7."""
    hat, residuals = np.array([[0.5, 0.2], [0.2, 0.5]]), np.array([2.0, 1.0])
    expected = matrix_power(np.eye(2) - hat, -0.5) @ residuals
    assert_allclose(adjusted_by_subject(hat[None], residuals[None], 0.5)[0], expected, 0.01)
