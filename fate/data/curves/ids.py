"""Subjects' ids, from one column or several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError, listing, no_column
from fate.formula import columns


def key_names(id: Any) -> tuple[Any, ...]:
    """The `id` argument as the names of the key's columns."""
    if id is None:
        return ()
    names = tuple(id) if isinstance(id, list | tuple | pd.Index) else (id,)
    if not names or not all(isinstance(name, str | int) for name in names):
        raise FateError(
            f"id= takes a column's name, or a list of names, not this {type(id).__name__}."
        )
    if len(set(names)) < len(names):
        raise FateError(f"id= names a column twice in {listing(names)}. It takes names, not ids.")
    return names


def as_argument(names: Sequence[Any]) -> str:
    """The key as the user would type it."""
    return repr(names[0] if len(names) == 1 else list(names))


def present_in(frame: pd.DataFrame, names: Sequence[Any]) -> list[Any]:
    """The names that are columns of the frame, or levels of its index."""
    return [name for name in names if name in frame.columns or name in frame.index.names]


def with_columns(frame: pd.DataFrame, names: Sequence[Any], table: str) -> pd.DataFrame:
    """The frame with these columns, which may be levels of its index."""
    for name in names:
        if not isinstance(name, str | int):
            raise FateError(f"time= takes a column's name, not a {type(name).__name__}.")
        if not present_in(frame, [name]):
            raise no_column(name, frame.columns, table)
        if name not in frame.columns:
            frame = frame.reset_index(name)
    return frame


def read_ids(frame: pd.DataFrame, names: Sequence[Any]) -> tuple[Ints, pd.Index]:
    """Each row's position among the sorted ids (-1 where it has none), and those ids."""
    by_column = [_one_column(frame[name].rename(name)) for name in names]
    if len(by_column) == 1:
        return by_column[0]
    codes = np.column_stack([codes for codes, _ in by_column])
    complete = np.flatnonzero((codes >= 0).all(axis=1))
    subject = np.full(len(frame), -1)
    subject[complete] = combined(*codes[complete].T)
    row_of_subject = np.empty(subject.max() + 1, dtype=int)
    row_of_subject[subject[complete]] = complete
    return subject, pd.MultiIndex(
        [ids for _, ids in by_column], list(codes[row_of_subject].T), names=names
    )


def combined(*codes: Ints) -> Ints:
    """Numbers the combinations of some codes (each -1 or more) from 0, in sorted order."""
    joint = np.zeros(len(codes[0]), dtype=np.int64)
    for part in codes:
        joint = pd.factorize(joint * (int(part.max(initial=0)) + 2) + part + 1, sort=True)[0]
    return joint


def _one_column(column: pd.Series) -> tuple[Ints, pd.Index]:
    codes, ids = pd.factorize(columns.unfactored(column), sort=True)
    if ids.dtype == object and (clashes := ids.str.casefold().duplicated(keep=False)).any():
        raise FateError(
            f"Some ids in {column.name!r} differ only in letter case: "
            f"{listing(sorted(ids[clashes], key=str.casefold), 4)}. If they are one subject, use "
            ".str.lower() in every table; if not, rename one of each pair in every table."
        )
    if ids.dtype.kind == "f" and np.all(ids == np.round(ids)) and np.all(np.abs(ids) < 2**53):
        ids = ids.astype(np.int64)
    elif isinstance(ids.dtype, pd.Int64Dtype | pd.UInt64Dtype):
        ids = ids.astype(ids.dtype.numpy_dtype)
    return codes, ids.rename(column.name)


def cleaned(labels: pd.Index) -> pd.Index:
    """An index in the types that ids are read into, so that the two can be compared."""
    levels = [
        pd.Index(columns.unfactored(pd.Series(labels.get_level_values(j))), name=name)
        for j, name in enumerate(labels.names)
    ]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def canonical_order(labels: pd.Index) -> Ints:
    """The subjects sorted by label, so that folds do not depend on the order of the rows."""
    if not labels.is_unique:
        return np.arange(len(labels))
    keys = []
    for j in reversed(range(labels.nlevels)):
        level = labels.get_level_values(j)
        if level.dtype.kind in "biufmM":
            keys.append(pd.factorize(level, sort=True)[0])
        else:
            text = np.array([str(label) for label in level])
            keys += [text, np.char.str_len(text)]  # "s2" before "s10", as 2 before 10
    return np.lexsort(keys)
