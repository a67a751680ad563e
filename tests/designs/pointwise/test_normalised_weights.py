from numpy.testing import assert_allclose
from scipy import stats

from tests.studies import quiet, study, with_gaps


def test_times_that_share_a_model_of_being_observed_are_each_rescaled():
    """So even unnormalised IPW is Welch's comparison of the observed means, with no covariates."""
    data, curves = study(100, 20)
    curves, treated = with_gaps(curves, data, "cells"), data.A == 1
    fit = quiet("Y ~ A", data, curves, estimator="ipw", normalize=False, dropout="baseline")
    welch = stats.ttest_ind(curves[treated], curves[~treated], equal_var=False, nan_policy="omit")
    assert_allclose(fit.params, curves[treated].mean() - curves[~treated].mean())
    assert_allclose(fit.tvalues, welch.statistic)
