"""`baseline()` against the same covariate made by hand, and the note that points to it."""

import numpy as np
import pandas as pd
import pytest

from fate import FateError, fate
from tests.studies import assert_same, quiet, visits, words
from tests.twins import N, from_long, long_table, on_grid, people, values

WEEKS = [0, 4, 8, 12]
NAMES = ["Screening", "Baseline", "Middle", "End"]
FORMULA = "Y ~ A | baseline(Y) + x"
POINTER = "precedes the treatment"


def by_hand(formula="Y ~ A | b + x", early=1, y=None, **columns):
    y = values() if y is None else y
    data = people().assign(b=y[:, :early].mean(axis=1), **columns)
    return fate(formula, data, y[:, early:], grid=WEEKS[early:])


def wide(stem="Y", y=None):
    return pd.DataFrame(values() if y is None else y, columns=[f"{stem}_{t}" for t in WEEKS])


def shuffled():
    return long_table(WEEKS).sample(frac=1, random_state=0)


def fdata():
    from skfda import FDataGrid

    return FDataGrid(values(), WEEKS)


FORMS = {
    "long": lambda f: from_long(shuffled(), f),
    "long curves": lambda f: from_long(people(), f, curves=shuffled()[["id", "t", "Y"]]),
    "wide": lambda f: fate(f, people().join(wide())),
    "wide curves": lambda f: fate(f, people(), wide()[::-1]),
    "array": lambda f: fate(f, people(), values()[:, ::-1], grid=WEEKS[::-1]),
    "dict": lambda f: fate(f, people(), {"Y": values()}, grid=WEEKS),
    "fdata": lambda f: fate(f, people(), fdata()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_curves(form):
    fit = FORMS[form](FORMULA)
    assert_same(fit, by_hand())
    assert list(fit.params.index) == WEEKS[1:]
    assert_same(FORMS[form]("Y ~ A | baseline(Y, until=4) + x"), by_hand(early=2))
    assert_same(FORMS[form]("I(Y - baseline(Y)) ~ A | x"), by_hand("I(Y - b) ~ A | x"))


@pytest.mark.parametrize(
    ("terms", "twin"),
    [
        ("log(baseline(Y) + 20)", "log(b + 20)"),
        ("baseline(Y):g + x", "b:g + x"),
        ("ns(baseline (Y), 2) | x", "ns(b, 2) | x"),
        ("x | baseline(Y)", "x | b"),
        ("baseline(Y > 0)", "I(b > 0)"),
    ],
)
@pytest.mark.parametrize("form", ["long", "array"])
def test_inside_other_terms(form, terms, twin):
    assert_same(FORMS[form](f"Y ~ A | {terms}"), by_hand(f"Y ~ A | {twin}"))


@pytest.mark.parametrize("form", ["long", "array"])
def test_an_expression_is_computed_before_it_is_averaged(form):
    last = 4  # noqa: F841
    twin = by_hand("Y ~ A | e", early=2, e=np.cos(values()[:, :2]).mean(axis=1))
    assert_same(FORMS[form]("Y ~ A | baseline(cos(Y), until=4)"), twin)
    assert_same(fate("Y ~ A | baseline(cos(Y), last)", people(), wide()), twin)


def test_a_logarithm_needs_only_the_values_that_it_reads():
    y = np.column_stack([np.exp(values()[:, 0]), values()[:, 1:]])
    assert_same(fate("Y ~ A | baseline(log(Y)) + x", people(), wide(y=y)), by_hand())


@pytest.mark.parametrize("inside", [True, False])
def test_any_column_of_a_long_table_and_the_outcome_keeps_its_times(inside):
    rng = np.random.default_rng(1)
    table = long_table().assign(
        w=rng.normal(size=4 * N),
        stage=rng.choice(["I", "II"], 4 * N),
        on=rng.integers(2, size=4 * N),
    )
    formula = "Y ~ baseline(on) | baseline(w) + baseline(stage)"
    fit = from_long(table, formula) if inside else from_long(people(), formula, curves=table)
    assert_same(fit, fate("Y ~ on | w + stage", table[::4], values(), grid=range(4)))


def test_only_the_outcome_that_is_named_loses_its_first_time():
    table = long_table().assign(W=lambda d: d.Y**2)
    fit = from_long(table, "Y + W ~ A | baseline(Y) + x")
    assert_same(fit["Y"], by_hand())
    assert list(fit["W"].params.index) == [0, 1, 2, 3]


def test_an_outcome_made_from_labels():
    table = long_table().assign(state=lambda d: np.where(d.Y > 1, "well", "ill"))
    fit = from_long(table, "I(state == 'well') ~ A | baseline(state) + x")
    assert_same(fit, by_hand(y=(values() > 1) * 1.0))


@pytest.mark.parametrize("others", [".", "x + Y_baseline"])
def test_a_column_named_baseline_is_read_though_the_formula_has_it_too(others):
    data = people()[["A", "x"]].join(wide().rename(columns={"Y_0": "Y_baseline"}))
    assert_same(fate(f"Y ~ A | baseline(Y) + {others}", data), by_hand())


def test_until_takes_a_name():
    table = long_table(NAMES).astype({"t": pd.CategoricalDtype(NAMES, ordered=True)})
    fit = from_long(table, "Y ~ A | baseline(Y, until='Baseline') + x")
    assert_same(fit, by_hand(early=2))
    assert list(fit.tidy().visit) == NAMES[2:]


def test_a_later_value_is_no_baseline_and_a_baseline_alone_stays_in():
    table = long_table(WEEKS).query("not (id < 3 and t == 0) and not (3 <= id < 9 and t > 0)")
    y = values()
    y[:3, 0] = y[3:9, 1:] = np.nan
    fit = from_long(table, FORMULA)
    assert_same(fit, by_hand(y=y))
    assert fit.dropped.reason.to_dict() == dict.fromkeys(range(3), "missing baseline(Y)")
    assert "6 subjects with no value after baseline" in words(fit)


def test_irregular_first_visits_need_until():
    table = visits().assign(t=lambda d: d.t - 1 / 6)
    with pytest.raises(FateError, match=r"most subjects share.*baseline\(Y, until=0\)"):
        from_long(table, FORMULA)
    twin = table[table.t > 0].assign(b=lambda d: d.id.map(table[table.t <= 0].set_index("id").Y))
    options = {"id": "id", "time": "t"}
    fit = quiet("Y ~ A | baseline(Y, until=0)", table, **options)
    assert_same(fit, quiet("Y ~ A | b", twin, **options))


def test_the_commonest_first_visit_is_not_taken_for_the_baseline():
    with pytest.raises(FateError, match="40 of 120 have a value at 0"):
        from_long(long_table().query("id < 40 or t > 0"), FORMULA)


def test_subgroups_projections_and_benchmarks():
    fit, twin = FORMS["long"](FORMULA), by_hand()
    assert_same(fit.by("baseline(Y) > 0"), twin.by("b > 0"))
    assert_same(fit.project("baseline(Y) + x"), twin.project("b + x"))
    assert "not in the formula" not in words(fit.project("baseline(Y)"))
    pd.testing.assert_frame_equal(
        fit.sensitivity(benchmark="baseline(Y)").tidy(), twin.sensitivity(benchmark="b").tidy()
    )
    with pytest.raises(FateError, match=r"not in the fit's formula.*or use baseline\(Y\)"):
        fit.by("baseline(Y, until=4) > 0")


def test_the_users_own_function_or_column_wins():
    def baseline(x):
        return x**2

    fit = fate("Y ~ A | baseline(x)", people(), values(), grid=range(4))
    assert_same(fit, fate("Y ~ A | I(x^2)", people(), values(), grid=range(4)))
    data = people().rename(columns={"x": "baseline"})
    assert_same(fate("Y ~ A | baseline", data, values(), grid=range(4)), on_grid())


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("baseline(x)", "one number a subject"),
        ("baseline()", "should read baseline"),
        ("baseline(Y, upto=0)", "should read baseline"),
        ("baseline(baseline(Y))", "should name curves"),
        ("baseline(Y, until=Baseline)", "name in quotes"),
        ("baseline(Y, until=c(0, 4))", "one time"),
        ("baseline(Y, until=-1)", "no time to read: the first is 0"),
        ("baseline(Y, until=12)", "leaves no curve"),
        ("baseline(V)", "'V' is neither in curves nor in data"),
        ("baseline(log(Y))", "undefined"),
    ],
)
def test_errors(term, message):
    with pytest.raises(FateError, match=message):
        FORMS["array"](f"Y ~ A | {term}")


def test_labels_cannot_be_averaged():
    table = long_table().assign(stage=["I", "II"] * (2 * N))
    with pytest.raises(FateError, match="cannot average labels"):
        from_long(table, "Y ~ A | baseline(stage, until=1)")


@pytest.mark.parametrize(
    ("times", "name", "advice"),
    [
        (["Baseline", "Week 4", "Week 8", "Week 12"], "t", "baseline(Y)"),
        (["Week 0", "Week 4", "Week 8", "Week 12"], "t", "baseline(Y)"),
        (NAMES, "t", "baseline(Y, until='Baseline')"),
        (["pre", "post", "later", "last"], "t", "baseline(Y)"),
        (WEEKS, "week", "baseline(Y)"),
        ([-2, 0, 1, 2], "t", "baseline(Y, until=0)"),
        ([-1, 1, 2, 3], "t", "baseline(Y)"),
        ([0, 1, 2, 3], "t", None),
        ([0, 6, 12, 18], "hour", None),
        ([1, 2, 3, 4], "week", None),
        (["prepared", "mixed", "baked", "cooled"], "t", None),
    ],
)
def test_the_note_gives_a_term_that_works(times, name, advice):
    table = long_table(times).rename(columns={"t": name})
    if isinstance(times[0], str):
        table[name] = pd.Categorical(table[name], times, ordered=True)
    text = words(from_long(table, time=name))
    assert f"add {advice} to" in text if advice else POINTER not in text
    if advice:
        assert POINTER not in words(from_long(table, f"Y ~ A | {advice}", time=name))


@pytest.mark.parametrize("grid", [None, range(40), np.linspace(0, 1, 40), np.linspace(-1, 1, 40)])
def test_a_plain_dense_curve_gets_no_note(grid):
    assert POINTER not in words(fate("Y ~ A", people(), np.tile(values(), 10), grid=grid))


@pytest.mark.parametrize("formula", ["Y ~ 1", "Y ~ A | b", "exp(Y) ~ A | ns(b, 2)", "I(Y - b) ~ A"])
def test_no_note_without_a_treatment_or_if_the_value_is_in_use(formula):
    table = long_table([-1, 1, 2, 3]).assign(b=values()[:, 0].repeat(4))
    assert POINTER not in words(quiet(formula, table, id="id", time="t"))
