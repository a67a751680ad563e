"""When the arms share their slopes, on either side of each rule."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

from tests.studies import FORMULA, quiet, study, words


@pytest.mark.parametrize("cluster_size", [1, 4])
@pytest.mark.parametrize(("treated", "model"), [(9, "Y ~ A + x + z"), (10, "Y ~ A * (x + z)")])
def test_an_arm_needs_over_three_units_a_coefficient_for_slopes_of_its_own(
    treated, model, cluster_size
):
    """Covariates that are constant within clusters spend the clusters' degrees of freedom."""
    cluster = np.arange(30).repeat(cluster_size)
    data = study(30)[0].loc[cluster].reset_index(drop=True)
    data = data.assign(A=(cluster < treated) * 1, Y=study(len(data))[1][0])
    regression = smf.ols(model, data).fit()
    effects = regression.predict(data.assign(A=1)) - regression.predict(data.assign(A=0))
    fit = quiet(FORMULA, data, estimator="or", cluster=cluster)
    assert fit.params.item() == pytest.approx(effects.mean())


@pytest.mark.parametrize(("rare", "shared"), [([0, 1], True), ([0], False)])
def test_slopes_are_shared_only_if_that_fits_fewer_subjects_exactly(rare, shared):
    """A level's only subject is fitted exactly either way."""
    data, curves = study(40, 2)
    data = data.assign(A=data.index % 2, rare=data.index.isin(rare))
    fit = quiet("Y ~ A | x + rare | x", data, curves)
    assert ("shared slopes" in words(fit)) == shared


@pytest.mark.parametrize(("last_seen", "shared"), [(10, True), (11, False)])
def test_and_three_residual_df_at_every_time(last_seen, shared):
    data, curves = study(60, 3)
    data["A"] = data.index % 2
    curves.iloc[1 + 2 * last_seen :: 2, -1] = np.nan
    fit = quiet("Y ~ A | poly(x, 4) + poly(z, 3) | 1", data, curves, dropout="baseline")
    assert ("shared slopes" in words(fit)) == shared
