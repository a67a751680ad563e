"""Bands and tests of a mean whose covariance is made to order, so that their law is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fate import fate


def symmetric_noise(n, columns):
    """Orthonormal columns with no mean and no skewness: each row comes with its negative."""
    half = np.linalg.qr(np.random.default_rng(0).normal(size=(n // 2, columns)))[0]
    return np.vstack([half, -half]) / np.sqrt(2)


def mean_of(curves, **options):
    return fate("Y ~ 1", pd.DataFrame(index=range(len(curves))), curves, smooth=None, **options)


@pytest.mark.parametrize(
    ("times", "side", "pointwise_level", "extreme"),
    [
        ("identical", "two-sided", 0.05, "narrowest"),
        ("independent", "two-sided", 1 - 0.95 ** (1 / 5), "widest"),  # Šidák
        ("independent", "greater", 0.05 / 5, "widest"),  # Bonferroni
    ],
)
def test_few_draws_reach_the_bounds_and_never_pass_them(times, side, pointwise_level, extreme):
    """The truth is at the bound or next to it, so about half the seeds would fall beyond."""
    curves = symmetric_noise(40, 5)[:, range(5) if times == "independent" else [0] * 5]
    critical = stats.t.isf(pointwise_level / (2 if side == "two-sided" else 1), 39)
    fits = [mean_of(curves, draws=200, seed=seed) for seed in range(8)]
    widths = [(-fit.conf_band(alternative=side).lower / fit.bse).iloc[0] for fit in fits]
    pvalues = [fit.test(null=-critical * fit.bse, alternative=side).pvalue for fit in fits]
    most_extreme = min if extreme == "narrowest" else max
    assert_allclose([most_extreme(widths), most_extreme(pvalues)], [critical, 0.05])


def test_a_fair_band_shares_alpha_between_outcomes():
    data = pd.DataFrame(symmetric_noise(40, 2), columns=["y", "w"])
    fit = fate("y + w ~ 1", data)
    upper = fit.conf_band(method="fast-fair").upper
    assert_allclose(upper / fit.bse, stats.t.isf(0.025 / 2, 39))


def test_a_fair_band_takes_the_longest_step_across_an_exact_time():
    """Kac and Rice's formula for a t process, on a path of length 2."""
    fit = mean_of(symmetric_noise(40, 1) * [1, 0, 1])

    def error_rate(u):
        return stats.t.sf(u, 39) + 2 / (2 * np.pi) * (1 + u**2 / 39) ** (-39 / 2)

    upper = fit.conf_band(method="fast-fair", intervals=1).upper
    assert error_rate(upper.iloc[0] / fit.bse.iloc[0]) == pytest.approx(0.025)


@pytest.mark.parametrize("times", [5, 12])
def test_the_l2_test_is_boxs_f_test_with_huynh_and_feldts_correction(times):
    """Eight subjects vary equally in four directions, so the plug-in k is 4, with 7 df.

    The correction is evaluated at two more df, and k is at most the number of times.
    """
    grid = np.linspace(0, 1, times)
    spacing = np.trapezoid(np.eye(times), grid)
    directions = np.linalg.qr(np.random.default_rng(1).normal(size=(times, 4)))[0]
    fit = mean_of(symmetric_noise(8, 4) @ directions.T / np.sqrt(spacing), grid=grid, draws=10**5)
    k = min(((9 + 1) * 4 - 2) / (9 - 4), times)
    null = np.sqrt(stats.f.isf(0.05, k, 7 * k)) * fit.bse
    assert fit.test("l2", null).pvalue == pytest.approx(0.05, abs=0.002)


def test_at_one_time_the_l2_test_agrees_with_a_skewed_interval():
    fit = mean_of(np.random.default_rng(0).exponential(size=(15, 2)) ** 2, draws=10**5).window(0, 0)
    for _, limit in fit.conf_int().items():
        assert fit.test("l2", limit).pvalue == pytest.approx(0.05, abs=0.002)
