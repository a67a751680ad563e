"""table(), the summary's rows, and the stretches where the band leaves out zero."""

import csv
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fate import FateError, fate
from tests.studies import FORMULA, quiet, study, visits, with_gaps, words


def cells(table):
    """The first table as text, with the times filled down."""
    rows = [row for row in csv.reader(io.StringIO(table.as_csv())) if len(row) > 1]
    frame = pd.DataFrame(rows[1:], columns=rows[0])
    frame.iloc[:, 0] = frame.iloc[:, 0].replace("", None).ffill()
    return frame


def numbers(texts):
    return np.array([re.findall(r"-?[\d.]+", text) for text in texts], float)


@pytest.mark.parametrize("arms", [2, 4])
def test_it_joins_the_arms_and_the_contrasts(arms):
    data, curves = study(300, arms=arms)
    fit = quiet(FORMULA, data, with_gaps(curves.sub(data.A, axis=0), data, "leaving"))
    table = cells(fit.table()).query("time != 'average'")
    for arm in range(arms):
        rows, means = table[str(arm) == table.A], fit.arm(arm).tidy()
        assert_allclose(numbers(rows["mean (SE)"]), means[["estimate", "std_error"]], atol=0.0051)
        assert list(rows.n.astype(int)) == list(means.n_observed)
        if arm:
            effect = fit.tidy().query(f"contrast == {arm}") if arms > 2 else fit.tidy()
            assert_allclose(numbers(rows["95% CI"]), effect[["conf_low", "conf_high"]], atol=0.0051)
            assert_allclose(numbers(rows.p)[:, 0], effect.p_value, atol=0.00051)
            excludes_zero = (effect.band_low > 0) | (effect.band_high < 0)
            assert list(numbers(rows["adj. p"])[:, 0] < 0.05) == list(excludes_zero)


def test_restricted_means_have_one_horizon_in_all_arms():
    data = study(300, arms=3)[0].assign(event=lambda d: d.g == "u")
    data["time"] = np.minimum(10 * np.exp(data.z), 10 + 5 * data.A)
    last = cells(fate("Surv(time, event) ~ A", data).table(at=[2, 5])).query("time == 'RMST'")
    means = numbers(last["survival (SE)"])[:, 0]
    assert_allclose(means[1:] - means[0], numbers(last.difference[1:])[:, 0], atol=0.016)


DESIGNS = {
    "mean": lambda d, y: fate("Y ~ 1", d, y),
    "one value": lambda d, y: fate("z ~ A | x", d),
    "two outcomes": lambda d, y: fate("Y + z ~ A | x", d, {"Y": y}),
    "factorial": lambda d, y: fate("Y ~ A * I(z > 0)", d, y),
    "within": lambda d, y: fate("Y ~ A", d.assign(A=d.index % 2), y, within=d.index // 2),
    "spline dose": lambda d, y: fate("Y ~ dose(z, df=2) | x", d, y),
    "exposure": lambda d, y: fate("z ~ dose(Y, df=3)", d, y),
    "pooled": lambda d, y: fate("Y ~ A", visits(80), id="id", time="t"),
    "surface": lambda d, y: fate(
        "Y ~ A", d, y.to_numpy().reshape(-1, 2, 3), grid=([0, 1], [0, 1, 2])
    ),
    "no variance": lambda d, y: fate(FORMULA, d, y, estimator="or", outcome_model="ridge", folds=2),
}


@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_has_it_in_every_format(data, curves, design):
    fit = DESIGNS[design](data, curves)
    table, average = fit.table(), fit.average().params.iloc[0]
    assert max(map(len, table.as_text().splitlines())) <= 78
    for text in (table.as_text(), table.as_html(), table.as_markdown(), table.as_latex("Table")):
        shown = np.array(re.findall(r"\d+\.\d+", text), float)
        assert np.abs(shown - abs(average)).min() <= 0.0051
        assert not re.search(r"\bnan\b", text)


def test_a_summary_shows_sixteen_visits():
    data, curves = study(times=16)
    rows = cells(fate(FORMULA, data, curves.set_axis(range(16), axis=1)).table())
    assert list(rows.time.unique()) == [*map(str, range(16)), "average"]


@pytest.fixture
def spiked(data):
    curves = np.random.default_rng(0).normal(size=(len(data), 101))
    curves[:, 32:35] += np.outer(data.A, [1.5, 3, 2])
    curves[:, 76] -= 1.2 * data.A
    return fate("Y ~ A", data, curves, grid=range(101))


def test_a_peak_between_the_round_times_is_shown(spiked):
    assert f"33 (peak) {spiked.params[33]:.3f}" in words(spiked)
    assert "33 (peak)" in words(spiked.table())
    assert "peak" not in words(spiked.summary(at=[10, 20]))
    assert "peak" not in words(spiked.arm(1))


def test_each_stretch_has_its_peak_and_is_marked(spiked):
    stretches = spiked.significant()
    assert stretches[["start", "stop", "peak_time"]].to_numpy().tolist() == [[32, 34, 33], [76] * 3]
    assert_allclose(stretches.peak, spiked.params[[33, 76]])
    bars = spiked.plot().patches
    assert [(bar.get_x(), bar.get_width()) for bar in bars] == [(32, 2), (76, 0)]


def test_a_peaks_pvalue_is_the_level_at_which_the_band_reaches_zero(data, curves):
    fit = fate("Y ~ A | x", data, curves.sub(1.25 * data.A, axis=0))
    ((time, p),) = fit.significant(0.2).query("sign > 0")[["peak_time", "p_value"]].to_numpy()
    assert fit.conf_band(0.9 * p).lower[time] < 0 < fit.conf_band(1.1 * p).lower[time]


def test_the_formula_and_the_number_of_curves_drawn(data, fit):
    assert fit.formula == FORMULA
    for n, drawn in ((3, 3), (None, (data.A == 0).sum())):
        assert f"{drawn} of" in fit.plot("curves", n=n)[0].get_title("left")
    with pytest.raises(FateError, match="n="):
        fit.plot(n=3)
