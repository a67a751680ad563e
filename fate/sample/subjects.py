"""Who the subjects are, and how anything else is matched to them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError, Notes, count, listing, no_column
from fate.curves import read
from fate.curves.wide import visit_times
from fate.formula import columns


@dataclass(frozen=True)
class Subjects:
    """The subjects of `data`, before any is dropped. A long table has several rows for each."""

    data: pd.DataFrame
    index: pd.Index  # the user's own index of `data`
    labels: pd.Index
    id: Any
    owner: Ints | None = None  # long tables: each row's subject, or -1
    first: Ints | None = None  # long tables: each subject's earliest row

    @classmethod
    def of(cls, data: pd.DataFrame, id: Any, time: Any, holds_curves: bool) -> Subjects:
        index = data.index
        if id is None:
            if time is not None:
                raise FateError("time= needs id= as well, to tell the long table's subjects apart.")
            return cls(data, index, index, None)
        data = read.with_column(data, id, "data")
        owner, ids = read.read_ids(data[id])
        repeated = len(ids) < np.count_nonzero(owner >= 0)
        if time is not None and (holds_curves or repeated):
            data = read.with_column(data, time, "data")
            times = visit_times(data[time], time)[1]
            earliest = pd.Series(np.nan_to_num(times, nan=np.inf)).groupby(owner).idxmin()
            return cls(data, index, ids, id, owner, earliest.to_numpy()[earliest.index >= 0])
        if (owner < 0).any():
            raise FateError(f"{id!r} is missing in {count((owner < 0).sum(), 'row')} of data.")
        if repeated:
            raise FateError(
                f"data has several rows for {id} {listing(ids[np.bincount(owner) > 1], 3)}. Keep "
                "one row a subject, or name the column of visit times with time=."
            )
        return cls(data, index, ids[owner], id)

    def __len__(self) -> int:
        return len(self.labels)

    def baseline(self, column: pd.Series) -> tuple[pd.Series, pd.Index]:
        """A cleaned column of `data` at each subject's first visit, and in whom it varies.

        A value that never varies may stand in any of the subject's rows.
        """
        column = column.reset_index(drop=True)
        if self.owner is None or self.first is None:
            return column, self.labels[:0]
        codes = pd.factorize(column)[0]
        present = np.flatnonzero((codes >= 0) & (self.owner >= 0))
        owner = self.owner[present]
        some = self.first.copy()
        some[owner] = present
        varies = np.zeros(len(self), dtype=bool)
        varies[owner[codes[present] != codes[some[owner]]]] = True
        rows = np.where(varies, self.first, some)
        return column.iloc[rows].reset_index(drop=True), self.labels[varies]

    def per_row(self, value: Any) -> Any:
        """A Series with a value for each subject, repeated over a long table's rows."""
        if self.owner is None or not isinstance(value, pd.Series):
            return value
        return value.reindex(self.owner).reset_index(drop=True)

    def values(self, given: Any, what: str) -> Any:
        """A column's name, or one value (or row) per subject, in the subjects' order."""
        if isinstance(given, str):
            data = self.data.reset_index() if given in self.data.index.names else self.data
            if given not in data.columns:
                raise no_column(given, data.columns)
            return self._constant(data[given], what)
        if isinstance(given, pd.Series | pd.DataFrame):
            if isinstance(given, pd.Series) and self._follows_rows(given):
                return self._constant(given, what)
            rows = self.positions(given.index, what)
            if (rows < 0).any():
                raise FateError(
                    f"{what} is matched by label and has nothing for "
                    f"{count((rows < 0).sum(), 'subject')}: {listing(self.labels[rows < 0])}. To "
                    "match by position, pass an array."
                )
            return given.iloc[rows].reset_index(drop=True)
        try:
            array = np.asarray(given)
        except ValueError:
            raise FateError(f"{what} has rows of unequal length.") from None
        if array.ndim == 0 or len(array) != len(self):
            raise FateError(
                f"{what} needs one value for each of the {count(len(self), 'subject')}, but has "
                f"shape {array.shape}."
            )
        return pd.Series(array) if array.ndim == 1 else array

    def _follows_rows(self, given: pd.Series) -> bool:
        """Whether the Series is a column of `data`, or has a value for each of a long table's."""
        if given.index.names != self.index.names or not given.index.equals(self.index):
            return False
        return self.owner is not None or (
            given.name in self.data.columns and given.array.equals(self.data[given.name].array)
        )

    def _constant(self, column: pd.Series, what: str) -> pd.Series:
        column, varies = self.baseline(columns.clean(column))
        if len(varies):
            raise FateError(
                f"{what} changes within {count(len(varies), 'subject')}, such as "
                f"{listing(varies[:1])}. Give each subject one value."
            )
        return column

    def positions(self, labels: pd.Index, what: str) -> Ints:
        """Where each subject stands among `labels`, or -1."""
        keys = self._keys_like(labels, what)
        if labels.equals(keys):
            return np.arange(len(keys))
        for side, index in ((what, labels), ("data", keys)):
            if not index.is_unique:
                raise FateError(
                    f"There are several rows labelled "
                    f"{listing(index[index.duplicated()].unique(), 3)} in {side}, so the two "
                    "tables cannot be matched. Keep one row a subject (average a subject's "
                    "rows, say)" + (", or give id=." if self.id is None else ".")
                )
        rows = _indexer(labels, keys)
        shared = np.count_nonzero(rows >= 0)
        # Row numbers name subjects only if the other side's are among them: 0..n-1 against the
        # ids 1..n would match all but one, each to the wrong curve.
        by_id = labels.name is not None and labels.name == keys.name
        stray = not by_id and (
            (is_numbered(labels) and shared < len(keys))
            or (self.id is None and is_numbered(keys) and shared < len(labels))
        )
        if stray or 2 * shared <= min(len(keys), len(labels)):
            raise FateError(
                f"The labels of {what} do not match those of data: {shared:,} are shared. data has "
                f"{len(keys):,} ({listing(keys[:3])}, ...) and {what} has {len(labels):,} "
                f"({listing(labels[:3])}, ...). Give both the same ids, of the same type, and "
                "name their column with id=."
            )
        return rows

    def _keys_like(self, labels: pd.Index, what: str) -> pd.Index:
        """The ids, another column, or the index of `data`: whichever `labels` were taken from."""
        name = labels.name
        if self.owner is not None or (name is not None and name == self.labels.name):
            return self.labels
        if name is not None and name in self.data.columns:
            return pd.Index(columns.clean(self.data[name]), name=name)
        if name is not None and name == self.index.name:
            return self.index
        if self.labels.equals(self.index):
            return self.labels

        def evidence(keys: pd.Index) -> int:
            shared = keys.isin(labels).sum()
            exact = shared == len(keys) == len(labels)
            return int(exact) + int(2 * shared > min(len(keys), len(labels)))

        by_id, by_row = evidence(self.labels), evidence(self.index)
        if by_id == by_row > 0:
            raise FateError(
                f"The index of {what} could be {self.id!r} or the index of data, and the two "
                f"disagree. If it holds ids, name it with .rename_axis({self.id!r}); if it "
                "follows data's rows, pass an array."
            )
        return self.index if by_row > by_id else self.labels

    def by_position(self, length: int, what: str, shape: str, notes: Notes) -> Ints:
        if length != len(self):
            raise FateError(
                f"data has {count(len(self), 'subject')}, but {what} has {shape}. Unlabelled "
                "curves are matched by position and need a row for each subject: transpose them, "
                "or give both tables an id."
            )
        if self.owner is not None:
            notes.add(f"{what} has no ids, so its rows were matched to the sorted ids of data.")
        elif self.index.dtype.kind in "iu" and not self.index.is_monotonic_increasing:
            notes.warn(
                f"{what} has no labels and was matched to data by position, but data's index is "
                "out of order, as after sort_values, so they may be misaligned. If they are in "
                "the same order, use data.reset_index(drop=True)."
            )
        return np.arange(length)


def is_numbered(index: pd.Index) -> bool:
    """Whether the index is pandas' default, which need not name anybody."""
    return index.name is None and bool(index.equals(pd.RangeIndex(len(index))))


def _indexer(labels: pd.Index, keys: pd.Index) -> Ints:
    if (labels.dtype.kind == "M") != (keys.dtype.kind == "M") or labels.nlevels != keys.nlevels:
        return np.full(len(keys), -1)
    return np.asarray(labels.get_indexer(keys))


def canonical_order(labels: pd.Index) -> Ints:
    """The subjects sorted by label, so that folds do not depend on the order of the rows."""
    if not labels.is_unique:
        return np.arange(len(labels))
    if labels.dtype.kind in "biufmM":
        return np.asarray(labels.argsort())
    text = np.array([str(label) for label in labels])
    return np.lexsort([text, np.char.str_len(text)])  # "s2" before "s10", as 2 before 10
