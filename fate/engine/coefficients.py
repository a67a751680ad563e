"""The outcome regression's coefficient curves: least squares at each time, with HC2 or CR2."""

from dataclasses import replace

import numpy as np

from fate._errors import FateError, count, listing
from fate.engine import assemble
from fate.engine.describe import sandwich_name
from fate.engine.fit import Fit
from fate.engine.least_squares import RegressionByTime
from fate.estimates.context import Context
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.inference.units import Clusters


def coefficients(fit: Fit, arm: int | None, of_effect: Context) -> JointEstimates:
    """A curve for each outcome and term. With no `arm`, the treatment is a term."""
    curves, notes = _curves(fit, arm)
    subjects, quantity = fit.sample.subjects, "Regression coefficient"
    if arm is not None:
        quantity += f", {subjects.treatment.name} = {subjects.levels[arm]}"
    data = {name: text for name, text in of_effect.data.items() if name not in ("Folds", "Seed")}
    if type(subjects.dependence) is Clusters:
        data["Std errors"] = sandwich_name(fit.first[0])
    method = {"Estimator": "least squares"}
    if arm is not None and fit.shares_slopes:
        method["Slopes"] = "shared by the arms"
    context = replace(of_effect, quantity=quantity, method=method, data=data, notes=tuple(notes))
    return JointEstimates(curves, replace(context, no_variance=None, zero_is_null=True))


def _curves(fit: Fit, arm: int | None) -> tuple[list[Curve], list[str]]:
    if not fit.plan.learners.outcome.is_linear:
        raise FateError(
            f"coefficients() is for least squares, and the outcome model is "
            f"{fit.plan.learners.outcome.name!r}. For how the effect varies, use project()."
        )
    curves, notes = [], []
    for fitted in fit.first:
        panel = fitted.outcome
        if not panel.shared_times:
            raise FateError(
                f"coefficients() fits each time on its own, and {panel.name!r} has irregular "
                "times. Round them to a schedule, or use outcome_fit for the curves alone."
            )
        if not panel.complete:
            notes.append(f"{panel.name}: each time's regression takes those observed then.")
        regression, no_estimate = RegressionByTime(fitted, arm), []
        for term, estimate in zip(regression.terms, regression.coefficients(), strict=True):
            key = {"outcome": panel.name} if len(fit.first) > 1 else {}
            curve = assemble.curve_of(panel, estimate, regression.members, key | {"term": term})
            if (lacking := np.isnan(curve.values)).all():
                no_estimate.append(term)
                continue
            if lacking.any():
                notes.append(f"{term}: left out {count(lacking.sum(), 'time')} with no variance.")
            curves.append(replace(curve.at(~lacking), subset=term))
        if no_estimate:
            notes.append(
                f"{panel.name}: left out {listing(no_estimate)}, which this regression cannot "
                "estimate with a variance."
            )
    if not curves:
        raise FateError(f"No coefficient can be reported. {notes[-1]}")
    return curves, notes
