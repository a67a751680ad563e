"""Who the subjects are, and which of a long table's rows is each one's baseline."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, count, listing
from fate.data.curves import ids, read
from fate.data.sample import rows as table_rows
from fate.formula import tables

# A rule of thumb. A column that varies within at most this fraction of the subjects who have
# several values is taken to be constant in time, with a few errors of data entry.
_MAX_FRACTION_VARYING = 0.05


@dataclass(frozen=True)
class Subjects:
    """The subjects of `data`, before any is dropped. A long table has several rows for each."""

    data: pd.DataFrame
    index: pd.Index  # the user's own index of `data`
    labels: pd.Index
    id: tuple[Any, ...]  # the key's columns
    subject_of_row: Ints | None = None  # long tables: each row's subject, or -1
    times: Floats | None = None  # long tables: each row's time
    first_row: Ints | None = None  # long tables: each subject's earliest row
    missed_first_visit: Mask | None = None  # long tables: where most subjects share one
    parent: Subjects | None = None  # the subjects of `data`, if that holds only part of the key
    parent_rows: Ints | None = None  # each subject's position in `parent`

    @classmethod
    def of(
        cls, data: pd.DataFrame, key: tuple[Any, ...], time: Any, holds_curves: bool, curves: Any
    ) -> Subjects:
        index = data.index
        if not key:
            if time is not None:
                raise FateError("time= needs id= as well, to tell the long table's subjects apart.")
            return cls(data, index, index, key)
        key_in_data = tuple(ids.present_in(data, key))
        if (
            key_in_data
            and key_in_data != key
            and (full_keys := _full_keys(curves, key)) is not None
        ):
            return cls.of(data, key_in_data, time, holds_curves, None)._expand(
                full_keys, time, holds_curves
            )
        data = ids.with_columns(data, key, "data")
        subject, labels = ids.read_ids(data, key)
        repeated = len(labels) < np.count_nonzero(subject >= 0)
        if time is not None and (holds_curves or (repeated and ids.present_in(data, [time]))):
            data = ids.with_columns(data, [time], "data")
            times = read.visit_times(data, time, subject)[1]
            return cls(data, index, labels, key, subject, times, *_first_visits(times, subject))
        if n_without_id := np.count_nonzero(subject < 0):
            raise FateError(
                f"{ids.as_argument(key)} is missing in {count(n_without_id, 'row')} of data. Fill "
                "it in, or drop those rows."
            )
        if repeated:
            column = table_rows.separating(data, subject, np.arange(len(data)), key)
            raise FateError(
                f"data has several rows for {', '.join(map(str, key))} "
                f"{listing(labels[np.bincount(subject) > 1], 3)}. If they are one subject's "
                f"visits, name data's column of times with time=. {table_rows.within_advice(key)}"
                + table_rows.separating_advice(data, key, column)
            )
        return cls(data, index, labels[subject], key)

    def _expand(self, keys: pd.DataFrame, time: Any, holds_curves: bool) -> Subjects:
        """Split each of these subjects into one for each full key that extends its key.

        For example, `data` has a row a person, and the curves are keyed by person and session.
        """
        parent = self.labels.get_indexer(keys.set_index(list(self.id)).index)
        pairs = pd.DataFrame({"parent": parent, "key": np.arange(len(keys))})
        subject = np.arange(len(self)) if self.subject_of_row is None else self.subject_of_row
        rows = pd.DataFrame({"parent": subject, "row": np.arange(len(subject))})
        pairs = rows[subject >= 0].merge(pairs, on="parent").sort_values(["row", "key"])
        if 2 * pairs["parent"].nunique() <= min(len(self), len(keys.groupby(list(self.id)))):
            raise FateError(
                f"Few or none of the values of {ids.as_argument(self.id)} in data "
                f"({listing(self.labels[:3])}, ...) are in the curves "
                f"({listing(keys[self.id[0]].unique()[:3])}, ...). Give both the same ids, of the "
                "same type."
            )
        data = self.data.iloc[pairs["row"]].reset_index(drop=True)
        for name in keys.columns.drop(list(self.id)):
            data[name] = keys[name].array[pairs["key"].to_numpy()]
        expanded = Subjects.of(data, tuple(keys.columns), time, holds_curves, None)
        parents = pairs["parent"].to_numpy()
        parents = parents if expanded.first_row is None else parents[expanded.first_row]
        return replace(expanded, parent=self, parent_rows=parents)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def without_curves(self) -> list[Any]:
        """The labels in `data` that match no curve's full key."""
        if self.parent is None or self.parent_rows is None:
            return []
        return list(self.parent.labels.delete(np.unique(self.parent_rows)))

    def baseline(self, column: pd.Series) -> tuple[pd.Series, pd.Index]:
        """A cleaned column of `data` at each subject's first visit, and those in whom it varies.

        A value that is constant in time may stand in any of the subject's rows. One that changes is
        missing for a subject who missed the shared first visit, since a later value could follow
        the treatment.
        """
        column = column.reset_index(drop=True)
        if self.subject_of_row is None or self.first_row is None or self.missed_first_visit is None:
            return column, self.labels[:0]
        codes = pd.factorize(column)[0]
        present = np.flatnonzero((codes >= 0) & (self.subject_of_row >= 0))
        subject = self.subject_of_row[present]
        observed_row = self.first_row.copy()
        observed_row[subject] = present
        varies = np.zeros(len(self), dtype=bool)
        varies[subject[codes[present] != codes[observed_row[subject]]]] = True
        n_with_repeats = np.count_nonzero(np.bincount(subject) > 1)
        time_varying = varies.sum() > _MAX_FRACTION_VARYING * n_with_repeats
        needs_first_visit = varies | time_varying
        values = column.iloc[np.where(needs_first_visit, self.first_row, observed_row)].reset_index(
            drop=True
        )
        if (missed_baseline := needs_first_visit & self.missed_first_visit).any():
            values = (values.astype(float) if values.dtype == bool else values).mask(
                missed_baseline
            )
        return values, self.labels[varies]

    def per_row(self, value: Any) -> Any:
        """A Series with a value for each subject, repeated over a long table's rows."""
        if self.subject_of_row is None or not isinstance(value, pd.Series):
            return value
        return value.reindex(self.subject_of_row).reset_index(drop=True)


def _first_visits(times: Floats, subject: Ints) -> tuple[Ints, Mask]:
    """Each subject's earliest row, and whether it follows a first visit that most of them share."""
    times = np.nan_to_num(times, nan=np.inf)
    earliest = pd.Series(times).groupby(subject).idxmin()
    first = earliest.to_numpy()[earliest.index >= 0]
    starts, counts = np.unique(times[first], return_counts=True)
    most_share_start = 2 * counts.max(initial=0) > len(first)
    return first, times[first] > (starts[counts.argmax()] if most_share_start else np.inf)


def _full_keys(curves: Any, key: tuple[Any, ...]) -> pd.DataFrame | None:
    """The distinct keys of all the curves that carry every column of the key, sorted."""
    key_tables = []
    for entry in curves.values() if isinstance(curves, Mapping) else [curves]:
        if read.is_fdata(entry):
            names = entry.sample_names
            if all(isinstance(name, tuple) and len(name) == len(key) for name in names):
                key_tables.append(pd.MultiIndex.from_tuples(names, names=key).to_frame(index=False))
        elif isinstance(entry, pd.Series) or tables.is_table(entry):
            frame = pd.DataFrame(tables.to_pandas(entry))
            if len(ids.present_in(frame, key)) == len(key):
                labels = ids.read_ids(ids.with_columns(frame, key, "curves"), key)[1]
                key_tables.append(labels.to_frame(index=False))
    return ids.read_ids(pd.concat(key_tables), key)[1].to_frame(index=False) if key_tables else None
