"""A fit under another treatment reports, and refuses, what `fate()` would."""

from dataclasses import replace

import numpy as np
import pytest

from fate import FateError
from fate.engine.assemble import estimate_effect
from fate.engine.describe import describe
from fate.engine.fit import refit
from tests.studies import FORMULA, assert_same, quiet, study, visits


def refitted(result, treatment):
    fit = refit(result._fit, result._fit.sample.with_treatment(treatment))
    return fit.design.result(fit, describe(fit, estimate_effect(fit)))


def with_arms(result, arm):
    treatment = replace(result._fit.sample.subjects.treatment, arm=np.asarray(arm, dtype=int))
    return refitted(result, treatment)


def fit_of(kind, arm):
    """Subjects with x over 0.5 are seen only early on."""
    data, curves = study(90)
    data["A"] = arm
    if kind == "shared times":
        curves.loc[data.x > 0.5, 1.0] = np.nan
        return quiet("Y ~ A | z", data, curves, dropout="baseline")
    if kind == "pooled visits":
        long = visits(90).query("x <= 0.5 or t < 0.7")
        return quiet("Y ~ A", long.assign(A=arm[long.id]), id="id", time="t", grid=11)
    time = np.random.default_rng(0).exponential(np.where(data.x > 0.5, 0.3, 1))
    return quiet("Surv(time, z < 1) ~ A", data.assign(time=time))


@pytest.mark.parametrize("kind", ["shared times", "pooled visits", "censored times"])
def test_the_reported_times_shrink_and_grow_with_the_arms(kind):
    mixed, parted = np.arange(90) % 2, (study(90)[0].x > 0.5).to_numpy(int)
    longer, shorter = fit_of(kind, mixed), fit_of(kind, parted)
    assert shorter.grid.max() < longer.grid.max()
    assert_same(with_arms(longer, parted), shorter, 1e-12)
    assert_same(with_arms(shorter, mixed), longer, 1e-12)


def test_folds_that_were_given_as_labels_are_kept(data, curves):
    labels, arm = np.arange(200) % 3, np.arange(200) % 2
    sham = with_arms(quiet(FORMULA, data, curves, folds=labels), arm)
    assert_same(sham, quiet(FORMULA, data.assign(A=arm), curves, folds=labels), 1e-12)
    with pytest.raises(FateError, match="are in one fold"):
        with_arms(sham, labels == 0)


def test_the_refusals_are_those_of_a_fit(fit, data):
    with pytest.raises(FateError, match="no overlap"):
        with_arms(fit, data.x > 0)
    with pytest.raises(FateError, match="Nobody is in arm 1"):
        with_arms(fit, np.zeros(200))
