"""A curve as covariate, against a regression at each time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from skfda import FDataGrid

from fate import FateError, FateWarning, fate
from tests.studies import advice, assert_same, quiet, study, with_gaps, words


def trial(n=40):
    data, noise = study(n)
    pre = study(n, seed=5)[1] * 3
    return data, {"post": noise + pre * np.linspace(0.2, 1, 6), "pre": pre}


def at_each_time(data, curves):
    for time in curves["post"]:
        yield time, data.assign(post=curves["post"][time], pre=curves["pre"][time])


def test_it_is_an_ancova_with_hc2_at_each_time():
    data, curves = trial()
    fit = fate("post ~ A | pre + x", data, curves, outcome_model="ancova", estimator="or")
    coefficients = fit.coefficients()
    for time, table in at_each_time(data, curves):
        reference = smf.ols("post ~ A + pre + x", table).fit(cov_type="HC2")
        assert_allclose([fit.params[time], fit.bse[time]], [reference.params.A, reference.bse.A])
        assert_allclose(coefficients["pre"].bse[time], reference.bse.pre)
        assert_allclose(fit.outcome_fit[0].loc[time, "pre"], reference.params.pre)


@pytest.mark.parametrize(
    ("formula", "options", "gaps"),
    [
        ("post ~ A | pre + x | x", {}, False),
        ("post ~ A | pre + x | x", {"folds": 3, "estimand": "att"}, False),
        ("post ~ A | pre + x | x", {"estimator": "or", "dropout": "baseline"}, True),
        ("I(post - pre) ~ A | exp(pre / 9) | 1", {"cluster": "unit"}, False),
        ("post ~ B | pre", {"within": "unit"}, False),
        ("post ~ dose(z) | pre | x", {}, False),
    ],
)
def test_each_time_is_the_fit_to_that_time_alone(formula, options, gaps):
    data, curves = trial(80)
    data = data.assign(unit=data.index // 2, B=data.index % 2)
    curves["post"] = with_gaps(curves["post"], data, "cells") if gaps else curves["post"]
    fit = quiet(formula, data, curves, **options)
    for time, table in at_each_time(data, curves):
        alone = quiet(formula, table, **options)
        assert_allclose([fit.params[time], fit.bse[time]], [*alone.params, *alone.bse])


@pytest.mark.parametrize(("n", "components"), [(40, 0), (130, 2), (400, 5)])
def test_the_propensity_takes_the_leading_components(n, components):
    data, curves = trial(n)
    terms = f"fpc(pre, {components})" if components else "1"
    expected = fate(f"post ~ A | 1 | {terms}", data, curves)
    assert_allclose(fate("post ~ A | pre", data, curves).propensity, expected.propensity)


def long(curves):
    return (
        pd.DataFrame({k: v.stack() for k, v in curves.items()})
        .rename_axis(["id", "t"])
        .reset_index()
    )


FORMS = {
    "FDataGrid": lambda data, curves: (
        data,
        {k: FDataGrid(v, v.columns) for k, v in curves.items()},
        {},
    ),
    "arrays": lambda data, curves: (
        data,
        {k: v.to_numpy() for k, v in curves.items()},
        {"grid": curves["pre"].columns},
    ),
    "columns": lambda data, curves: (
        data.join([v.add_prefix(f"{k}_") for k, v in curves.items()]),
        None,
        {},
    ),
    "cells": lambda data, curves: (
        data.assign(**{k: list(v.to_numpy()) for k, v in curves.items()}),
        None,
        {"grid": curves["pre"].columns},
    ),
    "a long table": lambda data, curves: (
        data.assign(id=data.index),
        long(curves)[::-1],
        {"id": "id", "time": "t"},
    ),
    "long data": lambda data, curves: (
        table := long(curves).join(data, on="id"),
        {"pre": table},
        {"id": "id", "time": "t"},
    ),
    "shuffled": lambda data, curves: (data, curves | {"pre": curves["pre"].iloc[::-1, ::-1]}, {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit(form):
    data, curves, options = FORMS[form](*trial())
    assert_same(
        fate("post ~ A | pre + x", data, curves, **options), fate("post ~ A | pre + x", *trial())
    )


def test_gaps_are_interpolated_and_lost_curves_counted():
    data, curves = trial()
    pre = curves["pre"].copy()
    pre.iloc[1:4, 2] = pre.iloc[0] = np.nan
    found = fate("post ~ A | pre", data, curves | {"pre": pre})
    filled = {"post": curves["post"][1:], "pre": pre[1:].interpolate(axis=1)}
    assert_same(found, fate("post ~ A | pre", data[1:], filled))
    assert "gaps in 3 curves were interpolated" in words(found)
    assert list(found.dropped.reason) == ["missing pre"]
    assert fate("post ~ A | pre", data, curves | {"pre": pre}, missing="indicator").nobs == 40


def test_the_later_questions_are_answered():
    data, curves = trial(120)
    fit = fate("post ~ A | pre + g", data, curves)
    assert_allclose((fit.arm(1) - fit.arm(0)).params, fit.params)
    by_group = fit.by("g").params.unstack("group")
    assert_allclose(by_group @ data.g.value_counts(normalize=True), fit.params)
    assert "pre" in words(fit.sensitivity(benchmark="pre"))
    assert "Overlap" in words(fit.diagnostics())
    assert fit.placebo(3).pvalue == 0.25


@pytest.mark.parametrize(
    ("outcome", "change", "options"),
    [("z", None, {}), ("post", "other times", {}), ("post", None, {"outcome_model": "ridge"})],
)
def test_what_has_no_time_by_time_leads_to_components(outcome, change, options):
    data, curves = trial(60)
    if change:
        curves["pre"] = curves["pre"].rename(columns=lambda time: time - 5)
    term = advice(
        r"Write (fpc.*?\))", lambda: fate(f"{outcome} ~ A | pre", data, curves, **options)
    )
    assert quiet(f"{outcome} ~ A | {term}", data, curves, **options).nobs == 60


def test_a_curve_stands_alone():
    with pytest.raises(FateError, match="stands alone"):
        fate("post ~ A | pre * x", *trial())


def test_a_column_with_the_curves_name_comes_first_with_a_warning():
    data, curves = trial()
    with pytest.warns(FateWarning, match="the column was used"):
        found = fate("post ~ A | pre", data.assign(pre=data.x), curves)
    assert_same(found, fate("post ~ A | x", data, curves))
