import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

from fate import FateError, FateWarning, fate, smooth_curves
from tests.studies import FORMULA, assert_same, study, visits, words

LONG = {"id": "id", "time": "t"}


@pytest.fixture(scope="module")
def table():
    """Five to twelve visits a subject, on times that span exactly [0, 1]."""
    rng = np.random.default_rng(0)
    who = np.repeat(np.arange(12), rng.integers(5, 13, 12))
    t = np.r_[0, rng.random(len(who) - 2), 1]
    y = np.sin(6 * t) + who + rng.normal(size=len(t)) / 4
    return pd.DataFrame({"id": who, "t": t, "y": y}).sort_values("t")


@pytest.mark.parametrize("penalty", [0, 1e-6, 1e-3, 1.0])
def test_a_fixed_penalty_gives_scipys_smoothing_spline(table, penalty):
    grid = np.linspace(0, 1, 41)
    found = smooth_curves(table.eval("t = 50 * t + 7"), **LONG, grid=50 * grid + 7, penalty=penalty)
    for row, (_, own) in zip(found.data_matrix[:, :, 0], table.groupby("id"), strict=True):
        inside = (grid >= own.t.min()) & (grid <= own.t.max())
        expected = make_smoothing_spline(own.t, own.y, lam=penalty)(grid)
        assert_allclose(row, np.where(inside, expected, np.nan), 0, 1e-6)


def hat_matrix(t, penalty):
    """Green and Silverman (1994), section 2.3."""
    h = np.diff(t)
    q = np.diff(np.diff(np.eye(len(t)), axis=0) / h[:, None], axis=0).T
    r = np.diag(h[:-1] + h[1:]) / 3 + (np.diag(h[1:-1], 1) + np.diag(h[1:-1], -1)) / 6
    return np.linalg.inv(np.eye(len(t)) + penalty * q @ np.linalg.solve(r, q.T))


def test_gcv_agrees_with_a_brute_force_search(table):
    subjects = [(own.t.to_numpy(), own.y.to_numpy()) for _, own in table.groupby("id")]

    def gcv(penalty):
        hats = [(hat_matrix(t, penalty), y) for t, y in subjects]
        return sum(np.mean((y - h @ y) ** 2) / (1 - np.trace(h) / len(y)) ** 2 for h, y in hats)

    best = min(10 ** np.arange(-7, 1, 0.02), key=gcv)
    chosen = fate("y ~ 1", table, **LONG, smooth="subject").smoothing
    assert np.log10(chosen.penalty) == pytest.approx(np.log10(best), abs=0.02)
    assert gcv(chosen.penalty) <= gcv(best) * (1 + 1e-6)
    df = np.mean([np.trace(hat_matrix(t, chosen.penalty)) for t, _ in subjects])
    assert chosen.df == pytest.approx(df)
    assert_allclose(
        smooth_curves(table, **LONG).data_matrix,
        smooth_curves(table, **LONG, penalty=chosen.penalty).data_matrix,
    )


@pytest.mark.parametrize(
    ("extrapolate", "expected"),
    [
        (None, [[np.nan, np.nan, 5, np.nan, np.nan], [np.nan, 1, 2, 3, np.nan]]),
        ("constant", [[5, 5, 5, 5, 5], [1, 1, 2, 3, 3]]),
        ("linear", [[5, 5, 5, 5, 5], [0, 1, 2, 3, 4]]),
    ],
)
def test_one_visit_is_a_point_and_two_a_line(extrapolate, expected):
    table = pd.DataFrame({"id": ["a", "b", "b"], "t": [2, 1, 3], "y": [5, 1, 3]})
    found = smooth_curves(table, **LONG, grid=range(5), extrapolate=extrapolate)
    assert_allclose(found.data_matrix[:, :, 0], expected, atol=1e-12)
    assert found.sample_names == ("a", "b")


def test_noisy_curves_on_a_common_grid_come_closer_to_the_truth():
    t = np.linspace(0, 1, 80)
    noisy = np.sin(6 * t) + np.random.default_rng(0).normal(size=(20, 80)) / 3
    error = smooth_curves(noisy, grid=t).data_matrix[:, :, 0] - np.sin(6 * t)
    assert np.sqrt(np.mean(error**2)) < 0.12


def test_a_penalty_at_the_edge_of_the_search_is_flagged():
    t = np.linspace(0, 1, 30)
    zigzag = np.tile(t + (-1.0) ** np.arange(30), (3, 1))
    with pytest.warns(FateWarning, match="edge of the search.*straight lines"):
        smooth_curves(zigzag, grid=t)


def test_subject_smoothing_is_smooth_curves_then_the_usual_fit():
    long, grid = visits().eval("Y = Y + 3 * sin(6 * t)"), np.linspace(0.2, 0.8, 7)
    fit = fate(FORMULA, long, **LONG, smooth="subject", grid=grid)
    smoothed = smooth_curves(long, value="Y", **LONG, grid=grid)
    assert_allclose(fit.curves.data_matrix, smoothed.data_matrix)
    assert_same(fit, fate(FORMULA, long.drop_duplicates("id").drop(columns="Y"), smoothed, id="id"))
    assert "chosen by GCV" in words(fit)
    assert "band is for the smoothed effect" in words(fit)


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda: visits(100, 6).assign(t=lambda d: (d.t * 12).round()), None),
        (lambda: visits(100, 6).assign(t=lambda d: (d.t * 24).round()), "pooled"),
        (lambda: visits(100, 29), "pooled"),
        (lambda: visits(100, 30), "pooled"),
    ],
)
def test_the_automatic_rule(make, method):
    fit = fate("Y ~ A", make(), **LONG)
    assert fit.smoothing.method == method
    assert f"Smoothing: {method or 'none'}" in words(fit)
    assert fit.curves.n_samples == 100


def test_pooling_keeps_the_peaks_that_subject_smoothing_flattens():
    long, grid = visits(4000, 5), np.linspace(0.2, 0.8, 13)
    pooled = fate(FORMULA, long, **LONG, grid=grid)
    with pytest.warns(UserWarning, match="smoothing each subject biases"):
        each = fate(FORMULA, long, **LONG, grid=grid, smooth="subject")
    assert pooled.test(null=np.sin(2 * np.pi * grid)).pvalue > 0.01
    assert each.test(null=np.sin(2 * np.pi * grid)).pvalue < 0.001


def test_pooled_smoothing_describes_everybody_and_not_those_who_attend():
    long = visits(4000, 8)
    long["Y"] += long.A * (long.x - long.x.mean())
    came = np.random.default_rng(1).random(len(long)) < 1 / (1 + np.exp(-1.5 * long.x))
    fit = fate("Y ~ A | 1 | x", long.assign(Y=long.Y.where(came)), **LONG).average(0.1, 0.9)
    assert abs(fit.params.item()) < 3 * fit.bse.item() < 0.25  # those who attend give about 0.5


def test_smoothing_refuses_what_it_cannot_do(table):
    with pytest.raises(FateError, match="value="):
        smooth_curves(table.assign(z=1), **LONG)
    with pytest.raises(FateError, match="penalty=-1"):
        smooth_curves(table, **LONG, penalty=-1)
    with pytest.raises(FateError, match="too few distinct times"):
        fate(FORMULA, *study(times=3), smooth="pooled")
    with pytest.raises(FateError, match="leaks later values"):
        fate(FORMULA, visits(), **LONG, dropout="history", smooth="subject")


def test_pooling_bridges_baseline_and_the_first_follow_up_with_a_wider_band():
    long = visits(600)
    long["t"] = long.t.where(long.t > 1 / 6, 0)
    fit = fate(FORMULA, long, **LONG, smooth="pooled")
    assert fit.grid[0] == 0
    assert np.diff(fit.grid).max() < 0.011
    assert fit.bse.iloc[8] > 1.1 * max(fit.bse.iloc[[0, 22]])


def test_calendar_dates_with_staggered_entry_warn():
    long = visits().eval("t = 100 * t + id")
    long["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(long.t, unit="D")
    with pytest.warns(FateWarning, match="widely different dates"):
        fate("Y ~ A", long, **LONG)
