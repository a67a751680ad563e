"""A dose's small-sample corrections and its spline, against matrices written out in full."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from fate import FateError, fate
from tests.dense import (
    bell_mccaffrey_df,
    cr2_matrix,
    membership,
    residual_maker,
    skewness_of_sum,
    skewness_shown,
)
from tests.studies import quiet, study


@pytest.fixture(scope="module")
def skewed():
    data, curves = study(90, 1)
    return data.assign(d=np.exp(data.z / 2), Y=np.exp(curves[0] / 3))


def test_clusters_get_cr2_with_its_degrees_of_freedom_and_skewness(skewed):
    design, cluster = sm.add_constant(skewed[["d", "x"]].to_numpy()), np.arange(90) // 3
    w, residuals = np.linalg.pinv(design)[1], residual_maker(design) @ skewed.Y
    sums = (w * (cr2_matrix(design, cluster) @ residuals)) @ membership(cluster, 90)
    fit = quiet("Y ~ dose(d) | x", skewed, cluster=cluster)
    assert_allclose(fit.bse, np.linalg.norm(sums))
    assert_allclose(fit.df, bell_mccaffrey_df(design, w, cluster))
    assert_allclose(skewness_shown(fit), skewness_of_sum(w, residuals))


def test_a_subgroups_slope_has_hc2_and_no_further_leverage(skewed):
    expected = smf.ols("Y ~ d", skewed[skewed.g == "u"]).fit(cov_type="HC2")
    assert_allclose(fate("Y ~ dose(d)", skewed).by("g")["u"].bse, expected.bse.d)


def natural_spline(dose, knots):
    """The truncated power basis, with its intercept."""
    cubes = np.maximum(np.c_[dose] - knots, 0) ** 3
    quotients = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return np.column_stack([np.ones(len(dose)), dose, quotients[:, :-1] - quotients[:, -1:]])


@pytest.mark.parametrize("tied", [False, True])
def test_the_knots_are_quantiles_of_the_doses_or_if_those_tie_of_the_distinct_ones(skewed, tied):
    dose = np.maximum(skewed.d - 1, 0) if tied else skewed.d
    knots = np.quantile(np.unique(dose) if tied else dose, [0, 1 / 3, 2 / 3, 1])
    expected = sm.OLS(skewed.Y, natural_spline(dose, knots)).fit()
    fit = fate("Y ~ dose(d, df=3)", skewed.assign(d=dose))
    assert_allclose(fit.arm(0.8).params, expected.predict(natural_spline([0.8], knots)))


def test_only_the_middle_95_percent_of_doses_are_reported(skewed):
    fit = fate("Y ~ dose(d)", skewed)
    for inside, outside in skewed.d.quantile([0.03, 0.02, 0.97, 0.98]).to_numpy().reshape(2, 2):
        assert np.isfinite(fit.arm(inside).params).all()
        with pytest.raises(FateError, match="bulk"):
            fit.arm(outside)


def test_a_learners_mean_at_a_dose_is_the_delta_method_of_the_regression_line(skewed):
    """With linear learners it is `mean(Y) + slope × (dose - mean(d))`."""
    regression, v = smf.ols("Y ~ d + x", skewed).fit(), smf.ols("d ~ x", skewed).fit().resid
    remainder = skewed.Y - regression.params.d * skewed.d
    of_slope = v * regression.resid / np.mean(v**2)
    expected = remainder - remainder.mean() + (2 - skewed.d.mean()) * of_slope
    learners = dict.fromkeys(["outcome_model", "propensity_model"], LinearRegression())
    fit = quiet("Y ~ dose(d) | x", skewed, folds=1, **learners)
    assert_allclose(fit.arm(2).influence.squeeze(), expected, atol=1e-9)
