"""Tables whose rows are not what the call says. Each message's advice is followed to the letter."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fate import FateError, FateWarning, fate
from tests.studies import advice, as_options, assert_same, words
from tests.twins import FORMULA, from_long, long_table, people, values


def cohort(n=200):
    rng = np.random.default_rng(0)
    arm = rng.integers(2, size=n)
    death, left = rng.exponential(400 + 300 * arm), rng.uniform(200, 1200, n)
    return pd.DataFrame(
        {"patient": range(n), "A": arm, "day": np.ceil(np.fmin(death, left)), "died": death <= left}
    )


def checkups(data):
    rows = [
        (p.patient, p.A, day, p.died and day == p.day)
        for p in data.itertuples()
        for day in [*np.arange(100.0, p.day, 100), p.day]
    ]
    return pd.DataFrame(rows, columns=data.columns)


@pytest.mark.parametrize("id", ["patient", "USUBJID", "who"])
@pytest.mark.parametrize("order", ["by patient", "by day"])
def test_a_row_for_each_checkup_leads_to_a_row_for_each_patient(id, order):
    formula, data = "Surv(day, died) ~ A", checkups(cohort()).rename(columns={"patient": id})
    if order == "by day":
        data = data.sort_values("day", kind="stable")
    code = advice(r"as in (data\.sort_values.*?tail\(1\))", lambda: fate(formula, data))
    assert_same(fate(formula, eval(code, {"data": data})), fate(formula, cohort()))


@pytest.mark.parametrize("time", [None, "day"])
def test_checkups_with_an_id_are_refused(time):
    with pytest.raises(FateError, match=r"several rows|one row"):
        fate("Surv(day, died) ~ A", checkups(cohort()), id="patient", time=time)


def test_that_refusal_needs_no_unique_index():
    data = checkups(cohort())
    with pytest.raises(FateError, match="several rows"):
        fate("Surv(day, died) ~ A", data.set_axis(data.index // 2), id="patient")


def test_visits_as_subjects_lead_to_id_and_time():
    options = advice(r"pass (id=.*?);", lambda: fate(FORMULA, long_table()))
    assert_same(fate(FORMULA, long_table(), **as_options(options)), from_long(long_table()))


def gait(person, trials=1):
    y = 5 * np.random.default_rng(1).normal(size=(12, 1, 1, 1))
    y = y + np.random.default_rng(2).normal(size=(12, 2, trials, 5))
    index = pd.MultiIndex.from_product(map(range, y.shape), names=[person, "brace", "rep", "pct"])
    table = pd.Series(y.ravel(), index, name="Y").reset_index()
    return table.assign(trial=table.brace * trials + table.rep).drop(columns="rep"), y.mean(axis=2)


@pytest.mark.parametrize("person", ["subject", "walker"])
@pytest.mark.parametrize(
    ("trials", "rest_of_key"), [(1, []), (1, ["brace"]), (4, ["trial"]), (4, ["brace", "trial"])]
)
def test_the_same_people_in_both_arms_lead_to_the_paired_test(person, trials, rest_of_key):
    table, means = gait(person, trials)
    given = {"id": [person, *rest_of_key], "time": "pct"}
    options = advice(r"(within='\w+')", lambda: fate("Y ~ brace", table, **given))
    paired = fate("Y ~ brace", table, **given, **as_options(options))
    assert_allclose(paired.pvalues, stats.ttest_rel(means[:, 1], means[:, 0]).pvalue)


def test_a_table_of_trials_with_an_array_of_curves_leads_to_within():
    table = gait("subject", 3)[0].pivot(
        index=["subject", "brace", "trial"], columns="pct", values="Y"
    )
    with pytest.warns(FateWarning, match="within='subject'"):
        fate("Y ~ brace", table.index.to_frame(index=False), table.to_numpy())


def test_many_trials_in_one_arm_lead_to_clusters():
    table = gait("walker", 4)[0].assign(A=lambda d: d.walker % 2)
    given = {"id": ["walker", "trial"], "time": "pct"}
    options = advice(r"(cluster='\w+')", lambda: fate("Y ~ A", table, **given))
    assert_allclose(fate("Y ~ A", table, **given, **as_options(options)).tidy().df, 10, atol=2)


def test_people_of_whom_a_few_change_arms_lead_to_clusters():
    table = long_table().assign(A=lambda d: d.A.where((d.id > 9) | (d.t < 2), 1 - d.A))
    options = advice(r"(cluster='\w+')", lambda: fate(FORMULA, table))
    assert_same(fate(FORMULA, table, **as_options(options)), fate(FORMULA, table, cluster=table.id))


def test_a_yes_or_no_called_person_is_no_id():
    assert "person" not in words(
        fate(FORMULA, people().assign(person=lambda d: d.id % 2), values())
    )


def test_numbers_that_every_centre_uses_are_no_people():
    data = people().assign(centre=lambda d: d.id // 20, patient=lambda d: d.id % 20)
    assert "within=" not in words(fate(FORMULA, data.drop(columns="id"), values()))


@pytest.mark.parametrize("column", ["PARAMCD", "measure"])
@pytest.mark.parametrize("apart", [False, True])
def test_several_endpoints_lead_to_keeping_one(column, apart):
    one = long_table()
    both = pd.concat([one.assign(**{column: "PAIN"}), one.assign(**{column: "WEIGHT"}, Y=70.0)])

    def fit(table):
        if apart:
            return fate(FORMULA, people(), table[["id", "t", "Y", column]], id="id", time="t")
        return from_long(table)

    code = advice(r"keep one, as in (.*?'\])\. ", lambda: fit(both))
    assert_same(fit(eval(code, {"curves" if apart else "data": both})), from_long(one))


def with_leavers():
    table = long_table()
    return table[table.t <= np.where(table.id % 3, 3, 1 + table.id % 2)]


@pytest.mark.parametrize("code", [99, 999, 5])
def test_a_visit_that_copies_the_last_values_is_named(code):
    table = with_leavers()
    with pytest.warns(FateWarning, match=f"t {code} .* derived visit"):
        from_long(pd.concat([table, table.groupby("id").tail(1).assign(t=code)]))


@pytest.mark.parametrize(
    "outcome",
    [
        lambda table: table.Y,
        lambda table: 1.0 * (table.Y > 0),
        lambda table: table.groupby("id").Y.cummax().round(),
    ],
    ids=["continuous", "0/1", "rarely changing"],
)
def test_a_real_last_visit_is_not_called_derived(outcome):
    assert "derived" not in words(from_long(with_leavers().assign(Y=outcome)))


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1)])
def test_three_angles_lead_to_three_outcomes(axes):
    angles = np.random.default_rng(0).normal(size=(len(people()), 21, 3))
    array = angles.transpose(axes)
    outcomes, curves = (
        advice(pattern, lambda: fate("Y ~ A", people(), array))
        for pattern in (r"write '(.*?) ~", r"curves=(\{.*?\})")
    )
    found = fate(f"{outcomes} ~ A", people(), eval(curves, {"array": array}))
    assert_allclose(found["Y2"].params, fate("Y ~ A", people(), angles[:, :, 1]).params)
    image = fate("Y ~ A", people(), array, grid=tuple(map(np.arange, array.shape[1:])))
    assert "angles" not in words(image)
