"""The rules of thumb that choose the follow-up models' form, each on both sides of its limit."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyRegressor

from fate.designs.longitudinal.basis import TimeBasis
from fate.designs.longitudinal.covariance import Covariance
from fate.designs.longitudinal.innovations import Visits
from fate.designs.longitudinal.mixed import MixedModel
from tests.studies import quiet, study, visits, with_gaps, words

LONG = {"id": "id", "time": "t"}


def time_basis(subjects, times, covariates=1, *, pooled_visits=None):
    """On a full schedule; or pooled, where the subjects take their numbers of visits in turn."""
    sizes = np.resize(pooled_visits or times, subjects)
    grid, observed = np.linspace(0, 1, times), np.arange(times) < sizes[:, None]
    panel = SimpleNamespace(
        grid=grid, times=grid, observed=observed, shared_times=not pooled_visits
    )
    return TimeBasis.of(panel, covariates)


def mixed_model(y, x, arm, *, shared=False):
    subject, cell = np.nonzero(~np.isnan(y))
    settings = {"weights": np.ones(len(y)), "order": np.arange(len(y)), "shared": shared}
    basis = time_basis(*y.shape, x.shape[1])
    return MixedModel(Visits(subject, cell, arm), y[subject, cell], x, basis=basis, **settings)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def long_table(times, y=None):
    """One arm, from each subject's row of times."""
    y = noise(*times.shape) if y is None else y
    ids = np.arange(len(times)).repeat(times.shape[1])
    return pd.DataFrame({"id": ids, "t": times.ravel(), "Y": y.ravel()}).dropna()


@pytest.mark.parametrize(
    ("subjects", "times", "pooled_visits", "effects"),
    [
        (500, 16, None, "unstructured"),
        (500, 17, None, 8),
        (25, 6, None, "unstructured"),  # four subjects a visit, and one for the covariate
        (24, 6, None, 2),
        (500, 30, None, 12),
        (500, 50, [2, 2, 8], 5),
        (500, 50, [1], 2),
        (39, 50, [20], 3),
    ],
)
def test_the_form_of_the_covariance(subjects, times, pooled_visits, effects):
    polynomials = time_basis(subjects, times, pooled_visits=pooled_visits).effects
    assert effects == ("unstructured" if polynomials is None else polynomials.shape[1])


@pytest.mark.parametrize(
    ("subjects", "times", "covariates", "pooled_visits", "terms"),
    [
        (500, 16, 25, None, 16),  # one a visit, up to 400 in all
        (500, 16, 26, None, 8),
        (500, 16, 100, None, 4),
        (500, 17, 1, None, 8),
        (10, 50, 1, [4], 2),  # a quarter of the root of the visits a coefficient, from 2 to 8
        (199, 50, 1, [4], 4),
        (200, 50, 1, [4], 5),
        (2000, 50, 1, [4], 8),
    ],
)
def test_the_form_of_the_slopes(subjects, times, covariates, pooled_visits, terms):
    basis = time_basis(subjects, times, covariates, pooled_visits=pooled_visits)
    assert basis.slopes.shape[1] == terms


@pytest.mark.parametrize(
    ("smaller_arm", "shared_slopes", "shared"),
    [(99, False, True), (100, False, False), (100, True, True)],
)
def test_arms_share_the_covariance_below_fifty_subjects_a_visit(smaller_arm, shared_slopes, shared):
    arm = (np.arange(300) < smaller_arm).astype(int)
    model = mixed_model(noise(300, 2), noise(300, 1, seed=1), arm, shared=shared_slopes)
    assert np.array_equal(*model.covariance) == shared


@pytest.mark.parametrize(
    ("subjects", "times", "used"),
    [(10_000, 4, 10_000), (10_002, 4, 5001), (1000, 41, 1000), (1002, 41, 501)],
)
def test_a_large_study_takes_its_covariance_from_a_subsample(subjects, times, used, monkeypatch):
    def count(model, chosen):
        raise StopIteration(len(chosen))

    monkeypatch.setattr(MixedModel, "_fit_covariance", count)
    with pytest.raises(StopIteration, match=f"^{used}$"):
        mixed_model(noise(subjects, times), noise(subjects, 0), np.zeros(subjects, int))


def test_a_step_keeps_a_tenth_of_each_variance_and_none_negative():
    step = np.array([-5.0, 0, 0, 0.5, -5])
    unstructured = Covariance.start(None, np.ones(2)).stepped(step)
    assert_allclose(unstructured.matrix, np.diag([0.1, 1.5]), 0, 1e-5)
    random_effects = Covariance.start(np.eye(2), np.ones(2)).stepped(step)
    assert_allclose(random_effects.matrix, np.diag([0.1, 0.6]), 0, 1e-5)


def test_polynomial_slopes_are_shrunk_by_a_tenth_of_a_visit():
    """Against generalised least squares with that ridge, at the fitted covariance."""
    y, x = noise(12, 17), np.resize([-1.0, 1.0], (12, 1))
    model = mixed_model(y, x, np.zeros(12, int))
    curves = model.basis.slopes
    weighted = np.linalg.solve(model.covariance[0], curves).T
    gram = 12 * weighted @ curves
    expected = np.linalg.solve(gram + np.diag(np.diag(gram)) * 0.1 / y.size, weighted @ y.T @ x)
    assert_allclose(model.slopes(0), (curves @ expected).T, 0, 1e-7)


@pytest.mark.parametrize(("seen", "ridge"), [(7, 0), (6, 3 * 3 / 6 - 1)])
def test_slopes_are_shrunk_at_a_visit_with_under_three_residual_df(seen, ridge, monkeypatch):
    """With independent visits, each has its own ridge regression."""
    monkeypatch.setattr(
        MixedModel, "_fit_covariance", lambda self, _: setattr(self, "covariance", np.eye(2)[None])
    )
    y, x = noise(40, 2), noise(40, 3, seed=1)
    y[seen:, 1] = np.nan
    centred = x[:seen] - x[:seen].mean(axis=0)
    gram = centred.T @ centred + seen * ridge * np.eye(3)
    expected = np.linalg.solve(gram, centred.T @ y[:seen, 1])
    assert_allclose(mixed_model(y, x, np.zeros(40, int)).slopes(0)[:, 1], expected, 1e-6)


@pytest.mark.parametrize(
    ("size", "of_staying", "of_coming"), [(280, 3, 3), (748, 4, 4), (2200, 12, 6)]
)
def test_periods_hold_150_visits_within_limits(size, of_staying, of_coming, fitted_models):
    """Everybody has two visits, so some leave in each period."""
    times = np.random.default_rng(0).integers(100, size=(size // 2, 1)) + np.array([0, 1])
    table = long_table(times.clip(None, [98, 99]) * 1.0)
    models = fitted_models("Y ~ 1", table, **LONG, smooth="pooled", grid=5)
    names = models.censoring.fits[0].task.covariates.names
    assert 1 + sum("period" in name for name in names) == of_staying
    assert len(set(models.visit_model.period)) == of_coming


@pytest.mark.parametrize(
    ("covariates", "missed", "trends"), [(2, 39, 0), (2, 40, 2), (10, 220, 10), (11, 220, 0)]
)
def test_trends_in_coming_need_twenty_missed_visits_each(covariates, missed, trends, fitted_models):
    data, y = pd.DataFrame(noise(300, covariates, seed=1)).add_prefix("x"), noise(300, 3)
    y[np.arange(missed), np.arange(missed) % 2] = np.nan
    models = fitted_models("Y ~ 1 | " + " + ".join(data), data, y, dropout="history")
    names = models.visit_model.fits[0].task.covariates.names
    assert sum("trend" in name for name in names) == trends


@pytest.mark.parametrize(("after_last", "chosen"), [(20, "baseline"), (21, "history")])
def test_on_a_long_schedule_history_is_the_default_if_most_gaps_follow_a_last_visit(
    after_last, chosen
):
    data, curves = study(100, 17)
    curves.iloc[:20, 1] = curves.iloc[-after_last:, -1] = np.nan
    assert f"logit, {chosen}" in words(quiet("Y ~ A | x", data, curves, draws=100))


def test_and_if_earlier_values_predict_who_skips_a_visit():
    data, curves = study(100, 17)
    curves.iloc[:, 5] = curves.iloc[:, 5].where(curves.iloc[:, 4] > 0.5)
    assert "logit, history" in words(quiet("Y ~ A | x", data, curves, draws=100))
    assert "Use dropout='history'" in words(quiet("Y ~ A | x", data, curves, dropout="baseline"))


def test_a_learner_is_trained_on_conditional_means_within_the_range(fitted_models):
    """Those with the highest first value leave, and would have gone on beyond all who stayed."""
    trained_on = []

    class Recording(DummyRegressor):
        def fit(self, x, y, sample_weight=None):
            trained_on.append(np.asarray(y))
            return super().fit(x, y)

    first = np.linspace(-2, 2, 60)
    y = np.column_stack([first, 2 * first + noise(60) / 100])
    y[::5, 1] = y[-6:, 1] = np.nan
    data = pd.DataFrame({"x": noise(60, seed=1)})
    fitted_models("Y ~ 1 | x", data, y, outcome_model=Recording(), folds=1, dropout="history")
    filled = trained_on[0][np.argsort(trained_on[0][:, 0])]
    assert_allclose(filled[:, 1], (2 * first).clip(np.nanmin(y), np.nanmax(y)), 0, 0.04)


def test_outcome_regression_with_a_learner_adds_only_the_arms_level():
    """So subgroups for which the learner predicts the same have the same mean."""
    data, curves = study(100, 3)
    curves = with_gaps(curves, data, "leaving")
    fit = quiet("Y ~ 1 | g", data, curves, outcome_model=DummyRegressor(), estimator="or", folds=1)
    assert_allclose(fit.by("g").params, np.tile(fit.params, 2), 1e-6)


def test_cells_are_narrow_where_visits_are_many_and_never_wide(fitted_models):
    """Half of the 100 cells go by time and half by rank. Nine in ten visits are before 0.1."""
    times = np.r_[np.linspace(0, 0.1, 1800, endpoint=False), np.linspace(0.1, 1, 200)]
    table = long_table(times.reshape(4, -1).T)
    grid = fitted_models("Y ~ 1", table, **LONG, estimator="or", grid=5).panel.grid
    assert (len(grid), (grid < 0.1).sum()) == (100, 50)
    assert np.diff(grid).max() < 0.025


def test_a_cell_holds_the_mean_of_a_subjects_visits_in_it(fitted_models):
    times, y = np.random.default_rng(0).uniform(0.1, 1, (200, 3)), noise(200, 3)
    times[0], y[0] = [0, 1e-4, 2e-4], [1, 2, 6]
    panel = fitted_models("Y ~ 1", long_table(times, y), **LONG, estimator="or", grid=5).panel
    assert (panel.grid[0], panel.values[0, 0]) == pytest.approx((1e-4, 3))


def test_a_pooled_time_counts_those_seen_within_a_sixteenth_of_the_follow_up():
    times = np.random.default_rng(0).integers(16, size=(150, 4)) + np.array([0, 16, 32, 49.0])
    fit = quiet("Y ~ 1", long_table(times), **LONG, smooth="pooled", grid=[10, 30, 50], draws=100)
    nearby = [(np.abs(times - t) <= 64 / 16).any(axis=1).sum() for t in (10, 30, 50)]
    assert list(fit.tidy().n_observed) == nearby


def test_a_pooled_curve_ends_with_an_arms_visits_but_has_no_holes():
    table = visits(300)
    table = table[(table.A == 0) | (table.t < 0.3) | table.t.between(0.55, 0.8)]
    grid = [0.2, 0.42, 0.7, 0.83]
    assert list(quiet("Y ~ A", table, **LONG, grid=grid, estimator="or").grid) == grid[:3]


def test_leaving_shows_after_a_longer_silence_than_most_intervals(fitted_models):
    """Of the intervals, the median is 10 and the 95th percentile is 20. The study ends at 60."""
    times = np.tile([0.0, 5, 15, 25, 35, 55, 60], (40, 1))
    times[0, 5:], times[1, 5:] = [45, np.nan], np.nan
    options = {"smooth": "pooled", "estimator": "or", "grid": [5, 25, 42, 47, 57, 60]}
    left = fitted_models("Y ~ 1", long_table(times), **LONG, **options).panel.has_left()
    assert left[1].tolist() == [False, False, False, True, True, True]
    assert left.sum() == 3


@pytest.mark.parametrize(("spread", "lowered"), [(0.1, False), (1, True)])
def test_very_skewed_outcomes_have_no_more_df_than_their_kurtosis_leaves(spread, lowered):
    data, curves = study(300, 3)
    fit = quiet("Y ~ A | x + I(z**2)", data, with_gaps(np.exp(spread * curves), data, "leaving"))
    unskewed = quiet("Y ~ A | x + I(z**2)", data, with_gaps(curves, data, "leaving"))
    assert (fit.df.max() < unskewed.df.min() / 3) == lowered
