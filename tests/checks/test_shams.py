"""Each way of drawing the treatment again, against the law that it should follow."""

from collections import Counter
from itertools import permutations

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

from fate.checks.shams import ConditionalPermutation, Shams
from tests.studies import quiet, study

N = 60
SITE = np.arange(N) // 4


def draws(formula, data, shams=20, **options):
    """Shams × subjects."""
    drawn = Shams(quiet(formula, data, study(N)[1], **options)._fit, shams)
    treatments = map(drawn.treatment, range(drawn.count))
    return np.array([getattr(treatment, "values", treatment.arm) for treatment in treatments])


def assert_frequencies(arms, probability):
    error = np.sqrt(probability * (1 - probability) / len(arms))
    assert (np.abs(arms.mean(axis=0) - probability) < 4 * error).all()


@pytest.fixture
def data():
    return study(N)[0].assign(site=SITE, w=1 + np.arange(N) % 3)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Y ~ A", {}),
        ("Y ~ A | x | 1", {}),
        ("Y ~ A | x", {"propensity_model": 0.5}),
        ("Y ~ A", {"weights": "w", "strata": "site"}),
    ],
)
def test_equal_propensities_give_a_permutation_of_everybody(data, formula, options):
    arms = draws(formula, data, 400, **options)
    assert (arms.sum(axis=1) == data.A.sum()).all()
    assert_frequencies(arms, data.A.mean())


def test_other_propensities_are_drawn_from(data):
    fitted, known = smf.logit("A ~ x", data).fit(disp=0).predict(), expit(data.z.to_numpy())
    assert_frequencies(draws("Y ~ A | x", data, 1000), fitted)
    assert_frequencies(draws("Y ~ A", data, 1000, propensity_model=known), known)
    assert_frequencies(draws("Y ~ A", data, 1000, propensity_model=known, serial=range(N)), known)


def test_three_arms_are_drawn_from_their_propensities():
    data = study(N, arms=3)[0]
    arms, fitted = draws("Y ~ A | x", data, 1000), smf.mnlogit("A ~ x", data).fit(disp=0).predict()
    for arm in range(3):
        assert_frequencies(arms == arm, fitted[:, arm])


def test_clusters_that_were_treated_whole_stay_whole(data):
    known = expit(data.z.to_numpy())
    arms = draws("Y ~ A", data.assign(A=SITE % 2), 1000, cluster="site", propensity_model=known)
    assert (np.ptp(arms.reshape(1000, -1, 4), axis=2) == 0).all()
    assert_frequencies(arms[:, ::4], known.reshape(-1, 4).mean(axis=1))


@pytest.mark.parametrize("formula", ["Y ~ A", "Y ~ A | x"])
def test_arms_that_vary_within_clusters_keep_each_clusters_counts(data, formula):
    arms = draws(formula, data, cluster="site")
    assert (arms.reshape(20, -1, 4).sum(axis=2) == np.bincount(SITE, data.A)).all()
    assert len(np.unique(arms, axis=0)) == 20


def test_a_conditional_permutation_is_as_likely_as_the_product_of_its_propensities():
    rng, blocks = np.random.default_rng(0), 4000
    propensity = np.array([[0.7, 0.2, 0.1], [0.2, 0.5, 0.3], [0.3, 0.2, 0.5]])
    mechanism = ConditionalPermutation(
        np.tile([2, 0, 1], blocks), np.arange(blocks).repeat(3), np.tile(propensity, (blocks, 1))
    )
    counts = Counter(map(tuple, mechanism.draw(rng).reshape(-1, 3)))
    orders = list(permutations(range(3)))
    law = np.array([propensity[range(3), order].prod() for order in orders])
    observed = [counts[order] for order in orders]
    assert stats.chisquare(observed, blocks * law / law.sum()).pvalue > 0.001


def test_a_series_is_shifted_in_the_order_of_time(data):
    day = np.random.default_rng(0).permutation(N)
    arms = draws("Y ~ A | x", data.assign(day=day), N, serial="day")[:, np.argsort(day)]
    in_time_order = data.A.to_numpy()[np.argsort(day)]
    assert_array_equal(arms, [np.roll(in_time_order, steps) for steps in range(N)])


def test_a_dose_permutes_its_residuals(data):
    data["d"] = 2 * data.x + data.z
    regression = smf.ols("d ~ x", data).fit()
    doses = draws("Y ~ dose(d) | x", data)
    assert_allclose(np.sort(doses - regression.predict()), [np.sort(regression.resid)] * 20)
    assert len(np.unique(doses, axis=0)) == 20
    by_site = draws("Y ~ dose(d) | x", data.assign(d=np.sin(SITE)), cluster="site")
    assert (np.ptp(by_site.reshape(20, -1, 4), axis=2) == 0).all()
