"""Suggests `baseline()` where the first visits look as if they precede the treatment."""

import re
from collections.abc import Iterable
from itertools import takewhile

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import Notes
from fate.data.curves.panel import DENSE_VISITS
from fate.data.curves.records import Record, Table
from fate.data.times import spelling
from fate.data.times.axis import Axis
from fate.formula import columns
from fate.formula.guesses import PRETREATMENT_LABEL
from fate.formula.translate import Expression

_STUDY_UNITS = {"day", "week", "month", "year", "visit"}
# Rules of thumb, which decide the note alone. A covariate is taken to be the baseline value if
# their rank correlation, among at most this many subjects, exceeds this.
_MAX_SUBJECTS_COMPARED = 2000
_SAME_RANK_CORRELATION = 0.999


def note_unused(
    outcome: Expression, record: Record, covariates: Iterable[Floats], notes: Notes
) -> None:
    """Point to `baseline()`, unless one of the `covariates` holds the same already."""
    if (end := _last_pretreatment_time(record)) is None:
        return
    early = record.between(-np.inf, end).visits()
    by_subject = pd.Series(early.values).groupby(early.subject)
    values = by_subject.agg(["first", "last", "mean"])
    # A change from baseline starts at one value for everybody.
    if 2 * len(values) <= len(record) or (values.nunique() < 2).any():
        return
    values = values.iloc[:: 1 + len(values) // _MAX_SUBJECTS_COMPARED]
    for covariate in covariates:
        ranks = values.assign(covariate=covariate[values.index]).dropna().rank()
        if (ranks.corr()["covariate"].iloc[:-1].abs() > _SAME_RANK_CORRELATION).any():
            return
    argument = (
        columns.in_formula(outcome.label) if outcome.label in outcome.variables else outcome.label
    )
    text, until = record.axis.texts([end]), ""
    if early.time.min() < end:
        until = f", until={text[0]!r}" if text else f", until={end:g}"
        until = ", until='baseline'" if record.axis.kind == "duration" else until
    start = text[0] if text else f"{record.axis.name} {end:g}"
    notes.add(
        f"If {outcome.label} {'up to' if until else 'at'} {start} precedes the treatment, add "
        f"baseline({argument}{until}) to the covariates: it usually narrows the band."
    )


def _last_pretreatment_time(record: Record) -> float | None:
    """The last time that looks earlier than the treatment, if later ones follow."""
    axis = record.axis
    if axis.dimensions == 0 or axis.kind == "date" or axis.style in ("clock", "night"):
        return None
    times = record.grid if isinstance(record, Table) else np.unique(record.time)
    if axis.style == "ranked":
        names = zip(times, axis.texts(times) or [], strict=True)
        named = takewhile(
            lambda pair: PRETREATMENT_LABEL.fullmatch(columns.fold_case(pair[1])), names
        )
        early = np.array([time for time, _ in named])
    else:
        early = times[times <= 0]
    if not 0 < len(early) < len(times):
        return None
    if axis.style == "ranked" or any(
        PRETREATMENT_LABEL.fullmatch(columns.fold_case(n)) for n in axis.names
    ):
        return float(early[-1])
    # Any curve may start at time zero, and a dense one below it, so two of three clues are needed.
    sparse = record.values.size < DENSE_VISITS * len(record)
    clues = [sparse, _counts_study_time(axis, times), early[0] < 0]
    if sum(clues) < 2:
        return None
    return float(early[0]) if len(early) == 1 else 0.0


def _counts_study_time(axis: Axis, times: Floats) -> bool:
    if axis.kind == "duration":
        return bool(times[-1] >= 7)
    words = (word for word in re.split(r"[\W_]+", axis.name.casefold()) if len(word) > 1)
    return any(spelling.block_of(word)[0] in _STUDY_UNITS for word in words)
