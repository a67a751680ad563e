"""The arms' fitted outcome models, as a design sees them: predictions and an estimation term."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from fate._arrays import Floats, matmul_by_time, safe_divide, sum_of
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction
from fate.learners.ols import LinearFit
from fate.learners.protocols import CurveFit, Folds, Predictions

Coefficients = Mapping[int, float]  # by arm


@dataclass(frozen=True)
class Regression:
    predictions: Sequence[Floats]  # by arm, n × T: everybody's, from their own fold's model
    residuals: Floats  # n × T: about the prediction for the subject's own arm
    fits: Sequence[Sequence[CurveFit]]  # by arm and fold
    folds: Folds
    in_arm: Floats  # n × K
    shared: bool  # whether everybody goes into each arm's fit
    weights: Floats  # n × (T or 1): each subject's in a fit

    def contrast(self, signs: Coefficients) -> Floats:
        return sum_of(sign * self.predictions[arm] for arm, sign in signs.items())

    def nuisance_correction(
        self, signs: Coefficients, by_contrast: Floats, by_own: Floats
    ) -> AsymptoticallyLinear | float:
        """For a mean of scores with these derivatives in the contrast and in the own arm's mu.

        A subject moves the models of the other folds, and so the predictions for those. The folds
        stay apart, so the load is the outcome's weight in the estimate: exactly for the built-in
        models, and given its chosen terms for a learner that ends in a regression.
        """
        loads = []
        for arm, sign in signs.items() if self.fits else ():
            own = self.in_arm[:, [arm]]
            if (load := self._load(self.fits[arm], sign * by_contrast + own * by_own)) is not None:
                loads.append(load if self.shared else load * own)
        if not loads:
            return 0  # a black box
        load = sum_of(loads) * self.weights
        return nuisance_correction(load * self.residuals, load)

    def _load(self, fits: Sequence[CurveFit], slope: Floats) -> Floats | None:
        if isinstance(fits[0], LinearFit):
            folds = list(zip(cast(Sequence[LinearFit], fits), self.folds.members, strict=True))
            solved = np.array([fit.solve(fit.gradient(rows, slope[rows])) for fit, rows in folds])
            pairs = zip(folds, self.folds.others(solved), strict=True)
            return self.folds.gathered(
                [matmul_by_time(fit.basis[rows], b) for (fit, rows), b in pairs]
            )
        load = None
        for fit in fits:
            if isinstance(fit, Predictions) and (smoother := fit.smoother):
                load = np.zeros_like(slope) if load is None else load
                own = smoother.right @ (smoother.left.T @ slope[fit.rows])
                # Filled-in values come from the observed ones, which take over their part.
                load[fit.trained] += safe_divide(own, (self.weights[fit.trained] > 0).mean(axis=0))
        return load
