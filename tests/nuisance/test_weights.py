"""The propensity's floors, against inverse probability weighting written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.designs.test_influence import assert_derivative
from tests.studies import FORMULA, quiet, study

IPW = {"estimator": "ipw", "normalize": False}


def test_with_three_arms_each_propensity_has_the_floor():
    data, curves = study(200, 2, arms=3)
    fit = quiet(FORMULA, data, curves, clip=0.25, **IPW)
    for arm, p in fit.propensity.items():
        expected = curves.mul((arm == data.A) / p.clip(lower=0.25), axis=0).mean()
        assert_allclose(fit.arm(arm).params, expected)


def test_with_three_arms_a_clipped_weight_does_not_move_with_the_model():
    data, curves = study(200, 2, arms=3)
    options = {"clip": 0.25, "folds": 1, **IPW}
    assert_derivative(lambda w: quiet(FORMULA, data, curves, weights=w, **options), 200, 1e-4)


@pytest.mark.parametrize(("estimand", "target"), [("att", 1), ("atc", 0)])
def test_only_a_probability_that_is_divided_by_has_a_floor(data, curves, estimand, target):
    fit = quiet(FORMULA, data, curves, estimand=estimand, clip=0.4, **IPW)
    of_other_arm = (1 - fit.propensity if target == 1 else fit.propensity).clip(lower=0.4)
    weights = np.where(target == data.A, 0, (1 - of_other_arm) / of_other_arm)
    assert_allclose(fit.arm(1 - target).params, weights @ curves / (target == data.A).sum())
