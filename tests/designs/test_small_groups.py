"""In by(), a group that is too small is left out, and the others are as they would have been."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fate import FateError
from tests.studies import FORMULA, quiet, study, visits, with_gaps, words


def grouped(n=200):
    """The group "rare" has three controls and nobody else."""
    data, curves = study(n, 4)
    rare = data.index.isin(data.index[data.A == 0][:3])
    rng = np.random.default_rng(3)
    data = data.assign(g=data.g.mask(rare, "rare"), d=data.x + rng.normal(size=n))
    return data.assign(time=rng.exponential(size=n), event=rng.random(n) < 0.8), curves


def with_visits(data, _):
    long = visits(len(data))
    return quiet(FORMULA, long.assign(g=data.g.to_numpy()[long.id]), id="id", time="t", grid=5)


FITS = {
    "complete": lambda d, c: quiet(FORMULA, d, c),
    "treated": lambda d, c: quiet(FORMULA, d, c, estimand="att", estimator="ipw", folds=3),
    "drop-out": lambda d, c: quiet(FORMULA, d, with_gaps(c, d, "leaving")),
    "irregular": with_visits,
    "survival": lambda d, c: quiet("Surv(time, event) ~ A | x", d, grid=[0.5, 1]),
}


@pytest.mark.parametrize("design", FITS)
def test_the_other_groups_are_reported_as_if_it_were_merged(design):
    fit = FITS[design](*grouped())
    groups, merged = fit.by("g"), fit.by("g == 'u'")[True]
    assert list(groups.params.index.unique("group")) == ["u", "v"]
    assert "g = rare is left out: it has 0 independent subjects in arm 1" in words(groups)
    tolerance = 0.05 if design == "irregular" else 1e-4  # the groups share a penalty
    assert_allclose(groups["u"].params, merged.params, atol=tolerance)
    assert_allclose(groups["u"].bse, merged.bse, tolerance)
    assert 0 <= groups.test_equal().pvalue <= 1


def test_one_group_may_be_all_that_is_left():
    data, curves = grouped()
    fit = quiet(FORMULA, data.assign(h=np.where(data.g == "v", data.A, 2)), curves)
    alone, both = fit.by("h"), fit.by("g == 'v'")
    assert_allclose(alone.bse, both[False].bse)
    with pytest.raises(FateError, match="two|several|one curve"):
        alone.test_equal()
    with pytest.raises(FateError, match="= 0 is too small"):
        fit.project("C(h)")


def test_a_group_that_is_never_observed_is_left_out():
    data, curves = study(200, 4)
    data["g"] = data.g.mask(data.index < 12, "unseen")
    curves.iloc[1:12, 1:], curves.iloc[0, 0] = np.nan, np.nan
    curves.iloc[np.flatnonzero(data.A[:12] == 1)[1:]] = np.nan
    groups = quiet(FORMULA, data, curves, dropout="baseline").by("g")
    assert "g = unseen is left out: too few are observed" in words(groups)


def test_a_subject_in_no_group_keeps_a_slope_of_their_own():
    data, curves = grouped()
    data = data.assign(g=data.g.mask(data.index == 9, "single"), Y=curves[0] + 3 * data.d)
    groups = quiet("Y ~ dose(d) | x", data).by("g")
    shifted = quiet("Y ~ dose(d) | x", data.assign(Y=data.Y + 50 * (data.index == 9))).by("g")
    assert_allclose(shifted.params, groups.params)
    assert "g = single is left out: it has 1 independent subject, and" in words(groups)


def test_it_is_refused_if_no_group_is_left():
    data, curves = study()
    with pytest.raises(FateError, match="No group can be reported"):
        quiet(FORMULA, data.assign(copy=data.A), curves).by("copy")
