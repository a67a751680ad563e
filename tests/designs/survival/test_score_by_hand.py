"""The survival score, its Cox models, floors and leverages, against a plain second version."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.isotonic import IsotonicRegression

from tests.dense import bell_mccaffrey_df, cr2_matrix, skewness_of_sum, skewness_shown
from tests.studies import quiet

FORMULA = "Surv(time, event) ~ A | x + z"
PROPENSITY = 0.3


def cohort(n=150):
    """Events and censoring tie, and those with a high x are very likely to be censored."""
    rng = np.random.default_rng(0)
    x, z, a = rng.normal(size=n), rng.normal(size=n), rng.integers(2, size=n)
    death = np.ceil(rng.exponential(6, n) * np.exp(a / 2 - z / 2))
    loss = np.ceil(rng.exponential(9, n) * np.exp(-2 * x))
    loss[x.argmax()], death[x.argmax()] = 9, 5  # one who stays against the odds
    loss = loss.clip(max=7)  # the study ends while both arms have ten at risk
    columns = {"time": np.minimum(death, loss), "event": death <= loss}
    return pd.DataFrame({"x": x, "z": z, "A": a, **columns})


def cox_curves(x, arm, at_risk, exits, ridge=0):
    """Arms × subjects × times. `at_risk` and `exits` are subjects × times."""
    arms = [arm == 0, arm == 1]

    def gradient(slopes):
        """Of Breslow's partial likelihood, with a stratum for each arm."""
        total = -ridge * slopes
        for rows in arms:
            risks = np.exp(x[rows] @ slopes)[:, None] * at_risk[rows]
            expected = risks / risks.sum(axis=0) * exits[rows].sum(axis=0)
            total = total + x[rows].T @ (exits[rows] - expected).sum(axis=1)
        return total

    risk = np.exp(x @ optimize.root(gradient, np.zeros(x.shape[1]), tol=1e-12).x)
    curves = []
    for rows in arms:
        number_at_risk = at_risk[rows].sum(axis=0)
        mean_risk = risk[rows] @ at_risk[rows] / number_at_risk
        steps = -np.log(1 - exits[rows].sum(axis=0) / number_at_risk) / mean_risk
        curves.append(np.exp(-np.outer(risk, steps.cumsum())))
    return np.array(curves)


def risk_sets(data, last_time):
    """At times 1, 2, ...: who is at risk, who has the event, and who is censored."""
    time, event = data[["time"]].to_numpy(), data[["event"]].to_numpy()
    times = np.arange(1, last_time + 1)
    return time >= times, (time == times) & event, (time == times) & ~event


def a_time_before(curves):
    return np.concatenate([np.ones_like(curves[..., :1]), curves[..., :-1]], axis=-1)


def scores(data, last_time, clip):
    """The predicted effect, the augmentation and its expected square, each subjects × times."""
    x, arm, n = data[["x", "z"]].to_numpy(), data.A.to_numpy(), len(data)
    at_risk, events, losses = risk_sets(data, last_time)
    losses[:, -1] = False  # they come after everything that is reported
    survival = cox_curves(x, arm, at_risk, events)
    uncensored = a_time_before(cox_curves(x, arm, at_risk & ~events, losses))
    if clip == "auto":
        kaplan_meier = cox_curves(np.zeros((n, 1)), arm, at_risk & ~events, losses, ridge=1)
        clip = a_time_before(kaplan_meier) / np.sqrt(np.bincount(arm))[:, None, None]
    s, g = survival[arm, range(n)], np.maximum(uncensored, clip)[arm, range(n)]
    hazard = 1 - s / a_time_before(s)
    martingale = ((events - at_risk * hazard) / (s * g)).cumsum(axis=1)
    variance = (a_time_before(s) * g * hazard * (1 - hazard) / (s * g) ** 2).cumsum(axis=1)
    factor = -inverse_propensity(data)[:, None] * s
    return survival[1] - survival[0], factor * martingale, factor**2 * variance


def inverse_propensity(data):
    return np.where(data.A, 1 / PROPENSITY, -1 / (1 - PROPENSITY))


def at_reported_times(fit, values, start=0.0):
    at_zero = np.full((*values.shape[:-1], 1), start)
    return np.concatenate([at_zero, values], axis=-1)[..., fit.grid.astype(int)]


@pytest.mark.parametrize("clip", ["auto", 0.2, 0])
def test_the_estimate_is_the_mean_score_with_a_floor_on_staying_uncensored(clip, unshaped):
    data = cohort()
    fit = quiet(FORMULA, data, propensity_model=PROPENSITY, clip=clip)
    predicted, augmentation, _ = scores(data, fit.grid[-1], clip)
    expected = at_reported_times(fit, (predicted + augmentation).mean(axis=0))
    assert_allclose(fit.params, expected, 1e-5)


def test_the_martingales_get_their_expected_variance_and_an_ancovas_leverage_correction(unshaped):
    """`folds=1` has no correction, and other tests show that its influence is the derivative."""
    data = cohort()
    fit, uncorrected = (
        quiet(FORMULA, data, propensity_model=PROPENSITY, folds=folds) for folds in ("auto", 1)
    )
    design = sm.add_constant(data[["A", "x", "z"]].to_numpy())
    predicted, augmentation, expected_squares = scores(data, fit.grid[-1], "auto")
    rescaled = augmentation.copy()
    for members in (data.A == 0, data.A == 1):
        observed, course = (augmentation[members] ** 2).sum(0), expected_squares[members].sum(0)
        rescaled[members] *= np.sqrt(course / course.sum() * observed.sum() / observed)
    predicted = at_reported_times(fit, predicted) - fit.params.values
    noise = uncorrected.influence - predicted + at_reported_times(fit, rescaled - augmentation)
    expected = predicted + cr2_matrix(design) @ noise.to_numpy()
    assert_allclose(fit.influence, expected, atol=1e-6)
    assert_allclose(fit.df, bell_mccaffrey_df(design, inverse_propensity(data)))
    assert_allclose(fit.arm(1).df, bell_mccaffrey_df(design, data.A))


def test_the_skewness_is_that_of_the_weighted_martingales():
    data = cohort()
    fit = quiet(FORMULA, data, propensity_model=PROPENSITY).window(2, 7)
    w = inverse_propensity(data)
    residuals = at_reported_times(fit, scores(data, fit.grid[-1], "auto")[1] / w[:, None])
    assert_allclose(skewness_shown(fit), skewness_of_sum(w, residuals), 1e-4)


def few_events(events):
    """The events alternate between the arms, and everybody else is followed to the end."""
    data = cohort(60).assign(A=np.arange(60) % 2, event=np.arange(60) < events)
    return data.assign(time=np.where(data.event, 1 + data.index % 3, 4))


def test_a_reported_arm_is_the_isotonic_regression_of_its_mean_score(monkeypatch):
    data = cohort(40)
    shaped = quiet(FORMULA, data, propensity_model=0.1).arm(1).tidy()
    monkeypatch.setattr("fate.designs.survival.fitted.monotone", lambda values, at_risk: values)
    raw = quiet(FORMULA, data, propensity_model=0.1).arm(1).tidy()
    assert (raw.estimate.diff() > 0.005).any()
    isotonic = IsotonicRegression(increasing=False)
    expected = isotonic.fit_transform(
        raw.time, raw.estimate.clip(0, 1), sample_weight=raw.n_observed
    )
    assert_allclose(shaped.estimate, expected, atol=1e-8)
    assert_allclose(shaped.std_error, raw.std_error)


@pytest.mark.parametrize(("events", "ridge"), [(9, 1), (10, 0)])
def test_under_five_events_a_slope_the_slopes_have_a_standard_normal_prior(events, ridge):
    data = few_events(events)
    centred = data[["x", "z"]] - data[["x", "z"]].mean()
    standardised = np.linalg.qr(centred)[0] * np.sqrt(60)
    survival = cox_curves(standardised, data.A.to_numpy(), *risk_sets(data, 4)[:2], ridge)
    fit = quiet(FORMULA, data, estimator="or")
    assert_allclose(fit.arm(1).params, at_reported_times(fit, survival[1].mean(axis=0), 1), 1e-6)


def test_with_that_prior_the_influence_is_still_the_derivative():
    """The prior's strength is relative to the weights' total, so that is held fixed."""
    data, direction = few_events(9), np.random.default_rng(1).normal(size=60)
    direction -= direction.mean()
    down, fit, up = (
        quiet(FORMULA, data, estimator="or", folds=1, weights=1 + step * direction)
        for step in (-1e-5, 0, 1e-5)
    )
    assert_allclose(direction @ fit.influence / 60, (up.params - down.params) / 2e-5, 1e-5)
