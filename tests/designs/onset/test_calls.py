"""The forms that onset() reads, what it counts and prints, and what it refuses."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fate import FateError, FateWarning, compare, fate, pool
from fate.checks.shams import Shams
from tests.designs.onset.cohort import LAST, LONG, TRENDS, cohort, wide
from tests.studies import assert_same, quiet, words

TABLE = cohort()
PEOPLE = TABLE.groupby("id", as_index=False)[["x", "start"]].first()
DATES = pd.to_datetime(["2001-01-01", "2002-03-01", "2003-01-01", "2004-06-01", "2005-01-01"])


def pivoted(name):
    return TABLE.pivot(index="id", columns="wave", values=name)


def irregular():
    """Each start is the day of that subject's own visit, which may be after the median one."""
    days = 100 * TABLE.wave + np.random.default_rng(0).uniform(-20, 20, len(TABLE))
    start = days.where(TABLE.A == 1).groupby(TABLE.id).transform("min")
    return TABLE.assign(wave=days, start=start)


FORMS = {
    "start times": ("start", TABLE, None),
    "a start between visits": ("start", TABLE.eval("start = start - 0.5"), None),
    "R's did": (
        "start",
        TABLE.assign(wave=TABLE.wave + 1, start=(TABLE.start + 1).fillna(0)),
        None,
    ),
    "labels": ("A", TABLE.assign(A=TABLE.A.map({0: "no", 1: "yes"})), None),
    "an expression": ("ill > 3", TABLE.assign(ill=5 * TABLE.A + TABLE.wave / 9), None),
    "two tables": ("A", PEOPLE, TABLE[["id", "wave", "A", "Y"]]),
    "stems": ("A", PEOPLE.join([pivoted(v).add_prefix(f"{v}_") for v in "AY"]), None),
    "arrays": ("A", PEOPLE, {v: pivoted(v).to_numpy() for v in "AY"}),
    "dates": (
        "start",
        TABLE.assign(wave=DATES[TABLE.wave], start=TABLE.start.map(dict(enumerate(DATES)))),
        None,
    ),
    "irregular visits": ("A", irregular(), None),
    "irregular start times": ("start", irregular(), None),
}


@pytest.mark.parametrize("formula", [LAST, TRENDS])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit(form, formula):
    term, data, curves = FORMS[form]
    options = {"id": "id"} if form in ("stems", "arrays") else LONG
    fit = fate(formula.replace("(A)", f"({term})"), data, curves, **options)
    assert_same(fit, fate(formula, TABLE, **LONG))
    assert list(fit.grid) == [0, 1, 2, 3]


def test_even_visits_keep_their_unit_and_a_horizon_fixes_the_cohorts():
    table = TABLE.assign(wave=2000 + 2 * TABLE.wave)
    fit = fate("change(Y) ~ onset(A, horizon=4)", table, **LONG)
    assert list(fit.grid) == [0, 2, 4]
    assert set(fit.tidy().n_observed) == {(PEOPLE.start <= 2).sum()}
    assert list(fit.cohorts().tidy().cohort.unique()) == [2002, 2004]


def test_baseline_terms_are_read_just_before_each_start():
    by_id = TABLE.groupby("id")
    table = TABLE.assign(earlier=by_id.Y.shift(), high=np.where(TABLE.Y > 0, "high", "low"))
    for term, by_hand in [
        ("baseline(Y, lag=1)", "baseline(earlier)"),
        ("baseline(high)", "baseline(Y > 0)"),
        ("I(baseline(Y)^2):x", "baseline(Y^2 * x)"),
    ]:
        first, second = (fate(f"{LAST} + {each}", table, **LONG) for each in (term, by_hand))
        assert_same(first, second, 1e-6)
    assert -2 not in fate(f"{LAST} + baseline(Y, lag=1)", table, **LONG).before().grid


def test_change_is_the_outcome_less_its_baseline_with_or_without_onset(data, curves):
    spelt_out = fate("I(Y - baseline(Y)) ~ onset(A) | x", TABLE, **LONG)
    assert_same(spelt_out, fate(TRENDS, TABLE, **LONG))
    assert_same(fate(f"change(Y) {LAST[1:]}", TABLE, **LONG), fate(LAST, TABLE, **LONG))
    assert_same(
        fate("change(Y, until=0.2) ~ A | x", data, curves),
        fate("I(Y - baseline(Y, until=0.2)) ~ A | x", data, curves),
    )


def test_everybody_is_accounted_for():
    start, table = wide(TABLE)[0], TABLE.copy()
    never, at_two = np.flatnonzero(start == 5), np.flatnonzero(start == 2)
    table.loc[table.id.isin(never[:3]), "A"] = 1
    table.loc[table.id.isin(at_two[:4]) & (table.wave == 4), "A"] = 0
    table = table[~(table.id.isin(at_two[4:6]) & (table.wave == 2))]
    table = table[~(table.id.isin(never[3:8]) & (table.wave > 2))]
    fit = fate(LAST, table, **LONG, missing="raise")
    for text in [
        f"Starters: {(start < 5).sum() - 2}, at 4 visits",
        f"Never treated: {len(never) - 8}",
        "Left untreated: 5",
        "Treated at entry: 3",
        "Stopped again: 4",
        "2 subjects started after a visit that is missing",
        "Test before the start",
    ]:
        assert text in words(fit)
    assert set(fit.dropped.reason) == {"treated from the first visit"}


def test_a_stepped_wedge_ends_with_its_last_controls():
    table = TABLE.assign(A=(TABLE.wave > TABLE.id % 4) * 1)
    fit = fate("Y ~ onset(A)", table, **LONG)
    assert list(fit.tidy().n_observed) == [225, 150, 75]
    assert "75 subjects started too late to have controls" in words(fit)


@pytest.mark.parametrize(
    ("formula", "table", "warning"),
    [
        ("Y ~ onset(A) | x", TABLE, r"already differs by -0.*baseline\(Y\).*change\(Y\)"),
        (TRENDS, cohort(3000, gaps=True), "earlier values clearly predict who misses a visit"),
        (f"{LAST} + g", TABLE.query("g == 'a' or wave != 3 or A"), "no control has some starters'"),
    ],
)
def test_what_deserves_doubt_gets_a_warning(formula, table, warning):
    with pytest.warns(FateWarning, match=warning):
        fate(formula, table, **LONG)


@pytest.mark.parametrize(
    ("formula", "options", "refusal"),
    [
        ("Y ~ A", {}, r"write onset\(A\)"),
        ("Surv(x, A) ~ onset(start)", {}, "TrialEmulation"),
        (f"Y ~ onset(A * (id == {PEOPLE.start.idxmin()}))", {}, "synthetic control"),
        ("Y ~ onset(x > 0)", {}, "never switches on"),
        ("Y ~ onset(wave * x)", {}, "takes a 0/1 column"),
        ("Y ~ onset(A, controls='never')", {}, "is for parallel trends"),
        ("Y ~ onset(A, lag=2)", {}, "should read onset"),
        ("Y ~ onset(A, horizon=9)", {}, "Lower horizon="),
        ("Y ~ onset(A) * g", {}, "stands alone"),
        ("Y ~ onset(A) | baseline(Y, until=1)", {}, "takes no until="),
        ("I(Y / baseline(Y)) ~ onset(A)", {}, "an outcome or its change"),
        ("Y ~ g | baseline(Y, lag=1)", {"control": "a"}, "is for onset"),
        (LAST, {"outcome_model": "forest"}, "least squares and logits alone"),
        (LAST, {"estimator": "ipw"}, "no valid variance"),
        (LAST, {"estimand": "atc"}, "those who start"),
        (LAST, {"smooth": "pooled"}, "carry the effect back"),
        (LAST, {"folds": 3}, "no model to cross-fit"),
        (LAST, {"within": "g"}, "use cluster="),
    ],
)
def test_refusals_name_the_way_out(formula, options, refusal):
    with pytest.raises(FateError, match=refusal):
        fate(formula, TABLE, **LONG, **options)


@pytest.mark.parametrize("formula", [LAST, "change(Y) + change(exp(Y)) ~ onset(A) | x"])
def test_the_usual_questions_are_answered(formula):
    fit = pickle.loads(pickle.dumps(quiet(formula, TABLE.eval("Y = Y + 5"), **LONG)))
    for answer in (fit.table(), fit.by("g"), fit.cohorts(), fit.before(), fit.diagnostics()):
        assert max(map(len, repr(answer).splitlines())) <= 78
    assert_allclose(pool([fit, fit]).params, fit.params)
    assert "(2)" in compare(fit, fit.window(0, 1)).as_text()
    balance = fit.balance().tidy()
    assert balance.smd_after.abs().max() < 0.1 < balance.smd_before.abs().max()
    for kind in ("effect", "arms", "balance", "pvalues"):
        assert np.ravel(fit.plot(kind))[0].has_data()
    for name, reason in fit._not_offered.items():
        arguments = {
            "project()": ["x"],
            "quantile()": [0.5],
            "composite()": [0],
            "predict()": [{}],
        }.get(name, [])
        with pytest.raises(FateError) as refusal:
            getattr(fit, name.split("(")[0])(*arguments)
        assert str(refusal.value) == f"{name} {reason}"


def test_a_ratio_is_of_the_starters_means():
    fit = fate(LAST, TABLE.eval("Y = Y + 5"), **LONG)
    assert_allclose(fit.ratio().params, fit.arm(1).params / fit.arm(0).params)
    assert_allclose(fit.arm(1).params[0], TABLE.query("wave == start").Y.mean() + 5)


def test_the_plot_has_the_times_before_the_start_and_the_number_of_starters():
    fit = fate(TRENDS, TABLE, **LONG)
    ax = fit.plot()
    assert list(ax.get_xticks()) == list(range(-4, 4))
    sizes = [*fit.before().tidy().n_observed, *fit.tidy().n_observed]
    assert [text.get_text() for text in ax.texts] == ["Number of starters", *map(str, sizes)]
    assert fit.plot(ax=plt.subplots()[1], counts=False).has_data()


def test_a_sham_is_the_fit_of_the_table_with_those_starts():
    for formula in (LAST, "change(Y) ~ onset(A)"):
        fit = fate(formula, TABLE, **LONG)
        start = Shams(fit._fit, 3).treatment(0).start
        sham = quiet(formula, TABLE.assign(A=(TABLE.wave >= start[TABLE.id]) * 1), **LONG)
        assert_allclose(fit.placebo(3).tidy().statistic[0], sham.test().statistic)
    assert sorted(start) == sorted(wide(TABLE)[0])


def test_shams_follow_the_hazard_and_keep_clusters_whole():
    fit = fate(LAST, TABLE, **LONG)
    start, y, _ = wide(TABLE)
    shams = np.array([Shams(fit._fit, 50).treatment(k).start for k in range(50)])
    assert abs((shams < 5).mean() - (start < 5).mean()) < 0.05
    assert y[np.nonzero(shams == 1)[1], 0].mean() < -0.3
    assert "drawn from its propensity given baseline(Y) + x" in words(fit.placebo(2))
    table = TABLE.assign(site=TABLE.id // 10, A=(TABLE.wave > TABLE.id // 10 % 6) * 1)
    drawn = Shams(fate(TRENDS, table, **LONG, cluster="site")._fit, 5).treatment(0).start
    assert not np.ptp(drawn.reshape(-1, 10), axis=1).any()


def test_only_the_outcomes_own_baseline_replaces_parallel_trends():
    table = TABLE.assign(size=2 + np.sin(TABLE.id + TABLE.wave)).eval("total = Y * size")
    rate = fate("change(total / size) ~ onset(A) | baseline(size)", table, **LONG)
    assert_same(rate, fate("change(Y) ~ onset(A) | baseline(size)", table, **LONG))
    with pytest.warns(FateWarning, match="already differs"):
        fate("Y ~ onset(A) | x | baseline(Y)", TABLE, **LONG, estimator="or")


def test_under_parallel_trends_another_outcomes_gaps_change_nothing():
    table = TABLE.assign(W=TABLE.Y.where(TABLE.wave % 2 == 0))
    both = quiet("change(Y) + change(W) ~ onset(A) | x", table, **LONG)
    assert_allclose(both["change(Y)"].params, fate(TRENDS, TABLE, **LONG).params)


def test_starters_without_enough_controls_are_not_counted():
    table = TABLE[TABLE.start.notna() | TABLE.id.isin(PEOPLE.id[PEOPLE.start.isna()][:3])]
    with pytest.warns(FateWarning, match="had too few controls"):
        fit = fate(TRENDS, table, **LONG)
    assert fit.tidy().n_observed[0] == (PEOPLE.start < 4).sum()


def test_visits_that_lack_a_covariate_are_counted():
    table = TABLE.assign(z=np.sin(TABLE.index).where(TABLE.index % 20 != 7))
    assert "missing at 75 visits" in words(fate(f"{LAST} + baseline(z)", table, **LONG))
    with pytest.raises(FateError, match="cannot keep those"):
        fate(f"{LAST} + baseline(z)", table, **LONG, missing="indicator")
