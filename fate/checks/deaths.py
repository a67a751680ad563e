"""The effect on survival, which says whether the arms' survivors are comparable."""

from dataclasses import replace
from typing import cast

from fate._errors import Notes
from fate.data.curves.deaths import OutcomeWithDeaths, Quantity
from fate.engine.assemble import curves
from fate.engine.describe import describe
from fate.engine.fit import Fit
from fate.estimates.joint import JointEstimates

_ALPHA = 0.05
_UNEQUAL_SURVIVAL = (
    "The effect on survival is clear of zero, so the survivors are different people with and "
    "without the treatment, and their difference is partly one of who lives. composite() counts "
    "everybody."
)


def for_quantity(fit: Fit, quantity: Quantity) -> tuple[Fit, JointEstimates]:
    """The fit's own models, asked for another quantity. All outcomes have one survival."""
    fitted = [
        each.for_outcome(cast(OutcomeWithDeaths, each.outcome).with_quantity(quantity))
        for each in fit.first[: 1 if quantity.is_survival else None]
    ]
    fit = replace(
        fit,
        sample=replace(fit.sample, outcomes=tuple(each.outcome for each in fitted)),
        designs=fit.designs[: len(fitted)],
        fitted=[[each] for each in fitted],
        notes=Notes([text for text in fit.notes.texts if text != _UNEQUAL_SURVIVAL]),
    )
    return fit, describe(fit, curves(fit, fit.sample.subjects.treatment.contrasts(), Notes()))


def warn_of_unequal_survival(fit: Fit) -> None:
    if not (isinstance(fit.sample.outcomes[0], OutcomeWithDeaths) and fit.sample.treated):
        return
    if for_quantity(fit, Quantity("survival"))[1].test().pvalue < _ALPHA:
        fit.notes.warn(_UNEQUAL_SURVIVAL)
