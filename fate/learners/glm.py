"""A logit or Poisson regression at each time. statsmodels' `GLM` would take them one by one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from fate._arrays import Floats, Ints, Mask, blocks
from fate._errors import FateError
from fate.learners.newton import Likelihood, Maximum, maximise
from fate.learners.ols import LeastSquares, LinearFit, gram_matrices
from fate.learners.protocols import CurveTask

Family = Literal["logit", "poisson"]
_EVENTS_PER_SLOPE = 5  # a rule of thumb: with fewer, the slopes are shrunk
_SEPARATED = 12  # a rule of thumb: slopes that move the linear predictor this far are diverging
_LARGEST_ETA = 30  # the linear predictor eta is clipped here, which is as good as infinite


def _mean(family: Family, eta: Floats) -> Floats:
    eta = eta.clip(-_LARGEST_ETA, _LARGEST_ETA)
    return np.asarray(special.expit(eta) if family == "logit" else np.exp(eta))


def _variance(family: Family, mean: Floats) -> Floats:
    return mean * (1 - mean) if family == "logit" else mean


@dataclass(frozen=True)
class GlmFit(LinearFit):
    family: Family

    def predict(self, rows: Ints | slice) -> Floats:
        return _mean(self.family, super().predict(rows))

    def variance(self, rows: Ints | slice = slice(None)) -> Floats:
        """The variance function, which is also the mean's derivative in the linear predictor."""
        return _variance(self.family, self.predict(rows))

    def gradient(self, rows: Ints | slice, slope: Floats) -> Floats:
        return super().gradient(rows, slope * self.variance(rows))


@dataclass(frozen=True)
class Glm(LeastSquares):
    """A GLM at each time. With a canonical link, its nuisance correction is like least squares'."""

    family: Family = "logit"

    is_linear = False

    @property
    def name(self) -> str:
        return "logit" if self.family == "logit" else "Poisson"

    def solve(self, task: CurveTask, folds: Sequence[int], levels: int) -> list[LinearFit]:
        low, high = np.nanmin(task.response), np.nanmax(task.response)
        if low < 0 or (self.family == "logit" and high > 1):
            needs = "from 0 to 1" if self.family == "logit" else "that are not negative"
            raise FateError(
                f"outcome_model={self.family!r} needs values {needs}, and {task.outcome!r} runs "
                f"from {low:g} to {high:g}. Use 'ols'."
            )
        return [
            self._fit_fold(task, task.folds.training(task.rows, fold), levels) for fold in folds
        ]

    def _fit_fold(self, task: CurveTask, rows: Ints, levels: int) -> GlmFit:
        basis, times = task.covariates.basis, task.response.shape[1]
        x, p = basis[rows], basis.shape[1]
        coefficients, inverse = np.empty((p, times)), np.empty((times, p, p))
        for block in blocks(times, len(rows), 2**20):
            seen = np.broadcast_to(task.observed, task.response.shape)[rows, block]
            y = np.where(seen, task.response[rows, block], 0)
            weights, events = task.weights[rows, None] * seen, (y > 0).sum(axis=0)
            if self.family == "logit":
                events = np.minimum(events, ((y < 1) & seen).sum(axis=0))
            shrunk = events < _EVENTS_PER_SLOPE * (p - levels)
            maximum = self._maximise(x, y, weights, shrunk, levels)
            largest_eta = np.abs(x[:, levels:] @ maximum.params[:, levels:].T).max(axis=0)
            if (separated := ~shrunk & (largest_eta > _SEPARATED)).any():
                shrunk |= separated
                maximum = self._maximise(x, y, weights, shrunk, levels)
            coefficients[:, block] = maximum.params.T
            inverse[block] = np.linalg.inv(maximum.information)
            if shrunk.any():
                task.notes.add(
                    f"{task.outcome}: where an arm has few events, or a covariate separates them, "
                    f"the {self.name} model's slopes were shrunk."
                )
        return GlmFit(basis, basis, coefficients, inverse, self.family)

    def _maximise(
        self, x: Floats, y: Floats, weights: Floats, shrunk: Mask, levels: int
    ) -> Maximum:
        """A model for each time. Where `shrunk`, the standardised slopes have N(0, 1) priors."""
        p = x.shape[1]
        ridge = np.where(np.arange(p) >= levels, np.where(shrunk, 1.0, 1e-9)[:, None], 0)

        def likelihood(params: Floats) -> Likelihood:
            eta = (x @ params.T).clip(-_LARGEST_ETA, _LARGEST_ETA)
            mean = _mean(self.family, eta)
            cumulant = np.log1p(np.exp(eta)) if self.family == "logit" else mean
            value = (weights * (y * eta - cumulant)).sum(axis=0)
            # In an arm with no events the intercept diverges. It has converged once eta is clipped.
            residuals = np.where(np.abs(y - mean) < 10 * np.exp(-_LARGEST_ETA), 0, y - mean)
            information = gram_matrices(x, weights * _variance(self.family, mean))
            return Likelihood(
                value - (ridge * params**2).sum(axis=1) / 2,
                (weights * residuals).T @ x - ridge * params,
                information + (ridge[:, None] + 1e-10) * np.eye(p),
            )

        totals = np.maximum(weights.T @ x[:, :levels], 1e-300)
        means = ((weights * y).T @ x[:, :levels] / totals).clip(np.exp(-_LARGEST_ETA))
        if self.family == "logit":
            intercepts = special.logit(means.clip(max=1 - np.exp(-_LARGEST_ETA)))
        else:
            intercepts = np.log(means)
        return maximise(likelihood, np.pad(intercepts, ((0, 0), (0, p - levels))))
