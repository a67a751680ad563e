"""Wide tables: which columns hold a curve, and their values."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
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
    match = isinstance(label, str) and re.fullmatch(pattern, label.strip(), re.IGNORECASE)
    return match[1] if match else None


def _beside_stem(labels: Sequence[Any], stem: str) -> dict[Any, str]:
    """For labels such as `r1bmi` and `bmi_week_4_arm_1`: each without all that they share."""
    name = re.escape(stem)
    pattern = rf"(?i)(.*(?:\d|\D(?=[ _.-])))[ _.-]?{name}|{name}[ _.-](.+)"
    matches = {label: re.fullmatch(pattern, label) for label in labels if isinstance(label, str)}
    rests = {label: match[1] or match[2] for label, match in matches.items() if match}
    timed = {k: rest for k, rest in rests.items() if re.search(r"\d", rest) or names_baseline(rest)}
    return dict(zip(timed, spelling.without_shared_ending(list(timed.values())), strict=True))


def _timed(texts: Mapping[Any, str | None]) -> dict[Any, spelling.Spelling]:
    parsed = {label: spelling.parse(text) for label, text in texts.items() if text}
    return {k: p for k, p in parsed.items() if p and re.fullmatch(r"[^\W\d_]{0,6}", p.head)}


def _time_texts(labels: Sequence[Any], stem: str) -> Mapping[Any, str | None]:
    """The part of each label that may be its time. Usually that is all that follows the stem."""
    after = {label: _after_stem(label, stem) for label in labels}
    return after if len(_timed(after)) > 1 else _beside_stem(labels, stem)


def stem_columns(labels: Iterable[Any], stem: str, taken: Collection[Any] = ()) -> list[Any]:
    """The labels that are `stem` and a time, such as `Y_0`, `Y.1`, `Y3m`, `Y_week4` and `w2_Y`.

    `Y_baseline` is among them, unless it is `taken` for another use or time 0 has a column.
    """
    spellings = _timed(_time_texts(list(labels), stem))
    if sum(not parsed.head for parsed in spellings.values() if parsed.kind != "baseline") > 1:
        # Beside `Y_1` and `Y_2`, a label such as `Y_sd_1` belongs to another curve.
        spellings = {label: parsed for label, parsed in spellings.items() if not parsed.head}
    timed = [parsed for parsed in spellings.values() if parsed.kind != "baseline"]
    zero_is_free = all(parsed.kind == "number" and parsed.number for parsed in timed)
    are_years = all(parsed.number >= 1000 and not parsed.unit for parsed in timed)
    baseline_can_be_zero = zero_is_free and not are_years
    return [
        label
        for label, parsed in spellings.items()
        if parsed.kind != "baseline"
        or (baseline_can_be_zero and not parsed.head and label not in taken)
    ]


def names_baseline(label: Any) -> bool:
    parsed = spelling.parse(str(label))
    return parsed is not None and parsed.kind == "baseline"


def note_left_out(labels: Iterable[Any], used: Collection[Any], stem: str, notes: Notes) -> None:
    """Name the columns that look like part of the curve, and are not among those `used`."""
    used = set(used)
    if left_out := [label for label in labels if label not in used and _after_stem(label, stem)]:
        notes.add(
            f"{stem}: left {listing(left_out)} out of the curve, for want of a time of their own. "
            f"To take one in, rename it with its time, as in '{stem}_0.5'."
        )


def note_later_waves(
    labels: Iterable[Any], stem: str, taken: Collection[Any], notes: Notes
) -> None:
    """`bmi` beside `bmi2` and `bmi3` may be a first wave, or a total beside its items."""
    others = [label for label in stem_columns(labels, stem, taken) if label not in taken]
    if len(others) > 1:
        notes.add(
            f"The outcome is the one column {stem!r}, without {listing(others, 3)}. If all are "
            "waves of a curve, rename it with its time, as those are."
        )


def label_times(labels: pd.Index, stem: str | None = None) -> tuple[Axis, Floats]:
    """The time that each column label stands for."""
    original_labels, name = labels, labels.name
    if stem is not None:
        suffixes = list(map(str, _time_texts(list(labels), stem).values()))
        # After a word, a hyphen need not be a minus sign, so such labels keep their stem.
        if all(suffix[0] != "-" for suffix in suffixes):
            labels = pd.Index([suffix[1:] if suffix[0] in " _." else suffix for suffix in suffixes])
    try:
        axis, times = Axis.read(labels, _WHAT)
    except UnreadableError as error:
        if stem is not None:
            raise FateError(
                f"The columns of {stem!r} mix names or units, as in {listing(original_labels, 8)}. "
                f"Keep one curve's columns, and rename them with their times in one unit, as in "
                f"'{stem}_0' and '{stem}_4'."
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
