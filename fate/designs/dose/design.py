"""The design of `Y ~ dose(d) | x`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError, listing
from fate._options import Options, is_word, unused_option
from fate.data.curves.panel import Panel
from fate.data.curves.records import Table
from fate.data.sample.reader import Call
from fate.data.sample.sample import Aligner, Sample
from fate.designs.dose.exposure import Exposure
from fate.designs.dose.exposure_result import ExposureResult, along_exposure
from fate.designs.dose.fitted import DoseFit
from fate.designs.dose.models import fit_dose
from fate.designs.dose.result import DoseResult
from fate.designs.dose.treatment import Dose, dose_of, parse_dose
from fate.engine.fit import Fit
from fate.engine.protocol import Design, Fitted
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.formula import columns
from fate.formula.specification import Specification
from fate.formula.translate import Expression
from fate.learners import resolve
from fate.learners.ols import LeastSquares
from fate.learners.protocols import OutcomeLearner
from fate.nuisance.split import Split

_NO_ARMS = (
    "compares arms, and a dose has none. Compare doses with arm(), as in fit.arm(20) / "
    "fit.arm(10), or cut the dose into arms."
)
_NOT_OFFERED = {
    "coefficients(arm)": _NO_ARMS,
    "pairwise()": _NO_ARMS,
    "propensity_fit": _NO_ARMS,
    "ratio()": _NO_ARMS,
    "sensitivity()": _NO_ARMS,
    "tipping()": _NO_ARMS,
    "outcome_fit": "gives each arm's regression, and a dose has no arms.",
}
_NO_LEVELS = (
    "compares levels of a treatment, and a curve has none. For one more unit over a stretch of its "
    "times, use window() and cumulative() or average()."
)
_NOT_OFFERED_FOR_A_CURVE = _NOT_OFFERED | dict.fromkeys(
    [
        *(name for name, why in _NOT_OFFERED.items() if why == _NO_ARMS),
        "arm()",
        "predict()",
        "standardized()",
    ],
    _NO_LEVELS,
)


def _result(fit: Fit, effect: JointEstimates) -> DoseResult:
    is_curve = isinstance(fit.sample.subjects.treatment, Exposure)
    return ExposureResult(fit, effect) if is_curve else DoseResult(fit, effect)


class DoseDesign(Design[Panel]):
    result = staticmethod(_result)
    why_not_pooled = "dose() takes each time on its own"

    def not_offered(self, sample: Sample) -> Mapping[str, str]:
        is_curve = isinstance(sample.subjects.treatment, Exposure)
        own = _NOT_OFFERED_FOR_A_CURVE if is_curve else _NOT_OFFERED
        return {**super().not_offered(sample), **own}

    def unwrap(self, call: Call) -> Specification:
        return replace(call.formula, treatments=(_expression_and_df(call)[0],))

    def read_treatment(
        self, call: Call, assigned: Mapping[Expression, pd.Series], kept: Ints, dropped: str
    ) -> Dose:
        ((expression, column),), options = assigned.items(), call.options
        values = columns.numbers(column, f"The dose {expression.label!r}")[kept]
        dose = Dose.of(expression.label, values, _expression_and_df(call)[1] or 1, options.control)
        _check_options(options)
        return dose

    def read_curve_treatment(self, call: Call, name: str, curves: Mapping[str, Table]) -> Exposure:
        _check_options(options := call.options)
        return Exposure.of_curves(name, curves[name], _expression_and_df(call)[1], options.control)

    def learners(self, options: Options, sample: Sample, align: Aligner) -> resolve.Learners:
        """Both models are regressions, so either default means least squares."""
        return resolve.Learners(
            _regression(options.outcome_model, "outcome_model", least_squares="ancova"),
            _regression(options.propensity_model, "propensity_model", least_squares="logit"),
        )

    def fit(self, split: Split, outcomes: Sequence[Panel]) -> list[Fitted[Panel]]:
        dose_model = fit_dose(split, dose_of(split.sample))
        return [DoseFit(split, panel, dose_model) for panel in outcomes]

    def arranged(self, sample: Sample, curves: Sequence[Curve]) -> Sequence[Curve]:
        treatment = sample.subjects.treatment
        return along_exposure(curves, treatment) if isinstance(treatment, Exposure) else curves


def _check_options(options: Options) -> None:
    if options.estimator != "dr" or not is_word(options.dropout_model, "logit"):
        raise unused_option("estimator= or dropout_model=", "a dose's estimator has no weights")
    if options.estimand != "ate":
        raise unused_option("estimand=", "a dose is taken to have one effect on everybody")
    if options.clip not in ("auto", 0):
        raise unused_option("clip=", "a dose's estimator has no probabilities")


def _expression_and_df(call: Call) -> tuple[str, int | None]:
    first, *others = call.formula.treatments
    if others or not (parsed := parse_dose(first)):
        raise FateError("dose() takes no other treatment. Cut it into arms.")
    return parsed


def _regression(model: Any, option: str, *, least_squares: str) -> OutcomeLearner:
    if is_word(model, "ols") or is_word(model, least_squares):
        return LeastSquares()
    if not (members := resolve.stack_members(model, resolve.REGRESSORS)):
        raise FateError(
            f"With dose(), {option}= is a regression: {listing(resolve.REGRESSORS, 9)}, a "
            "scikit-learn regressor, or a list of these to stack."
        )
    from fate.learners.flexible import FlexibleOutcome  # loads scikit-learn

    return FlexibleOutcome(members, option)
