"""onset() with death=, against iterated least squares, and free of immortal time."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fate import FateError
from fate.designs.onset import hazards, trials
from fate.inference.leverage import Hat
from fate.nuisance.discrete_hazard import discrete_hazard
from tests.designs.survivors.cohort import LONG, cohort, wide
from tests.studies import quiet, words

FORMULA = "Y ~ onset(A) | baseline(Y) + x"


def test_by_regression_it_is_iterated_least_squares_added_up_over_the_cohorts():
    table = cohort(600, late=True)
    (people, y, alive), fit = wide(table), quiet(FORMULA, table, **LONG, estimator="or")
    start = table[table.A == 1].groupby("id").wave.min().reindex(people.index).fillna(9).to_numpy()
    for lag in range(3):
        untreated, treated, starters = np.zeros(2), np.zeros(2), 0
        for g in range(1, 4 - lag):
            starters += (start == g).sum()
            for j, last in enumerate([alive[:, g + lag] * 1.0, np.nan_to_num(y[:, g + lag])]):
                q, treated[j] = last, treated[j] + last[start == g].sum()
                for s in range(g + lag, g - 1, -1):
                    z = np.column_stack([np.ones(len(y)), people.x, y[:, s - 1]])
                    rows = alive[:, s] & (start > s)
                    q = z @ np.linalg.lstsq(z[rows], q[rows])[0] * alive[:, s]
                untreated[j] += q[start == g].sum()
        for arm, (lives, total) in enumerate([untreated, treated]):
            assert_allclose(fit.arm(arm).params[lag], total / lives)
            assert_allclose(fit.survival().arm(arm).params[lag], lives / starters)
            composite = (total - 3 * (starters - lives)) / starters
            assert_allclose(fit.composite(-3).arm(arm).params[lag], composite)


@pytest.mark.parametrize("value", [None, -3])
def test_a_controls_influence_is_the_derivative_in_their_weight(monkeypatch, value):
    table, known = cohort(400, late=True), {}

    def fixed(covariates, at_risk, event, weights):
        fitted = discrete_hazard(covariates, at_risk, event, weights)
        return known.setdefault(at_risk.tobytes() + event.tobytes(), fitted)

    for module in (hazards, trials):
        monkeypatch.setattr(module, "discrete_hazard", fixed)
    monkeypatch.setattr(Hat, "adjusted", lambda self, residuals, power: residuals)

    def fit(subject=0, step=0.0):
        weighted = table.assign(w=1 + step * (table.id == subject))
        whole = quiet(FORMULA, weighted, **LONG, weights="w", clip=0)
        return whole if value is None else whole.composite(value)

    influence, never = fit().influence, table[table.groupby("id").A.transform("max") == 0]
    for subject in (never.id[never.died.isna()].iloc[0], never.id[never.died > 2].iloc[0]):
        slope = (fit(subject, 1e-4).params - fit(subject, -1e-4).params) / 2e-4
        assert_allclose(influence.loc[subject] / 400, slope, atol=2e-6)


@pytest.mark.parametrize("as_times", [False, True])
def test_a_sham_start_adds_no_life(as_times):
    """Comparing the ever treated with the never treated would, since a starter lived to start."""
    table = cohort(6000, gaps=True).assign(start=lambda t: (t.id % 5 + 0.5).where(t.id % 5 < 2))
    table["A"] = (table.wave >= table.start) * 1
    formula = FORMULA.replace("(A)", "(start)") if as_times else FORMULA
    fit = quiet(formula, table, **LONG)
    assert fit.survival().tidy().loc[0, ["estimate", "std_error"]].tolist() == [0, 0]
    assert fit.survival().tvalues[1:].abs().max() < 2.5
    assert fit.survival().bse.max() < 0.02
    assert ("started, and died before the next visit" in words(fit.summary())) == as_times


def test_parallel_trends_are_refused():
    with pytest.raises(FateError, match=r"cannot hold among survivors.*baseline\(Y\)"):
        quiet("change(Y) ~ onset(A)", cohort(late=True), **LONG)


def test_its_reports():
    fit = quiet(FORMULA, cohort(600, 5, late=True, gaps=True), **LONG)
    summary = words(fit.summary())
    assert all(text in summary for text in ("Died:", "Effect on survival", "before the start"))
    assert "dead left" in words(fit.table())
    assert fit.plot("attendance").get_title("left") == "A: starters"
    assert fit.survival().plot() and fit.composite(0).by("g").params.size
    assert fit.survival().cohorts()[1].params[0] == 0
    assert fit.placebo(9).tidy().p_value.nunique() > 1
    with pytest.raises(FateError, match="every control is alive"):
        fit.survival().before()
