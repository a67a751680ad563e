"""One arm's fitted outcome model, as a design sees it: predictions and an estimation term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fate._arrays import Floats
from fate.inference.estimated import Estimated, term
from fate.learners.ols import LinearFit
from fate.learners.protocols import CurveFit, Folds, Predictions


@dataclass(frozen=True)
class Regression:
    predictions: Floats  # n × T: everybody's outcome in this arm, from their own fold's model
    fits: Sequence[CurveFit]  # by fold
    folds: Folds
    weights: Floats  # n × (T or 1): each subject's weight in the fit
    residuals: Floats  # n × T: about the prediction for the subject's own arm

    def term(self, slope: Floats) -> Estimated | float:
        """For a mean of scores whose derivative in the subject's prediction is `slope`.

        A subject moves the models of the other folds, and so the predictions for those. The folds
        stay apart, so the load is exactly the outcome's weight in the estimate.
        """
        if linear := [fit for fit in self.fits if isinstance(fit, LinearFit)]:
            load = self._through_coefficients(linear, slope)
        elif any(isinstance(fit, Predictions) and fit.smoother for fit in self.fits):
            load = self._through_smoothers(slope)
        else:
            return 0  # a black box
        load = load * self.weights
        return term(load * self.residuals, load)

    def _through_coefficients(self, fits: Sequence[LinearFit], slope: Floats) -> Floats:
        folds = list(zip(fits, self.folds.members, strict=True))
        solved = np.array([fit.solve(fit.gradient(rows, slope[rows])) for fit, rows in folds])
        pairs = zip(folds, self.folds.others(solved), strict=True)
        return self.folds.gathered([fit.basis[rows] @ others for (fit, rows), others in pairs])

    def _through_smoothers(self, slope: Floats) -> Floats:
        load = np.zeros(slope.shape)
        for fit in self.fits:
            if isinstance(fit, Predictions) and (own := fit.smoother):
                load[fit.trained] += own.right @ (own.left.T @ slope[fit.rows])
        return load
