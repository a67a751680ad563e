"""The design of curves on a shared grid, where each time is estimated on its own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from fate._arrays import Floats, sum_of, time_blocks
from fate.data.curves.panel import Panel
from fate.data.sample.treatment import Contrast
from fate.designs.pointwise.block import Block
from fate.designs.pointwise.borrowed import BorrowedError, Fits, with_borrowed_slopes
from fate.designs.pointwise.models import fit_pointwise
from fate.designs.pointwise.regression import Regression
from fate.designs.pointwise.score import mean_score
from fate.engine.describe import estimator_rows, model_names, sandwich_name
from fate.engine.protocol import Description, Design, Fitted, Nuisances, Residuals
from fate.inference.leverage import CR2, adjusted_by_time
from fate.inference.linear import AsymptoticallyLinear
from fate.learners.protocols import Folds
from fate.nuisance.history import ignored_history
from fate.nuisance.outcome_model import fit_arms
from fate.nuisance.projection import Projection
from fate.nuisance.split import Split
from fate.results.result import FateResult

# Subjects × times. Larger matrices are faster as `Factored` ones.
_MOST_DENSE, _MOST_DENSE_WITH_GAPS = 2**15, 2**21


class PointwiseDesign(Design[Panel]):
    result = FateResult

    def fit(self, split: Split, outcomes: Sequence[Panel]) -> list[PointwiseFit]:
        return [PointwiseFit(split, panel) for panel in outcomes]


class PointwiseFit(Fitted[Panel]):
    def __init__(self, split: Split, panel: Panel) -> None:
        super().__init__(split, panel)
        self.models = fit_pointwise(split, panel)

    def estimate(
        self, contrast: Contrast, projection: Projection
    ) -> Iterator[Sequence[AsymptoticallyLinear]]:
        for times in [None] if self._can_stay_factored else self._time_blocks(projection.size):
            block, c = self.block(times), contrast.coefficients
            means = [mean_score(block, c, v) for v in projection.weights]
            if error := self._borrowed_error:
                means = [
                    m + error.nuisance_correction(c, (block.target_weight * v).values, block.times)
                    for m, v in zip(means, projection.weights, strict=True)
                ]
            yield projection.coefficients(
                [self.variance.corrected(m, block.noise, c) for m in means]
            )

    def block(self, times: slice | None) -> Block:
        return Block(self.split, self.outcome, self.models, times)

    @cached_property
    def _borrowed_error(self) -> BorrowedError | None:
        def at_time(time: int) -> tuple[Regression, Floats]:
            block = self.block(slice(time, time + 1))
            return block.regression, adjusted_by_time(block.hats, block.regression.residuals, CR2)

        if not (borrowing := self.models.borrowing):
            return None
        return BorrowedError(cast(Fits, self.models.fits), borrowing, at_time)

    def _time_blocks(self, results: int = 1) -> Iterator[slice]:
        return time_blocks(self.split.sample.n, len(self.outcome.grid), results)

    @property
    def _can_stay_factored(self) -> bool:
        """Whether large curves can go through whole, with no temporary of their size."""
        panel, hats, plan = self.outcome, self.models.hats, self.split.plan
        if hats is None:  # with folds, the weights must be the same at all times
            is_simple = panel.complete and not plan.hajek
        else:
            is_simple = hats.is_one_diagonal and (panel.complete or not panel.binary)
        return (
            panel.values.size > (_MOST_DENSE if panel.complete else _MOST_DENSE_WITH_GAPS)
            and len(panel.grid) > 1
            and is_simple
            and not self.models.borrowing
            and self.split.plan.outcome_learner.is_linear
            and plan.repeats == 1
        )

    def nuisances(self) -> Nuisances:
        learners, models = self.split.learners_used(self.outcome), self.models
        return Nuisances(
            learners,
            models.fits,
            models.missingness.fits,
            models.shared,
            borrowed_levels=models.absent_levels if models.borrowing else None,
        )

    def residuals(self, power: float) -> Iterator[Residuals]:
        for times in self._time_blocks():
            block = self.block(times)
            values = adjusted_by_time(block.hats, block.regression.residuals, power)
            weights = self.models.missingness.weight(times, block.observed).values
            yield Residuals(times, values * block.observed, np.broadcast_to(weights, values.shape))

    def describe(self) -> Description:
        plain = "difference in means" if self.split.sample.arms > 1 else "sample mean"
        models = model_names(self)
        if "drop-out" in models:
            models["drop-out"] += ", baseline"
        return Description(
            estimator=estimator_rows(self, unadjusted=plain),
            models=models,
            standard_errors=sandwich_name(self),
        )

    def review(self) -> None:
        if finding := ignored_history(self.split.sample, self.outcome):
            self.split.notes.add(
                f"{finding}, which dropout='baseline' does not allow for. Use dropout='history'."
            )

    def probability_observed(self) -> Floats:
        missingness = self.models.missingness
        if not self.split.plan.weighted and not self.outcome.complete:
            missingness = self.split.missingness_model.fit(self.outcome)
        return missingness.mean_probability

    def fitted_values(self) -> Floats:
        """A built-in regression's are on the whole sample, and a learner's are out of fold."""
        sample, learner = self.split.sample, self.split.plan.learners.outcome
        if learner.is_regression:
            by_arm = [fit.predict(slice(None)) for (fit,) in self._whole_sample_fits]
        else:
            by_arm = [self.split.folds.predictions(fits) for fits in self.models.fits]
        return np.asarray(sum_of(mu * sample.in_arm[:, [arm]] for arm, mu in enumerate(by_arm)))

    @property
    def _shares_slopes(self) -> bool:
        return self.models.shared or self.split.plan.learners.outcome.shared

    @property
    def _whole_sample_fits(self) -> Fits:
        sample, learner = self.split.sample, self.split.plan.learners.outcome
        task = replace(self.split.outcome_task(self.outcome), folds=Folds.none(sample.n))
        fits = cast(Fits, fit_arms(learner, task, sample, shared=self._shares_slopes))
        return with_borrowed_slopes(fits, self.models.borrowing) if self.models.borrowing else fits

    def coefficient_curves(self, arm: int) -> Floats:
        if not self.split.plan.learners.outcome.is_regression:
            return super().coefficient_curves(arm)
        curves, arms = self._whole_sample_fits[arm][0].coefficients, self.split.sample.arms
        return np.vstack([curves[arm], curves[arms:]]) if self._shares_slopes else curves
