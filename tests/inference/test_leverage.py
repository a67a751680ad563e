"""Bell and McCaffrey's degrees of freedom, and the leverage of a subgroup's own mean."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from fate import fate
from tests.dense import bell_mccaffrey_df, cr2_matrix, membership
from tests.studies import quiet, study


def test_hundreds_of_degrees_of_freedom_are_still_exact():
    data, curves = study(300, 1)
    design = sm.add_constant(data[["A", "x", "z"]].to_numpy())
    fit = fate("Y ~ A | x + z", data, curves, outcome_model="ancova", estimator="or")
    assert_allclose(fit.df, bell_mccaffrey_df(design, np.linalg.pinv(design)[1]))


def test_a_large_balanced_trial_has_the_t_tests_degrees_of_freedom():
    data, curves = study(1500, 1)
    assert_allclose(fate("Y ~ A", data.assign(A=data.index % 2), curves).df, 1498)


def test_a_mean_that_the_clusters_own_levels_absorb_is_the_t_test_of_their_means():
    """At the mean dose, the adjusted mean is the plain one, and no residual shows its error."""
    data, curves = study(60, 1)
    data = data.assign(school=data.index // 5, Y=curves[0])
    fit = quiet("Y ~ dose(x) | C(school)", data, cluster="school")
    assert fit.arm(data.x.mean()).df.item() == 11


def subgroup_by_hand(data, y, members, *, shared, augmented, cluster, weights):
    """The standard error with a propensity of a half, and with x as the covariate."""
    n, a, x = len(data), data.A.to_numpy(), sm.add_constant(data.x.to_numpy())

    def design(arm):
        return np.column_stack([x, arm] if shared else [x, x * arm[:, None]])

    solver = np.linalg.solve(design(a).T * weights @ design(a), design(a).T * weights)
    to_residuals = np.eye(n) - design(a) @ solver
    to_effects = (design(np.ones(n)) - design(np.zeros(n))) @ solver
    v = members * weights / (members @ weights)
    w = v @ to_effects + (v * (4 * a - 2) @ to_residuals if augmented else 0)
    residuals = cr2_matrix(design(a), cluster, weights) @ to_residuals @ y
    sums = (w * residuals + v * (to_effects @ y - w @ y)) @ membership(cluster, n)
    if not augmented:  # the subgroup's mean is then no fitted number of its own
        return np.linalg.norm(sums)
    # Shared slopes hold nothing of how the effect varies.
    regression = sm.WLS(1.0 * members, x[:, :1] if shared else x, weights).fit()
    leverage = regression.ssr / (members @ weights) * (v @ membership(cluster, n))
    return np.linalg.norm(sums / np.sqrt(1 - leverage))


@pytest.mark.parametrize(("model", "estimator"), [("ols", "dr"), ("ancova", "dr"), ("ols", "or")])
def test_a_subgroups_mean_has_leverage_with_clusters_and_weights(model, estimator):
    data, curves = study(90, 1)
    design = {"cluster": np.arange(90) // 3, "weights": 1.0 + np.arange(90) % 4}
    known = {"propensity_model": 0.5} if estimator == "dr" else {}
    fit = quiet(
        "Y ~ A | x", data, curves, outcome_model=model, estimator=estimator, **known, **design
    )
    y, members = curves[0].to_numpy(), (data.x > 0).to_numpy()
    expected = subgroup_by_hand(
        data, y, members, shared=model == "ancova", augmented=estimator == "dr", **design
    )
    assert_allclose(fit.by("x > 0")[True].bse, expected)


def test_a_saturated_logit_has_the_leverages_of_the_cell_means():
    data, curves = study(200, 1)
    y = 1.0 * (curves[0] > 1)
    subgroup = quiet("Y ~ A | g", data.assign(Y=y), outcome_model="logit").by("g")["u"]
    errors = y[data.g == "u"].groupby(data.A).sem()
    assert_allclose(subgroup.bse, np.linalg.norm(errors), 1e-6)
