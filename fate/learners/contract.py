"""What scikit-learn's conventions say about an estimator, meta-estimators included."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import TargetTags, get_tags
from sklearn.utils.validation import has_fit_parameter


def _settings(estimator: Any, *, deep: bool = True) -> dict[str, Any]:
    if not hasattr(estimator, "get_params"):
        return {}
    return dict(estimator.get_params() if deep else estimator.get_params(deep=False))


def _parts(estimator: Any) -> Iterator[Any]:
    """The estimators directly inside a meta-estimator."""
    for value in _settings(estimator, deep=False).values():
        for item in value if isinstance(value, list) else [value]:
            part = item[1] if isinstance(item, tuple) and len(item) > 1 else item
            if hasattr(part, "fit") and not isinstance(part, type):
                yield part


def _target(estimator: Any) -> TargetTags:
    try:
        return get_tags(estimator).target_tags
    except AttributeError:  # it does not derive from BaseEstimator
        return TargetTags(required=True)


def _wrapped(estimator: Any) -> Any:
    """The estimator to which this one hands its `fit` arguments as they are, if there is one."""
    if isinstance(estimator, TransformedTargetRegressor):
        return estimator.regressor
    return getattr(estimator, "estimator", None) if hasattr(estimator, "refit") else None


def display_name(member: Any) -> str:
    while isinstance(member, Pipeline):
        member = member.steps[-1][1]
    return member if isinstance(member, str) else type(member).__name__


def seeded_copy(estimator: Any, seed: int) -> Any:
    """A clone in which every `random_state` that the user left open is set."""
    estimator = clone(estimator, safe=False)
    settings = _settings(estimator)
    open_seeds = [k for k, v in settings.items() if k.endswith("random_state") and v is None]
    for value in settings.values():  # a shuffling cross-validator has one too
        if (
            getattr(value, "shuffle", False)
            and getattr(value, "random_state", 0) is None
            and not hasattr(value, "get_params")
        ):
            value.random_state = seed
    return estimator.set_params(**dict.fromkeys(open_seeds, seed)) if open_seeds else estimator


def weight_argument(estimator: Any) -> str | None:
    """The name under which `fit` takes sampling weights, if they reach every model inside."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        inner = weight_argument(last)
        return inner and f"{name}__{inner}"
    if (wrapped := _wrapped(estimator)) is not None:
        return weight_argument(wrapped)
    models = [part for part in _parts(estimator) if hasattr(type(part), "predict")]
    forwards = bool(models) and any(
        parameter.kind is parameter.VAR_KEYWORD
        for parameter in inspect.signature(estimator.fit).parameters.values()
    )
    takes = forwards or has_fit_parameter(estimator, "sample_weight")
    reach = all(has_fit_parameter(model, "sample_weight") for model in models)
    return "sample_weight" if takes and reach else None


def _final(estimator: Any) -> Any:
    inner = estimator.steps[-1][1] if isinstance(estimator, Pipeline) else _wrapped(estimator)
    return estimator if inner is None else _final(inner)


def takes_many_outputs(estimator: Any) -> bool:
    """As far as its tags tell: they are silent on a feature selector's score function."""
    return bool(_target(_final(estimator)).multi_output)


def takes_one_output(estimator: Any) -> bool:
    """False for `MultiOutputRegressor`, which wants a column even then."""
    return bool(_target(_final(estimator)).single_output)


def needs_own_scale(estimator: Any) -> bool:
    """Whether it models the outcome as positive, or transforms it, and so cannot take scores."""
    losses = [getattr(estimator, name, "") for name in ("loss", "criterion", "objective")]
    return (
        _target(estimator).positive_only
        or (isinstance(estimator, TransformedTargetRegressor) and estimator.func is not None)
        or any(word in str(losses) for word in ("poisson", "gamma", "tweedie"))
        or any(map(needs_own_scale, _parts(estimator)))
    )


def wants_names(estimator: Any) -> bool:
    """Whether some step picks its columns, perhaps by name."""
    return any(name.endswith("transformers") for name in _settings(estimator))
