"""Forward selection, in designs whose test statistics are known exactly."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fate.learners.stepwise import chosen_terms
from tests.learners.test_named import added_terms

# One replicate of a design, its only non-linear contrast, and the tests that Bonferroni counts.
DESIGNS = {
    "a bend": ([[-1], [0], [1]], [1, -2, 1], 5 * 1),
    "a product": ([[0, 0], [0, 1], [1, 0], [1, 1]], [1, -1, -1, 1], 10 * 2**2),
}


@pytest.mark.parametrize("cluster_size", [1, 4])
@pytest.mark.parametrize(("of_critical_value", "terms"), [(0.97, 0), (1.03, 1)])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_term_enters_at_bonferronis_tenth(design, of_critical_value, terms, cluster_size):
    """The statistic is the residual df times the partial R². A cluster's copies add nothing."""
    cells, contrast, tests = DESIGNS[design]
    x, term = np.repeat(cells, 100, axis=0) * 1.0, np.repeat(contrast, 100)
    r2 = of_critical_value * stats.chi2.isf(0.1 / tests, 1) / (len(x) - x.shape[1] - 1)
    y = np.sqrt(r2) * term / term.std() + np.sqrt(1 - r2) * (-1) ** np.arange(len(x))
    cluster = np.arange(len(x)).repeat(cluster_size)
    assert added_terms(x[cluster], y[cluster, None], cluster) == terms


@pytest.mark.parametrize("cluster_size", [1, 4])
@pytest.mark.parametrize(("in_corner", "terms"), [(3, 0), (4, 1)])
def test_a_term_that_three_subjects_or_clusters_carry_fails_the_robust_test(
    in_corner, terms, cluster_size
):
    """With cells of sizes m, the statistic is (Σ 1/m)² / Σ 1/m³: 3.56 or 5.02, against 3.84."""
    x = np.repeat(DESIGNS["a product"][0], [100, 100, 100, in_corner], axis=0) * 1.0
    cluster = np.arange(len(x)).repeat(cluster_size)
    assert added_terms(x[cluster], x[cluster].prod(axis=1, keepdims=True), cluster) == terms


def test_an_outlier_does_not_hide_a_true_term():
    """Many steps in the first covariate fit the outlier better than the second's bend does."""
    x = np.column_stack([np.linspace(0, 1, 2100), np.arange(2100) % 3])
    bend = (x[:, 1] == 1) * 1.0
    y = bend + 250 * (x[:, 0] == 1)
    design = np.column_stack([np.ones(2100), chosen_terms(x, y[:, None], np.arange(2100))(x)])
    assert_allclose(design @ np.linalg.lstsq(design, bend)[0], bend, atol=1e-8)


def test_terms_level_off_at_the_outer_half_per_cent_and_lines_two_iqrs_later():
    x = np.random.default_rng(0).normal(size=(1000, 1))
    expand, limits = chosen_terms(x, x**2, np.arange(1000)), np.sort(x, axis=0)[[5, -6]]
    far = expand(np.array([[-99.0], [99.0]]))
    assert_allclose(far[:, 0], limits[:, 0] + np.array([-2, 2]) * stats.iqr(x))
    assert_allclose(far[:, 1:], expand(limits)[:, 1:])
    assert (far[:, 1] != expand(0.999 * limits)[:, 1]).all()


def test_a_rare_levels_indicator_is_not_winsorised_away():
    x = (np.arange(1000)[:, None] < 3) * 1.0
    assert_allclose(chosen_terms(x, x, np.arange(1000))(x), x)


@pytest.mark.parametrize(("n", "terms"), [(300, 30 - 10), (800, 40)])
def test_there_are_ten_subjects_a_slope_and_forty_terms_at_most(n, terms):
    """All 45 products of ten covariates matter."""
    x = np.random.default_rng(0).choice([-1.0, 1.0], (n, 10))
    pairs = enumerate(combinations(x.T, 2))
    y = sum(0.8**k * first * second for k, (first, second) in pairs)
    assert added_terms(x, y[:, None]) == terms


def test_the_twenty_most_promising_covariates_are_searched():
    """Each of 22 covariates has a bend, and the last two have the smallest."""
    x = np.random.default_rng(0).choice([-1.0, 0.0, 1.0], (1500, 22))
    y = x**2 @ np.append(np.ones(20), [0.2, 0.2])
    expand = chosen_terms(x, y[:, None], np.arange(1500))
    in_a_term = [(expand(x * keep) != expand(x))[:, 22:].any() for keep in 1 - np.eye(22)]
    assert in_a_term == [True] * 20 + [False] * 2


@pytest.mark.parametrize(("n", "terms"), [(20_000, 1), (39_999, 0)])
def test_the_search_takes_20_000_evenly_spaced_subjects(n, terms):
    """Only every other subject shows the bend."""
    subject = np.arange(n)[:, None]
    x = subject % 3 - 1.0
    assert added_terms(x, np.where(subject % 2, x**2, x)) == terms
