"""`missing="indicator"` against covariates filled and marked by hand."""

import numpy as np
import pandas as pd
import pytest

from fate import FateError, fate
from tests.studies import assert_same, quiet, study, words

N = 300
ROW = np.arange(N)
CURVES = study(N, 4)[1]


def gappy():
    data = study(N, 4)[0]
    return data.assign(
        w=np.exp(data.z).mask(ROW % 7 == 0),
        x=data.x.mask(ROW % 7 == 0),
        z=data.z.mask(ROW % 5 == 0),
        k=pd.Series(ROW % 3).mask(ROW % 7 == 0),
        g=data.g.mask(ROW % 8 == 0),
    )


def filled():
    data = gappy()
    means = {name: data[name].fillna(data[name].mean()) for name in "xzw"}
    marks = {f"m{name}": data[name].isna() * 1.0 for name in "xz"}
    return data.assign(**means, **marks, g=data.g.fillna("zz"), k=data.k.fillna(9))


def kept(terms, data=None, curves=CURVES, **options):
    data = gappy() if data is None else data
    return fate(f"Y ~ A | {terms}", data, curves, missing="indicator", **options)


def by_hand(terms, **columns):
    return fate(f"Y ~ A | {terms}", filled().assign(**columns), CURVES)


@pytest.mark.parametrize(
    ("terms", "twin"),
    [
        ("x + z", "x + z + mx + mz"),
        ("x + w", "x + w + mx"),
        ("g + x", "g + x + mx"),
        ("C(k) + factor(k > 0) + x", "C(k) + x"),
        ("log(w) + I(x^2)", "log(w) + I(x^2) + mx"),
        ("poly(x, 2)", "x + I(x^2) + mx"),
        ("scale(x) + I(z > 0)", "x + I(z > 0) + mx + mz"),
        ("x * z + g + x:g", "x * z + g + x:g + mx + mz"),
        ("x | z", "x + mx | z + mz"),
        ("ifelse(is.na(x), 0, x)", "I(x * (1 - mx))"),
    ],
)
def test_it_is_the_mean_and_a_marker(terms, twin):
    fit = kept(terms)
    assert_same(fit, by_hand(twin), 1e-6)
    assert fit.dropped.empty


@pytest.mark.parametrize("term", ["ns(x, 3)", "bs(x, df=4)", "I(x > median(x))"])
def test_the_gaps_move_no_knot_and_no_median(term):
    options = {"estimator": "or", "folds": 1}
    fit = kept(term, **options).outcome_fit[0]
    twin = fate(f"Y ~ A | {term}", gappy(), CURVES, **options).outcome_fit[0]
    np.testing.assert_allclose(fit[twin.columns], twin, atol=1e-8)


def test_the_note_counts_them_and_identical_patterns_share_a_marker():
    fit = kept("x + w + z + g")
    total = gappy().isna().any(axis=1).sum()
    assert f"Kept {total} subjects with a missing covariate (x: 43; w: 43; z: 60" in words(fit)
    assert "confounding may remain" in words(fit)
    assert "collinear" not in words(fit) + words(kept("C(k) + cut(x, c(-2, 0, 2))"))
    names = set(fit.balance().tidy().covariate)
    assert names == {"x", "w", "z", "is.na(x)", "is.na(z)", "g = u", "g = v", "g = (missing)"}


def test_complete_data_are_left_as_they_are():
    assert words(kept("x + g", filled())) == words(by_hand("x + g"))


def test_shifts_scales_and_the_order_of_rows_change_nothing():
    terms, data = "x * z + I(x^2) + log(w) + g + g:z", gappy()
    moved = data.assign(x=50 - 3 * data.x, z=data.z / 9 + 4, w=7 * data.w)
    before = moved.copy()
    assert_same(kept(terms, moved.sample(frac=1, random_state=0)), kept(terms), 1e-6)
    pd.testing.assert_frame_equal(moved, before)


def test_a_missing_treatment_weight_or_cluster_still_drops():
    data = gappy().assign(u=np.where(ROW == 1, np.nan, 1), c=np.where(ROW == 2, np.nan, ROW))
    data["A"] = data.A.mask(ROW == 0)
    fit = kept("x * z", data, weights="u", cluster="c")
    assert list(fit.dropped.reason) == ["missing A", "missing weight", "missing cluster"]
    assert_same(fit, kept("x * z", data[3:], CURVES[3:], cluster="c"))


def test_a_missing_baseline_is_filled_unless_the_outcome_needs_it():
    curves = CURVES.copy()
    curves.iloc[ROW % 7 == 0, 0] = np.nan
    data = gappy().assign(b=curves[0].fillna(curves[0].mean()), m=curves[0].isna())
    twin = fate("Y ~ A | b + m", data, CURVES.iloc[:, 1:])
    assert_same(kept("baseline(Y)", curves=curves), twin)
    change = fate("I(Y - baseline(Y)) ~ A | baseline(Y)", data, curves, missing="indicator")
    assert len(change.dropped) == 43


def test_a_missing_curve_in_fpc():
    before = study(N, 4, seed=1)[1][ROW % 7 > 0]
    curves, options = {"Y": CURVES, "before": before}, {"estimator": "or", "folds": 1}
    fit = kept("fpc(before, 2)", curves=curves, **options).outcome_fit[0]
    twin = fate("Y ~ A | fpc(before, 2)", gappy(), curves, **options).outcome_fit[0]
    np.testing.assert_allclose(fit[twin.columns], twin, atol=1e-8)


def test_subgroups_projections_and_benchmarks():
    fit = kept("x + g")
    twin = by_hand("x + g + mx", high=np.where(gappy().x.isna(), 2, gappy().x > 0))
    assert_same(fit.by("g"), twin.by("g"))
    assert_same(fit.by("x > 0"), twin.by("high"))
    assert_same(fit.by("g")["(missing)"], twin.by("g")["zz"])
    assert_same(fit.project("x"), twin.project("x + mx"))
    pd.testing.assert_frame_equal(
        fit.sensitivity(benchmark="x").tidy(), twin.sensitivity(benchmark=["x", "mx"]).tidy()
    )


def test_a_covariate_that_nobody_has():
    with pytest.raises(FateError, match="'x' is missing for every subject"):
        kept("x", gappy().assign(x=np.nan))


@pytest.mark.parametrize("name", ["z", "g"])
@pytest.mark.parametrize("controls", [0, 1, 3])
def test_a_pattern_that_one_arm_hardly_has_does_not_widen_a_trials_band(name, controls):
    data, curves = study(4000, 2)
    data["A"] = np.arange(4000) % 2
    shared = data.index >= 3900  # these lack both covariates, so the markers overlap
    lacks = (
        shared
        | ((data.A == 1) & (data.index < 300))
        | ((data.A == 0) & (data.index < 2 * controls))
    )
    data = data.assign(**{name: data[name].mask(lacks)}, x=data.x.mask(shared))
    fit, plain = (
        quiet(f"Y ~ A | x + {name}", data, curves, missing="indicator"),
        fate("Y ~ A", data, curves),
    )
    assert fit.df.min() > 1000
    assert (fit.bse < 1.05 * plain.bse).all()
    assert "Left out a marker" in words(fit)
    assert "estimand=" not in words(fit)


def test_a_marker_that_confounds_stays_if_each_arm_has_a_few():
    data, _ = study(3000)
    data["A"] = np.where(data.index < 90, data.index >= 8, data.index % 2) * 1
    data["y"], data["x"] = data.z + 10 * (data.index < 90), data.x.mask(data.index < 90)
    fit = quiet("y ~ A | x", data, missing="indicator")
    assert abs(fit.params.item()) < 3 * fit.bse.item() < 0.2
