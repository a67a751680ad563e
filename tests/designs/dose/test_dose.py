"""Doses, against statsmodels' least squares, DoubleML and known truths."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor

from fate import FateError, fate
from tests.designs.test_influence import assert_derivative
from tests.studies import assert_same, quiet, study, visits, with_gaps, words

DOSE = "Y ~ dose(d) | x + z"


def dosed(n=300, shape=lambda d: d):
    """One more unit of `shape(d)` adds t."""
    data, curves = study(n, 4)
    data["d"] = 5 + data.x + np.random.default_rng(1).normal(size=n)
    t = curves.columns.to_numpy()
    return data, curves - data[["A"]].to_numpy() * (1 + t + np.outer(data.x, t)) + np.outer(
        shape(data.d), t
    )


@pytest.mark.parametrize("variant", ["plain", "gaps", "weights"])
def test_linear_models_give_the_least_squares_coefficient_with_hc2(variant):
    data, curves = dosed()
    curves = with_gaps(curves, data, "cells") if variant == "gaps" else curves
    data["w"] = 1 + data.index % 3 * (variant == "weights")
    fit = fate(DOSE, data, curves, weights="w", dropout="baseline")
    for time in curves:
        table = data.assign(Y=curves[time]).dropna()
        expected = smf.wls("Y ~ d + x + z", table, weights=table.w).fit(cov_type="HC2")
        assert_allclose([fit.params[time], fit.bse[time]], [expected.params.d, expected.bse.d])
        mean = np.average(expected.predict(data.assign(d=6)), weights=data.w)
        assert fit.arm(6).params[time] == pytest.approx(mean)


def test_slopes_that_differ_are_weighted_by_the_doses_variance():
    data, _ = dosed(20_000)
    wide, rng = data.z > data.z.median(), np.random.default_rng(2)
    data["d"] = data.x + np.where(wide, 2, 1) * rng.normal(size=len(data))
    data["Y"] = data.x + np.where(wide, 1, 0) * data.d + rng.normal(size=len(data))
    fit = fate(DOSE, data)
    assert fit.params.item() == pytest.approx(4 / (4 + 1), abs=0.03)  # the average slope is 0.5
    assert "Variance-weighted slope" in words(fit)
    for other in (fit.arm(0), fate("Y ~ dose(d, df=3) | x + z", data)):
        assert "Variance-weighted" not in words(other)


def test_learners_give_doublemls_partially_linear_model():
    from doubleml import DoubleMLData, DoubleMLPLR

    data, curves = dosed()
    data["Y"], fold = curves[1.0], np.arange(300) % 3
    forest = RandomForestRegressor(10, min_samples_leaf=10, bootstrap=False, random_state=0)
    expected = DoubleMLPLR(
        DoubleMLData(data, "Y", "d", ["x", "z"]), forest, forest, draw_sample_splitting=False
    )
    expected.set_sample_splitting(
        [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(3)]
    )
    found = fate(DOSE, data, outcome_model=forest, propensity_model=forest, folds=fold)
    assert_allclose([found.params, found.bse], [expected.fit().coef, expected.se])
    assert (
        abs(found.arm(5).params - fate(DOSE, data).arm(5).params).item() < found.arm(5).bse.item()
    )


@pytest.mark.parametrize("covariates", ["1 | x", "x | 1"])
def test_either_regression_suffices(covariates):
    given = dosed(5000)
    assert fate(f"Y ~ dose(d) | {covariates}", *given).test(null=lambda t: t).pvalue > 0.01
    assert fate("Y ~ dose(d)", *given).test(null=lambda t: t).pvalue < 0.001


@pytest.mark.parametrize(
    ("treatment", "derive"),
    [
        ("dose(d)", lambda fit: fit),
        ("dose(d)", lambda fit: fit.arm(4)),
        ("dose(d)", lambda fit: fit.by("g")),
        ("dose(d, df=3)", lambda fit: fit.project("x")),
    ],
)
def test_influence_is_the_derivative_in_each_weight(treatment, derive):
    data, curves = dosed()
    given = f"Y ~ {treatment} | z | x", data, with_gaps(curves, data, "cells")
    assert_derivative(
        lambda w: derive(quiet(*given, weights=w, folds=1, dropout="baseline")), 300, 1e-4
    )


def test_a_spline_follows_a_bend_and_ignores_the_doses_units():
    data, curves = dosed(4000, shape=lambda d: np.sin(d / 2))
    fit = fate("Y ~ dose(d, df=4) | x + z", data, curves, control=5)
    index = fit.params.index.to_frame()
    assert fit.test(null=(np.sin(index.contrast / 2) - np.sin(2.5)) * index.time).pvalue > 0.01
    first = index.contrast.iloc[0]
    assert_allclose(fit[first].bse, (fit.arm(first) - fit.arm(5)).bse)
    gram_matrices = fate("Y ~ dose(1000 * d, df=4) | x + z", data, curves, control=5000)
    assert_same(gram_matrices.arm(6000), fit.arm(6), 1e-6)
    assert fit.plot("surface").get_ylabel() == "d"


def test_the_reports_describe_the_dose():
    data, curves = dosed()
    fit = fate("Y ~ dose(dose) | x + z", data.rename(columns={"d": "dose"}), curves)
    model = smf.ols("d ~ x + z", data).fit()
    assert f"{1 - model.rsquared:.0%} of its variance" in words(fit)
    assert_allclose(fit.propensity, model.fittedvalues)
    assert_allclose(fit.balance().tidy().correlation_before, data[["x", "z"]].corrwith(data.d))
    assert len(fit.diagnostics().tidy()) == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d, c: fate("Y ~ d | x", d, c), r"dose\(d\)"),
        (lambda d, c: fate(DOSE, d, c).arm(50), "bulk"),
        (lambda d, c: fate(DOSE, d, c).ratio(), "a dose has none"),
        (lambda d, c: fate(DOSE, d, c, estimand="att"), "would do nothing"),
        (lambda d, c: fate(DOSE, d, c, propensity_model="probit"), "is a regression"),
        (lambda d, c: fate("Y ~ dose(2 * x) | z + w", d.assign(w=d.x), c), "determine the dose"),
        (lambda d, c: fate("Y ~ dose(g)", d, c), "'g'"),
        (lambda d, c: fate("Y ~ dose(d, knots=3)", d, c), "df=4"),
        (lambda d, c: fate("Y ~ dose(z)", visits(), id="id", time="t"), "would be pooled"),
    ],
)
def test_what_has_no_meaning_for_a_dose_is_refused(call, message):
    with pytest.raises(FateError, match=message):
        call(*dosed())


def test_no_units_matter_however_large():
    data, curves = dosed()
    fit = fate(DOSE, data, curves)
    assert_allclose(fate(DOSE, data.eval("d = d * 1e10"), curves).tvalues, fit.tvalues)
    assert_allclose(fit.project("I(1e9 * x)").tvalues, fit.project("x").tvalues)


def test_a_group_gets_no_effect_at_doses_that_it_lacks():
    data, curves = dosed()
    fit = fate(DOSE, data.assign(d=data.d * (data.g == "u")), curves)
    assert "g = v is left out: a covariate's level is absent, or the covariates leave" in words(
        fit.by("g")
    )
    with pytest.raises(FateError, match="nothing to vary by"):
        fit.project("g")
    bent = fate("Y ~ dose(d, df=3) | x", data, curves)
    assert len(bent.by("x > 0").params) < 2 * len(bent.params)
    groups = fate("Y ~ dose(d, df=3)", data.eval("high = d > 5.3"), curves).by("high")
    assert "high = True is left out: its values of 'd' are too different" in words(groups)


def test_under_drop_out_the_estimate_is_the_mixed_models_maximum_likelihood():
    """The likelihood factors into each visit's regression on the earlier ones (Anderson 1957)."""
    data, curves = dosed()
    stays = (curves.shift(axis=1).fillna(np.inf) > curves.quantile(0.15)).cumprod(axis=1)
    table = data.join(curves.where(stays == 1).set_axis(["y0", "y1", "y2", "y3"], axis=1))
    slopes = {}
    for visit in ("y0", "y1", "y2", "y3"):
        fitted = smf.ols(" + ".join([f"{visit} ~ d + x + z", *slopes]), table).fit().params
        slopes[visit] = fitted["d"] + sum(fitted[earlier] * b for earlier, b in slopes.items())
    fit = fate(DOSE, data, curves.where(stays == 1))
    assert_allclose(fit.params, list(slopes.values()), 1e-7)
    assert "earlier outcomes" in words(fit)


@pytest.mark.parametrize(("stayers", "lags"), [(15, 2), (16, 3)])
def test_each_earlier_outcome_needs_four_residual_df(stayers, lags):
    data, curves = dosed(40)
    curves.iloc[stayers:, 3] = np.nan
    assert ("and as few as 2" in words(quiet(DOSE, data, curves))) == (lags == 2)
