"""The design of `Y ~ onset(A) | x`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fate._arrays import Ints
from fate._errors import FateError, count
from fate._options import Options, is_word, unused_option
from fate.data.sample.baseline import Baselines
from fate.data.sample.deaths import read_deaths
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Call
from fate.data.sample.sample import Aligner, AnalysisSet, Sample
from fate.designs.onset.covariates import read_varying
from fate.designs.onset.fitted import OnsetFit
from fate.designs.onset.formula import parse_onset, plain_and_varying, without_change
from fate.designs.onset.hazards import Population
from fate.designs.onset.histories import Assumption, Histories, SinceStart
from fate.designs.onset.result import OnsetResult
from fate.designs.onset.starts import Onset, Starts, read_starts
from fate.engine.protocol import WITHOUT_OUTCOME_MODEL, Design
from fate.formula.specification import Specification
from fate.formula.translate import Expression
from fate.learners.ols import LeastSquares
from fate.learners.resolve import Learners
from fate.nuisance import chain
from fate.nuisance.split import Split

_MANY_MODELS = (
    "is for one model of the whole study, and onset() has one for each visit. See balance()."
)
NOT_OFFERED = {
    **dict.fromkeys(WITHOUT_OUTCOME_MODEL, _MANY_MODELS),
    "coefficients()": _MANY_MODELS,
    "outcome_fit": _MANY_MODELS,
    "propensity": _MANY_MODELS,
    "propensity_fit": _MANY_MODELS,
    "pairwise()": "compares several arms, and onset() has none. See cohorts().",
    "project()": "needs one score a subject, and under onset() each has several. Use by().",
    "sensitivity()": "has bounds for a treatment given once. Under onset(), see before().",
    "standardized()": "divides by the spread within arms, and onset() has none. Divide the "
    "estimate by a standard deviation of your choice.",
    "tipping()": "shifts the leavers of an arm, and onset() has none. Fit again with the missing "
    "values filled in as you suspect.",
}


class OnsetDesign(Design[SinceStart]):
    result: Callable[..., Any] = OnsetResult
    outcome_kind: type[SinceStart] = SinceStart
    fitted_kind: type[OnsetFit] = OnsetFit
    needs_schedule = True
    advice_without_schedule = "Round them yourself to the visits that were planned."

    def not_offered(self, sample: Sample) -> Mapping[str, str]:
        return self.offering(sample, "before()", "cohorts()") | NOT_OFFERED

    def unwrap(self, call: Call) -> Specification:
        """The usual readers get what is fixed for a subject. `read_outcomes` has the rest."""
        _check_options(call.options)
        formula = call.formula
        return replace(
            formula,
            outcomes=tuple(without_change(text, call) for text in formula.outcomes),
            treatments=(parse_onset(call).text,),
            outcome_covariates=plain_and_varying(formula.outcome_covariates, call)[0],
            propensity_covariates=plain_and_varying(formula.propensity_covariates, call)[0],
        )

    def read_treatment_history(
        self, call: Call, source: CurveSource, treatments: Sequence[Expression]
    ) -> Starts:
        for name in call.translator.functionals:
            raise FateError(
                f"Under onset(), {name} could hold values from after a start. If it does not, make "
                "it a column of data."
            )
        if call.translator.baselines:
            raise FateError("onset() takes no baseline(). Compute its column first.")
        return read_starts(call, source, treatments[0])

    def read_outcomes(
        self,
        call: Call,
        source: CurveSource,
        baselines: Baselines,
        kept: Ints,
        subjects: AnalysisSet,
    ) -> tuple[SinceStart, ...]:
        onset, formula = cast(Onset, subjects.treatment), call.formula
        schedule, texts = (
            onset.schedule,
            [formula.outcome_covariates, formula.propensity_covariates],
        )
        varying = {
            text: read_varying(plain_and_varying(text, call)[1], call, source, kept, schedule)
            for text in dict.fromkeys(texts)
        }
        values = np.array([schedule.table(source, y, kept, call.notes) for y in source.outcomes])
        deaths = None
        if call.options.death is not None:
            deaths = read_deaths(call, source, kept, schedule.axis, schedule.times)
            values[:, deaths.dead] = np.nan
        histories = Histories(
            onset, parse_onset(call), values, varying[texts[0]], varying[texts[1]], deaths
        )
        last_values = histories.in_regressions.last_values
        if call.options.estimator != "or":
            last_values |= histories.in_hazards.last_values
        _count_visits_without_covariates(histories, call)
        outcomes = []
        for j, (text, expression) in enumerate(zip(formula.outcomes, source.outcomes, strict=True)):
            if np.isnan(values[j]).all() or np.nanmin(values[j]) == np.nanmax(values[j]):
                raise FateError(f"The outcome {text!r} has at most one value throughout.")
            is_change = without_change(text, call) != text
            assumption: Assumption = "parallel trends" if is_change else "covariates"
            if last_values >= set(call.translator.expression(without_change(text, call)).variables):
                assumption = "last outcome"
            if histories.term.never_treated_controls and assumption != "parallel trends":
                raise FateError(
                    "controls='never' is for parallel trends, as in change(Y) ~ onset(A). "
                    "Otherwise it would choose the controls by their future outcomes. Leave it out."
                )
            none = np.zeros(0, dtype=int)
            outcome = self.outcome_kind(
                name=text if is_change else expression.label,
                axis=schedule.axis_since_start,
                offered=np.zeros(0),
                kept=none,
                stretch=none,
                lags=none,
                histories=histories,
                column=j,
                is_change=is_change,
                assumption=assumption,
            )
            outcomes.append(outcome.from_the_start(subjects.cluster, call.notes))
        return tuple(outcomes)

    def learners(self, options: Options, sample: Sample, align: Aligner) -> Learners:
        return Learners(LeastSquares())

    def fit(self, split: Split, outcomes: Sequence[SinceStart]) -> list[OnsetFit]:
        if split.sample.curve_covariates:
            raise FateError("Under onset(), a covariate that is a curve goes in baseline().")
        sample, fits = split.sample, list[OnsetFit]()
        for outcome in outcomes:
            alike = (
                f.population for f in fits if np.array_equal(f.population.seen, outcome.usable)
            )
            own = Population(sample, outcome.histories, split.plan, sample.weights, outcome.usable)
            fits.append(self.fitted_kind(split, outcome, next(alike, own)))
        return fits


def _count_visits_without_covariates(histories: Histories, call: Call) -> None:
    if not (lacking := histories.lacks_covariate.sum()):
        return
    finding = f"A baseline() term is missing at {count(lacking, 'visit')} with an outcome"
    if call.options.missing != "drop":
        raise FateError(
            f"{finding}, and missing={call.options.missing!r} cannot keep those. Fill them in, as "
            "with the last value, or leave missing= out."
        )
    call.notes.add(f"{finding}. Those count as missed visits.")


def _check_options(options: Options) -> None:
    logits = is_word(options.propensity_model, "logit") and is_word(options.dropout_model, "logit")
    if not (logits and is_word(options.outcome_model, "ols")):
        raise FateError(
            "onset() takes least squares and logits alone: its variance rests on each regression's "
            "own weights. Leave the models out, and for a bend write ns(baseline(Y), 3)."
        )
    chain.check_options(options, "onset()")
    if options.estimand not in ("ate", "att"):
        raise FateError("onset() estimates the effect on those who start. Leave estimand= out.")
    if options.smooth in ("subject", "pooled"):
        raise FateError(
            "Smoothing would carry the effect back to before the start. Leave smooth= out."
        )
    if options.clip not in ("auto", 0):
        raise FateError(
            "onset() truncates whole weights, and no probability. Use clip='auto' or 0."
        )
    if options.dropout != "auto":
        raise unused_option("dropout=", "under onset(), the formula alone says what is assumed")
