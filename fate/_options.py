"""The call's options, each checked on its own. The stages check how they combine with the data."""

from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from fate._errors import FateError, check_choice

Smooth = Literal["auto", None, "visits", "subject", "pooled"]
Estimand = Literal["ate", "att", "atc", "overlap"]
Estimator = Literal["dr", "ipw", "or"]
Missing = Literal["drop", "raise", "indicator"]
Dropout = Literal["auto", "baseline", "history"]
Switch = Literal["auto", True, False]
# Limits, far above any real use. docs/reference/data.md lists them.
_MOST_DRAWS = 10_000_000
_MOST_REPEATS = 1000
_MOST_JOBS = 10_000
_MOST_NAMES = 4  # a longer list holds a label for each subject
LEARNERS_FOLDS = 5  # what folds="auto" means if there is a flexible learner


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options as given. `fate.fate` says what each means, and a `Plan` holds them resolved."""

    subset: Any
    id: Any
    time: Any
    grid: Any
    smooth: Smooth
    penalty: float | str
    control: Any
    estimand: Estimand
    estimator: Estimator
    outcome_model: Any
    propensity_model: Any
    dropout_model: Any
    folds: Any
    repeats: int
    clip: float | str
    normalize: Switch
    missing: Missing
    dropout: Dropout
    death: Any
    within: Any
    cluster: Any
    strata: Any
    serial: Any
    weights: Any
    draws: int
    seed: int
    n_jobs: int
    progress: Switch

    def __post_init__(self) -> None:
        check_choice("smooth", self.smooth, Smooth)
        check_choice("estimand", self.estimand, Estimand)
        check_choice("estimator", self.estimator, Estimator)
        check_choice("normalize", self.normalize, Switch)
        check_choice("missing", self.missing, Missing)
        check_choice("dropout", self.dropout, Dropout)
        check_choice("progress", self.progress, Switch)
        check_penalty(self.penalty)
        check_integer("repeats", self.repeats, 1, _MOST_REPEATS)
        check_integer("draws", self.draws, 100, _MOST_DRAWS)
        check_integer("seed", self.seed, 0)
        if not self.fold_labels and not self.auto_folds:
            check_integer("folds", self.folds, 1)
        check_n_jobs(self.n_jobs)
        is_floor = not isinstance(self.clip, str) and is_number(self.clip) and 0 <= self.clip < 0.5
        if not is_floor and not is_word(self.clip, "auto"):
            raise FateError(f"clip={self.clip!r} should be 'auto', or from 0 to below 0.5.")

    @property
    def auto_folds(self) -> bool:
        return is_word(self.folds, "auto")

    @property
    def fold_labels(self) -> bool:
        return not self.auto_folds and (isinstance(self.folds, str) or np.ndim(self.folds) > 0)

    @property
    def dependence(self) -> dict[str, Any]:
        """The options that say which subjects are alike, of those that were given."""
        options = {name: getattr(self, name) for name in ("within", "cluster", "strata", "serial")}
        return {option: value for option, value in options.items() if value is not None}

    @property
    def assumed_dropout(self) -> Dropout:
        """A known probability of being observed cannot depend on the outcomes."""
        model = self.dropout_model
        learners = model if isinstance(model, list | tuple) else [model]
        known = not all(isinstance(learner, str) or hasattr(learner, "fit") for learner in learners)
        return "baseline" if known and self.dropout == "auto" else self.dropout

    @property
    def unclipped_dropout_learner(self) -> bool:
        """Whether a weight may be infinite: a learner can predict zero, and there is no floor."""
        model = self.dropout_model
        is_learner = isinstance(model, str | list | tuple) or hasattr(model, "fit")
        is_parametric = is_word(model, "logit") or is_word(model, "probit")
        return self.estimator != "or" and self.clip == 0 and is_learner and not is_parametric


def is_word(value: Any, word: str) -> bool:
    """Equality that is safe when the value may be an array."""
    return isinstance(value, str) and value == word


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def column_names(argument: Any) -> list[str]:
    """The columns that an option names: one, several, or none if it holds the values themselves."""
    if isinstance(argument, str):
        return [argument]
    is_short = isinstance(argument, list | tuple) and len(argument) <= _MOST_NAMES
    are_names = is_short and all(isinstance(name, str) for name in argument)
    return list(argument) if are_names and len(set(argument)) == len(argument) else []


def check_integer(option: str, value: Any, least: int, most: float = np.inf) -> None:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise FateError(f"{option}={value!r} should be a whole number, {least} or more.")
    if int(value) > most:
        raise FateError(f"{option}={value:_} is more than helps. Use up to {most:_}.")


def check_size(option: str, values: Any, most: int) -> None:
    """Refuses an empty or huge argument, whose values would each be a row of a table."""
    size = len(values) if isinstance(values, range) else np.size(values)
    if not 0 < size <= most:
        raise FateError(
            f"{option}= has {size:,} values, and takes 1 to {most:,}. Leave it out for the default."
        )


def check_n_jobs(n_jobs: Any) -> None:
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise FateError(f"n_jobs={n_jobs!r} should be a number of workers, or -1 for all.")
    check_integer("n_jobs", abs(int(n_jobs)), 1, _MOST_JOBS)


def check_penalty(penalty: Any) -> None:
    if not is_word(penalty, "gcv") and not (is_number(penalty) and 0 <= penalty < np.inf):
        raise FateError(f"penalty={penalty!r} should be 'gcv' or a number that is 0 or more.")


def unused_option(option: str, reason: str) -> FateError:
    """The refusal of an option that the user set and that would change nothing."""
    return FateError(f"{option} would do nothing: {reason}. Leave it out.")


def checked_alpha(alpha: float) -> float:
    if not is_number(alpha) or not 0 < alpha <= 0.5:
        raise FateError(f"alpha={alpha!r} should be an error rate up to 0.5: 0.05 gives 95%.")
    return float(alpha)
