"""A level that nobody is observed with at some time borrows its slope from the other times."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fate import FateWarning, fate
from tests.studies import assert_same, quiet, words

FORMULA = "Y ~ A | x + C(region)"
DESIGNS = {
    "mixed model": {},
    "shared slopes": {"outcome_model": "ancova"},
    "each time": {"dropout": "baseline"},
    "each time, shared slopes": {"dropout": "baseline", "outcome_model": "ancova"},
    "folds": {"dropout": "baseline", "folds": 3},
    "on the treated": {"estimand": "att", "weights": "w"},
    "regression alone": {"estimator": "or"},
}


def cohort(absent, arms=(0, 1), waves=5, n=240, noise=1.0):
    """The region "west" lies far above the others, and rises faster. The effect is 1 + t."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, waves)
    region, a = rng.choice(["east", "north", "west"], n), rng.integers(2, size=n)
    x = rng.normal(size=n) + (region == "west")
    y = np.outer(region == "west", 5 + 3 * t) + np.outer(x, 4 * t**2) + np.outer(a, 1 + t)
    y += noise * (rng.normal(size=(n, 1)) + rng.normal(size=(n, waves)))
    y[np.ix_((region == "west") & np.isin(a, arms), absent)] = np.nan
    data = pd.DataFrame({"A": a, "x": x, "region": region, "w": 1 + np.arange(n) % 3})
    return data, pd.DataFrame(y, columns=2001 + np.arange(waves))


@pytest.mark.parametrize("options", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize("arms", [(0, 1), (1,)])
@pytest.mark.parametrize("absent", [[0], [2], [3, 4]], ids=["first", "middle", "last"])
def test_with_hardly_any_noise_the_effect_is_exact(absent, arms, options):
    fit = quiet(FORMULA, *cohort(absent, arms, noise=1e-3), **options)
    assert_allclose(fit.params, np.linspace(1, 2, 5), atol=5e-3)


def test_on_a_long_schedule_too():
    fit = quiet(FORMULA, *cohort(range(12, 24), [1], 24, noise=1e-3), dropout="baseline")
    assert_allclose(fit.params, np.linspace(1, 2, 24), atol=5e-3)


def test_polynomial_slopes_are_not_extrapolated():
    """Their ridge leaves a small bias, so these have real noise."""
    whole = fate(FORMULA, *cohort([], waves=24))
    fit = quiet(FORMULA, *cohort(range(12, 24), [1], 24), dropout="history")
    assert (abs(fit.params - whole.params) < 1.5 * whole.bse).all()
    assert (fit.bse < 1.5 * whole.bse).all()


@pytest.mark.parametrize("options", [{}, {"dropout": "baseline"}])
def test_an_arms_mean_keeps_the_absent_level(options):
    whole = fate(FORMULA, *cohort([], noise=1e-3))
    fit = quiet(FORMULA, *cohort([2], noise=1e-3), **options)
    assert_allclose(fit.arm(1).params, whole.arm(1).params, atol=5e-3)
    assert_allclose(fit.outcome_fit[1], whole.outcome_fit[1], atol=5e-3)


def test_by_hand_the_slope_is_the_mean_of_its_neighbours():
    data, y = cohort([2])
    data["west"] = 1.0 * (data.region == "west")
    fit = quiet("Y ~ A | x + west", data, y, dropout="baseline", estimator="or")
    x = np.column_stack([np.ones(len(data)), data.x, data.west])

    def coefficients(wave, columns):
        rows = (data.A == 1) & y[wave].notna()
        return np.linalg.lstsq(x[rows, :columns], y[wave][rows])[0]

    west = (coefficients(2002, 3)[2] + coefficients(2004, 3)[2]) / 2
    expected = x.mean(axis=0) @ [*coefficients(2003, 2), west]
    assert fit.arm(1).params[2003] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["mixed model", "each time", "each time, shared slopes"])
@pytest.mark.parametrize("arms", [(0, 1), (1,)])
def test_the_laws_hold(name, arms):
    (data, y), options = cohort([0, 3], arms), DESIGNS[name]
    fit = quiet(FORMULA, data, y, **options)
    moved = quiet(FORMULA, data, y.add(100 * data.A, axis=0), **options)
    assert_allclose(moved.params, fit.params + 100, atol=1e-4)
    relevelled = "Y ~ A | I(1000 * x + 7) + relevel(region, 'west')"
    assert_same(quiet(relevelled, data, y, **options), fit, 1e-4)


def test_a_level_that_one_arm_never_has_does_not_depend_on_that_arms_origin():
    data, y = cohort([])
    data["A"] *= data.region != "west"
    y.iloc[::7, 2] = np.nan
    before, after = (quiet(FORMULA, data, y.add(shift * data.A, axis=0)) for shift in (0, 100))
    assert_allclose(after.params - before.params, 100, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"outcome_model": "ancova"},
        {"dropout": "baseline"},
        {"dropout": "baseline", "outcome_model": "logit"},
        {"outcome_model": "logit"},
    ],
    ids=str,
)
def test_the_influence_curves_carry_the_borrowed_slopes_error(options, monkeypatch):
    """A subject's weight moves the estimate at the absent wave through their other waves."""
    data, y = cohort([2], n=900)
    if options.get("outcome_model") == "logit":
        y = (y.sub(y.mean()).sub(5 * (data.region == "west") - 1.6, axis=0) > 0).where(y.notna())
        y = y.astype(float)
    data["w"] = 1.0
    fit = quiet(FORMULA, data, y, **options).arm(1)
    subjects = np.flatnonzero((data.region == "west") & (data.A == 1))[:4]
    derivatives = []
    for subject in subjects:
        heavier = data.assign(w=1 + 0.01 * (data.index == subject))
        moved = quiet(FORMULA, heavier, y, weights="w", **options).arm(1)
        derivatives.append((moved.params[2003] - fit.params[2003]) / 0.01 * len(data))
    influence = fit.influence[2003].to_numpy()[subjects]
    assert np.abs(influence - derivatives).max() < 0.05 * np.abs(derivatives).max()


@pytest.mark.parametrize(
    ("absent", "arms", "named"),
    [
        ([2], (0, 1), r"with C\(region\) = 'west' at time 2003\. The outcome model borrows"),
        ([0, 3, 4], (1,), r"'west' in arm 1 at time 2001, 2004 to 2005\."),
    ],
)
@pytest.mark.parametrize("dropout", ["auto", "baseline"])
def test_one_warning_names_the_level_and_the_visits(absent, arms, named, dropout):
    with pytest.warns(FateWarning, match=named) as caught:
        fate(FORMULA, *cohort(absent, arms), dropout=dropout)
    assert len(caught) == 1


def test_a_reference_level_behind_ones_own_dummies_is_found():
    data, y = cohort([2], [1], noise=1e-3)
    data = data.join(pd.get_dummies(data.region, dtype=int))
    with pytest.warns(FateWarning, match="certain values of east, north in arm 1 at time 2003"):
        fit = fate("Y ~ A | x + east + north", data, y)
    assert fit.params[2003] == pytest.approx(1.5, abs=5e-3)


def test_a_single_value_takes_the_slope_from_the_other_arm():
    data, y = cohort([0], [1], noise=1e-3)
    with pytest.warns(FateWarning, match="'west' in arm 1. .* from any other arm"):
        fit = fate(FORMULA, data.assign(Y=y[2001]))
    assert fit.params.item() == pytest.approx(1, abs=0.01)


def test_irregular_visits_that_stop_early():
    data, y = cohort([5, 6, 7], waves=8, n=400)
    long = y.stack().dropna().rename("Y").rename_axis(["id", "t"]).reset_index()
    long["t"] += np.random.default_rng(1).uniform(-0.5, 0.5, len(long))
    with pytest.warns(FateWarning, match="'west' at t 200[56]"):
        fit = fate(FORMULA, data.rename_axis("id"), long, id="id", time="t")
    assert (abs(fit.params - 1 - (fit.grid - 2001) / 7) < 3 * fit.bse).all()
    assert fit.bse.iloc[-10] < 5 * fit.bse.iloc[10]  # an extrapolated polynomial's is far larger


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {"estimator": "ipw"}),
        (FORMULA, {"outcome_model": "ridge"}),
        (FORMULA, {"outcome_model": "ridge", "dropout": "baseline"}),
        (FORMULA + " + P", {}),
        ("Y ~ A | x | x + C(region)", {}),
        ("Y ~ dose(A) | x + C(region)", {}),
        (FORMULA, {"within": "block"}),
    ],
)
def test_a_fit_that_cannot_borrow_names_the_level_and_says_so(formula, options):
    data, y = cohort([2])
    data["block"] = data.region + (data.groupby("region").cumcount() // 8).astype(str)
    with pytest.warns(FateWarning) as caught:
        fate(
            formula,
            data,
            {"Y": y, "P": y.fillna(0).sample(frac=1, random_state=0).set_axis(y.index)}
            if "P" in formula
            else y,
            **options,
        )
    warned = " ".join(str(each.message) for each in caught)
    assert "= 'west' at time 2003. Nothing in this fit stands in for those subjects" in warned


@pytest.mark.parametrize("dropout", ["auto", "baseline"])
def test_a_doses_slope_needs_no_borrowing_and_its_means_leave_that_time_out(dropout):
    data, y = cohort([2], noise=1e-3)
    fit = quiet("Y ~ dose(A) | x + C(region)", data, y, dropout=dropout)
    assert_allclose(fit.params, np.linspace(1, 2, 5), atol=5e-3)
    assert list(fit.arm(1).grid) == [2001, 2002, 2004, 2005]
    assert "left out 1 time at which a covariate's level is absent" in words(fit.arm(1))
