"""Whose leverages correct each time's residuals, against hat matrices written out in full."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg

from tests.learners.test_ols import mean_by_regression, ridge_smoother
from tests.studies import quiet


def study_with_a_gap(observed, slopes):
    """Everybody is seen at the first of two times."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(len(observed), slopes)), rng.normal(size=(len(observed), 2))
    y[~observed, 1] = np.nan
    return x, y


def standard_error(y, smoother, hat, cluster=None):
    """Of the mean prediction, with each cluster's residuals multiplied by (I - H_gg)^(-1/2)."""
    predictions = smoother @ np.nan_to_num(y)
    residuals = np.nan_to_num(y - predictions)
    if cluster is None:
        cluster, adjusted = np.arange(len(y)), residuals / np.sqrt(1 - np.diag(hat))
    else:
        within = hat * (cluster[:, None] == cluster)
        adjusted = np.linalg.solve(linalg.sqrtm(np.eye(len(y)) - within).real, residuals)
    influence = smoother.mean(axis=0) * adjusted + (predictions - predictions.mean()) / len(y)
    return np.linalg.norm(np.bincount(cluster, influence))


def hat_matrix(x, rows):
    design = sm.add_constant(x) * rows[:, None]
    return design @ np.linalg.pinv(design)


@pytest.mark.parametrize("ample", [False, True])
@pytest.mark.parametrize(
    ("n", "columns", "enough"),
    [(200, 2, 100), (1500, 40, 1091), (1100, 25, 1000)],
    ids=["50 a column", "leverages rise by 0.01", "but 1,000 at least"],
)
def test_with_ample_subjects_a_time_takes_the_whole_samples_leverages(n, columns, enough, ample):
    observed = np.arange(n) < (enough if ample else enough - 1)
    x, y = study_with_a_gap(observed, columns - 1)
    hat = hat_matrix(x, np.full(n, True) if ample else observed)
    expected = standard_error(y[:, 1], ridge_smoother(x, observed, 0), hat)
    assert mean_by_regression(x, y).bse.iloc[1] == pytest.approx(expected, rel=1e-8)


def test_a_time_that_lacks_one_of_few_clusters_keeps_its_own_leverages():
    cluster = np.arange(120) // 10
    x, y = study_with_a_gap(cluster > 0, 1)
    smoother, hat = ridge_smoother(x, cluster > 0, 0), hat_matrix(x, cluster > 0)
    expected = standard_error(y[:, 1], smoother, hat, cluster)
    assert mean_by_regression(x, y, cluster=cluster).bse.iloc[1] == pytest.approx(expected)


def test_a_plain_mean_always_keeps_its_own_leverages():
    y = study_with_a_gap(np.arange(200) < 100, 0)[1]
    fit = quiet("Y ~ 1", {"subject": range(200)}, y, dropout="baseline")
    assert fit.bse.iloc[1] == pytest.approx(y[:100, 1].std(ddof=1) / 10)


def test_shrunk_slopes_have_the_ridge_regressions_leverages():
    observed = np.arange(40) < 11
    x, y = study_with_a_gap(observed, 8)
    smoother = ridge_smoother(x, observed, 3 * 8 / 11 - 1)
    expected = standard_error(y[:, 1], smoother, smoother)
    assert mean_by_regression(x, y).bse.iloc[1] == pytest.approx(expected)
