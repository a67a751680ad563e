"""Weighted innovations, against R's mixed model, plain regressions and known truths."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri
from sklearn.linear_model import LinearRegression

from fate import FateError, fate
from fate.designs.longitudinal import penalty
from fate.designs.longitudinal.mixed import MixedModel
from tests.studies import FORMULA, assert_same, quiet, study, visits, with_gaps, words

LONG = {"id": "id", "time": "t"}


def missed_and_left(n, times=4):
    data, curves = study(n, times)
    return data, with_gaps(with_gaps(curves, data, "leaving"), data.assign(x=3), "cells", 1)


def test_the_outcome_model_alone_is_rs_mmrm():
    """nlme 3.1: gls(Y ~ 0 + v + v:A + v:x + v:z, corSymm(), varIdent(form = ~ 1 | v)), by REML."""
    # The numbers come from mmrm.R.
    fit = fate(FORMULA, *missed_and_left(80), outcome_model="ancova", estimator="or")
    assert_allclose(fit.params, [0.9121563, 1.0580258, 1.7299247, 2.1904349], 0, 5e-4)
    assert_allclose(fit.bse, [0.2820715, 0.2872082, 0.2861767, 0.4161461], 0.15)  # model-based


def test_with_no_missed_visit_it_is_the_sequential_estimator():
    """Each visit is regressed on the past, and corrected by its weighted mean residual."""
    data, curves = study(900, times=4)
    y = with_gaps(curves, data, "leaving").to_numpy()
    seen, x = ~np.isnan(y), sm.add_constant(data[["x", "z"]].to_numpy())
    p, means = sm.Logit(data.A, x).fit(disp=0).predict(), np.zeros((2, 4))
    for arm, probability in enumerate([1 - p, p]):
        own = seen & (data[["A"]].to_numpy() == arm)
        who, when = np.nonzero(own[:, :-1])
        latest = pd.DataFrame(np.where(own, y, np.nan))
        scores = ndtri((latest.rank() - 0.5) / latest.count()).to_numpy()
        past = np.column_stack([np.eye(3)[when], x[who, 1:], scores[who, when]])
        stay = np.ones(y.shape)
        stay[who, when + 1] = sm.Logit(seen[who, when + 1], past).fit(disp=0).predict()
        weights = 1 / probability[:, None] / stay.cumprod(axis=1)
        for t, rows in enumerate(own.T):
            model = sm.OLS(y[rows, t], np.column_stack([x, y[:, :t]])[rows]).fit()
            means[arm, t] = model.params @ np.append(x.mean(axis=0), means[arm, :t])
            means[arm, t] += np.average(model.resid, weights=weights[rows, t])
    assert_allclose(fate(FORMULA, data, y, clip=0).params, means[1] - means[0], 0, 2e-4)


@pytest.mark.parametrize(
    ("kind", "times", "chosen"),
    [
        ("leaving", 6, "history"),
        ("cells", 16, "history"),
        ("cells", 17, "baseline"),
        ("leaving", 61, "baseline"),
    ],
)
def test_the_default_follows_the_pattern_of_gaps(kind, times, chosen):
    data, curves = study(times=times)
    if times > 60:
        curves.iloc[:50, 40:] = np.nan
    else:
        curves = with_gaps(curves, data, kind)
    found = quiet(FORMULA, data, curves)
    assert_same(found, quiet(FORMULA, data, curves, dropout=chosen))
    assert f"logit, {chosen}" in words(found)
    assert ("earlier outcomes" in words(found)) == (chosen == "history")


def test_a_value_after_a_missed_visit_informs_the_missed_one():
    data, curves = missed_and_left(400)
    fit = fate(FORMULA, data, curves)
    assert list(fit.tidy().n_observed) == list(curves.count())
    back = curves.iloc[:, 1].isna() & curves.iloc[:, 2].notna() & (data.A == 1)
    curves.loc[back, curves.columns[2]] += 3
    assert fate(FORMULA, data, curves).params.iloc[1] > fit.params.iloc[1] + 0.02


def leavers(n, *, irregular, bend=0.0, attends=0.0):
    """Only controls leave, after a low value. The effect is t."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-1.7, 1.7, (n, 1))
    a = rng.random((n, 1)) < expit(x - 0.5)
    t = (np.arange(6) + (rng.random((n, 6)) if irregular else np.zeros((n, 1)))) / 6
    own = rng.normal(size=(n, 1)) * (0.5 + t) + rng.normal(size=(n, 6)) / 2
    y = x * t + a * (t + bend * (x**2 - 1.7**2 / 3)) + own
    came = rng.random((n, 6)) < expit(3 - 2 * attends + attends * x)
    stays = a | ~came | (rng.random((n, 6)) < expit(2 + y))
    seen = came & np.column_stack([a | True, np.logical_and.accumulate(stays, axis=1)[:, :-1]])
    table = pd.DataFrame({"id": np.nonzero(seen)[0], "t": t[seen], "Y": y[seen]})
    return pd.DataFrame({"id": range(n), "x": x[:, 0], "A": a[:, 0]}), table


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize(
    ("covariates", "design"),
    [("x | 1", {}), ("1 | x", {}), ("x", {"bend": 1.0, "attends": 1.0})],
    ids=["probabilities wrong", "mean wrong", "mean wrong and attendance uneven"],
)
def test_either_the_model_or_the_probabilities_suffice(irregular, covariates, design):
    given = f"Y ~ A | {covariates}", *leavers(10_000, irregular=irregular, **design)
    assert quiet(*given, **LONG, dropout="history").test(null=lambda t: t).pvalue > 0.01
    if covariates == "x | 1" and not irregular:
        assert quiet(*given, **LONG, dropout="baseline").test(null=lambda t: t).pvalue < 0.001


@pytest.mark.parametrize("irregular", [False, True])
def test_a_linear_learner_lands_near_the_built_in_model(irregular):
    given = "Y ~ A | x", *leavers(1500, irregular=irregular)
    built_in, found = fate(*given, **LONG), fate(*given, **LONG, outcome_model=LinearRegression())
    assert (abs(found.params - built_in.params) < built_in.bse).all()
    assert_allclose(found.bse, built_in.bse, 0.25)


def test_copies_in_a_cluster_add_no_information():
    data, curves = missed_and_left(300)
    twice = [table.loc[table.index.repeat(2)].reset_index(drop=True) for table in (data, curves)]
    once, found = (
        fate(FORMULA, data, curves, outcome_model="ancova"),
        fate(FORMULA, *twice, outcome_model="ancova", cluster=twice[0].index // 2),
    )
    assert_allclose(found.params, once.params, 0, 0.01)
    assert_allclose(found.bse, once.bse, 0.04)


def test_a_time_at_which_everybody_is_equal_stays_exact():
    data, curves = missed_and_left(300)
    changes = curves.sub(curves[0.0], axis=0).dropna(how="all")
    found = fate(FORMULA, data.loc[changes.index], changes)
    assert (found.params.iloc[0], found.bse.iloc[0]) == (0, 0)
    assert_allclose(
        found.params.iloc[1:],
        fate(FORMULA, data.loc[changes.index], changes.iloc[:, 1:], dropout="history").params,
        0,
        0.1,
    )


def test_the_smoothers_bias_is_carried_through_derived_estimates():
    fit = fate(FORMULA, visits(), **LONG, grid=11)
    covariance, influence = fit.cov_params().to_numpy(), fit.influence.to_numpy()
    assert (np.diag(covariance) > 1.02 * (influence**2).sum(axis=0) / 300**2).all()
    weights = np.trapezoid(np.eye(len(fit.grid)), fit.grid) / np.ptp(fit.grid)
    assert fit.average().bse.item() ** 2 == pytest.approx(weights @ covariance @ weights)
    assert_allclose(fit.window(0.25, 0.65).bse, fit.bse[0.25:0.65])
    assert_allclose((fit.arm(1) - fit.arm(0)).bse, fit.bse)
    assert not (fit - fit).bse.any()


def test_the_reported_penalty_gives_the_same_curve_and_a_large_one_a_line():
    fit = fate(FORMULA, visits(), **LONG)
    assert_same(fate(FORMULA, visits(), **LONG, penalty=fit.smoothing.penalty), fit, 1e-6)
    line = fate(FORMULA, visits(), **LONG, penalty=1e5)
    assert abs(np.diff(line.params, 2)).max() < 1e-5
    assert line.smoothing.df == pytest.approx(2, abs=0.01)


def test_noisy_dense_curves_are_told_to_pool_and_gain_by_it():
    data, curves = study(150, 300)
    noisy = curves + 4 * np.random.default_rng(0).normal(size=curves.shape)
    plain, pooled = (fate(FORMULA, data, noisy, smooth=how) for how in ("auto", "pooled"))
    assert "smooth='pooled'" in words(plain)
    assert "smooth='pooled'" not in words(fate(FORMULA, data, curves)) + words(pooled)
    assert "missing at random" not in words(pooled)
    assert pooled.bse.mean() < 0.5 * plain.bse.mean()
    assert pooled.test(null=lambda t: 1 + t).pvalue > 0.01


@pytest.mark.parametrize(("arm", "sign"), [(1, 1), (0, -1)])
def test_a_shift_moves_the_effect_by_the_share_who_left(arm, sign):
    data, curves = missed_and_left(300)
    fit = fate("Y ~ A", data, curves)
    share, report = curves[1.0][arm == data.A].isna().mean(), fit.tipping(arm, shifts=[0, 2])
    assert_allclose(report.tidy().estimate, fit.params[1.0] + np.array([0, 2 * sign * share]))
    assert report.tidy().std_error[0] == pytest.approx(fit.bse[1.0])
    assert report.point * sign < 0
    assert fit.tipping(arm, [report.point]).tidy().conf_low.item() == pytest.approx(0, abs=1e-8)
    assert f"Tipping point: {report.point:+.3g}" in words(report)


def test_the_tipping_point_at_other_times():
    data, curves = missed_and_left(300)
    fit = fate(FORMULA, data, curves)
    assert fit.tipping(at="average").tidy().estimate[0] == fit.average().params.item()
    assert fit.tipping(at=1 / 3).point < fit.tipping().point < 0
    assert fate(FORMULA, data, curves - 2 * data[["A"]].to_numpy()).tipping().point == 0
    assert fit.tipping().plot().get_xlabel() == "Shift of the leavers with A = 1"
    with pytest.raises(FateError, match="nothing to shift"):
        fate(FORMULA, *study()).tipping()
    with pytest.raises(FateError, match="shifts="):
        fit.tipping(shifts=["worse"])


def test_on_irregular_visits_only_real_leavers_are_shifted():
    fit = fate("Y ~ A | x", *leavers(1000, irregular=True), **LONG)
    slopes = [np.diff(fit.tipping(arm, [0, 1]).tidy().estimate).item() for arm in (True, False)]
    assert slopes[0] < 0.03
    assert -0.6 < slopes[1] < -0.3


def test_the_attendance_plot_shows_each_arms_share():
    data, curves = missed_and_left(300)
    remaining, came = fate(FORMULA, data, curves).plot("attendance").lines[2:]
    own = curves[data.A == 1]
    assert_allclose(came.get_ydata(), 100 * own.notna().mean())
    assert_allclose(remaining.get_ydata(), 100 * own.bfill(axis=1).notna().mean())


@pytest.mark.parametrize("irregular", [False, True])
def test_the_covariances_term_has_the_estimates_slope_in_it(irregular, monkeypatch):
    """One subject is given all the influence on the covariance, and the covariance is moved."""
    given, fitted = (
        ("Y ~ A | x | 1", *leavers(1500, irregular=irregular)),
        MixedModel._fit_covariance,
    )
    options = {**LONG, **({"grid": [0.5, 0.95]} if irregular else {})}
    # The term takes the penalties as given, and REML's would move with the covariance.
    choose = penalty.choose
    monkeypatch.setattr(penalty, "choose", lambda *given: ((1e-6, 1e-6), choose(*given)[1]))

    def fit(step, influence):
        def moved(model, who):
            fitted(model, who)
            reml, size = model.covariance_fit, len(model.covariance_fit.by_arm[0].of_effects)
            direction = np.append(np.ones(size * size), irregular)
            own = [one.stepped(step * direction) for one in reml.by_arm]
            model.covariance = np.array([one.matrix for one in own])
            rows = np.outer(np.arange(1500) == 0, direction) * influence
            model.covariance_fit = replace(reml, group=0 * reml.group, influence=rows)

        monkeypatch.setattr(MixedModel, "_fit_covariance", moved)
        return fate(*given, **options)

    slope = (fit(2e-4, 0).params - fit(1e-4, 0).params) / 1e-4
    term = (fit(0, 1).influence - fit(0, 0).influence).loc[0] / 1499
    assert abs(slope).max() > 0.003
    assert_allclose(term, slope, 0, 0.05 * abs(slope).max())
