"""Covariates for new rows, coded as the fit's own subjects were.

The new rows are put under the subjects' and all are coded together, but whatever a function learns
from its column, such as a mean or a spline's knots, it learns from the subjects alone.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, Notes, listing
from fate.formula import columns, indicator
from fate.formula.evaluate import evaluate, one_column, take
from fate.formula.factor_values import unwrapped
from fate.formula.functions import FUNCTIONS, SUMMARIES, cut, ns
from fate.formula.materialise import evaluate_factors, is_category, materialise, missing_rows
from fate.formula.specification import parse_covariates
from fate.formula.translate import Translator
from fate.formula.treatment import plain_level


class NewRows:
    """`table` has the subjects' own values of each variable."""

    def __init__(
        self, new: pd.DataFrame, table: pd.DataFrame, scope: Mapping[str, Any], notes: Notes
    ) -> None:
        self._new, self._table, self._notes = new, table, notes
        self._translator = Translator([*table.columns, *new.columns], scope)
        self._translator.functions |= _learning_from_all_but(len(new))

    def column(self, text: str) -> pd.Series:
        """An expression that learns nothing, such as the treatment, in the new rows."""
        translator = Translator(self._translator.columns, self._translator.scope)
        expression = translator.expression(text)
        values = {name: self._new_values(name) for name in expression.variables}
        if expression.is_variable:
            return values[expression.label]
        if any(f"{name}(" in expression.code for name in SUMMARIES):
            raise FateError(f"{text} depends on the fit's data. Make it a column, and fit again.")
        return one_column(
            evaluate(expression, values, translator, Notes()), expression, len(self._new)
        )

    def matrix(self, terms: str, names: Sequence[str], own: Floats, weights: Floats) -> Floats:
        """The new rows' columns. `names` and `own` are the subjects' own, which must come again."""
        translator, n, size = self._translator, len(self._table), len(self._table) + len(self._new)
        dot = [name for name in self._table.columns if any(str(name) in each for each in names)]
        model = parse_covariates(terms, translator, dot)
        if model.curves:
            raise FateError("predict() takes no new curves for fpc(). See fittedvalues.")
        values = {name: self._stacked(name) for name in model.variables}
        lacking = {k: v.isna().to_numpy() for k, v in values.items() if isinstance(v, pd.Series)}
        if any(lacking[name].any() for name in lacking.keys() & model.required):  # they were filled
            (model,), evaluated = indicator.fill(
                [model],
                lambda name, rows: take(values[name], rows, size),
                lacking,
                np.pad(weights, (0, len(self._new))),
                translator,
                Notes(),
            )
        else:
            evaluated = evaluate_factors(model.factors, values, size, translator, Notes())
        for label, missing in missing_rows(evaluated).items():
            if missing.any():
                raise FateError(
                    f"{label} has no value in row {self._rows(missing[n:])} of newdata."
                )
        for factor, value in evaluated.items():
            if is_category(value):
                self._refuse_unseen_levels(factor.label, unwrapped(value))
        coded = materialise(model, evaluated, size, Notes())
        by_name = dict(zip(coded.names, coded.matrix.T, strict=True))
        for name, column in zip(names, own.T, strict=True):
            if name not in by_name or not np.allclose(by_name[name][:n], column, 1e-7, 1e-9):
                raise FateError(
                    f"{name} has no value for new rows, since it depends on the other rows. "
                    "Write center(x), mean(x) or quantile(x, p), or make it a column."
                )
        if extra := [name for name in coded.names if name not in names]:
            raise FateError(
                f"The fit has no slope for {listing(extra)}, which its other covariates determine. "
                "In newdata they do not, so it cannot predict there."
            )
        return np.array([by_name[name][n:] for name in names]).reshape(len(names), size - n).T

    def _rows(self, mask: Any) -> str:
        return listing(self._new.index[np.asarray(mask)], 3)

    def _new_values(self, name: str) -> Any:
        if name not in self._new.columns:
            value = self._translator.scope.get(name)
            if name in self._table.columns or value is None or np.size(value) == len(self._table):
                raise FateError(f"newdata needs a column {name!r}.")
            return value  # a constant, such as a cut-off
        column = columns.clean(self._new[name].reset_index(drop=True))
        if column.isna().any():
            raise FateError(f"{name!r} is missing in row {self._rows(column.isna())} of newdata.")
        return column

    def _stacked(self, name: str) -> Any:
        if not isinstance(new := self._new_values(name), pd.Series):
            return new
        if name not in self._table.columns:
            raise FateError(f"predict() needs {name!r} to be a column of the fit's data.")
        own = columns.covariate(self._table[name], Notes())
        if own.dtype.kind == "O":  # labels, in any spelling
            levels = {columns.fold_case(level): level for level in own.dropna().unique()}
            known = columns.unfactored(new).map(lambda label: levels.get(columns.fold_case(label)))
            if known.isna().any():
                raise _unseen(name, new[known.isna()], levels.values())
            new = known.astype(own.dtype)
        elif own.dtype.kind in "iuf":
            new = pd.Series(columns.numbers(new, f"{name!r} in newdata"))
            if own.dtype.kind != "f" and (new % 1 == 0).all():
                new = new.astype(np.int64)
            if (outside := (new < own.min()) | (new > own.max())).any():
                self._notes.add(
                    f"Row {self._rows(outside)}: {name} is outside its range in the data "
                    f"({own.min():.4g} to {own.max():.4g}), so this is an extrapolation."
                )
        return pd.concat([own, new], ignore_index=True).rename(name)

    def _refuse_unseen_levels(self, label: str, values: pd.Series) -> None:
        own, new = values[: len(self._table)], values[len(self._table) :]
        if not new.isin(own).all():
            raise _unseen(label, new[~new.isin(own)], sorted(own.unique(), key=str))


def _unseen(name: str, values: pd.Series, levels: Iterable[Any]) -> FateError:
    return FateError(
        f"In newdata, {name} is {listing(map(plain_level, values.unique()), 3)}, which no subject "
        f"of the fit has. Its levels are {listing(map(plain_level, levels), 8)}."
    )


def _learning_from_all_but(new_rows: int) -> dict[str, Callable[..., Any]]:
    """The functions that learn from their column, made to pass over its last rows."""

    def own(x: Any) -> Any:
        return np.asarray(unwrapped(x))[:-new_rows]

    def summary(function: Callable[..., Any], x: Any, *arguments: Any, **options: Any) -> Any:
        return function(own(x), *arguments, **options)

    def stateful(function: Callable[..., Any], x: Any, *arguments: Any, **options: Any) -> Any:
        state: dict[str, Any] = {}
        function(own(x), *arguments, _state=state, **options)
        return function(x, *arguments, _state=state, **options)

    def cut_alike(x: Any, breaks: Any = None, *arguments: Any, **options: Any) -> pd.Series:
        if np.ndim(breaks := options.pop("bins", breaks)) == 0:
            breaks = pd.cut(own(x), breaks, right=options.get("right", True), retbins=True)[1]
        return cut(x, breaks, *arguments, **options)

    functions: dict[str, Callable[..., Any]] = {
        name: partial(summary if name in SUMMARIES else stateful, function)
        for name, function in FUNCTIONS.items()
        if name in SUMMARIES or getattr(function, "__is_stateful_transform__", False)
    }
    return functions | {"cut": cut_alike, "ns": partial(ns, learn_from=slice(-new_rows))}
