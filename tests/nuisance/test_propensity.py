"""`propensity_fit` is the statsmodels result behind the estimate, and behaves as any other."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from fate import FateError, fate
from tests.studies import FORMULA, quiet, study

# The model that statsmodels should fit, the number of arms, and fate's options.
CASES = {
    "logit": (sm.Logit, 2, {}),
    "probit": (sm.Probit, 2, {"propensity_model": "probit"}),
    "three arms": (sm.MNLogit, 3, {}),
    "weighted logit": (sm.GLM, 2, {"weights": "w"}),
    "weighted probit": (sm.GLM, 2, {"weights": "w", "propensity_model": "probit"}),
}


def weighted_study(arms):
    data, curves = study(200, 2, arms=arms)
    return data.assign(w=1 + data.index % 4), curves


def direct_fit(case, data):
    model = CASES[case][0]
    x = sm.add_constant(data[["x", "z"]]).rename(columns={"const": "Intercept"})
    if model is not sm.GLM:
        return model(data.A, x).fit(disp=0)
    link = sm.families.links.Probit() if "probit" in case else sm.families.links.Logit()
    return sm.GLM(data.A, x, sm.families.Binomial(link), var_weights=data.w).fit(tol=1e-10)


@pytest.mark.parametrize("case", CASES)
def test_it_is_the_one_result_that_gave_the_propensities(case, monkeypatch):
    model, arms, options = CASES[case]
    (data, curves), results, unwatched_fit = weighted_study(arms), [], model.fit

    def watched_fit(self, *arguments, **keywords):
        results.append(unwatched_fit(self, *arguments, **keywords))
        return results[-1]

    monkeypatch.setattr(model, "fit", watched_fit)
    fit = fate(FORMULA, data, curves, **options)
    assert len(results) == 1
    assert fit.propensity_fit is results[0]
    assert len(results) == 1  # asking for it fitted nothing more
    assert_allclose(fit.propensity_fit.predict(), fit.propensity, 1e-10)
    assert_allclose(fit.propensity_fit.params, direct_fit(case, data).params, 1e-6)


@pytest.mark.parametrize("case", CASES)
def test_with_folds_it_is_fitted_to_everybody_and_the_propensities_are_not(case):
    _, arms, options = CASES[case]
    (data, curves), fold = weighted_study(arms), np.arange(200) % 2
    fit = quiet(FORMULA, data, curves, folds=fold, **options)
    assert_allclose(fit.propensity_fit.params, direct_fit(case, data).params, 1e-6)
    held_out = sm.add_constant(data[["x", "z"]])[fold == 0]
    expected = direct_fit(case, data[fold == 1]).predict(held_out)
    assert_allclose(fit.propensity[fold == 0], expected, 1e-6)


@pytest.mark.parametrize(
    ("origin", "x_scale", "z_scale"), [(0, 1e9, 1e-9), (0, 1e-6, 1), (2e7, 1, 1e6)]
)
@pytest.mark.parametrize("case", CASES)
def test_covariates_on_wild_scales_only_rescale_the_slopes(case, origin, x_scale, z_scale):
    _, arms, options = CASES[case]
    data, curves = weighted_study(arms)
    expected = direct_fit(case, data)
    rescaled = data.assign(x=origin + x_scale * data.x, z=z_scale * data.z)
    fit = fate(FORMULA, rescaled, curves, **options)
    assert_allclose(fit.propensity, expected.predict(), 1e-6)
    assert_allclose(fit.propensity_fit.predict(), fit.propensity, 1e-6)
    slopes = fit.propensity_fit.params[1:].mul([x_scale, z_scale], axis=0)
    assert_allclose(slopes, expected.params[1:], 1e-5)


@pytest.mark.parametrize("origin", [4e4, 1e5])
@pytest.mark.parametrize("case", ["logit", "probit", "three arms"])
def test_a_covariate_whose_curvature_is_as_small_as_statsmodels_ridge(case, origin):
    """At these origins the Hessian's least eigenvalue is about 1e-10."""
    _, arms, options = CASES[case]
    data, curves = weighted_study(arms)
    fit = fate(FORMULA, data.assign(x=origin + data.x), curves, **options)
    assert_allclose(fit.propensity_fit.predict(), fit.propensity, 1e-6)


def test_three_arms_with_weights_have_no_statsmodels_result():
    fit = fate(FORMULA, *weighted_study(3), weights="w")
    with pytest.raises(FateError, match="no weighted multinomial"):
        fit.propensity_fit  # noqa: B018


@pytest.mark.parametrize("clustered", [False, True])
def test_naming_the_arms_leaves_the_multinomial_result_as_statsmodels_made_it(clustered):
    data, curves = study(200, 2, arms=3)
    data["A"] = pd.Categorical.from_codes(data.A, ["control", "diet", "drug"])
    cluster = np.arange(200) // 4 if clustered else None
    named = fate(FORMULA, data, curves, control="control", cluster=cluster).propensity_fit
    x = sm.add_constant(data[["x", "z"]]).rename(columns={"const": "Intercept"})
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}} if clustered else {}
    untouched = sm.MNLogit(data.A, x).fit(disp=0, **errors)

    for table in ("params", "bse", "tvalues", "pvalues"):
        assert list(getattr(named, table)) == ["diet", "drug"]
        assert_allclose(getattr(named, table), getattr(untouched, table), 1e-8)
    pd.testing.assert_frame_equal(named.conf_int(), untouched.conf_int())
    pd.testing.assert_frame_equal(named.cov_params(), untouched.cov_params())
    pd.testing.assert_frame_equal(named.predict(x[:5] / 2), untouched.predict(x[:5] / 2))
    assert_allclose(named.get_margeff().margeff, untouched.get_margeff().margeff)

    def summary(result):
        return [
            line
            for line in str(result.summary()).splitlines()
            if line[:5] not in ("Date:", "Time:")
        ]

    assert summary(named) == summary(untouched)
