"""The degrees of freedom of strata and of a series, and the series' cosines."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from fate import fate
from tests.dense import residual_maker
from tests.studies import quiet


def noise(n):
    return np.random.default_rng(0).normal(size=n)


def test_strata_have_satterthwaites_degrees_of_freedom():
    """Half the variance comes from a stratum of two clusters, and half from one of thirty."""
    data = {"y": noise(120), "stratum": np.arange(120) < 60}
    psu = np.r_[np.arange(60) // 30, 2 + np.arange(60) // 2]
    weights = np.where(data["stratum"], 1, np.sqrt(15))
    fit = quiet("y ~ 1", data, strata="stratum", cluster=psu, weights=weights)
    assert_allclose(fit.df, 1 / (0.5**2 / 1 + 0.5**2 / 29))


def test_the_cosines_follow_the_real_times_and_ties_are_summed():
    """Two subjects on each of 64 days, with a gap of 40 days: 0.4 × 64^(2/3) rounds to 6."""
    y, days = noise(128), np.r_[0:32, 72:104]
    cosines = np.cos(np.pi * np.outer(days + 0.5, range(7)) / 104)
    daily_sums = (y - y.mean()).reshape(64, 2).sum(axis=1) / np.sqrt(1 - 1 / 128)  # HC2
    variance_a_day = sm.OLS(daily_sums, cosines).fit().ess / 6
    fit = fate("y ~ 1", {"y": y}, serial=days.repeat(2))
    assert_allclose(fit.bse, np.sqrt(64 * variance_a_day) / 128)
    assert_allclose(fit.df, 6)


def test_a_series_has_two_hundred_cosines_at_most():
    """0.4 n^(2/3) would be 204."""
    assert_allclose(fate("y ~ 1", {"y": noise(11_500)}, serial=np.arange(11_500)).df, 200)


def test_an_arm_in_one_stretch_has_the_df_of_its_quadratic_form():
    law = np.arange(125) >= 95
    fit = quiet("y ~ law", {"y": noise(125), "law": law}, serial=np.arange(125))
    design = sm.add_constant(1.0 * law)
    cosines = np.cos(np.pi * np.outer(range(1, 11), np.arange(125) + 0.5) / 125)
    projections = cosines * np.linalg.pinv(design)[1] @ residual_maker(design)
    eigenvalues = np.linalg.eigvalsh(projections @ projections.T)
    assert fit.df.item() == pytest.approx(eigenvalues.sum() ** 2 / (eigenvalues**2).sum())


def test_and_a_variance_that_is_unbiased_for_independent_noise():
    """The variance is a quadratic form, so its expectation is its sum over the unit vectors."""
    law = np.arange(64) >= 48
    fit = quiet("Y ~ law", {"law": law}, 2 * np.eye(64), serial=np.arange(64))
    assert (fit.bse**2).sum() / 4 == pytest.approx(1 / 47 + 1 / 15, rel=0.01)  # with HC2
