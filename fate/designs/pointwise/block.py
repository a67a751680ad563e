"""What a design reads: an outcome, its models and its weights, at a block of times."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from fate._arrays import Floats, Ints, Mask, sum_of, zero_filled
from fate._factored import dense, factored, product
from fate.data.sample.sample import Sample
from fate.designs.pointwise.models import Step
from fate.designs.pointwise.regression import Regression
from fate.inference.distribution import SamplingDistribution, skewness
from fate.inference.linear import AsymptoticallyLinear
from fate.learners.leverage import Hat
from fate.learners.ols import LeastSquares, LinearFit
from fate.learners.protocols import Folds
from fate.nuisance.weights import Weight

_SUBJECTS_FOR_SKEW = 2000  # in a larger study, evenly spaced ones show it well enough


@dataclass(frozen=True, kw_only=True)
class Models:
    sample: Sample
    folds: Folds
    values: Floats  # n × T: all of the outcome
    step: Step
    times: slice
    population: Weight  # g: each subject's share in the estimand's population
    inverse_propensity: Weight  # of the subject's own arm
    weighted: bool  # False for outcome regression
    hajek: bool
    lazy: bool = False  # whether subjects × times matrices stay `Factored`

    def _cut(self, per_time: Mask) -> Mask:
        return per_time[..., self.times] if per_time.shape[-1] > 1 else per_time

    @cached_property
    def observed(self) -> Mask:
        return np.asfortranarray(self._cut(self.step.attendance.observed))

    @cached_property
    def y(self) -> Floats:
        """Zero where unobserved."""
        if self.lazy:
            return factored(self.values)
        y = np.asfortranarray(self.values[:, self.times])
        return y if self.observed.all() else zero_filled(y)

    @cached_property
    def outcome(self) -> Regression:
        return Regression(
            self._predictions,
            self.residuals,
            [[fit.at(self.times) for fit in own] for own in self.step.fits],
            self.folds,
            self.sample.in_arm,
            self.step.shared,
            self.sample.weights[:, None] * self.observed,
        )

    @cached_property
    def _predictions(self) -> list[Floats]:
        def predicted(arm: int) -> Floats:
            if self.lazy:
                own = cast(Sequence[LinearFit], self.step.fits[arm])
                sets = np.array([fit.coefficients for fit in own])
                folds = list(map(self.folds.held_out, range(self.folds.count))) if own[1:] else []
                return product(
                    own[0].predictor, sets if folds else sets[0], like=self.y, folds=folds
                )
            return self.folds.predictions(fit.at(self.times) for fit in self.step.fits[arm])

        zero = np.zeros((self.sample.n, 1))
        return [predicted(arm) if self.step.fits else zero for arm in range(self.sample.arms)]

    @cached_property
    def residuals(self) -> Floats:
        """About the prediction for the subject's own arm; zero where unobserved."""
        arms = zip(self._predictions, self.sample.in_arm.T, strict=True)
        residuals = self.y - sum_of(predictions * own[:, None] for predictions, own in arms)
        return residuals if self.observed.all() else residuals * self.observed

    @cached_property
    def weight(self) -> Weight:
        """`h R / (pi_A r)`; zero for outcome regression."""
        if not self.weighted:
            return Weight.zero(self.sample.n)
        return self.inverse_propensity * self.step.attendance.weight(self.times)

    @property
    def normalised(self) -> Mask:
        """The times at which the weights are scaled to the total of their `targets`."""
        return (self._cut(self.step.attendance.uneven) | self.hajek) & self.weighted

    @property
    def targets(self) -> Weight:
        """n × K: the population for Hájek's estimator, or else the weights without any gaps."""
        if self.hajek:
            return self.population * np.ones(self.sample.in_arm.shape)
        return self.inverse_propensity * self.sample.in_arm

    @cached_property
    def noise(self) -> Floats:
        """The residuals, less what a working regression finds in them if no model here took it."""
        if (task := self.step.working) is None:
            return self.residuals
        task = replace(
            task, response=self.residuals, observed=self.observed, folds=Folds.none(self.sample.n)
        )
        (fit,) = LeastSquares().fit_shared(task, self.sample.arm, [0])[0]
        return (self.residuals - fit.basis @ fit.coefficients) * self.observed

    @cached_property
    def _hats(self) -> list[tuple[Hat, Ints | slice]]:
        return list(self.step.leverage.hats(self.times)) if self.step.leverage else []

    def corrected(self, residuals: Floats, power: float) -> Floats:
        """See `Hat.corrected`. Out-of-fold residuals stay as they are."""
        if len(self._hats) <= 1:
            return self._hats[0][0].corrected(residuals, power) if self._hats else residuals
        found = np.empty(residuals.shape)
        for hat, columns in self._hats:
            found[:, columns] = hat.corrected(residuals[:, columns], power)
        return found

    @cached_property
    def hidden_noise(self) -> Floats:
        """What fitting to everybody took out of each residual."""
        return self.corrected(self.noise, 0.5) - self.noise

    @cached_property
    def _skewness(self) -> Floats:
        step = self.sample.n // _SUBJECTS_FOR_SKEW
        rows = self.sample.order[::step] if step > 1 else None
        return skewness(dense(self.noise, rows=rows), dense(self.observed, rows=rows))

    def small_sample(self, estimate: AsymptoticallyLinear) -> AsymptoticallyLinear:
        """With residuals corrected for their leverage, and with degrees of freedom and skew."""
        load = (
            estimate.outcome_weights
            if estimate.outcome_weights is not None
            else np.zeros((self.sample.n, 1))
        )
        influence, df = estimate.influence, None
        if self._hats:
            influence, df = influence + load * self.hidden_noise, np.empty(load.shape[1])
            for hat, columns in self._hats:
                df[columns] = hat.freedom(load[:, columns])
        distribution = SamplingDistribution.of(load, self._skewness, self.sample.units.cluster, df)
        return AsymptoticallyLinear(estimate.values, influence, distribution=distribution)
