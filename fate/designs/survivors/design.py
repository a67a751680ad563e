"""The design of `Y ~ A | x` with `death=`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from fate._arrays import Floats, Ints
from fate._errors import FateError, count
from fate._options import Options, is_word, unused_option
from fate.data.curves.deaths import Quantity
from fate.data.curves.panel import Panel
from fate.data.sample.baseline import Baselines
from fate.data.sample.deaths import ROUNDING_ADVICE, read_deaths
from fate.data.sample.outcomes import CurveSource, same_axis
from fate.data.sample.panels import panels_of
from fate.data.sample.reader import Call
from fate.data.sample.sample import Aligner, AnalysisSet, Sample
from fate.designs.survivors.chains import Chains
from fate.designs.survivors.fitted import SurvivorsFit
from fate.designs.survivors.panel import Histories, SurvivorsPanel
from fate.engine.protocol import WITHOUT_OUTCOME_MODEL, Design
from fate.formula.specification import Specification
from fate.learners.resolve import Learners
from fate.nuisance import chain
from fate.nuisance.split import Split
from fate.results.deaths import ResultWithDeaths

_MANY_MODELS = "is for one regression at each time, and death= has a chain of them."
_NOT_OFFERED = {
    **dict.fromkeys(WITHOUT_OUTCOME_MODEL, _MANY_MODELS),
    "coefficients()": _MANY_MODELS,
    "outcome_fit": _MANY_MODELS,
    "project()": "needs one score a subject, and a mean among the living has none. Use by().",
    "sensitivity()": "has bounds for a mean over everybody, and none under death=.",
    "standardized()": "has no one spread to divide by under death=. Divide the estimate by a "
    "standard deviation of your choice, such as the baseline's.",
    "tipping()": "shifts an arm's leavers, and under death= some of those would have died. Fit "
    "again with the missing values filled in as you suspect.",
}


class SurvivorsDesign(Design[SurvivorsPanel]):
    result = ResultWithDeaths
    needs_schedule = True
    advice_without_schedule = ROUNDING_ADVICE

    def not_offered(self, sample: Sample) -> Mapping[str, str]:
        return _NOT_OFFERED | self.offering(sample, "survival()", "composite()")

    def unwrap(self, call: Call) -> Specification:
        options = call.options
        chain.check_options(options, "death=")
        if options.smooth in ("subject", "pooled"):
            raise FateError(
                "Smoothing would carry each curve on beyond its subject's death. Leave smooth= out."
            )
        if options.dropout == "baseline":
            raise unused_option("dropout=", "under death=, leaving may depend on the last outcomes")
        return call.formula

    def read_outcomes(
        self,
        call: Call,
        source: CurveSource,
        baselines: Baselines,
        kept: Ints,
        subjects: AnalysisSet,
    ) -> tuple[SurvivorsPanel, ...]:
        options = replace(call.options, smooth=None)
        panels = panels_of(source, baselines, kept, subjects, options, call.notes)
        visits = _shared_visits(panels, call)
        values = np.array([p.values[:, np.searchsorted(p.times, visits)] for p in panels])
        histories = Histories(values, read_deaths(call, source, kept, panels[0].axis, visits))
        if partial := (~np.isnan(values).all(axis=0) & np.isnan(values).any(axis=0)).sum():
            call.notes.add(
                f"Some outcome is missing at {count(partial, 'visit')} with another. Those count "
                "as missed visits; fit the outcomes apart to use them."
            )
        return tuple(
            SurvivorsPanel.at_visits(panel, histories, j, subjects.arm, Quantity())
            for j, panel in enumerate(panels)
        )

    def learners(self, options: Options, sample: Sample, align: Aligner) -> Learners:
        learners = super().learners(options, sample, align)
        is_logit = is_word(options.dropout_model, "logit")
        if learners.any_flexible or not (learners.outcome.is_linear and is_logit):
            raise FateError(
                "death= takes least squares, a logit for drop-out, and a built-in or known "
                "propensity: its variance rests on each regression's own weights. Leave the models "
                "out, and for a bend write ns(age, 3)."
            )
        return learners

    def fit(self, split: Split, outcomes: Sequence[SurvivorsPanel]) -> list[SurvivorsFit]:
        if split.sample.curve_covariates:
            raise FateError(
                "Under death=, a covariate that is a curve goes in baseline() or fpc()."
            )
        chains = Chains(split, outcomes[0].histories, split.sample.weights)
        return [SurvivorsFit(split, outcome, chains) for outcome in outcomes]


def _shared_visits(panels: Sequence[Panel], call: Call) -> Floats:
    if any(panel.axis.dimensions != 1 for panel in panels):
        raise FateError(
            "death= needs each outcome at visits with times: a long table with id= and time=, or "
            "a column for each visit."
        )
    visits = reduce(np.intersect1d, [panel.times for panel in panels])
    if not len(visits) or not all(same_axis(panel.axis, panels[0].axis) for panel in panels):
        raise FateError("Under death=, the outcomes must share their visits. Fit them apart.")
    if len(visits) > chain.MOST_VISITS:
        raise FateError(
            f"death= takes up to {chain.MOST_VISITS} visits, and there are {len(visits):,}. "
            + ROUNDING_ADVICE
        )
    if lost := len(reduce(np.union1d, [panel.times for panel in panels])) - len(visits):
        call.notes.add(f"Left out {count(lost, 'time')} that only some of the outcomes have.")
    return np.asarray(visits)
