"""Arithmetic, ratios and one-sided inference, against the delta method written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

from fate import FateError, compare, fate
from tests.designs.test_influence import assert_derivative
from tests.studies import FORMULA, assert_same, quiet, study, with_gaps, words


@pytest.fixture(scope="module")
def counts():
    data, curves = study(400)
    return data, np.exp(curves / 3).round()


@pytest.fixture(scope="module")
def events():
    data, curves = study(400)
    return data, (curves > 1.5) * 1.0


def test_a_number_is_a_change_of_units(fit, data, curves):
    assert_same(100 * fit, fate(FORMULA, data, 100 * curves))
    assert_same(np.float64(1) - fit / 4, 1 + fate(FORMULA, data, -curves / 4))
    assert_same(-fit, fate(FORMULA, data, curves, control=1))


def test_a_scalar_is_spread_over_a_curve(fit, data, curves):
    centred = curves.sub(np.trapezoid(curves, curves.columns), axis=0)
    found, expected = fit - fit.average(), fate(FORMULA, data, centred)
    assert_allclose([found.params, found.bse], [expected.params, expected.bse])
    assert_allclose((fit.average() - fit).params, -expected.params)
    assert found.test().pvalue < 0.01


def test_a_ratio_is_inferred_on_the_log_scale(counts):
    fit = fate(FORMULA, *counts)
    one, zero, ratio = fit.arm(1), fit.arm(0), fit.ratio()
    se = np.linalg.norm(one.influence / one.params - zero.influence / zero.params, axis=0) / 400
    assert_allclose(ratio.params, one.params / zero.params)
    assert_allclose([ratio.bse, (one / zero).bse], [ratio.params * se] * 2)
    assert_allclose(ratio.tvalues, np.log(ratio.params) / se)
    assert_same(ratio, (one.log() - zero.log()).exp())
    assert_allclose(np.log(ratio.conf_band()), ratio.log().conf_band())
    assert_allclose(ratio.pvalues, ratio.log().pvalues)
    assert (ratio.test().null, (one / zero).test().null) == (
        "it is 1 throughout",
        "it is 0 throughout",
    )
    assert ratio.average().params.item() == pytest.approx(
        np.exp(ratio.log().average().params.item())
    )
    for part in ("geometric mean", "Global test of 1", "above 1"):
        assert part in words(ratio)
    assert "geometric mean" in words(compare(ratio, ratio))
    assert ratio.plot().get_yscale() == "log"


def test_a_percentage_change_keeps_the_ratios_inference(counts):
    ratio = fate(FORMULA, *counts).ratio()
    assert_allclose((100 * (ratio - 1)).conf_band(), 100 * (ratio.conf_band() - 1))
    assert_allclose((1 - ratio).conf_int(), 1 - ratio.conf_int().iloc[:, ::-1])
    assert_allclose((1 / ratio).conf_int(), 1 / ratio.conf_int().iloc[:, ::-1])
    assert_allclose((1 - ratio).pvalues, ratio.pvalues)


def test_an_odds_ratio_with_no_covariates_is_a_logits(events):
    data, y = events
    found = fate("Y ~ A", data, y).ratio("odds").log()
    expected = sm.Logit(y[1.0], sm.add_constant(data.A)).fit(disp=0)
    assert found.params[1.0] == pytest.approx(expected.params.A)
    assert found.bse[1.0] == pytest.approx(expected.bse.A, rel=0.005)


def test_a_denominator_near_zero_is_flagged_or_refused(fit, data, curves):
    flat = fate(FORMULA, data, curves.sub(fit.arm(0).params))
    with pytest.raises(FateError, match="has no ratio"):
        flat.ratio()
    assert "not valid" in words(fit / (fit - fit.average()))
    partly = fate(FORMULA, data, curves + np.array([-9, 9, 9, 9, 9, 9])).ratio()
    assert 0 not in partly.grid
    assert "left out 1 time" in words(partly)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: (-fit).log(), "positive"),
        (lambda fit: fit / 0, "not zero"),
        (lambda fit: fit * "2", "one finite number"),
        (lambda fit: fit.ratio("odds"), "0/1 outcome"),
        (lambda fit: fit.ratio("risk"), "kind"),
        (lambda fit: fit.exp().test(null=0), "never 0"),
        (lambda fit: fit.exp().cumulative(), "do not add up"),
        (lambda fit: fit.test("l2", alternative="less"), "no side"),
        (lambda fit: fit.conf_int(alternative="larger"), "alternative"),
    ],
)
def test_what_has_no_meaning_is_refused(fit, call, message):
    with pytest.raises(FateError, match=message):
        call(fit)


def test_a_0_1_arm_has_a_logit_interval_that_its_test_agrees_with(events):
    arm = fate(FORMULA, *events).arm(0)
    p, limits = arm.params, arm.conf_int()
    reach = stats.t.isf(0.025, arm.df) * arm.bse / (p * (1 - p))
    assert_allclose(limits.upper, special.expit(special.logit(p) + reach))
    assert arm.test(null=arm.conf_band().lower).pvalue == pytest.approx(0.05, abs=3e-4)


@pytest.mark.parametrize("model", ["ols", "logit"])
def test_an_arm_with_no_events_has_an_interval(events, model):
    data, y = events[0], events[1].copy()
    y.loc[data.A == 0, 0.0] = 0
    limits = quiet("Y ~ A", data, y, outcome_model=model).arm(0).conf_int().loc[0.0]
    arm = quiet(FORMULA, data, y, outcome_model=model).arm(0)
    assert arm.test(
        null=arm.conf_band().upper.where(arm.grid == 0, arm.params)
    ).pvalue == pytest.approx(0.05, abs=3e-4)
    wilson = stats.binomtest(0, (data.A == 0).sum()).proportion_ci(method="wilson")
    assert_allclose(limits, wilson, 0.05, 1e-9)


@pytest.mark.parametrize(("side", "limit"), [("greater", "lower"), ("less", "upper")])
def test_one_sided_inference(fit, side, limit):
    interval, band = fit.conf_int(alternative=side), fit.conf_band(alternative=side)
    assert_allclose(interval[limit], fit.conf_int(0.1)[limit])
    assert np.isinf(band.drop(columns=limit)).all(axis=None)
    draws = np.random.default_rng(0).multivariate_normal(0 * fit.bse, fit.cov_params(), 10**5)
    critical = stats.t.isf(
        stats.norm.sf(np.quantile((draws / fit.bse.values).max(1), 0.95)), fit.df
    )
    assert_allclose(abs(band[limit] - fit.params) / fit.bse, critical, 0.025)
    assert fit.test(null=band[limit], alternative=side).pvalue == pytest.approx(0.05, abs=3e-4)
    assert fit.test(null=2 * fit.params - band[limit], alternative=side).pvalue > 0.9
    mean = fit.average()
    margin = mean.conf_int(alternative=side)[limit].item()
    assert mean.test(null=margin, alternative=side).pvalue == pytest.approx(0.05)


@pytest.mark.parametrize("family", ["logit", "poisson"])
def test_a_glm_outcome_model_is_statsmodels_at_each_time(counts, events, family):
    data, y = events if family == "logit" else counts
    x = sm.add_constant(data[["x", "z"]])
    kind = sm.families.Binomial() if family == "logit" else sm.families.Poisson()
    fit = fate(FORMULA, data, y, outcome_model=family, estimator="or")
    models = [sm.GLM(y[0.0][a == data.A], x[a == data.A], kind).fit() for a in (0, 1)]
    assert fit.params[0.0] == pytest.approx((models[1].predict(x) - models[0].predict(x)).mean())
    assert_allclose(fit.outcome_fit[1].loc[0.0], models[1].params, 1e-6)
    y = with_gaps(y.iloc[:, :2], data, "cells")
    for estimator in ("dr", "or"):
        options = {
            "outcome_model": family,
            "estimator": estimator,
            "folds": 1,
            "clip": 0,
            "dropout": "baseline",
        }
        assert_derivative(lambda w, o=options: quiet(FORMULA, data, y, weights=w, **o), 400, 1e-4)


def test_a_glm_that_would_separate_is_shrunk_and_says_so(events):
    data, y = events
    separated = pd.DataFrame({0: data.x > 0, 1: data.index < 3, 2: y[1.0]}).astype(float)
    fit = quiet(FORMULA, data, separated, outcome_model="logit")
    assert "slopes were shrunk" in words(fit)
    assert (abs(fit.params.iloc[:1]) < 3 * fit.bse.iloc[:1]).all()
    with pytest.raises(FateError, match="from 0 to 1"):
        fate(FORMULA, data, 2 * y, outcome_model="logit")


def test_a_window_of_one_time_serves_at_every_time(fit, data, curves):
    change = fate("Y ~ A | x + z", data, curves.sub(curves[0.4], axis=0))
    at = fit.window(0.4, 0.4)
    for derived in (fit - at, -(at - fit)):
        assert_allclose([derived.params, derived.bse], [change.params, change.bse], atol=1e-9)
    assert_allclose((fit / at).params, fit.params / fit.params[0.4])
    assert (fit.window(1, 1) - at).params.item() == pytest.approx(change.params[1])
    assert (at - at).params.to_dict() == {0.4: 0}


def test_a_survival_curve_relative_to_one_time(data):
    survival = fate("Surv(exp(z), x > -1) ~ 1", data, grid=[0.5, 1, 2])
    assert_allclose((survival / survival.window(1, 1)).params, survival.params / survival.params[1])


def test_equal_effects_says_that_it_leaves_the_control_out():
    fit = fate("Y ~ A", *study(arms=3))
    assert repr(fit.test_equal()).endswith(
        "left out. For whether any arms differ, use pairwise().test()."
    )
    assert "left out" not in repr(fate("Y ~ A", *study()).by("g").test_equal())
