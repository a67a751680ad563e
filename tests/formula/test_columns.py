"""A column means the same in any type, and an expression what it means in R."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from fate import FateError, FateWarning, fate
from tests.studies import assert_same, words
from tests.twins import FORMULA, N, from_long, long_table, people, values

AGE = np.random.default_rng(0).integers(20, 120, N)


def fitted(formula=FORMULA, **columns):
    return fate(formula, people().assign(**columns), values())


@pytest.mark.parametrize(
    "dtype",
    ["int8", "uint8", "int16", "uint64", "float16", "float32", "Int8", "UInt8", "Float32", object,
     "int8[pyarrow]", pd.SparseDtype("int8")],
    ids=str,
)  # fmt: skip
def test_any_type_of_the_same_values_gives_the_same_fit(dtype):
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"id": np.arange(N).repeat(3), "t": [0, 60, 120] * N, "Y": rng.integers(100, size=3 * N)}
        | {name: rng.integers(1, 100, N).repeat(3) for name in ("dose", "age", "w")}
    )
    formula = "I(Y * Y - age) ~ I(dose - 50 > 0) | I(age^2) + age:w + C(age %/% 50)"
    expected = from_long(table.astype(float), formula, weights="w")
    found = from_long(table.astype(dtype), formula, weights="w")
    assert_same(found, expected)
    assert_same(found.by("age * 4 > 200"), expected.by("age * 4 > 200"))
    assert_same(found.project("I(age * age)"), expected.project("I(age * age)"))


def test_an_undefined_comparison_is_missing():
    gone = people().index < 10
    found = fitted("Y ~ I(taken / given > 0.8) | x", taken=people().A * ~gone, given=1.0 * ~gone)
    assert list(found.dropped.index) == list(range(10))
    assert_same(found, fitted(A=people().A.mask(gone)))


@pytest.mark.parametrize(
    "treatment",
    [
        "I(!is.na(start))",
        "ifelse(is.na(start), 0, 1)",
        "I(start > 0 & A == 1)",
        "I(A | start < 0 & FALSE)",
    ],
)
def test_a_missing_value_that_settles_nothing_drops_nobody(treatment):
    assert_same(fitted(f"Y ~ {treatment} | x", start=np.where(people().A, 2015, np.nan)), fitted())


@pytest.mark.parametrize("kind", [str, "category"])
def test_a_blank_label_is_missing(kind):
    g = people().g
    found = fitted("Y ~ A | g", g=g.mask(g.index < 9, " ").astype(kind))
    assert found.nobs == N - 9
    assert_same(found, fitted("Y ~ A | g", g=g.mask(g.index < 9)))


@pytest.mark.parametrize("code", [-999, 9999, 999, -99])
def test_a_code_for_missing_is_used_and_named(code):
    table, y = people().assign(age=AGE), values()
    table.loc[table.groupby("A").head(3).index, "age"] = y[5, 1] = code
    for formula in ("Y ~ A | age", "Y ~ A | I(age^2)", "Y ~ I(age > 60)"):
        with pytest.warns(FateWarning, match=rf"'age' holds {code} \(6 values\)"):
            assert fate(formula, table, values()).nobs == N
    for formula in ("Y ~ A", "I(Y / 2) ~ A"):
        with pytest.warns(FateWarning, match=rf"'Y' holds {code} \(1 value\)"):
            fate(formula, table, y)
    assert fate(f"Y ~ A | ifelse(age == {code}, NA, age)", table, values()).nobs == N - 6


def test_a_value_that_only_looks_like_a_code():
    assert "cut off" not in words(fitted("Y ~ A | age", age=np.minimum(AGE, 99)))
    with pytest.warns(FateWarning, match="'answer' holds 99"):
        fitted("Y ~ A | answer", answer=np.where(AGE > 100, 99, AGE % 5))


def test_large_ids_beside_a_missing_one_stay_apart():
    table = long_table()
    ids = (table.id + 2**60).astype("Int64").mask(table.index == 5)
    expected = from_long(table.drop(5))
    for given in (table.assign(id=ids), pl.from_pandas(table.assign(id=ids))):
        with pytest.warns(FateWarning, match="1 value without an id"):
            found = from_long(given)
        assert_same(found, expected)
        assert list(found.influence.index) == [2**60 + j for j in range(N)]


def test_a_stray_label_is_named():
    arm = np.where(people().A, "drug", "placebo").astype(object)
    arm[7] = "placebo."
    with pytest.raises(FateError, match=r"'placebo\.' for 1 subject.*slip for 'placebo'"):
        fitted(A=arm)


def test_other_libraries_tables():
    table = pl.from_pandas(people().assign(A=np.where(people().A, "high", "low")))
    table = table.cast({"A": pl.Enum(["low", "high"])})
    assert_same(fate(FORMULA, table.lazy(), values()), fitted())
    wide = pl.from_pandas(pd.DataFrame(values(), columns=list("0123")).assign(id=range(N))[::-1])
    for curves in (wide.lazy(), {"Y": wide.lazy()}, wide.to_arrow()):
        assert_same(fate(FORMULA, pa.table(people()), curves, id="id"), fitted())


def test_cut_takes_infinite_breaks():
    found = fitted("Y ~ A | cut(x, c(-Inf, 0, Inf))")
    assert_same(found, fitted("Y ~ A | I(x > 0)"))


@pytest.mark.parametrize("name", ["bp_v9_sys", "_v0_", "_f1_", "_number"])
def test_a_name_may_look_like_a_placeholder(name):
    found = fitted(f"Y ~ A | x + log({name})", **{name: AGE})
    assert_same(found, fitted("Y ~ A | x + log(age)", age=AGE))
    assert f"log({name})" in words(found)


@pytest.mark.parametrize("term", ["C(id)", "x:C(id + 1)", "factor(id %/% 2)", "I(name)"])
def test_an_id_is_no_covariate_inside_an_expression_either(term):
    with pytest.raises(FateError, match="If it is an id"):
        fitted(f"Y ~ A | {term}", name=[f"s{j}" for j in range(N)])


def test_a_level_stored_in_32_bits_is_found_as_typed():
    dose = np.float32(0.1 + people().A / 10)
    found = fate(FORMULA, people().assign(A=dose), values(), control=0.2)
    assert_same(found, fitted(A=1 - people().A))
    assert_same(fitted("Y ~ I(dose > 0.1) | x", dose=dose), fitted())


@pytest.mark.parametrize("term", ["ns(x, 100000)", "bs(x, df=100000)", "poly(x, degree=501)"])
def test_a_huge_basis_is_refused(term):
    with pytest.raises(FateError, match="limit is 500"):
        fitted(f"Y ~ A | {term}")


def test_too_many_levels_are_refused():
    rows = np.arange(6000)
    table = pd.DataFrame({"A": rows // 1000 % 2, "site": rows % 1000, "Y": np.sin(rows)})
    with pytest.raises(FateError, match="999, where the limit is 500"):
        fate("Y ~ A | C(site)", table)


def test_a_curve_may_be_named_like_a_function(fit, data, curves):
    wide = data.join(curves.set_axis([f"min_{j}" for j in range(6)], axis=1))
    np.testing.assert_allclose(fate("min ~ A | x + z", wide).params, fit.params)
