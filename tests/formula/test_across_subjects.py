"""A function of neighbouring values must not run from one subject's curve into the next's."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats  # noqa: F401

from fate import FateError, FateWarning, fate
from tests.studies import assert_same, visits

ACROSS = "would run from one subject's values into the next's"
LONG = {"id": "id", "time": "t"}


def moving_average(y):
    return np.convolve(y, np.ones(3) / 3, "same")


@pytest.mark.parametrize(
    "left",
    [
        "np.gradient(Y)", "np.cumsum(Y)", "Y.diff()", "Y.shift()", "I(Y - Y.shift(-1))",
        "Y.cummax()", "Y.rolling(2).mean()", "moving_average(Y)", "I(np.gradient(Y) > 0)",
        "np.sort(Y)", "I(Y / Y[0])",
    ],
)  # fmt: skip
def test_it_is_refused_in_any_form_of_curves(data, curves, left):
    with pytest.raises(FateError, match="neither one of its own" if "Y." in left else ACROSS):
        fate(f"{left} ~ A", data, curves)  # only a column of data has methods
    with pytest.raises(FateError, match=ACROSS):
        fate(f"{left} ~ A", visits(60), **LONG)


@pytest.mark.parametrize(
    "formula",
    [
        "Y ~ A | baseline(np.cumsum(Y), until=0.3)",
        "I(g != g.shift(fill_value='u')) ~ A",
        "Y ~ dose(t.shift(fill_value=0))",
    ],
)
def test_in_any_part_of_a_long_tables_formula(formula):
    with pytest.raises(FateError, match=ACROSS):
        fate(formula, visits(60), **LONG)


def test_in_a_curve_among_the_covariates(data, curves):
    with pytest.raises(FateError, match=ACROSS):
        fate("Y ~ A | np.cumsum(pre)", data, {"Y": curves, "pre": curves**2})


def test_the_advice_gives_each_subjects_own_derivative(data, curves):
    times = curves.columns.to_numpy()
    velocity = fate("Y ~ A", data, np.gradient(curves, times, axis=1), grid=times)
    np.testing.assert_allclose(
        velocity.params, np.gradient(fate("Y ~ A", data, curves).params, times)
    )


def test_functions_that_need_no_order_or_keep_subjects_apart_are_fitted(data, curves):
    def running_total(y):
        return np.asarray(y).reshape(-1, 6).cumsum(axis=1).ravel()

    def jittered(y):
        return y + np.random.default_rng().normal(size=len(y)) / 1e12

    ranks = pd.DataFrame(curves.stack().rank().unstack())
    for left, values in {
        "stats.rankdata(Y)": ranks,
        "I(Y / sd(Y))": curves / curves.stack().std(),
        "running_total(Y)": curves.cumsum(axis=1),
        "jittered(Y)": curves,
    }.items():
        assert_same(fate(f"{left} ~ A", data, curves), fate("Y ~ A", data, values))


@pytest.mark.parametrize("formula", ["np.cumsum(z) ~ A", "z ~ A | x.shift(fill_value=0)"])
def test_between_single_values_it_may_be_meant_and_gets_a_warning(data, formula):
    with pytest.warns(FateWarning, match="takes values from neighbouring subjects"):
        fate(formula, data)


@pytest.mark.parametrize("method", ["cumsum", "ffill"])
def test_a_function_within_subjects_goes_by_time_and_not_by_row(data, curves, method):
    gappy = curves.mask(np.outer(data.x > 0, np.arange(6) == 4) & (method == "ffill"))
    long = gappy.melt(var_name="t", value_name="Y", ignore_index=False).join(data)
    long = long.rename_axis("id").reset_index().sample(frac=1, random_state=0)
    fit = fate(f"Y.groupby(id).{method}() ~ A", long, **LONG)
    assert_same(fit, fate("Y ~ A", data, getattr(gappy, method)(axis=1)))
