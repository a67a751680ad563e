"""A curve as the dose, against statsmodels with another basis of the same spline."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from skfda import FDataGrid

from fate import FateError, fate
from tests.studies import advice, assert_same, study, words

S = np.linspace(10, 40, 16)


def exposed():
    data, curves = study(90, times=3)
    rng = np.random.default_rng(2)
    exposure = rng.normal(size=(90, len(S))).cumsum(axis=1) + data[["x"]].to_numpy()
    curves = curves.add(np.trapezoid(exposure * np.sin(S / 9), S) / 9, axis=0)
    return data.assign(y=curves[1.0]), curves, pd.DataFrame(exposure, columns=S)


def truncated_powers(df):
    """The natural spline of Hastie, Tibshirani and Friedman (2009), equation 5.4."""
    s, knots = (S - S[0]) / np.ptp(S), np.linspace(0, 1, df)
    d = [(s - knot).clip(0) ** 3 / (1 - knot) for knot in knots[:-1]]
    return np.column_stack([np.ones(len(s)), s, *(each - d[-1] for each in d[:-1])])[:, :df]


def reference(y, data, exposure, df):
    basis = truncated_powers(df)
    integrals = np.trapezoid(exposure.to_numpy()[:, :, None] * basis, S, axis=1)
    fit = sm.OLS(y.to_numpy(), np.c_[integrals, np.ones(len(y)), data.x]).fit(cov_type="HC2")
    return basis @ fit.params[:df], basis @ fit.cov_params()[:df, :df] @ basis.T


@pytest.mark.parametrize("df", [1, 2, 5, 8])
def test_on_one_value_it_is_ols_with_hc2(df):
    data, _, exposure = exposed()
    fit = fate(f"y ~ dose(D, df={df}) | x", data, {"D": exposure})
    beta, covariance = reference(data.y, data, exposure, df)
    assert_allclose(fit.grid, S)
    assert_allclose(fit.params, beta)
    assert_allclose(fit.cov_params(), covariance, atol=1e-12)


def test_on_a_curve_it_is_a_surface_of_the_same():
    data, curves, exposure = exposed()
    fit = fate("Y ~ dose(D) | x", data, {"Y": curves, "D": exposure})
    for time, y in curves.items():
        beta, covariance = reference(y, data, exposure, df=5)
        assert_allclose(fit.params.xs(time, level=1), beta)
        assert_allclose(fit.bse.xs(time, level=1), np.sqrt(np.diag(covariance)))
    assert "projection on a natural spline" in words(fit)
    assert fit.plot().collections


def test_the_average_times_the_span_is_one_more_unit_throughout():
    data, _, exposure = exposed()
    data["y"] = np.trapezoid(exposure * S, S) + data.x + data.z / 1e6
    fit = fate("y ~ dose(D) | x", data, {"D": exposure})
    assert_allclose(fit.average().params * np.ptp(S), np.trapezoid(S, S))


def long(exposure):
    return exposure.rename_axis(index="id", columns="s").stack().reset_index(name="D")


FORMS = {
    "FDataGrid": lambda data, d: (data, FDataGrid(d, S), {}),
    "array": lambda data, d: (data, d.to_numpy(), {"grid": S}),
    "named grid": lambda data, d: (data, {"D": d.to_numpy()}, {"grid": {"D": S}}),
    "wide": lambda data, d: (data, d[::-1], {}),
    "columns": lambda data, d: (data.join(d.add_prefix("D_")), None, {}),
    "long": lambda data, d: (data.assign(id=data.index), long(d), {"id": "id", "time": "s"}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit(form):
    data, _, exposure = exposed()
    table, curves, options = FORMS[form](data, exposure)
    expected = fate("y ~ dose(D) | x", data, {"D": exposure})
    assert_same(fate("y ~ dose(D) | x", table, curves, **options), expected)


def test_a_long_table_of_both_leads_to_naming_the_curve():
    data, _, exposure = exposed()
    outcome, options = exposure.cumsum(axis=1).add(data.z, axis=0), {"id": "id", "time": "s"}
    table = long(exposure).assign(Y=long(outcome).D)
    code = advice(r"curves=(\{.*?\})", lambda: fate("Y ~ dose(D)", table, **options))
    found = fate("Y ~ dose(D)", table, eval(code, {"data": table}), **options)
    assert_same(found, fate("Y ~ dose(D)", data, {"Y": outcome, "D": exposure}))


def test_the_later_questions_are_answered():
    data, _, exposure = exposed()
    fit = fate("y ~ dose(D, df=3) | g", data, {"D": exposure})
    members = data.g == "u"
    alone = fate("y ~ dose(D, df=3)", data[members], {"D": exposure[members]})
    assert_allclose(fit.by("g")["u"].params, alone.params)
    assert_allclose(fit.coefficients()["D[10]"].params, fit.params[10])
    totals = pd.Series(np.trapezoid(exposure, S))
    assert_allclose(fit.propensity, totals.groupby(data.g).transform("mean"))
    assert fit.placebo(9).pvalue == 0.1


def test_what_a_curve_cannot_be_is_refused():
    data, _, exposure = exposed()
    with pytest.raises(FateError, match=r"Write dose\(D\)"):
        fate("y ~ D", data, {"D": exposure})
    with pytest.raises(FateError, match="too few ways"):
        fate("y ~ dose(D)", data, {"D": exposure.div(np.trapezoid(exposure, S), axis=0)})
    with pytest.raises(FateError, match="a curve has none"):
        fate("y ~ dose(D)", data, {"D": exposure}).arm(1)
