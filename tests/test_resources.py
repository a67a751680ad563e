"""What a fit does not do: load, simulate or allocate more than it needs."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from fate import FateError, fate
from fate.inference.process import GaussianProcess
from tests.studies import FORMULA, quiet, study

SCRIPT = """
import sys, numpy as np
from fate import fate
rng = np.random.default_rng(0)
data = {"A": rng.integers(2, size=99), "x": rng.normal(size=99)}
assert "Global test" in str(fate("Y ~ A | x", data, rng.normal(size=(99, 5))).summary())
print(*(name for name in ("skfda", "matplotlib", "torch", "sklearn") if name in sys.modules))
"""


def test_a_summary_from_an_array_loads_no_heavy_package():
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True
    )
    assert done.stdout.split() == []


def test_a_second_summary_or_plot_redoes_no_simulation(data, curves, monkeypatch):
    fit = fate(FORMULA, data, curves)
    for again in (False, True):
        if again:
            monkeypatch.delattr(GaussianProcess, "simulate")
        for band in ("sup-t", "multiplier", "gp-quantile"):
            assert fit.summary(band=band).tables
            fit.plot(band=band)
        fit.plot("arms"), fit.plot("pvalues"), fit.summary(alpha=0.1 if again else 0.05)


def peak(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_long_curves_never_form_a_matrix_of_times_by_times():
    data, curves = study(30, 10_000)
    fit = quiet("Y ~ A", data, curves.to_numpy(), draws=500)
    assert peak(lambda: (fit.summary(), fit.conf_band(method="multiplier"))) < 10_000**2


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Y ~ A", {"id": "id", "time": "t", "smooth": None}, "GB.*distinct times"),
        ("Y ~ A", {"id": "id", "time": "t", "grid": 10**9}, "GB.*grid="),
        ("Y ~ A | C(id)", {}, "levels.*If it is an id"),
        ("Y ~ A | C(id // 50) * C(id % 3001)", {}, "GB.*too many columns"),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_before_it_is_allocated(formula, options, message):
    rng, n = np.random.default_rng(0), 300_000
    data = pd.DataFrame({"id": range(n), "t": rng.random(n), "A": np.arange(n) % 2, "Y": range(n)})

    def refused():
        with pytest.raises(FateError, match=message):
            fate(formula, data, **options)

    assert peak(refused) < 200e6
