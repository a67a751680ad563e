"""The skewness and degrees of freedom of estimates, and of those that are derived from them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fate import fate
from tests.dense import skewness_of_sum, skewness_shown
from tests.studies import quiet, study, with_gaps


@pytest.fixture(scope="module")
def skewed():
    data, curves = study(60, 3)
    return data.assign(A=1 * (data.index < 20)), np.exp(curves / 2)


def test_a_means_skewness_is_that_of_the_observed_values_over_root_n(skewed):
    data, curves = skewed
    curves = with_gaps(curves, data, "cells")
    expected = stats.skew(curves, nan_policy="omit") / np.sqrt(curves.count())
    assert_allclose(skewness_shown(quiet("Y ~ 1", data, curves, dropout="baseline"), 6), expected)


def test_residuals_that_do_not_average_to_zero_are_centred_first(skewed):
    data, curves = skewed
    weights = 1 + 3 * (curves[1.0] > curves[1.0].median())
    fit = quiet("Y ~ 1", data, curves, weights=weights)
    assert_allclose(skewness_shown(fit, 6), skewness_of_sum(weights, curves))


def test_under_four_thousand_subjects_all_count_in_the_skewness():
    y = np.random.default_rng(0).exponential(size=3999)
    assert_allclose(skewness_shown(fate("y ~ 1", {"y": y}), 6), stats.skew(y) / np.sqrt(3999))


def test_a_pointwise_pvalue_is_alpha_at_either_limit(skewed):
    data, curves = skewed
    fit = fate("Y ~ 1", data, curves)
    for _, limit in fit.conf_int().items():
        assert_allclose(fate("Y ~ 1", data, curves - limit).pvalues, 0.05)


def test_an_average_has_the_harmonic_mean_of_the_df_and_the_mean_skewness(skewed):
    data, curves = skewed
    curves = curves.copy()
    curves.iloc[15:, -1] = np.nan
    fit, trapezoid = quiet("Y ~ 1", data, curves, dropout="baseline"), [0.25, 0.5, 0.25]
    assert_allclose(fit.average().df, stats.hmean([59, 59, 14], weights=trapezoid))
    assert_allclose(skewness_shown(fit.average()), skewness_shown(fit) @ trapezoid)


def test_the_third_cumulants_of_independent_estimates_add(skewed):
    def third_cumulant(estimate, divisor):
        return skewness_shown(estimate, divisor) * estimate.bse**3

    fit = fate("Y ~ A", *skewed)
    treated, control = fit.arm(1), fit.arm(0)
    expected = third_cumulant(treated, 6) - third_cumulant(control, 6)
    assert_allclose(third_cumulant(treated - control, 12), expected)


def test_a_sum_added_to_itself_keeps_its_distribution_in_either_order(skewed):
    fit = fate("Y ~ A", *skewed)
    total, reordered = fit.arm(1) + fit.arm(0), fit.arm(0) + fit.arm(1)
    assert_allclose((total + reordered).conf_int(), 2 * total.conf_int())


@pytest.mark.parametrize("regime", ["part", "all", "none"])
def test_a_logarithm_takes_out_right_skewness_up_to_one_and_a_half_errors(regime):
    values = np.random.default_rng(0).exponential(size=40)
    y = {"part": 3 + values, "all": values - values.mean() * 0.7, "none": 9 - values}[regime]
    skewness, relative_error = stats.skew(y) / np.sqrt(40), stats.sem(y) / y.mean()
    expected = {"part": skewness - 1.5 * relative_error, "all": 0, "none": skewness}[regime]
    assert_allclose(skewness_shown(fate("y ~ 1", {"y": y}).log(), 6), expected, atol=1e-9)


def test_the_logarithm_of_an_exponential_has_the_interval_that_it_began_with(skewed):
    fit = fate("Y ~ 1", *skewed)
    assert_allclose(fit.exp().log().conf_int(), fit.conf_int())


def test_a_logarithm_has_the_df_that_the_kurtosis_leaves_its_variance():
    """A variance from n values with kurtosis k has about `2 n / (k - 1)` degrees of freedom."""
    y = np.random.default_rng(0).lognormal(size=(200, 3))
    fit, kurtosis = (
        fate("Y ~ 1", curves=y, data={"id": range(200)}),
        stats.kurtosis(y, fisher=False),
    )
    assert_allclose(fit.df, 199)
    assert_allclose(fit.log().df, stats.hmean(2 * 200 / (kurtosis - 1)))


def test_light_tails_add_no_df():
    y = np.random.default_rng(0).uniform(1, 2, 50)
    assert_allclose(fate("y ~ 1", {"y": y}).log().df, 49)


def test_a_control_that_cancels_lends_no_df():
    """Three arms of five with equal variances: any two give the two-sample t's eight."""
    y = np.tile([-2.0, -1, 0, 1, 2], 3)
    fit = quiet("y ~ A", {"y": y, "A": np.repeat(["control", "b", "c"], 5)}, control="control")
    assert_allclose((fit["b"] - fit["c"]).df, 8)


def test_the_long_side_stops_at_twice_the_short_one():
    fit = quiet("y ~ 1", {"y": [0, 0, 0, 0.1, 9]})
    lower, upper = fit.conf_int(alpha=0.001).iloc[0] - fit.params.item()
    assert upper == pytest.approx(-2 * lower)
