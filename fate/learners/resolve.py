"""From the three model arguments to learners."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fate._errors import FateError, listing
from fate._options import Options, is_number, is_word
from fate.data.sample.sample import Sample
from fate.designs.survival.cox import Cox
from fate.formula.tables import is_table
from fate.learners import supplied
from fate.learners.glm import Glm
from fate.learners.logit import LogitOrProbit
from fate.learners.ols import LeastSquares
from fate.learners.protocols import OutcomeLearner, ProbabilityLearner

OUTCOME_NAMES = (
    "ols",
    "ancova",
    "logit",
    "poisson",
    "ridge",
    "forest",
    "boosting",
    "mlp",
    "fungcn",
)
_REGRESSORS = ("ols", "ridge", "forest", "boosting", "mlp", "fungcn")
PROBABILITY_NAMES = ("logit", "probit", "forest", "boosting", "mlp")


@dataclass(frozen=True)
class Learners:
    outcome: Any  # an OutcomeLearner; for survival, Cox or a ProbabilityLearner of its hazard
    propensity: Any  # a ProbabilityLearner; for a dose, an OutcomeLearner
    dropout: Any


def is_flexible(learner: Any) -> bool:
    """Whether the learner is fitted here and has no estimation term."""
    return not isinstance(
        learner, LeastSquares | LogitOrProbit | Cox | supplied.Known | supplied.Supplied
    )


def resolve(options: Options, sample: Sample, align: Callable[[Any, str], Any]) -> Learners:
    if sample.dose:
        return Learners(
            _regression(options.outcome_model, "outcome_model"),
            _regression(options.propensity_model, "propensity_model"),
            LogitOrProbit("logit"),
        )
    propensity = _probability(
        options.propensity_model, "propensity_model", sample.arms
    ) or supplied.known_propensity(options.propensity_model, sample, align)
    if sample.survival:
        given = options.outcome_model
        event = (
            _outcome(given, sample, align)
            if isinstance(given, Mapping)
            else _hazard(given, "outcome_model", "ols")
        )
        return Learners(event, propensity, _hazard(options.dropout_model, "dropout_model", "logit"))
    return Learners(
        _outcome(options.outcome_model, sample, align),
        propensity,
        _probability(options.dropout_model, "dropout_model", 2)
        or supplied.known_attendance(options.dropout_model, sample, align),
    )


def _regression(given: Any, option: str) -> OutcomeLearner:
    """Either model of a dose. The default of `propensity_model` then means least squares."""
    default = "logit" if option == "propensity_model" else "ancova"
    if is_word(given, "ols") or is_word(given, default):
        return LeastSquares()
    members = list(given) if isinstance(given, list | tuple) else [given]
    if not members or not all(_is_model(member, _REGRESSORS) for member in members):
        raise FateError(
            f"With dose(), {option}= is a regression: {listing(_REGRESSORS, 9)}, a scikit-learn "
            "regressor, or a list of these to stack."
        )
    from fate.learners.flexible import FlexibleOutcome

    return FlexibleOutcome(members, option)


def _is_model(given: Any, names: tuple[str, ...]) -> bool:
    if isinstance(given, str):
        return given in names
    return hasattr(given, "fit") and not isinstance(given, type)


def _hazard(given: Any, option: str, default: str) -> Any:
    if is_word(given, default) or is_word(given, "cox"):
        return Cox()
    members = list(given) if isinstance(given, list | tuple) else [given]
    if not members or not all(_is_model(member, PROBABILITY_NAMES) for member in members):
        raise FateError(
            f"For a survival outcome, {option}= is a Cox model by default. Or it is a classifier "
            f"for the hazard: {listing(PROBABILITY_NAMES)}, scikit-learn's, or a list to stack."
        )
    from fate.learners.flexible import FlexibleProbability

    return FlexibleProbability(members, option)


def _members(given: Any, option: str, names: tuple[str, ...]) -> list[Any]:
    members = list(given) if isinstance(given, list | tuple) else [given]
    for member in members or [given]:
        if isinstance(member, type):
            raise FateError(f"{option}= takes an instance: write {member.__name__}().")
        if not (member in names if isinstance(member, str) else hasattr(member, "fit")):
            shown = repr(member) if isinstance(member, str) else f"A {type(member).__name__}"
            values = "predictions as {arm: array}" if "ols" in names else "known probabilities"
            raise FateError(
                f"{shown} is no model for {option}=. Choose from {listing(names, 9)}, or pass a "
                f"scikit-learn estimator, a list of these to stack, or {values}."
            )
    return members


def _outcome(given: Any, sample: Sample, align: Callable[[Any, str], Any]) -> OutcomeLearner:
    if isinstance(given, Mapping):
        return supplied.supplied_predictions(given, sample, align)
    members = _members(given, "outcome_model", OUTCOME_NAMES)
    shared = any(is_word(member, "ancova") for member in members)
    if len(members) == 1 and (shared or is_word(members[0], "ols")):
        return LeastSquares(shared)
    if len(members) == 1 and (is_word(members[0], "logit") or is_word(members[0], "poisson")):
        return Glm(family=members[0])
    if alone := [m for m in members if isinstance(m, str) and m in ("ancova", "logit", "poisson")]:
        raise FateError(f"A stack cannot hold {alone[0]!r}. Use 'ols', or a scikit-learn model.")
    from fate.learners.flexible import FlexibleOutcome  # loads scikit-learn

    return FlexibleOutcome(members)


def _probability(given: Any, option: str, classes: int) -> ProbabilityLearner | None:
    """The learner, or None if the values themselves were given."""
    listed = isinstance(given, list | tuple) and len(given) > 0 and all(map(is_number, given))
    array = hasattr(given, "__array__") and not isinstance(given, np.str_)
    if listed or array or is_table(given) or is_number(given) or isinstance(given, Mapping):
        return None
    members = _members(given, option, PROBABILITY_NAMES)
    if classes > 2 and any(is_word(member, "probit") for member in members):
        raise FateError("A probit has two arms. With more, use propensity_model='logit'.")
    if len(members) == 1 and isinstance(members[0], str) and members[0] in ("logit", "probit"):
        return LogitOrProbit("logit" if members[0] == "logit" else "probit")
    from fate.learners.flexible import FlexibleProbability

    return FlexibleProbability(members, option)
