"""A program written against a release keeps working, and keeps its numbers."""

import json

import numpy as np
import pytest

from tests.release import calls_0_1, calls_0_2, calls_0_3
from tests.release.calls_0_1 import name_of
from tests.release.record import RELEASES, path_of, signatures
from tests.studies import FORMULA, quiet, study, visits, with_gaps

RECORDED = {release: json.loads(path_of(release).read_text("utf-8")) for release in RELEASES}
SURVIVAL_LABELS = json.loads(path_of("0.2-survival-labels").read_text("utf-8"))
IMPROVED_DEFAULTS = {
    ("0.1", "fate.fate", "dropout"),
    ("0.1", "fate.fate", "folds"),
    ("0.1", "estimate.test", "null"),
    ("0.1", "fit.test", "null"),
}
KEYWORD_ONLY = "3"
ONLY_REFUSED = ("within.sensitivity", "within.tipping")  # whatever their arguments


def with_defaults_of_0_2(call):
    return {"dropout": "baseline", **call} if call["study"].endswith("gaps") else call


def corrected_since_0_2(call, name, fewest_df):
    """What a correction of the method has changed. docs/reference/upgrading.md lists the same."""
    follow_up = (
        call["study"] in ("leaving", "irregular", "two outcomes")
        or call.get("dropout") == "history"
    )
    weights_for_staying = (
        follow_up
        and call.get("dropout") != "baseline"
        and call.get("smooth") != "subject"
        and call.get("estimator") != "or"
    )
    few_units_a_slope = "C(site % 7)" in call.get("covariates", "")
    if weights_for_staying or few_units_a_slope:
        return {"estimate", "se", "df", "band"}
    corrected = set()
    if call["study"] == "survival" and (call.get("covariates") != "" or name == "by"):
        corrected |= {"estimate", "se"}  # its models see all the follow-up, and it is monotone
    if call["study"] == "survival":  # its skewness, and the arms' signs within a cluster
        corrected |= {"band", "df"} if "cluster" in call else {"band"}
    if name == "ratio":
        corrected |= {"df", "band"}
    one_mean = name == "arm" or call.get("treatment") == "1"
    if one_mean or call.get("left", "").startswith("I(") or fewest_df <= 30:
        corrected |= {"band"}
    return corrected


@pytest.mark.parametrize("call", calls_0_1.CALLS, ids=name_of)
def test_estimates_and_standard_errors_are_those_of_0_1(call):
    numbers = calls_0_1.numbers(call)
    for name, expected in RECORDED["0.1"][name_of(call)].items():
        np.testing.assert_allclose(numbers[name], expected, 1e-6, 1e-8, err_msg=name)


def corrected_since_0_3(call, name):
    """What a correction has changed. docs/reference/upgrading.md lists the same."""
    corrected = set()
    if call.get("left", "").startswith("I(") and name in ("fit", "by", "pairwise", "bound"):
        corrected |= {"band"}  # no limit of a score interval is nearer than Wald's
    has_trait = "site" in call.get("treatment", "")
    if "within" in call and (name in ("arm", "ratio") or has_trait) and name != "coefficients":
        corrected |= {"df", "band"}  # a comparison between units depended on the order of the rows
    return corrected


def assert_kept(now, recorded, corrected, name):
    """Each row has an estimate, its error, its degrees of freedom and its band's two limits."""
    now, expected = np.array(now), np.array(recorded)
    for column, quantity in enumerate(["estimate", "se", "df"]):
        if quantity not in corrected:
            np.testing.assert_allclose(
                now[:, column], expected[:, column], 1e-6, 1e-8, err_msg=name
            )
    if "band" not in corrected:  # its draws are made in single precision
        half_widths = (table[:, 3:] - table[:, :1] for table in (now, expected))
        np.testing.assert_allclose(*half_widths, 1e-4, 1e-8, err_msg=name)
    assert ((expected[:, 3] <= now[:, 0]) & (now[:, 0] <= expected[:, 4])).all(), name


def assert_keeps_0_2(call, estimates):
    if with_defaults_of_0_2(call) != call:
        estimates = dict(calls_0_2.estimates(with_defaults_of_0_2(call)))
    labels = SURVIVAL_LABELS.get(name_of(call), {})
    if labels:  # an average was over the release's shorter follow-up
        estimates["average"] = estimates["fit"].average(0, float(labels["fit"][-1].split()[-1]))
    for name, rows in RECORDED["0.2"][name_of(call)].items():
        at = None if name == "average" else labels.get(name)
        corrected = corrected_since_0_2(call, name, fewest_df=estimates[name].df.min())
        assert_kept(calls_0_2.at_three_times(estimates[name], at), rows, corrected, name)


@pytest.mark.parametrize("call", calls_0_3.CALLS, ids=name_of)
def test_estimates_errors_degrees_of_freedom_and_bands_are_those_of_0_2_and_0_3(call):
    estimates = dict(calls_0_3.estimates(call))
    for name, rows in RECORDED["0.3"][name_of(call)].items():
        now = calls_0_2.at_three_times(estimates[name])
        assert_kept(now, rows, corrected_since_0_3(call, name), name)
    if call in calls_0_2.CALLS:
        assert_keeps_0_2(call, estimates)


@pytest.mark.parametrize("release", RELEASES)
def test_released_names_take_the_released_arguments(release):
    current = signatures()
    for name, text in RECORDED[release].items():
        if not isinstance(text, str) or name in ONLY_REFUSED:
            continue
        before, now = ([p.split(":", 2) for p in one.split()] for one in (text, current[name]))
        positional = [p[0] for p in before if p[1] != KEYWORD_ONLY]
        assert [p[0] for p in now if p[1] != KEYWORD_ONLY][: len(positional)] == positional, name
        defaults = {argument: default for argument, _, default in now}
        for argument, _, default in before:
            improved = (release, name, argument) in IMPROVED_DEFAULTS
            assert defaults.pop(argument) == default or improved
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
