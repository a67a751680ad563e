"""Evidence that a table's rows are not the subjects that the call takes them for."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fate._arrays import Floats, Ints
from fate._errors import Notes, count
from fate.data.curves.ids import as_argument, combined
from fate.data.sample.sample import Sample

_MOST_COLUMNS = 200  # that are searched for an id or a time
_BEYOND_CHANCE = 10  # a rule of thumb: so many coincidences do not all happen by chance
_LEVEL, _ALIKE = 0.001, 0.2  # rules of thumb: an intraclass correlation that is real, and large
_ID = re.compile(r"(?i)(^|[\W_])(id|nr|seqn)($|[\W_])|subj|patient|person|partic|(?-i:I[Dd]$)")
_PERSON = re.compile(_ID.pattern + "|animal|mouse|rat$|pair|twin|family")
_OCCASION = re.compile(r"(?i)trial|session|period|cond|run|rep|epoch|stride|record|occasion")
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


def within_advice(key: Sequence[Any]) -> str:
    person = min(
        key, key=lambda name: (bool(_OCCASION.search(str(name))), not _PERSON.search(str(name)))
    )
    return f"If each {person} was recorded under several conditions, add within={person!r}."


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


def note_if_key_has_units(sample: Sample, notes: Notes) -> None:
    """Warn if part of the key looks like a person, whose curves were taken as independent."""
    labels, treatment = sample.units.labels, sample.units.treatment
    values = combined(*(pd.factorize(v)[0] for v in treatment.factor_values().values()))
    parts = {
        name: pd.factorize(labels.get_level_values(name))[0]
        for name in labels.names
        if name not in sample.responses
    }
    start = f"The {sample.n:,} curves count as independent, but they come from"
    for name, codes in parts.items():
        size = codes.max() + 1
        if 2 * sample.arms <= size <= sample.n - _BEYOND_CHANCE and (
            _n_distinct(codes, values) == size
        ):
            notes.warn(
                f"{start} {size:,} values of {name!r}, each in one arm. If those share more than "
                f"the arm, as a person's days do, the bands are too narrow: pass cluster={name!r}."
            )
            return
    for name in sorted(parts, key=lambda name: not _PERSON.search(str(name))):
        size, others = parts[name].max() + 1, [other for other in parts if other != name]
        has_several_arms = np.bincount(np.unique([parts[name], values], axis=1)[0]) > 1
        named_so = not _OCCASION.search(str(name)) and all(map(_OCCASION.search, map(str, others)))
        if (
            size > 1
            and 2 * has_several_arms.sum() >= size
            and not any(name in term.variables for term in sample.outcome_covariates.terms)
            and (named_so or _curves_are_alike_within(sample, parts[name]))
        ):
            notes.warn(
                f"{start} {size:,} values of {name!r}, and {treatment.name} varies within those. "
                f"To compare each {name} with itself, pass within={name!r}. As it stands, the "
                "band may be far too wide or too narrow."
            )
            return


def _curves_are_alike_within(sample: Sample, group: Ints) -> bool:
    """An analysis of variance of the curves' means, about their arm's mean."""
    if not sample.panels:
        return False
    panel = sample.panels[0]
    means = pd.DataFrame(panel.values).mean(axis=1).dropna()
    means -= means.groupby(sample.arm[means.index]).transform("mean")
    by_group = means.groupby(group[means.index])
    between_df, within_df = by_group.ngroups - 1, len(means) - by_group.ngroups
    within = np.square(means - by_group.transform("mean")).sum()
    if min(between_df, within_df, within) <= 0:
        return False
    f = (np.square(means).sum() - within) / between_df / (within / within_df)
    correlation = (f - 1) / (f - 1 + len(means) / by_group.ngroups)
    return bool(special.fdtrc(between_df, within_df, f) < _LEVEL and correlation > _ALIKE)
