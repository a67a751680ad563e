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
    assert_allclose(skewness_shown(quiet("Y ~ 1", data, curves, dropout="baseline")), expected)


def test_residuals_that_do_not_average_to_zero_are_centred_first(skewed):
    data, curves = skewed
    weights = 1 + 3 * (curves[1.0] > curves[1.0].median())
    fit = quiet("Y ~ 1", data, curves, weights=weights)
    assert_allclose(skewness_shown(fit), skewness_of_sum(weights, curves))


def test_under_four_thousand_subjects_all_count_in_the_skewness():
    y = np.random.default_rng(0).exponential(size=3999)
    assert_allclose(skewness_shown(fate("y ~ 1", {"y": y})), stats.skew(y) / np.sqrt(3999))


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
    def third_cumulant(estimate):
        return skewness_shown(estimate) * estimate.bse**3

    fit = fate("Y ~ A", *skewed)
    treated, control = fit.arm(1), fit.arm(0)
    expected = third_cumulant(treated) - third_cumulant(control)
    assert_allclose(third_cumulant(treated - control), expected)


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
    assert_allclose(skewness_shown(fate("y ~ 1", {"y": y}).log()), expected, atol=1e-9)


def test_the_logarithm_of_an_exponential_has_the_interval_that_it_began_with(skewed):
    fit = fate("Y ~ 1", *skewed)
    assert_allclose(fit.exp().log().conf_int(), fit.conf_int())
