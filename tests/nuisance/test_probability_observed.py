"""The models of being observed, against statsmodels' logits and weighted means written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression

from tests.designs.test_influence import assert_derivative
from tests.learners.test_logit import probabilities_under_the_weak_prior
from tests.studies import quiet, study, with_gaps

IPW = {"estimator": "ipw", "normalize": False, "dropout": "baseline", "smooth": None}


def outcomes(observed):
    return np.random.default_rng(9).normal(3, size=observed.shape)


def weighted_mean(x, observed, **options):
    data, y = pd.DataFrame(x).add_prefix("x"), np.where(observed, outcomes(observed), np.nan)
    return quiet("Y ~ 1 | .", data, y, **IPW, **options)


def expected_mean(observed, probability, *, rescaled=False):
    weights = observed / probability
    totals = weights.sum(axis=0) if rescaled else len(observed)
    return (weights * outcomes(observed)).sum(axis=0) / totals


def logit(x, share, rows=slice(None)):
    """Everybody's probabilities, from a fit to the subjects `rows`."""
    design = sm.add_constant(x)
    return sm.GLM(share[rows] * 1.0, design[rows], sm.families.Binomial()).fit().predict(design)


def covariates(n, columns=1):
    return np.random.default_rng(0).normal(size=(n, columns))


def visits_at_random(n, times, each):
    """Each time has `each` subjects observed."""
    return np.random.default_rng(1).random((n, times)).argsort(axis=0) < each


@pytest.mark.parametrize(("missing", "prior"), [(14, True), (15, False), (45, False), (46, True)])
def test_under_five_missing_or_observed_a_column_bring_in_the_weak_prior(missing, prior):
    x, seen = covariates(60, 3), np.arange(60) >= missing
    expected = probabilities_under_the_weak_prior(x, seen * 1)[:, 1] if prior else logit(x, seen)
    assert_allclose(weighted_mean(x, seen[:, None]).propensity, expected, 0, 1e-5)


@pytest.mark.parametrize("missing", [19, 20])
def test_a_learner_needs_twenty_missing_subjects(missing):
    x, seen, learner = covariates(80), np.arange(80) >= missing, LogisticRegression(alpha=100)
    fit = weighted_mean(x, seen[:, None], dropout_model=learner, folds=1)
    if missing < 20:
        expected = probabilities_under_the_weak_prior(x, seen * 1)
    else:
        expected = learner.fit(x, seen).predict_proba(x)
    assert_allclose(fit.propensity, expected[:, 1], 0, 1e-5)


def with_an_unlikely_subject():
    x = covariates(200)
    observed = np.random.default_rng(1).random((200, 1)) < expit(3 * x)
    observed[x.argmin()] = True
    return x, observed


@pytest.mark.parametrize("clip", ["auto", 0.3])
def test_the_floor_is_the_share_observed_over_root_n_or_as_given(clip):
    x, observed = with_an_unlikely_subject()
    floor = observed.mean() / np.sqrt(200) if clip == "auto" else clip
    expected = expected_mean(observed, logit(x, observed[:, 0]).clip(floor)[:, None])
    assert_allclose(weighted_mean(x, observed, clip=clip).params, expected, 1e-6)


def test_a_weight_at_its_floor_does_not_move_with_the_model():
    x, observed = with_an_unlikely_subject()
    assert_derivative(lambda w: weighted_mean(x, observed, weights=w, clip=0.3, folds=1), 200, 1e-4)


def test_known_probabilities_have_no_floor_and_are_not_rescaled():
    observed, known = visits_at_random(100, 20, 60), np.linspace(0.001, 1, 100)
    fit = weighted_mean(covariates(100), observed, dropout_model=known)
    assert_allclose(fit.params, expected_mean(observed, known[:, None]))


def test_an_arm_with_no_gaps_is_left_out_of_the_model():
    data, curves = study(200, 1)
    y = with_gaps(curves, data, "whole", seed=1)
    y[data.A == 0] = curves
    fit = quiet("Y ~ A | x", data, y, propensity_model=0.5, **IPW)
    probability = logit(data[["x"]].to_numpy(), y[0].notna().to_numpy(), data.A == 1)
    weights = np.where(data.A == 1, 2 / probability, -2)
    assert_allclose(fit.params, weights @ y.fillna(0) / 200, 1e-6)


def test_up_to_twelve_patterns_of_gaps_have_a_model_each():
    x, observed = covariates(100), visits_at_random(100, 12, 60)
    probability = np.column_stack([logit(x, seen) for seen in observed.T])
    assert_allclose(weighted_mean(x, observed).params, expected_mean(observed, probability), 1e-6)


def mean_by_blocks(x, observed, blocks):
    parts = np.hsplit(observed, blocks)
    by_block = np.column_stack([logit(x, part.mean(axis=1)) for part in parts])
    return expected_mean(observed, by_block.repeat(parts[0].shape[1], axis=1), rescaled=True)


@pytest.mark.parametrize(("times", "each", "blocks"), [(13, 60, 1), (24, 60, 2), (24, 200, 6)])
def test_more_patterns_share_a_model_for_every_500_visits_and_six_at_most(times, each, blocks):
    x, observed = covariates(each + 40), visits_at_random(each + 40, times, each)
    assert_allclose(weighted_mean(x, observed).params, mean_by_blocks(x, observed, blocks), 1e-6)


@pytest.mark.parametrize(("pvalue", "blocks"), [(0.0012, 1), (0.0008, 2)])
def test_a_block_is_split_if_its_halves_visitors_clearly_differ(pvalue, blocks):
    observed = visits_at_random(100, 14, 60)
    early, late = (half.sum(axis=1) for half in np.hsplit(observed, 2))

    def covariate(shift):
        return covariates(100)[:, 0] + shift * (early - late)

    def score_test(x):
        scores = (early - late) * (x - np.average(x, weights=early + late))
        return stats.chi2.sf(scores.sum() ** 2 / (scores**2).sum(), 1)

    x = covariate(brentq(lambda shift: score_test(covariate(shift)) - pvalue, 0, 1))[:, None]
    assert_allclose(weighted_mean(x, observed).params, mean_by_blocks(x, observed, blocks), 1e-6)


class Counting(BaseEstimator):
    fits = 0

    def fit(self, X, y):
        Counting.fits += 1
        return self

    def predict_proba(self, X):
        return np.full((len(X), 2), 0.5)


def test_splitting_stops_at_24_blocks():
    """The visitors' covariate moves steadily through 48 times."""
    x = np.linspace(0, 1, 600)[:, None]
    observed = np.abs(x - np.linspace(0.25, 0.75, 48)) < 0.25
    Counting.fits = 0
    weighted_mean(x, observed, dropout_model=Counting(), folds=1)
    assert Counting.fits == 24


@pytest.mark.parametrize(
    ("waves", "leavers", "steps"),
    [
        (12, 5, [(wave, wave) for wave in range(12)]),
        (16, 5, [(2, 3), (6, 7), (10, 11), (14, 15)]),
        (16, 20, [(wave, wave) for wave in range(16)]),
    ],
    ids=["twelve waves", "groups of twenty leavers", "twenty leavers a wave"],
)
def test_leaving_for_good_is_a_product_of_probabilities_of_staying(waves, leavers, steps):
    """A step models staying until its last wave. It counts once half of its leavers have left."""
    n = waves * leavers + 40
    x, observed = covariates(n), np.arange(n)[:, None] // leavers > np.arange(waves)
    probability, present = np.ones(observed.shape), np.full(n, True)
    for counts_from, last in steps:
        probability[:, counts_from:] *= logit(x, observed[:, last], present)[:, None]
        present = observed[:, last]
    expected = expected_mean(observed, probability, rescaled=len(steps) < waves)
    assert_allclose(weighted_mean(x, observed).params, expected, 1e-6)
