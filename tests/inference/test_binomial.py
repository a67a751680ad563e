"""Score intervals for 0/1 curves, against a root search on their definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from fate.inference.few_events import BinomialVariance
from tests.studies import quiet

SIZES, EVENTS = np.array([200, 25]), np.array([60, 3])


def trial(events=EVENTS):
    y = np.concatenate([np.arange(n) < k for n, k in zip(SIZES, events, strict=True)])
    return pd.DataFrame({"A": np.repeat([0, 1], SIZES), "y": 1.0 * y})


def variance_ratio(step):
    """Each arm's proportion moves by its share of the step, which is in proportion to 1 / n."""
    p = EVENTS / SIZES
    moved = p + step * np.array([-1, 1]) * (1 / SIZES) / (1 / SIZES).sum()
    return (moved * (1 - moved) / SIZES).sum() / (p * (1 - p) / SIZES).sum()


def limits(estimate, se, critical):
    def excess(step):
        return step**2 - (critical * se) ** 2 * max(variance_ratio(step), 1)

    return [estimate + optimize.brentq(excess, 0, end) for end in (-0.5, 0.5)]


def test_one_proportion_has_the_further_of_wilsons_and_walds_limits():
    y = 1.0 * (np.arange(40) < 9)[:, None]
    binomial = BinomialVariance.of(np.ones((40, 1)), y, np.zeros(40, int), {0: 1})
    wald = stats.norm.isf(0.025) * y.std() / np.sqrt(40)
    found = [y.mean() + binomial.score_step(np.array([side * wald]))[0] for side in (-1, 1)]
    assert_allclose(
        found, [y.mean() - wald, stats.binomtest(9, 40).proportion_ci(method="wilson").high]
    )


def test_a_difference_takes_its_variance_at_each_limit():
    fit = quiet("y ~ A", trial())
    expected = limits(fit.params.item(), fit.bse.item(), stats.t.isf(0.025, fit.df.item()))
    assert_allclose(fit.conf_int().iloc[0], expected)
    assert_allclose((-100 * fit).conf_int().iloc[0], -100 * np.array(expected[::-1]))


def test_heavy_subjects_with_no_event_yet_count_in_the_variance_at_the_limit():
    data = trial().assign(w=lambda d: 1 + 4 * (d.index >= 220))
    fit, arms = quiet("y ~ A", data, weights="w"), [data[a == data.A] for a in (0, 1)]
    shares = [(arm.w / arm.w.sum()).to_numpy() for arm in arms]
    p = np.array([s @ arm.y for s, arm in zip(shares, arms, strict=True)])
    observed = sum(s**2 @ (arm.y - p_a) ** 2 for s, arm, p_a in zip(shares, arms, p, strict=True))
    squares, step = (
        np.array([s @ s for s in shares]),
        fit.conf_int().upper.item() - fit.params.item(),
    )
    moved = p + step * np.array([-1, 1]) * squares / squares.sum()
    ratio = 1 + squares @ (moved * (1 - moved) - p * (1 - p)) / observed
    assert step == pytest.approx(
        stats.t.isf(0.025, fit.df.item()) * fit.bse.item() * np.sqrt(ratio)
    )


def test_a_difference_of_the_arms_has_a_score_interval_too():
    fit = quiet("y ~ A", trial())
    found = fit.arm(1) - fit.arm(0)
    expected = limits(fit.params.item(), fit.bse.item(), stats.t.isf(0.025, found.df.item()))
    assert_allclose(found.conf_int().iloc[0], expected, atol=1e-3)


def test_no_effect_is_tested_with_pearsons_pooled_variance():
    """But for Welch's n - 1 in each arm."""
    fit, p = quiet("y ~ A", trial()), EVENTS / SIZES
    pearson = stats.chi2_contingency([EVENTS, SIZES - EVENTS], correction=False).statistic
    welch = (p * (1 - p) / SIZES).sum() / (p * (1 - p) / (SIZES - 1)).sum()
    assert fit.test().statistic == pytest.approx(np.sqrt(pearson * welch))
    assert fit.pvalues.item() == pytest.approx(2 * stats.t.sf(fit.test().statistic, fit.df.item()))


@pytest.mark.parametrize("dropout", ["baseline", "history"])
def test_a_visit_that_everybody_attends_has_that_interval_whatever_comes_later(dropout):
    data, rng = trial(), np.random.default_rng(0)
    later = np.where(rng.random(225) < 0.2, np.nan, rng.integers(2, size=225))
    fit = quiet("Y ~ A", data, np.column_stack([data.y, later]), dropout=dropout)
    expected = limits(fit.params.iloc[0], fit.bse.iloc[0], stats.t.isf(0.025, fit.df.iloc[0]))
    assert_allclose(fit.conf_int().iloc[0], expected, atol=1e-3)


def test_the_error_never_falls_under_the_estimates_own():
    fit = quiet("y ~ A", trial([0, 1]).assign(y=lambda d: d.y + (d.index == 0)))
    reach = fit.params.item() - fit.conf_int(alpha=1e-4).lower.item()
    assert reach == pytest.approx(stats.t.isf(5e-5, fit.df.item()) * fit.bse.item())


def test_an_average_of_proportions_is_no_proportion():
    data = trial()
    fit = quiet("Y ~ A", data, np.column_stack([data.y, np.roll(data.y, 1)]))
    assert not fit.average()._joint.curves[0].distribution.binomial.applies.any()
