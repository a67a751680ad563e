"""Stacking (van der Laan, Polley and Hubbard 2007), inside one training set."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from fate._arrays import Floats
from fate.learners.calibration import FittedLearner, calibrated_classes, calibrated_curves
from fate.learners.named import is_calibrated
from fate.learners.protocols import Smoother
from fate.learners.training import Training, fit_classifier, fit_regressor, inner_folds

# A rule of thumb: a member with less weight is left out, which saves its final fit.
_NEGLIGIBLE_WEIGHT = 0.01
# The least weight beside a calibrated outcome model. A small share of a poorer model shrinks
# the calibrated one, which predicts a little better but brings back the bias that calibration
# removed. This too is a rule of thumb.
_LEAST_WEIGHT_IF_CALIBRATED = 0.25


class Stacked(NamedTuple):
    values: Floats  # curves or probabilities
    weights: Floats | None = None  # the members', if there are several
    smoother: Smoother | None = None


def predict(members: Sequence[Any], data: Training, x: Floats, *, classes: bool) -> Stacked:
    """Fit the members to `data`, and give the weighted average of their predictions at `x`."""
    names = [member for member in members if is_calibrated(member)]
    calibrate = calibrated_classes if classes else calibrated_curves
    calibrated = dict(zip(names, calibrate(names, data), strict=True)) if names else {}
    learners = [
        calibrated[member] if is_calibrated(member) else _uncalibrated(member, data, classes)
        for member in members
    ]
    if len(learners) == 1:
        values, smoother = learners[0].predict(x)
        return Stacked(values, None, smoother)
    least_weight = _LEAST_WEIGHT_IF_CALIBRATED if names and not classes else 0
    weights = _pruned_weights([learner.held_out() for learner in learners], data, least_weight)
    weighted_values, smoothers = [], []
    for weight, learner in zip(weights, learners, strict=True):
        if weight > 0:
            values, smoother = learner.predict(x)
            weighted_values.append(weight * values)
            if smoother is not None:
                smoothers.append((weight, smoother))
    return Stacked(np.sum(weighted_values, axis=0), weights, _average_smoother(smoothers))


def _average_smoother(smoothers: Sequence[tuple[float, Smoother]]) -> Smoother | None:
    """The weighted average of the smoother matrices of those members that have one.

    The weights are rescaled to sum to one, which assumes that the other members' predictions depend
    on the training outcomes in the same way.
    """
    if not smoothers:
        return None
    total_weight = sum(weight for weight, _ in smoothers)
    return Smoother(
        np.hstack([weight / total_weight * smoother.left for weight, smoother in smoothers]),
        np.hstack([smoother.right for _, smoother in smoothers]),
    )


def _uncalibrated(member: Any, data: Training, classes: bool) -> FittedLearner:
    fit = partial(fit_classifier if classes else fit_regressor, member)
    return FittedLearner(
        lambda x: (fit(data)(x), None), lambda: inner_folds(fit, data, classes=classes)[0]
    )


def _pruned_weights(held_out: Sequence[Floats], data: Training, least_weight: float) -> Floats:
    """Drop the member with the smallest weight and refit, until each has `least_weight` or more."""
    weights = _simplex_weights(held_out, data)
    smallest = int(weights.argmin())
    if weights[smallest] >= least_weight:
        return weights
    remaining = [*held_out[:smallest], *held_out[smallest + 1 :]]
    return np.insert(_pruned_weights(remaining, data, least_weight), smallest, 0)


def _simplex_weights(held_out: Sequence[Floats], data: Training) -> Floats:
    """The w ≥ 0 of sum one that minimises |E w|², where E has a column of errors for each member.

    It is proportional to the v ≥ 0 that minimises |E v|² + (sum(v) - 1)², which non-negative least
    squares finds. E may be rescaled, and replaced by the R of its QR decomposition.
    """
    root_weights = np.sqrt(data.weights)[:, None]
    errors = np.column_stack([((values - data.y) * root_weights).ravel() for values in held_out])
    triangle = np.asarray(np.linalg.qr(errors, mode="r"))
    scale = np.linalg.norm(triangle, axis=0).min() or 1
    system = np.vstack([triangle / scale, np.ones(len(held_out))])
    weights = nnls(system, np.append(np.zeros(len(triangle)), 1), maxiter=1000)[0]
    weights[weights < _NEGLIGIBLE_WEIGHT * weights.sum()] = 0
    return np.asarray(weights / weights.sum())
