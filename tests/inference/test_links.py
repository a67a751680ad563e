"""Shares near 0 or 1: Wilson's limits, and the error of an arm in which everybody is alike."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from fate.inference.distribution import SamplingDistribution
from fate.inference.links import Link
from tests.studies import quiet

Z = stats.norm.isf(0.025)


@pytest.mark.parametrize("standard_errors_from_zero", [0, 0.75, 0.85])
def test_wilsons_width_replaces_the_logit_within_0_8_errors_of_zero(standard_errors_from_zero):
    se, of_thirty = (
        np.array([0.01]),
        SamplingDistribution.of(np.ones((30, 1)), np.zeros(1), np.arange(30), np.array([29.0])),
    )
    share = standard_errors_from_zero * se
    if standard_errors_from_zero < 0.8:
        upper = share + stats.binomtest(0, 30).proportion_ci(method="wilson").high
    else:
        upper = special.expit(special.logit(share) + Z * se / (share * (1 - share)))
    assert_allclose(Link("logit").limit(share, se, of_thirty, Z * se), upper)
    assert_allclose(Link("logit").distance(share, se, of_thirty, upper), -Z * se)


def trial(control_events, treated_events):
    """Twenty controls and thirty treated. Alternate subjects are in each of two groups."""
    y = np.r_[np.arange(20) < control_events, np.arange(30) < treated_events]
    return pd.DataFrame({"A": np.repeat([0, 1], [20, 30]), "y": 1.0 * y, "g": ["u", "v"] * 25})


def test_an_arm_with_no_events_adds_an_error_of_two_over_n_plus_four():
    data = trial(0, 9)
    fit, treated_error = quiet("y ~ A", data), stats.sem(data.y[data.A == 1])
    assert_allclose(fit.bse, np.hypot(treated_error, 2 / 24))
    assert_allclose((fit + fit.arm(0)).bse, treated_error)  # the control's error cancels


def test_two_such_arms_have_independent_errors():
    data = trial(0, 30)
    assert_allclose(quiet("y ~ A", data).bse, np.hypot(2 / 24, 2 / 34))


def test_a_subgroup_with_no_events_in_an_arm_has_that_error_too():
    data = trial(1, 9)
    treated_error = stats.sem(data.y[(data.A == 1) & (data.g == "v")])
    assert_allclose(quiet("y ~ A | g", data).by("g")["v"].bse, np.hypot(treated_error, 2 / 14))
