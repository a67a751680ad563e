"""Stacking (van der Laan, Polley and Hubbard 2007), inside one training set."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from fate._arrays import Floats
from fate.learners.calibration import Fitted, calibrated_classes, calibrated_curves
from fate.learners.named import is_calibrated
from fate.learners.protocols import Smoother
from fate.learners.training import Training, fit_classifier, fit_regressor, inner_folds

_NEGLIGIBLE = 0.01  # a member with less weight is left out, which saves its final fit
# Beside a calibrated outcome model, a small share of a poorer one predicts a little better, since
# it shrinks. That brings back the bias which the calibration took out.
_DILUTING = 0.25


class Stacked(NamedTuple):
    values: Floats  # curves or probabilities
    weights: Floats | None = None  # the members', if there are several
    smoother: Smoother | None = None


def predict(members: Sequence[Any], data: Training, x: Floats, *, classes: bool) -> Stacked:
    names = [member for member in members if is_calibrated(member)]
    calibrate = calibrated_classes if classes else calibrated_curves
    ours = dict(zip(names, calibrate(names, data), strict=True)) if names else {}
    fitted = [ours[m] if is_calibrated(m) else _as_given(m, data, classes) for m in members]
    if len(fitted) == 1:
        values, smoother = fitted[0].predict(x)
        return Stacked(values, None, smoother)
    least = _DILUTING if names and not classes else 0
    weights = _weights([one.held_out() for one in fitted], data, least)
    parts = [(w, *one.predict(x)) for w, one in zip(weights, fitted, strict=True) if w]
    # The other members are taken to move with the outcomes as the regressions do.
    share = sum(w for w, _, own in parts if own)
    sides = [(w / share * own.left, own.right) for w, _, own in parts if own]
    return Stacked(
        np.sum([w * values for w, values, _ in parts], axis=0),
        weights,
        Smoother(*map(np.hstack, zip(*sides, strict=True))) if sides else None,
    )


def _as_given(member: Any, data: Training, classes: bool) -> Fitted:
    fit = partial(fit_classifier if classes else fit_regressor, member)
    return Fitted(
        lambda x: (fit(data)(x), None), lambda: inner_folds(fit, data, classes=classes)[0]
    )


def _weights(held_out: Sequence[Floats], data: Training, least: float) -> Floats:
    """The smallest is dropped, and the rest found again, until each is at least `least`."""
    weights = _simplex_weights(held_out, data)
    if weights[last := int(weights.argmin())] >= least:
        return weights
    return np.insert(_weights([*held_out[:last], *held_out[last + 1 :]], data, least), last, 0)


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
