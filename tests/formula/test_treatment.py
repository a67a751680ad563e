import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fate import FateError, FateWarning, fate
from tests.studies import FORMULA, assert_same, study, words

CODINGS = [
    ((False, True), bool),
    ((False, True), "boolean"),
    ((False, True), object),
    ((0.0, 1.0), float),
    ((0, 1), "Int64"),
    ((1, 2), int),
    ((-1, 1), "category"),
    (("0", "1"), object),
    (("no", "yes"), object),
    (("No", "Yes"), pd.CategoricalDtype(["Yes", "No", "unsure"])),
    (("FALSE", "TRUE"), "string"),
    (("control", "aspirin"), object),
    (("Placebo", "drug"), "category"),
    (("low", "high"), pd.CategoricalDtype(["low", "high"], ordered=True)),
]


@pytest.mark.parametrize(("labels", "dtype"), CODINGS)
def test_every_coding_gives_the_same_fit(fit, data, curves, labels, dtype):
    found = fate(FORMULA, data.assign(A=data.A.map(dict(enumerate(labels))).astype(dtype)), curves)
    assert_same(found, fit)
    assert_allclose(found.arm(labels[0]).params, fit.arm(0).params)


def test_the_summary_shows_the_contrast_in_the_users_labels(data, curves):
    assert "A: 2 vs 1" in words(fate(FORMULA, data.assign(A=data.A + 1), curves))


def test_the_alphabet_never_decides_the_sign(fit, data, curves):
    data["A"] = data.A.map({0: "surgery", 1: "drug"})
    with pytest.raises(FateError, match="'drug', 'surgery'.*control="):
        fate(FORMULA, data, curves)
    with pytest.raises(FateError, match="'rest'.*'drug', 'surgery'"):
        fate(FORMULA, data, curves, control="rest")
    assert_same(fate(FORMULA, data, curves, control="surgery"), fit)


def test_spellings_of_one_arm_are_one_arm(fit, data, curves):
    yes = np.array(["Yes", "yes", " yes"])[data.index % 3]
    assert_same(fate(FORMULA, data.assign(A=np.where(data.A, yes, "no")), curves), fit)


@pytest.mark.parametrize(
    ("treatment", "options", "message"),
    [
        (lambda d: 0 * d.A, {}, "one arm only: all 200"),
        (lambda d: d.z + 1, {}, "200 different values.*continuous"),
        (lambda d: d.index < 4, {"folds": 5}, "4 subjects.*folds=4"),
        (lambda d: d.index < 3, {"folds": 3}, "3 columns.*only 3 subjects"),
        (lambda d: d.x > 0.2, {}, "no overlap.*determined by 'x',"),
        (lambda d: d.x + d.z > 0, {}, "no overlap.*determined by 'x', 'z'"),
    ],
)
def test_a_treatment_that_cannot_be_studied(data, curves, treatment, options, message):
    with pytest.raises(FateError, match=message):
        fate(FORMULA, data.assign(A=treatment(data)), curves, **options)


@pytest.mark.parametrize(
    ("log_odds", "advice"),
    [
        (lambda x: 4 * np.minimum(x, 0), "att"),
        (lambda x: -4 * np.minimum(x, 0), "atc"),
        (lambda x: 4 * x, "overlap"),
    ],
)
def test_weak_overlap_points_to_an_estimand_that_the_data_support(log_odds, advice):
    data, curves = study(1000)
    data["x"] = log_odds(data.x)
    data["A"] = data.x + np.random.default_rng(1).logistic(size=1000) > 0
    with pytest.warns(FateWarning, match=f"Weak overlap.*clipped.*estimand='{advice}'") as heard:
        fate(FORMULA, data, curves)
    assert len(heard) == 1
    assert "Weak overlap" not in words(fate(FORMULA, data, curves, estimand=advice))


@pytest.mark.parametrize(
    "treatment",
    [
        "relevel(factor(A), ref=1)",
        "relevel(factor(A), ref='1')",
        "factor(A, levels=c(1, 0))",
        "factor(A, levels=c(1, 0), labels=c('yes', 'no'))",
    ],
)
def test_a_reference_level_in_the_formula_is_the_control(fit, data, curves, treatment):
    assert_allclose(fate(f"Y ~ {treatment} | x + z", data, curves).params, -fit.params)


def test_a_median_split_leaves_the_missing_out(data, curves):
    data["dose"] = data.z.mask(data.index < 9)
    found = fate("Y ~ I(dose > np.median(dose)) | x", data, curves)
    assert_same(found, fate("Y ~ A | x", data.assign(A=data.dose > data.dose.median())[9:], curves))
    assert "n(True)=95" in words(found)


def test_an_arm_lost_to_missing_covariates_is_said_to_be(data, curves):
    with pytest.raises(FateError, match="one arm only.*missing x"):
        fate(FORMULA, data.assign(x=data.x.where(data.A == 1)), curves)


def test_a_known_propensity_for_the_wrong_arm_warns(data, curves):
    with pytest.warns(FateWarning, match="put 80% of subjects in arm True, but 20% are"):
        fate("Y ~ I(i < 40)", data.assign(i=data.index), curves, propensity_model=0.8)


def test_the_names_of_three_arms_may_hold_percent_signs(data, curves):
    arm, names = data.index % 3, np.array(["0%", "10%", "5% dose"])
    fit = fate(FORMULA, data.assign(A=names[arm]), curves, control="0%")
    expected = fate(FORMULA, data.assign(A=arm), curves)
    np.testing.assert_allclose(np.sort(fit.params), np.sort(expected.params))
    assert set(fit.propensity_fit.params) == {"10%", "5% dose"}
    assert "A=10" in fit.propensity_fit.summary().as_text()
