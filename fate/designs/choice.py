"""Which design serves a call."""

from collections.abc import Mapping
from typing import Any

from fate._errors import FateError
from fate.data.curves.outcome import Outcome
from fate.data.sample.reader import Call
from fate.data.sample.sample import Sample
from fate.designs.dose.design import DoseDesign
from fate.designs.longitudinal.design import LongitudinalDesign, needs_joint_model
from fate.designs.onset.deaths import OnsetDesignWithDeaths
from fate.designs.onset.design import OnsetDesign
from fate.designs.pointwise.design import PointwiseDesign
from fate.designs.survival.design import SurvivalDesign
from fate.designs.survivors.design import SurvivorsDesign
from fate.designs.within.design import WithinDesign
from fate.engine.protocol import Design
from fate.formula.specification import has_special


def choose_design(call: Call) -> Design[Any]:
    formula, translator = call.formula, call.translator
    outcome = "time to event" if has_special("Surv", formula.outcomes, translator) else "values"
    specials = (s for s in ("dose", "onset") if has_special(s, formula.treatments, translator))
    treatment = next(specials, "arms")
    compared = "between subjects" if call.options.within is None else "within blocks"
    if call.options.death is not None:
        return _design_with_deaths(outcome, treatment, compared)
    match outcome, treatment, compared:
        case "values", "arms", "between subjects":
            return PointwiseDesign()  # but see `design_for_outcome`
        case "values", "arms", "within blocks":
            return WithinDesign()
        case "values", "dose", "between subjects":
            return DoseDesign()
        case "values", "dose", "within blocks":
            return DoseWithinDesign()
        case "values", "onset", "between subjects":
            return OnsetDesign()
        case "values", "onset", "within blocks":
            raise FateError("onset() already follows each subject. For within=, use cluster=.")
        case "time to event", "arms", "between subjects":
            return SurvivalDesign()
        case "time to event", "arms", "within blocks":
            raise FateError(
                "within= takes differences of a unit's own values, which censoring hides. For "
                "paired survival times, pass the same column as cluster=: the variance then "
                "allows for the pairs."
            )
        case "time to event", "onset", _:
            raise FateError(
                "Surv() takes a treatment that is given at time 0. For one that starts later, "
                "emulate a trial at each visit with R's TrialEmulation, or Python's pySEQTarget."
            )
        case _:
            raise FateError("dose() takes no Surv() outcome. Cut it into arms.")


def _design_with_deaths(outcome: str, treatment: str, compared: str) -> Design[Any]:
    match outcome, treatment, compared:
        case "values", "arms", "between subjects":
            return SurvivorsDesign()
        case "values", "onset", "between subjects":
            return OnsetDesignWithDeaths()
        case "time to event", _, _:
            raise FateError(
                "For a time to an event, death is a competing risk. Leave death= out, and write "
                "Surv(time, status, cause=1)."
            )
        case _, _, "within blocks":
            raise FateError(
                "within= compares a unit's own values, and a death leaves some without a partner. "
                "With death=, pass the same column as cluster=."
            )
        case _:
            raise FateError("death= compares arms, and takes no dose(). Cut the dose into arms.")


def design_for_outcome(
    design: Design[Any], call: Call, sample: Sample, outcome: Outcome
) -> Design[Any]:
    """One outcome's design. Only the data show whether its visits must be modelled together."""
    dropout = call.options.assumed_dropout
    if isinstance(design, PointwiseDesign) and needs_joint_model(dropout, sample, outcome):
        return LongitudinalDesign()
    return design


class DoseWithinDesign(WithinDesign, DoseDesign):
    """The treatment is read and reported as a dose, and fitted within blocks."""

    result = staticmethod(DoseDesign.result)

    def not_offered(self, sample: Sample) -> Mapping[str, str]:
        return DoseDesign.not_offered(self, sample)

    def read_curve_treatment(self, call: Call, name: str, curves: Any) -> Any:
        raise FateError(
            f"within= takes no curve as its dose, and {name!r} is one. Use cluster=, with the "
            "units among the covariates."
        )
