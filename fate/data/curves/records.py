"""Curves as they were recorded: a table on a common grid, or a list of visits."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fate._arrays import Floats, Ints, Mask, require_memory, scan, take_rows
from fate._errors import FateError, Notes, count, listing
from fate.data.times.axis import Axis

# A limit on memory: the most cells (subjects × times) that a table may have, if most of its times
# have too few visits to be reported.
MOST_SPARSE_CELLS = 10_000_000


@dataclass(frozen=True)
class Table:
    """`values` is n × T with NaN where nothing was seen. `labels` names the rows, if known."""

    values: Floats
    grid: Floats
    axis: Axis
    labels: pd.Index | None = None
    reordered: bool = False  # whether the user's columns had to be sorted by time

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def is_finite(self) -> bool:
        """One quick pass, which spares clean curves the searches for gaps and infinities."""
        with np.errstate(all="ignore"):
            return bool(np.isfinite(self.values @ np.ones(self.values.shape[1])).all())

    @cached_property
    def complete(self) -> bool:
        return self.is_finite or not any(scan(lambda part: np.isnan(part).any(), self.values))

    def take(self, rows: Ints) -> Table:
        """A copy with the given rows. Row -1 is a curve that is missing altogether."""
        values = np.ascontiguousarray(take_rows(self.values, rows), dtype=float)
        values[rows < 0] = np.nan
        return replace(self, values=values, labels=None)

    def between(self, after: float, until: float) -> Table:
        """The times later than `after`, up to and including `until`."""
        if self.axis.dimensions > 1:
            raise FateError("A surface has no first time, so it takes no baseline().")
        columns = slice(*np.searchsorted(self.grid, [after, until], side="right"))
        return replace(
            self, values=np.ascontiguousarray(self.values[:, columns]), grid=self.grid[columns]
        )

    def per_value(self, column: NDArray[Any]) -> NDArray[Any]:
        """One number for each subject, shaped to broadcast against `values`."""
        return column[:, None]

    def locate(self, position: int) -> tuple[int, float]:
        """The subject and time of a position in the flattened values."""
        row, column = divmod(position, len(self.grid))
        return row, self.grid[column]

    def table(self) -> Table:
        return self

    def visits(self) -> Visits:
        subject, column = np.nonzero(~np.isnan(self.values))
        values = self.values[subject, column]
        return Visits(values, self.grid[column], subject, len(self), self.axis)


@dataclass(frozen=True)
class Visits:
    """One entry per visit in `values`, `time` and `subject` (0 to n - 1)."""

    values: Floats
    time: Floats
    subject: Ints
    n: int
    axis: Axis
    labels: pd.Index | None = None

    def __len__(self) -> int:
        return self.n

    def take(self, rows: Ints) -> Visits:
        """The visits of the given subjects, who may repeat. Row -1 has none."""
        if np.array_equal(rows, np.arange(self.n)) and (np.diff(self.subject) >= 0).all():
            return Visits(self.values.copy(), self.time.copy(), self.subject, self.n, self.axis)
        sizes = np.append(np.bincount(self.subject, minlength=self.n), 0)
        starts, sizes = (np.cumsum(sizes) - sizes)[rows], sizes[rows]
        subject = np.repeat(np.arange(len(rows)), sizes)
        visit_number = np.arange(len(subject)) - (np.cumsum(sizes) - sizes)[subject]
        taken = np.argsort(self.subject, kind="stable")[starts[subject] + visit_number]
        return Visits(self.values[taken], self.time[taken], subject, len(rows), self.axis)

    def only(self, subjects: Ints) -> Visits:
        """The visits of these subjects alone, who keep their numbers."""
        return self._where(np.isin(self.subject, subjects))

    def between(self, after: float, until: float) -> Visits:
        return self._where((self.time > after) & (self.time <= until))

    def _where(self, inside: Mask) -> Visits:
        return replace(
            self, values=self.values[inside], time=self.time[inside], subject=self.subject[inside]
        )

    def per_value(self, column: NDArray[Any]) -> NDArray[Any]:
        return column[self.subject]

    def locate(self, position: int) -> tuple[int, float]:
        return self.subject[position], self.time[position]

    @property
    def is_in_order(self) -> bool:
        """Whether they are sorted by subject and time, and none is repeated."""
        subject_step, later = np.diff(self.subject), self.time[1:] > self.time[:-1]
        return bool(((subject_step > 0) | ((subject_step == 0) & later)).all())

    def tidied(self, name: str, notes: Notes) -> Visits:
        """Observed visits only, sorted by subject and time, with repeated ones averaged."""
        if self.is_in_order and not np.isnan(self.values).any():
            return self
        observed = np.flatnonzero(~np.isnan(self.values))
        ranks, times = pd.factorize(self.time[observed], sort=True)
        key = self.subject[observed].astype(np.int64) * len(times) + ranks
        order = np.argsort(key, kind="stable")
        starts = np.flatnonzero(np.diff(key[order], prepend=-1))
        order = observed[order]
        values = self.values[order]
        if len(starts) < len(order):
            sizes = np.diff(starts, append=len(order))
            values = np.add.reduceat(values, starts) / sizes
            notes.add(
                f"{name}: {count(len(order) - len(starts), 'value')} repeated a subject and "
                "time. Each such set was replaced by its mean."
            )
        first = order[starts]
        return replace(self, values=values, time=self.time[first], subject=self.subject[first])

    def table(self) -> Table:
        """Tidied visits, with a column for each distinct time."""
        column, grid = pd.factorize(self.time, sort=True)
        cause = (
            f"The {count(self.n, 'subject')} have {len(grid):,} distinct times between them, "
            "which is no shared grid. Round the times, or leave smooth='auto'."
        )
        cells = self.n * len(grid)
        if cells > MOST_SPARSE_CELLS and np.median(np.bincount(column)) < 4:
            raise FateError(f"A table of these visits would take {cells / 2**27:,.1f} GB. {cause}")
        require_memory(3.0 * cells, cause)
        values = np.full((self.n, len(grid)), np.nan)
        values[self.subject, column] = self.values
        return Table(values, grid, self.axis)

    def visits(self) -> Visits:
        return self


type Record = Table | Visits


def refuse(record: Record, bad: Any, problem: str, subjects: pd.Index, way_out: str) -> None:
    """Raise if `bad` marks any value, saying where the first one is."""
    if bad.any():
        row, time = record.locate(int(np.argmax(bad)))
        at = "" if record.axis.dimensions == 0 else f" at time {record.axis.text(time)}"
        raise FateError(
            f"{problem} in {count(bad.sum(), 'value')}, first for subject "
            f"{listing(subjects[[row]])}{at}. {way_out}"
        )


def last_times(record: Record) -> Floats:
    """The time of each subject's last value, or minus infinity."""
    visits, last = record.visits(), np.full(len(record), -np.inf)
    observed = ~np.isnan(visits.values)
    np.maximum.at(last, visits.subject[observed], visits.time[observed])
    return last


def has_values(record: Record) -> Mask:
    if isinstance(record, Table):
        return np.asarray(~np.isnan(record.values).all(axis=1))
    return np.bincount(record.subject[~np.isnan(record.values)], minlength=record.n) > 0
