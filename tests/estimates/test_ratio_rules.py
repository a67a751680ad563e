"""Where a ratio is reported, and on which scale."""

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import stats

from tests.studies import quiet, study

TRIAL = pd.DataFrame({"A": np.repeat([0, 1], 40)})


def test_a_ratio_needs_the_controls_mean_two_errors_from_zero():
    noise = np.random.default_rng(0).normal(size=(40, 1))
    control = (noise - noise.mean()) / stats.sem(noise) + [1.9, 2.1]
    fit = quiet("Y ~ A", TRIAL, np.vstack([control, control + 9]), grid=[1.9, 2.1])
    assert list(fit.ratio().grid) == [2.1]


def test_an_odds_ratio_needs_the_controls_share_two_errors_from_one_too():
    """With 3 zeros in 40 the share is 1.8 standard errors from one, and with 4 it is 2.1."""
    ones = np.vstack([np.arange(40)[:, None] >= zeros for zeros in ([3, 4], [20, 20])])
    assert list(quiet("Y ~ A", TRIAL, 1.0 * ones, grid=[3, 4]).ratio("odds").grid) == [4]


def test_a_quotient_of_ratios_stays_on_the_log_scale():
    data, curves = study(80, 2)
    first, second = (quiet("Y ~ A", data, y).ratio() for y in (np.exp(curves / 3), curves + 9))
    expected = np.exp((first.log() - second.log()).conf_int())
    assert_allclose((first / second).conf_int(), expected, 1e-3)
