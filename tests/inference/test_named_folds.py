"""A call that names its folds has no leverage correction, and its own degrees of freedom."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.dense import cr2_matrix, membership
from tests.studies import quiet, study, with_gaps


@pytest.mark.parametrize("variant", ["complete", "gaps", "clusters"])
def test_plain_means_still_have_welchs_variance(variant):
    data, curves = study(60, 2)
    data["school"] = np.sqrt(4 * data.index).astype(int) if variant == "clusters" else data.index
    data["A"] = data.school % 2
    curves = with_gaps(curves, data, "cells") if variant == "gaps" else curves
    fit = quiet("Y ~ A", data, curves, cluster="school", folds=1, dropout="baseline")
    for time in curves:
        seen = data.assign(Y=curves[time]).dropna()
        design = sm.add_constant(seen.A.to_numpy())
        residuals = cr2_matrix(design, seen.school) @ sm.OLS(seen.Y, design).fit().resid
        sums = (np.linalg.pinv(design)[1] * residuals) @ membership(seen.school, len(seen))
        assert fit.bse[time] == pytest.approx(np.linalg.norm(sums))


def test_a_regression_has_hc0_errors(data, curves):
    data["Y"] = curves[1.0]
    slope = smf.ols("Y ~ x", data).fit(cov_type="HC0")
    assert_allclose(quiet("Y ~ dose(x)", data, folds=1).bse, slope.bse.x)


def weighted_by(propensity, arm, cluster=None):
    """With a known propensity and supplied predictions, the outcome weights are ±1 / propensity."""
    n = len(arm)
    data = pd.DataFrame({"A": arm, "Y": np.random.default_rng(0).normal(size=n)})
    predictions = {0: np.zeros((n, 1)), 1: np.zeros((n, 1))}
    models = {"propensity_model": propensity, "outcome_model": predictions}
    return quiet("Y ~ A", data, cluster=cluster, folds=1, **models)


@pytest.mark.parametrize("cluster", [None, np.arange(90) // 3], ids=["subjects", "clusters"])
def test_the_degrees_of_freedom_are_satterthwaites_less_one(cluster):
    """A cluster's weights add in size, whatever their signs."""
    propensity, arm = np.linspace(0.2, 0.7, 90), np.arange(90) % 2
    w = 1 / np.where(arm, propensity, 1 - propensity) @ membership(cluster, 90)
    expected = (w**2).sum() ** 2 / (w**4).sum() - 1
    assert_allclose(weighted_by(propensity, arm, cluster).df, expected)


@pytest.mark.parametrize("size", [1, 3], ids=["subjects", "clusters"])
@pytest.mark.parametrize(("treated", "df"), [(4, 3), (5, 4), (6, 5), (12, 5)])
def test_they_are_at_least_five_unless_an_arm_has_under_six_units(treated, df, size):
    """One unit has nearly all the weight, so Satterthwaite's formula would give one."""
    unit = np.arange(30).repeat(size)
    fit = weighted_by(np.where(unit == 0, 0.01, 0.5), 1 * (unit < treated), unit)
    assert fit.df.item() == df


def test_clusters_have_the_factor_of_cr1():
    cluster, arm = np.arange(90) // 9, np.arange(90) % 2
    y = np.random.default_rng(0).normal(size=90)
    scores = y * np.where(arm, 2, -2)
    sums = (scores - scores.mean()) @ membership(cluster, 90)
    expected = np.sqrt(10 / 9 * 89 / 90 * sums @ sums) / 90
    assert_allclose(weighted_by(0.5, arm, cluster).bse, expected)
