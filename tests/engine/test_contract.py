"""What the designs promise through the protocol. onset() and death= have their own such tests."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fate import FateError
from fate.checks.shams import Shams
from fate.engine.run import estimate
from fate.inference.leverage import CR2
from fate.nuisance.projection import Projection
from tests.engine.test_refit import refitted
from tests.release import calls_0_2
from tests.release.calls_0_2 import fitted
from tests.studies import assert_same, quiet, words

STUDY = {
    "PointwiseDesign": {"study": "gaps", "dropout": "baseline"},
    "LongitudinalDesign": {"study": "leaving"},
    "SurvivalDesign": {"study": "survival"},
    "DoseDesign": {"study": "dose with gaps"},
    "WithinDesign": {"study": "gaps", "within": "site"},
}


FOLDS = {"once": {}, "folds": {"folds": 3, "repeats": 2}}
CASES = [(design, folds) for design in STUDY for folds in FOLDS]
CASES.remove(("WithinDesign", "folds"))  # it has no model to cross-fit


@pytest.fixture(params=CASES, ids="-".join, scope="module")
def case(request):
    return request.param


@pytest.fixture(scope="module")
def call(case):
    return {**STUDY[case[0]], "cluster": "site", **FOLDS[case[1]]}


@pytest.fixture(scope="module")
def result(call):
    return fitted(call)


def contrast_of(result):
    return result._fit.sample.subjects.treatment.contrasts()[0]


def test_it_is_chosen_for_its_study_and_keeps_nothing_of_the_call(case, result):
    (design,) = result._fit.designs
    assert type(design).__name__ == case[0]
    assert vars(design) == {}


def test_all_that_it_does_not_offer_is_refused_with_its_reason(result):
    arguments = {
        "coefficients(arm)": [1],
        "quantile()": [0.5],
        "composite()": [0],
        "predict()": [{}],
    }
    for name, reason in result._fit.design.not_offered(result._fit.sample).items():
        with pytest.raises(FateError) as refusal:
            getattr(result, name.split("(")[0])(*arguments.get(name, []))
        assert str(refusal.value) == f"{name} {reason}"


def test_its_blocks_cover_the_times_and_have_been_through_the_variance(result):
    (one,), n = result._fit.first, result.nobs
    terms = np.column_stack([np.ones(n), np.arange(n) // 4 % 2])
    blocks = list(one.estimate(contrast_of(result), Projection(one.split, terms)))
    assert sum(len(block[0].values) for block in blocks) == len(one.outcome.estimated_times)
    for first, second in blocks:
        for part in (first, second):
            assert part.influence.shape == (n, len(part.values))
            assert part.outcome_weights is None
            assert (part.distribution.df >= 1).all()
            assert np.isfinite([part.values, part.distribution.skew, *part.influence]).all()


def test_the_reported_error_is_that_of_the_influence_curves_and_nothing_changes_it_later(result):
    fit = result._fit
    (final,) = estimate(fit, fit.fitted[0], contrast_of(result))
    at = np.searchsorted(fit.sample.outcomes[0].estimated_times, result.grid)
    by_cluster = final.influence[:, at].reshape(-1, 4, len(at)).sum(axis=1)
    assert_allclose(result.params, final.values[at])
    assert_allclose(result.bse, np.linalg.norm(by_cluster, axis=0) / result.nobs)
    assert_allclose(result.df, final.distribution.df[at])


def test_subgroups_and_a_projection_on_their_indicator_agree(result, monkeypatch):
    # A subgroup's survival curve is also made monotone, which a slope cannot be.
    monkeypatch.setattr("fate.designs.survival.fitted.monotone", lambda values, at_risk: values)
    groups, projected = result.by("site %% 2"), result.project("I(site %% 2)")
    difference, slope = (groups[1] - groups[0]).params, projected["I(site %% 2)"].params
    shared = difference.index.intersection(slope.index)
    assert len(shared) >= 3
    assert_allclose(difference[shared], slope[shared], atol=1e-6)


def test_its_influence_curves_are_centred(result):
    assert (result.influence.mean().abs() <= 0.2 * result.bse).all()


def test_its_nuisances_and_description_are_the_summarys(result):
    (one,), text = result._fit.first, words(result)
    description = one.describe()
    assert set(description.models) == set(one.nuisances().learners) != set()
    assert result.summary().as_text().split("\n")[0].strip() == description.effect
    assert all(f"{role.capitalize()} model:" in text for role in description.models)
    assert all(f"{row}:" in text for row in [*description.estimator, *description.counts])


def test_any_residuals_cover_the_grid_and_are_zero_where_unobserved(result):
    (one,) = result._fit.first
    if blocks := list(one.residuals(CR2)):
        for name in ("values", "weights"):
            table = np.hstack([getattr(block, name) for block in blocks])
            np.testing.assert_array_equal(table != 0, one.outcome.observed)
    else:
        with pytest.raises(ValueError, match="sensitivity"):
            result.sensitivity()


def test_a_second_fit_and_a_pickle_give_the_same(call, result):
    assert_same(fitted(call), result, 0)
    assert_same(pickle.loads(pickle.dumps(result)).by("site %% 2"), result.by("site %% 2"), 1e-12)


def test_a_sham_is_the_fit_of_the_same_table_with_that_treatment(call, result, monkeypatch):
    treatment = Shams(result._fit, 1).treatment(0)
    column = {treatment.name: getattr(treatment, "values", treatment.arm)}

    def with_sham(formula, data, curves, **options):
        return quiet(formula, data.assign(**column), curves, **options)

    monkeypatch.setattr(calls_0_2, "quiet", with_sham)
    sham, expected = refitted(result, treatment), fitted(call)
    assert sham.params.index.equals(expected.params.index)
    assert sham.test().statistic != result.test().statistic
    assert_same(sham, expected, 1e-12)
