"""The design of `Surv(time, event) ~ A | x`."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fate._arrays import Floats, Ints, time_blocks
from fate._errors import FateError, listing
from fate._options import Options, is_word, unused_option
from fate.data.curves.outcome import Outcome
from fate.data.sample.baseline import Baselines
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Call
from fate.data.sample.sample import Aligner, Sample, Units
from fate.data.sample.treatment import Contrast
from fate.designs.describe import estimator_rows, header_order, model_names
from fate.designs.protocol import Description, Design, Fitted, Nuisances
from fate.designs.survival.censored_times import CensoredTimes, read_censored_times
from fate.designs.survival.cox import Cox
from fate.designs.survival.models import fit_survival
from fate.designs.survival.score import mean_score
from fate.designs.survival.step_curve import StepCurve
from fate.estimates.curve import Curve
from fate.formula.specification import Specification, has_special
from fate.formula.translate import split as split_text
from fate.inference.linear import AsymptoticallyLinear
from fate.learners import resolve
from fate.nuisance.projection import Projection
from fate.nuisance.split import Split
from fate.nuisance.weights import Weight
from fate.results.result import FateResult


class SurvivalResult(FateResult):
    """The difference between the arms' survival curves."""

    def _need_values(self, what: str) -> None:
        raise FateError(f"{what} works in an outcome's own units, so not for censored times.")


class SurvivalDesign(Design[CensoredTimes]):
    result = SurvivalResult
    long_table_advice = "keep one row for each {id!r}, such as those with one value of {time!r}"

    def claim(self, call: Call, sample: Sample | None, outcome: Outcome | None) -> bool:
        return has_special("Surv", call.formula.outcomes, call.translator)

    def unwrap(self, call: Call) -> Specification:
        """The time and the status are read as two outcomes of one value a subject."""
        return replace(call.formula, outcomes=_time_and_status(call.formula.outcomes))

    def required(self, call: Call, source: CurveSource) -> dict[str, Floats]:
        everybody, span = np.arange(len(source.subjects)), (-np.inf, np.inf)
        records = {part.label: source.outcome(part, everybody, span) for part in source.outcomes}
        if call.options.time is not None or any(r.axis.dimensions for r in records.values()):
            raise FateError(
                "Surv() needs one row a subject, with the time of their event or last contact, and "
                "no time=. If the rows are kinds of event, keep those of one kind. If they are "
                "visits, keep each subject's last row, with the covariates of their first."
            )
        return {label: record.values[:, 0] for label, record in records.items()}

    def read_outcomes(
        self, call: Call, source: CurveSource, baselines: Baselines, kept: Ints, units: Units
    ) -> tuple[CensoredTimes]:
        options = call.options
        for option, default in (("smooth", "auto"), ("penalty", "gcv"), ("normalize", "auto")):
            if getattr(options, option) not in (default, None):
                raise unused_option(f"{option}=", "a survival curve is a product limit")
        if options.within is not None:
            raise FateError(
                "within= takes differences of a unit's own values, which censoring hides. For "
                "paired survival times, pass the same column as cluster=: the variance then "
                "allows for the pairs."
            )
        if options.dropout == "history":
            reason = "all who are still at risk have the same history"
            raise unused_option("dropout='history'", reason)
        (time_label, exits), (status_label, status) = self.required(call, source).items()
        outcome = read_censored_times(
            call.formula.outcomes[0],
            (time_label, status_label),
            exits[kept],
            status[kept],
            arm=units.arm,
            cluster=units.cluster,
            grid=options.grid,
            notes=call.notes,
        )
        return (outcome,)

    def learners(self, options: Options, sample: Sample, align: Aligner) -> resolve.Learners:
        propensity = resolve.propensity_learner(options.propensity_model, sample, align)
        if isinstance(options.outcome_model, Mapping):
            event = resolve.outcome_learner(options.outcome_model, sample, align)
        else:
            event = _hazard_learner(options.outcome_model, "outcome_model", default="ols")
        censoring = _hazard_learner(options.dropout_model, "dropout_model", default="logit")
        return resolve.Learners(event, propensity, censoring)

    def fit(self, split: Split, outcomes: Sequence[CensoredTimes]) -> list[SurvivalFit]:
        return [SurvivalFit(split, outcome) for outcome in outcomes]


def _time_and_status(outcomes: Sequence[str]) -> tuple[str, str]:
    if len(outcomes) > 1 or not (call := re.fullmatch(r"Surv\((.*)\)", outcomes[0])):
        raise FateError("Surv(time, event) stands alone before the '~'. Fit other outcomes apart.")
    matches = (re.fullmatch(r"(?:(\w+)\s*=(?!=))?\s*(.*)", t) for t in split_text(call[1], ","))
    arguments = [(m[1], m[2]) for m in matches if m and m[2].strip("'\"") != "right"]
    if len(arguments) > 2 or any(name not in (None, "time", "event") for name, _ in arguments):
        raise FateError(
            "Surv() takes a time and a status. fate has no delayed entry or interval censoring: "
            "those who enter late are survivors, whom no propensity makes comparable. Count time "
            "from the start of treatment, for subjects who were followed from then."
        )
    if len(arguments) < 2:
        raise FateError(
            "Surv() needs a status too: Surv(time, event). With no censoring, it is all ones."
        )
    (first_name, first), (second_name, second) = arguments
    return (second, first) if first_name == "event" or second_name == "time" else (first, second)


def _hazard_learner(model: Any, option: str, *, default: str) -> Any:
    if is_word(model, default) or is_word(model, "cox"):
        return Cox()
    if not (members := resolve.stack_members(model, resolve.CLASSIFIERS)):
        raise FateError(
            f"For a survival outcome, {option}= is a Cox model by default. Or it is a classifier "
            f"for the hazard: {listing(resolve.CLASSIFIERS)}, scikit-learn's, or a list to stack."
        )
    from fate.learners.flexible import FlexibleProbability  # loads scikit-learn

    return FlexibleProbability(members, option)


class SurvivalFit(Fitted[CensoredTimes]):
    def __init__(self, split: Split, outcome: CensoredTimes) -> None:
        super().__init__(split, outcome)
        self.models = fit_survival(split, outcome)

    def estimate(
        self, contrast: Contrast, projection: Projection
    ) -> Iterator[Sequence[AsymptoticallyLinear]]:
        split, n, c = self.split, self.split.sample.n, contrast.coefficients
        blocks = list(time_blocks(n, len(self.outcome.grid), projection.size))
        weight = split.inverse_propensity if split.options.weighted else Weight.zero(n)
        by_term = (
            mean_score(self.models, c, split.target_weight * v, weight * v, self.variance, blocks)
            for v in projection.weights
        )
        return map(projection.coefficients, zip(*by_term, strict=True))

    def nuisances(self) -> Nuisances:
        return Nuisances(self.split.learners_used(self.outcome, missingness="censoring"))

    def describe(self) -> Description:
        sample = self.split.sample
        events = np.bincount(sample.arm, self.outcome.events).astype(int)
        return Description(
            estimator=estimator_rows(self, unadjusted="Kaplan-Meier"),
            models=model_names(self),
            counts={"Events": ", ".join(f"{events[arm]:,}" for arm in header_order(sample.arms))},
            mean="survival",
            effect="Survival difference",
            missingness="Censoring is taken as independent of survival",
        )

    def labelled(self, curve: Curve) -> Curve:
        return StepCurve.of(curve, reported_times=self.outcome.times, exits=self.outcome.exits)

    def probability_observed(self) -> Floats:
        risks, baselines = self.models.censoring.risks[0], self.models.censoring.baselines[0]
        some_times = np.linspace(0, baselines.shape[1] - 1, 50).astype(int)
        return np.asarray(np.exp(-risks @ baselines[:, some_times]).mean(axis=1))
