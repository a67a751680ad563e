"""Each subject meets their own curve and their own values, or the call says why not."""

import copy

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from skfda import FDataGrid

from fate import FateError, FateWarning, fate
from tests.studies import FORMULA, assert_same, visits, words

LONG = {"id": "id", "time": "t"}


def test_text_ids_in_any_order_give_the_same_folds(fit, data, curves):
    ids = [f"s{j}" for j in range(200)]
    table = data.assign(id=ids).sample(frac=1, random_state=1)
    wide = curves.assign(id=ids).sample(frac=1, random_state=2)
    found = fate(FORMULA, table, wide, id="id")
    assert_same(found, fit)
    assert_allclose(found.propensity[ids], fit.propensity)
    assert_allclose(found.influence.loc[ids], fit.influence)
    assert_allclose(found.curves.data_matrix[0, :, 0], curves.loc[table.index[0]])


@pytest.mark.parametrize("spell", [int, str])
def test_sample_names_that_hold_the_ids(fit, data, curves, spell):
    order = np.random.default_rng(0).permutation(200)
    fdata = FDataGrid(
        curves.to_numpy()[order], curves.columns, sample_names=list(map(spell, order))
    )
    assert_same(fate(FORMULA, data.assign(id=data.index), fdata, id="id"), fit)


def test_sample_names_that_hold_an_unnamed_id_column_are_not_ignored(data, curves):
    ids = [f"s{j}" for j in range(200)]
    fdata = FDataGrid(curves.to_numpy()[::-1], curves.columns, sample_names=ids[::-1])
    with pytest.raises(FateError, match="id='who'"):
        fate(FORMULA, data.assign(who=ids), fdata)


def test_a_filtered_table_finds_its_curves_by_index(data, curves):
    some = data.x > -1
    assert_same(fate(FORMULA, data[some], curves), fate(FORMULA, data[some], curves[some]))


def test_ids_on_one_side_only_are_counted_and_named(data, curves):
    found = fate(
        FORMULA, data.assign(id=data.index)[:-2], curves.assign(id=data.index)[3:], id="id"
    )
    expected = curves[:-2].copy()
    expected[:3] = np.nan
    assert_same(found, fate(FORMULA, data[:-2], expected))
    assert found.dropped["reason"].to_dict() == {198: "no row in data", 199: "no row in data"}
    assert "3 subjects with no value at all (0, 1, 2)" in words(found)
    assert "2 curves with no row in data: 198, 199" in words(found)


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (lambda j: j, lambda j: f"{j:03}", r"0 are shared.*0, 1, 2.*'000', '001'"),
        (lambda j: j, lambda j: j + 150, "50 are shared"),
        (lambda j: j // 2, lambda j: j, "several rows for id"),
        (lambda j: j, lambda j: j // 2, "several rows labelled"),
    ],
)
def test_ids_that_hardly_match(data, curves, ours, theirs, message):
    with pytest.raises(FateError, match=message):
        fate(
            FORMULA,
            data.assign(id=data.index.map(ours)),
            curves.assign(id=data.index.map(theirs)),
            id="id",
        )


def test_row_numbers_are_not_matched_to_ids_that_start_at_one(data, curves):
    with pytest.raises(FateError, match="do not match"):
        fate(FORMULA, data.set_axis(data.index + 1), curves)


def test_unlabelled_curves_beside_a_sorted_table_warn(data, curves):
    with pytest.warns(FateWarning, match="may be misaligned"):
        found = fate(FORMULA, data.sort_values("x"), curves.to_numpy(), grid=curves.columns)
    assert "may be misaligned" in words(found)


def test_exactly_the_incomplete_rows_go_even_under_a_repeated_label(data, curves):
    table = data.assign(x=data.x.mask(data.index == 3), A=data.A.mask(data.index == 8))
    table.index = [0] * 100 + [1] * 100
    y, grid = curves.to_numpy(), curves.columns
    found = fate(FORMULA, table, y, grid=grid)
    assert_same(found, fate(FORMULA, data.drop([3, 8]), np.delete(y, [3, 8], 0), grid=grid))
    assert list(found.dropped["reason"]) == ["missing x", "missing A"]
    assert "Dropped 2 subjects (missing A: 1; missing x: 1)" in words(found)
    with pytest.raises(FateError, match="2 subjects.*missing='drop'"):
        fate(FORMULA, table, y, grid=grid, missing="raise")


def test_a_missing_dose_is_no_control(data, curves):
    found = fate("Y ~ I(dose > 0) | x", data.assign(dose=data.A.mask(data.index < 5)), curves)
    assert list(found.dropped.index) == [0, 1, 2, 3, 4]


def test_a_gap_in_an_unused_column_drops_nobody(fit, data, curves):
    assert_same(fate(FORMULA, data.assign(g=np.nan), curves), fit)


VALUES = {
    "weights": lambda rng: rng.uniform(1, 3, 200),
    "cluster": lambda rng: rng.integers(40, size=200),
    "folds": lambda rng: rng.integers(3, size=200),
    "propensity_model": lambda rng: rng.uniform(0.3, 0.7, 200),
}


@pytest.mark.parametrize("option", VALUES)
def test_values_per_subject_align_by_label_or_follow_the_rows(data, curves, option):
    values = VALUES[option](np.random.default_rng(0))
    expected = fate(FORMULA, data[1:], curves[1:], **{option: values[1:]})
    data.loc[0, "x"] = np.nan
    for given in (values, list(values), pd.Series(values).sample(frac=1, random_state=0)):
        assert_same(fate(FORMULA, data, curves, **{option: given}), expected)
    with pytest.raises(FateError, match="200 subjects"):
        fate(FORMULA, data, curves, **{option: values[1:]})
    with pytest.raises(FateError, match="nothing for 1 subject: 199"):
        fate(FORMULA, data, curves, **{option: pd.Series(values).drop(199).rename_axis("row")})


def test_values_per_subject_follow_the_sorted_ids_of_a_long_table():
    long = visits(100).assign(w=lambda d: 1 + d.id % 7).sample(frac=1, random_state=0)
    expected = fate(FORMULA, long, **LONG, weights="w")
    for given in (1 + np.arange(100) % 7, long["w"], long.groupby("id")["w"].first()[::-1]):
        assert_same(fate(FORMULA, long, **LONG, weights=given), expected)


def test_a_long_tables_covariates_come_from_the_first_visit():
    long = visits()
    drifting = long.assign(x=long.x + long.groupby("id").cumcount())[::-1]
    with pytest.warns(FateWarning, match=r"vary within subjects.*'x' \(in 300\)"):
        found = fate(FORMULA, drifting, **LONG)
    assert_same(found, fate(FORMULA, long, **LONG))


def test_a_treatment_that_changes_within_a_subject():
    long = visits(100)
    long.loc[20, "A"] = 1 - long.loc[20, "A"]
    with pytest.raises(FateError, match="changes within 1 subject, such as 3.*baseline value"):
        fate(FORMULA, long, **LONG)


def test_the_users_objects_are_neither_changed_nor_kept(fit, data, curves):
    data["A"] = np.where(data.A, " Yes", "no")
    given = [data, curves.to_numpy().copy(), np.array(curves.columns), np.ones(200)]
    before = copy.deepcopy(given)
    found = fate(FORMULA, *given[:2], grid=given[2], weights=given[3])
    pd.testing.assert_frame_equal(data, before[0])
    for now, then in zip(given[1:], before[1:], strict=True):
        assert_allclose(now, then, 0, 0)
        now[:] = 0
    data.loc[:, "g"] = "u"
    assert_same(found.arm("yes"), fit.arm(1))
    assert_same(found.by("g"), fit.by("g"))
    assert_allclose(found.grid, fit.grid)


def test_an_index_that_could_be_ids_or_row_labels_is_refused(data, curves):
    table, wide = data.assign(id=data.index + 1)[data.g == "u"], curves.set_axis(data.index + 1)
    with pytest.raises(FateError, match=r"rename_axis\('id'\)"):
        fate(FORMULA, table, wide[wide.index % 10 > 0], id="id")


def test_an_index_named_after_a_column_is_matched_to_it_without_id(fit, data, curves):
    ids = np.random.default_rng(1).permutation(200)
    wide = curves.set_axis(pd.Index(ids, name="who")).sort_index()
    assert_same(fate(FORMULA, data.assign(who=ids), wide), fit)


def test_a_series_by_id_is_not_taken_for_the_column_of_its_name(data, curves):
    table = data.assign(id=np.random.default_rng(1).permutation(200), w=np.linspace(1, 3, 200))
    given = table, curves.assign(id=table.id)
    by_id = fate(FORMULA, *given, id="id", weights=table.groupby("id").w.first())
    assert_same(by_id, fate(FORMULA, *given, id="id", weights="w"))


def test_supplied_predictions_are_matched_by_their_labels(data, curves):
    table, order = data.assign(id=[f"s{j}" for j in range(200)]), np.arange(200)[::-1]
    guess, y = curves / 2, curves.set_axis(table.id)

    def fitted(predictions, y=y):
        return fate("Y ~ A", table, y, id="id", outcome_model={0: predictions, 1: predictions})

    expected = fitted(guess.to_numpy())
    assert_same(fitted(guess.set_axis(table.id).iloc[order, ::-1]), expected)
    named = FDataGrid(guess.to_numpy()[order], curves.columns, sample_names=list(table.id[order]))
    assert_same(fitted(named), expected)
    with pytest.raises(FateError, match="not in the order of time"):
        fitted(guess.to_numpy()[:, ::-1], y.iloc[:, ::-1])


def test_unnamed_columns_of_probabilities_must_have_one_possible_order(data, curves):
    data["A"] = np.where(data.A, "drug", "placebo")
    with pytest.raises(FateError, match="sorted order, or with the control first"):
        fate("Y ~ A", data, curves, propensity_model=np.tile([0.3, 0.7], (200, 1)))
