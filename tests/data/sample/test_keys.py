"""Keys of several columns, and tables whose rows are not the subjects they seem."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from fate import FateError, FateWarning, fate, smooth_curves
from tests.studies import assert_same, quiet, visits, words
from tests.twins import FORMULA, N, from_long, long_table, on_grid, people, values

KEY, DAYS = ["centre", "patient"], ["person", "day"]


def keyed(table):
    centre = np.array(["north", "south", "upper"])[table.id // 40]
    return table.assign(centre=centre, patient=table.id % 40).drop(columns="id")


def wide():
    return keyed(pd.DataFrame(values()).assign(id=range(N))).sample(frac=1, random_state=0)


FORMS = {
    "wide": lambda: (keyed(people()), wide(), {}),
    "indexed": lambda: (keyed(people()).set_index(KEY), wide().set_index(KEY[::-1]), {}),
    "half indexed": lambda: (keyed(people()), wide().set_index("centre"), {}),
    "no id=": lambda: (keyed(people()).set_index(KEY), wide().set_index(KEY[::-1]), {"id": None}),
    "long": lambda: (keyed(people()), keyed(long_table())[::-1], {"time": "t"}),
    "long data": lambda: (keyed(long_table())[::-1], None, {"time": "t"}),
    "polars": lambda: (pl.from_pandas(keyed(long_table())), None, {"time": "t"}),
    "pivoted": lambda: (
        keyed(people()),
        keyed(long_table()).pivot(index=KEY, columns="t", values=["Y"]).reset_index(),
        {},
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_key_of_two_columns_is_one_id(form):
    data, curves, options = FORMS[form]()
    found = fate(FORMULA, data, curves, folds=3, **{"id": KEY} | options)
    assert_same(found, on_grid(folds=3))
    assert_allclose(found.influence.loc["south", 2], on_grid(folds=3).influence.loc[42])


@pytest.mark.parametrize("indexed", [False, True])
def test_curves_come_back_with_their_keys(indexed):
    data, options = keyed(people()), {"id": KEY}
    if indexed:
        data, options = data.set_index(KEY), {}
    curves = fate(FORMULA, data, wide().set_index(KEY), **options).curves
    assert_same(fate(FORMULA, data[::-1], curves, **options), on_grid())


def test_smoothed_curves_keep_their_keys():
    curves = smooth_curves(keyed(long_table()), value="Y", id=KEY, time="t", penalty=0)
    assert_same(fate(FORMULA, keyed(people())[::-1], curves, id=KEY), on_grid(), 1e-6)


def test_values_by_part_of_the_key_are_spread():
    data, by_centre = keyed(people()), pd.Series({"south": 2.0, "north": 1.0, "upper": 5.0})
    expected = on_grid(weights=data.centre.map(by_centre))
    whole = data.assign(w=data.centre.map(by_centre)).set_index(KEY[::-1]).w[::-1]
    for weights in (by_centre.rename_axis("centre"), whole):
        assert_same(fate(FORMULA, data, wide(), id=KEY, weights=weights), expected)


@pytest.fixture
def diary():
    """Forty people, and three curves for each."""
    persons = people()[:40].rename(columns={"id": "person"}).assign(w=lambda d: 1 + d.person % 3)
    days = pd.DataFrame(values()).assign(person=np.arange(N) // 3, day=np.arange(N) % 3)
    return persons, days


@pytest.mark.parametrize("form", ["wide", "long", "scalar"])
def test_a_table_of_people_is_spread_over_their_days(diary, form):
    persons, days = diary
    formula, merged = "Y ~ A | x + C(day)", days[DAYS].merge(persons)
    y, curves, options = values(), days[::-1], {}
    if form == "long":
        curves, options = days.melt(DAYS, var_name="t", value_name="Y"), {"time": "t"}
    elif form == "scalar":
        y, curves = y[:, 0], days.set_index(DAYS)[0]
    expected = fate(formula, merged, y, cluster="person", weights="w")
    for weights in ("w", persons.w, persons.w.to_numpy(), persons.set_index("person").w[::-1]):
        found = fate(
            formula, persons, curves, id=DAYS, cluster="person", weights=weights, **options
        )
        assert_same(found, expected)
    assert_same(found.by("day"), expected.by("day"))


def test_a_curve_for_each_person_serves_all_their_days(diary):
    persons, days = diary
    before = long_table().query("id < 40").rename(columns={"id": "person", "Y": "B"})
    by_day = before.merge(days[DAYS])
    fits = [
        quiet(
            "Y ~ A | fpc(B, 1)", persons, {"Y": days, "B": b}, id=DAYS, time="t", cluster="person"
        )
        for b in (before, by_day)
    ]
    assert_same(*fits)


def test_people_and_days_on_one_side_only_are_counted(diary):
    persons, days = diary
    found = fate(FORMULA, persons[:-1], days[3:], id=DAYS, cluster="person")
    assert found.nobs == N - 6
    assert list(found.dropped.reason) == ["no row in data"] * 3 + ["no curves"]
    assert "1 id with no curves: 0" in words(found)


def test_days_that_count_as_independent_warn(diary):
    with pytest.warns(FateWarning, match="cluster='person'"):
        fate(FORMULA, *diary, id=DAYS)
    with pytest.raises(FateError, match=r"several rows labelled.*id=\[\.\.\.\]"):
        fate(FORMULA, diary[0], diary[1].set_index(DAYS).droplevel("day"), id="person")


def test_an_outcome_is_not_copied_to_all_who_share_part_of_a_key():
    with pytest.raises(FateError, match="only part of the key"):
        fate(FORMULA, keyed(people()), wide().query("centre == 'north'").iloc[:, [0, 1, 5]], id=KEY)


def test_ids_that_repeat_across_centres_point_to_the_whole_key():
    advice = r"id=\['centre', 'patient'\]"
    table = keyed(long_table()).assign(dose=lambda d: 10 * d.A)
    with pytest.raises(FateError, match=advice):
        from_long(table, id="patient")
    with pytest.warns(FateWarning, match=advice):
        from_long(table, "Y ~ 1", id="patient")
    with pytest.raises(FateError, match=advice):
        fate(FORMULA, keyed(people()), table, id="patient", time="t")


@pytest.mark.parametrize(
    ("table", "id", "time"),
    [
        (long_table(), "id", "t"),
        (long_table().set_index(["id", "t"]), "id", "t"),
        (long_table().convert_dtypes(dtype_backend="pyarrow"), "id", "t"),
        (long_table().rename(columns={"id": "who", "t": "k"})[::-1], "who", "k"),
        (visits(60).rename(columns={"t": "when"}), "id", "when"),
    ],
)
def test_a_long_table_without_id_and_time_warns(table, id, time):
    with pytest.warns(FateWarning, match=f"id={id!r}, time={time!r}"):
        fate(FORMULA, table)


def test_clusters_are_not_taken_for_visits():
    table = people().assign(Y=values()[:, 0], school=lambda d: d.id // 6, A=lambda d: d.school % 2)
    assert "long table" not in words(fate(FORMULA, table))
    assert "long table" not in words(fate(FORMULA, long_table(), cluster="id"))


@pytest.mark.parametrize(
    "missed",
    [
        lambda table: table[(table.t > 0) | (table.id >= 20)],
        lambda table: table[(table.t == 3) | (table.id >= 20)],
        lambda table: table.assign(w=table.w.where((table.t == 3) | (table.id >= 20))),
    ],
    ids=["first visit", "all but one", "measured once"],
)
def test_a_later_value_is_no_baseline(missed):
    table = long_table().assign(w=lambda d: np.sin(d.index))
    with pytest.warns(FateWarning, match="vary within subjects"):
        found = from_long(missed(table), "Y ~ A | x + w")
    assert list(found.dropped.index) == list(range(20))
    fixed = table.assign(w=table.groupby("id").w.transform("first"))
    assert_same(found, from_long(fixed[fixed.id >= 20], "Y ~ A | x + w"))
    assert from_long(missed(table)).nobs == N
