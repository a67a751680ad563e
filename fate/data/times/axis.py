"""Time: the user's units and names outside, increasing floats inside, and integrals over them."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import FateError, listing, suggestion
from fate.data.times import reader, rounding, spelling
from fate.data.times.clock import clock_text
from fate.formula import columns, tables

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Axis:
    """Converts times. Dates and durations are held as days, dates from `origin`."""

    name: str = "time"
    kind: Literal["number", "date", "duration", "scalar"] = "number"
    origin: pd.Timestamp | None = None
    style: Literal["plain", "named", "ranked", "clock", "night"] = "plain"
    names: Mapping[str, float] = field(default_factory=dict, compare=False, repr=False)
    recorded: Floats = field(default_factory=lambda: np.empty(0), compare=False, repr=False)
    doubt: str = ""  # what the user should know about how the times were read

    @classmethod
    def read(
        cls, labels: Any, what: str, name: Any = None, subject: Ints | None = None
    ) -> tuple[Axis, Floats]:
        """The axis of some times as the user wrote them, and each as a float (NaN if missing)."""
        found = reader.read(reader.as_column(tables.to_pandas(labels)), what, subject)
        recorded = np.sort(pd.unique(found.times[np.isfinite(found.times)]))
        name = "time" if name is None else str(name)
        if found.unit and (found.style not in ("clock", "night") or name == "time"):
            name = found.unit
        axis = cls(name, found.kind, found.origin, found.style, found.names, recorded, found.doubt)
        return axis, found.times

    @property
    def dimensions(self) -> int:
        """Of the outcome's domain: 0 for a single value, 1 for a curve and 2 for a surface."""
        return 0 if self.kind == "scalar" else 1

    @property
    def heading(self) -> str:
        """The name over a table's column or under a plot. "m" says nothing above "2m" and "4m"."""
        return "time" if self.style == "named" and len(self.name) == 1 else self.name

    def labels(self, times: Any) -> pd.Index:
        """Times as an index holds them: numbers, dates or durations."""
        if self.kind in ("date", "duration"):
            spans = _spans(np.asarray(times, dtype=float))
            return (spans if self.origin is None else self.origin + spans).rename("time")
        return pd.Index(times, name="time", dtype=float)

    def texts(self, times: Any) -> list[str] | None:
        """Times in the user's own words, or None if they should be printed as `labels`."""
        if self.style == "plain":
            return None
        times = np.atleast_1d(np.asarray(times, dtype=float))
        words = {time: name for name, time in sorted(self.names.items(), reverse=True)}
        if ((at := rounding.find(times, self.recorded)) >= 0).all():
            return [words[time] for time in self.recorded[at]]
        if self.style in ("clock", "night"):
            return clock_text(times, wraps=self.style == "night")
        return None

    def text(self, time: float) -> str:
        """One time, for a message."""
        return (self.texts([time]) or [str(self.labels([time])[0])])[0]

    def times(self, labels: Any, what: str) -> Floats:
        """Times or visits' names that the user gives in an argument, in this axis's units.

        One that is a recorded time up to rounding comes back as exactly that time.
        """
        given = columns.unfactored(reader.as_column(tables.to_pandas(labels)))
        if given.isna().any():
            raise FateError(f"{what} holds a missing time.")
        if columns.is_text(given):
            named = {columns.fold_case(name): time for name, time in self.names.items()}
            times = np.array([named.get(columns.fold_case(label), np.nan) for label in given])
            for j in np.flatnonzero(np.isnan(times)):
                times[j] = self._written(given.iloc[j], what)
        else:
            times = self._converted(reader.read(given, what), given, what)
        return self._snapped(times)

    def times_of(self, other: Axis, times: Floats, what: str) -> Floats:
        """Another axis's times on this one: by name, where both name their visits."""
        if self.style != "plain" and (texts := other.texts(times)):
            return self.times(texts, what)
        return self.times(other.labels(times), what)

    def shares_unit(self, other: Axis) -> bool:
        """Whether their numbers can be compared: not if one counts weeks and the other days."""
        ours, theirs = (spelling.unit_of(axis.name.casefold())[1] for axis in (self, other))
        return ours is None or theirs is None or ours == theirs

    def _snapped(self, times: Floats) -> Floats:
        at = rounding.find(times, self.recorded)
        return np.where(at >= 0, np.append(self.recorded, np.nan)[at], times)

    def _written(self, label: str, what: str) -> float:
        """A time in words that names no recorded visit, such as "Week 6" between two visits."""
        part = spelling.parse(label)
        if part and part.kind == "baseline" and self.style != "ranked" and self.kind != "date":
            return 0.0
        if part and (part.kind != "number" or not (part.head or part.unit)):
            found = reader.read_apart([label], what)
            if part.kind == "clock" and self.kind == "duration":
                return part.number / 24
            time = float(self._converted(found, [label], what)[0])
            after_midnight = part.kind == "clock" and self.style == "night"
            if after_midnight and time + 24 - self.recorded[-1] < self.recorded[0] - time:
                return time + 24
            return time
        if part and self.style != "ranked" and (numbered := self._numbered(label)) is not None:
            return numbered
        if self.names and self.style != "plain":
            raise FateError(
                f"{what} names {label!r}, which is no visit. {suggestion(label, self.names)}"
            )
        if spelling.is_doubtful_date(label):
            reader.read_apart([label], what)
        raise self._other_units([label], what)

    def _numbered(self, label: str) -> float | None:
        """Read beside the recorded labels, which settle its unit and its sign."""
        known = {name: time for name, time in self.names.items() if time}
        if self.kind == "duration":
            known = {"day 1": 1.0}
        elif all(not any(map(str.isalpha, name)) for name in known):
            known = {f"{self.name} 1": 1.0}
        with suppress(FateError):
            found = reader.read_apart([*known, label], "").times
            scales = np.array(list(known.values())) / found[:-1]
            if scales[0] > 0 and np.allclose(scales, scales[0]):
                return float(found[-1] * scales[0])
        return None

    def _converted(self, found: reader.Reading, given: Any, what: str) -> Floats:
        if found.kind != ("number" if self.kind == "scalar" else self.kind):
            raise self._other_units(given, what)
        if found.origin is None or self.origin is None:
            return found.times
        dates = found.origin + _spans(found.times)
        if (dates.tz is None) != (self.origin.tz is None):
            dates = dates.tz_localize(self.origin.tz, ambiguous=True, nonexistent="shift_forward")
        return np.asarray((dates - self.origin) / _DAY)

    def _other_units(self, given: Any, what: str) -> FateError:
        return FateError(
            f"{what} must be in the curves' own time units ({self.kind}s), such as "
            f"{self.text(self.recorded[0] if len(self.recorded) else 0)}, not {listing(given, 3)}."
        )


def _spans(days: Floats) -> pd.TimedeltaIndex:
    """Days as durations, to the 14 digits that a float keeps through the conversion."""
    nanoseconds = days * 86_400e9
    tick = 10 ** np.maximum(np.floor(np.log10(np.abs(nanoseconds) + 1)) - 13, 0)
    ticks = np.round(nanoseconds / tick).astype(np.int64)
    fine = np.abs(nanoseconds).max(initial=0) < 2**63
    if fine and ((whole := ticks * tick.astype(np.int64)) % 1000).any():
        return pd.TimedeltaIndex(whole.astype("m8[ns]"))
    return pd.TimedeltaIndex(np.round(ticks * (tick / 1000)).astype(np.int64).astype("m8[us]"))


def spacing(grid: Floats, stretch: Ints | None = None) -> Floats:
    """Trapezoid weights. No weight crosses from one stretch of the grid to the next."""
    steps = np.diff(grid) if stretch is None else np.diff(grid) * (np.diff(stretch) == 0)
    if not steps.any():
        return np.ones(len(grid))
    return (np.append(steps, 0) + np.append(0, steps)) / 2
