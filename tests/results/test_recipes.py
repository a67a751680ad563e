"""What the guide says can be had from ordinary fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IV2SLS

from fate import fate


@pytest.mark.parametrize("covariates", ["1", "x"])
def test_a_quotient_of_fits_is_two_stage_least_squares(covariates):
    rng, n = np.random.default_rng(0), 2000
    x, hidden, offered = rng.normal(size=n), rng.normal(size=n), rng.integers(2, size=n)
    took = (2 * offered + hidden + x + rng.normal(size=n) > 1) * 1.0
    y = np.outer(took, [1, 2, 3]) + (hidden + x)[:, None] + rng.normal(size=(n, 3))
    people = pd.DataFrame({"offered": offered, "took": took, "x": x})
    options = {"outcome_model": "ancova", "estimator": "or"} if covariates == "x" else {}
    outcome = fate(f"Y ~ offered | {covariates}", people, y, **options)
    quotient = outcome / fate(f"took ~ offered | {covariates}", people, **options)

    others = [np.ones(n), x] if covariates == "x" else [np.ones(n)]
    regressors, instruments = (np.column_stack([first, *others]) for first in (took, offered))
    for time in range(3):
        result = IV2SLS(y[:, time], regressors, instruments).fit()
        weights = np.linalg.solve(instruments.T @ regressors, instruments.T)[0]
        assert_allclose(quotient.params.iloc[time], result.params[0])
        assert_allclose(quotient.bse.iloc[time], np.linalg.norm(weights * result.resid), rtol=0.005)


def test_weights_of_one_over_the_days_count_each_person_once():
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(60), rng.integers(1, 11, 60))
    y = pd.DataFrame(rng.normal(size=(60, 4))[person] + rng.normal(size=(len(person), 4)))
    days = pd.DataFrame(
        {"person": person, "A": person % 2, "share": 1 / np.bincount(person)[person]}
    )
    fit = fate("Y ~ A", days, y, cluster="person", weights="share")
    of_means = fate("Y ~ A", days.groupby("person").first(), y.groupby(person).mean())
    assert_allclose(fit.params, of_means.params)
    assert_allclose(fit.bse, of_means.bse)
