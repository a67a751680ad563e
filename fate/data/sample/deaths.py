"""Reads `death=`, and checks it against the visits."""

import re
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count, listing
from fate.data.curves.deaths import Deaths
from fate.data.sample import align
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Call
from fate.data.sample.variables import subject_values
from fate.data.times.axis import Axis
from fate.formula import columns, guesses
from fate.formula.translate import split

ROUNDING_ADVICE = (
    "Round the visits' times and the times of death alike, as in (day / 365).round() for both. "
    "No death then comes before its subject's last visit."
)


def read_deaths(call: Call, source: CurveSource, kept: Ints, axis: Axis, visits: Floats) -> Deaths:
    argument = call.options.death
    name = argument if isinstance(argument, str) else str(getattr(argument, "name", "") or "given")
    if isinstance(argument, str) and (inside := re.fullmatch(r"\s*Surv\((.*)\)\s*", argument)):
        times, died = _time_and_status(inside[1], call, source, kept)
    else:
        times = _per_subject(argument, call, source).iloc[kept]
        died = np.ones(len(kept), dtype=bool)
    time = _on_axis(times, axis, name)
    died &= np.isfinite(time)
    as_given, last_visit = (each[kept] for each in source.last_readings())
    _refuse_readings_after_death(name, time, died, as_given, axis, source.subjects.labels[kept])
    deaths = Deaths(name, time, died, last_visit, visits)
    _note_deaths(deaths, axis, call.notes)
    return deaths


def _per_subject(argument: Any, call: Call, source: CurveSource) -> pd.Series:
    if not isinstance(argument, str):
        values = align.per_subject(source.subjects, argument, "death=")
        if values.ndim != 1:
            raise FateError("death= takes one time for each subject, or 'Surv(time, status)'.")
        return values
    translator = call.translator
    is_column = argument in call.data.columns
    expression = translator.variable(argument) if is_column else translator.expression(argument)
    values, varies = subject_values(expression, source.subjects, {}, translator, call.notes)
    if len(varies):
        raise FateError(
            f"In death=, {argument!r} changes within {count(len(varies), 'subject')}, such as "
            f"{listing(varies[:1])}. Give each subject one time of death, missing for the living."
        )
    return values


def _time_and_status(
    arguments: str, call: Call, source: CurveSource, kept: Ints
) -> tuple[pd.Series, Mask]:
    parts = [re.sub(r"^(time|event)\s*=(?!=)\s*", "", part) for part in split(arguments, ",")]
    if re.match(r"\s*event\s*=(?!=)", arguments):
        parts.reverse()
    if len(parts) != 2:
        raise FateError(
            "In death=, Surv() takes a time and a status. If the status has several codes, "
            "compare it with that of death, as in Surv(time, status == 2)."
        )
    times, status = (_per_subject(part, call, source).iloc[kept] for part in parts)
    labels, name = source.subjects.labels[kept], parts[1]
    if guesses.flags_no_event(name) or name.casefold() in ("alive", "survived"):
        raise FateError(
            f"In death=, the status marks the deaths, and {name!r} looks like the reverse. Write "
            f"Surv({parts[0]}, {name} == 0); or if it does mark them, {name} == 1."
        )
    if status.isna().any():
        raise FateError(
            f"In death=, {name!r} is missing for {count(status.isna().sum(), 'subject')} "
            f"({listing(labels[status.isna().to_numpy()], 3)}). Give them 0, and the last time "
            "that they were known to be alive."
        )
    if (died := guesses.events_of(columns.unfactored(status).to_numpy())) is None:
        raise FateError(
            f"In death=, {name!r} has the codes {listing(sorted(status.unique()))}, and should be "
            f"0/1 or true/false. Name the code of death, as in Surv({parts[0]}, {name} == code)."
        )
    if (undated := died & times.isna().to_numpy()).any():
        raise FateError(
            f"In death=, {count(undated.sum(), 'subject')} ({listing(labels[undated], 3)}) died "
            f"and have no {parts[0]}. Give them a time between their last visit and the next."
        )
    if lacking := times.isna().sum():
        call.notes.add(
            f"{count(lacking, 'subject')} with no death and no time count as alive throughout."
        )
    return times, died


def _on_axis(times: pd.Series, axis: Axis, name: str) -> Floats:
    """The times as numbers, and infinity where there is none."""
    known, values = times.notna().to_numpy().copy(), np.full(len(times), np.inf)
    if times.dtype.kind == "f":
        known &= times.to_numpy(float, na_value=np.nan) != np.inf
    if set(times[known].unique()) == {0, 1} and known.all():
        raise FateError(
            f"death= takes the time of each death, and {name!r} is 0 or 1. If it says who died, "
            f"write death='Surv(time, {name})', with the column that has the time."
        )
    if known.any():
        codes, distinct = pd.factorize(times[known])
        values[known] = axis.times(distinct, f"death={name!r}")[codes]
    return values


def _refuse_readings_after_death(
    name: str, time: Floats, died: Mask, last_reading: Floats, axis: Axis, labels: pd.Index
) -> None:
    if not (too_late := died & (last_reading > time)).any():
        return
    first = int(too_late.argmax())
    raise FateError(
        f"{count(too_late.sum(), 'subject')} ({listing(labels[too_late], 3)}) have a reading "
        f"after their death: the first is seen at {axis.text(last_reading[first])}, and dies at "
        f"{axis.text(time[first])}. {name!r} must be on the scale of the visits' times, and "
        "missing for the living. If the dead were given a value such as 0, make it missing, and "
        "ask for composite(0)."
    )


def _note_deaths(deaths: Deaths, axis: Axis, notes: Notes) -> None:
    dead, alive, visits = deaths.dead, deaths.alive, deaths.visits
    if deaths.died.any() and not dead.any():
        notes.warn(
            f"Nobody is dead by the last visit, at {axis.text(visits[-1])}. Check that "
            f"{deaths.name!r} is on the scale of the visits' times."
        )
    elif deaths.died.all():
        notes.warn(
            f"Every subject has a time in {deaths.name!r}, and counts as dead from then. If some "
            "were only last seen alive then, write death='Surv(time, status)'."
        )
    if unknown := (deaths.visit_after_last & ~alive & ~dead).sum():
        notes.add(
            f"For {count(unknown, 'subject')}, follow-up for death ends before the visit after "
            "their last. That is taken as unrelated to their risk."
        )
