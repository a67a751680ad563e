"""What the score reads: the outcome, its predictions and its weights, at a block of times."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from fate._arrays import Floats, Mask, sum_of, zero_filled
from fate._factored import cellwise, dense, factored, product
from fate.data.curves.panel import Panel
from fate.designs.pointwise.models import Models
from fate.designs.pointwise.regression import Regression
from fate.inference.distribution import skewness
from fate.inference.leverage import Hats
from fate.inference.variance import Noise
from fate.learners.ols import LinearFit
from fate.nuisance.split import Split
from fate.nuisance.weights import Weight

_SUBJECTS_FOR_SKEW = 2000  # in a larger study, evenly spaced ones show it well enough


class Block:
    """A fit at a block of times. With no `times` it has all, and its matrices stay `Factored`."""

    def __init__(self, split: Split, panel: Panel, models: Models, times: slice | None) -> None:
        self._split, self._panel, self._models = split, panel, models
        self._factored, self.times = times is None, times or slice(None)
        self.sample, self.target_weight = split.sample, split.weighting.target_weight
        self.observed = self._matrix(panel.observed)

    def _at_times(self, per_time: Mask) -> Mask:
        return per_time[..., self.times] if per_time.shape[-1] > 1 else per_time

    def _matrix(self, values: Any) -> Any:
        """This block of a subjects × (T or 1) array."""
        if self._factored and values.shape[1] > 1:
            return factored(values)
        return np.asfortranarray(self._at_times(values))

    @cached_property
    def _y(self) -> Floats:
        """NaN where unobserved."""
        return cast(Floats, self._matrix(self._panel.values))

    def _predictions(self, arm: int) -> Floats:
        if not self._models.fits:
            return np.zeros((self.sample.n, 1))
        folds, fits = self._split.folds, self._models.fits[arm]
        if not self._factored:
            return folds.predictions(fit.at(self.times) for fit in fits)
        linear = [fit for fit in fits if isinstance(fit, LinearFit)]
        if folds.count == 1:
            return product(linear[0].predictor, linear[0].coefficients, like=self._y)
        coefficients = np.array([fit.coefficients for fit in linear])
        held_out = list(map(folds.held_out, range(folds.count)))
        return product(linear[0].predictor, coefficients, like=self._y, folds=held_out)

    @cached_property
    def regression(self) -> Regression:
        """The outcome regression. A residual is about the subject's own arm, or zero if unseen."""
        in_arm, predictions = self.sample.in_arm, [*map(self._predictions, range(self.sample.arms))]
        residuals = self._y - sum_of(mu * in_arm[:, [arm]] for arm, mu in enumerate(predictions))
        return Regression(
            predictions,
            residuals if self._panel.complete else cellwise(zero_filled, residuals),
            [[fit.at(self.times) for fit in by_fold] for by_fold in self._models.fits],
            self._split.folds,
            in_arm,
            self._models.shared,
            self.sample.weights[:, None] * self.observed,
        )

    @cached_property
    def weight(self) -> Weight:
        """`h R / (pi_A r)`; zero for outcome regression."""
        if not self._split.plan.weighted:
            return Weight.zero(self.sample.n)
        return self._split.weighting.inverse_propensity * self._models.missingness.weight(
            self.times, self.observed
        )

    @property
    def normalised(self) -> Mask:
        """The times at which the weights are scaled to the total of their `reference`."""
        plan = self._split.plan
        return (self._at_times(self._models.missingness.uneven) | plan.hajek) & plan.weighted

    @property
    def reference(self) -> Weight:
        """n × K: the target population for Hájek's estimator, or else the weights without gaps."""
        if self._split.plan.hajek:
            return self.target_weight * np.ones(self.sample.in_arm.shape)
        return self._split.weighting.inverse_propensity * self.sample.in_arm

    @property
    def hats(self) -> Hats:
        return list(self._models.hats.at(self.times)) if self._models.hats else []

    @cached_property
    def noise(self) -> Noise:
        residuals = self.regression.residuals
        if working := self._models.working:
            signal = working.basis @ working.coefficients[:, self.times]
            residuals = (residuals - signal) * self.observed
        step = self.sample.n // _SUBJECTS_FOR_SKEW
        rows = self.sample.order[::step] if step > 1 else None
        skew = skewness(dense(residuals, rows=rows), dense(self.observed, rows=rows))
        zero_one = None
        if self._panel.binary and not self._panel.smoothing.method:
            zero_one = self._panel.values if self._factored else zero_filled(self._y)
        return Noise(residuals, skew, self.hats, zero_one=zero_one)
