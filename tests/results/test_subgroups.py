"""A subgroup's arms and ratios, against a fit to that subgroup alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fate import FateError, fate
from tests.studies import FORMULA, quiet, with_gaps


@pytest.fixture
def table(data, curves):
    rng = np.random.default_rng(0)
    return data.assign(
        time=np.ceil(rng.exponential(8, len(data))).clip(0, 10),
        event=rng.random(len(data)) < 0.7,
        unit=data.index // 2,
        B=data.index % 2,
        g=np.where(data.index // 2 % 3, "u", "v"),
        y=curves[1.0] + 9,
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ A", {}), ("y ~ B", {"within": "unit"}), ("Surv(time, event) ~ A", {"grid": [3, 6]})],
)
def test_they_are_those_of_the_subgroup_alone(table, formula, options):
    """With the group as its only covariate, the whole fit has the subgroups' own means."""
    adjusted = formula if "within" in options else f"{formula} | g"
    groups, alone = (
        fate(adjusted, table, **options).by("g"),
        fate(formula, table[table.g == "u"], **options),
    )
    tolerance = 0.03 if "Surv" in formula else 1e-8  # the Cox models are not saturated
    for ask in (lambda fit: fit.arm(1), lambda fit: fit.ratio()):
        assert_allclose(ask(groups)["u"].params, ask(alone).params, rtol=tolerance)
        assert_allclose(ask(groups)["u"].bse, ask(alone).bse, rtol=max(2 * tolerance, 0.02))


@pytest.mark.parametrize("gaps", [None, "leaving"])
def test_the_arms_give_the_effect_and_the_ratio(data, curves, gaps):
    curves = 9 + (with_gaps(curves, data, gaps) if gaps else curves)
    groups = quiet(FORMULA, data, curves).by("g")
    treated, control = (groups.arm(arm).params[groups.params.index] for arm in (1, 0))
    assert_allclose(treated - control, groups.params, atol=1e-8)
    assert_allclose(treated / control, groups.ratio().params)


@pytest.mark.parametrize("options", [{}, {"folds": 2}])
def test_a_doses_mean_is_at_the_subgroups_own_covariates(table, options):
    table = table.assign(y=table.y + 5 * (table.g == "u"))
    groups = fate("y ~ dose(z) | g", table, **options).by("g")
    alone = fate("y ~ dose(z)", table[table.g == "v"]).arm(1)
    assert_allclose(groups.arm(1)["v"].params, alone.params, rtol=0.02 if options else 1e-8)
    assert_allclose(groups.arm(1)["v"].bse, alone.bse, rtol=0.1 if options else 1e-6)
    with pytest.raises(FateError, match="a dose has none"):
        groups.ratio()
