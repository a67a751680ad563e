"""The arms' fitted outcome models, as the score sees them: predictions and their correction."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fate._arrays import Floats, safe_divide, sum_of
from fate._factored import product
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction
from fate.learners.ols import LinearFit
from fate.learners.protocols import CurveFit, Folds, Predictions

Coefficients = Mapping[int, float]  # of a contrast, by arm


@dataclass(frozen=True)
class Regression:
    predictions: Sequence[Floats]  # by arm, n × T: everybody's, from their own fold's model
    residuals: Floats  # n × T: about the prediction for the subject's own arm
    fits: Sequence[Sequence[CurveFit]]  # by arm and fold
    folds: Folds
    in_arm: Floats  # n × K
    shared: bool  # whether everybody goes into each arm's fit
    weights: Floats  # n × (T or 1): each subject's in a fit

    def contrast(self, c: Coefficients) -> Floats:
        return sum_of(c_a * self.predictions[arm] for arm, c_a in c.items())

    def nuisance_correction(
        self, c: Coefficients, by_contrast: Floats, by_own_arm: Floats
    ) -> AsymptoticallyLinear | float:
        """The correction of a mean of scores, given its derivatives in the contrast and own mu.

        With d the scores' derivative in an arm's predictions, subject i's is `w_i e_i`, where

            w_i = x_i' (X'WX)⁻¹ X'd × their weight in the fit.

        A subject moves the models of the other folds, and so the predictions for those. The folds
        stay apart, so w is the outcome's weight in the estimate: exactly for the built-in models,
        and given its chosen terms for a learner that ends in a regression.
        """
        by_arm = []
        for arm, c_a in c.items() if self.fits else ():
            members = self.in_arm[:, [arm]]
            w = self._outcome_weights(self.fits[arm], c_a * by_contrast + members * by_own_arm)
            if w is not None:
                by_arm.append(w if self.shared else w * members)
        if not by_arm:
            return 0  # a black box
        outcome_weights = sum_of(by_arm) * self.weights
        return nuisance_correction(outcome_weights * self.residuals, outcome_weights)

    def _outcome_weights(self, fits: Sequence[CurveFit], d: Floats) -> Floats | None:
        if linear := [fit for fit in fits if isinstance(fit, LinearFit)]:
            folds = list(zip(linear, self.folds.members, strict=True))
            solved = np.array([fit.solve(fit.gradient(rows, d[rows])) for fit, rows in folds])
            pairs = zip(folds, self.folds.others(solved), strict=True)
            return self.folds.gathered(
                [product(f.basis[rows], b, like=d) for (f, rows), b in pairs]
            )
        w = None
        for fit in fits:
            if isinstance(fit, Predictions) and (smoother := fit.smoother):
                w = np.zeros_like(d) if w is None else w
                of_fold = smoother.right @ (smoother.left.T @ d[fit.rows])
                # Filled-in values come from the observed ones, which take over their part.
                w[fit.trained] += safe_divide(of_fold, (self.weights[fit.trained] > 0).mean(axis=0))
        return w
