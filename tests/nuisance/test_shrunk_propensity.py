"""The propensity's ridge, for arms that are too small for its slopes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import expit

from tests.studies import quiet, words

FORMULA = "y ~ A | a + b + c + d"


def small_study(treated, confounding, n=40):
    """Those with the highest `confounding × a + noise` are treated."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcdy"))
    return data.assign(A=1 * ((confounding * data.a + rng.normal(size=n)).rank() > n - treated))


def chi_squared(data):
    """The score test of the slopes is n times the R² of the arm on the covariates."""
    x, arm = data[list("abcd")] - data[list("abcd")].mean(), data.A - data.A.mean()
    return len(data) * (1 - np.linalg.lstsq(x, arm, rcond=None)[1].item() / (arm @ arm))


@pytest.mark.parametrize("copies", [1, 3])
def test_the_ridge_is_van_houwelingen_and_le_cessies(copies):
    """Copies of a subject in one cluster are no more evidence."""
    data = small_study(14, 1.5)
    x, share = data[list("abcd")].to_numpy() - data[list("abcd")].mean().to_numpy(), data.A.mean()
    kept = 1 - 4 / chi_squared(data)
    ridge = share * (1 - share) * x.T @ x * (1 - kept) / kept

    def gradient(b):
        residuals = data.A.to_numpy() - expit(b[0] + x @ b[1:])
        return np.r_[residuals.sum(), x.T @ residuals - ridge @ b[1:]]

    b = optimize.root(gradient, np.zeros(5), tol=1e-12).x
    copied = data.loc[data.index.repeat(copies)].reset_index()
    fit = quiet(FORMULA, copied, cluster="index", clip=0)
    assert_allclose(np.asarray(fit.propensity)[::copies], expit(b[0] + x @ b[1:]), 1e-6)
    assert "slopes were shrunk" in words(fit)


def test_covariates_that_predict_no_better_than_chance_give_a_trials_ancova():
    data = small_study(14, 0)
    data[list("abcd")] -= 0.5 * data.groupby("A")[list("abcd")].transform("mean")
    assert 1 < chi_squared(data) < 4
    fit, ancova = quiet(FORMULA, data), quiet(FORMULA, data, outcome_model="ancova", estimator="or")
    assert_allclose(fit.propensity, 14 / 40)
    assert_allclose([fit.params, fit.bse], [ancova.params, ancova.bse])


@pytest.mark.parametrize(
    ("formula", "treated", "n", "options"),
    [
        (FORMULA, 16, 40, {}),
        (FORMULA, 14, 50, {}),
        ("y ~ A | a | a + b + c + d", 14, 40, {}),
        (FORMULA, 14, 40, {"estimator": "ipw"}),
        (FORMULA, 14, 40, {"estimand": "overlap"}),
        (FORMULA, 14, 40, {"folds": 1}),
    ],
)
def test_otherwise_it_is_maximum_likelihood(formula, treated, n, options):
    fit = quiet(formula, small_study(treated, 0.5, n), clip=0, **options)
    assert_allclose(fit.propensity, fit.propensity_fit.predict())
