"""An estimate's derivative, peak and trough, and picking its curves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fate import FateError, fate
from fate.datasets import load_bike

DAYS, RENTALS = load_bike()
FIT = fate("rentals ~ bad_weather | season + temp", DAYS, RENTALS)


def mean_curve(truth, n=60, seed=0):
    noise = np.random.default_rng(seed).normal(size=(n, len(truth))).cumsum(axis=1) / 3
    return fate("Y ~ 1", pd.DataFrame(index=range(n)), truth + noise, grid=range(len(truth)))


@pytest.mark.parametrize("seed", range(4))
def test_the_set_is_that_of_hsus_test_at_every_time(seed):
    fit = mean_curve(-(((np.arange(30) - 14) / 25) ** 2), seed=seed)
    beta, cov = fit.params.to_numpy(), fit.cov_params().to_numpy()
    draws, pvalues = np.random.default_rng(1).multivariate_normal(0 * beta, cov, 20_000), []
    for t in range(30):
        s = np.arange(30) != t
        se = np.sqrt(np.diag(cov)[s] + cov[t, t] - 2 * cov[t, s])
        z = stats.norm.isf(stats.t.sf(((beta[s] - beta[t]) / se).max(), 59))
        pvalues.append((((draws[:, s] - draws[:, [t]]) / se).max(axis=1) >= z).mean())
    narrow, wide = (np.flatnonzero(np.array(pvalues) > alpha)[[0, -1]] for alpha in (0.06, 0.04))
    (row,) = fit.peak().itertuples()
    assert wide[0] <= row.time_low <= narrow[0] and narrow[1] <= row.time_high <= wide[1]
    assert (row.time, row.estimate) == (beta.argmax(), beta.max())
    assert_allclose([row.conf_low, row.conf_high], fit.conf_band().max())


def test_a_trough_is_the_peak_of_the_negative_and_each_curve_has_a_row():
    trough, peak = FIT.trough(), (-FIT).peak()
    assert trough.time.equals(peak.time)
    assert_allclose(trough[["conf_low", "conf_high"]], -peak[["conf_high", "conf_low"]])
    table = FIT.by("workingday").arm(0).peak()
    assert table[["group", "time"]].to_numpy().tolist() == [[0, 13], [1, 17]]


def test_a_peak_of_curves_that_differ_only_in_level_is_certain():
    y = np.random.default_rng(0).normal(size=(30, 1)) - np.arange(-5, 6) ** 2 / 50
    table = fate("Y ~ 1", pd.DataFrame(index=range(30)), y, grid=range(11)).peak()
    assert table.loc[0, ["time_low", "time_high"]].tolist() == [5, 5]


def test_a_derivative_crosses_no_hole():
    y = RENTALS.data_matrix[..., 0].copy()
    y[:, [5, 7]] = np.nan
    fit = fate("Y ~ bad_weather", DAYS, y, grid=range(24))
    slopes = fit.derivative().params
    assert 6 not in slopes.index
    assert_allclose(slopes.loc[:4], np.gradient(fit.params.loc[:4], edge_order=2))


def test_what_has_no_derivative_or_peak_says_so():
    survival = fate("Surv(temp, workingday) ~ bad_weather", DAYS)
    for ask in (FIT.average().derivative, survival.derivative, FIT.average().peak):
        with pytest.raises(FateError, match="for a curve over time"):
            ask()


def test_a_list_picks_several_curves_and_a_terms_name_all_its_columns():
    coefficients = fate(
        "rentals ~ 1 | C(season) + ns(temp, 2) + humidity", DAYS, RENTALS
    ).coefficients()
    seasons = [term for term in coefficients.params.index.unique("term") if "season" in term]
    for name in ("season", "C(season)"):
        assert coefficients[name].params.equals(coefficients[seasons].params)
    assert len(coefficients["temp"].params) == 2 * 24
    assert coefficients["season"].test().statistic == coefficients["season"].tvalues.abs().max()
    picked = coefficients[["humidity", "Intercept"]]
    assert picked.params.index.unique("term").tolist() == ["humidity", "Intercept"]
    assert picked["humidity"].params.equals(coefficients["humidity"].params)
    with pytest.raises(FateError, match="No curve is labelled 'rain'"):
        coefficients[["humidity", "rain"]]


def test_numpys_logarithm_and_exponential_are_the_methods():
    ratio = FIT.ratio()
    assert np.log(ratio).tidy().equals(ratio.log().tidy())
    assert_allclose(np.exp(np.log(ratio)).conf_int(), ratio.log().exp().conf_int())
    assert_allclose(np.log10(ratio).params, np.log10(ratio.params))
    assert_allclose((np.float64(1) - ratio).params, 1 - ratio.params)
    with pytest.raises(FateError, match="apply it to .params"):
        np.sin(ratio)
