"""The logit and Poisson outcome models' prior, against a posterior mode that scipy finds."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from tests.studies import quiet, study

FAMILIES = {"logit": sm.families.Binomial(), "poisson": sm.families.Poisson()}


def expected_coefficients(x, y, family, *, shrunk):
    """Standard normal priors on the standardised slopes are a penalty of Var(x'b) / 2."""
    model = sm.GLM(y, sm.add_constant(x), FAMILIES[family])
    if not shrunk:
        return model.fit().params
    start = np.zeros(x.shape[1] + 1)
    return minimize(lambda b: np.var(x @ b[1:]) / 2 - model.loglike(b), start).x


def fitted_coefficients(x, y, family):
    data = {"x": x[:, 0], "z": x[:, 1], "Y": y}
    (table,) = quiet("Y ~ 1 | x + z", data, outcome_model=family).outcome_fit.values()
    return table.iloc[0]


@pytest.mark.parametrize(
    ("family", "events", "shrunk"),
    [
        ("logit", 9, True),
        ("logit", 10, False),
        ("logit", 50, False),
        ("logit", 51, True),
        ("poisson", 9, True),
        ("poisson", 10, False),
        ("poisson", 51, False),
    ],
)
def test_slopes_are_shrunk_with_under_five_events_or_non_events_each(family, events, shrunk):
    x, y = study(60)[0][["x", "z"]].to_numpy(), (np.arange(60) < events) * 1.0
    expected = expected_coefficients(x, y, family, shrunk=shrunk)
    assert_allclose(fitted_coefficients(x, y, family), expected, 0, 1e-5)


@pytest.mark.parametrize(("log_odds", "shrunk"), [(11, False), (13, True)])
def test_slopes_that_move_a_subjects_log_odds_by_twelve_are_shrunk(log_odds, shrunk):
    data = study(200)[0]
    x, y = data[["x", "z"]].to_numpy(), data.A.to_numpy() * 1.0
    slope = expected_coefficients(x, y, "logit", shrunk=False)[1]
    x, y = np.vstack([x, [log_odds / slope, 0]]), np.append(y, 1)
    expected = expected_coefficients(x, y, "logit", shrunk=shrunk)
    assert_allclose(fitted_coefficients(x, y, "logit"), expected, 0, 1e-5)
