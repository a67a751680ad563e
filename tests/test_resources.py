"""What a fit does not do: load, simulate or allocate more than it needs."""

import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest

from fate import FateError, compare, fate, smooth_curves
from fate.formula.specification import check_expansion
from fate.inference.process import GaussianProcess
from tests.studies import FORMULA, quiet, study, with_gaps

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
        ("Y ~ A", {"id": "id", "time": "t", "grid": 10**5}, "GB.*grid="),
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


CROSSED = [f"I(x + {j})" for j in range(25)]
BEYOND_A_LIMIT = {
    "takes 1 to 10,000": [
        lambda fit: fit.summary(at=[]),
        lambda fit: fit.table(at=[]),
        lambda fit: compare(fit, at=range(10**12)),
        lambda fit: quiet(FORMULA, study()[0], with_gaps(*study()[::-1], "leaving")).tipping(
            shifts=range(10**9)
        ),
    ],
    "more than helps": [
        lambda fit: fit.placebo(10**9),
        lambda fit: fit.placebo(n_jobs=10**9),
        lambda fit: fit.conf_band(method="fast-fair", intervals=10**9),
        lambda fit: fate(FORMULA, *study(), repeats=10**9),
    ],
    "10,000 terms": [
        lambda fit: fate("Y ~ A | " + "*".join(CROSSED), *study()),
        lambda fit: fate("Y ~ A | z + " + ":".join(f"(x + {term})" for term in CROSSED), *study()),
        lambda fit: fit.project("*".join(CROSSED)),
    ],
    "1,000,000 products": [
        lambda fit: fate("Y ~ A | (x + z)^1000000000", *study()),
        lambda fit: fate("Y ~ A | x ** 1000000000", *study()),
        lambda fit: fate(f"Y ~ A | ({'+'.join(CROSSED)})**12", *study()),
    ],
    "about 300": [
        lambda fit: fate(f"Y ~ A | I({'+'.join(['x'] * 3000)})", *study()),
        lambda fit: fate(f"I({'+'.join(['Y'] * 400)}) ~ A", *study()),
        lambda fit: fit.by("*".join(["abs(x)"] * 3000)),
    ],
    "limit is 100,000": [
        lambda fit: fate("Surv(exp(z), x > -1) ~ A", study()[0], grid=10**6),
        lambda fit: fate("Surv(exp(z), x > -1) ~ A", study()[0], grid=range(10**12)),
        lambda fit: smooth_curves(study()[1], grid=10**6),
    ],
    "limit is 500": [
        lambda fit: fate("Y ~ A | poly(x, 10^9)", *study()),
        lambda fit: fate("Y ~ A | cut(x, 10^9)", *study()),
    ],
    "OverflowError": [lambda fit: fate("Y ~ A | I(x * 9^9^9)", *study())],
}


@pytest.mark.parametrize(
    ("message", "call"), [(text, call) for text, calls in BEYOND_A_LIMIT.items() for call in calls]
)
def test_a_call_beyond_a_limit_is_refused_before_any_work(fit, message, call):
    def refused():
        with pytest.raises(FateError, match=message):
            call(fit)

    assert peak(refused) < 50e6


def test_many_plain_terms_and_their_pairs_are_within_the_limits():
    assert check_expansion(" + ".join(f"x{j}" for j in range(20_000))) == 20_000
    assert check_expansion("( a + b + c ) ** 2 + d * ( e + f ) : g") == 6 + 5
