import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from fate import FateError, FateWarning, fate
from tests.studies import FORMULA, assert_same, quiet, study, with_gaps, words


@pytest.fixture(scope="module")
def leavers():
    """The effect is t, and people leave after a low value."""
    rng, n, t = np.random.default_rng(0), 20_000, np.linspace(0, 1, 5)
    data = pd.DataFrame({"x": rng.normal(size=n), "A": rng.integers(2, size=n)})
    y = np.outer(data.x, t) + np.outer(data.A, t + 1) + rng.normal(size=(n, 5)).cumsum(axis=1)
    stays = np.logical_and.accumulate(rng.random((n, 4)) < expit(2 + 0.5 * y[:, :-1]), axis=1)
    y[:, 1:][~stays] = np.nan
    return data, pd.DataFrame(y, columns=t)


def test_history_mends_what_baseline_cannot_and_the_summary_points_to_it(leavers):
    baseline, history = (fate("Y ~ A | x", *leavers, dropout=d) for d in ("baseline", "history"))
    assert baseline.test(null=lambda t: t + 1).pvalue < 0.001
    assert history.test(null=lambda t: t + 1).pvalue > 0.01
    assert "Use dropout='history'" in words(baseline)
    assert "Use dropout='history'" not in words(history)


def test_leaving_that_the_covariates_explain_gets_no_such_note():
    data, curves = study(3000)
    fit = fate(FORMULA, data, with_gaps(curves, data, "leaving"), dropout="baseline")
    assert "history" not in words(fit)


def test_nobody_is_dropped_for_a_gap_and_each_time_shows_its_count(data, curves):
    curves = with_gaps(curves, data, "cells")
    found = fate(FORMULA, data, curves)
    assert found.nobs == 200
    assert list(found.tidy()["n_observed"]) == list(curves.count())
    assert list(found.arm(1).tidy()["n_observed"]) == list(curves[data.A == 1].count())


@pytest.mark.parametrize(("left", "kept"), [(9, False), (10, True)])
def test_a_time_needs_ten_subjects_in_each_arm(data, curves, left, kept):
    curves.loc[data.index[data.A == 1][left:], 0.4] = np.nan
    found = fate(FORMULA, data, curves)
    assert (0.4 in found.grid) == kept
    assert ("left out 1 time" in words(found)) != kept


def test_nothing_bridges_a_hole(data):
    curves = study(times=7)[1].set_axis(range(7), axis=1)
    curves.loc[data.A == 1, 3] = np.nan
    found = fate(FORMULA, data, curves)
    v = found.params
    area = (v[0] + 2 * v[1] + v[2] + v[4] + 2 * v[5] + v[6]) / 2
    assert_allclose([found.cumulative().params[6], found.average().params.item()], [area, area / 4])
    assert found.significant()[["start", "stop", "sign"]].to_numpy().tolist() == [
        [0, 2, 1],
        [4, 6, 1],
    ]
    drawn = [
        list(line.get_xdata()) for line in found.plot().lines if line.get_label() == "Estimate"
    ]
    assert drawn == [[0, 1, 2], [4, 5, 6]]
    with pytest.raises(FateError, match="no times from 2.5 to 3.5"):
        found.average(2.5, 3.5)


def test_a_known_probability_of_being_observed_is_horvitz_thompson(data, curves):
    curves, probability = with_gaps(curves, data, "cells"), expit(1.2 + 0.5 * data.x)
    found = fate("Y ~ 1", data, curves, dropout_model=probability, estimator="ipw", normalize=False)
    assert_allclose(found.params, curves.div(probability, axis=0).sum() / 200)


@pytest.mark.parametrize(("times", "returns"), [(14, False), (100, False), (60, True)])
def test_the_weights_follow_attendance_that_shifts_over_many_times(times, returns):
    rng, n = np.random.default_rng(0), 20_000
    x, draws = rng.uniform(-1.7, 1.7, (n, 1)), rng.random((n, times))
    seen = np.logical_and.accumulate(draws < expit(np.log(times) + x), axis=1)
    if returns:
        seen = draws < expit(np.linspace(0, 1, times) ** 2 * 2 * x)
    y = np.where(seen, x - x.mean(), np.nan)
    found = fate("Y ~ 1 | x", {"x": x[:, 0]}, y, estimator="ipw", dropout="baseline")
    assert np.nanmean(y[:, -1]) > 0.4
    assert found.params.abs().max() < 0.06


def test_subjects_who_could_not_have_been_observed_get_a_warning():
    data, curves = study(1000)
    curves.loc[data.g == "u", 1.0] = np.nan
    assert "almost no probability of being" in words(quiet("Y ~ A | x | x + g", data, curves))
    with pytest.warns(FateWarning, match="nobody is observed with g = 'u' at time 1"):
        found = fate("Y ~ A | x + g", data, curves)
    assert 1.0 in found.by("g")["v"].grid
    assert 1.0 not in found.by("g")["u"].grid
    assert 1.0 not in found.project("g").grid
    with pytest.raises(FateError, match="different stretches"):
        found.by("g").average().test_equal()


def test_integrals_from_different_starts_are_not_subtracted(data, curves):
    fit = fate(FORMULA, data, curves)
    with pytest.raises(FateError, match="different stretches"):
        fit.cumulative() - fit.window(0.2, 1).cumulative()
    assert not (fit.cumulative() - fit.window(0, 0.8).cumulative()).params.any()


def test_a_time_needs_enough_clusters_too(curves):
    data = pd.DataFrame({"c": np.arange(200) // 10}).eval("A = c % 2")
    curves.loc[data.c >= 4, 1.0] = np.nan
    assert 1.0 in fate("Y ~ A", data, curves).grid
    assert 1.0 not in fate("Y ~ A", data, curves, cluster="c").grid


def test_welchs_variance_uses_the_subjects_observed_at_each_time(data, curves):
    curves = with_gaps(curves, data, "leaving")
    arms = curves.groupby(data.A)
    fit = fate("Y ~ A", data, curves, dropout="baseline")
    assert_allclose(fit.bse**2, (arms.var() / arms.count()).sum(), 1e-6)


def test_a_stray_visit_between_two_waves_makes_no_hole(fit, data, curves):
    curves[0.7] = pd.Series({3: 50.0})
    found = fate(FORMULA, data, curves)
    assert_same(found.cumulative(), fit.cumulative())
    assert "left out 1 time" in words(found)


def test_outcome_regression_still_reports_the_probability_of_being_observed(data, curves):
    curves = with_gaps(curves, data, "whole")
    a, b = (fate("Y ~ 1 | x", data, curves, estimator=e).propensity for e in ("or", "dr"))
    assert_allclose(a, b)


def test_history_refuses_a_known_probability(data, curves):
    with pytest.raises(FateError, match="changes with each wave"):
        fate(
            FORMULA, data, with_gaps(curves, data, "leaving"), dropout="history", dropout_model=0.8
        )
