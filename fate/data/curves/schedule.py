"""Whether visits follow a schedule that the subjects share, and moving them to one."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import FateError, Notes, listing
from fate._numbers import time_texts
from fate.data.curves import support
from fate.data.curves.records import Record, Table, Visits
from fate.data.times.clock import clock_text

MOST_WAVES = 60  # a grid of more times is no schedule of visits
# Rules of thumb.
SHORT_SCHEDULE = 16  # so few waves are plainly a schedule
_MAX_CELLS_PER_VALUE = 3  # of the table of subjects × distinct times, in a schedule of any length
_MOST_REPEATS = 0.1  # the share of the readings that may repeat one of their subject's visits
_IN_ALL_ARMS = 0.75  # the share of the readings that must be at waves with enough in each arm
_EMPTY_STRETCH = 0.33  # of the way to the next visit: with no reading, it parts two visits
_ROUNDS = 3  # of moving each visit to the median of its readings


def shared_schedule(record: Record) -> Floats | None:
    """The distinct times, if the table of subjects × those times is at least a third full."""
    if isinstance(record, Table):
        observed = ~np.isnan(record.values)
        n_values, n_subjects = observed.sum(), observed.any(axis=1).sum()
        times = record.grid[observed.any(axis=0)]
    else:
        n_values, times = len(record.values), np.sort(pd.unique(record.time))
        n_subjects = np.count_nonzero(np.bincount(record.subject))
    return times if _MAX_CELLS_PER_VALUE * n_values >= int(n_subjects) * len(times) else None


def is_in_waves(record: Record, arm: Ints, cluster: Ints) -> bool:
    """Whether every time is a wave with enough subjects, however few waves each subject has.

    Beside a few such waves, there may be stray readings at other times. A wave may lack an arm, if
    most of the readings are at waves that have all.
    """
    if len(record.grid if isinstance(record, Table) else pd.unique(record.time)) > MOST_WAVES:
        return False
    observed = ~np.isnan(record.table().values)
    shares = observed.sum(axis=0) / observed.sum()
    has_all_arms = support.in_every_arm(observed, arm, cluster)
    is_wave = support.in_every_arm(observed, np.zeros_like(arm), cluster) | has_all_arms
    if shares[has_all_arms].sum() < _IN_ALL_ARMS:
        return False
    strays = shares[~is_wave].sum()
    return bool(not strays or (strays < support.STRAY_SHARE and is_wave.sum() <= SHORT_SCHEDULE))


def has_exact_waves(record: Record) -> bool:
    """Whether the times are a schedule as they stand, whatever the arms."""
    everybody = np.zeros(len(record), int), np.arange(len(record))
    return shared_schedule(record) is not None or is_in_waves(record, *everybody)


def moved_to_visits(record: Record, name: str, notes: Notes, advice: str) -> Record:
    """`smooth="visits"`: each reading at the time of the nearest visit, with a note of how far."""
    has_times = record.axis.dimensions == 1 and record.axis.style != "ranked"
    if not has_times or not len(record.values) or (isinstance(record, Table) and record.complete):
        return record
    readings = record.visits()
    centres, visit = _nearest_visits(readings)
    repeats = _share_of_repeats(readings, visit)
    if has_exact_waves(readings) and (
        repeats or len(centres) < 2
    ):  # moving would only merge its waves
        return record
    if len(centres) < 2 or repeats > _MOST_REPEATS:
        why = "too few subjects have two readings"
        if len(centres) > 1:
            why = f"on the best {len(centres):,} visits, {repeats:.0%} of the readings are repeats"
        raise FateError(f"The times of {name!r} gather round no schedule: {why}. {advice}")
    if not (distances := np.abs(readings.time - centres[visit])).any():
        return record
    # A label such as "Day 29" need not be true of the visit, but a time of day stays one.
    axis = replace(record.axis, recorded=centres, style="plain", names={})
    if record.axis.style in ("clock", "night"):
        names = clock_text(centres, wraps=record.axis.style == "night")
        axis = replace(axis, style=record.axis.style, names=dict(zip(names, centres, strict=True)))
    texts = axis.texts(centres) or time_texts(axis.labels(centres))
    unit = " days" if axis.kind in ("date", "duration") else ""
    notes.add(
        f"The readings were moved to {len(centres):,} visits ({listing(texts, 12, quote=False)}): "
        f"by {distances.mean():.3g}{unit} on average, and {distances.max():.3g} at most."
    )
    moved = replace(readings, time=centres[visit], axis=axis, labels=record.labels)
    if isinstance(record, Visits):
        return moved
    return replace(moved.tidied(name, notes).table(), labels=record.labels)


def gathers_round_visits(readings: Visits) -> bool:
    """Whether `smooth="visits"` would find a schedule."""
    centres, visit = _nearest_visits(readings)
    return 1 < len(centres) <= MOST_WAVES and _share_of_repeats(readings, visit) <= _MOST_REPEATS


def _nearest_visits(readings: Visits) -> tuple[Floats, Ints]:
    """The visits' times, and each reading's visit. It is k-medians, from the k-th readings.

    There are as many visits as enough subjects have readings, and any that those overlook.
    """
    distinct = pd.DataFrame({"subject": readings.subject, "time": readings.time}).drop_duplicates()
    by_subject = distinct.sort_values("time").groupby("subject")["time"]
    rank, size = by_subject.cumcount().sort_index(), by_subject.transform("size").sort_index()
    with_so_many = np.bincount(rank)
    enough = max(support.needed(with_so_many[0]), support.STRAY_SHARE * with_so_many[0])
    visits = max(np.count_nonzero(with_so_many >= enough), 1)
    at_start = (size >= visits) & (rank < visits)
    centres = np.unique(distinct.time[at_start].groupby(rank[at_start]).median())
    centres = _medians(readings.time, centres)
    if len(overlooked := _overlooked_visits(readings.time, centres, with_so_many[0])):
        centres = _medians(readings.time, np.union1d(centres, overlooked))
    return centres, _nearest(readings.time, centres)


def _nearest(times: Floats, centres: Floats) -> Ints:
    return np.searchsorted((centres[1:] + centres[:-1]) / 2, times)


def _medians(times: Floats, centres: Floats) -> Floats:
    for _ in range(_ROUNDS):
        centres = pd.Series(times).groupby(_nearest(times, centres)).median().to_numpy()
    return centres


def _overlooked_visits(times: Floats, centres: Floats, subjects: int) -> Floats:
    """The medians of any runs of readings that empty stretches part from all the centres.

    Where nobody attends every visit, there are more visits than a subject has readings. A run
    counts if it has enough readings, or lies too far out to be a late or an early visit.
    """
    if len(centres) < 2:
        return np.empty(0)
    steps, times = np.diff(centres), np.sort(times)
    spacing = np.minimum(np.append(steps, np.inf), np.append(np.inf, steps))
    gaps, own_spacing = np.diff(times), spacing[_nearest(times, centres)]
    is_empty = gaps > _EMPTY_STRETCH * np.maximum(own_spacing[1:], own_spacing[:-1])
    is_empty &= gaps > 1.5 * gaps[gaps > 0].min()  # one step of a coarse clock is no stretch
    medians = []
    for run in np.split(times, np.flatnonzero(is_empty) + 1):
        is_far = run[0] > centres[-1] + steps[-1] or run[-1] < centres[0] - steps[0]
        has_centre = ((centres >= run[0]) & (centres <= run[-1])).any()
        if not has_centre and (is_far or len(run) >= support.needed(subjects)):
            medians.append(np.median(run))
    return np.array(medians)


def _share_of_repeats(readings: Visits, visit: Ints) -> float:
    """The share of the readings at distinct times that repeat one of their subject's visits."""
    table = pd.DataFrame({"subject": readings.subject, "time": readings.time, "visit": visit})
    return float(table.drop_duplicates().duplicated(["subject", "visit"]).mean())
