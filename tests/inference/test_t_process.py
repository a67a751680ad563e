"""The band for few independent units, against t processes simulated from the definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fate import fate
from fate.inference.bands import sup_critical_value
from fate.inference.process import GaussianProcess
from fate.inference.t_process import maxima, merged_shares

REPEATS = 20_000


def smooth_noise(rng, n, times=60):
    lags = np.subtract.outer(np.arange(times), np.arange(times))
    return rng.normal(size=(n, times)) @ np.exp(-((lags / 3) ** 2))


def t_process(curves, k):
    """Repeats × times: Gaussian curves with the sample's covariance, over k others' mean square."""
    rng, centred = np.random.default_rng(1), curves - curves.mean(axis=0)
    squares = sum((rng.normal(size=(REPEATS, len(curves))) @ centred) ** 2 for _ in range(k))
    return rng.normal(size=(REPEATS, len(curves))) @ centred / np.sqrt(squares / k)


def shorter_side(fit, **options):
    """The critical value, without the allowance for skewness."""
    return fit.conf_band(**options).sub(fit.params, axis=0).abs().min(axis=1) / fit.bse


def mean_of(curves):
    return fate("Y ~ 1", pd.DataFrame(index=range(len(curves))), curves, draws=REPEATS)


@pytest.mark.parametrize("method", ["sup-t", "multiplier"])
@pytest.mark.parametrize("n", [5, 8, 12])
def test_the_critical_value_has_the_tail_of_a_t_process_on_one_df_fewer(n, method):
    curves = smooth_noise(np.random.default_rng(0), n)
    largest = np.quantile(np.abs(t_process(curves, n - 2)).max(axis=1), 0.95)
    expected = stats.t.isf(stats.t.sf(largest, n - 2), n - 1)
    assert_allclose(shorter_side(mean_of(curves), method=method), expected, 0.025)


def test_so_has_a_one_sided_one():
    curves = smooth_noise(np.random.default_rng(0), 6)
    centred = curves - curves.mean(axis=0)
    process = GaussianProcess(
        [centred], n=6, df=np.full(60, 5.0), skew=np.zeros(60), draws=REPEATS, seed=0
    )
    highest = np.quantile(t_process(curves, 4).max(axis=1), 0.95)
    expected = stats.norm.isf(stats.t.sf(highest, 4))
    assert sup_critical_value(process, 0.05, side="greater") == pytest.approx(expected, rel=0.015)


def test_five_smooth_curves_are_covered():
    """The Gaussian maximum, mapped to a t quantile, covers about 0.8 here."""
    rng, covered = np.random.default_rng(0), []
    for seed in range(600):
        curves = smooth_noise(rng, 5)
        centred = (curves - curves.mean(axis=0)) * np.sqrt(5 / 4)
        process = GaussianProcess(
            [centred], n=5, df=np.full(60, 4.0), skew=np.zeros(60), draws=500, seed=seed
        )
        critical = stats.t.isf(stats.norm.sf(sup_critical_value(process, 0.05)), 4)
        covered.append(np.abs(stats.ttest_1samp(curves, 0).statistic).max() < critical)
    assert 0.925 < np.mean(covered) < 0.98


@pytest.mark.parametrize("block", [3, 7, 50, 200])
def test_each_draw_is_divided_by_those_after_it_whatever_the_blocks(monkeypatch, block):
    draws = np.random.default_rng(0).normal(size=(3, 200))
    process = GaussianProcess(
        [np.eye(3)], n=3, df=np.array([6.0, 19, 31]), skew=np.zeros(3), draws=200, seed=0
    )
    blocks = np.split(draws, range(block, 200, block), axis=1)
    monkeypatch.setattr(process, "simulate", lambda multiplier: iter(blocks))
    sizes = [np.abs(draws[2])]  # over 30 df, it is Gaussian
    for row, k in zip(draws, (5, 15), strict=False):  # over ten, k is rounded down to a five
        t = row / np.sqrt(np.mean([np.roll(row, -j) ** 2 for j in range(1, k + 1)], axis=0))
        sizes.append(stats.norm.isf(stats.t.sf(np.abs(t), k)))
    gaussian = np.sort(np.abs(draws).max(axis=0))
    assert_allclose(process.maxima(), np.maximum(np.sort(np.max(sizes, axis=0)), gaussian))


def test_unequal_shares_weight_the_following_draws():
    """These have five degrees of freedom, so they need no merging. All but thirty are constant."""
    shares = np.r_[0.4, 0.195, np.full(100, 0.00405)]
    draws = np.random.default_rng(0).normal(size=(1, 100))
    variance = shares[30:].sum() + sum(
        s * np.roll(draws, -j - 1) ** 2 for j, s in enumerate(shares[:30])
    )
    z = stats.norm.isf(stats.t.sf(np.abs(draws / np.sqrt(variance)), 5))
    found = maxima(
        iter([draws]),
        np.array([True]),
        np.array([6.0]),
        [(slice(0, 1), shares[::-1])],
        signed=False,
    )
    assert_allclose(found, np.maximum(np.sort(z[0]), np.sort(np.abs(draws[0]))))


def test_merging_keeps_the_shares_proportions():
    assert_allclose(merged_shares(np.repeat([1.0, 3], [6, 2]), 3), np.array([3, 1, 1, 1]) / 6)


def test_a_few_heavy_weights_among_many_light_ones_need_no_wider_band():
    """The Gaussian maximum, mapped to the weights' few df, already allows for enough."""
    rng, weights = np.random.default_rng(0), np.r_[5, 4, np.ones(30)]
    curves = smooth_noise(rng, 32)
    fit = fate("Y ~ 1", pd.DataFrame({"w": weights}), curves, weights="w", draws=REPEATS)
    draws = (
        rng.normal(size=(REPEATS, 32))
        @ (fit.influence / np.linalg.norm(fit.influence, axis=0)).to_numpy()
    )
    gaussian_rule = stats.t.isf(stats.norm.sf(np.quantile(np.abs(draws).max(axis=1), 0.95)), fit.df)
    assert fit.df.max() < 8
    assert_allclose(shorter_side(fit), gaussian_rule, 0.015)


def test_the_test_of_equal_curves_lies_between_its_pairs_bounds():
    curves = smooth_noise(np.random.default_rng(0), 16)
    curves[4:8, 20:30] += 6
    fit = fate("Y ~ A", {"A": np.repeat(np.arange(4), 4)}, curves, draws=REPEATS)
    test, pairs = fit.test_equal(), [fit[a] - fit[b] for a, b in [(1, 2), (1, 3), (2, 3)]]
    each = [pair.test(null=pair.params - test.statistic * pair.bse).pvalue for pair in pairs]
    assert max(each) < test.pvalue < sum(each)  # Bonferroni's bound
