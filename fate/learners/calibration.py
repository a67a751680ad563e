"""The named forest, boosting and network, corrected by their own held-out predictions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special
from scipy.optimize import minimize
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

from fate._arrays import Floats
from fate.learners import named
from fate.learners.protocols import Smoother
from fate.learners.stepwise import chosen_terms
from fate.learners.training import (
    Predictor,
    Training,
    fit_classifier,
    fit_regressor,
    inner_folds,
    principal_components,
)

_LEARNT_COMPONENTS = 4
_SUBJECTS_PER_COLUMN = 15


@dataclass(frozen=True)
class Fitted:
    predict: Callable[[Floats], tuple[Floats, Smoother | None]]
    held_out: Callable[[], Floats]  # the training subjects' predictions, for a stack to weigh


class _Regression:
    """Weighted least squares, or a ridge if the subjects are few."""

    def __init__(self, data: Training) -> None:
        weights = data.weights
        self._scaler = StandardScaler().fit(data.x, sample_weight=weights)
        basis, penalty = self._basis(data.x), np.zeros(data.x.shape[1] + 1)
        if 1 < len(basis) < _SUBJECTS_PER_COLUMN * basis.shape[1]:
            ridge = RidgeCV(named.PENALTIES).fit(basis[:, 1:], data.y, weights / weights.mean())
            penalty[1:] = ridge.alpha_ * weights.mean()
        gram = (basis.T * weights) @ basis + np.diag(penalty)
        self._right = basis @ np.linalg.pinv(gram, rcond=1e-11, hermitian=True)
        self._coefficients = (self._right.T * weights) @ data.y

    def _basis(self, x: Floats) -> Floats:
        return np.column_stack([np.ones(len(x)), self._scaler.transform(x)])

    def __call__(self, x: Floats) -> Floats:
        return np.asarray(self._basis(x) @ self._coefficients)

    def with_smoother(self, x: Floats) -> tuple[Floats, Smoother]:
        return self(x), Smoother(self._basis(x), self._right)


def calibrated_curves(names: Sequence[str], data: Training) -> list[Fitted]:
    """At each time, a regression on the covariates, chosen terms and a learner's predictions.

    The learner predicts the curves' leading components. Its slopes undo its shrinkage, and the
    terms supply the edges that it blurs.
    """
    mean, components = principal_components(data)
    if not len(components):
        return [Fitted(lambda x: (np.tile(mean, (len(x), 1)), None), lambda: data.y)] * len(names)
    scores = (data.y - mean) @ components.T
    leading = scores[:, :_LEARNT_COMPONENTS] / np.sqrt(scores.var(axis=0).sum())
    terms = chosen_terms(data.x, scores, data.clusters)

    def calibrated(name: str) -> Fitted:
        held_out, learnt = inner_folds(partial(fit_regressor, name), replace(data, y=leading))
        widened = replace(data, x=np.hstack([terms(data.x), held_out]))
        return Fitted(
            lambda x: _Regression(widened).with_smoother(np.hstack([terms(x), learnt(x)])),
            lambda: inner_folds(_Regression, widened)[0],
        )

    return [calibrated(name) for name in names]


def calibrated_classes(names: Sequence[str], data: Training) -> list[Fitted]:
    def calibrated(name: str) -> Fitted:
        held_out, learnt = inner_folds(partial(fit_classifier, name), data, classes=True)
        scaled = _platt(held_out, data)
        return Fitted(lambda x: (scaled(learnt(x)), None), lambda: scaled(held_out))

    return [calibrated(name) for name in names]


def _platt(raw: Floats, data: Training) -> Predictor:
    """Platt scaling of the log probabilities: one slope, and an offset for each class."""

    def logs(values: Floats) -> Floats:
        return np.log(np.clip(values, 1e-3, 1))

    def scaled(log_values: Floats, params: Floats) -> Floats:
        return np.asarray(special.log_softmax(params[0] * log_values + params[1:], axis=1))

    held, start = logs(raw), np.eye(raw.shape[1] + 1)[0]

    def loss(params: Floats) -> tuple[float, Floats]:
        fitted, away = scaled(held, params), params - start
        excess = (np.exp(fitted) - data.y) * data.weights[:, None]
        gradient = np.append((excess * held).sum(), excess.sum(axis=0))
        return -data.weights @ (data.y * fitted).sum(axis=1) + away @ away / 2, gradient + away

    bounds = [(0, None)] + [(None, None)] * raw.shape[1]
    params = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    return lambda values: np.exp(scaled(logs(values), params))
