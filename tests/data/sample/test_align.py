"""What is supplied per subject or per time meets its own subject and time."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from skfda import FDataGrid

from fate import FateError, fate
from fate.data.sample.align import per_time
from fate.data.times.axis import Axis
from tests.studies import assert_same
from tests.twins import FORMULA, N, from_long, long_table, on_grid, people, values

WEEKS = ["Baseline", "Week 4", "Week 8", "Week 12"]
GUESS = values() / 2


def supplied(predictions):
    return from_long(long_table(WEEKS), "Y ~ A", outcome_model={0: predictions, 1: predictions})


def table(labels):
    return pd.DataFrame(GUESS, columns=labels).rename_axis("id").iloc[::-1, ::-1]


@pytest.mark.parametrize(
    "predictions",
    [
        table(WEEKS),
        table([0, 4, 8, 12]),
        table(["fitted_0", "fitted_4", "fitted_8", "fitted_12"]),
        table(["Day 0", "Day 28", "Day 56", "Day 84"]),
        table(WEEKS).assign(**{"Week 2": 0.0}),
        pl.from_pandas(table(WEEKS).reset_index()),
        pl.from_pandas(table(WEEKS)[::-1]),
        FDataGrid(GUESS, [0, 4, 8, 12]),
        pl.from_numpy(GUESS),
        pd.DataFrame(GUESS, columns=list("abcd")),
    ],
)
def test_predictions_are_matched_by_their_times(predictions):
    assert_same(supplied(predictions), supplied(GUESS))


@pytest.mark.parametrize(
    ("predictions", "message"),
    [
        (table([10, 20, 30, 40]), "nothing for Baseline, Week 4"),
        (table(["Day 0", "Day 4", "Day 8", "Day 12"]), "nothing for Week 4"),
        (table([0, 4, 4.0, 12]).set_axis([0, 4, "4", 12], axis=1), "several values"),
        (table([1, 2, 3, 4]), "nothing for Baseline"),
        (FDataGrid(GUESS, [0, 1, 2, 3]), "nothing for Week 4"),
        (FDataGrid(np.dstack([GUESS, GUESS]), [0, 4, 8, 12]), "2 coordinates"),
    ],
)
def test_predictions_for_other_times_are_refused(predictions, message):
    with pytest.raises(FateError, match=message):
        supplied(predictions)


def test_probabilities_are_read_by_their_columns_names():
    p = 0.3 + 0.2 * (people().x > 0)
    named = pl.from_pandas(pd.DataFrame({"1": p, "0": 1 - p}))
    for given in (named, named.lazy(), named.to_arrow(), named["1"]):
        assert_same(on_grid(propensity_model=given), on_grid(propensity_model=p))


def test_another_librarys_column_follows_a_long_tables_rows():
    rows = pl.from_pandas(long_table().assign(w=lambda d: 1 + d.id % 3)[::-1])
    assert_same(from_long(rows, weights=rows["w"]), on_grid(weights=1 + np.arange(N) % 3))


def test_coordinates_that_share_a_name_are_refused():
    both = FDataGrid(np.dstack([values(), -values()]), range(4), coordinate_names=["Y", "Y"])
    with pytest.raises(FateError, match="called 'Y'"):
        fate(FORMULA, people(), both)
    assert_same(fate("a + b ~ A | x", people(), both)["a"], on_grid())


AXIS, TIMES = Axis.read(WEEKS, "times")


@pytest.mark.parametrize(
    "curve",
    [
        TIMES / 4,
        lambda t: t / 4,
        dict(zip(WEEKS, range(4), strict=True)),
        pd.Series([9, 3, 2, 1, 0], [16, 12 + 1e-14, 8, 4, 0]),
        pd.Series(range(4), WEEKS).to_frame(),
        FDataGrid([[0, 3]], [0, 12]),
    ],
)
def test_one_curve_at_the_estimates_times(curve):
    assert_allclose(per_time(curve, AXIS, TIMES, "null="), [0, 1, 2, 3])


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        (pd.Series(range(4)), "nothing for Week 4"),
        ([0, 1, 2], "each of the estimate's 4 times"),
        (FDataGrid([[0, 3]], [0, 3]), "runs from 0 to 3"),
        (FDataGrid(np.zeros((1, 2, 2)), [0, 12]), "2 coordinates"),
        (FDataGrid(np.zeros((2, 2)), [0, 12]), "2 curves"),
    ],
)
def test_a_curve_at_other_times_is_refused(curve, message):
    with pytest.raises(FateError, match=message):
        per_time(curve, AXIS, TIMES, "null=")


def test_predictions_on_scikit_fdas_default_grid_go_by_position(data, curves):
    from skfda import FDataGrid

    given, guess = {"curves": curves.values, "grid": range(6)}, curves.values[::-1]
    found = fate("Y ~ A", data, **given, outcome_model=dict.fromkeys([0, 1], FDataGrid(guess)))
    expected = fate("Y ~ A", data, **given, outcome_model=dict.fromkeys([0, 1], guess))
    assert found.params.equals(expected.params)
