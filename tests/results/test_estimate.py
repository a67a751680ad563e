"""Derived estimates are what a fit of the derived outcome would be."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.integrate import cumulative_trapezoid

from fate import FateError, fate
from tests.studies import FORMULA, assert_derives, assert_same, study, visits, words

UNEVEN = np.array([0, 1, 2, 5, 6, 10.0])


@pytest.fixture
def uneven(data, curves):
    return fate(FORMULA, data, curves.to_numpy(), grid=UNEVEN)


@pytest.mark.parametrize(("start", "stop"), [(None, None), (1, 6), (0.5, 8), (3, 4)])
def test_an_average_weighs_by_spacing(uneven, data, curves, start, stop):
    fine = np.linspace(start or 0, stop or 10, 3001)
    means = [np.trapezoid(np.interp(fine, UNEVEN, y), fine) / np.ptp(fine) for y in curves.values]
    assert_derives(uneven.average(start, stop), fate(FORMULA, data.assign(Y=means)), 1e-6)


def test_cumulative_and_window(uneven, data, curves):
    areas = cumulative_trapezoid(curves, UNEVEN, initial=0)
    assert_derives(uneven.cumulative(), fate(FORMULA, data, areas, grid=UNEVEN))
    assert_same(uneven.window(0.5, 6), fate(FORMULA, data, curves.values[:, 1:5], grid=UNEVEN[1:5]))
    with pytest.raises(FateError, match="no times from 11 to 12"):
        uneven.window(11, 12)


def test_a_difference_keeps_the_correlation(fit, data, curves):
    other = curves**2
    shuffled = fate(FORMULA, data.sample(frac=1, random_state=0), other)
    assert_derives(fit - shuffled, fate(FORMULA, data, curves - other))
    assert (fit - fit).test().pvalue == 1


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d, c: fate(FORMULA, d[1:], c[1:]), "same subjects"),
        (lambda d, c: fate(FORMULA, *study(seed=1)), "same subjects"),
        (lambda d, c: fate(FORMULA, d, c, cluster=d.index // 2), "clustered differently"),
        (lambda d, c: fate(FORMULA, d, c.set_axis(UNEVEN + 20, axis=1)), "same times"),
        (lambda d, c: np.ones(6), "null="),
    ],
)
def test_other_differences_are_refused(fit, data, curves, other, message):
    with pytest.raises(FateError, match=message):
        fit - other(data, curves)


def test_levels_and_picking():
    data, curves = study(400, arms=3)
    data["A"] = data.A.map({0: "placebo", 1: "small", 2: "large"})
    fit = fate("Y + W ~ A | x", data, {"Y": curves, "W": 2 * curves})
    by = fit.by("g")
    assert by.params.index.names == ["outcome", "contrast", "group", "time"]
    assert_allclose(by["v", "W", "small"].params, by.params["W", "small", "v"])
    assert_derives(fit["small"], fit.arm("small") - fit.arm("placebo"))
    assert_allclose((fit["large"] - fit["small"]).bse, (fit.arm("large") - fit.arm("small")).bse)
    with pytest.raises(FateError, match="The labels are 'Y', 'large'"):
        fit["medium"]


def test_a_projection_is_the_regression_of_the_scores(data, curves):
    zeros = np.zeros(curves.shape)
    fit = fate("Y ~ A", data, curves, propensity_model=0.4, outcome_model={0: zeros, 1: zeros})
    data["score"] = curves[1.0] * (data.A / 0.4 - (1 - data.A) / 0.6)
    expected, found = smf.ols("score ~ g + x", data).fit(cov_type="HC0"), fit.project("g + x")
    assert_allclose(found.params.xs(1.0, level="time")[expected.params.index], expected.params)
    assert_allclose(found.bse.xs(1.0, level="time")[expected.params.index], expected.bse)
    assert "'g', 'x': not in the formula" in words(found)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("A", "estimand='att'"),
        ("x", "200 values"),
        ("gg", "Did you mean 'g'"),
    ],
)
def test_bad_subgroups(fit, groups, message):
    with pytest.raises(FateError, match=message):
        fit.by(groups)


def test_the_whole_sample_models_are_statsmodels(fit, data, curves):
    x = sm.add_constant(data[["x", "z"]])
    expected = sm.Logit(data.A, x).fit(disp=0)
    assert_allclose(fit.propensity_fit.params, expected.params)
    assert_allclose(fit.propensity_fit.bse, expected.bse)
    own = data.A == 1
    assert_allclose(fit.outcome_fit[1].T, sm.OLS(curves[own], x[own]).fit().params)


def test_tidy_gathers_the_other_methods(fit):
    tidy = fit.tidy(0.1, "multiplier").set_index("time")
    parts = [fit.params, fit.bse, fit.pvalues, fit.conf_int(0.1), fit.conf_band(0.1, "multiplier")]
    assert list(tidy) == [
        "estimate", "std_error", "p_value", "conf_low", "conf_high", "band_low", "band_high",
        "n_observed", "df",
    ]  # fmt: skip
    assert_allclose(tidy.drop(columns="n_observed"), pd.concat([*parts, fit.df], axis=1))
    assert_allclose(np.diag(fit.cov_params()), fit.bse**2)
    assert_allclose(fit.to_fdata().data_matrix.ravel(), fit.params)


def test_an_estimate_cannot_be_changed_through_what_it_returns(data, curves):
    fit = fate(FORMULA, data, curves)
    before = fit.tidy()
    for table in (fit.params, fit.bse, fit.influence, fit.conf_band(), fit.propensity):
        table.iloc[:] = 0
    fit.grid[:] = fit.curves.data_matrix[:] = fit.to_fdata().data_matrix[:] = 0
    pd.testing.assert_frame_equal(fit.tidy(), before)
    assert_same(fit.arm(1), fate(FORMULA, data, curves).arm(1))


@pytest.mark.parametrize("options", [{}, {"outcome_model": "ridge", "repeats": 2}])
def test_the_same_call_prints_the_same_table_and_survives_pickling(options):
    state = pickle.dumps(np.random.get_state())  # noqa: NPY002
    a, b = (fate(FORMULA, visits(), id="id", time="t", **options) for _ in range(2))
    copy = pickle.loads(pickle.dumps(b))
    assert repr(a) == repr(b) == repr(copy)
    assert repr(a.by("g")) == repr(copy.by("g"))
    assert pickle.dumps(np.random.get_state()) == state  # noqa: NPY002


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "or", "outcome_model": "ridge"},
        {"estimator": "ipw", "propensity_model": ["logit", "probit"]},
    ],
)
def test_a_fit_without_a_valid_variance_gives_its_estimate_and_the_reason(data, curves, options):
    fit = fate(FORMULA, data, curves, **options)
    assert "Point estimate only" in words(fit)
    assert "std err" not in words(fit)
    assert "Point estimate only" in fit.plot().texts[0].get_text()
    assert fit.tidy()["band_low"].isna().all()
    for ask in (lambda: fit.bse, fit.conf_band, fit.test, fit.arm(0).average().conf_int):
        with pytest.raises(FateError, match="estimator='dr'"):
            ask()


def test_a_projection_on_wild_scales(data, curves):
    fit = fate(FORMULA, data.assign(big=data.x * 1e10, year=data.x + 2010), curves)
    expected = fit.project("x + I(x^2)")["I(x^2)"]
    assert_same(fit.project("year + I(year^2)")["I(year^2)"], expected, 1e-6)
    assert_allclose(fit.project("big + I(big^2)")["I(big^2)"].bse * 1e20, expected.bse)


def test_subgroups_that_the_data_or_the_model_cannot_support(data, curves):
    data["site"] = np.where(data.index == 0, "b", "a")
    with pytest.raises(FateError, match="site = 'b'.*Merge"):
        fate(FORMULA, data, curves).project("site")
    with pytest.raises(FateError, match="cannot see how the effect varies with 'g'"):
        fate(FORMULA, data, curves, estimator="or").by("g")


def test_pooled_subgroups_keep_shapes_that_cancel_in_the_whole():
    long = visits(2000, 8).assign(side=lambda d: np.where(d.g == "u", 1, -1))
    long["Y"] += long.A * (long.side * np.sin(4 * np.pi * long.t) - np.sin(2 * np.pi * long.t))
    found = fate("Y ~ A | x + g", long, id="id", time="t").by("g")["u"]
    assert found.test(null=lambda t: np.sin(4 * np.pi * t)).pvalue > 0.01
    assert found.params.max() > 0.85


def test_a_difference_on_a_coarser_grid_has_no_holes(uneven, data, curves):
    coarse = fate(FORMULA, data, curves.values[:, ::2] / 3, grid=UNEVEN[::2])
    assert_allclose((uneven - coarse).cumulative().params, 2 * coarse.cumulative().params)


def test_rounding_at_an_exact_time_rejects_nothing(data, curves):
    curves[0.0] = 100.1
    fit = fate(FORMULA, data, curves, estimand="att", weights=1 + data.index % 7)
    assert fit.arm(1).window(0, 0).test(null=100.1).pvalue == 1
    assert fate("Y ~ 1 | x", data, curves).by("g").window(0, 0).test_equal().pvalue == 1


@pytest.mark.parametrize("text", ["g + k", "g:k"])
def test_two_columns_are_crossed_and_not_added(data, curves, text):
    data["g"], data["k"] = data.index % 2, data.index // 100
    fit = fate(FORMULA, data, curves)
    assert_same(fit.by(text)["1:0"], fit.by("2 * g + k")[2])


def test_true_picks_the_group_and_one_the_arm():
    by = fate(FORMULA, *study(400, arms=3)).by("x > 0")
    assert by[True].params.index.names == ["contrast", "time"]
    assert by[1].params.index.names == ["group", "time"]
    assert set((by[1, True] - by[2, False]).tidy()["n_observed"]) == {
        by[1, True].tidy()["n_observed"][0] + by[2, False].tidy()["n_observed"][0]
    }


def test_the_propensity_fit_names_the_users_arms():
    data, curves = study(300, arms=3)
    expected = sm.MNLogit(data.A, sm.add_constant(data[["x", "z"]])).fit(disp=0).params
    data["A"] = data.A.map({0: "placebo", 1: "small", 2: "large"})
    found = fate(FORMULA, data, curves).propensity_fit
    assert_allclose(found.params[["small", "large"]], expected)
    assert "A=large" in str(found.summary())
    two = data.A != "large"
    assert "A=small" in str(fate(FORMULA, data[two], curves[two]).propensity_fit.summary())


@pytest.mark.parametrize("method", ["sup", "l2"])
def test_equality_of_several_groups_is_the_joint_test_of_their_differences(method):
    data, curves = study(600)
    by = fate(FORMULA, data.assign(k=data.index % 3), curves).by("k")
    differences = [by[a] - by[b] for a, b in [(0, 1), (0, 2), (1, 2)]]
    influence = np.hstack([one.influence for one in differences]) / 600
    values = np.hstack([one.params for one in differences])
    draws = np.random.default_rng(0).normal(size=(20_000, 600)) @ influence
    se, width = np.linalg.norm(influence, axis=0), np.tile([0.1, 0.2, 0.2, 0.2, 0.2, 0.1], 3)
    sizes = np.vstack([values, draws])
    sizes = np.abs(sizes / se).max(axis=1) if method == "sup" else sizes**2 @ width
    found = by.test_equal(method)
    assert found.statistic == pytest.approx(sizes[0])
    assert found.pvalue == pytest.approx(np.mean(sizes[1:] >= sizes[0]), abs=0.025)


def test_subgroups_kept_in_single_precision_give_the_same_table(data, curves, monkeypatch):
    fit = fate(FORMULA, data.assign(k=data.index % 3), curves * 1e25)
    double = fit.by("k")
    monkeypatch.setattr("fate.inference.linear._MOST_IN_DOUBLE", 0)
    single = fit.by("k")
    assert_allclose(single.tidy(), double.tidy(), 1e-5)
    assert_allclose(
        single.conf_band(method="multiplier"), double.conf_band(method="multiplier"), 1e-5
    )
    assert words(single) == words(double)


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(200) // 4}, {"folds": 3}])
def test_a_fit_kept_in_single_precision_gives_the_same_tables(data, curves, options, monkeypatch):
    def tables():
        fit = fate(FORMULA, data, curves + 1e4, **options)
        nothing = fit - (fit.arm(1) - fit.arm(0))
        return [one.tidy() for one in (fit, fit.average(), fit.ratio(), fit.exp())], nothing

    double, _ = tables()
    monkeypatch.setattr("fate.inference.linear._MOST_IN_DOUBLE", 0)
    single, nothing = tables()
    for found, expected in zip(single, double, strict=True):
        assert_allclose(found, expected, 1e-5)
    assert not nothing.bse.any()
    assert not nothing.params.any()
