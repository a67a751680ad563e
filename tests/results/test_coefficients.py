"""Coefficient curves and the standardised effect, against statsmodels and by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from fate import FateError, fate
from tests.studies import FORMULA, quiet, study, visits, with_gaps, words


def assert_equals_ols(coefficients, formula, data, curves, terms=None):
    for time, y in curves.items():
        reference = smf.ols(formula, data.assign(y=y)).fit(cov_type="HC2")
        for found, right in (
            (coefficients.params, reference.params),
            (coefficients.bse, reference.bse),
        ):
            at_time = found.xs(time, level="time")
            assert set(at_time.index) == set(terms or right.index)
            assert_allclose(at_time, right[at_time.index], rtol=1e-8)


@pytest.mark.parametrize("gaps", [None, "cells", "leaving"])
@pytest.mark.parametrize("options", [{}, {"folds": 3}, {"estimator": "ipw"}])
def test_they_are_ols_with_hc2(data, curves, gaps, options):
    curves = with_gaps(curves, data, gaps) if gaps else curves
    fit = quiet(FORMULA, data, curves, **options)
    assert_equals_ols(fit.coefficients(), "y ~ A + x + z", data, curves)
    assert_equals_ols(fit.coefficients(1), "y ~ x + z", data[data.A == 1], curves)


def test_an_arms_are_those_of_outcome_fit(data, curves):
    for model in ("ols", "ancova"):
        fit = fate(FORMULA, data, curves, outcome_model=model)
        for arm in (0, 1):
            found = fit.coefficients(arm).params.unstack("term")
            assert_allclose(found, fit.outcome_fit[arm][found.columns])


def test_three_arms_and_a_dose_are_named_as_in_statsmodels():
    data, curves = study(arms=3)
    data = data.assign(A=np.array(["a", "b", "c"])[data.A])
    found = fate("Y ~ A | x", data, curves, control="a").coefficients()
    assert_equals_ols(found, "y ~ A + x", data, curves)
    assert_equals_ols(
        fate("Y ~ dose(z) | x", data, curves).coefficients(), "y ~ z + x", data, curves
    )


def test_within_units_they_are_those_of_fixed_effects(data, curves):
    data = data.assign(unit=data.index // 2, A=data.index % 2)
    fit = fate(FORMULA, data, curves, within="unit")
    found = fit.coefficients()
    reference = smf.ols("y ~ A + x + z + C(unit)", data.assign(y=curves[1.0])).fit()
    assert_allclose(found.params.xs(1.0, level="time"), reference.params[["A", "x", "z"]])
    assert_allclose(found["A"].bse, fit.bse)
    assert "left out 'Intercept'" in words(found)


def test_clusters_give_the_effects_own_errors(data, curves):
    fit = fate("Y ~ A", data, curves, cluster=data.index % 15, outcome_model="ancova")
    assert_allclose(fit.coefficients()["A"].bse, fit.bse)


def test_a_level_that_an_arm_lacks_is_left_out_and_named(data, curves):
    data = data.assign(site=np.where((data.A == 0) & (data.index % 5 == 0), "w", data.g))
    found = quiet("Y ~ A | site", data, curves, folds=1).coefficients(1)
    reference = smf.ols("y ~ site", data.assign(y=curves[1.0])[data.A == 1]).fit(cov_type="HC2")
    assert_allclose(found.bse.xs(1.0, level="time"), reference.bse)
    assert "left out 'site[" in words(found)


def test_what_has_no_least_squares_at_each_time_is_refused(data, curves):
    with pytest.raises(FateError, match="least squares"):
        fate("I(Y > 1) ~ A | x", data, curves, outcome_model="logit").coefficients()
    irregular = fate("Y ~ A", visits(60), id="id", time="t")
    for method in (irregular.coefficients, irregular.standardized):
        with pytest.raises(FateError, match="irregular"):
            method()


def test_the_standardised_effect_is_cohens_d(data, curves):
    by_arm = curves.groupby(data.A)
    pooled = (by_arm.var().mul(by_arm.size() - 1, axis=0).sum() / (len(data) - 2)) ** 0.5
    found = fate("Y ~ A", data, curves).standardized()
    assert_allclose(found.params, by_arm.mean().diff().iloc[1] / pooled)
    adjusted = fate(FORMULA, data, curves)
    assert_allclose(adjusted.standardized().params, adjusted.params / pooled)


def test_its_error_allows_for_the_standard_deviations():
    """For normal data, Var(d) is 4 / n + d² / 2n (Hedges 1981)."""
    n, d = 20_000, 3
    data = pd.DataFrame({"A": np.arange(n) % 2})
    data["y"] = d * data.A + np.random.default_rng(0).normal(size=n)
    assert_allclose(fate("y ~ A", data).standardized().bse, np.sqrt((4 + d**2 / 2) / n), rtol=0.02)


@pytest.mark.parametrize("options", [{}, {"within": np.arange(200) // 4}], ids=["plain", "within"])
def test_where_the_outcome_is_constant_or_a_covariate_the_coefficients_are_exact(
    data, curves, options
):
    curves[0.0], curves[0.2] = 100.0, 7 * data.x
    table = quiet("Y ~ A | x", data, curves, **options).coefficients().tidy()
    exact = table[table.time < 0.3].set_index(["term", "time"])
    assert (exact.std_error == 0).all()
    assert exact.estimate["A"].tolist() == [0, 0]
    assert exact.estimate["x"].tolist() == [0, pytest.approx(7)]
    assert exact.estimate.get(("Intercept", 0), 100) == 100


@pytest.mark.parametrize("renamed", ["x", "A"])
def test_a_column_called_intercept_keeps_the_real_one(data, curves, renamed):
    formula = "Y ~ A | x"
    right = fate(formula, data, curves)
    fit = fate(
        formula.replace(renamed, "Intercept"), data.rename(columns={renamed: "Intercept"}), curves
    )
    assert_allclose(fit.coefficients().params, right.coefficients().params)
    assert_allclose(
        fit.coefficients()["Intercept"].params, right.coefficients()["Intercept"].params
    )
    assert fit.outcome_fit[1].columns.is_unique
    assert fit.propensity_fit.params.index.is_unique
    if renamed == "x":
        assert_allclose(
            fit.project("Intercept")["`Intercept`"].params, right.project("x")["x"].params
        )
