"""What death= reads, refuses and reports."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fate import FateError, FateWarning, compare, fate, pool
from tests.designs.survivors.cohort import LONG, cohort, wide
from tests.studies import quiet, words

TABLE = cohort(gaps=True)
VISITS = {"id": "id", "time": "wave"}
FIT = quiet("Y ~ A | x", TABLE, **LONG)
ORIGIN = pd.Timestamp("2020-01-01")


def as_dates(waves):
    return ORIGIN + pd.to_timedelta(100 * waves, "D")


@pytest.mark.parametrize(
    ("columns", "death"),
    [
        ({"end": TABLE.died.fillna(3), "dead": TABLE.died.notna()}, "Surv(end, dead)"),
        (
            {"end": TABLE.died.fillna(9), "dead": TABLE.died.notna() + 1},
            "Surv(time=end, event=dead)",
        ),
        ({"fate": np.where(TABLE.died.isna(), "alive", "dead")}, "Surv(died, fate == 'dead')"),
        ({"days": 365 * TABLE.died}, "days / 365"),
        ({"died": TABLE.died.fillna(np.inf)}, "died"),
        ({"died": TABLE.died.where(~TABLE.id.duplicated(keep="last"))}, "died"),
        ({"died": np.ceil(TABLE.died)}, "died"),
        ({"wave": as_dates(TABLE.wave), "died": as_dates(TABLE.died)}, "died"),
        ({}, TABLE.groupby("id").died.first().sample(frac=1, random_state=0)),
    ],
    ids=range(9),
)
def test_each_way_to_give_the_deaths_is_the_same(columns, death):
    fit = quiet("Y ~ A | x", TABLE.assign(**columns), **VISITS, death=death)
    assert_allclose(fit.composite(-3).params, FIT.composite(-3).params)


def test_an_array_is_the_same_as_a_long_table_and_a_dot_leaves_the_deaths_out():
    people, y, _ = wide(TABLE)
    fit = quiet("Y ~ A | .", people[["A", "x", "died"]], y, grid=range(4), death="died")
    assert_allclose(fit.params, FIT.params)


def test_a_reading_after_death_is_judged_on_the_times_as_given():
    jitter = np.random.default_rng(0).uniform(-0.09, 0.09, len(TABLE))
    table = TABLE.assign(wave=TABLE.wave + jitter)
    last = table[table.died.notna() & (table.wave > 0.5) & (jitter < -0.05)].groupby("id").last()
    subject = last.index[last.wave.round() == np.floor(last.died)][0]
    own = table.id == subject
    table.loc[own, "died"] = last.wave[subject] + 0.01  # before the visit that it is moved to
    assert_allclose(quiet("Y ~ A | x", table, **LONG).params, FIT.params)
    table.loc[own, "died"] -= 0.02
    with pytest.raises(FateError, match=rf"1 subject \({subject}\) have a reading after their"):
        quiet("Y ~ A | x", table, **LONG)


@pytest.mark.parametrize("formula", ["Y ~ A", "Y ~ onset(start) | baseline(Y)"])
def test_times_with_no_schedule_are_refused_and_the_advice_works(formula):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": np.arange(300).repeat(6), "day": rng.uniform(0, 1400, 1800)})
    table = table.assign(Y=rng.normal(size=1800), A=table.id % 2, start=(table.id % 3 + 1) * 365.0)
    table["died"] = (table.groupby("id").day.transform("max") + 1).where(table.id % 4 == 0)
    with pytest.raises(FateError, match=r"no schedule.*times of death alike.*\.round\(\)"):
        quiet(formula, table, id="id", time="day", death="died")
    table[["day", "died", "start"]] = (table[["day", "died", "start"]] / 365).round()
    assert quiet(formula, table, id="id", time="day", death="died").survival().params.size


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Y ~ A", {"death": "dead"}, "takes the time of each death.*Surv\\(time, dead\\)"),
        ("Y ~ A", {"death": "wave"}, "changes within"),
        ("Y ~ A", {"death": "nothing"}, "not a column"),
        ("Y ~ A", {"death": "Surv(died)"}, "a time and a status"),
        ("Y ~ A", {"death": "Surv(died, site)"}, "Name the code of death"),
        ("Y ~ A", {"death": "Surv(died, censored)"}, "looks like the reverse"),
        ("Y ~ A", {"death": "Surv(died, A)"}, "died and have no died"),
        ("Y ~ A", {"death": "died / 10"}, "reading after their death"),
        ("Y ~ dose(x)", {}, "no dose"),
        ("Surv(w, A) ~ g", {}, "competing risk"),
        ("Y ~ A", {"within": "site"}, "cluster="),
        ("Y ~ A | x", {"outcome_model": "forest"}, "least squares"),
        ("Y ~ A | x", {"propensity_model": "forest"}, "built-in or known"),
        ("Y ~ A | x", {"estimator": "ipw"}, "no valid variance"),
        ("Y ~ A | x", {"folds": 3}, "cross-fit"),
        ("Y ~ A", {"smooth": "pooled"}, "beyond its subject's death"),
        ("Y ~ A", {"dropout": "baseline"}, "would do nothing"),
    ],
)
def test_refusals(formula, options, message):
    table = TABLE.assign(dead=TABLE.died.notna() * 1, censored=TABLE.died.isna())
    with pytest.raises(FateError, match=message):
        quiet(formula, table, **LONG | options)


def test_a_time_of_death_on_another_scale_or_for_everybody_gets_a_warning():
    with pytest.warns(FateWarning, match="Nobody is dead by the last visit"):
        fate("Y ~ A", TABLE, **VISITS, death="365 * died")
    with pytest.warns(FateWarning, match="Every subject has a time"):
        fate("Y ~ A", TABLE.fillna({"died": 3}), **LONG)


def test_the_reports_count_the_dead_apart_from_the_leavers():
    people, y, alive = wide(TABLE)
    dead, left = ~alive[:, -1], alive[:, -1] & np.isnan(y[:, -1])
    summary = words(FIT.summary())
    assert f"Died: {dead.sum()} " in summary and f"Left: {left.sum()} " in summary
    assert f"3 {dead.sum()} {left.sum()} {FIT.survival().params[3]:.3f} " in summary
    counts = [mask[people.A == 1].sum() for mask in (~np.isnan(y[:, -1]), dead, left)]
    row = " ".join(map(str, [1, *counts, f"{FIT.survival().arm(1).params[3]:.3f}"]))
    assert row in words(FIT.table())
    assert max(map(len, f"{FIT.summary()}\n{FIT.table()}".splitlines())) <= 78
    bars = FIT.plot("attendance")[1].containers
    assert [each.get_label() for each in bars] == ["Seen", "Left", "Dead"]
    assert_allclose(bars[2][-1].get_height(), 100 * dead[people.A == 1].mean())


def test_an_effect_on_survival_gets_a_warning_that_the_composite_does_not_repeat():
    table = cohort(1000)
    table = table[(table.A == 1) | table.died.isna()]
    with pytest.warns(FateWarning, match="survivors are different people"):
        fit = fate("Y ~ A", table, **LONG)
    assert "different people" not in words(fit.composite(0).summary())
    assert "different people" not in words(FIT.summary())


def test_only_without_death_does_the_note_imagine_everybody_alive():
    assert "as if everybody stayed alive" in words(quiet("Y ~ A", TABLE, **VISITS).summary())
    assert "stayed alive" not in words(FIT.summary())
    with pytest.raises(FateError, match="needs death="):
        quiet("Y ~ A", TABLE, **VISITS).survival()


def test_several_outcomes_have_one_survival_and_a_composite_each():
    fit = quiet("Y + W ~ A | x", TABLE.assign(W=2 * TABLE.Y), **LONG)
    assert_allclose(fit["W"].params, 2 * fit["Y"].params)
    assert_allclose(
        fit.composite(0)["W (dead = 0)"].params, 2 * fit.composite(0)["Y (dead = 0)"].params
    )
    assert len(fit.survival().params) == 4


def test_the_other_methods_work_or_say_why_not():
    assert FIT.survival().ratio().params[0] == 1
    assert FIT.composite(0).placebo(9).tidy().p_value.nunique() > 1
    assert "nan" not in words(FIT.diagnostics().summary()) + words(FIT.balance().summary())
    assert "Y (dead = 0)" in words(compare(FIT, FIT.composite(0)))
    with pytest.raises(FateError, match="same call"):
        pool([FIT, FIT.composite(0)])
    for name in ("coefficients", "sensitivity", "standardized", "tipping"):
        with pytest.raises(FateError, match="death="):
            getattr(FIT, name)()
    with pytest.raises(FateError, match="the number that the dead count as"):
        FIT.composite("worst")


def test_those_who_miss_a_visit_and_come_back_count_as_alive():
    died = np.tile([0.5, 1.5, 2.5, np.nan, np.nan], 40)
    y = np.where(
        np.arange(4) >= died[:, None], np.nan, np.random.default_rng(0).normal(size=(200, 4))
    )
    y[3::5, 0] = np.nan
    fit = fate("y ~ 1", {"died": died}, y, grid=range(4), death="died")
    np.testing.assert_allclose(fit.survival().params, [1, 0.8, 0.6, 0.4])


def test_deaths_after_the_last_reported_visit_are_not_passed_over():
    people = {"A": np.arange(100) % 2, "died": np.tile([np.nan, 2.5], 50)}
    y = np.random.default_rng(0).normal(size=(100, 5))
    y[1::2, 3:] = y[0, 1:] = np.nan
    people["died"][0] = 0.5
    with pytest.warns(FateWarning, match="miss 50 later deaths"):
        fate("y ~ A", people, y, grid=range(5), death="died")
