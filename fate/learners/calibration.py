"""The named forest, boosting and network, calibrated on their held-out predictions."""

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

# These are rules of thumb. The named learners were tuned as a whole on the kinds of confounding in
# benchmarks/learners.py.
_LEARNT_COMPONENTS = 4  # how many principal component scores the learner predicts
_SUBJECTS_PER_COLUMN = 15  # with fewer, the calibrating regression is a ridge regression
_SMALLEST_PROBABILITY = 1e-3  # a learner's probabilities are raised to this before taking logs


@dataclass(frozen=True)
class FittedLearner:
    """A learner on one training set. Each part is computed only if it is called for."""

    predict: Callable[[Floats], tuple[Floats, Smoother | None]]
    held_out: Callable[[], Floats]  # the training subjects' predictions, for a stack to weigh


class _Regression:
    """Weighted least squares, or ridge regression if the subjects are few.

    The coefficients are (X'WX + P)⁻¹ X'W y, where the diagonal P penalises only the slopes.
    """

    def __init__(self, data: Training) -> None:
        weights = data.weights
        self._scaler = StandardScaler().fit(data.x, sample_weight=weights)
        design, penalty = self._design(data.x), np.zeros(data.x.shape[1] + 1)
        n, p = design.shape
        if n > 1 and n < _SUBJECTS_PER_COLUMN * p:
            ridge = RidgeCV(named.PENALTIES).fit(design[:, 1:], data.y, weights / weights.mean())
            penalty[1:] = ridge.alpha_ * weights.mean()
        gram = (design.T * weights) @ design + np.diag(penalty)
        self._design_over_gram = design @ np.linalg.pinv(gram, rcond=1e-11, hermitian=True)
        self._coefficients = (self._design_over_gram.T * weights) @ data.y

    def _design(self, x: Floats) -> Floats:
        return np.column_stack([np.ones(len(x)), self._scaler.transform(x)])

    def __call__(self, x: Floats) -> Floats:
        return np.asarray(self._design(x) @ self._coefficients)

    def with_smoother(self, x: Floats) -> tuple[Floats, Smoother]:
        return self(x), Smoother(self._design(x), self._design_over_gram)


def calibrated_curves(names: Sequence[str], data: Training) -> list[FittedLearner]:
    """At each time, a regression on the covariates, chosen terms and a learner's predictions.

    The learner predicts the curves' leading principal component scores. The slopes on its
    predictions undo its shrinkage, and the terms supply the steps and hinges that it smooths over.
    """
    mean, components = principal_components(data)
    if not len(components):
        constant = FittedLearner(lambda x: (np.tile(mean, (len(x), 1)), None), lambda: data.y)
        return [constant] * len(names)
    scores = (data.y - mean) @ components.T
    leading_scores = scores[:, :_LEARNT_COMPONENTS] / np.sqrt(scores.var(axis=0).sum())
    terms = chosen_terms(data.x, scores, data.clusters)

    def calibrated(name: str) -> FittedLearner:
        fit = partial(fit_regressor, name)
        held_out, learner = inner_folds(fit, replace(data, y=leading_scores))
        augmented = replace(data, x=np.hstack([terms(data.x), held_out]))
        return FittedLearner(
            lambda x: _Regression(augmented).with_smoother(np.hstack([terms(x), learner(x)])),
            lambda: inner_folds(_Regression, augmented)[0],
        )

    return [calibrated(name) for name in names]


def calibrated_classes(names: Sequence[str], data: Training) -> list[FittedLearner]:
    """Each learner's class probabilities, after Platt scaling on its held-out predictions."""

    def calibrated(name: str) -> FittedLearner:
        held_out, learner = inner_folds(partial(fit_classifier, name), data, classes=True)
        rescale = _platt(held_out, data)
        return FittedLearner(lambda x: (rescale(learner(x)), None), lambda: rescale(held_out))

    return [calibrated(name) for name in names]


def _platt(held_out: Floats, data: Training) -> Predictor:
    """Platt scaling: class k's probability p_k becomes proportional to exp(a log p_k + b_k).

    The slope a ≥ 0 and the offsets b maximise the weighted log-likelihood less the penalty
    ((a - 1)² + |b|²) / 2, which draws them towards no change. Its strength is a rule of thumb.
    """

    def clipped_log(probabilities: Floats) -> Floats:
        return np.log(np.clip(probabilities, _SMALLEST_PROBABILITY, 1))

    def log_calibrated(log_values: Floats, params: Floats) -> Floats:
        return np.asarray(special.log_softmax(params[0] * log_values + params[1:], axis=1))

    n_classes, log_held_out = held_out.shape[1], clipped_log(held_out)
    no_change = np.append(1.0, np.zeros(n_classes))

    def loss_and_gradient(params: Floats) -> tuple[float, Floats]:
        log_fitted, change = log_calibrated(log_held_out, params), params - no_change
        log_likelihood = data.weights @ (data.y * log_fitted).sum(axis=1)
        errors = (np.exp(log_fitted) - data.y) * data.weights[:, None]
        gradient = np.append((errors * log_held_out).sum(), errors.sum(axis=0))
        return change @ change / 2 - log_likelihood, gradient + change

    bounds = [(0, None)] + [(None, None)] * n_classes
    params = minimize(loss_and_gradient, no_change, jac=True, method="L-BFGS-B", bounds=bounds).x
    return lambda probabilities: np.exp(log_calibrated(clipped_log(probabilities), params))
