"""The default fit against statsmodels, and against matrices written out in full."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg, stats

from fate import FateError, fate
from tests.studies import FORMULA, assert_same, quiet, study, visits, with_gaps, words


def by_hand(data, y, *, shared=False, cluster=None, share=None, own=0, propensity=True):
    """Estimate, standard error, df and skewness, through the n × n hat matrix."""
    n, a = len(data), data.A.to_numpy()
    x, share = sm.add_constant(data[["x", "z"]].to_numpy()), np.ones(n) if share is None else share
    share = share / share.sum()

    def design(arm):
        return np.column_stack([x, arm] if shared else [x, x * arm[:, None]])

    solver = np.linalg.pinv(design(a))
    rest = np.eye(n) - design(a) @ solver
    effects = (design(a * 0 + 1) - design(a * 0)) @ solver
    logit = sm.Logit(a, x).fit(disp=0, tol=1e-12)
    p, residuals = logit.predict(), rest @ y
    inverse = share * (a / p - (1 - a) / (1 - p)) * propensity
    w = share @ effects + inverse @ rest
    gradient = (x * (-inverse * (a - p))[:, None]).T @ residuals
    if cluster is not None and len(set(cluster)) < 30:  # under ten units a coefficient
        gradient = 0 * gradient
    others = share[:, None] * (effects @ y - w @ y) + logit.model.score_obs(logit.params) @ (
        logit.cov_params() @ gradient
    )
    groups = np.eye(n) if cluster is None else pd.get_dummies(cluster).to_numpy(float)
    root = linalg.fractional_matrix_power(rest * (groups @ groups.T), -0.5).real
    columns = groups * (root @ w)[:, None]
    units = columns.T @ residuals + groups.T @ others
    units /= np.sqrt(1 - np.reshape(own, (-1, 1)))
    sizes = np.linalg.eigvalsh(columns.T @ rest @ columns)
    skew = stats.skew(residuals) * (w**3).sum() / (w**2).sum() ** 1.5
    return w @ y, np.linalg.norm(units, axis=0), sizes.sum() ** 2 / (sizes**2).sum(), skew


def assert_matches(fit, expected):
    estimate, se, df, skew = expected
    c = stats.t.isf(0.025, df)
    extra = skew * (2 * c**2 + 1) / 12
    assert_allclose(fit.params, estimate, 1e-6)
    assert_allclose(fit.bse, se, 1e-6)
    assert_allclose(fit.df, df, 1e-6)
    assert_allclose(fit.conf_int().lower, estimate - se * (c + np.maximum(-extra, 0)), 1e-5)
    assert_allclose(fit.conf_int().upper, estimate + se * (c + np.maximum(extra, 0)), 1e-5)


@pytest.mark.parametrize("clusters", [None, 16, 29, 30])
@pytest.mark.parametrize("model", ["ols", "ancova"])
@pytest.mark.parametrize("estimator", ["dr", "or"])
def test_the_default_is_the_hat_matrix_written_out(model, clusters, estimator):
    data, curves = study(60)
    cluster = (clusters * (np.arange(60) / 60) ** 1.3).astype(int) if clusters else None
    clip = {"clip": 0} if estimator == "dr" else {}
    fit = quiet(
        FORMULA, data, curves, outcome_model=model, cluster=cluster, estimator=estimator, **clip
    )
    options = {"shared": model == "ancova", "cluster": cluster, "propensity": estimator == "dr"}
    assert_matches(fit, by_hand(data, curves.to_numpy(), **options))


def test_subgroups_and_the_treated_get_the_same_corrections():
    data, curves = study(80)
    y, members = curves.to_numpy(), (data.x > 0).to_numpy()
    unmodelled = sm.OLS(members * 1.0, sm.add_constant(data[["x", "z"]])).fit().ssr / members.sum()
    found = quiet(FORMULA, data, curves, clip=0).by("x > 0")[True]
    assert_matches(found, by_hand(data, y, share=members, own=members * unmodelled / members.sum()))
    treated = fate(FORMULA, data, curves, estimator="or", estimand="att")
    assert_matches(treated, by_hand(data, y, share=data.A.to_numpy(), propensity=False))


@pytest.mark.parametrize("variant", ["plain", "weights", "gaps", "three arms"])
def test_ancova_is_statsmodels_with_hc2(variant):
    data, curves = study(70, arms=3 if variant == "three arms" else 2)
    curves = with_gaps(curves, data, "cells") if variant == "gaps" else curves
    data["w"] = 1 + data.index % 3 * (variant == "weights")
    fit = quiet(
        FORMULA,
        data,
        curves,
        outcome_model="ancova",
        estimator="or",
        weights="w",
        dropout="baseline",
    )
    for time, rows in fit.tidy().groupby("time"):
        table = data.assign(Y=curves[time]).dropna()
        expected = smf.wls("Y ~ C(A) + x + z", table, weights=table.w).fit(cov_type="HC2")
        assert_allclose(rows.estimate, expected.params.filter(like="C(A)"))
        assert_allclose(rows.std_error, expected.bse.filter(like="C(A)"))


def test_ancovas_coefficients_are_reported_by_arm(data, curves):
    found = fate(FORMULA, data, curves, outcome_model="ancova").outcome_fit
    expected = smf.ols("Y ~ x + z + A", data.assign(Y=curves[1.0])).fit().params
    assert_allclose(found[0].loc[1.0], expected[:3])
    assert_allclose((found[1] - found[0]).loc[1.0], [expected.A, 0, 0], atol=1e-10)


def test_two_plain_groups_have_welchs_error():
    data, curves = study(20)
    welch = stats.ttest_ind(curves[data.A == 1], curves[data.A == 0], equal_var=False)
    assert_allclose(fate("Y ~ A", data, curves).tvalues, welch.statistic)


def test_so_do_subgroups_that_the_model_holds():
    data, curves = study(40)
    found = fate("Y ~ A | g", data, curves).by("g")["u"]
    assert_allclose(found.bse, fate("Y ~ A", data[data.g == "u"], curves[data.g == "u"]).bse)


def test_the_long_side_stops_at_twice_the_short_one(data, curves):
    data["A"] = data.index < 3
    fit = quiet("Y ~ A", data, np.exp(curves))
    band = fit.conf_band()
    assert_allclose(band.upper - fit.params, 2 * (fit.params - band.lower))
    assert fit.test(null=band.upper).pvalue == pytest.approx(0.05, abs=3e-4)


def test_eight_against_eight_with_three_covariates():
    data, curves = study(16)
    data = data.assign(A=data.index % 2, w=np.cos(data.index))
    fit = quiet("Y ~ A | x + z + w", data, curves)
    assert np.isfinite(fit.conf_band()).all(axis=None)
    assert fit.df.between(3, 11).all()


@pytest.mark.parametrize("cause", ["too few", "fit some subject"])
def test_an_arm_that_cannot_have_its_own_slopes_shares_them(cause):
    data, curves = study(40)
    data["A"] = data.index % 8 == 0 if cause == "too few" else data.index % 2
    data["rare"] = data.index.isin([0, 1, 3, 5, 7])
    formula = FORMULA + " + rare" * (cause != "too few")
    fit = quiet(formula, data, curves)
    assert_same(fit, quiet(formula, data, curves, outcome_model="ancova"))
    assert "shared slopes" in words(fit)
    assert cause in words(fit)


def test_shared_slopes_alone_cannot_show_subgroups(data, curves):
    with pytest.raises(FateError, match="same effect"):
        fate(FORMULA, data, curves, outcome_model="ancova", estimator="or").by("x > 0")


@pytest.mark.parametrize("kind", ["complete", "cells", "leaving", "visits", "clusters"])
def test_neither_the_seed_nor_the_order_of_rows_matters(kind):
    data, curves = study(120)
    if kind in ("cells", "leaving"):
        curves = with_gaps(curves, data, kind)
    options = {"curves": curves, "dropout": "history"} if kind == "leaving" else {"curves": curves}
    if kind == "visits":
        data, options = visits(120), {"id": "id", "time": "t"}
    if kind == "clusters":
        data["school"], options["cluster"] = data.index // 4, "school"
    one = quiet(FORMULA, data, **options)
    other = quiet(FORMULA, data.sample(frac=1, random_state=0), seed=7, **options)
    for name in ("params", "bse", "df"):
        assert_allclose(getattr(one, name), getattr(other, name), 1e-7)
    assert "Seed" not in words(other)


@pytest.mark.parametrize("options", [{"folds": 5}, {"repeats": 2}, {"outcome_model": "ridge"}])
def test_a_seed_that_matters_is_shown(data, curves, options):
    text = words(fate(FORMULA, data, curves, seed=7, **options))
    assert "Seed: 7" in text
    assert "Folds: 5" in text


def test_diagnostics_leave_each_subject_out():
    data, curves = study(60)
    report, x = quiet(FORMULA, data, curves).diagnostics(), sm.add_constant(data[["x", "z"]])
    for arm, own in curves.groupby(data.A):
        errors = [
            own.loc[i] - x.loc[i] @ np.linalg.lstsq(x.loc[own.index.drop(i)], own.drop(i))[0]
            for i in own.index
        ]
        expected = 1 - np.square(errors).sum() / np.square(own - own.mean()).sum().sum()
        assert report.tidy().r2[arm] == pytest.approx(expected)
    refits = [sm.Logit(data.A.drop(i), x.drop(i)).fit(disp=0).predict(x.loc[[i]]) for i in x.index]
    losses = [-stats.bernoulli.logpmf(data.A, p).sum() for p in (pd.concat(refits), data.A.mean())]
    shown = float(words(report).split("explains ")[1].split("%")[0])
    assert shown == pytest.approx(100 * (1 - losses[0] / losses[1]), abs=0.3)
    assert "Leave-one-out fit" in words(report)


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.3])
def test_tests_and_bands_agree_under_skew(data, curves, alpha):
    data["A"] = data.index < 15
    fit = quiet(FORMULA, data, np.exp(curves / 2))
    band, first = fit.conf_band(alpha), fit.window(0, 0)
    assert ((band.upper - fit.params) > 1.1 * (fit.params - band.lower)).all()
    for side in ("lower", "upper"):
        assert fit.test(null=band[side]).pvalue == pytest.approx(alpha, abs=3e-4)
        assert first.test(null=first.conf_int(alpha)[side]).pvalue == pytest.approx(alpha)
