"""The design of `Surv(time, event) ~ A | x`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fate._arrays import Floats, Ints
from fate._errors import FateError, listing
from fate._numbers import decimals_for
from fate._options import Options, is_word, unused_option
from fate.data.sample.baseline import Baselines
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Call
from fate.data.sample.sample import Aligner, AnalysisSet, Sample
from fate.data.sample.variables import subject_values
from fate.designs.survival.censored_times import CensoredTimes, read_censored_times
from fate.designs.survival.cox import Cox
from fate.designs.survival.fitted import SurvivalFit
from fate.designs.survival.formula import parse_surv, refuse_several_rows
from fate.designs.survival.guesses import check_untimed, review, warn_of_immortal_time
from fate.designs.survival.result import SurvivalResult, time_to_risk
from fate.designs.survival.status import by_cause, event_or_censored
from fate.engine.protocol import WITHOUT_OUTCOME_MODEL, Design, Fitted
from fate.formula import guesses
from fate.formula.specification import Specification
from fate.learners import resolve
from fate.nuisance.split import Split

_NOT_OFFERED = dict.fromkeys(
    ["coefficients()", "sensitivity()", "standardized()", "tipping()", *WITHOUT_OUTCOME_MODEL],
    "works in an outcome's own units, so not for censored times.",
)


class SurvivalDesign(Design[CensoredTimes]):
    result = SurvivalResult
    cluster_mends_visits = False

    def advice_for_visits(self, id: Any, time: Any, time_is_outcome: bool) -> str:
        if not (time_is_outcome or guesses.names_a_time(time)):
            return f"keep one row for each {id!r}, such as those with one value of {time!r}"
        return (
            f"keep one row for each {id!r}: that of the event or the last contact, as in "
            f"data.sort_values({time!r}).groupby({id!r}).tail(1), with the covariates of the first"
        )

    def not_offered(self, sample: Sample) -> Mapping[str, str]:
        usual = {**_NOT_OFFERED, **super().not_offered(sample)}
        return {name: why for name, why in usual.items() if name != "quantile()"}

    def unwrap(self, call: Call) -> Specification:
        """The time and the status are read as two outcomes of one value a subject."""
        surv = parse_surv(call)
        refuse_several_rows(call, surv)
        # Codes of causes may be labels, so here they only show who has a status.
        status = f"({surv.status}) == ({surv.status})" if surv.cause else surv.status
        return replace(call.formula, outcomes=(surv.time, status))

    def required(self, call: Call, source: CurveSource) -> dict[str, Floats]:
        everybody, span = np.arange(len(source.subjects)), (-np.inf, np.inf)
        records = [source.outcome(part, everybody, span) for part in source.outcomes]
        if call.options.time is not None or any(r.axis.dimensions for r in records):
            raise FateError(
                "Surv() needs one row a subject, with the time of their event or last contact, and "
                "no time=. If the rows are kinds of event, keep those of one kind. If they are "
                "visits, keep each subject's last row, with the covariates of their first."
            )
        surv, (time, status) = parse_surv(call), (record.values[:, 0] for record in records)
        return {surv.time: time, surv.status: status}

    def read_outcomes(
        self,
        call: Call,
        source: CurveSource,
        baselines: Baselines,
        kept: Ints,
        subjects: AnalysisSet,
    ) -> tuple[CensoredTimes]:
        options = call.options
        for option, default in (("smooth", "auto"), ("penalty", "gcv"), ("normalize", "auto")):
            if getattr(options, option) not in (default, None):
                raise unused_option(f"{option}=", "a survival curve is a product limit")
        if options.dropout == "history":
            reason = "all who are still at risk have the same history"
            raise unused_option("dropout='history'", reason)
        surv, (exits, codes) = parse_surv(call), self.required(call, source).values()
        if surv.cause:
            expression = call.translator.expression(surv.status)
            labels = subject_values(expression, source.subjects, {}, call.translator, call.notes)[0]
            status = by_cause(labels.iloc[kept], surv)
        else:
            status = event_or_censored(codes[kept], surv)
            names = call.translator.expression(surv.status).variables
            if len(names) == 1 and names[0] in source.subjects.data:
                review(status, source.subjects.data[names[0]].iloc[kept], surv, call.notes)
        is_timed = ~np.isnan(exits) | np.isnan(codes) | ~source.selected
        check_untimed(surv, status, codes[kept], codes[~is_timed], call.notes)
        warn_of_immortal_time(surv, exits[kept], subjects, call.notes)
        if status.competing.any() and isinstance(options.outcome_model, Mapping):
            raise FateError(
                "Competing risks need a model of each kind of event, so one table of predictions "
                "cannot serve. Pass a classifier as outcome_model=, or leave it out."
            )
        grid = options.grid
        if isinstance(grid, Mapping):  # it may be for the covariates' curves alone
            grid = grid.get(call.formula.outcomes[0], grid.get(surv.time))
        outcome = read_censored_times(
            call.formula.outcomes[0],
            surv,
            exits[kept],
            status,
            arm=subjects.arm,
            grid=grid,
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

    def estimated_rows(self, by_split: Sequence[Fitted[CensoredTimes]]) -> Mapping[str, str]:
        """Each arm's median, unless the curves are of a cause that befalls under half of each."""
        fits = cast(Sequence[SurvivalFit], by_split)
        outcome, arms = fits[0].outcome, fits[0].split.sample.arms
        medians = [time_to_risk(fits, 0.5, arm) for arm in range(arms)]
        if outcome.status.has_cause and np.isnan(medians).all():
            return {}
        decimals = max(0, decimals_for(outcome.knots[-1], 3))
        texts = ["not reached" if np.isnan(m) else f"{m:.{decimals}f}" for m in medians]
        return {"Median": fits[0].by_arm(texts)}


def _hazard_learner(model: Any, option: str, *, default: str) -> Any:
    if is_word(model, default) or is_word(model, "cox"):
        return Cox()
    if not (members := resolve.stack_members(model, resolve.CLASSIFIERS)):
        raise FateError(
            f"For a survival outcome, {option}= is a Cox model by default. Or it is a classifier "
            f"for the hazard: {listing(c for c in resolve.CLASSIFIERS if c != default)}, "
            "scikit-learn's, or a list to stack. dropout_model='logit' is the default, and so "
            "means Cox; for a logit of the hazard, write ['logit']."
        )
    from fate.learners.flexible import FlexibleProbability  # loads scikit-learn

    return FlexibleProbability(members, option)
