"""Fitting one learner to one training set. Nothing here sees a held-out subject's outcome."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError
from fate._options import is_word
from fate._principal_components import principal_axes
from fate.learners import contract, named
from fate.learners._fungcn import FunGCN

Predictor = Callable[[Floats], Floats]

# These are rules of thumb.
_INNER_FOLDS = 3  # within a training set, for calibration and for a stack's weights
_KEPT_VARIANCE = 0.995  # the share of the curves' variance that their components must explain
_MOST_COMPONENTS = 12
_FEWEST_NOISY_COMPONENTS = 3  # where noise keeps `_MOST_COMPONENTS` from explaining that share
_NOISE_MARGIN = 1.5  # how many times white noise's largest eigenvalue a component must exceed
_MOST_TIMES = 24  # at which a learner is fitted, if it cannot take principal component scores


@dataclass(frozen=True)
class Training:
    """A training set, small enough to send to a worker."""

    x: Floats
    y: Floats  # complete curves, or the classes' shares
    weights: Floats
    clusters: Ints
    seed: int
    names: Sequence[str]
    variables: Sequence[tuple[str, list[int], str]]  # each term's label, columns and kind
    option: str  # the argument that chose the learner
    grid: Floats | None = None

    def subset(self, rows: Mask) -> Training:
        return replace(
            self,
            x=self.x[rows],
            y=self.y[rows],
            weights=self.weights[rows],
            clusters=self.clusters[rows],
        )


def inner_folds(
    fit: Callable[[Training], Predictor], data: Training, *, classes: bool = False
) -> tuple[Floats, Predictor]:
    """Cross-validate within a training set, by cluster, and stratified by class if `classes`.

    Returns each subject's out-of-fold prediction, and a function that averages the folds' models.
    With fewer clusters than folds, the subjects are assigned to folds singly.
    """
    cluster, cluster_labels = pd.factorize(data.clusters)
    if len(cluster_labels) < _INNER_FOLDS:
        cluster = np.arange(len(cluster))
    stratum = np.zeros(cluster.max() + 1, dtype=int)
    if classes:
        stratum[cluster] = data.y.argmax(axis=1)
    order = np.lexsort([np.random.default_rng(data.seed).random(len(stratum)), stratum])
    fold = np.argsort(order)[cluster] % _INNER_FOLDS
    held_out, models = np.empty(data.y.shape), []
    for in_fold in (fold == k for k in np.unique(fold)):
        models.append(fit(data.subset(~in_fold)))
        held_out[in_fold] = models[-1](data.x[in_fold])
    return held_out, lambda x: np.mean([model(x) for model in models], axis=0)


def _fit(estimator: Any, data: Training, y: Any, method: str, **extra: Any) -> Predictor:
    """Fit a seeded clone. Whatever goes wrong inside it is reported under its name."""
    name = f"{data.option}={contract.display_name(estimator)}"
    model = contract.seeded_copy(estimator, data.seed)
    if np.ptp(data.weights) > 0 and (argument := contract.weight_argument(model)):
        extra[argument] = data.weights / data.weights.mean()

    def guarded(call: Callable[..., Any], x: Floats, *arguments: Any, **keywords: Any) -> Any:
        features = pd.DataFrame(x, columns=data.names) if contract.wants_column_names(model) else x
        try:
            return call(features.copy(), *arguments, **keywords)
        except FateError:
            raise
        except Exception as error:
            raise FateError(
                f"{name} failed on a training set of {len(data.x):,} subjects and "
                f"{len(data.names)} columns. {type(error).__name__}: {error}"
            ) from error

    guarded(model.fit, data.x, y.copy(), **extra)
    if not hasattr(model, method):  # a meta-estimator knows only once it is fitted
        message = f"{name} has no {method} method."
        if method == "predict_proba":
            message += (
                " It must be a classifier that gives probabilities: wrap it in "
                "sklearn.calibration.CalibratedClassifierCV."
            )
        raise FateError(message)
    classes = np.ravel(getattr(model, "classes_", np.unique(y) if method != "predict" else []))

    def predict(x: Floats) -> Floats:
        values = np.asarray(guarded(getattr(model, method), x), dtype=float)
        width = len(classes) or y.size // len(y)
        if len(classes) == 2 and values.size == len(x):  # only the second class's probability
            values = np.column_stack([1 - values.ravel(), values.ravel()])
        if values.size != len(x) * width:
            raise FateError(f"{name} predicted shape {values.shape}, not {(len(x), width)}.")
        if not np.isfinite(values).all():
            raise FateError(f"{name} predicted NaN or infinite values. Check or replace it.")
        values = values.reshape(len(x), width)
        return values[:, np.argsort(classes.astype(float))] if len(classes) else values

    return predict


def fit_regressor(member: Any, data: Training) -> Predictor:
    """Fit to the whole curves if it can, and otherwise to each component's score or each time."""
    estimator = named.regressor(member, len(data.x)) if isinstance(member, str) else member
    if isinstance(estimator, FunGCN):
        return _fit(estimator, data, data.y, "predict", grid=data.grid, variables=data.variables)
    if data.y.shape[1] == 1:
        y = data.y[:, 0] if contract.takes_one_output(estimator) else data.y
        return _fit(estimator, data, y, "predict")
    # MLPRegressor takes many outputs, though its tags do not say so.
    if contract.takes_many_outputs(estimator) or is_word(member, "mlp"):
        try:
            return _fit(estimator, data, data.y, "predict")
        except FateError:  # a step may take only one output; any other error recurs below
            if not contract.takes_one_output(estimator):
                raise
    if contract.needs_original_scale(estimator):
        return _time_by_time(estimator, data)

    mean, components = principal_components(data)
    if not len(components):
        return lambda x: np.tile(mean, (len(x), 1))
    scores = (data.y - mean) @ components.T
    models = [_fit(estimator, data, score, "predict") for score in scores.T]
    return lambda x: mean + np.hstack([model(x) for model in models]) @ components


def _time_by_time(estimator: Any, data: Training) -> Predictor:
    """A model for each time, or on a long grid for the mean of each window of adjacent times.

    Predictions are interpolated linearly between the windows' centres.
    """
    times = np.arange(data.y.shape[1])
    windows = np.array_split(times, min(len(times), _MOST_TIMES))
    centres = [window.mean() for window in windows]
    interpolation = np.array([np.interp(times, centres, unit) for unit in np.eye(len(windows))])

    def model(y: Floats) -> Predictor:
        if np.ptp(y) == 0:  # a count that is always zero has no finite Poisson fit
            return lambda x: np.full((len(x), 1), y[0])
        return _fit(estimator, data, y, "predict")

    models = [model(data.y[:, window].mean(axis=1)) for window in windows]
    return lambda x: np.hstack([predict(x) for predict in models]) @ interpolation


def principal_components(data: Training) -> tuple[Floats, Floats]:
    """The weighted mean curve, and the leading principal axes (k × T) of the curves.

    There are enough to explain `_KEPT_VARIANCE` of the variance. If that takes too many, only
    those that stand above white noise are kept, and one more. Constant curves have none.
    """
    mean = data.weights @ data.y / data.weights.sum()
    singular_values, axes = principal_axes((data.y - mean) * np.sqrt(data.weights)[:, None])
    variances = singular_values**2
    if not (variances[0] > 0 and np.ptp(data.y, axis=0).any()):
        return mean, axes[:0]
    n_kept = int(np.searchsorted(np.cumsum(variances), _KEPT_VARIANCE * variances.sum())) + 1
    if n_kept > _MOST_COMPONENTS:
        # The eigenvalues of white noise reach σ² (1 + √ratio)², the upper edge of the
        # Marchenko-Pastur law. The median eigenvalue stands in for σ².
        ratio = min(data.y.shape) / max(data.y.shape)
        noise_edge = _NOISE_MARGIN * np.median(variances) * (1 + np.sqrt(ratio)) ** 2
        n_above_noise = np.count_nonzero(variances > noise_edge)
        n_kept = int(np.clip(n_above_noise + 1, _FEWEST_NOISY_COMPONENTS, _MOST_COMPONENTS))
    return mean, axes[:n_kept]


def fit_classifier(member: Any, data: Training) -> Predictor:
    """Fit to each subject's shares of the classes (n × K), which are usually 0 or 1.

    A fraction is the share of times at which a subject was observed. That subject gets a weighted
    row for each class, or a class drawn at random if the classifier takes no weights.
    """
    estimator = named.classifier(member, len(data.x)) if isinstance(member, str) else member
    n_classes, shares = data.y.shape[1], data.y
    labels = shares.argmax(axis=1)
    if (shares.max(axis=1) < 1).any():
        if contract.weight_argument(estimator):
            rows, labels = np.nonzero(shares)
            data = replace(data, x=data.x[rows], weights=data.weights[rows] * shares[rows, labels])
        else:
            uniform = np.random.default_rng(data.seed).random(len(shares))
            labels = (uniform < shares[:, 1]).astype(int)
    present = np.unique(labels)
    if len(present) == 1:
        return lambda x: np.tile(np.eye(n_classes)[present[0]], (len(x), 1))
    predict = _fit(estimator, data, labels, "predict_proba")

    def probabilities(x: Floats) -> Floats:
        values = predict(x)
        if (values < 0).any() or np.abs(values.sum(axis=1) - 1).max() > 1e-4:
            raise FateError(
                f"{data.option}={contract.display_name(estimator)} gave values that are not "
                f"probabilities: they run from {values.min():g} to {values.max():g}."
            )
        return values @ np.eye(n_classes)[present]

    return probabilities
