"""Inner folds, and what a learner with one output is fitted to."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression, PoissonRegressor

from fate.learners.training import fit_classifier, fit_regressor, inner_folds, principal_components
from tests.learners.test_named import training


def held_out_rows(y, clusters, **options):
    subjects, folds = np.arange(len(y)), []

    def fit(data):
        folds.append(np.setdiff1d(subjects, data.x))
        return lambda x: np.zeros((len(x), y.shape[1]))

    inner_folds(fit, replace(training(subjects[:, None], y), clusters=clusters), **options)
    return folds


def test_three_inner_folds_keep_clusters_whole():
    folds = held_out_rows(np.zeros((60, 1)), np.arange(60) // 5)
    assert [(len(rows), len(set(rows // 5))) for rows in folds] == [(20, 4)] * 3


def test_inner_folds_are_balanced_by_class():
    labels = np.arange(90) // 18
    for rows in held_out_rows(np.eye(5)[labels], np.arange(90), classes=True):
        assert list(np.bincount(labels[rows])) == [6] * 5


def test_new_subjects_get_the_average_of_the_inner_folds_models():
    """Over equal folds, the training means average to the whole mean."""
    y = np.random.default_rng(0).normal(size=(30, 1))
    _, predict = inner_folds(lambda data: lambda x: data.y.mean() + 0 * x, training(y, y))
    assert_allclose(predict(y), y.mean())


def noise_and(*spikes):
    """Of 200 subjects at 50 times, whose noise reaches 1.5 × (1 + √(50 / 200))² = 3.375."""
    return [*spikes, *[1] * (50 - len(spikes))]


@pytest.mark.parametrize(
    ("variances", "kept"),
    [
        pytest.param([0.996, 0.004], 1, id="over 99.5%"),
        pytest.param([0.994, 0.006], 2, id="under 99.5%"),
        pytest.param([1] * 12, 12, id="twelve"),
        pytest.param(noise_and(), 3, id="three at least under noise"),
        pytest.param(noise_and(9, 8, 7, 3.4, 3.35), 5, id="those above the noise, and one more"),
        pytest.param(noise_and(*[9] * 20), 12, id="twelve at most"),
    ],
)
def test_the_number_of_components_kept(variances, kept):
    noise = np.random.default_rng(0).normal(size=(200, len(variances)))
    y = np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(variances)
    assert len(principal_components(training(noise, y))[1]) == kept


def test_weighted_components_are_those_of_repeated_rows():
    y, weights = np.random.default_rng(0).normal(size=(40, 3)), 1 + np.arange(40) % 5
    mean, axes = principal_components(training(y, y, weights))
    expected = PCA().fit(y.repeat(weights, axis=0))
    assert_allclose(mean, expected.mean_)
    assert_allclose(np.abs(axes @ expected.components_.T), np.eye(3), atol=1e-10)


def test_a_model_of_counts_is_fitted_to_24_windows_of_a_long_grid():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(40, 1)), rng.poisson(3, size=(40, 72)) * 1.0
    predictions = fit_regressor(PoissonRegressor(), training(x, y))(x)
    for centre in (1, 34, 70):
        expected = PoissonRegressor().fit(x, y[:, centre - 1 : centre + 2].mean(axis=1))
        assert_allclose(predictions[:, centre], expected.predict(x))


def test_a_classifier_of_shares_is_a_fractional_logit():
    rng = np.random.default_rng(0)
    x, share = rng.normal(size=(60, 1)), rng.uniform(0.3, 1, 60)
    data = training(x, np.column_stack([1 - share, share]))
    predict = fit_classifier(LogisticRegression(alpha=1e-9, tol=1e-9), data)
    expected = sm.GLM(share, sm.add_constant(x), sm.families.Binomial()).fit().predict()
    assert_allclose(predict(x)[:, 1], expected, 1e-5)
