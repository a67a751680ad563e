"""The time axis, which converts between the user's times and floats, and quadrature weights."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import FateError, listing, suggestion
from fate._numbers import time_texts
from fate.data.times import reader, rounding, spelling
from fate.data.times.clock import clock_text
from fate.formula import columns, tables

_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Axis:
    """Converts times. Dates and durations are held as days, dates from `origin`.

    `style` says how the user wrote them: as numbers or dates ("plain"), as labels that hold a time
    ("named"), as ordered labels that hold none ("ranked"), or as times of day, within one day
    ("clock") or through midnight ("night"). `names` maps each label to its time, and `recorded`
    holds the data's distinct times, in increasing order.
    """

    name: str = "time"
    kind: Literal["number", "date", "duration", "scalar"] = "number"
    origin: pd.Timestamp | None = None
    style: Literal["plain", "named", "ranked", "clock", "night"] = "plain"
    names: Mapping[str, float] = field(default_factory=dict, compare=False, repr=False)
    recorded: Floats = field(default_factory=lambda: np.empty(0), compare=False, repr=False)
    caveat: str = ""  # what the user should know about how the times were read

    @classmethod
    def read(
        cls, labels: Any, what: str, name: Any = None, subject: Ints | None = None
    ) -> tuple[Axis, Floats]:
        """The axis of some times as the user wrote them, and each as a float (NaN if missing)."""
        reading = reader.read(reader.as_column(tables.to_pandas(labels)), what, subject)
        recorded = np.sort(pd.unique(reading.times[np.isfinite(reading.times)]))
        name = "time" if name is None else str(name)
        if reading.unit and (reading.style not in ("clock", "night") or name == "time"):
            name = reading.unit
        axis = cls(
            name,
            reading.kind,
            reading.origin,
            reading.style,
            reading.names,
            recorded,
            reading.caveat,
        )
        return axis, reading.times

    @property
    def dimensions(self) -> int:
        """The domain's dimensions: 0 for a single value, 1 for a curve and 2 for a surface."""
        return 0 if self.kind == "scalar" else 1

    @property
    def argument_names(self) -> tuple[str, ...]:
        """The name of each coordinate of the domain."""
        return (self.name,)

    def on_grids(self, times: Floats, values: Floats) -> tuple[Floats, tuple[Floats, ...]]:
        """A copy of `values` (... × times) with an array axis for each coordinate, and its grid."""
        return values.copy(), (times.copy(),)

    @property
    def heading(self) -> str:
        """The name over a table's column or under a plot. "m" says nothing above "2m" and "4m"."""
        return "time" if self.style == "named" and len(self.name) == 1 else self.name

    def labels(self, times: Any) -> pd.Index:
        """Times as an index holds them: numbers, dates or durations."""
        if self.kind in ("date", "duration"):
            spans = _durations(np.asarray(times, dtype=float))
            return (spans if self.origin is None else self.origin + spans).rename("time")
        return pd.Index(times, name="time", dtype=float)

    def texts(self, times: Any) -> list[str] | None:
        """Times in the user's own words, or None if they should be printed as `labels`."""
        if self.style == "plain":
            return None
        times = np.atleast_1d(np.asarray(times, dtype=float))
        name_by_time = {time: name for name, time in sorted(self.names.items(), reverse=True)}
        if ((positions := rounding.find(times, self.recorded)) >= 0).all():
            return [name_by_time[time] for time in self.recorded[positions]]
        if self.style in ("clock", "night"):
            return clock_text(times, wraps=self.style == "night")
        return None

    def text(self, time: float) -> str:
        """One time, for a message."""
        return (self.texts([time]) or [str(self.labels([time])[0]).removesuffix(".0")])[0]

    def runs_text(self, times: Floats, positions: Ints) -> str:
        """Some of the times, for a message: "week 2 to 6, 12"."""
        names = self.texts(times)
        runs = np.split(positions, np.flatnonzero(np.diff(positions) > 1) + 1)
        ends = np.unique([run[end] for run in runs for end in (0, -1)])
        texts = [names[j] for j in ends] if names else time_texts(self.labels(times[ends]))
        text = dict(zip(ends, texts, strict=True))
        ranges = (" to ".join(dict.fromkeys([text[run[0]], text[run[-1]]])) for run in runs)
        return f"{'' if names else self.name} {listing(ranges, 4, quote=False)}".lstrip()

    def times(self, labels: Any, what: str) -> Floats:
        """Times or visits' names that the user gives in an argument, in this axis's units.

        One that is a recorded time up to rounding comes back as exactly that time.
        """
        column = columns.unfactored(reader.as_column(tables.to_pandas(labels)))
        if column.isna().any():
            raise FateError(f"{what} holds a missing time.")
        if columns.is_text(column):
            time_by_name = {columns.fold_case(name): time for name, time in self.names.items()}
            times = np.array(
                [time_by_name.get(columns.fold_case(label), np.nan) for label in column]
            )
            for j in np.flatnonzero(np.isnan(times)):
                times[j] = self._time_of_label(column.iloc[j], what)
        else:
            times = self._in_axis_units(reader.read(column, what), column, what)
        return self._snap_to_recorded(times)

    def times_of(self, other: Axis, times: Floats, what: str) -> Floats:
        """Another axis's times on this one: by name, where both name their visits."""
        if self.style != "plain" and (texts := other.texts(times)):
            return self.times(texts, what)
        return self.times(other.labels(times), what)

    def shares_unit(self, other: Axis) -> bool:
        """Whether their numbers can be compared: not if one counts weeks and the other days."""
        unit, other_unit = (spelling.block_of(axis.name.casefold())[1] for axis in (self, other))
        return unit is None or other_unit is None or unit == other_unit

    def _snap_to_recorded(self, times: Floats) -> Floats:
        positions = rounding.find(times, self.recorded)
        return np.where(positions >= 0, np.append(self.recorded, np.nan)[positions], times)

    def _time_of_label(self, label: str, what: str) -> float:
        """A time in words that names no recorded visit, such as "Week 6" between two visits."""
        parsed = spelling.parse(label)
        if parsed and parsed.kind == "baseline" and self.style != "ranked" and self.kind != "date":
            return 0.0
        if parsed and (parsed.kind != "number" or not (parsed.head or parsed.unit)):
            reading = reader.read_apart([label], what)
            if parsed.kind == "clock" and self.kind == "duration":
                return parsed.number / 24
            time = float(self._in_axis_units(reading, [label], what)[0])
            after_midnight = parsed.kind == "clock" and self.style == "night"
            if after_midnight and time + 24 - self.recorded[-1] < self.recorded[0] - time:
                return time + 24
            return time
        if (
            parsed
            and self.style != "ranked"
            and (numbered := self._time_of_numbered_label(label)) is not None
        ):
            return numbered
        if self.names and self.style != "plain":
            raise FateError(
                f"{what} names {label!r}, which is no visit. {suggestion(label, self.names)}"
            )
        if spelling.is_doubtful_date(label):
            reader.read_apart([label], what)
        raise self._wrong_units_error([label], what)

    def _time_of_numbered_label(self, label: str) -> float | None:
        """Read a label such as "D-3" along with the recorded ones, which fix its unit and sign."""
        reference_times = {name: time for name, time in self.names.items() if time}
        if self.kind == "duration":
            reference_times = {"day 1": 1.0}
        elif all(not any(map(str.isalpha, name)) for name in reference_times):
            reference_times = {f"{self.name} 1": 1.0}
        with suppress(FateError):
            times = reader.read_apart([*reference_times, label], "").times
            scales = np.array(list(reference_times.values())) / times[:-1]
            if scales[0] > 0 and np.allclose(scales, scales[0]):
                return float(times[-1] * scales[0])
        return None

    def _in_axis_units(self, reading: reader.Reading, labels: Any, what: str) -> Floats:
        if reading.kind != ("number" if self.kind == "scalar" else self.kind):
            raise self._wrong_units_error(labels, what)
        if reading.origin is None or self.origin is None:
            return reading.times
        dates = reading.origin + _durations(reading.times)
        if (dates.tz is None) != (self.origin.tz is None):
            dates = dates.tz_localize(self.origin.tz, ambiguous=True, nonexistent="shift_forward")
        return np.asarray((dates - self.origin) / _DAY)

    def _wrong_units_error(self, labels: Any, what: str) -> FateError:
        return FateError(
            f"{what} must be in the curves' own time units ({self.kind}s), such as "
            f"{self.text(self.recorded[0] if len(self.recorded) else 0)}, not {listing(labels, 3)}."
        )


def _durations(days: Floats) -> pd.TimedeltaIndex:
    """Days as durations, to the 14 digits that a float keeps through the conversion."""
    nanoseconds = days * 86_400e9
    tick = 10 ** np.maximum(np.floor(np.log10(np.abs(nanoseconds) + 1)) - 13, 0)
    ticks = np.round(nanoseconds / tick).astype(np.int64)
    fits_nanoseconds = np.abs(nanoseconds).max(initial=0) < 2**63
    if fits_nanoseconds and ((rounded := ticks * tick.astype(np.int64)) % 1000).any():
        return pd.TimedeltaIndex(rounded.astype("m8[ns]"))
    return pd.TimedeltaIndex(np.round(ticks * (tick / 1000)).astype(np.int64).astype("m8[us]"))


def trapezoid_weights(grid: Floats, stretch: Ints | None = None) -> Floats:
    """Trapezoid weights w, with which `sum(w * f(grid))` approximates the integral of f.

    `stretch` numbers the disjoint intervals that the times lie in. The gaps between those intervals
    are left out of the integral.
    """
    steps = np.diff(grid)
    if stretch is not None:
        steps = np.where(np.diff(stretch) == 0, steps, 0.0)
    if not steps.any():
        return np.ones(len(grid))
    return (np.append(steps, 0) + np.append(0, steps)) / 2
