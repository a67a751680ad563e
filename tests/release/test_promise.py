"""A program written against a release keeps working, and keeps its numbers if it names `folds`."""

import json

import numpy as np
import pytest

from tests.release.calls import CALLS, RECORD, name_of, numbers, signatures
from tests.studies import FORMULA, quiet, study, visits, with_gaps

RECORDED = json.loads(RECORD.read_text("utf-8"))
IMPROVED_DEFAULTS = {
    ("fate.fate", "dropout"),
    ("fate.fate", "folds"),
    ("estimate.test", "null"),
    ("fit.test", "null"),
}
KEYWORD_ONLY = "3"


@pytest.mark.parametrize("call", CALLS, ids=name_of)
def test_estimates_and_standard_errors_are_the_released_ones(call):
    found = numbers(call)
    for name, expected in RECORDED[name_of(call)].items():
        np.testing.assert_allclose(found[name], expected, 1e-6, 1e-8, err_msg=name)


def test_released_names_take_the_released_arguments():
    found = signatures()
    for name, text in RECORDED.items():
        if not isinstance(text, str):
            continue
        before, now = ([p.split(":", 2) for p in own.split()] for own in (text, found[name]))
        positional = [p[0] for p in before if p[1] != KEYWORD_ONLY]
        assert [p[0] for p in now if p[1] != KEYWORD_ONLY][: len(positional)] == positional, name
        defaults = {argument: default for argument, _, default in now}
        for argument, _, default in before:
            assert defaults.pop(argument) == default or (name, argument) in IMPROVED_DEFAULTS
        assert all(defaults.values()), f"{name} has a new argument with no default"


@pytest.mark.parametrize("method", ["pooled", "history", "ridge"])
def test_methods_that_may_improve_keep_their_interface(method):
    data, curves = study(400, 4)
    if method == "pooled":
        fit = quiet(FORMULA, visits(), id="id", time="t", smooth="pooled", penalty="gcv", folds=5)
    elif method == "history":
        fit = quiet(FORMULA, data, with_gaps(curves, data, "leaving"), dropout="history", folds=5)
    else:
        fit = quiet(FORMULA, data, curves, outcome_model="ridge", folds=5)
    released = [
        "time", "estimate", "std_error", "p_value", "conf_low", "conf_high", "band_low",
        "band_high", "n_observed",
    ]  # fmt: skip
    for estimate in (fit, fit.arm(0), fit.average()):
        table = estimate.tidy()
        assert list(table)[: len(released)] == released
        assert np.isfinite(table.to_numpy(float)).all()
