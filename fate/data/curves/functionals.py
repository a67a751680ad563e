"""What `derivative()`, `auc()` and the like make of each subject's readings."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from fate._arrays import Floats, blocks
from fate._errors import Notes, count
from fate.data.curves import calculus
from fate.data.curves.records import Record, Table, Visits
from fate.data.curves.schedule import has_exact_waves
from fate.data.times.axis import Axis

# A rule of thumb: a subject's span is unlike the usual one if its ends differ by this share of it.
_UNLIKE_SPAN = 0.25
_SLACK = 1e-7  # a numerical tolerance, as a share of the span, for reaching a limit
_CELLS = 2**22


def derivative(record: Record, order: int) -> Record:
    """On a schedule, a gap leaves its neighbours with none. Irregular visits use their own."""
    if isinstance(record, Visits) and not has_exact_waves(record):
        matrix, defined = calculus.differences(record.time, record.subject, order)
        return replace(record, values=np.where(defined, matrix @ record.values, np.nan))
    table = record.table()
    visited = ~np.isnan(table.values).all(axis=0)
    grid, values = table.grid[visited], table.values[:, visited]
    matrix, defined = calculus.differences(grid, np.zeros(len(grid), int), order)
    slopes = np.where(defined & ~np.isnan(values), values @ matrix.T, np.nan)
    return Table(slopes, grid, table.axis)


def cumulative(record: Record, name: str, notes: Notes) -> Record:
    """On a schedule, whoever lacks its first time has none. Later gaps are bridged."""
    visits = record.visits()
    areas = calculus.running_areas(visits.values, visits.time, visits.subject)
    first, last = _ends(visits)
    if not has_exact_waves(record):
        _warn_of_unlike_spans(first, np.full(len(last), np.nanmedian(last)), name, notes)
        return replace(visits, values=areas)
    starts_late = (first > np.nanmin(first))[visits.subject]
    return replace(visits, values=np.where(starts_late, np.nan, areas)).table()


def one_number(
    function: str, record: Record, limits: tuple[float, float], name: str, notes: Notes
) -> Table:
    """A limit that is infinite stands for each subject's own first or last reading."""
    table = pd.concat([_by_subject(function, part, *limits) for part in _as_visits(record)])
    if np.isinf(limits).any():
        used = table.dropna()
        _warn_of_unlike_spans(used["start"].to_numpy(), used["stop"].to_numpy(), name, notes)
    if "at_end" in table and (at_end := table.dropna()["at_end"]).mean() > 0.5:
        notes.warn(
            f"{name}: for {at_end.mean():.0%} of the subjects it is the first or last reading, "
            "so their curves may not turn there at all. Plot them, and name limits round the turn."
        )
    if function.endswith("_time") and record.axis.kind in ("date", "duration"):
        origin = "" if record.axis.origin is None else f" since {record.axis.text(0)}"
        notes.add(f"{name} is in days{origin}.")
    return Table(table[["value"]].to_numpy(copy=True), np.zeros(1), Axis(kind="scalar"))


def _as_visits(record: Record) -> Iterator[Visits]:
    """A table comes a block of subjects at a time, since visits take three times the memory."""
    if isinstance(record, Visits):
        yield record
    else:
        for rows in blocks(len(record), len(record.grid), _CELLS):
            yield replace(record, values=record.values[rows]).visits()


def _by_subject(function: str, visits: Visits, low: float, high: float) -> pd.DataFrame:
    """Each subject's `value`, and the `start` and `stop` of the span that it is over."""
    first, last = _ends(visits)
    start, stop = first if np.isinf(low) else low, last if np.isinf(high) else high
    slack = _SLACK * (last - first)
    reaches = (first <= start + slack) & (last >= stop - slack) & (start <= stop)
    table = pd.DataFrame({"start": start, "stop": stop}, index=range(visits.n))
    if function in ("auc", "average"):
        area = calculus.areas(visits.values, visits.time, visits.subject, visits.n, low, high)
        length = (table["stop"] - table["start"]).where(lambda length: length > 0)
        value = area / length if function == "average" else area + 0 * length
    else:
        inside = visits.between(np.nextafter(low, -np.inf), high)
        signed = pd.Series(inside.values if function.startswith("peak") else -inside.values)
        best = signed.groupby(inside.subject).idxmax()
        read = inside.time if function.endswith("_time") else inside.values
        value = pd.Series(read[best], best.index).reindex(table.index)
        time = pd.Series(inside.time[best], best.index).reindex(table.index)
        table["at_end"] = np.any([time == end for end in _ends(inside)], axis=0)
    return table.assign(value=value.where(reaches))


def _ends(visits: Visits) -> tuple[Floats, Floats]:
    """Each subject's first and last time, or NaN."""
    times = pd.Series(visits.time).groupby(visits.subject)
    first, last = (end.reindex(range(visits.n)).to_numpy() for end in (times.min(), times.max()))
    return first, last


def _warn_of_unlike_spans(start: Floats, stop: Floats, name: str, notes: Notes) -> None:
    if not len(start):
        return
    usual_start, usual_stop = np.nanmedian(start), np.nanmedian(stop)
    apart = np.abs(start - usual_start) + np.abs(stop - usual_stop)
    if unlike := np.count_nonzero(apart > _UNLIKE_SPAN * (usual_stop - usual_start)):
        notes.warn(
            f"{name} runs over each subject's own readings, and for {count(unlike, 'subject')} "
            "those span other times than most do. Name a start and a stop, as in auc(Y, 0, 12): "
            "whoever does not reach them then has a missing value."
        )
