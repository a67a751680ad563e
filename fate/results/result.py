"""`FateResult`: the estimate that `fate()` returns, and the further questions it can answer."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import pandas as pd

from fate._errors import FateError, check_choice
from fate.data.curves.read import to_fdata
from fate.data.curves.records import Table
from fate.data.sample import subsets
from fate.designs import assemble
from fate.designs.describe import describe
from fate.diagnostics import models
from fate.diagnostics.leavers import has_left
from fate.estimates import arithmetic
from fate.estimates.joint import JointEstimates
from fate.estimates.surface import Surface
from fate.formula.translate import caller_scope
from fate.formula.treatment import find_level
from fate.nuisance.crossfit import CrossFit
from fate.report.options import PlotOptions
from fate.results.estimate import Estimate
from fate.results.reports import Balance, Diagnostics
from fate.results.sensitivity import Sensitivity
from fate.results.tipping import Tipping


class FateResult(Estimate):
    """The effect curve, as an `Estimate`, with the fit behind it."""

    def __init__(self, fit: CrossFit) -> None:
        self._fit, self._arms = fit, dict[int, JointEstimates]()
        curves = assemble.curves(fit, assemble.contrasts(fit))
        super().__init__(
            JointEstimates(curves, describe(fit).noting(*assemble.between_splits(fit, curves[0])))
        )

    def _by_outcome(self, values: Sequence[Any]) -> Any:
        names = [panel.name for panel in self._fit.sample.panels]
        return values[0] if len(names) == 1 else dict(zip(names, values, strict=True))

    def _need_treatment(self, what: str) -> None:
        if self._fit.sample.arms == 1:
            raise FateError(f"{what} needs a treatment, and this formula has none.")

    def _need_values(self, what: str) -> None:
        if self._fit.sample.survival:
            raise FateError(f"{what} works in an outcome's own units, so not for censored times.")
        if isinstance(self._joint.curves[0], Surface) and what == "tipping()":
            raise FateError("tipping() needs times in order, and a surface has two coordinates.")

    def arm(self, level: Any) -> Estimate:
        """One arm's adjusted mean curve: the estimand's population, had all been in that arm."""
        self._need_treatment("arm()")
        return Estimate(self._arm(find_level(level, self._fit.sample.units.levels, "arm()")))

    def _arm(self, arm: int) -> JointEstimates:
        if arm not in self._arms:
            units = self._fit.sample.units
            contrast = assemble.Contrast(
                {arm: 1.0}, None, f"{units.treatment} = {units.levels[arm]}"
            )
            quantity = "survival" if self._fit.sample.survival else "mean"
            quantity = ("adjusted " * self._fit.sample.adjusted + quantity).capitalize()
            context = replace(self._joint.context, quantity=quantity, zero_is_null=False)
            self._arms[arm] = JointEstimates(assemble.curves(self._fit, [contrast]), context)
        return self._arms[arm]

    def ratio(self, kind: Literal["mean", "odds"] = "mean") -> Estimate:
        """Each arm's mean over the control's, inferred on the log scale; or the odds ratio.

        Times at which the control's mean is not clearly above zero are left out, with a note.
        """
        self._need_treatment("ratio()")
        check_choice("kind", kind, Literal["mean", "odds"])
        arms = [self._arm(arm) for arm in range(self._fit.sample.arms)]
        return Estimate(arithmetic.ratio(self._joint, arms, odds=kind == "odds"))

    def by(self, groups: str) -> Estimate:
        """The effect in each subgroup, with one band for all. `test_equal()` compares them.

        `groups` is a column of `data`, ``"sex:site"`` for two crossed, or an expression such as
        ``"age > 65"``.
        """
        return self._within(subsets.groups(self._fit.sample, groups, caller_scope()), "by subgroup")

    def project(self, terms: str) -> Estimate:
        """The coefficient curves of the effect's best linear projection on `terms`.

        `terms` is a formula's right-hand side, such as ``"age + gender"``. The intercept is the
        effect where all terms are zero, so write ``center(age)`` to read it at the mean age.
        """
        found = subsets.terms(self._fit.sample, terms, caller_scope())
        return self._within(found, "projected on covariates")

    def _within(self, subset: subsets.Subset, words: str) -> Estimate:
        curves, notes = assemble.within(self._fit, subset)
        context = replace(self._joint.context, quantity=f"{self._joint.context.quantity}, {words}")
        return Estimate(JointEstimates(curves, context.noting(*subset.notes, *notes)))

    @property
    def curves(self) -> Any:
        """The subjects' outcomes as an `FDataGrid`, or a dict of them for several outcomes.

        Irregular visits are smoothed subject by subject. Unobserved values are NaN.
        """
        labels, panels = self._fit.sample.units.labels, self._fit.sample.panels
        tables = self._subject_curves
        return self._by_outcome(
            [to_fdata(t, p.name, labels) for t, p in zip(tables, panels, strict=True)]
        )

    @cached_property
    def _subject_curves(self) -> list[Table]:
        return [panel.subject_curves() for panel in self._fit.sample.panels]

    @property
    def propensity(self) -> pd.Series | pd.DataFrame:
        """The propensities, before clipping: of the treated arm, or a column an arm.

        They are out of fold if there are folds. With no treatment, it is the chance of being
        observed, averaged over time.
        """
        units = self._fit.sample.units
        if len(units.levels) > 2:
            return pd.DataFrame(self._fit.propensity, units.labels.copy(), list(units.levels))
        values = (
            self._fit.propensity[:, 1]
            if len(units.levels) == 2
            else models.chance_observed(self._fit)
        )
        return pd.Series(values, units.labels.copy(), name="propensity")

    @property
    def dropped(self) -> pd.DataFrame:
        """The subjects who were left out, by label, with the `reason`."""
        return self._fit.sample.dropped.copy()

    @property
    def smoothing(self) -> Any:
        """The `method`, `penalty` and `df` of the smoothing; a dict for several outcomes."""
        return self._by_outcome(self._fit.smoothing)

    @property
    def propensity_fit(self) -> Any:
        """statsmodels' result for the built-in propensity model, fitted to the whole sample."""
        self._need_treatment("propensity_fit")
        return models.propensity_fit(self._fit)

    @property
    def outcome_fit(self) -> Mapping[Any, pd.DataFrame]:
        """Each arm's OLS coefficient curves on the whole sample: a row a time, a column a term."""
        return models.outcome_fit(self._fit)

    def balance(self) -> Balance:
        """The covariates' means by arm and standardised differences, before and after weighting."""
        self._need_treatment("balance()")
        return Balance(self._fit)

    def diagnostics(self) -> Diagnostics:
        """Overlap, effective sample sizes, influential subjects and the models' held-out fit."""
        valid = not self._joint.context.no_variance
        return Diagnostics(
            self._fit, [curve.influence for curve in self._joint.curves] if valid else []
        )

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        rho: float = 1,
        *,
        benchmark: str | Sequence[str] | None = None,
    ) -> Sensitivity:
        """Bounds on the effect under a hidden confounder (Chernozhukov et al. 2022).

        Parameters
        ----------
        cf_y : float
            The share of the outcome's residual variance that the confounder explains.
        cf_d : float
            The share of the Riesz representer's variance that it explains: roughly, how much
            it would add to the variation of the inverse-propensity weights.
        rho : float
            The correlation between the two errors that it causes. 1 is the worst case.
        benchmark : str or list of str, optional
            Covariates whose own strength sets `cf_y` and `cf_d`, found by refitting without them.
        """
        self._need_treatment("sensitivity()")
        self._need_values("sensitivity()")
        return Sensitivity(self._joint, self._fit, cf_y, cf_d, rho, benchmark)

    def tipping(self, arm: Any = None, shifts: Any = None, at: Any = None) -> Tipping:
        """How far from their predictions an arm's leavers must have been to undo the finding.

        Parameters
        ----------
        arm : optional
            Whose leavers to shift. The default is the treated arm.
        shifts : list of float, optional
            The table's rows: what to add to their unobserved values, in the outcome's units.
        at : optional
            The time of the effect, or `"average"`. The default is the last time.
        """
        self._need_treatment("tipping()")
        self._need_values("tipping()")
        return Tipping(self._joint, self._fit, arm, shifts, at)

    def _plots(self, options: PlotOptions) -> dict[str, Callable[[Any], Any]]:
        from fate.report import curves, maps, plots

        fit, sample = self._fit, self._fit.sample
        plots_by_kind = super()._plots(options)
        flat = isinstance(self._joint.curves[0], Surface)
        draw_arms = maps.surfaces if flat else curves.arms
        if not (sample.survival or flat):
            plots_by_kind |= {
                "curves": lambda ax: plots.curves(
                    sample, self._subject_curves, fit.options.seed, ax
                ),
                "attendance": lambda ax: plots.attendance(
                    sample, [*map(has_left, sample.panels)], ax
                ),
            }
        if sample.arms > 1:
            plots_by_kind |= {
                "arms": lambda ax: draw_arms([*map(self._arm, range(sample.arms))], options, ax),
                "overlap": lambda ax: plots.overlap(sample, fit.propensity, ax),
                "balance": lambda ax: plots.balance(self.balance().tidy(), sample.units, ax),
            }
        return plots_by_kind
