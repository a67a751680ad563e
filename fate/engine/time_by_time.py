"""With a curve among the covariates, each time has its own: a design is fitted time by time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fate._arrays import Floats, Mask
from fate._errors import FateError, listing
from fate.data.curves.outcome import Outcome
from fate.data.curves.panel import Panel
from fate.data.sample.predictors import covariates_at
from fate.data.sample.treatment import Contrast
from fate.engine.protocol import Description, Design, Fitted, Nuisances, Residuals
from fate.inference.linear import AsymptoticallyLinear
from fate.nuisance.history import ignored_history
from fate.nuisance.projection import Projection
from fate.nuisance.split import Split


class TimeByTime(Fitted[Panel]):
    """All times share the propensity. A time's own models are fitted when needed, not kept."""

    def __init__(self, design: Design[Any], split: Split, outcome: Outcome) -> None:
        self._design, self._names = design, list(split.sample.curve_covariates)
        super().__init__(split, self._checked(split, outcome))
        # The sparsest time's fit describes all the others, since it has every model they need.
        self._sparsest = self._at(int(self.outcome.observed.sum(axis=0).argmin()))
        self.averages_scores = self._sparsest.averages_scores
        self.why_undetermined = self._sparsest.why_undetermined
        self.advice_if_undetermined = self._sparsest.advice_if_undetermined

    def _checked(self, split: Split, outcome: Outcome) -> Panel:
        learners = split.plan.learners
        if not (isinstance(outcome, Panel) and outcome.axis.dimensions and outcome.shared_times):
            lack = "an outcome that is a curve on the same times"
        elif not learners.outcome.is_parametric:
            lack = "a built-in outcome model"
        elif split.plan.dropout == "history" and not outcome.complete:
            lack = "gaps that depend on no earlier outcome"
        else:
            return outcome
        raise FateError(
            f"{self._names[0]!r} is a curve, and to adjust for it time by time takes {lack}. "
            f"Write fpc({self._names[0]}, 3) for its components."
        )

    def _at(self, position: int) -> Fitted[Any]:
        covariates = covariates_at(self.split.sample, self.outcome, position)
        sample = replace(self.split.sample, outcome_covariates=covariates)
        (fitted,) = self._design.fit(
            replace(self.split, sample=sample), [self.outcome.at_time(position)]
        )
        return fitted

    def _each_time(self) -> Iterator[Fitted[Any]]:
        return map(self._at, range(len(self.outcome.grid)))

    def estimate(
        self, contrast: Contrast, projection: Projection
    ) -> Iterator[Sequence[AsymptoticallyLinear]]:
        for fitted in self._each_time():
            yield from fitted.estimate(contrast, projection)

    def nuisances(self) -> Nuisances:
        return replace(self._sparsest.nuisances(), borrowed_levels=None)  # one time cannot borrow

    def describe(self) -> Description:
        description = self._sparsest.describe()
        note = (
            f"Each time is adjusted for {listing(self._names, quote=False)} at that time. The "
            "treatment must have no effect on that curve."
        )
        return replace(description, notes=[*description.notes, note])

    def review(self) -> None:
        if finding := ignored_history(self.split.sample, self.outcome):
            self.split.notes.warn(
                f"{finding}, which a fit time by time does not allow for. Write "
                f"fpc({self._names[0]}, 3) in place of the curve."
            )

    def residuals(self, power: float) -> Iterator[Residuals]:
        for time, fitted in enumerate(self._each_time()):
            for residuals in fitted.residuals(power):
                yield replace(residuals, times=slice(time, time + 1))

    def fitted_values(self) -> Floats | None:
        if self._sparsest.fitted_values() is None:
            return None
        return np.hstack([np.asarray(fitted.fitted_values()) for fitted in self._each_time()])

    def probability_observed(self) -> Floats:
        return np.asarray(np.mean([f.probability_observed() for f in self._each_time()], axis=0))

    def expected_amounts(self) -> Floats | None:
        return self._sparsest.expected_amounts()

    def regression_rows(self, observed: Mask) -> tuple[Floats, Callable[[Floats], Floats]]:
        return self._sparsest.regression_rows(observed)

    def coefficient_curves(self, arm: int) -> Floats:
        """Each time has a basis of its own, so they are carried over through the terms' own."""
        covariates = self.split.sample.outcome_covariates
        by_term = np.zeros((len(covariates.unscale), len(self.outcome.grid)))
        for time, fitted in enumerate(self._each_time()):
            at_time = fitted.split.sample.outcome_covariates
            rows = [0, *(1 + covariates.names.index(name) for name in at_time.names)]
            by_term[rows, time] = at_time.unscale @ fitted.coefficient_curves(arm)[:, 0]
        return np.linalg.solve(covariates.unscale, by_term)
