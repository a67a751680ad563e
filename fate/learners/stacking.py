"""Stacking (van der Laan, Polley and Hubbard 2007), inside one training set."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from fate._arrays import Floats
from fate.learners.calibration import Fitted, calibrated_classes, calibrated_curves
from fate.learners.named import CALIBRATED
from fate.learners.protocols import Smoother
from fate.learners.training import Training, fit_classifier, fit_regressor, inner_folds

_NEGLIGIBLE = 0.01  # a member with less weight is left out, which saves its final fit


class Stacked(NamedTuple):
    values: Floats  # curves or probabilities
    weights: Floats | None = None  # the members', if there are several
    smoother: Smoother | None = None


def predict(members: Sequence[Any], data: Training, x: Floats, *, classes: bool) -> Stacked:
    fitted = [_fitted(member, data, classes) for member in members]
    if len(fitted) == 1:
        values, smoother = fitted[0].predict(x)
        return Stacked(values, None, smoother)
    weights = _simplex_weights([one.held_out() for one in fitted], data)
    parts = [(w, *one.predict(x)) for w, one in zip(weights, fitted, strict=True) if w]
    # The other members are taken to move with the outcomes as the regressions do.
    share = sum(w for w, _, own in parts if own)
    sides = [(w / share * own.left, own.right) for w, _, own in parts if own]
    return Stacked(
        np.sum([w * values for w, values, _ in parts], axis=0),
        weights,
        Smoother(*map(np.hstack, zip(*sides, strict=True))) if sides else None,
    )


def _fitted(member: Any, data: Training, classes: bool) -> Fitted:
    if isinstance(member, str) and member in CALIBRATED:
        return (calibrated_classes if classes else calibrated_curves)(member, data)
    fit = partial(fit_classifier if classes else fit_regressor, member)
    return Fitted(
        lambda x: (fit(data)(x), None), lambda: inner_folds(fit, data, classes=classes)[0]
    )


def _simplex_weights(held_out: Sequence[Floats], data: Training) -> Floats:
    """The non-negative weights of sum one with the least squared error."""
    root = np.sqrt(data.weights)[:, None]
    errors: Any = np.linalg.qr(
        np.column_stack([((p - data.y) * root).ravel() for p in held_out]), mode="r"
    )
    # The solution of this one non-negative problem is proportional to the one on the simplex.
    system = np.vstack(
        [errors / (np.linalg.norm(errors, axis=0).min() or 1), np.ones(len(held_out))]
    )
    weights = nnls(system, np.eye(len(system))[-1], maxiter=1000)[0]
    weights[weights < _NEGLIGIBLE * weights.sum()] = 0
    return np.asarray(weights / weights.sum())
