"""What users see and paste: the peak's row, digits, labels and the limits of a plot."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from skfda import FDataGrid

from fate import compare, fate
from fate._numbers import time_texts
from tests.studies import study, words

ARMS = pd.DataFrame({"A": np.arange(60) % 2, "B": np.arange(60) // 2 % 2})


def noise(*shape):
    return np.random.default_rng(0).normal(size=(60, *shape))


def test_the_peak_is_the_largest_effect_and_not_the_surest():
    y = noise(40)
    y[:, 7] = y[:, 7] / 100 + ARMS.A
    y[:, 27] = 3 * y[:, 27] - 5 * ARMS.A
    fit = fate("Y ~ A", ARMS, y, grid=range(40))
    for table in (fit.summary(), fit.table()):
        assert re.findall(r"^(\d+) \(peak\)", table.as_text(), re.M) == ["27"]


def test_a_ratios_peak_is_the_largest_on_the_log_scale():
    y = 10 + noise(40) / 10
    y[:, [7, 27]] *= np.array([[1, 1], [1.8, 0.4]])[ARMS.A]
    assert "27 (peak)" in words(fate("Y ~ A", ARMS, y, grid=range(40)).ratio())


@pytest.mark.parametrize("scale", [1e-30, 1e-7, 1e-4, 1e-3, 1e5, 1e6, 1e8, 1e30])
def test_no_number_is_broken_across_lines(scale):
    fit = fate("Y ~ A | B", ARMS, (noise(30) - 3 * ARMS[["A"]].to_numpy()) * scale)
    for table in (fit.summary(), fit.table(), compare(fit, -fit, fit), fit.sensitivity().summary()):
        text = table.as_text()
        assert not re.search(
            r"\de[-+]?\d", re.sub(r"of\s+1e-?\d+|1e-?\d+ *($|\s1e)", "", text, flags=re.M)
        )
        assert all(line.count("[") == line.count("]") for line in text.splitlines())


@pytest.mark.parametrize(
    ("times", "texts"),
    [
        ([0.025, 0.125, 1], ["0.025", "0.125", "1.000"]),
        (np.float32([0.1, 0.25]), ["0.10", "0.25"]),
        ([0, 1 / 3, 2 / 3], ["0.0", "0.3", "0.7"]),
        ([1e-5, 2.5e-5], ["0.000010", "0.000025"]),
        (pd.to_timedelta(["12h", "36h"]), ["12:00:00", "36:00:00"]),
    ],
)
def test_times_have_the_digits_that_they_need(times, texts):
    assert time_texts(pd.Index(times)) == texts


def test_the_peaks_time_has_the_digits_of_the_other_rows():
    times = np.r_[0.25, np.arange(4, 401, 4)]
    y = noise(101) + 5 * np.outer(ARMS.A, times == 192)
    rows = re.findall(
        r"^\d+\.?(\d*) ", repr(fate("Y ~ A", ARMS, y, grid=times).window(4, 400)), re.M
    )
    assert set(rows) == {""}


def test_durations_and_a_factorial_surface_print():
    hours = pd.timedelta_range("0h", periods=25, freq="h")
    fit = fate("Y ~ A", ARMS, noise(25) + ARMS[["A"]].to_numpy(), grid=hours)
    assert all("24:00:00" in words(table) for table in (fit, fit.table(), compare(fit)))
    images = noise(3, 4) + 2 * ARMS.A.to_numpy()[:, None, None]
    assert "A: 1 vs 0: above zero on 100% of the surface" in words(fate("Y ~ A * B", ARMS, images))


def test_dollar_signs_stay_text_in_any_plot():
    data = pd.DataFrame({"pay_$": np.arange(60) % 3, "fee_$": ARMS.A})
    fit = fate("Y ~ `pay_$` * `fee_$`", data, noise(4))
    for panels in (fit.plot(), fit.average().plot(label="$_$"), fit.plot("pvalues", label="$_$")):
        np.ravel(panels)[0].figure.canvas.draw()


@pytest.mark.parametrize("label", ["=1+1", "+1+1", "-1+1", "@SUM(A1)"])
def test_a_label_is_no_spreadsheet_formula_and_a_number_stays_one(label):
    table = fate("Y ~ A", {"A": ARMS.A.map({0: "control", 1: label})}, noise(3) - 2).table()
    for text in (table.as_csv(), table.tables[0].as_csv()):
        cells = [cell for row in csv.reader(io.StringIO(text)) for cell in row]
        assert {cell for cell in cells if cell.startswith("'")} == {f"'{label}"}
        assert any(cell.startswith("-") for cell in cells)


def test_a_spike_of_the_band_is_cut_off_and_said_to_be():
    y = noise(40)
    assert not fate("Y ~ A", ARMS, y).plot().texts
    y[:, 20] = 100 * (y[:, 20] - pd.Series(y[:, 20]).groupby(ARMS.A).transform("mean"))
    fit = fate("Y ~ A", ARMS, y)
    ax = fit.plot()
    assert -10 < ax.get_ylim()[0] < fit.params.min() < fit.params.max() < ax.get_ylim()[1] < 10
    assert [text.get_text() for text in ax.texts] == ["The axis cuts the band off"]


def test_one_wide_panel_keeps_its_scale_to_itself():
    group, y = np.arange(60) // 20, noise(20)
    y[group == 2] += 50 * np.repeat(noise()[:10], 2)[:, None]
    first, second, wide = fate("Y ~ A", ARMS.assign(g=group), y).by("g").plot()
    assert first.get_ylim() == second.get_ylim()
    assert np.ptp(wide.get_ylim()) > 5 * np.ptp(first.get_ylim())


@pytest.mark.parametrize("given", ["height (cm)", "cm"])
def test_the_curves_unit_reaches_the_axis(given):
    fit = fate("height ~ A", ARMS, FDataGrid(100 + noise(5), coordinate_names=[given]))
    assert fit.plot().get_ylabel() == "Treatment effect: height (cm)"
    assert fit.plot("curves")[0].get_ylabel() == "height (cm)"
    assert fit.to_fdata().coordinate_names == fit.curves.coordinate_names == ("height (cm)",)
    assert fit.ratio().plot().get_ylabel() == "Ratio of means: height"


def test_the_exponential_of_a_logarithm_is_named_for_what_it_is():
    data, curves = study()
    fit = fate("log(nox) ~ A", data, np.exp(curves))
    assert fit.exp().plot().get_ylabel() == "Ratio of geometric means: nox"
    assert fit.arm(1).exp().plot().get_ylabel() == "Geometric mean: nox"
    plain = fate("Y ~ A", data, curves)
    assert plain.exp().plot().get_ylabel() == "Exponentiated treatment effect: Y"
