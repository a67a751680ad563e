"""What scikit-learn's conventions say about an estimator, meta-estimators included."""

import inspect
from collections.abc import Iterator
from contextlib import suppress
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


def _inner_estimators(estimator: Any) -> Iterator[Any]:
    """The estimators directly inside a meta-estimator."""
    for value in _settings(estimator, deep=False).values():
        for item in value if isinstance(value, list) else [value]:
            inner = item[1] if isinstance(item, tuple) and len(item) > 1 else item
            if hasattr(inner, "fit") and not isinstance(inner, type):
                yield inner


def _target_tags(estimator: Any) -> TargetTags:
    """An estimator's tags; or the defaults, for a learner's name or a class that has no tags."""
    if hasattr(estimator, "__sklearn_tags__"):  # or scikit-learn 1.7 would warn
        with suppress(AttributeError):  # it has a mixin's tags, but is no BaseEstimator
            return get_tags(estimator).target_tags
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
    unset_seeds = [
        name for name, value in settings.items() if name.endswith("random_state") and value is None
    ]
    for value in settings.values():  # a shuffling cross-validator has one too
        if (
            getattr(value, "shuffle", False)
            and getattr(value, "random_state", 0) is None
            and not hasattr(value, "get_params")
        ):
            value.random_state = seed
    return estimator.set_params(**dict.fromkeys(unset_seeds, seed)) if unset_seeds else estimator


def weight_argument(estimator: Any) -> str | None:
    """The name under which `fit` takes sampling weights, if they reach every model inside."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        argument = weight_argument(last)
        return f"{name}__{argument}" if argument else None
    if (wrapped := _wrapped(estimator)) is not None:
        return weight_argument(wrapped)
    models = [inner for inner in _inner_estimators(estimator) if hasattr(type(inner), "predict")]
    forwards_keywords = bool(models) and any(
        parameter.kind is parameter.VAR_KEYWORD
        for parameter in inspect.signature(estimator.fit).parameters.values()
    )
    outer_takes_weights = forwards_keywords or has_fit_parameter(estimator, "sample_weight")
    inner_take_weights = all(has_fit_parameter(model, "sample_weight") for model in models)
    return "sample_weight" if outer_takes_weights and inner_take_weights else None


def _final_estimator(estimator: Any) -> Any:
    inner = estimator.steps[-1][1] if isinstance(estimator, Pipeline) else _wrapped(estimator)
    return estimator if inner is None else _final_estimator(inner)


def takes_many_outputs(estimator: Any) -> bool:
    """Whether its tags allow a 2-d outcome. They overlook a feature selector that needs 1-d."""
    return bool(_target_tags(_final_estimator(estimator)).multi_output)


def takes_one_output(estimator: Any) -> bool:
    """Whether it takes a 1-d outcome. `MultiOutputRegressor` needs an n × 1 array instead."""
    return bool(_target_tags(_final_estimator(estimator)).single_output)


def needs_original_scale(estimator: Any) -> bool:
    """Whether it models the outcome as positive, or transforms it.

    Such an estimator cannot be fitted to principal component scores, which take either sign.
    """
    losses = [getattr(estimator, name, "") for name in ("loss", "criterion", "objective")]
    return (
        _target_tags(estimator).positive_only
        or (isinstance(estimator, TransformedTargetRegressor) and estimator.func is not None)
        or any(word in str(losses) for word in ("poisson", "gamma", "tweedie"))
        or any(map(needs_original_scale, _inner_estimators(estimator)))
    )


def wants_column_names(estimator: Any) -> bool:
    """Whether it holds a `ColumnTransformer`, which may select its columns by name."""
    return any(name.endswith("transformers") for name in _settings(estimator))
