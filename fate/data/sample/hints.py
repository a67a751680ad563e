"""Evidence that a table's rows are not the subjects that the call takes them for."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import Notes, count
from fate.data.curves.ids import as_argument, combined

_MOST_COLUMNS = 200  # that are searched for an id or a time
_BEYOND_CHANCE = 10  # a rule of thumb: so many coincidences do not all happen by chance
_ID = re.compile(r"(?i)(^|[\W_])(id|nr|seqn)($|[\W_])|subj|patient|person|partic|(?-i:I[Dd]$)")
_TIME = re.compile(r"(?i)time|visit|wave|hour|day|week|month|year|date|^t$")


def _coded(data: pd.DataFrame, skip: Collection[Any]) -> Iterator[tuple[Any, Ints]]:
    """The named levels of the index and the columns, each as codes in its sorted order."""
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    for name in [name for name in [*levels, *data.columns] if name not in skip][:_MOST_COLUMNS]:
        with suppress(TypeError, NotImplementedError):  # cells that hold curves
            column = data.index.get_level_values(name) if name in levels else data[name]
            yield name, pd.factorize(column, sort=True)[0]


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
    for name, codes in _coded(data, skip):
        parts = combined(subject_of_row, codes[usable])
        is_copy = _n_distinct(codes[usable], values) == _n_distinct(codes[usable])
        if (
            rows * _n_distinct(parts) <= len(parts)
            and _n_distinct(parts, values) == _n_distinct(parts)
            and not is_copy
        ):
            candidates.append((codes.max(), len(candidates), name))
    return min(candidates)[2] if candidates else None


def wider_key(key: Sequence[Any], column: Any) -> str:
    return (
        "If different people or curves share an id, as across centres, name all the columns that "
        f"tell them apart, as in id={as_argument(['centre' if column is None else column, *key])}."
    )


def shared_ids(
    data: pd.DataFrame,
    key: Sequence[Any],
    subject_of_row: Ints,
    times: Floats,
    skip: Collection[Any],
) -> Any:
    """A column that explains why subjects have several rows at one time, if many do."""
    visits = combined(subject_of_row, pd.factorize(times)[0])
    usable = (subject_of_row >= 0) & ~np.isnan(times)
    if np.count_nonzero(usable) - _n_distinct(visits[usable]) < max(
        _BEYOND_CHANCE, len(subject_of_row) / 20
    ):
        return None
    rows = np.where(usable, np.arange(len(subject_of_row)), -1)
    column = separating(data, visits, rows, [*key, *skip])
    if column is None:
        return None
    codes = dict(_coded(data, [name for name in data.columns if name != column]))[column]
    return column if 2 * _n_distinct(subject_of_row, codes) <= len(subject_of_row) else None


def note_if_long(
    data: pd.DataFrame,
    treatment: Ints | None,
    skip: Collection[Any],
    notes: Notes,
    advice: str,
) -> None:
    """Warn if the rows look like visits, where each was taken for a subject.

    `advice` has the fields `id` and `time`, for the columns that look like those.
    """
    coded, n = dict(_coded(data, skip)), len(data)
    candidates: list[tuple[bool, bool, int, int, Any]] = []
    for name, codes in coded.items():
        size, named_like_id = codes.max() + 1, bool(_ID.search(str(name)))
        if _BEYOND_CHANCE <= size <= n / 1.5 and codes.min() >= 0:
            fixes_treatment = treatment is not None and _n_distinct(codes, treatment) == size
            if named_like_id or fixes_treatment:
                candidates.append(
                    (not named_like_id, _has_fractions(data, name), -size, len(candidates), name)
                )
    for *_, id in sorted(candidates)[:3]:
        times = [name for name in coded if name != id and _is_time(name, coded[name], coded[id])]
        if times:
            time = min(times, key=lambda name: (not _TIME.search(str(name)), coded[name].max()))
            notes.warn(
                f"Each of the {n:,} rows was taken for a subject, but data looks like a long "
                f"table of {count(coded[id].max() + 1, 'subject')}. If so, "
                f"{advice.format(id=id, time=time)}."
            )
            return


def _has_fractions(data: pd.DataFrame, name: Any) -> bool:
    if name not in data.columns or data[name].dtype.kind != "f":
        return False
    return bool((data[name].to_numpy(float, na_value=0) % 1).any())


def _is_time(name: Any, codes: Ints, subject_of_row: Ints) -> bool:
    """Whether the column all but never repeats within a subject, and is like a time besides."""
    repeats, sizes = len(codes) - _n_distinct(subject_of_row, codes), np.bincount(subject_of_row)
    if repeats > len(codes) / 20:
        return False
    shares = np.bincount(codes + 1) / len(codes)
    by_chance = sizes @ (sizes - 1) / 2 * (shares @ shares - 1 / len(codes))
    if _TIME.search(str(name)) or by_chance >= _BEYOND_CHANCE + 5 * repeats:
        return True
    order = np.argsort(subject_of_row, kind="stable")
    steps = np.diff(codes[order])[np.diff(subject_of_row[order]) == 0]
    return bool((steps >= 0).all() and (np.diff(codes) < 0).sum() >= _BEYOND_CHANCE)


def note_if_nested(labels: pd.Index, arm: Ints, notes: Notes) -> None:
    """Warn if the treatment was given to part of the key, whose curves count as independent."""
    for name in labels.names:
        codes = pd.factorize(labels.get_level_values(name))[0]
        size = codes.max() + 1
        if (
            2 * (arm.max() + 1) <= size <= len(arm) - _BEYOND_CHANCE
            and _n_distinct(codes, arm) == size
        ):
            notes.warn(
                f"The {len(arm):,} curves count as independent, but they come from {size:,} values "
                f"of {name!r}, each in one arm. If those share more than the arm, as a person's "
                f"days do, the bands are too narrow: pass cluster={name!r}."
            )
            return
