"""pool() against Rubin's rules by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fate import FateError, fate, pool
from tests.studies import FORMULA, study, words

M = 4


def imputations():
    data, rng = study()[0], np.random.default_rng(0)
    data = data.assign(time=np.ceil(5 * np.exp(data.z)).clip(0, 12), event=data.g == "u")
    lacking = rng.random(len(data)) < 0.3
    return [
        data.assign(x=data.x.mask(lacking, rng.uniform(-1.5, 1.5, len(data)))) for _ in range(M)
    ]


def fits(formula=FORMULA, **options):
    curves = None if "Surv" in formula else study()[1] + 9
    return [fate(formula, data, curves, **options) for data in imputations()]


def assert_is_rubins(pooled, estimates):
    q = np.array([each.params for each in estimates])
    between = (1 + 1 / M) * np.atleast_2d(np.cov(q.T))
    total = np.mean([each.cov_params() for each in estimates], axis=0) + between
    assert_allclose(pooled.params, q.mean(axis=0))
    assert_allclose(pooled.cov_params(), total, atol=1e-12)
    return q.mean(axis=0), np.diag(total), np.diag(between)


@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(200) % 25}])
def test_the_covariance_and_degrees_of_freedom(options):
    each = fits(**options)
    _, total, between = assert_is_rubins(pooled := pool(each), each)
    share, complete = between / total, np.mean([fit.df for fit in each], axis=0)
    old, observed = (M - 1) / share**2, (complete + 1) / (complete + 3) * complete * (1 - share)
    assert_allclose(pooled.df, old * observed / (old + observed))
    assert_allclose(pooled.pvalues, 2 * stats.t.sf(abs(pooled.tvalues), pooled.df), atol=1e-6)
    assert (np.diff(pooled.conf_band()) > np.diff(pooled.conf_int())).all()
    assert f"Imputations: {M}" in words(pooled)


@pytest.mark.parametrize("formula", [FORMULA, "Surv(time, event) ~ A | x", "I(Y > 12) ~ A | x"])
def test_what_is_derived_afterwards_is_pooled_too(formula):
    each = fits(formula)
    assert_is_rubins(pool(each).average(), [fit.average() for fit in each])


def test_stacked_curves_and_pools_combine():
    each = fits()
    assert_is_rubins(pool(fit.by("g") for fit in each), [fit.by("g") for fit in each])
    assert_is_rubins(pool(f.arm(1) for f in each) - pool(f.arm(0) for f in each), each)


def test_ratios_are_pooled_on_the_log_scale():
    ratios = [fit.ratio() for fit in fits()]
    assert_is_rubins(pool(ratios).log(), [ratio.log() for ratio in ratios])


def test_subjects_are_matched_by_label():
    first, second = imputations()[:2]
    fit, curves = fate(FORMULA, first, study()[1]), study()[1]
    in_order, reversed_ = (pool([fit, fate(FORMULA, d, curves)]) for d in (second, second[::-1]))
    assert_allclose(in_order.influence, reversed_.influence, atol=1e-9)


def test_different_things_are_not_pooled(data, curves, fit):
    for others, cause in [
        ([], "two or more"),
        ([fit.arm(1)], "same estimate"),
        ([fate(FORMULA, data, curves, estimand="att")], "same estimate"),
        ([fate(FORMULA, data[:150], curves[:150])], "same subjects"),
        ([fate(FORMULA, data, curves, cluster=data.index % 20)], "clustered differently"),
    ]:
        with pytest.raises(FateError, match=cause):
            pool([fit, *others])


@pytest.mark.parametrize(
    "other",
    [{"estimator": "ipw"}, {"weights": "w"}, {"outcome_model": "ancova"}, {"normalize": True}],
    ids=str,
)
def test_different_analyses_are_refused(data, curves, other):
    data["w"] = 1 + data.index % 3
    fits = [fate("Y ~ A | x", data, curves, **options) for options in ({}, other)]
    with pytest.raises(FateError, match=f"differ in {next(iter(other))}="):
        pool(fits)


@pytest.mark.parametrize("control", [None, 0])
def test_an_imputed_spline_dose_is_pooled_at_the_first_fits_doses(data, curves, control):
    rng = np.random.default_rng(0)
    imputed = [data.assign(z=data.z.where(data.index > 60, rng.normal(size=200))) for _ in range(3)]
    fits = [fate("Y ~ dose(z, df=3) | x", each, curves, control=control) for each in imputed]
    dose, reference = fits[0].params.index[0][0], imputed[0].z.median() if control is None else 0
    by_hand = np.mean([(fit.arm(dose) - fit.arm(reference)).params for fit in fits], axis=0)
    assert_allclose(pool(fits)[dose].params, by_hand)


def test_the_same_analysis_in_other_words_is_pooled_but_no_unadjusted_one(data, curves):
    data = data.assign(w=1 + data.x**2)
    by_name = fate("Y ~ A | x", data, curves, weights="w")
    by_value = fate("Y ~ A | x", data, curves, weights=data.w.to_numpy(), smooth=None)
    assert_allclose(pool([by_name, by_value]).params, by_name.params)
    with pytest.raises(FateError, match="adjusted and unadjusted"):
        pool([by_name, fate("Y ~ A", data, curves, weights="w")])
