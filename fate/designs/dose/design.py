"""The design of `Y ~ dose(d) | x`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError, listing
from fate._options import Options, is_word, unused_option
from fate.data.curves.outcome import Outcome
from fate.data.curves.panel import Panel
from fate.data.curves.records import Table
from fate.data.sample.reader import Call
from fate.data.sample.sample import Aligner, Sample
from fate.designs.dose.exposure import Exposure
from fate.designs.dose.exposure_result import ExposureResult
from fate.designs.dose.fitted import DoseFit
from fate.designs.dose.models import fit_dose
from fate.designs.dose.result import DoseResult
from fate.designs.dose.treatment import Dose, dose_of, parse_dose
from fate.engine.fit import Fit
from fate.engine.protocol import Design
from fate.formula import columns
from fate.formula.specification import Specification, has_special
from fate.formula.translate import Expression
from fate.learners import resolve
from fate.learners.ols import LeastSquares
from fate.learners.protocols import OutcomeLearner
from fate.nuisance.split import Split


def _result(fit: Fit) -> DoseResult:
    return (ExposureResult if isinstance(fit.sample.subjects.treatment, Exposure) else DoseResult)(
        fit
    )


class DoseDesign(Design[Panel]):
    result = staticmethod(_result)
    why_not_pooled = "dose() takes each time on its own"

    def claim(self, call: Call, sample: Sample | None, outcome: Outcome | None) -> bool:
        """With `within=` it reads the dose and makes the result, but fits no outcome."""
        has_dose = has_special("dose", call.formula.treatments, call.translator)
        return has_dose and (outcome is None or call.options.within is None)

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
        if options.within is not None:
            raise FateError(
                f"within= takes no curve as its dose, and {name!r} is one. Use cluster=, with the "
                "units among the covariates."
            )
        return Exposure.of_curves(name, curves[name], _expression_and_df(call)[1], options.control)

    def learners(self, options: Options, sample: Sample, align: Aligner) -> resolve.Learners:
        """Both models are regressions, so either default means least squares."""
        return resolve.Learners(
            _regression(options.outcome_model, "outcome_model", least_squares="ancova"),
            _regression(options.propensity_model, "propensity_model", least_squares="logit"),
        )

    def fit(self, split: Split, outcomes: Sequence[Panel]) -> list[DoseFit]:
        dose_model = fit_dose(split, dose_of(split.sample))
        return [DoseFit(split, panel, dose_model) for panel in outcomes]


def _check_options(options: Options) -> None:
    if options.estimator != "dr" or not is_word(options.dropout_model, "logit"):
        raise unused_option("estimator= or dropout_model=", "a dose's estimator has no weights")
    if options.estimand != "ate":
        raise unused_option("estimand=", "a dose is taken to have one effect on everybody")
    if options.clip not in ("auto", 0):
        raise unused_option("clip=", "a dose's estimator has no probabilities")


def _expression_and_df(call: Call) -> tuple[str, int | None]:
    first, *others = call.formula.treatments
    survival = has_special("Surv", call.formula.outcomes, call.translator)
    if others or survival or not (parsed := parse_dose(first)):
        raise FateError("dose() takes no other treatment, and no Surv() outcome. Cut it into arms.")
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
