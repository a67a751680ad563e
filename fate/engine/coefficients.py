"""The outcome regression's coefficient curves: least squares at each time, with HC2 or CR2."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fate._arrays import Floats, Mask, zero_filled
from fate._errors import FateError, count, listing
from fate.data.curves.panel import Panel
from fate.data.sample.predictors import covariates_at
from fate.engine import assemble
from fate.engine.describe import sandwich_name
from fate.engine.fit import Fit
from fate.engine.protocol import Fitted
from fate.engine.run import snap_exact_times
from fate.estimates.context import Context
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.formula.matrix import DesignMatrix, Term, with_intercept
from fate.inference.linear import AsymptoticallyLinear, collected
from fate.inference.units import Clusters
from fate.inference.variance import LeverageCorrection, Support
from fate.learners.sandwich import SandwichRegression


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
        regression, no_estimate = _Regression(fitted, arm), []
        for term, estimate in zip(regression.terms, regression.estimates(), strict=True):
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


class _Regression:
    """Least squares on the treatment and the covariates; or in one arm, on the covariates alone."""

    def __init__(self, fitted: Fitted[Any], arm: int | None) -> None:
        self._fitted, self._arm, self._sample = fitted, arm, fitted.split.sample
        sample, self._treatment = self._sample, self._sample.subjects.treatment.named_columns()
        self._variance = LeverageCorrection(sample.subjects.dependence, sample.arm, sample.weights)
        self.members: Mask = np.ones(sample.n, dtype=bool)
        if arm is not None and not fitted.nuisances().shared_slopes:
            self.members, self._treatment = sample.arm == arm, {}
        reported = self._treatment if arm is None else {}
        self._names = [*reported, *sample.outcome_covariates.names]
        self.terms = with_intercept(self._names)

    def estimates(self) -> list[AsymptoticallyLinear]:
        panel, sample = self._fitted.outcome, self._sample
        support = Support(
            group=np.where(self.members, sample.arm, sample.arms),
            arms=range(sample.arms),
            observed=panel.seen,
        )
        curves = collected(self._by_block(panel), len(panel.grid))
        finished = [self._variance.finished(curve, support) for curve in curves]
        x = self._design_matrix(sample.outcome_covariates)
        for j, (curve, combination) in enumerate(zip(finished, self._combinations(x), strict=True)):
            scale = 1 if combination is None else float(np.linalg.norm(combination))
            snap_exact_times(curve, panel, of_ones=j == 0, scale=scale)
        return finished

    def _by_block(self, panel: Panel) -> Iterator[list[AsymptoticallyLinear]]:
        sample = self._sample
        for times in panel.runs_with_the_same_gaps(singly=bool(sample.curve_covariates)):
            x = self._design_matrix(covariates_at(sample, panel, times.start))
            seen = np.broadcast_to(panel.observed, panel.values.shape)[:, times.start]
            weights, net_of_levels = self._fitted.regression_rows(seen & self.members)
            cluster = sample.subjects.dependence.for_leverage
            regression = SandwichRegression(net_of_levels(x.basis), weights, cluster, sample.order)
            solution = regression.fit(net_of_levels(zero_filled(panel.values[:, times])))
            yield [
                regression.estimate(combination, *solution, self._variance)
                if combination is not None and regression.determines(combination)
                else regression.undetermined(solution[1])
                for combination in self._combinations(x)
            ]

    def _design_matrix(self, covariates: DesignMatrix) -> DesignMatrix:
        return DesignMatrix.of(
            np.column_stack([*self._treatment.values(), covariates.matrix]),
            [*self._treatment, *covariates.names],
            [*map(Term, self._treatment), *covariates.terms],
        )

    def _combinations(self, x: DesignMatrix) -> list[Floats | None]:
        """Each term's coefficient in those of the basis. With shared slopes, the arm's level."""
        intercept, *slopes = x.unscale
        if self._arm and self._treatment:
            intercept = intercept + x.unscale[self._arm]
        by_name = dict(zip(x.names, slopes, strict=True))
        return [intercept, *map(by_name.get, self._names)]
