import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict

from fate import FateError, fate
from tests.studies import FORMULA, quiet, study, words


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_balance_by_hand(data, curves, estimand):
    fit = fate("Y ~ A | x + g", data, curves, estimand=estimand, clip=0)
    p, row = fit.propensity, fit.balance().tidy().set_index("covariate").loc["x"]
    w = (p if estimand == "att" else 1) / np.where(data.A, p, 1 - p)
    arms = data.assign(w=w).groupby("A")
    before, after = arms.x.mean(), [np.average(own.x, weights=own.w) for _, own in arms]
    spread = np.sqrt(arms.x.var()[1] if estimand == "att" else arms.x.var().mean())
    expected = [[*means, (means[1] - means[0]) / spread] for means in (before, after)]
    assert_allclose(row.iloc[1:].astype(float), np.ravel(expected))
    assert "g = v" in words(fit.balance())


def test_overlap_weights_balance_exactly(data, curves):
    """Li, Morgan and Zaslavsky (2018), theorem 3."""
    fit = fate(FORMULA, data, curves, estimand="overlap", folds=1)
    assert_allclose(fit.balance().tidy()["smd_after"], 0, atol=1e-8)
    assert "not doubly robust" in words(fit)


def test_balance_names_what_weighting_leaves_apart(data, curves):
    assert "after weighting: 'x'" in words(fate("Y ~ A | x | 1", data, curves).balance())


def test_diagnostics_by_hand(data, curves):
    fold = np.arange(200) % 4
    fit = quiet(FORMULA, data, curves, folds=fold, clip=0.3)
    own = (data.A == 1).to_numpy()
    p, row = fit.propensity[own], fit.diagnostics().tidy().iloc[1]
    w = 1 / p.clip(0.3, 0.7)
    split = PredefinedSplit(fold[own])
    predicted = cross_val_predict(LinearRegression(), data[["x", "z"]][own], curves[own], cv=split)
    assert row.to_dict() == pytest.approx({
        "arm": 1, "n": own.sum(), "effective_n": w.sum() ** 2 / (w**2).sum(),
        "propensity_min": p.min(), "propensity_median": p.median(), "propensity_max": p.max(),
        "clipped": (~p.between(0.3, 0.7)).sum(),
        "r2": r2_score(curves[own], predicted, multioutput="variance_weighted"),
    })  # fmt: skip


def test_an_outlier_is_the_most_influential_subject(data, curves):
    curves.loc[17] += 100
    assert fate(FORMULA, data, curves).diagnostics().influential.index[0] == 17


def test_the_robustness_value_is_the_strength_that_erases_the_effect(fit):
    value = fit.sensitivity().robustness_value
    assert fit.sensitivity(value, value).lower.params.max() == pytest.approx(0, abs=1e-10)
    assert_allclose(fit.sensitivity(0, 0).upper.conf_band(), fit.conf_band())


def test_a_bounds_influence_is_its_derivative(data, curves):
    zeros, bump = np.zeros(curves.shape), np.random.default_rng(1).normal(size=200)
    known = {"propensity_model": 1 / (1 + np.exp(-data.x)), "outcome_model": {0: zeros, 1: zeros}}
    down, at, up = (
        quiet("Y ~ A", data, curves, weights=1 + step * bump, **known).sensitivity(0.3, 0.3).lower
        for step in (-1e-5, 0, 1e-5)
    )
    assert_allclose(bump @ at.influence / 200, (up.params - down.params) / 2e-5, 1e-5)


def test_the_bounds_reach_the_truth_when_the_hidden_confounders_strength_is_known():
    rng, n = np.random.default_rng(0), 20_000
    data = pd.DataFrame(rng.uniform(-1.5, 1.5, (n, 2)), columns=["x", "hidden"])
    data["A"] = data.x + data.hidden + rng.logistic(size=n) > 0
    y = np.outer(data.x + data.hidden, [1, 1]) + rng.normal(size=(n, 2))  # no effect
    short = fate("Y ~ A | x", data, y, grid=[0, 1])
    gain = fate("Y ~ A | x + hidden", data, y, grid=[0, 1]).sensitivity(benchmark="hidden")
    lower = short.sensitivity(gain.cf_y / (1 + gain.cf_y), gain.cf_d / (1 + gain.cf_d)).lower.params
    assert (short.params > 0.5).all()
    assert lower.between(-short.params / 2, 0).all()  # rho = 1 is the worst case, so it overshoots


def split_by_x(treated):
    """Of 100 subjects with x = 1, so many are treated, and of 100 with x = 0, so many are not."""
    x = np.repeat([0, 1], 100)
    data = pd.DataFrame({"x": x, "A": np.where(np.arange(200) % 100 < treated, x, 1 - x)})
    return quiet("Y ~ A | x", data.assign(Y=x + np.random.default_rng(0).normal(size=200)), clip=0)


def test_a_benchmarks_cf_d_is_the_gain_in_the_weights_mean_square():
    # That mean square is 1 / (p (1 - p)), which is 4 without x.
    assert split_by_x(80).sensitivity(benchmark="x").cf_d == pytest.approx(1 / 0.16 / 4 - 1)


def test_a_benchmark_that_doubles_that_mean_square_bounds_nothing():
    bounds = split_by_x(90).sensitivity(benchmark="x")
    limits = bounds.tidy()[["lower", "band_low", "upper", "band_high"]].squeeze()
    assert list(limits) == [-np.inf, -np.inf, np.inf, np.inf]
    assert "leaves the effect unbounded" in words(bounds)
    assert bounds.robustness_value == split_by_x(90).sensitivity().robustness_value


def test_a_benchmark_that_predicts_nothing_says_so(data, curves):
    bounds = fate("Y ~ A | x + z | x", data, curves).sensitivity(benchmark="z")
    assert bounds.cf_d == 0
    assert "benchmark adds nothing" in words(bounds)


def test_reports_refuse_what_they_cannot_do(fit):
    with pytest.raises(FateError, match="Did you mean 'x'"):
        fit.sensitivity(benchmark="xx")
    with pytest.raises(FateError, match="shares"):
        fit.sensitivity(cf_d=1)
    with pytest.raises(FateError, match="estimator='dr'"):
        fate(FORMULA, *study(), estimator="ipw").sensitivity()
    with pytest.raises(FateError, match="needs a treatment"):
        fate("Y ~ 1", *study()).balance()
