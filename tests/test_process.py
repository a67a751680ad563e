"""A call leaves the process as it found it, and its refusals and warnings point at the user."""

import sys
import threading
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_info, threadpool_limits

from fate import FateError, FateWarning, compare, fate, pool, smooth_curves
from fate._boundary import public
from fate.learners.isolation import isolated
from tests.studies import FORMULA, study, words


def settings():
    threads = [library["num_threads"] for library in threadpool_info()]
    return list(warnings.filters), warnings.showwarning, threads


@pytest.fixture(autouse=True)
def _several_threads():
    with threadpool_limits(2):
        yield


def test_a_fit_starts_no_thread_and_leaves_blas_to_the_user(monkeypatch):
    def blas_threads():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    def noting(x):
        during.append(blas_threads())
        return x

    during = []
    monkeypatch.delattr(threading.Thread, "start")
    fate("Y ~ A | noting(x)", *study(3000, 200)).summary()
    assert during
    assert all(each == blas_threads() for each in during)


def test_the_first_fit_to_start_may_be_the_first_to_end(data, curves):
    first_in, second_in, first_done = (threading.Event() for _ in range(3))

    def fit(arrived, awaited):
        class Waits(Ridge):
            def fit(self, x, y):
                arrived.set()
                assert awaited.wait(30)
                return super().fit(x, y)

        return fate(FORMULA, data, curves, outcome_model=Waits(), folds=2)

    before = settings()
    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(fit, first_in, second_in)
        assert first_in.wait(30)
        second = threads.submit(fit, second_in, first_done)
        first.result()
        first_done.set()
        second.result()
    assert settings() == before


def test_any_calls_may_overlap(fit, data, curves):
    calls = [
        lambda: fit.placebo(3),
        lambda: fit.project("C(g)").summary(),
        lambda: fit.sensitivity(benchmark="x"),
        lambda: fate(FORMULA, data, curves, outcome_model="ridge", folds=2),
    ]
    before, interval = settings(), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        for _ in range(3):
            with ThreadPoolExecutor(4) as threads:
                list(threads.map(lambda call: call(), calls))
            assert settings() == before
    finally:
        sys.setswitchinterval(interval)


def test_an_interrupt_at_any_call_or_return_leaves_nothing_changed():
    @public
    def fit():
        return isolated(lambda: warnings.warn("heard", stacklevel=1), {})[1]

    def interrupt_at(step):
        def profile(frame, event, _):
            in_fate = frame.f_globals.get("__name__", "").startswith("fate.")
            if in_fate and event in ("call", "return") and next(steps) == step:
                raise KeyboardInterrupt

        steps = count()
        return profile

    heard, before = fit(), settings()
    for step in count():
        sys.setprofile(interrupt_at(step))
        try:
            fit()
            break
        except KeyboardInterrupt:
            pass
        finally:
            sys.setprofile(None)
        assert settings() == before
        assert fit() == heard == [(UserWarning, "heard")]
    assert step > 30


@pytest.mark.parametrize("category", [FutureWarning, DeprecationWarning])
def test_a_learners_deprecation_goes_through_the_filters_and_into_no_summary(
    data, curves, category
):
    class Outdated(Ridge):
        def fit(self, x, y):
            warnings.warn("soon gone", category, stacklevel=1)
            return super().fit(x, y)

    with pytest.warns(category, match="soon gone") as caught:
        fit = fate(FORMULA, data, curves, outcome_model=Outdated(), folds=2)
    assert {each.filename for each in caught} == {__file__}
    assert "soon gone" not in words(fit)


@pytest.mark.parametrize(
    "refused",
    [
        lambda fit: fate("Y ~ A | absent", *study()),
        lambda fit: fit.by("absent"),
        lambda fit: fit["absent"],
        lambda fit: fit / 0,
        lambda fit: fit.summary().as_latex(label="{"),
        lambda fit: fit.sensitivity().tidy(alpha=2),
        lambda fit: fate("Y ~ 1", *study()).propensity_fit,
        lambda fit: compare(fit, 3),
        lambda fit: pool([fit]),
        lambda fit: smooth_curves(np.ones((3, 4)), penalty=-1),
    ],
)
def test_a_refusal_shows_only_the_users_lines(fit, refused):
    with pytest.raises(FateError) as caught:
        refused(fit)
    assert {frame.filename for frame in traceback.extract_tb(caught.tb)} == {__file__}
    assert "".join(traceback.format_exception(caught.value)).count("Traceback") == 1


def test_a_warning_points_at_the_users_line(data, curves):
    with pytest.warns(FateWarning, match="is a logarithm") as caught:
        fate("log(Y + 20) ~ A", data, curves).ratio()
    assert caught[0].filename == __file__
