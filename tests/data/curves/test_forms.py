"""Every form of one data set gives one fit."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skfda import FDataBasis, FDataGrid, FDataIrregular
from skfda.representation.basis import BSplineBasis

from fate import FateError, FateWarning, fate
from tests.studies import FORMULA, assert_same, quiet, study, visits, with_gaps, words


def melted(curves):
    return curves.rename_axis("id").reset_index().melt("id", var_name="t", value_name="Y").dropna()


def irregular(curves):
    long = melted(curves).sort_values(["id", "t"])
    starts = np.flatnonzero(~long["id"].duplicated())
    return FDataIrregular(starts, long[["t"]].to_numpy(float), long[["Y"]].to_numpy())


def named(curves, pattern):
    return curves.set_axis([pattern.format(2 * j) for j in range(curves.shape[1])], axis=1)


LONG = {"id": "id", "time": "t"}
FORMS = {
    "array": lambda d, c: (d, c.to_numpy(), {"grid": c.columns}),
    "lists": lambda d, c: (d, c.to_numpy().tolist(), {"grid": list(c.columns)}),
    "masked": lambda d, c: (d, np.ma.array(c.fillna(9e9), mask=c.isna()), {"grid": c.columns}),
    "reversed grid": lambda d, c: (d, c.to_numpy()[:, ::-1], {"grid": c.columns[::-1]}),
    "FDataGrid": lambda d, c: (d, FDataGrid(c.to_numpy(), c.columns), {}),
    "FDataIrregular": lambda d, c: (d, irregular(c), {}),
    "dict": lambda d, c: (d, {"Y": c}, {}),
    "wide, shuffled": lambda d, c: (d, c.sample(frac=1, random_state=0).iloc[:, ::-1], {}),
    "wide, by id": lambda d, c: (d, c.assign(id=d.id)[::-1].reset_index(drop=True), {"id": "id"}),
    "wide, sorted as times": lambda d, c: (d, named(c, "week_{}").sort_index(axis=1), {}),
    "wide, dotted": lambda d, c: (d, named(c, "cca.{}"), {}),
    "wide, clock": lambda d, c: (d, named(c, "{:02}:30"), {}),
    "wide, nullable": lambda d, c: (d.convert_dtypes(), c.convert_dtypes(), {}),
    "wide, pivoted": lambda d, c: (d, melted(c).pivot(index="id", columns="t"), {"id": "id"}),
    "long": lambda d, c: (d, melted(c).sample(frac=1, random_state=0), LONG),
    "long, indexed": lambda d, c: (d.set_index("id"), melted(c).set_index(["id", "t"]), LONG),
    "long, labelled times": lambda d, c: (d, melted(named(c, "Week {}")), LONG),
    "long data": lambda d, c: (d.merge(melted(c)).sample(frac=1, random_state=0), None, LONG),
    "stem Y_0": lambda d, c: (d.join(named(c, "Y_{}")), None, {}),
    "stem Y.0": lambda d, c: (d.join(named(c, "Y.{}")), None, {}),
    "stem Y0m": lambda d, c: (d.join(named(c, "Y{}m")), None, {}),
    "column of arrays": lambda d, c: (d.assign(Y=list(c.to_numpy())), None, {"grid": c.columns}),
    "polars": lambda d, c: (pl.from_pandas(d), pl.from_pandas(named(c, "t{}")), {}),
    "pyarrow": lambda d, c: (pa.table(d.merge(melted(c))), None, LONG),
}


@pytest.mark.parametrize("gaps", [False, True], ids=["complete", "gaps"])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_fit(data, curves, form, gaps):
    curves = with_gaps(curves, data, "leaving") if gaps else curves
    table, given, options = FORMS[form](data.assign(id=data.index), curves)
    found = fate(FORMULA, table, given, **options)
    assert_same(found, fate(FORMULA, data, curves))
    assert_allclose(found.curves.data_matrix[:, :, 0], curves)


def test_a_basis_is_evaluated_on_the_grid(data, curves):
    basis = FDataGrid(curves.to_numpy(), curves.columns).to_basis(BSplineBasis(n_basis=4))
    grid = np.linspace(0, 1, 7)
    expected = fate(FORMULA, data, basis(grid)[:, :, 0], grid=grid)
    assert_same(fate(FORMULA, data, basis, grid=7), expected)


def test_a_plain_column_is_a_scalar_outcome(fit, data, curves):
    found = fate(FORMULA, data.assign(Y=curves[1.0]))
    assert_allclose([found.params.item(), found.bse.item()], [fit.params[1.0], fit.bse[1.0]])
    assert_allclose(found.conf_band(), found.conf_int())


def test_coordinates_are_outcomes(data, curves):
    both = FDataGrid(np.dstack([curves, -2 * curves]), curves.columns, coordinate_names=["a", "b"])
    found = fate("b + a ~ A | x", data, both)
    assert_allclose(found["b"].params, -2 * fate("Y ~ A | x", data, curves).params)


def test_several_outcomes_keep_their_own_grids_under_one_band(fit, data, curves):
    other = study(times=3, seed=1)[1]
    both = fate("Y + W ~ A | x + z", data, {"Y": curves, "W": other})
    assert_same(both["Y"], fit)
    assert_array_equal(both["W"].grid, [0, 0.5, 1])
    assert (both.conf_band().loc["Y"].upper > fit.conf_band().upper).all()
    assert both.curves["W"].data_matrix.shape == (200, 3, 1)


@pytest.mark.parametrize("smooth", ["pooled", "subject"])
@pytest.mark.parametrize(
    "convert",
    [
        lambda day: day / 365.25 + 1990,
        lambda day: day * 86_400 + 1.7e9,
        lambda day: pd.to_timedelta(day, unit="D"),
        lambda day: pd.Timestamp("2021-03-01") + pd.to_timedelta(day, unit="D"),
        lambda day: pd.Timestamp("2021-03-01", tz="Asia/Tokyo") + pd.to_timedelta(day, unit="D"),
    ],
    ids=["years", "seconds", "durations", "dates", "zoned dates"],
)
def test_the_unit_of_time_changes_only_the_labels(smooth, convert):
    long = visits().assign(t=lambda d: (d.t * 1000).round())
    days = pd.Series([200.0, 400, 500, 800])
    expected = quiet("Y ~ A | x", long, **LONG, grid=days, smooth=smooth)
    found = quiet(
        "Y ~ A | x", long.assign(t=convert(long.t)), **LONG, grid=convert(days), smooth=smooth
    )
    assert_same(found, expected, 1e-6)
    assert list(found.params.index) == list(convert(days))
    limits = convert(pd.Series([300.0, 700]))
    assert_allclose(found.average(*limits).params, expected.average(300, 700).params, 1e-6)


def test_dates_as_column_labels(fit, data, curves):
    dates = pd.date_range("2024-02-27", periods=6)
    for labels in (dates, dates.astype(str), dates.date):
        found = fate(FORMULA, data, curves.set_axis(labels, axis=1))
        assert_same(found, fit)
        assert list(found.params.index) == list(dates)


def test_two_values_at_one_time_count_as_their_mean(fit, data, curves):
    long = melted(curves)
    twice = pd.concat([long[3:], long[:3].eval("Y = Y + 1"), long[:3].eval("Y = Y - 1")])
    found = fate(FORMULA, data.assign(id=data.index), twice, **LONG)
    assert_same(found, fit)
    assert "3 values repeated a subject and time" in words(found)


def test_a_time_at_which_all_curves_are_equal(data, curves):
    found = fate(FORMULA, data, curves.assign(start=5.0).rename(columns={"start": -1.0}))
    assert found.tidy().iloc[0, 1:-2].tolist() == [0, 0, 1, 0, 0, 0, 0]
    assert found.arm(1).conf_band().iloc[0].tolist() == pytest.approx([5, 5])
    assert_allclose(found.conf_band().iloc[1:], fate(FORMULA, data, curves).conf_band(), 0, 0.01)


def test_more_times_than_subjects():
    data, curves = study(40, 300)
    found, few = quiet(FORMULA, data, curves), quiet(FORMULA, data, curves.iloc[:, :3])
    assert_allclose(found.bse.iloc[:3], few.bse)
    assert (found.conf_band().upper > found.conf_int().upper).all()


def poisoned(curves, value):
    curves = curves.astype(type(value) if value == np.inf else object)
    curves.iloc[7, 2] = value
    return curves


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda c: poisoned(c, np.inf), {}, "infinite.*subject 7 at time 0.4"),
        (lambda c: poisoned(c, "<LOD"), {}, "0.4.*'<LOD'.*row 7"),
        (lambda c: np.zeros((200, 4, 4, 2)), {}, "subjects × times"),
        (lambda c: FDataGrid(np.zeros((200, 2, 2, 2)), [[0, 1]] * 3), {}, "3 dimensions"),
        (lambda c: c.to_numpy().T, {"grid": range(6)}, r"\(6, 200\).*Transpose"),
        (lambda c: c.to_numpy().T, {}, r"200 subjects.*\(6, 200\)"),
        (lambda c: c.to_numpy()[1:], {}, r"200 subjects.*\(199, 6\)"),
        (lambda c: [[1.0] * (2 + j % 2) for j in range(200)], {}, "unequal lengths"),
        (lambda c: c.assign(site="a"), {}, "should be times"),
        (
            lambda c: c.set_axis(["1d", "2d", "3d", "1w", "2w", "3w"], axis=1),
            {},
            "mix names or units",
        ),
        (lambda c: c.set_axis([0, 1, 2, 3, 4, "4.0"], axis=1), {}, "several columns for the time"),
        (lambda c: named(c, "0,{}5"), {}, "decimal point"),
        (lambda c: c * np.nan, {}, "missing for every subject"),
        (melted, {}, "looks like a long table"),
        (melted, {"time": "t"}, "id="),
    ],
)
def test_unusable_curves_are_refused(data, curves, make, options, message):
    with pytest.raises(FateError, match=message):
        fate(FORMULA, data, make(curves), **options)


def saved(table, **options):
    return pd.read_csv(io.StringIO(table.to_csv(index=False, **options)))


@pytest.fixture
def long(data, curves):
    table = data.assign(id=data.index, A=data.A.map({0: "no", 1: "yes"})).merge(melted(curves))
    return table.assign(id="s" + table.id.astype(str))


def test_a_csv_with_stray_spaces_or_another_case_gives_the_clean_fit(long):
    expected = fate("Y ~ A | x + g", long, **LONG)
    padded = saved(long.map(lambda cell: f" {cell} "))
    assert_same(fate("Y ~ A | x + g", padded, **LONG), expected)
    shouted = long.assign(A=long.A.mask(long.index % 4 == 1, long.A.str.upper()))
    assert_same(fate("Y ~ A | x + g", saved(shouted), **LONG), expected)
    shouted = long.assign(g=long.g.mask(long.index % 4 == 1, long.g.str.upper()))
    with pytest.warns(FateWarning, match="only in case"):
        assert_same(fate("Y ~ A | x + g", saved(shouted), **LONG), expected)


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda t: saved(t, sep=";"), "sep=';'"),
        (lambda t: saved(t, sep=";", decimal=","), "sep=';'.*decimal=','"),
        (lambda t: saved(t, sep="\t"), r"sep='\\t'"),
        (lambda t: saved(t.astype({"t": float}), decimal=","), "text such as '0,.*decimal="),
        (lambda t: saved(t.rename(columns=str.upper)), "Did you mean 'ID'"),
        (lambda t: saved(t.rename(columns=" {}".format)), "Did you mean ' id'"),
        (lambda t: t.assign(id=t.id.mask(t.index == 3, "S0")), "only in letter case"),
        (lambda t: t.assign(t="01/02/2024"), "day and month"),
        (lambda t: t.assign(t="2 Jan 2024"), "pd.to_datetime"),
    ],
)
def test_a_misread_csv_names_the_cause(long, save, message):
    with pytest.raises(FateError, match=message):
        fate("Y ~ A | x + g", save(long), **LONG)


@pytest.mark.parametrize(
    "knots",
    [np.linspace(0, 1, 398), np.r_[0, np.linspace(0.501, 0.509, 9), 1]],
    ids=["many", "close"],
)
def test_a_basis_is_read_at_enough_times_to_show_a_narrow_peak(knots):
    basis, arm = BSplineBasis(knots=knots), np.arange(20) % 2
    coefficients = np.random.default_rng(0).normal(size=(20, basis.n_basis)) / 100
    coefficients[:, basis.n_basis // 2 + 1] += arm
    curves, coarse = (
        FDataBasis(basis, coefficients),
        FDataBasis(BSplineBasis(n_basis=5), coefficients[:, :5]),
    )
    fine = curves(np.linspace(0, 1, 20_001))[..., 0]
    peak = (fine[arm == 1].mean(axis=0) - fine[arm == 0].mean(axis=0)).max()
    assert fate("Y ~ A", {"A": arm}, curves).params.max() > 0.9 * peak
    assert fate("I(Y - W) ~ A", {"A": arm}, {"Y": curves, "W": coarse}).params.max() > 0.9 * peak
    assert len(fate("Y ~ A", {"A": arm}, coarse).grid) == 101


def test_a_fine_basis_keeps_the_times_of_a_covariate_on_the_usual_grid():
    rng, data = np.random.default_rng(0), pd.DataFrame({"A": np.arange(40) % 2})
    fine = FDataBasis(BSplineBasis(n_basis=60), rng.normal(size=(40, 60)))
    fit = fate("Y ~ A | P", data, {"Y": fine, "P": FDataGrid(rng.normal(size=(40, 101)))})
    assert len(fit.grid) == 101
    assert "misses some of its basis's detail" in words(fit)
