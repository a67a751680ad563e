"""Which column tells a table's rows apart, and what to do about it: for guesses and refusals."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import plain
from fate.data.curves.ids import as_argument, combined
from fate.formula import guesses
from fate.formula.guesses import BEYOND_CHANCE

_MOST_COLUMNS = 200  # that are searched


def names(data: pd.DataFrame, skip: Collection[Any]) -> list[Any]:
    """The named levels of the index, and the columns."""
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    skipped = set(skip)
    return [name for name in [*levels, *data.columns] if name not in skipped][:_MOST_COLUMNS]


def _column(data: pd.DataFrame, name: Any) -> pd.Series:
    return data[name] if name in data.columns else data.index.get_level_values(name).to_series()


def coded(data: pd.DataFrame, columns: Iterable[Any]) -> Iterator[tuple[Any, Ints]]:
    """Each as codes in its sorted order."""
    for name in columns:
        with suppress(TypeError, NotImplementedError):  # cells that hold curves
            yield name, pd.factorize(_column(data, name), sort=True)[0]


def is_discrete(data: pd.DataFrame, name: Any) -> bool:
    first = _column(data, name).iloc[:100]
    return first.dtype.kind != "f" or not (first.to_numpy(float, na_value=0) % 1).any()


def _n_distinct(*codes: Ints) -> int:
    return int(combined(*codes).max(initial=-1)) + 1


def separating(
    data: pd.DataFrame, subject_of_row: Ints, values: Ints, skip: Collection[Any], rows: int = 1
) -> Any:
    """The column of fewest levels that splits each subject's rows into sets with one value each.

    The sets must have `rows` rows on average. None if there is no such column.
    """
    usable = (values >= 0) & (subject_of_row >= 0)
    subject_of_row, values = subject_of_row[usable], values[usable]
    candidates: list[tuple[int, int, Any]] = []
    for name, codes in coded(data, names(data, skip)):
        parts = combined(subject_of_row, codes[usable])
        is_copy = _n_distinct(codes[usable], values) == _n_distinct(codes[usable])
        if (
            rows * _n_distinct(parts) <= len(parts)
            and _n_distinct(parts, values) == _n_distinct(parts)
            and not is_copy
        ):
            candidates.append((int(codes.max()), len(candidates), name))
    return min(candidates)[2] if candidates else None


def tells_visits_apart(
    data: pd.DataFrame, subject_of_row: Ints, times: Floats, skip: Collection[Any]
) -> Any:
    """A column that explains why subjects have several rows at one time, if many do."""
    visits = combined(subject_of_row, pd.factorize(times)[0])
    usable = (subject_of_row >= 0) & ~np.isnan(times)
    repeats = np.count_nonzero(usable) - np.count_nonzero(np.bincount(visits[usable]))
    if repeats < max(BEYOND_CHANCE, len(visits) / 20):
        return None
    column = separating(data, visits, np.where(usable, np.arange(len(visits)), -1), skip)
    if column is None:
        return None
    codes = dict(coded(data, [column]))[column]
    return column if 2 * _n_distinct(subject_of_row, codes) <= len(visits) else None


def time_within(
    data: pd.DataFrame, person: Ints, name: Any, skip: Collection[Any], outcomes: Sequence[Any]
) -> Any:
    """The column most like a time among each person's rows. An outcome is one only by its order."""
    candidates: list[tuple[bool, bool, int, int, Any]] = []
    for other, codes in coded(
        data, [*names(data, [name, *skip]), *filter(data.__contains__, outcomes)]
    ):
        repeats, sizes = len(codes) - _n_distinct(person, codes), np.bincount(person)
        if repeats > len(codes) / 20:
            continue
        shares = np.bincount(codes + 1) / len(codes)
        by_chance = sizes @ (sizes - 1) / 2 * (shares @ shares - 1 / len(codes))
        order = np.argsort(person, kind="stable")
        steps = np.diff(codes[order])[np.diff(person[order]) == 0]
        is_in_order = (steps >= 0).all() and (np.diff(codes) < 0).sum() >= BEYOND_CHANCE
        is_named = guesses.names_a_time(other)
        if (
            is_in_order
            or by_chance >= BEYOND_CHANCE + 5 * repeats
            or (is_named and other not in outcomes)
        ):
            candidates.append(
                (other in outcomes, not is_named, int(codes.max()), len(candidates), other)
            )
    return min(candidates)[-1] if candidates else None


def finer_advice(data: pd.DataFrame, table: str, key: Sequence[Any], column: Any) -> str:
    """Advice on rows with one key that `column` tells apart. `table` names their argument."""
    if guesses.names_an_imputation(column):
        return pool_advice(column)
    first = plain(_column(data, column).dropna().iloc[0])
    return (
        f"If its values are different measurements, keep one, as in "
        f"{table}[{table}[{column!r}] == {first!r}]. If different people or curves share an id, "
        f"name all the columns that tell them apart: id={as_argument([column, *key])}."
    )


def pool_advice(column: Any) -> str:
    return (
        "If those are imputations, one fit of them all has too narrow a band, with cluster= or "
        "without. Fit each, as in pool([fate(formula, table.reset_index(drop=True)) for k, table "
        f"in data.groupby({column!r}) if k > 0])."
    )


def separating_advice(data: pd.DataFrame, key: Sequence[Any], column: Any) -> str:
    """`finer_advice` as further sentences of a refusal, or nothing if no column was found."""
    if column is None:
        return ""
    return f" The rows differ in {column!r}. {finer_advice(data, 'data', key, column)}"


def within_advice(key: Sequence[Any]) -> str:
    person = min(
        key, key=lambda name: (guesses.names_an_occasion(name), not guesses.names_a_person(name))
    )
    return f"If each {person} was recorded under several conditions, add within={person!r}."
