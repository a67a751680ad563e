"""A logit or Poisson regression at each time. statsmodels' `GLM` would take them one by one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from fate._arrays import Floats, Ints, blocks
from fate._errors import FateError
from fate.learners.ols import LeastSquares, LinearFit, gram_matrices
from fate.learners.protocols import CurveTask

Family = Literal["logit", "poisson"]
_EVENTS_PER_SLOPE = 5
_FAR = 30  # on the link's scale: as good as infinite
_STEPS = 40


def _mean(family: Family, index: Floats) -> Floats:
    index = index.clip(-_FAR, _FAR)
    return np.asarray(special.expit(index) if family == "logit" else np.exp(index))


def _variance(family: Family, mean: Floats) -> Floats:
    return mean * (1 - mean) if family == "logit" else mean


@dataclass(frozen=True)
class GlmFit(LinearFit):
    family: Family

    def predict(self, rows: Ints | slice) -> Floats:
        return _mean(self.family, super().predict(rows))

    def gradient(self, rows: Ints | slice, slope: Floats) -> Floats:
        return super().gradient(rows, slope * _variance(self.family, self.predict(rows)))


@dataclass(frozen=True)
class Glm(LeastSquares):
    """With a canonical link, its estimation term is that of least squares."""

    family: Family = "logit"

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
        return [self._fold(task, task.folds.training(task.rows, fold), levels) for fold in folds]

    def _fold(self, task: CurveTask, rows: Ints, levels: int) -> GlmFit:
        basis, times = task.covariates.basis, task.response.shape[1]
        x, p = basis[rows], basis.shape[1]
        coefficients, inverse = np.empty((p, times)), np.empty((times, p, p))
        shrunk = np.zeros(times, dtype=bool)
        for part in blocks(times, len(rows), 2**20):
            seen = np.broadcast_to(task.observed, task.response.shape)[rows, part]
            y, weights = (
                np.where(seen, task.response[rows, part], 0),
                task.weights[rows, None] * seen,
            )
            others = ((y < 1) & seen).sum(axis=0) if self.family == "logit" else np.inf
            shrunk[part] = np.minimum((y > 0).sum(axis=0), others) < _EVENTS_PER_SLOPE * (
                p - levels
            )
            found = self._newton(x, y, weights, shrunk[part], levels)
            if (
                apart := ~shrunk[part]
                & (np.abs(x[:, levels:] @ found[0][levels:]).max(axis=0) > 12)
            ).any():
                shrunk[part] |= apart
                found = self._newton(x, y, weights, shrunk[part], levels)
            coefficients[:, part], inverse[part] = found
        if shrunk.any():
            task.notes.add(
                f"{task.outcome}: where an arm has few events, or a covariate separates them, the "
                f"{self.name} model's slopes were shrunk."
            )
        return GlmFit(basis, basis, coefficients, inverse, self.family)

    def _newton(
        self, x: Floats, y: Floats, weights: Floats, shrunk: Floats, levels: int
    ) -> tuple[Floats, Floats]:
        """Where `shrunk`, each slope on the standardised basis has a standard normal prior."""
        p, totals = x.shape[1], x[:, :levels].T @ weights
        ridge = np.where((np.arange(p) >= levels)[:, None], np.where(shrunk, 1.0, 1e-9), 0)
        start = (x[:, :levels].T @ (weights * y) / np.maximum(totals, 1e-300)).clip(np.exp(-_FAR))
        start = (
            special.logit(start.clip(max=1 - np.exp(-_FAR)))
            if self.family == "logit"
            else np.log(start)
        )
        coefficients = np.vstack([start, np.zeros((p - levels, y.shape[1]))])
        for _ in range(_STEPS):
            mean = _mean(self.family, x @ coefficients)
            information = gram_matrices(x, weights * _variance(self.family, mean))
            inverse = np.linalg.inv(information + (ridge.T[:, None] + 1e-10) * np.eye(p))
            score = x.T @ (weights * (y - mean)) - ridge * coefficients
            step = np.einsum("tpq,qt->pt", inverse, score)
            size = np.abs(x @ step).max(axis=0)
            coefficients += step / np.maximum(size / 3, 1)  # so that no index leaps
            if (size * (np.abs(coefficients[:levels]).min(axis=0) < _FAR - 1)).max() < 1e-9:
                break
        return coefficients, inverse
