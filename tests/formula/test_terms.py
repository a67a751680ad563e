"""R's spellings give the fit that the same columns, computed by hand, give."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from fate import FateError, FateWarning, fate
from tests.studies import FORMULA, assert_same, words


def natural_splines(x):
    """The truncated power basis of Hastie, Tibshirani and Friedman (2009), section 5.2.1."""
    knots = np.quantile(x, [0, 1 / 3, 2 / 3, 1])
    cubes = np.maximum(x.to_numpy()[:, None] - knots, 0) ** 3
    d = (cubes[:, :3] - cubes[:, 3:]) / (knots[3] - knots[:3])
    return [x, d[:, 0] - d[:, 2], d[:, 1] - d[:, 2]]


def b_splines(x):
    knots = [x.min()] * 4 + [x.median()] + [x.max()] * 4
    return BSpline.design_matrix(x, knots, 3).toarray().T[1:]


TERMS = {
    "I(age^2)": lambda d: [d.age**2.0],
    "I(age**2)": lambda d: [d.age**2.0],
    "I(age // 10) + I(age %% 7) + I(age %/% 30)": lambda d: [d.age // 10, d.age % 7, d.age // 30],
    "(x + z)**2": lambda d: [d.x, d.z, d.x * d.z],
    "{age^2}": lambda d: [d.age**2.0],
    "I(-x^2 + age)": lambda d: [d.age - d.x**2],
    "(x + z)^2": lambda d: [d.x, d.z, d.x * d.z],
    "x * g": lambda d: [d.x, d.g == "v", d.x * (d.g == "v")],
    "x + z - z": lambda d: [d.x],
    "factor(k)": lambda d: [d.k == 1, d.k == 2],
    "as.factor(k)": lambda d: [d.k == 1, d.k == 2],
    "relevel(factor(k), ref=2)": lambda d: [d.k == 1, d.k == 2],
    "splines::ns(x, 3)": lambda d: natural_splines(d.x),
    "I(x > median(x)) + I(z / sd(z))": lambda d: [d.x > d.x.median(), d.z],
    "C + C(k)": lambda d: [d.C, d.k == 1, d.k == 2],
    "sqrt(age)": lambda d: [d.age**0.5],
    "log(bdi.pre)": lambda d: [np.log(d["bdi.pre"])],
    "np.log(age)": lambda d: [np.log(d.age)],
    "ns(x, 3)": lambda d: natural_splines(d.x),
    "ns(x, df=3)": lambda d: natural_splines(d.x),
    "bs(x, df=4)": lambda d: b_splines(d.x),
    "poly(x, 2)": lambda d: [d.x, d.x**2],
    "scale(x) + center(z)": lambda d: [d.x, d.z],
    "`my col` + größe + class": lambda d: [d["my col"], d["größe"], d["class"]],
    "log(`my col`)": lambda d: [np.log(d["my col"])],
    "I(x > 0 & z > 0)": lambda d: [(d.x > 0) & (d.z > 0)],
    "I(x > 0 | !(z > 0))": lambda d: [(d.x > 0) | (d.z <= 0)],
    "I(k %in% c(0, 2))": lambda d: [d.k != 1],
    "ifelse(g == 'u', x, z)": lambda d: [np.where(d.g == "u", d.x, d.z)],
    "when": lambda d: [d.age],
}


@pytest.fixture
def table(data):
    rng = np.random.default_rng(3)
    data[["C", "bdi.pre", "my col", "größe", "class"]] = rng.uniform(1, 9, (len(data), 5))
    age = rng.integers(20, 90, len(data)).astype(np.int8)  # whose square overflows
    when = pd.Timestamp("2020-01-01") + pd.to_timedelta(age, unit="D")
    return data.assign(age=age, k=np.arange(len(data)) % 3, when=when)


@pytest.mark.parametrize("term", TERMS)
def test_terms_mean_what_they_mean_in_r(table, curves, term):
    columns = np.column_stack(list(TERMS[term](table.astype({"age": float})))).astype(float)
    by_hand = pd.DataFrame(columns).add_prefix("v").assign(A=table.A)
    assert_same(fate(f"Y ~ A | {term}", table, curves), fate("Y ~ A | .", by_hand, curves))


def test_the_callers_functions_and_variables_are_in_scope(fit, data, curves):
    def halve(values):
        return values / 2

    shift, other = 3, data["z"].to_numpy()  # noqa: F841
    assert_same(fate("Y ~ A | halve(x + shift) + other", data, curves), fit)


def test_a_column_comes_before_a_variable_of_the_same_name(fit, data, curves):
    x = np.zeros(len(data))  # noqa: F841
    assert_same(fate(FORMULA, data, curves), fit)


@pytest.mark.parametrize("name", ["1", "0", "1.0", "-1", "1e3"])
@pytest.mark.parametrize("column", ["z", "g"])
def test_a_covariate_may_be_named_like_a_number(data, curves, name, column):
    renamed = data.rename(columns={column: name})
    for terms in ("{} + x", "x * {}"):
        expected = fate("Y ~ A | " + terms.format(column), data, curves)
        fit = fate("Y ~ A | " + terms.format(f"`{name}`"), renamed, curves)
        assert_same(fit, expected)
        assert "Dropped as" not in words(fit)
        names = [label.replace(column, name) for label in expected.outcome_fit[0]]
        assert list(fit.outcome_fit[0]) == names
    assert_same(fit.project(f"`{name}`"), expected.project(column))


def test_the_dot_leaves_out_columns_with_other_roles(data, curves):
    table = data[["x", "z", "A"]].assign(who=data.index, c=data.index // 2, w=1 + data.index % 3)
    table = table.join(curves.set_axis([f"Y_{j}" for j in range(6)], axis=1))
    options = {"id": "who", "cluster": "c", "weights": "w"}
    assert_same(fate("Y ~ A | .", table, **options), fate(FORMULA, table, **options))


def test_each_model_takes_its_own_covariates(data, curves):
    fit = fate("Y ~ A | x + z | g", data, curves)
    assert list(fit.outcome_fit[0]) == ["Intercept", "x", "z"]
    assert list(fit.propensity_fit.params.index) == ["Intercept", "g[T.v]"]


def test_outcome_and_treatment_may_be_expressions(fit, data, curves):
    table = data.assign(dose=data.A * 2.5)
    assert_same(fate("log(Y) ~ I(dose > 0) | x + z", table, np.exp(curves)), fit)


def test_change_from_baseline(fit, data, curves):
    assert_same(fate("I(Y - z) ~ A | x + z", data, curves.add(data.z, axis=0)), fit)


def test_constant_and_collinear_covariates_are_dropped_by_name(fit, data, curves):
    table = data.assign(one=7.0, both=data.x - 2 * data.z, same="a")
    found = fate("Y ~ A | one + x + z + both + same", table, curves)
    assert_same(found, fit)
    assert all(repr(name) in words(found) for name in ("one", "both", "same"))


def test_covariates_on_wild_scales(data, curves):
    table = data.assign(cents=5e6 + 2e6 * data.x, tiny=data.z * 1e-12)
    wild = fate("Y ~ A | cents + I(cents^2) + I(cents^3) + tiny", table, curves)
    assert_same(wild, fate("Y ~ A | x + I(x^2) + I(x^3) + z", table, curves))


@pytest.mark.parametrize(
    "dtype", ["string", "string[pyarrow]", object, pd.CategoricalDtype(["unused", "v", "u"])]
)
def test_text_is_a_factor_in_any_dtype(data, curves, dtype):
    expected = fate("Y ~ A | x + v", data.assign(v=(data.g == "v") * 1), curves)
    assert_same(fate("Y ~ A | x + g", data.astype({"g": dtype}), curves), expected)


def test_two_encodings_of_one_accent_are_one_level(data, curves):
    accent = np.where(data.index % 3, "\u00e9", "e\u0301")
    with pytest.warns(FateWarning, match="merged"):
        found = fate("Y ~ A | g", data.assign(g=data.g + accent), curves)
    assert_same(found, fate("Y ~ A | g", data, curves))


def test_spellings_of_one_level_are_merged(data, curves):
    messy = data.assign(g=data.g.where(data.index % 5 > 0, " " + data.g.str.upper()))
    with pytest.warns(FateWarning, match="only in case"):
        found = fate("Y ~ A | g", messy, curves)
    assert_same(found, fate("Y ~ A | g", data, curves))


@pytest.mark.parametrize("holders", [lambda d: d.index == 7, lambda d: (d.A == 0) & (d.index < 30)])
def test_a_rare_level_warns_once_and_no_relevelling_changes_the_fit(data, curves, holders):
    fits = []
    for label, shift in [("a", 0), ("zz", 1000)]:  # first or last in the alphabet
        with pytest.warns(FateWarning) as heard:
            table = data.assign(g=data.g.mask(holders(data), label))
            fits.append(fate("Y ~ A | x + g", table, curves + shift))
        assert sum(f"g = {label!r}" in str(w.message) for w in heard) == 1
    assert_same(*fits, 1e-6)


def test_fpc_gives_the_leading_principal_component_scores(data, curves):
    rng = np.random.default_rng(2)
    before = np.outer(data.x, np.arange(9)) + rng.normal(size=(len(data), 9))
    root = np.sqrt([0.5, *[1] * 7, 0.5])
    scores = np.linalg.svd((before - before.mean(axis=0)) * root)[0][:, :2]
    found = fate("Y ~ A | fpc(pre, 2)", data, {"Y": curves, "pre": pd.DataFrame(before)})
    assert_same(found, fate("Y ~ A | a + b", data.assign(a=scores[:, 0], b=scores[:, 1]), curves))


def test_fpc_counts_the_curves_that_it_drops_or_fills(data, curves):
    before = pd.DataFrame(np.random.default_rng(2).normal(size=(len(data), 9)))
    before.iloc[0], before.iloc[1:4, 3] = np.nan, np.nan
    found = fate("Y ~ A | fpc(pre, 2)", data, {"Y": curves, "pre": before})
    assert found.dropped["reason"].to_dict() == {0: "missing pre"}
    assert "3 curves had gaps" in words(found)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Y ~ A + x", r"'Y ~ A \| x'"),
        ("Y ~ A | agee", "Did you mean 'age'"),
        ("Y ~ A | log(bdi.pree)", "Did you mean 'bdi.pre'"),
        ("Y ~ a | x", "Did you mean 'A'"),
        ("Y ~ A | log(k)", r"'log\(k\)' is infinite or undefined in 67 rows"),
        ("Y ~ A | x + A", "'A' belongs to the treatment"),
        ("Y ~ A | x * A", "'A' belongs to the treatment"),
        ("Y ~ A | x + Y", "'Y' belongs to the outcome"),
        ("Y ~ A | x - 1", "intercept"),
        ("Y ~ A | nothing(x)", r"calls nothing\(\)"),
        ("Y ~ A | log(x", "unclosed bracket"),
        ("Y ~ A | x +", "cannot be read"),
        ("Y ~ A | x | z | g", "should read"),
        ("Y | x", "one '~'"),
        ("Y ~ A | x + (1 | g)", "cluster="),
        ("Y ~ C(A, Treatment(1))", "control="),
        ("I(Y > 99) ~ A", "one value throughout"),
        ("Y + Y ~ A", "twice"),
        ("log(Y) ~ A", "infinite or undefined.*first for subject"),
        ("Y ~ A | C(x)", "200 levels among 200 subjects"),
    ],
)
def test_a_bad_formula_names_its_fault(table, curves, formula, message):
    with pytest.raises(FateError, match=message):
        fate(formula, table, curves)


@pytest.mark.parametrize(
    ("spell", "shown"),
    [
        (lambda x: x.round(2).astype(str).str.replace(".", ","), ","),
        (lambda x: (x.abs() * 99 + 100).astype(int).astype(str).radd("1 "), "'1 "),
        (lambda x: x.astype(str).mask(x.index == 4, "n/a"), "'n/a'"),
        (lambda x: x.astype("string"), "text such as"),
    ],
)
def test_numbers_read_as_text_are_refused(data, curves, spell, shown):
    with pytest.raises(FateError, match=f"'x' should hold numbers.*{shown}"):
        fate(FORMULA, data.assign(x=spell(data.x)), curves)


@pytest.mark.parametrize("median", ["median(Y)", "np.median(Y)", "quantile(Y, 0.5, na.rm=TRUE)"])
def test_a_statistic_of_the_outcome_leaves_its_gaps_out(data, curves, median):
    curves.iloc[:9, 2] = np.nan
    above = (curves > np.nanmedian(curves)).where(curves.notna()).astype(float)
    assert_same(fate(f"I(Y > {median}) ~ A | x", data, curves), fate("Y ~ A | x", data, above))


def test_an_outcome_may_compare_labels(data):
    data["g"] = data.g.mask(data.index < 9)
    expected = fate("Y ~ A | x", data.assign(Y=data.g.map({"u": 1, "v": 0})))
    assert_same(fate("I(g == 'u') ~ A | x", data), expected)
    with pytest.raises(FateError, match=r"I\(g == \.\.\.\)"):
        fate("g ~ A | x", data)
    with pytest.raises(FateError, match="'g' belongs to the outcome"):
        fate("I(g == 'u') ~ A | g", data)


def test_cbind_is_several_outcomes(data):
    assert_same(fate("cbind(x, z) ~ A", data), fate("x + z ~ A", data))
