"""death= against plain means, the default fit, iterated least squares and numerical derivatives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.duration.survfunc import SurvfuncRight

from fate.designs.survivors import chains
from fate.inference.leverage import Hat
from fate.nuisance.discrete_hazard import discrete_hazard
from tests.designs.survivors.cohort import LONG, cohort, wide
from tests.studies import quiet, words

QUANTITIES = {
    "survivors": lambda fit: fit,
    "survival": lambda fit: fit.survival(),
    "composite": lambda fit: fit.composite(-3),
}


@pytest.mark.parametrize("arms", [2, 3])
def test_with_no_dropout_and_no_covariates_each_arm_is_its_plain_mean(arms):
    table = cohort(arms=arms)
    (people, y, alive), fit = wide(table), quiet("Y ~ A", table, **LONG)
    for arm in range(arms):
        rows = arm == people.A
        assert_allclose(fit.arm(arm).params, np.nanmean(y[rows], axis=0))
        assert_allclose(fit.survival().arm(arm).params, alive[rows].mean(axis=0))
        composite = np.where(alive, y, -3)[rows]
        assert_allclose(fit.composite(-3).arm(arm).params, composite.mean(axis=0))
        assert_allclose(fit.composite(-3).arm(arm).bse, stats.sem(composite))
        assert_allclose(fit.arm(arm).bse, stats.sem(y[rows], nan_policy="omit"), rtol=0.005)


def test_with_no_treatment_it_is_the_mean_of_the_living():
    table = cohort()
    (_, y, alive), fit = wide(table), quiet("Y ~ 1", table, **LONG)
    assert_allclose(fit.params, np.nanmean(y, axis=0))
    assert_allclose(fit.survival().params, alive.mean(axis=0))


@pytest.mark.parametrize("estimand", ["ate", "att", "atc"])
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"cluster": "site"}], ids=str)
def test_with_no_dropout_a_composite_is_the_default_fit_of_the_filled_curves(estimand, options):
    table, options = cohort(600), {"estimand": estimand, "normalize": True, **options}
    people, y, alive = wide(table)
    composite = quiet("Y ~ A | x + g", table, **LONG, **options).composite(-3)
    filled = quiet("Y ~ A | x + g", people.drop(columns="Y"), np.where(alive, y, -3), **options)
    # The chain scales its weights again after each visit's deaths, a change of second order.
    assert np.abs((composite.params.to_numpy() - filled.params) / filled.bse).max() < 0.02
    assert_allclose(composite.bse, filled.bse, rtol=0.01)


def least_squares(z, q, rows):
    return z @ np.linalg.lstsq(z[rows], q[rows])[0]


def test_outcome_regression_is_iterated_least_squares_with_zero_for_the_dead():
    table = untraced(cohort(gaps=True))
    (people, y, alive), fit = wide(table), quiet("Y ~ A | x", table, **LONG, estimator="or")
    seen, plain = ~np.isnan(y), np.column_stack([np.ones(len(y)), people.x])
    for arm, wave in np.ndindex(2, 4):
        in_arm, means = (arm == people.A).to_numpy(), []
        for q in (np.ones(len(y)), y[:, wave]):
            for s in range(wave, 0, -1):
                z = np.column_stack([plain, y[:, s - 1]])
                q = least_squares(z, q, in_arm & seen[:, s] & seen[:, s - 1]) * alive[:, s]
            means.append(least_squares(plain, q, in_arm).mean())
        assert_allclose(fit.survival().arm(arm).params[wave], means[0])
        assert_allclose(fit.arm(arm).params[wave], means[1] / means[0])


@pytest.mark.parametrize("is_traced", [True, False])
@pytest.mark.parametrize("quantity", QUANTITIES)
@pytest.mark.parametrize(
    "options",
    [{}, {"estimand": "att"}, {"estimand": "overlap"}, {"outcome_model": "ancova"}],
    ids=str,
)
def test_the_influence_is_the_derivative_in_a_subjects_weight(
    monkeypatch, quantity, options, is_traced
):
    """The hazard of leaving is taken as known, and the propensity is not."""
    table, hazards = cohort(200, gaps=True), {}
    table = table if is_traced else untraced(table)

    def known(covariates, at_risk, event, weights):
        fitted = discrete_hazard(covariates, at_risk, event, weights)
        return hazards.setdefault(at_risk.tobytes(), fitted)

    monkeypatch.setattr(chains, "discrete_hazard", known)
    monkeypatch.setattr(Hat, "adjusted", lambda self, residuals, power: residuals)

    def fit(subject=0, step=0.0):
        weighted = table.assign(w=1 + step * (table.id == subject))
        whole = quiet("Y ~ A | x", weighted, **LONG, weights="w", clip=0, **options)
        return QUANTITIES[quantity](whole)

    influence = fit().influence
    for subject in (1, 2, table.id[table.died < 2].iloc[0]):
        slope = (fit(subject, 1e-4).params - fit(subject, -1e-4).params) / 2e-4
        assert_allclose(influence.loc[subject] / 200, slope, atol=2e-6)


def test_the_bias_of_taking_death_for_dropout_is_gone():
    """Its truth is that of the same subjects with nobody leaving."""
    full, gaps = (cohort(20_000, gaps=gaps) for gaps in (False, True))
    truth = quiet("Y ~ A | x", full, **LONG).arm(0).params[3]
    assert abs(quiet("Y ~ A | x", gaps, **LONG).arm(0).params[3] - truth) < 0.02
    assert quiet("Y ~ A | x", gaps, id="id", time="wave").arm(0).params[3] < truth - 0.1


def test_follow_up_that_ends_early_gives_kaplan_and_meier_with_greenwoods_error():
    table = cohort(1000)
    end = np.random.default_rng(1).uniform(0.2, 6, 1000)[table.id]
    table = table.assign(end=np.fmin(table.died, end), dead=table.died < end).query("wave <= end")
    fit = quiet("Y ~ 1", table, id="id", time="wave", death="Surv(end, dead)")
    people = table.groupby("id").first()
    km = SurvfuncRight(people.end, people.dead)
    at = np.searchsorted(km.surv_times, [1, 2, 3]) - 1
    # The chain's survivors at a visit stand for those who were censored before it.
    assert_allclose(fit.survival().params[1:], km.surv_prob[at], atol=0.002)
    assert_allclose(fit.survival().bse[1:], km.surv_prob_se[at], rtol=0.03)
    assert "follow-up for death ends before the visit after their last" in words(fit.summary())


def untraced(table):
    """The table, had deaths been recorded only up to the visit after each subject's last."""
    later = table.died > table.groupby("id").wave.transform("max") + 1
    return table.assign(died=table.died.mask(later))


def test_deaths_after_leaving_are_counted_in_survival_if_they_are_known():
    table = cohort(gaps=True)
    (people, _, alive), fit = wide(table), quiet("Y ~ A", table, **LONG)
    assert_allclose(fit.survival().arm(1).params, alive[people.A == 1].mean(axis=0))
    assert_allclose(fit.survival().arm(1).bse[1:], stats.sem(alive[people.A == 1] * 1.0)[1:])
    assert_allclose(fit.params, quiet("Y ~ A", untraced(table), **LONG).params)
    later = people.died.count() - wide(untraced(table))[0].died.count()
    assert f"{later} subjects died after leaving" in words(fit.summary())


def test_deaths_after_leaving_need_not_be_known():
    table = cohort(20_000, gaps=True)
    known, unknown = (quiet("Y ~ 1 | x", t, **LONG).survival() for t in (table, untraced(table)))
    assert_allclose(unknown.params, known.params, atol=0.005)
    assert wide(untraced(table))[2][:, 3].mean() > known.params[3] + 0.015


def test_a_subgroup_with_a_known_propensity_is_the_fit_to_its_subjects():
    table, options = cohort(600, gaps=True), {**LONG, "propensity_model": 0.5}
    fit, alone = (quiet("Y ~ A | x", t, **options) for t in (table, table.query("g == 'a'")))
    for ask in QUANTITIES.values():
        assert_allclose(ask(fit).by("g")["a"].params, ask(alone).params, atol=1e-5)
        assert_allclose(ask(fit).by("g")["a"].bse, ask(alone).bse, atol=1e-5)


def test_a_composite_shifts_with_its_value_and_the_outcome():
    table = cohort(gaps=True)
    fit, moved = (quiet("Y ~ A | x", t, **LONG) for t in (table, table.assign(Y=table.Y + 50)))
    assert_allclose(moved.composite(47).tidy().band_low, fit.composite(-3).tidy().band_low)
    alive, mean = fit.survival().arm(1).params, fit.arm(1).params
    assert_allclose(fit.composite(-3).arm(1).params, mean * alive - 3 * (1 - alive))


def test_a_region_that_skips_a_wave_keeps_its_effect_and_its_lives():
    table = cohort(4000)
    table["Y"] += 2 * table.A
    whole = quiet("Y ~ A | x + g", table, **LONG)
    fit = quiet("Y ~ A | x + g", table.query("g == 'a' or wave != 1"), **LONG)
    assert np.abs((fit.params - whole.params) / fit.bse).max() < 2
    assert_allclose(fit.survival().arm(0).params, whole.survival().arm(0).params, atol=0.03)
    assert "At wave 1, an arm has nobody seen with some covariate's level" in words(fit.summary())
    advised = quiet("Y ~ A | x + g", table.query("wave != 1"), **LONG)
    assert_allclose(advised.params, whole.params.drop(1), atol=1e-3)


def test_an_arm_with_no_deaths_still_has_a_band_but_the_first_visit_has_none():
    table = cohort(120)
    survival = quiet("Y ~ A", table[table.died.isna()], **LONG).survival()
    assert survival.bse[0] == 0
    assert (survival.conf_band().upper[1:] > 0.03).all()


def test_a_small_arm_shares_its_slopes():
    table = cohort(26).assign(z=lambda t: np.sin(t.id), v=lambda t: np.cos(3 * t.id))
    fit = quiet("Y ~ A | x + z + v", table, **LONG)
    assert_allclose(fit.bse, quiet("Y ~ A | x + z + v", table, **LONG, outcome_model="ancova").bse)
    assert "sequential OLS, shared" in words(fit.summary())
