"""Influence curves against their definition: the estimate's derivative in a subject's weight.

That checks every nuisance correction at once, and shares no code with them. The models are wrong
here (the outcome has a square in it), so the terms are far from zero.
"""

import numpy as np
import pytest
from scipy.special import expit

from fate.designs.longitudinal.censoring import VisitModel
from tests.studies import FORMULA, quiet, study, visits, with_gaps

N = 500


def assert_derivative(estimate, n, tolerance):
    direction, step = np.random.default_rng(5).normal(size=(3, n)), 1e-4
    influence = estimate(np.ones(n)).influence.to_numpy()
    for one in direction:
        up, down = (estimate(1 + sign * step * one).params for sign in (1, -1))
        expected = (up - down).to_numpy() / (2 * step)
        size = np.linalg.norm(influence, axis=0) / n
        assert np.abs((one @ influence / n - expected) / size).max() < tolerance


@pytest.fixture
def working_covariance(monkeypatch):
    """Its term is only first-order, so it is held fixed, as is the probability of coming."""

    def fixed(model, who):
        times = np.linspace(0, 1, len(model.basis.curves))
        own = np.exp(-np.abs(times - times[:, None])) / 3 + np.eye(len(times)) / 5
        model.covariance = np.array([own] * model.arms)

    def coming(model, panel, visits, leaving, absent=None):
        probabilities = expit(1 + model.sample.propensity_covariates.basis[:, [1]] / 2) ** (
            not panel.shared_times
        )
        return VisitModel(
            np.zeros(len(panel.grid), int), np.array([probabilities] * model.sample.arms), []
        )

    monkeypatch.setattr(VisitModel, "fit", coming)
    monkeypatch.setattr("fate.designs.longitudinal.mixed.MixedModel._fit_covariance", fixed)
    monkeypatch.setattr(
        "fate.designs.longitudinal.influence.adjusted_by_subject",
        lambda leverage, residuals, _: residuals,
    )


CASES = [
    *(
        {"estimator": e, "estimand": s}
        for e in ("dr", "ipw", "or")
        for s in ("ate", "att", "atc", "overlap")
    ),
    {"normalize": True, "estimand": "overlap"},
    {"estimator": "ipw", "normalize": False},
    {"propensity_model": "probit"},
    {"clip": 0.35},
    {"arms": 3},
    {"arms": 3, "estimator": "ipw"},
    {"by": "g"},
    {"by": "g", "estimator": "ipw", "estimand": "att"},
    {"project": "x", "estimand": "overlap"},
    {"arm": 1, "estimand": "atc"},
    {"gaps": "whole"},
    {"gaps": "cells"},
    {"gaps": "cells", "estimator": "or"},
    {"gaps": "cells", "estimator": "ipw", "by": "g"},
    {"gaps": "cells", "times": 16, "estimand": "att"},
    {"gaps": "cells", "times": 16, "project": "z", "arms": 3},
    {"gaps": "leaving", "dropout": "baseline"},
    *({"gaps": "leaving", "dropout": "history", "estimator": e} for e in ("dr", "ipw", "or")),
    {"gaps": "leaving", "dropout": "history", "by": "g", "estimand": "att"},
    {"gaps": "leaving", "dropout": "history", "project": "x", "arms": 3},
    {"gaps": "leaving", "dropout": "history", "outcome_model": "ancova", "arm": 1},
    *({"gaps": "leaving", "outcome_model": "poisson", "estimator": e} for e in ("dr", "or")),
    {"gaps": "leaving", "outcome_model": "poisson", "by": "g", "estimand": "att"},
    {"gaps": "leaving", "outcome_model": "logit", "arm": 1},
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case.values())))
@pytest.mark.usefixtures("working_covariance")
def test_influence_is_the_derivative_in_each_weight(case):
    options = {"folds": 1, "clip": 0, **case}
    if case.get("gaps") == "cells":
        options["dropout"] = "baseline"
    data, curves = study(N, options.pop("times", 4), arms=options.pop("arms", 2))
    if "gaps" in options:
        curves = with_gaps(curves, data, options.pop("gaps"))
    if (family := options.get("outcome_model")) in ("logit", "poisson"):
        curves = np.exp(curves / 3) if family == "poisson" else expit(curves - 2)
    derive = {name: options.pop(name) for name in ("by", "project", "arm") if name in options}

    def estimate(weights):
        fit = quiet(FORMULA, data, curves, weights=weights, **options)
        return next((getattr(fit, name)(value) for name, value in derive.items()), fit)

    assert_derivative(estimate, N, 1e-4)


@pytest.mark.parametrize(
    ("formula", "gaps", "derive"),
    [
        ("Y ~ dose(d) | x + z", "leaving", lambda fit: fit),
        ("Y ~ dose(d) | z | x", "cells", lambda fit: fit.arm(0.5)),
        ("Y ~ dose(d) | x | z", "leaving", lambda fit: fit.by("g")),
        ("Y ~ dose(d, df=2) | z | x", "cells", lambda fit: fit.project("x")),
    ],
)
def test_a_doses_influence_allows_for_the_sequential_regression(formula, gaps, derive):
    data, curves = study(N, 4)
    data["d"] = data.x + data.A + np.random.default_rng(1).normal(size=N)
    given = formula, data, with_gaps(curves, data, gaps)
    options = {"folds": 1, "dropout": "history"}
    assert_derivative(lambda w: derive(quiet(*given, weights=w, **options)), N, 1e-4)


@pytest.mark.parametrize("estimator", ["dr", "ipw", "or"])
@pytest.mark.usefixtures("working_covariance")
def test_pooled_influence_is_the_derivative_to_first_order(estimator):
    """The smoother's own weights move too, by a term that vanishes as n grows."""
    long = visits(3000)
    options = {"id": "id", "time": "t", "grid": 9, "penalty": 1e-3, "estimator": estimator}
    assert_derivative(lambda w: quiet(FORMULA, long, weights=w, folds=1, **options), 3000, 0.15)


def test_cross_fitted_variance_uses_each_outcomes_exact_weight():
    """Outcome regression is linear in Y, so a subject's weight is read off a unit bump."""
    data, curves = study(60, 1)
    fold = np.arange(60) % 3
    bumps = quiet(FORMULA, data, np.eye(60), grid=range(60), estimator="or", folds=fold).params
    x, y, a = (
        np.column_stack([np.ones(60), data.x, data.z]),
        curves[0].to_numpy(),
        data.A.to_numpy(),
    )
    mu = np.zeros((2, 60))
    for arm, k in np.ndindex(2, 3):
        rows = (a == arm) & (fold != k)
        mu[arm, fold == k] = x[fold == k] @ np.linalg.lstsq(x[rows], y[rows], rcond=None)[0]
    expected = mu[1] - mu[0] + 60 * bumps.to_numpy() * (y - mu[a, np.arange(60)])
    fit = quiet(FORMULA, data, curves, estimator="or", folds=fold)
    np.testing.assert_allclose(fit.influence[0], expected - expected.mean(), 0, 1e-9)
