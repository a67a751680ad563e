"""Check FunGCN's settings and data once, so that the rest can trust them."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fate._arrays import Floats
from fate._errors import FateError, check_choice, count
from fate.learners._fungcn._features import DEGREE, Kind, Variable

MINIMUMS = {"k_gcn": DEGREE + 1, "max_selected": 1, "k_graph": 1, "epochs": 1, "patience": 1}
RANGES = {
    "pruning": ("from 0 to 1", lambda value: 0 <= value <= 1),
    "lr": ("above 0", lambda value: 0 < value < np.inf),
    "dropout": ("at least 0 and below 1", lambda value: 0 <= value < 1),
    "val_size": ("at least 0 and below 1", lambda value: 0 <= value < 1),
    "min_delta": ("at least 0", lambda value: value >= 0),
}


def check_settings(settings: dict[str, Any]) -> None:
    def require(name: str, valid: bool, requirement: str) -> None:
        if not valid:
            raise FateError(f"FunGCN's {name} must be {requirement}, not {settings[name]!r}.")

    for name, minimum in MINIMUMS.items():
        valid = _is_integer(settings[name], minimum)
        require(name, valid, f"a whole number, {minimum} or more")
    for name, minimum in (("batch_size", 1), ("random_state", 0)):
        valid = settings[name] is None or _is_integer(settings[name], minimum)
        require(name, valid, f"None or a whole number, {minimum} or more")
    for name, (requirement, in_range) in RANGES.items():
        valid = isinstance(settings[name], Real) and in_range(settings[name])
        require(name, valid, f"a number {requirement}")
    widths = settings["nhid"]
    valid = np.ndim(widths) == 1 and len(widths) > 0 and all(_is_integer(w, 1) for w in widths)
    require("nhid", valid, "one width per convolution, such as (32, 32)")


def _is_integer(value: Any, minimum: int) -> bool:
    return isinstance(value, Integral) and int(value) >= minimum


def _numbers(name: str, values: ArrayLike) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise FateError(f"FunGCN's {name} must hold numbers only.") from error
    if not np.isfinite(array).all():
        raise FateError(f"FunGCN's {name} has missing or infinite values. Drop or fill them.")
    return array


def check_design(X: ArrayLike, columns: int | None = None) -> Floats:
    design = _numbers("X", X)
    if design.ndim != 2 or not len(design):
        raise FateError(f"FunGCN's X must be subjects × columns, but has shape {design.shape}.")
    if columns is not None and design.shape[1] != columns:
        raise FateError(
            f"FunGCN was fitted on {count(columns, 'column')}, but X has {design.shape[1]}."
        )
    return design


def check_outcome(y: ArrayLike, n: int) -> Floats:
    outcome = _numbers("y", y)
    if outcome.ndim not in (1, 2) or len(outcome) != n or not outcome.size:
        raise FateError(
            f"FunGCN's y must have a value or a curve for each of the {n:,} rows of X, but has "
            f"shape {outcome.shape}."
        )
    return outcome


def check_weights(sample_weight: ArrayLike | None, n: int) -> Floats:
    weights = np.ones(n) if sample_weight is None else _numbers("sample_weight", sample_weight)
    if weights.shape != (n,) or (weights < 0).any() or not weights.any():
        raise FateError(
            f"FunGCN's sample_weight must be {n:,} numbers, none negative and not all zero."
        )
    return weights


def check_grid(grid: ArrayLike | None, points: int) -> Floats:
    times = np.linspace(0, 1, points) if grid is None else _numbers("grid", grid)
    if times.shape != (points,) or len(np.unique(times)) < points:
        raise FateError(f"FunGCN's grid must be {points:,} distinct times, one per column of y.")
    return times


def check_variables(
    variables: Sequence[tuple[str, Sequence[int], str]] | None, names: Sequence[str]
) -> list[Variable]:
    if variables is None:
        return [Variable(name, [column], "number") for column, name in enumerate(names)]
    checked = [Variable._make(variable) for variable in variables]
    for variable in checked:
        check_choice("kind", variable.kind, Kind)
    used_columns = sorted(column for variable in checked for column in variable.columns)
    if used_columns != list(range(len(names))) or not all(len(v.columns) for v in checked):
        raise FateError(
            f"FunGCN's variables must share out the {count(len(names), 'column')} of X: each "
            "column to one variable, and each variable at least one."
        )
    return checked
