"""Times that the user wrote in words keep them, and work as arguments."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fate import FateError, compare, fate
from tests.studies import FORMULA, assert_same, words

WEEKS = ["Baseline", "Week 2", "Week 4", "Week 8", "Week 12", "Week 26"]
NIGHT = ["22:00", "23:00", "00:00", "01:00", "02:00", "03:00"]


@pytest.mark.parametrize("names", [WEEKS, NIGHT])
def test_tables_and_axes_show_the_names(data, curves, names):
    fit = fate(FORMULA, data, curves.set_axis(names, axis=1))
    assert list(fit.tidy().visit) == names
    assert f"above zero at {names[0]} to {names[-1]}" in words(fit)
    assert f"averaged over {names[1]} to {names[3]}" in words(fit.average(names[1], names[3]))
    for report in (fit.summary(), compare(fit, fit), fit.sensitivity().summary()):
        assert f"\n{names[2]} " in report.as_text()
    ax = fit.plot()
    ax.figure.canvas.draw()
    assert [tick.get_text() for tick in ax.get_xticklabels()] == names


def test_arguments_take_the_names(data, curves):
    named = fate(FORMULA, data, curves.set_axis(WEEKS, axis=1))
    plain = fate(FORMULA, data, curves.set_axis([0, 2, 4, 8, 12, 26], axis=1))
    assert_same(named.window("week 2", "Week 12"), plain.window(2, 12))
    assert "\nWeek 4 " not in named.summary(at=["Week 8"]).as_text()
    null = pd.Series(np.arange(6) / 3 + 0.7, WEEKS)
    assert named.test(null=null[::-1]).pvalue == plain.test(null=null.to_numpy()).pvalue
    with pytest.raises(FateError, match="null="):
        named.test(null=null.set_axis(NIGHT))


def test_weeks_are_not_matched_with_days(data, curves):
    weeks, days = (
        fate(FORMULA, data, curves.set_axis([f"{unit} {j}" for j in range(6)], axis=1))
        for unit in ("Week", "Day")
    )
    with pytest.raises(FateError, match="one unit"):
        weeks - days
    with pytest.raises(FateError, match="same kind of time"):
        compare(weeks, days)


def test_times_equal_up_to_rounding_meet_in_differences_and_windows(data, curves):
    grid = np.arange(1, 7) / 7
    exact, rounded = (fate(FORMULA, data, curves.values, grid=g) for g in (grid, np.float32(grid)))
    assert_allclose((exact - rounded).params, np.zeros(6))
    assert len(rounded.window(1 / 7, 3 / 7).grid) == 3
