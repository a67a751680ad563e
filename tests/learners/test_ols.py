"""Least squares for all times at once, against a fit at each time and a ridge written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

from fate import fate
from tests.studies import FORMULA, quiet, study, with_gaps

WEIGHTS = pytest.mark.parametrize("weights", [None, "w"], ids=["OLS", "WLS"])
MODELS = pytest.mark.parametrize("model", ["ols", "ancova"])


@pytest.mark.parametrize("times", ["one", "three", "three with gaps"])
@WEIGHTS
@MODELS
def test_the_coefficient_curves_are_statsmodels_fit_at_each_time(model, weights, times):
    """statsmodels documents a single response, and fate hands it a matrix."""
    data, curves = study(80, 1 if times == "one" else 3)
    data["w"] = 1 + data.index % 4 if weights else 1
    if times == "three with gaps":
        curves = with_gaps(curves, data, "cells")
    fit = quiet(FORMULA, data, curves, outcome_model=model, weights=weights, dropout="baseline")
    x, a, w = sm.add_constant(data[["x", "z"]].to_numpy()), data.A.to_numpy(), data.w.to_numpy()
    for arm, coefficients in fit.outcome_fit.items():
        for time in curves:
            y = curves[time].to_numpy()
            if model == "ancova":
                design, rows = np.column_stack([x, a != arm]), ~np.isnan(y)
            else:
                design, rows = x, ~np.isnan(y) & (a == arm)
            expected = sm.WLS(y[rows], design[rows], w[rows]).fit()
            assert_allclose(coefficients.loc[time], expected.params[:3], 1e-7)


@WEIGHTS
@MODELS
def test_statsmodels_is_given_the_subjects_own_rows(data, curves, model, weights, monkeypatch):
    results, unwatched_fit = [], sm.WLS.fit

    def watched_fit(self):
        results.append(unwatched_fit(self))
        return results[-1]

    monkeypatch.setattr(sm.WLS, "fit", watched_fit)  # OLS inherits it
    data["w"] = 1 + data.index % 4
    fit = fate(FORMULA, data, curves, outcome_model=model, weights=weights, estimator="or")
    monkeypatch.undo()

    shared = model == "ancova"
    groups = [data] if shared else [data[arm == data.A] for arm in (0, 1)]
    for result, subjects in zip(results, groups, strict=True):
        assert type(result.model) is (sm.WLS if weights else sm.OLS)
        assert_array_equal(result.model.endog, curves.loc[subjects.index])
        columns = sm.add_constant(subjects[["x", "z", "A"] if shared else ["x", "z"]])
        assert result.model.exog.shape == columns.shape
        assert_allclose(linalg.subspace_angles(result.model.exog, columns), 0, atol=1e-7)
        if weights:
            assert_allclose(result.model.weights, subjects.w / data.w.mean())
        reported = [fit.outcome_fit[row.A] @ [1, row.x, row.z] for row in subjects[:2].itertuples()]
        assert_allclose(result.fittedvalues[:2], reported)


def ridge_smoother(x, observed, ridge):
    """The n × n matrix that takes the outcomes to everybody's predictions.

    The m observed subjects' squared errors are penalised by `m × ridge × Var(x'b)`.
    """
    design = sm.add_constant(x)
    penalty = observed.sum() * ridge * np.cov(design.T, ddof=0)
    return design @ np.linalg.solve(design.T * observed @ design + penalty, design.T * observed)


def mean_by_regression(x, y, **options):
    data = pd.DataFrame(x).add_prefix("x")
    if np.isnan(y).any():
        options["dropout"] = "baseline"
    return quiet("Y ~ 1 | .", data, y, estimator="or", smooth=None, **options)


@pytest.mark.parametrize("missing_times", [[1], [0, 1]], ids=["one time", "whole curves"])
@pytest.mark.parametrize(
    ("folds", "n_observed", "ridge"),
    [("auto", 11, 24 / 11 - 1), ("auto", 12, 0), (1, 12, 1), (1, 23, 24 / 23 - 1), (1, 24, 0)],
)
def test_slopes_are_shrunk_where_gaps_leave_few_subjects(folds, n_observed, ridge, missing_times):
    """The ridge is 3 × slopes / subjects - 1. By default it waits until under 3 df are left."""
    rng, observed = np.random.default_rng(0), np.arange(40) < n_observed
    x, y = rng.normal(size=(40, 8)), rng.normal(size=(40, 2))
    expected = (ridge_smoother(x, observed, ridge) @ y[:, 1]).mean()
    y[n_observed:, missing_times] = np.nan
    assert mean_by_regression(x, y, folds=folds).params.iloc[1] == pytest.approx(expected)


def test_complete_curves_are_never_shrunk():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(11, 8)), rng.normal(size=(11, 2))
    (coefficients,) = mean_by_regression(x, y).outcome_fit.values()
    assert_allclose(coefficients.T, np.linalg.lstsq(sm.add_constant(x), y)[0])


def test_a_time_that_no_training_subject_has_takes_the_nearest_times_fit():
    (data, curves), fold = study(80, 4), np.arange(80) % 2
    x, y = data[["x", "z"]].to_numpy(), curves.to_numpy()
    first = ridge_smoother(x, fold == 1, 0)[fold == 0] @ y[:, [0, 0, 3, 3]]
    second = ridge_smoother(x, fold == 0, 0)[fold == 1] @ y
    y = np.where(np.outer(fold == 1, [False, True, True, False]), np.nan, y)
    assert_allclose(mean_by_regression(x, y, folds=fold).params, (first + second).mean(axis=0) / 2)


def test_a_level_that_the_training_subjects_lack_gets_the_slopes_of_least_norm():
    """They are the limit of the ridge, which leaves the intercept free."""
    (data, curves), fold = study(80, 2), np.arange(80) % 2
    x, y = np.column_stack([data.x, (fold == 0) & (data.z > 0)]), curves.to_numpy() + 10
    predictions = [ridge_smoother(x, fold != k, 1e-8)[fold == k] @ y for k in (0, 1)]
    expected = np.vstack(predictions).mean(axis=0)
    assert_allclose(mean_by_regression(x, y, folds=fold).params, expected, 1e-6)
