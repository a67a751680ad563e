"""Which times are reported, and where the curve has holes, on either side of each rule."""

import numpy as np
import pandas as pd
import pytest

from tests.studies import quiet


def fit_with_a_thin_time(n, n_observed, grid):
    """Only `n_observed` treated subjects, and no control, are seen at the third time."""
    y = np.random.default_rng(0).normal(5, size=(n, len(grid))) * (np.arange(n)[:, None] < n / 2)
    y[n_observed:, 2] = np.nan
    return quiet("Y ~ A", {"A": np.arange(n) < n / 2}, y, grid=grid, dropout="baseline")


@pytest.mark.parametrize(("size", "needed"), [(2, 2), (9, 5), (16, 8), (30, 10)])
def test_a_time_needs_half_of_a_small_arm_and_two_at_least(size, needed):
    y = np.random.default_rng(0).normal(size=(60, 3))
    y[needed:size, 1] = y[needed - 1 : size, 2] = np.nan
    fit = quiet("Y ~ A", {"A": np.arange(60) < size}, y, grid=range(3), dropout="baseline")
    assert list(fit.grid) == [0, 1]


@pytest.mark.parametrize(
    ("n", "n_observed", "step", "hole"),
    [
        (100, 4, 1, False),
        (100, 5, 1, True),
        (400, 9, 1, False),
        (400, 10, 1, True),
        (100, 4, 3, False),
        (100, 4, 3.5, True),
    ],
)
def test_stray_visits_are_under_ten_and_five_per_cent_in_a_step_of_usual_length(
    n, n_observed, step, hole
):
    """A usual step is up to three times as long as its neighbours."""
    fit = fit_with_a_thin_time(n, n_observed, [0, 1, 1.5, 1 + step, 2 + step])
    areas = (fit.params.to_numpy()[1:] + fit.params.to_numpy()[:-1]) / 2 * [1, step, 1]
    expected = areas[0] + areas[2] if hole else areas.sum()
    assert fit.cumulative().params.iloc[-1] == pytest.approx(expected)


def is_reported(time, visits, *, mirrored):
    """Follow-up runs from 0 to 1. `visits` says how many of 20 subjects come at further times."""
    visits = {0: 1, 0.17: 20, 0.23: 20, 1: 1} | visits
    rows = [(subject, t) for t, count in visits.items() for subject in range(count)]
    table, grid = pd.DataFrame(rows, columns=["id", "t"]), np.array([0.2, time])
    table["Y"] = np.random.default_rng(0).normal(size=len(table))
    if mirrored:
        table["t"], grid = 1 - table.t, 1 - grid
    fit = quiet("Y ~ 1", table, id="id", time="t", smooth="pooled", grid=np.sort(grid), penalty=1.0)
    return len(fit.grid) == 2


@pytest.mark.parametrize("mirrored", [False, True])
@pytest.mark.parametrize(
    ("time", "visits", "reported"),
    [
        pytest.param(0.5, {0.47: 20, 0.53: 5}, True, id="five beyond"),
        pytest.param(0.5, {0.47: 20, 0.53: 4}, False, id="four beyond"),
        pytest.param(0.5, {0.492: 20}, True, id="within a hundredth counts on both sides"),
        pytest.param(0.5, {0.488: 20}, False, id="further off does not"),
        pytest.param(0.97, {0.94: 20}, True, id="one beyond, near the end"),
    ],
)
def test_a_pooled_time_needs_five_visits_on_each_side(time, visits, reported, mirrored):
    assert is_reported(time, visits, mirrored=mirrored) == reported
