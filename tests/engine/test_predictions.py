"""Fitted values, residuals and predictions, against statsmodels at each time."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from fate import FateError, fate
from tests.studies import quiet, words

RNG, N = np.random.default_rng(0), 120
DATA = pd.DataFrame({"x": RNG.uniform(1, 5, N), "g": RNG.choice(list("abc"), N), "A": [0, 1] * 60})
DATA = DATA.assign(d=DATA.x + RNG.normal(size=N), unit=np.arange(N) // 4, k=np.arange(N) % 3)
DATA = DATA.assign(w=RNG.uniform(0.5, 2, N), B=np.arange(N) // 2 % 2)
Y = (DATA.x * (1 + DATA.A)).to_numpy()[:, None] + RNG.normal(size=(N, 4)).cumsum(axis=1)
NEW = pd.DataFrame(
    {"x": [2, 3.5, 4], "g": ["c", "a", "a"], "A": [1, 0, 1], "d": [2, 3, 4], "k": 2, "B": 1},
    index=["p", "q", "r"],
)
GRID = {"grid": range(4)}


@pytest.mark.parametrize(
    ("formula", "options", "regression"),
    [
        ("Y ~ A | x + g", {}, "A * (x + g)"),
        ("Y ~ A | x + g", {"folds": 3}, "A * (x + g)"),
        ("Y ~ A | x * g", {"outcome_model": "ancova"}, "A + x * g"),
        ("Y ~ A | center(x) + C(k)", {"weights": "w"}, "A * (x + C(k))"),
        ("Y ~ 1 | poly(x, 2) + I(x > median(x))", {}, f"x + I(x**2) + I(x > {DATA.x.median()})"),
        ("Y ~ A | scale(log(x))", {}, "A * np.log(x)"),
        ("Y ~ A * B | x", {}, "A * B * x"),
        ("Y ~ A", {}, "A"),
        ("Y ~ dose(d) | x + g", {}, "d + x + g"),
    ],
)
def test_they_are_statsmodels_with_hc2(formula, options, regression):
    fit, weights = (
        fate(formula, DATA, Y, **GRID, **options),
        DATA.w if "weights" in options else np.ones(N),
    )
    predicted = fit.predict(NEW)
    for time in range(4):
        ols = smf.wls(f"y ~ {regression}", DATA.assign(y=Y[:, time]), weights=weights).fit(
            cov_type="HC2"
        )
        assert_allclose(fit.fittedvalues.data_matrix[:, time, 0], ols.fittedvalues)
        assert_allclose(fit.resid.data_matrix[:, time, 0], ols.resid)
        assert_allclose(fit.rsquared[time], ols.rsquared)
        rows = predicted.tidy().query("time == @time")
        assert rows.row.tolist() == ["p", "q", "r"]
        expected = ols.get_prediction(NEW, weights=1)
        assert_allclose(rows.estimate, expected.predicted_mean)
        assert_allclose(rows.std_error, expected.se_mean)


LEAVING = np.where((Y[:, :1] > 7) & (RNG.random((N, 1)) < 0.6) & (np.arange(4) > 1), np.nan, Y)


@pytest.mark.parametrize(
    ("formula", "y", "options"),
    [
        ("Y ~ A | ns(x, 3) + cut(d, 2)", Y, {}),
        ("Y ~ A | bs(x, df=4) + factor(k)", Y, {}),
        ("Y ~ dose(d, df=3) | x", Y, {}),
        ("Y ~ A | x + g", LEAVING, {}),
        ("Y ~ A | x + g", LEAVING, {"estimand": "att"}),
        ("Y ~ A | x + g", LEAVING, {"dropout": "baseline"}),
        ("Y ~ A | x + ns(z, 2)", Y, {"missing": "indicator"}),
        ("Y ~ A | .", Y, {}),
    ],
)
def test_a_subjects_own_row_is_predicted_as_their_fitted_curve(formula, y, options):
    data = DATA.assign(z=DATA.d.where(DATA.index < 100))
    data = data[["A", "x", "g"]] if formula.endswith(".") else data
    fit = quiet(formula, data, y, **GRID, **options)
    predicted = fit.predict(data[:5]).params.unstack()
    assert_allclose(predicted, fit.fittedvalues.data_matrix[:5, :, 0], atol=1e-6)


def test_with_dropout_a_prediction_has_the_mixed_models_error():
    fit = quiet("Y ~ A | x", DATA, LEAVING, **GRID)
    complete = fate("Y ~ A | x", DATA, Y, **GRID).predict(NEW)
    assert_allclose(
        fit.predict(NEW).bse.xs(0, level="time"), complete.bse.xs(0, level="time"), 0.03
    )
    shared = quiet("Y ~ A | x", DATA, LEAVING, **GRID, outcome_model="ancova")
    assert "each arm has its own slopes" in words(shared.predict(NEW).summary())
    assert np.isnan(fit.resid.data_matrix[..., 0]).tolist() == np.isnan(LEAVING).tolist()


def test_within_units_the_regression_has_each_units_level():
    fit = quiet("Y ~ A | x", DATA, Y, **GRID, within="unit")
    ols = smf.ols("y ~ A + x + C(unit)", DATA.assign(y=Y[:, 2])).fit()
    assert_allclose(fit.resid.data_matrix[:, 2, 0], ols.resid)
    predicted = fit.predict({"A": [0, 1], "x": DATA.x.mean()})
    assert_allclose(predicted[1].params[2], ols.predict(DATA.assign(A=1)).mean())
    assert_allclose((predicted[1] - predicted[0]).bse, fit.bse)
    plain = quiet("Y ~ A", DATA, Y, **GRID, within="unit")
    assert_allclose(plain.predict({"A": 1}).bse, plain.arm(1).bse)


def test_other_outcome_models_have_fitted_values():
    logit = fate("I(Y > 5) ~ A | x", DATA, Y, **GRID, outcome_model="logit")
    expected = smf.logit("y ~ A * x", DATA.assign(y=(Y[:, 3] > 5) * 1)).fit(disp=0).predict()
    assert_allclose(logit.fittedvalues.data_matrix[:, 3, 0], expected, atol=0.02)
    with pytest.raises(FateError, match="is for least squares"):
        logit.predict(NEW)
    assert fate("Y ~ A | x", DATA, Y, **GRID, outcome_model="ridge").rsquared.between(0.5, 1).all()
    before = Y + RNG.normal(size=Y.shape)
    by_time = quiet("Y ~ A | pre", DATA, {"Y": Y, "pre": before}, **GRID)
    ols = smf.ols("y ~ A * b", DATA.assign(y=Y[:, 1], b=before[:, 1])).fit()
    assert_allclose(by_time.rsquared[1], ols.rsquared)


def test_a_projection_predicts_the_effect():
    fit = fate("Y ~ A | x + g", DATA, Y, **GRID)
    assert_allclose(fit.project("g").predict({"g": "b"})[0].params, fit.by("g")["b"].params)
    slopes = fit.project("x")
    line, predicted = slopes["Intercept"] + 3.5 * slopes["x"], slopes.predict(NEW)["q"]
    assert_allclose(predicted.params, line.params)
    assert_allclose(predicted.bse, line.bse, 0.02)


def test_a_row_outside_the_range_is_noted_and_a_spline_goes_on_straight():
    predicted = fate("Y ~ A | ns(x, 3)", DATA, Y, **GRID).predict({"A": 1, "x": [3, 6, 7, 8]})
    assert "Row 1, 2, 3: x is outside its range" in words(predicted.summary())
    assert_allclose(predicted[1].params + predicted[3].params, 2 * predicted[2].params)


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("Y ~ A | g", {"g": "z"}, "g is 'z', which no subject of the fit has"),
        ("Y ~ A | C(k)", {"k": 7}, "is 7, which no subject"),
        ("Y ~ A | x", {"A": 2}, "names 2, but the levels are 0, 1"),
        ("Y ~ A | x", {"x": np.nan}, "'x' is missing in row 'p'"),
        ("Y ~ A | w", {}, "needs a column 'w'"),
        ("Y ~ A | baseline(Y)", {}, r"needs a column 'baseline\(Y\)'"),
        ("Y ~ A | I(x - x.mean())", {}, "depends on the other rows"),
        ("Y ~ A | x + I(x * (x > 0))", {"x": -1}, "cannot predict there"),
        ("Surv(x, B) ~ A", {}, "not for censored times"),
    ],
)
def test_refusals(formula, changes, message):
    fit = quiet(formula, DATA, **{} if "Surv" in formula else {"curves": Y, **GRID})
    with pytest.raises(FateError, match=message):
        fit.predict(NEW.assign(**changes))


def test_the_residual_plot_names_the_outlying_subjects():
    y = Y.copy()
    y[7] += 15
    panels = fate("Y ~ A | x", DATA.rename("s{}".format), y, **GRID).plot("residuals")
    named = [text.get_text() for text in panels[1].get_legend().get_texts()]
    assert named[0] == "s7" and len(named) < 4
    y[7, 1:] = np.nan  # a single reading is still seen
    panel = fate("Y ~ A | x", DATA.rename("s{}".format), y, **GRID).plot("residuals")[1]
    assert [line.get_marker() for line in panel.lines if line.get_label() == "s7"] == ["."]
    with pytest.raises(FateError, match="no outcome model"):
        fate("Y ~ A | x", DATA, Y, **GRID, estimator="ipw").plot("residuals")
