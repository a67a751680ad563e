"""Tables from SAS transport files, as `pandas.read_sas` gives them, and ADaM's habits."""

import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from fate import FateError, fate
from tests.studies import advice, assert_same, quiet, words


@pytest.fixture
def table():
    rng, n = np.random.default_rng(0), 150
    data = pd.DataFrame(
        {
            "ID": [f"P-{i:03d}" for i in range(n)],
            "ARM": rng.choice(["Placebo", "Drug"], n),
            "SMOKER": rng.choice(["Y", "N"], n),
            "SITE": rng.choice(["701", "006", "012"], n),
            "CIGS": rng.integers(30, size=n) * rng.integers(2, size=n),
            "AVAL": rng.integers(1, 400, n),
            "CNSR": rng.integers(2, size=n),
            "W": rng.integers(4, size=n),
        }
    )
    return data.assign(**{f"Y_{t}": rng.poisson(1 + data.CIGS / 9) for t in range(3)})


@pytest.fixture
def through_sas(tmp_path):
    def written_and_read(table):
        pyreadstat.write_xport(table, tmp_path / "table.xpt", file_format_version=5)
        return pd.read_sas(tmp_path / "table.xpt", encoding=None)

    return written_and_read


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("Y ~ ARM | cut(CIGS, c(-1, 0, 15, 40))", {}),
        ("Y ~ ARM | I(SMOKER == 'Y') + C(SITE)", {"control": "Drug", "id": "ID"}),
        ("I(Y > 0) ~ I(CIGS > 0) | SMOKER", {"weights": "W"}),
        ("Surv(AVAL, CNSR == 0) ~ ARM", {"cluster": "ID"}),
    ],
)
def test_a_transport_file_gives_the_same_fit(table, through_sas, formula, options):
    read = through_sas(table)
    before = read.copy()
    assert_same(fate(formula, read, **options), fate(formula, table, **options))
    pd.testing.assert_frame_equal(read, before)


def test_later_questions_and_separate_curves_are_cleaned_too(table, through_sas):
    long = table.melt("ID", ["Y_0", "Y_1", "Y_2"], "VISIT", "Y")
    people = table[["ID", "ARM", "SMOKER", "CIGS"]]
    expected, found = (
        fate("I(Y > 0) ~ ARM", read(people), read(long), id="ID", time="VISIT")
        for read in (pd.DataFrame, through_sas)
    )
    for groups in ("SMOKER", "CIGS > 0"):
        assert_same(found.by(groups), expected.by(groups))
        assert found.by(groups).params.index.equals(expected.by(groups).params.index)
    assert_same(found.arm("Drug"), expected.arm("Drug"))


def test_only_that_exact_value_is_zero_and_it_is_counted(table):
    tiny = np.where(table.CIGS > 0, 1e-80, 16.0**-65)
    for fit in (
        fate("I(Y > 0) ~ 1", table[["ARM"]], np.column_stack([tiny, tiny[::-1]])),
        fate("I(tiny > 0) + I(rev > 0) ~ 1", table.assign(tiny=tiny, rev=tiny[::-1])),
    ):
        assert_allclose(fit.params, (table.CIGS > 0).mean())
        assert f"{2 * (table.CIGS == 0).sum()} values of 5.4e-79" in words(fit)


def test_the_logarithm_of_such_a_zero_is_refused(table, through_sas):
    with pytest.raises(FateError, match="log"):
        fate("Y ~ ARM | log(CIGS)", through_sas(table))


@pytest.mark.parametrize("flag", ["CNSR", "censored", "is_censored"])
@pytest.mark.parametrize("reasons", [1, 2])
def test_a_censoring_flag_leads_to_its_zeros(table, flag, reasons):
    data = table.assign(**{flag: table.CNSR * (1 + table.index % reasons)})
    outcome = advice(r"write (Surv\(.*?\))", lambda: fate(f"Surv(AVAL, {flag}) ~ ARM", data))
    expected = fate("Surv(AVAL, died) ~ ARM", table.assign(died=1 - table.CNSR))
    assert_same(fate(f"{outcome} ~ ARM", data), expected)


def test_a_few_whole_numbers_as_text_are_categories(table):
    found = fate("Y ~ ARM | SITE", table)
    assert_same(found, fate("Y ~ ARM | C(SITE)", table))
    term = advice(r"For a number, write (\S+)\.", lambda: found)
    assert_same(
        fate(f"Y ~ ARM | {term}", table),
        quiet("Y ~ ARM | n", table.assign(n=table.SITE.astype(int))),
    )


@pytest.mark.parametrize("text", [lambda d: d.AVAL.astype(str), lambda d: (d.W / 2).astype(str)])
def test_other_numbers_as_text_are_still_refused(table, text):
    with pytest.raises(FateError, match="text"):
        fate("Y ~ ARM | age", table.assign(age=text))


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_a_duration_is_read_in_days(table, library):
    formula = "Surv(AVAL, CNSR == 0) ~ ARM"
    found = fate(formula, library(table.assign(AVAL=pd.to_timedelta(table.AVAL * 24, "h"))))
    assert_same(found, fate(formula, table))
    assert "read in days" in words(found)
