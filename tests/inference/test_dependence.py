"""Strata and series, against the survey variance and the cosine estimator written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

from fate import FateError, fate
from tests.studies import FORMULA, assert_same, quiet, study, words


@pytest.mark.parametrize(
    ("right", "expected"), [("1", [0.3297699, 0.12641]), ("A", [0.2874405, 0.12068])]
)
def test_a_stratified_design_matches_rs_survey_package(right, expected):
    """survey 4.1.1: svymean(~y) and svyglm(y ~ A), on svydesign(~psu, strata, weights, nest)."""
    # The numbers come from stratified_design.R.
    data, row = study(600)[0], np.arange(600)
    data = data.assign(stratum=row // 50, psu=row // 25 % 2, w=1 + row % 7)
    data = data.eval("y = x + A * z + psu * stratum / 9")
    fit = fate(f"y ~ {right}", data, weights="w", cluster="psu", strata="stratum")
    assert fit.params.item() == pytest.approx(expected[0])
    assert fit.bse.item() == pytest.approx(expected[1], rel=0.004)  # R has no HC2
    assert 11 < fit.df.item() <= 12


def test_dropped_subjects_stay_in_the_design_as_a_domain(data, curves):
    data["stratum"], data["psu"] = data.index // 40, data.index // 10 % 4
    data.loc[data.index >= 190, "stratum"] = 9  # a stratum of one cluster
    data.loc[(data.index < 20) | (data.index % 7 == 0), "x"] = np.nan  # two whole clusters
    fit = fate(FORMULA, data, curves, strata="stratum", cluster="psu")
    totals = fit.influence.reindex(data.index, fill_value=0).groupby([data.stratum, data.psu]).sum()
    strata = totals.groupby("stratum")
    variance = (strata.var() * strata.count()).sum() + totals.loc[9].iloc[0] ** 2
    assert_allclose(fit.bse, np.sqrt(variance) / fit.nobs)
    assert "A stratum with one cluster" in words(fit)
    assert (fit.by("g").df <= 20 - 6).all()


def test_a_series_is_projected_on_cosines():
    data, curves = study(365)
    data["day"] = pd.date_range("2024-01-01", periods=365)
    fit = fate(FORMULA, data.sample(frac=1, random_state=0), curves, serial="day")
    waves = np.sqrt(2 / 365) * np.cos(np.pi * np.outer(range(1, 21), np.arange(365) + 0.5) / 365)
    projections = waves @ fit.influence.sort_index().to_numpy()
    assert_allclose(fit.bse**2, (projections**2).mean(axis=0) / 365)
    assert fit.df.between(17, 20).all()
    assert_allclose(fit.params, fate(FORMULA, data, curves).params)


def test_a_series_may_have_gaps_and_ties_in_any_units():
    data, curves = study(300)
    days = (np.arange(300) // 2) ** 1.3
    fit = fate(FORMULA, data, curves, serial=days)
    assert_same(fate(FORMULA, data, curves, serial=7 * days + 100), fit)
    assert 9 < fit.df.max() <= round(0.4 * 150 ** (2 / 3))


def test_a_series_is_folded_in_blocks_of_time(data, curves):
    given = {"serial": np.arange(200), "outcome_model": Ridge()}
    found = fate(FORMULA, data, curves, **given)
    assert_same(found, fate(FORMULA, data, curves, folds=np.arange(200) // 40, **given))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"serial": "x", "cluster": "g"}, "Use one of them"),
        ({"serial": np.arange(200) % 5}, "For a few periods"),
        ({"strata": np.arange(200) % 9, "cluster": np.arange(200) % 9}, "one cluster"),
    ],
)
def test_designs_with_no_variance_are_refused(data, curves, options, message):
    with pytest.raises(FateError, match=message):
        quiet("Y ~ A", data, curves, **options)


def test_estimates_under_different_designs_are_not_combined(fit, data, curves):
    with pytest.raises(FateError, match="clustered differently"):
        fit - fate(FORMULA, data, curves, strata="g")


def test_an_arm_that_fills_one_stretch_of_a_series_has_an_unbiased_variance():
    """Each column is another draw of independent noise."""
    noise = np.random.default_rng(0).normal(size=(192, 2000))
    fit = fate("Y ~ law", {"law": np.arange(192) >= 169}, noise, serial=np.arange(192), smooth=None)
    assert (fit.bse**2).mean() == pytest.approx(1 / 23 + 1 / 169, rel=0.1)
    assert (fit.pvalues < 0.05).mean() < 0.06
