"""A function of each subject's curve says where gaps can mislead it."""

import numpy as np
import pandas as pd
import pytest

from fate import fate
from tests.advice import said_by
from tests.studies import words

RNG, N = np.random.default_rng(0), 4000
PEOPLE = pd.DataFrame({"A": np.arange(N) % 2})
Y, GRID = RNG.normal(size=(N, 5)) + RNG.normal(size=(N, 1)), {"grid": range(5)}


def after_leaving(leaves):
    return np.where(leaves.cumsum(axis=1) - leaves > 0, np.nan, Y)


@pytest.mark.parametrize("function", ["cumulative", "derivative"])
def test_leaving_after_a_high_reading_sends_the_user_to_the_method(function):
    by_chance = RNG.random(Y.shape) < 0.5 * PEOPLE[["A"]].to_numpy()
    assert not said_by(fate, f"{function}(y) ~ A", PEOPLE, after_leaving(by_chance), **GRID)
    y = after_leaving(by_chance & (Y > 1))
    assert f"its {function}()" in said_by(fate, f"{function}(y) ~ A", PEOPLE, y, **GRID)
    advised = getattr(fate("y ~ A", PEOPLE, y, **GRID), function)()
    assert advised.tvalues.abs().max() < 3


def test_gaps_that_may_hide_a_peak_or_are_bridged_are_counted():
    y = Y.copy()
    y[:7, 2] = np.nan
    assert "missed in 7 curves" in said_by(fate, "peak(y, 1, 4) ~ A", PEOPLE, y, **GRID)
    assert "bridges the gaps of 7 curves" in words(fate("auc(y) ~ A", PEOPLE, y, **GRID))


def test_an_area_over_durations_names_its_unit():
    hours = pd.to_timedelta(range(5), unit="h")
    assert "counts time in days" in words(fate("auc(y) ~ A", PEOPLE, Y, grid=hours))
