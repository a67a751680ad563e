"""From the three model arguments to learners."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fate._errors import FateError, listing
from fate._options import is_number, is_word
from fate.data.sample.sample import Aligner, Sample
from fate.formula.tables import is_table
from fate.learners import supplied
from fate.learners.glm import Glm
from fate.learners.logit import LogitOrProbit
from fate.learners.ols import LeastSquares
from fate.learners.protocols import UNUSED, OutcomeLearner, ProbabilityLearner

REGRESSORS = ("ols", "ridge", "forest", "boosting", "mlp", "fungcn")
CLASSIFIERS = ("logit", "probit", "forest", "boosting", "mlp")
_OUTCOME_MODELS = ("ols", "ancova", "logit", "poisson", *REGRESSORS[1:])


@dataclass(frozen=True)
class Learners:
    """The three model arguments. Each design says which kind of learner it takes for each."""

    outcome: Any
    propensity: Any = UNUSED
    dropout: Any = UNUSED

    @property
    def any_flexible(self) -> bool:
        return any(each.is_flexible for each in (self.outcome, self.propensity, self.dropout))


def propensity_learner(model: Any, sample: Sample, align: Aligner) -> ProbabilityLearner:
    learner = _probability_learner(model, "propensity_model", sample.arms)
    return learner or supplied.known_propensity(model, sample, align)


def missingness_learner(model: Any, sample: Sample, align: Aligner) -> ProbabilityLearner:
    learner = _probability_learner(model, "dropout_model", 2)
    return learner or supplied.known_missingness(model, sample, align)


def stack_members(model: Any, names: tuple[str, ...]) -> list[Any]:
    """The argument as a list, if it holds only these names and estimators; else an empty one."""

    def is_model(member: Any) -> bool:
        if isinstance(member, str):
            return member in names
        return hasattr(member, "fit") and not isinstance(member, type)

    members = list(model) if isinstance(model, list | tuple) else [model]
    return members if all(map(is_model, members)) else []


def _checked_members(model: Any, option: str, names: tuple[str, ...]) -> list[Any]:
    members = list(model) if isinstance(model, list | tuple) else [model]
    for member in members or [model]:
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


def outcome_learner(model: Any, sample: Sample, align: Aligner) -> OutcomeLearner:
    if isinstance(model, Mapping):
        return supplied.supplied_predictions(model, sample, align)
    members = _checked_members(model, "outcome_model", _OUTCOME_MODELS)
    shared = any(is_word(member, "ancova") for member in members)
    if len(members) == 1 and (shared or is_word(members[0], "ols")):
        return LeastSquares(shared)
    if len(members) == 1 and (is_word(members[0], "logit") or is_word(members[0], "poisson")):
        return Glm(family=members[0])
    if refused := [
        m for m in members if isinstance(m, str) and m in ("ancova", "logit", "poisson")
    ]:
        raise FateError(f"A stack cannot hold {refused[0]!r}. Use 'ols', or a scikit-learn model.")
    from fate.learners.flexible import FlexibleOutcome  # loads scikit-learn

    return FlexibleOutcome(members)


def _probability_learner(model: Any, option: str, classes: int) -> ProbabilityLearner | None:
    """The learner, or None if the values themselves were given."""
    is_list = isinstance(model, list | tuple) and len(model) > 0 and all(map(is_number, model))
    is_array = hasattr(model, "__array__") and not isinstance(model, np.str_)
    if is_list or is_array or is_table(model) or is_number(model) or isinstance(model, Mapping):
        return None
    members = _checked_members(model, option, CLASSIFIERS)
    if classes > 2 and any(is_word(member, "probit") for member in members):
        raise FateError("A probit has two arms. With more, use propensity_model='logit'.")
    if len(members) == 1 and isinstance(members[0], str) and members[0] in ("logit", "probit"):
        return LogitOrProbit("logit" if members[0] == "logit" else "probit")
    from fate.learners.flexible import FlexibleProbability

    return FlexibleProbability(members, option)
