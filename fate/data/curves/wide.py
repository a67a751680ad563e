"""Wide tables: which columns hold a curve, and their values."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, Notes, listing
from fate.data.times import spelling
from fate.data.times.axis import Axis
from fate.data.times.reader import UnreadableError
from fate.formula import columns

_WHAT = "The curves' column labels"


def _after_stem(label: Any, stem: str) -> str | None:
    """What follows the stem, if the label is the stem and more. `cd45` is not `cd4` and 5."""
    follows = "[ _.+-]" if stem[-1:].isdigit() else r"[ _.+\d-]"
    pattern = rf"{re.escape(stem)}((?={follows}).+|(?-i:(?<=[a-z])Baseline))"
    found = isinstance(label, str) and re.fullmatch(pattern, label.strip(), re.IGNORECASE)
    return found[1] if found else None


def stem_columns(labels: Iterable[Any], stem: str, taken: Collection[Any] = ()) -> list[Any]:
    """The labels that are `stem` and a time, such as `Y_0`, `Y.1`, `Y3m` and `Y_week4`.

    `Y_baseline` is among them, unless it is `taken` for another use or time 0 has a column.
    """
    parts = {}
    for label in labels:
        part = spelling.parse(rest) if (rest := _after_stem(label, stem)) else None
        if part and re.fullmatch(r"[^\W\d_]{0,6}", part.head):
            parts[label] = part
    if sum(not part.head for part in parts.values() if part.kind != "baseline") > 1:
        parts = {label: part for label, part in parts.items() if not part.head}  # not `Y_sd_1`
    timed = [part for part in parts.values() if part.kind != "baseline"]
    room = all(part.kind == "number" and part.number for part in timed) and any(
        part.number < 1000 or part.unit for part in timed
    )
    return [
        label
        for label, part in parts.items()
        if part.kind != "baseline" or (room and not part.head and label not in taken)
    ]


def names_baseline(label: Any) -> bool:
    part = spelling.parse(str(label))
    return part is not None and part.kind == "baseline"


def note_left_out(labels: Iterable[Any], own: Collection[Any], stem: str, notes: Notes) -> None:
    """Name the columns that look like part of the curve, and are not among its `own`."""
    own = set(own)
    if left := [label for label in labels if label not in own and _after_stem(label, stem)]:
        notes.add(
            f"{stem}: left {listing(left)} out of the curve, for want of a time of their own. To "
            f"take one in, rename it with its time, as in '{stem}_0.5'."
        )


def label_times(labels: pd.Index, stem: str | None = None) -> tuple[Axis, Floats]:
    """The time that each column label stands for."""
    given, name = labels, labels.name
    if stem is not None:
        rests = [str(_after_stem(label, stem)) for label in labels]
        if all(rest[0] != "-" for rest in rests):  # after a word, a hyphen may be no minus sign
            labels = pd.Index([rest[rest[0] in " _." :] for rest in rests])
    try:
        axis, times = Axis.read(labels, _WHAT)
    except UnreadableError as error:
        if stem is not None:
            raise FateError(
                f"The columns of {stem!r} mix names or units, as in {listing(given, 8)}. Rename "
                f"them with their times in one unit, as in '{stem}_0' and '{stem}_4'."
            ) from None
        raise FateError(
            f"{error} If some are not the curve's columns, name the subjects' key with id= (a "
            "list, if it has several columns) and drop the others. For a long table, give id= and "
            "time=. If all are the curve's, their times can be given as grid=."
        ) from None
    if stem is not None:
        axis = replace(axis, name=axis.name.removeprefix(stem.casefold()).strip(" _.-") or "time")
    return (axis if name is None else replace(axis, name=str(name))), times


def frame_values(frame: pd.DataFrame, name: str) -> Floats:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame.to_numpy()
    return np.column_stack(
        [columns.numbers(column, f"Column {label!r} of {name}") for label, column in frame.items()]
    )
