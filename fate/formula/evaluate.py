"""The one evaluator: outcomes, treatments, covariates and subgroups all go through `evaluate`.

Numbers are 64-bit floats whatever the column's type, and missing values follow R's rules.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from fate._arrays import Ints, Mask
from fate._errors import FateError, Notes, count
from fate.formula import columns, logic, syntax
from fate.formula.codes import note_codes
from fate.formula.translate import Expression, Translator


def evaluate(
    expression: Expression, values: Mapping[str, Any], translator: Translator, notes: Notes
) -> Any:
    """The expression's value. Among `values`, a cleaned Series holds one entry a row.

    One column comes back as a Series, missing where R's would be. Anything else, such as a spline
    basis or a factor with contrasts, comes back as formulaic takes it.
    """
    values = {name: values[name] for name in expression.variables}
    series = {name: value for name, value in values.items() if isinstance(value, pd.Series)}
    present = ~lacking(expression.required, series)
    _check_columns(expression, series, translator, notes)
    if present.all():
        return _computed(expression, values, translator)
    rows = np.flatnonzero(present)
    known = {name: take(value, rows, len(present)) for name, value in values.items()}
    column = one_column(_computed(expression, known, translator), expression, len(rows))
    if column.dtype == bool:
        column = column.astype("boolean")
    return column.set_axis(rows).reindex(pd.RangeIndex(len(present)))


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
    failed, unknown = np.isinf(column.to_numpy()), pd.isna(column.array)
    if unknown.any() and not syntax.can_be_unknown(expression.tree):
        failed |= unknown & ~lacking(expression.variables, values)
    return np.asarray(failed)


def one_column(value: Any, expression: Expression, rows: int) -> pd.Series:
    """An evaluated expression that must have one value a row. `C(x)` is then `x` itself."""
    value = unwrapped(value)
    if isinstance(value, dict) or np.shape(value) != (rows,):
        raise FateError(f"The formula's {expression.label!r} must give one value a row.")
    return pd.Series(value)


def unwrapped(value: Any) -> Any:
    return value.__wrapped__ if isinstance(value, FactorValues) else value


def take(value: Any, rows: Ints, n: int) -> Any:
    """Some of the n rows of a variable or an evaluated term. A constant stays as it is."""
    if len(rows) == n:
        return value
    if isinstance(value, FactorValues):
        return FactorValues(take(unwrapped(value), rows, n), value.__formulaic_metadata__)
    if isinstance(value, dict):
        return {key: take(part, rows, n) for key, part in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame) and len(value) == n:
        return value.iloc[rows].reset_index(drop=True)
    return value[rows] if isinstance(value, np.ndarray) and value.shape[:1] == (n,) else value


def _check_columns(
    expression: Expression, series: Mapping[str, pd.Series], translator: Translator, notes: Notes
) -> None:
    tree = expression.tree
    asked = syntax.asked_about(tree)
    as_text = asked | syntax.used_as_objects(tree) | syntax.passed_to(tree, {"as_numeric"})
    for name, column in series.items():
        alias = translator.alias(name)
        if columns.is_text(column) and alias not in as_text and not syntax.holds_text(tree):
            way_out = f" If they are categories, write C({columns.in_formula(name)})."
            columns.refuse_numbers_as_text(column, way_out * expression.is_variable)
        recodes = alias in syntax.passed_to(tree, syntax.FACTOR_FUNCTIONS)
        if column.dtype.kind in "iuf" and not recodes and "NA" not in syntax.names(tree):
            note_codes(logic.number(column).to_numpy(), name, notes, syntax.numbers(tree))
        if alias in syntax.looked_up(tree) - asked and (gaps := column.isna().sum()):
            notes.warn(
                f"{expression.label}: {name!r} is missing in {count(gaps, 'row')}, and as in R, "
                "%in% gives no missing answer there. To leave them out, compare with == and |."
            )


def _computed(expression: Expression, values: Mapping[str, Any], translator: Translator) -> Any:
    names = {translator.alias(name): value for name, value in values.items()}
    tree = syntax.WithROperators().visit(expression.tree)
    code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    operators = {
        f"_{name}": getattr(logic, name)
        for name in ("among", "both", "compare", "either", "ifelse", "negate", "number")
    }
    operators |= {"_levels": _levels, "_unconverted": names.get}
    floats = {alias: _as_float(value) for alias, value in names.items()}
    errors = []
    for reading in _readings_of_dates(expression, floats):
        try:
            with np.errstate(all="ignore"):  # callers count the values that are not finite
                return _tidied(eval(code, {**translator.functions, **operators, **reading}))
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


def _readings_of_dates(expression: Expression, values: dict[str, Any]) -> list[dict[str, Any]]:
    """The variables with dates as days and with dates as they are, the likelier first.

    Days count from one origin, so that `end - start` and `end > start` keep their meaning.
    """
    dated = {
        alias: value
        for alias, value in values.items()
        if isinstance(value, pd.Series) and value.dtype.kind in "mM"
    }
    if not dated:
        return [values]
    starts = [column.min() for column in dated.values() if column.dtype.kind == "M"]
    if len({start.tzinfo is None for start in starts}) > 1:
        return [values]  # with and without a time zone: pandas refuses to compare them
    origin = pd.Series(starts, dtype=object).dropna().min()
    days = values | {alias: columns.elapsed_days(column, origin) for alias, column in dated.items()}
    tree = expression.tree
    as_dates = syntax.holds_text(tree) or not syntax.used_as_objects(tree).isdisjoint(dated)
    return [values, days] if as_dates else [days, values]


def _levels(value: Any) -> Any:
    """Computed levels as they would be typed: `C(age %/% 10)` has 2 and 3, not 2.0 and 3.0."""
    if isinstance(value, pd.Series) and value.dtype.kind == "f":
        whole = (value == value.round()) & (value.abs() < 2**53)
        return value.astype(np.int64) if whole.all() else value
    return value


def _tidied(value: Any) -> Any:
    """One computed column as a Series of numbers, logicals, text or categories."""
    if isinstance(value, FactorValues):
        if value.__formulaic_metadata__.kind.value == "categorical":
            return FactorValues(pd.Series(unwrapped(value)), value.__formulaic_metadata__)
        return _tidied(unwrapped(value)) if np.ndim(unwrapped(value)) == 1 else value
    if isinstance(value, dict) or np.ndim(value) != 1:
        return value
    column = pd.Series(value, copy=False).reset_index(drop=True)
    if column.dtype == "boolean":
        return column
    column = columns.clean(column)
    return columns.elapsed_days(column) if column.dtype.kind in "mM" else _as_float(column)
