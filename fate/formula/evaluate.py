"""The one evaluator: outcomes, treatments, covariates and subgroups all go through `evaluate`.

Numbers are 64-bit floats whatever the column's type, and missing values follow R's rules.
"""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Ints, Mask
from fate._errors import FateError, Notes, count
from fate.formula import columns, guesses, logic, syntax
from fate.formula.factor_values import is_marked_categorical, is_wrapped, unwrapped, wrapped_like
from fate.formula.functions import first_score
from fate.formula.translate import Expression, Translator, too_deep

_OF_EACH_CURVE = {"max": "peak", "min": "trough", "mean": "average", "sum": "auc"}


def evaluate(
    expression: Expression, values: Mapping[str, Any], translator: Translator, notes: Notes
) -> Any:
    """The expression's value. Among `values`, a cleaned Series holds one entry a row.

    One column comes back as a Series, missing where R's would be. Anything else, such as a spline
    basis or a factor with contrasts, comes back as formulaic takes it.
    """
    values = {name: values[name] for name in expression.variables}
    series = {name: value for name, value in values.items() if isinstance(value, pd.Series)}
    complete = ~lacking(expression.required, series)
    _check_columns(expression, series, translator, notes)
    if complete.all():
        return _run(expression, values, translator)
    rows = np.flatnonzero(complete)
    complete_values = {name: take(value, rows, len(complete)) for name, value in values.items()}
    column = one_column(_run(expression, complete_values, translator), expression, len(rows))
    if column.dtype == bool:
        column = column.astype("boolean")
    return column.set_axis(rows).reindex(pd.RangeIndex(len(complete)))


def lacking(names: tuple[str, ...], values: Mapping[str, Any]) -> Mask:
    """The rows in which any of these variables is missing."""
    missing = np.zeros(1, dtype=bool)
    for name in names:
        if isinstance(values.get(name), pd.Series):
            missing = missing | pd.isna(values[name].array)
    return missing


def undefined(column: pd.Series, expression: Expression, values: Mapping[str, Any]) -> Mask:
    """The rows in which arithmetic failed, as in `log(0)`, though nothing was missing."""
    if column.dtype.kind != "f":
        return np.zeros(len(column), dtype=bool)
    failed, is_nan = np.isinf(column.to_numpy()), pd.isna(column.array)
    if is_nan.any() and not syntax.can_be_unknown(expression.tree):
        failed |= is_nan & ~lacking(expression.variables, values)
    return np.asarray(failed)


def one_column(value: Any, expression: Expression, rows: int) -> pd.Series:
    """An evaluated expression that must have one value a row. `C(x)` is then `x` itself."""
    value = unwrapped(value)
    if isinstance(value, dict) or np.shape(value) != (rows,):
        advice = ""
        if call := re.fullmatch(r"(?:np\.)?(max|min|mean|sum)\((.*)\)", expression.label):
            advice = (
                f" {call[1]}() is over all subjects together. For each subject's own, write "
                f"{_OF_EACH_CURVE[call[1]]}({call[2]})."
            )
        raise FateError(f"The formula's {expression.label!r} must give one value a row.{advice}")
    return pd.Series(value)


def take(value: Any, rows: Ints, n: int) -> Any:
    """Some of the n rows of a variable or an evaluated term. A constant stays as it is."""
    if len(rows) == n and (np.diff(rows) > 0).all():
        return value
    if is_wrapped(value):
        return wrapped_like(value, take(unwrapped(value), rows, n))
    if isinstance(value, dict):
        return {key: take(part, rows, n) for key, part in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame) and len(value) == n:
        return value.iloc[rows].reset_index(drop=True)
    return value[rows] if isinstance(value, np.ndarray) and value.shape[:1] == (n,) else value


def _check_columns(
    expression: Expression, series: Mapping[str, pd.Series], translator: Translator, notes: Notes
) -> None:
    """Refuse numbers stored as text, and warn of gaps under `%in%`."""
    tree = expression.tree
    tested_for_missing = syntax.asked_about(tree)
    may_be_text = (
        tested_for_missing | syntax.used_as_objects(tree) | syntax.passed_to(tree, {"as_numeric"})
    )
    for name, column in series.items():
        alias = translator.alias(name)
        if columns.is_text(column) and expression.is_variable and guesses.are_labels(column):
            notes.add(
                f"{name!r} holds numbers as text, which were taken as {column.nunique()} "
                f"categories. For a number, write as.numeric({columns.in_formula(name)})."
            )
        elif columns.is_text(column) and alias not in may_be_text and not syntax.holds_text(tree):
            way_out = f" If they are categories, write C({columns.in_formula(name)})."
            columns.refuse_numbers_as_text(column, way_out if expression.is_variable else "")
        if alias in syntax.looked_up(tree) - tested_for_missing and (
            n_missing := column.isna().sum()
        ):
            notes.warn(
                f"{expression.label}: {name!r} is missing in {count(n_missing, 'row')}, and as in "
                "R, %in% gives no missing answer there. To leave them out, compare with == and |."
            )


def _run(expression: Expression, values: Mapping[str, Any], translator: Translator) -> Any:
    by_alias = {translator.alias(name): value for name, value in values.items()}
    try:
        tree = syntax.WithROperators().visit(expression.tree)
        code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    except RecursionError:
        raise too_deep(expression.label) from None
    operators = {
        f"_{name}": getattr(logic, name)
        for name in ("among", "both", "compare", "either", "ifelse", "negate", "number", "power")
    }
    operators |= {"_levels": _levels, "_unconverted": by_alias.get}
    if re.search(r".\bfpc\(", expression.code) and not re.search(r"\)\[", expression.code):
        operators["fpc"] = first_score  # inside another term, it must be one column
    floats = {alias: _as_float(value) for alias, value in by_alias.items()}
    errors = []
    for variables in _date_interpretations(expression, floats):
        try:
            with np.errstate(all="ignore"):  # callers count the values that are not finite
                return _as_column(eval(code, {**translator.functions, **operators, **variables}))
        except Exception as error:
            errors.append(error)
    raise translator.failure(expression.label, errors[0]) from None


def _as_float(value: Any) -> Any:
    is_logical = getattr(value, "dtype", None) == np.dtype(bool)
    return (
        value
        if is_logical or not isinstance(value, pd.Series | np.ndarray)
        else logic.number(value)
    )


def _date_interpretations(expression: Expression, values: dict[str, Any]) -> list[dict[str, Any]]:
    """The variables twice, with dates as numbers of days and as dates, in the order to try them.

    Days count from one origin, so that `end - start` and `end > start` keep their meaning.
    """
    date_columns = {
        alias: value
        for alias, value in values.items()
        if isinstance(value, pd.Series) and value.dtype.kind in "mM"
    }
    if not date_columns:
        return [values]
    earliest_dates = [column.min() for column in date_columns.values() if column.dtype.kind == "M"]
    if len({start.tzinfo is None for start in earliest_dates}) > 1:
        return [values]  # with and without a time zone: pandas refuses to compare them
    origin = pd.Series(earliest_dates, dtype=object).dropna().min()
    in_days = values | {
        alias: columns.elapsed_days(column, origin) for alias, column in date_columns.items()
    }
    tree = expression.tree
    dates_first = syntax.holds_text(tree) or not syntax.used_as_objects(tree).isdisjoint(
        date_columns
    )
    return [values, in_days] if dates_first else [in_days, values]


def _levels(value: Any) -> Any:
    """Computed levels as they would be typed: `C(age %/% 10)` has 2 and 3, not 2.0 and 3.0."""
    if isinstance(value, pd.Series) and value.dtype.kind == "f":
        is_integer = (value == value.round()) & (value.abs() < 2**53)
        return value.astype(np.int64) if is_integer.all() else value
    return value


def _as_column(value: Any) -> Any:
    """One computed column as a Series of numbers, logicals, text or categories."""
    if is_marked_categorical(value):
        return wrapped_like(value, pd.Series(unwrapped(value)))
    if is_wrapped(value):
        return _as_column(unwrapped(value)) if np.ndim(unwrapped(value)) == 1 else value
    if isinstance(value, dict) or np.ndim(value) != 1:
        return value
    column = pd.Series(value, copy=False).reset_index(drop=True)
    if column.dtype == "boolean":
        return column
    column = columns.clean(column)
    return columns.elapsed_days(column) if column.dtype.kind in "mM" else _as_float(column)
