"""update() and subset= give what a new call on the changed input would."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fate import FateError, fate
from fate.formula.update import updated
from tests.designs.survivors.cohort import LONG, cohort, wide
from tests.studies import quiet, words

TABLE = cohort(400, gaps=True)
PEOPLE, Y, _ = wide(TABLE)
PEOPLE, VISITS = PEOPLE.drop(columns="Y"), {"id": "id", "time": "wave"}


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("Y ~ A | x", ". ~ . | . + z", "Y ~ A | x + z"),
        ("Y - W ~ A", "I(. / W) ~ .", "I((Y - W) / W) ~ A"),
        ("Y ~ A | x * z", ". ~ . | .:g", "Y ~ A | (x * z):g"),
        ("Y ~ A", ". ~ . | . + z", "Y ~ A | z"),
        ("Y ~ A | x", ". ~ . + z", "Y ~ A | x + z"),
        ("Y ~ A | x + z", "~ . | . - x", "Y ~ A | z"),
        ("Y ~ A | x", ". ~ . | . - x", "Y ~ A"),
        ("Y ~ A | x * z", ". ~ . | . - x:z", "Y ~ A | x * z - x:z"),
        ("Y ~ A | x + z", "log(.) ~ . * B | .^2", "log(Y) ~ A * B | (x + z)^2"),
        ("Y ~ A | x | z", ". + W ~ . | . + v", "Y + W ~ A | x + v | z + v"),
        (
            "Y ~ A | bdi.pre",
            ". ~ dose(d) | . + I(x > .5) | 1",
            "Y ~ dose(d) | bdi.pre + I(x > .5) | 1",
        ),
        ("Y ~ A | x", "W ~ B", "W ~ B"),
    ],
)
def test_a_dot_is_the_old_part(old, new, expected):
    assert updated(old, new) == expected


def test_update_is_the_new_call_and_keeps_what_the_old_one_could_see():
    def first():
        limit = 0.3  # noqa: F841
        return fate("Y ~ A | I(x > limit)", PEOPLE, Y[:, :1], estimand="att", seed=3)

    fit = first().update(". ~ . | . + g", cluster="site")
    options = {"estimand": "att", "seed": 3, "cluster": "site"}
    assert fit.tidy().equals(fate("Y ~ A | I(x > 0.3) + g", PEOPLE, Y[:, :1], **options).tidy())
    assert fit._fit.arguments.data is PEOPLE
    with pytest.raises(FateError, match="Did you mean cluster="):
        fit.update(clusters="site")
    with pytest.raises(FateError, match="pickled fit"):
        pickle.loads(pickle.dumps(fit)).update(seed=1)


@pytest.mark.filterwarnings("ignore::fate.FateWarning")
def test_a_composite_stays_one():
    fit = fate("Y ~ A", TABLE, **LONG).composite(0).update(". ~ . | x")
    assert fit.params.equals(fate("Y ~ A | x", TABLE, **LONG).composite(0).params)


JITTERED = TABLE.assign(wave=TABLE.wave + np.random.default_rng(0).uniform(-0.1, 0.09, len(TABLE)))


@pytest.mark.parametrize(
    ("formula", "table", "options"),
    [
        ("Y ~ A | ns(x, 2) + baseline(Y)", TABLE, {}),
        ("Y ~ A | baseline(Y)", TABLE.assign(wave=TABLE.wave + (TABLE.g == "a")), {}),
        ("Y ~ A | x", JITTERED, {"grid": 9}),
        ("Y ~ A | x", JITTERED, {"death": "died"}),
        ("auc(Y, 0, 2) ~ dose(x)", TABLE, {"cluster": "site"}),
        ("Y ~ onset(A) | baseline(Y)", cohort(400, late=True), {}),
        ("change(Y) ~ onset(start)", TABLE.assign(start=TABLE.id % 6 - 1), {}),
    ],
)
def test_a_subset_is_the_fit_to_those_subjects(formula, table, options):
    fit = quiet(formula, table, **VISITS, **options, subset="g == 'a'")
    expected = quiet(formula, table.query("g == 'a'"), **VISITS, **options)
    pd.testing.assert_frame_equal(fit.tidy(), expected.tidy())
    assert fit.dropped.equals(expected.dropped)
    assert fit._joint.context.notes == expected._joint.context.notes
    assert "Subset: g == 'a'" in words(fit.summary()) and "Subset: g == 'a'" in words(fit.table())


def test_a_mask_or_a_condition_cuts_the_curves_too():
    rows, grid = (PEOPLE.x > 0) & (Y[:, 0] < 1), {"grid": range(4)}
    expected = quiet("Y ~ A | x", PEOPLE[rows], Y[rows], **grid).params
    for subset in (rows, rows.to_numpy(), rows[::-1], "x > 0 & baseline(Y) < 1"):
        assert_allclose(quiet("Y ~ A | x", PEOPLE, Y, **grid, subset=subset).params, expected)
    by_row = quiet("Y ~ A | x", TABLE, **VISITS, subset=TABLE.id.map(rows))
    assert_allclose(by_row.params, expected)


def test_whoever_lacks_the_condition_is_counted_and_the_others_are_not():
    people = PEOPLE.assign(x=PEOPLE.x.mask(PEOPLE.index < 3), w=PEOPLE.w.where(PEOPLE.x > 0))
    fit = quiet("Y ~ A | w", people, Y, grid=range(4), subset="x > 0")
    assert fit.dropped.reason.tolist() == ["missing subset"] * 3


@pytest.mark.parametrize(
    ("subset", "message"),
    [("wave < 2", "picks whole subjects"), ("x > 9", "none of the 400"), ("x", "a condition")],
)
def test_refusals(subset, message):
    with pytest.raises(FateError, match=message):
        fate("Y ~ A", TABLE, **VISITS, subset=subset)


def test_new_text_takes_a_variables_new_value_and_old_text_its_old_one():
    limit = 0
    fit = fate("Y ~ A", TABLE, **VISITS, subset="x > limit")
    limit = 0.5
    assert fit.update(subset="x > limit").nobs == np.count_nonzero(PEOPLE.x.gt(limit))
    assert fit.update(". ~ . | x").nobs == fit.nobs


@pytest.mark.parametrize("treatment", ["dose(scale(x))", "I(x > median(x))"])
def test_a_treatment_is_computed_within_the_subset(treatment):
    fit = fate(f"Y ~ {treatment}", TABLE, **VISITS, subset="x > 0")
    assert_allclose(fit.params, fate(f"Y ~ {treatment}", TABLE[TABLE.x > 0], **VISITS).params)
