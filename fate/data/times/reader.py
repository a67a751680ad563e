"""The one reader of times: a long table's column, a wide table's labels, a grid or an argument."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, listing
from fate.data.times import clock, rounding, spelling, years
from fate.data.times.spelling import Spelling
from fate.formula import columns

_NO_STEPS = np.empty((0, 2), dtype=int)


@dataclass(frozen=True)
class Reading:
    """Times as floats, NaN where missing. Dates and durations are days, dates from `origin`."""

    times: Floats
    kind: Literal["number", "date", "duration"] = "number"
    origin: pd.Timestamp | None = None
    unit: str = ""  # what the labels call the time, such as "week"
    style: Literal["plain", "named", "ranked", "clock", "night"] = "plain"
    names: dict[str, float] = field(default_factory=dict)  # each label's time
    caveat: str = ""  # what the user should know about this reading


class UnreadableError(FateError):
    """Labels that are no times, though they could be visits in an order."""


def read(column: pd.Series, what: str, subject: Ints | None = None) -> Reading:
    """Read a column of times. In a long table, `subject` holds each row's subject."""
    column = columns.clean(column)
    ordered = columns.is_categorical(column) and column.cat.ordered
    values = columns.unfactored(column)
    if not columns.is_text(values):
        return _merge_rounding(_read_typed(values, what))
    if ordered:
        labels = list(values.iloc[np.argsort(column.cat.codes.to_numpy())].dropna().unique())
        codes = pd.Index(labels, dtype=object).get_indexer(values)
        steps = _successive_pairs(np.arange(len(labels)), None)
    else:
        codes, distinct = pd.factorize(values)
        labels, steps = list(distinct), _successive_pairs(codes, subject)
    try:
        reading = _merge_rounding(_read_labels(labels, steps, ordered, what))
    except UnreadableError as error:
        if ordered:
            reading = _read_ranks(labels)
        elif (shorter := spelling.without_shared_ending(labels)) != labels:
            try:
                reading = _merge_rounding(_read_labels(shorter, steps, ordered, what))
            except FateError:
                raise error from None
            reading = replace(
                reading, names=dict(zip(shorter, reading.times.tolist(), strict=True))
            )
        else:
            raise
    names = reading.names | dict(zip(labels, reading.times.tolist(), strict=True))
    return replace(reading, times=np.append(reading.times, np.nan)[codes], names=names)


def read_apart(labels: Sequence[str], what: str) -> Reading:
    """Read labels whose order says nothing, such as an argument's."""
    return _read_labels(labels, None, False, what)


def as_column(labels: Any) -> pd.Series:
    """A grid, an argument or a table's column labels, ready to be read."""
    if isinstance(labels, pd.Series | pd.Index | pd.Categorical | range):
        if not isinstance(labels, pd.MultiIndex):
            return pd.Series(labels).reset_index(drop=True).rename("time")
    elif getattr(labels, "dtype", None) is not None and np.asarray(labels).dtype != object:
        return pd.Series(np.ravel(labels), name="time")
    return pd.Series(np.ravel(np.array(labels, dtype=object)), dtype=object, name="time")


def _successive_pairs(codes: Ints, subject: Ints | None) -> Ints:
    """The pairs of different labels that follow one another within a subject."""
    rows = np.flatnonzero(codes >= 0)
    subject_of_row = np.zeros(len(rows), dtype=int) if subject is None else subject[rows]
    order = np.argsort(subject_of_row, kind="stable")
    codes, size = codes[rows][order].astype(np.int64), len(codes)
    follows = (np.diff(subject_of_row[order]) == 0) & (np.diff(codes) != 0)
    return np.column_stack(np.divmod(pd.unique((codes[:-1] * size + codes[1:])[follows]), size))


def _read_typed(column: pd.Series, what: str) -> Reading:
    """A column of numbers, dates or durations, which needs no parsing."""
    if column.dtype.kind not in "mM":
        return Reading(columns.numbers(column, what))
    days = columns.elapsed_days(column).to_numpy(dtype=float)
    if column.dtype.kind == "m":
        return Reading(days, "duration")
    return Reading(days, "date", column.min())


def _merge_rounding(reading: Reading) -> Reading:
    times = reading.times.copy()
    finite = np.isfinite(times)
    codes, distinct = pd.factorize(times[finite])
    times[finite] = rounding.merged(distinct)[codes]
    return replace(reading, times=times)


def _read_ranks(labels: Sequence[str]) -> Reading:
    """Ordered labels that hold no times, placed at 0, 1, 2, ..."""
    caveat = ""
    if any(re.search(r"\d", label) for label in labels):
        caveat = (
            f"The visits {listing(labels, 4)} do not all name a time, so they are equally spaced "
            "in their order. To space them otherwise, map them to numbers."
        )
    return Reading(np.arange(len(labels), dtype=float), style="ranked", caveat=caveat)


def _read_labels(labels: Sequence[str], steps: Ints | None, ordered: bool, what: str) -> Reading:
    """The time of each of some distinct labels."""
    if (starts := years.of_seasons(labels)) is not None:
        return Reading(starts, unit="year", style="named")
    attempts = [spelling.parse(label) for label in labels]
    if unreadable := [
        label for label, parsed in zip(labels, attempts, strict=True) if parsed is None
    ]:
        raise _not_times_error(what, unreadable, len(unreadable) < len(labels))
    spellings = [parsed for parsed in attempts if parsed]
    kinds = {parsed.kind for parsed in spellings}
    if kinds <= {"number", "baseline"}:
        return _read_numbered(
            labels, spellings, _NO_STEPS if steps is None else steps, ordered, what
        )
    if len(kinds) > 1 or len({parsed.head for parsed in spellings}) > 1:
        raise _mixed_labels_error(
            what, labels, [(parsed.kind, parsed.head) for parsed in spellings]
        )
    if kinds == {"clock"}:
        clock_hours = hours = np.array([parsed.number for parsed in spellings])
        caveat = ""
        if steps is not None:
            hours, caveat = clock.unwound(clock_hours, labels, steps, ordered, what)
        is_night = (hours != clock_hours).any()
        return Reading(hours, unit="hour", style="night" if is_night else "clock", caveat=caveat)
    texts = pd.Series([parsed.text for parsed in spellings], dtype=object)
    if kinds == {"duration"}:
        return _read_typed(pd.to_timedelta(texts), what)
    dates = _read_typed(columns.dates(texts, what), what)
    return replace(dates, style="named") if kinds == {"period"} else dates


def _read_numbered(
    labels: Sequence[str], spellings: Sequence[Spelling], steps: Ints, ordered: bool, what: str
) -> Reading:
    """Labels such as "Baseline", "Week 4" and "Month 6", in the smallest of their units."""
    baseline = np.array([parsed.kind == "baseline" for parsed in spellings], dtype=bool)
    numbered = [parsed for parsed in spellings if parsed.kind == "number"]
    heads = {parsed.head for parsed in numbered if parsed.head or parsed.number or parsed.unit}
    if len(heads) > 1 or (not numbered and len(spellings) > 1):
        raise _mixed_labels_error(what, labels, [parsed.head for parsed in spellings])
    head = heads.pop() if heads else max(parsed.head for parsed in spellings)
    if not all(head.startswith(parsed.head) for parsed in spellings):
        raise _mixed_labels_error(what, labels, [parsed.head for parsed in spellings])
    if head == "x" and {label[1:2] == "." for label in labels} == {True, False}:
        raise FateError(
            f"{what}: in labels such as {listing(labels, 4)}, R may have written a minus sign as "
            "a dot. Label each with its time as a number."
        )
    unit, scales = _common_unit(labels, spellings, what)
    times = np.array([parsed.number for parsed in spellings]) * scales
    if re.search(r"(^|[ _.-])0p?$", head) and len(set(np.diff(np.sort(times)))) > 1:
        raise FateError(
            f"{what}: labels such as {listing(labels, 3)} may hold fractions. Write those with a "
            "decimal point, or give the times as numbers."
        )
    hyphens, caveat = np.array([parsed.hyphen for parsed in spellings], dtype=bool), ""
    if hyphens.any():
        is_time = bool(unit) or re.split("[ _.-]", head)[-1] in ("d", "t", "h", "w", "m")
        sign = _hyphens_sign(times, hyphens, baseline, steps, ordered)
        if sign == "doubtful" and is_time:
            raise FateError(
                f"{what}: the hyphen in {listing(labels, 3)} could be a minus sign or a separator. "
                "Give the times as numbers, or as an ordered categorical in the order of time."
            )
        if sign == "doubtful" or (sign == "unknown" and is_time):
            caveat = (
                f"The hyphen in {listing(sorted(labels), 3)} was not read as a minus sign. If it "
                "is one, give the times as numbers."
            )
        times = np.where(hyphens & (sign == "minus"), -times, times)
    if head.isdecimal() and (times % 1).any():
        raise FateError(
            f"{what}: labels such as {listing(labels, 3)} look like a field, a visit and a "
            "repeat. Keep one repeat of each visit, or their mean."
        )
    has_two_digits = all(re.search(r"(?<!\d)\d\d(?!\d)\D*$", label) for label in labels)
    is_of_years = spelling.block_of(unit)[1] is None or spelling.block_of(unit)[0] == "year"
    if has_two_digits and is_of_years and years.wraps_round_a_century(times, steps):
        times = years.as_years(times)
        caveat = f"{listing(labels, 3)} were read as the years {times.min():g} to {times.max():g}."
        return Reading(times, unit="year", caveat=caveat)
    other_times = times[~baseline]
    if (
        baseline.any()
        and numbered
        and ((other_times == 0).any() or (not unit and other_times.min() >= 1000))
    ):
        nearest_zero = int(np.where(baseline, np.inf, np.abs(times)).argmin())
        raise UnreadableError(
            f"{what}: {labels[int(baseline.argmax())]!r} would be time 0, which does not fit "
            f"beside {labels[nearest_zero]!r}. Give each visit its time as a number."
        )
    # Labels such as "cca.3" and "Y_4" are column names, and are printed as their numbers.
    like_column_names = all(re.search(r"_|[^\W\d]\.|^[-+\d.e]+$", label) for label in labels)
    named = baseline.any() or (scales != 1).any() or not like_column_names
    return Reading(times, unit=unit or head, style="named" if named else "plain", caveat=caveat)


def _hyphens_sign(
    times: Floats, hyphens: Mask, baseline: Mask, steps: Ints, ordered: bool
) -> Literal["minus", "separator", "doubtful", "unknown"]:
    """`D-7` beside `D0` is negative. Where all labels have a hyphen, only their order can tell."""
    if (times[hyphens] == 0).any():
        return "separator"
    if not hyphens[~baseline].all():
        return "minus"
    rises = np.diff(times[steps], axis=1)
    if len(steps) and (rises < 0).all():
        return "minus" if ordered or baseline.any() else "doubtful"
    return "separator" if (rises > 0).all() else "unknown"


def _common_unit(
    labels: Sequence[str], spellings: Sequence[Spelling], what: str
) -> tuple[str, Floats]:
    """The labels' smallest unit, and how many of it each label's own unit holds."""
    unit_words = sorted({parsed.unit for parsed in spellings} - {""})
    units = dict(map(spelling.block_of, unit_words))
    has_unitless = any(parsed.number and not parsed.unit for parsed in spellings)
    # A time without a unit is safe beside one unit that follows the number: `Y1` and `Y3m` are
    # both months.
    if len(units) <= 1 and not (has_unitless and any(parsed.unit_first for parsed in spellings)):
        return max(unit_words, key=len, default=""), np.ones(len(spellings))
    # Single letters alone, as in `1d` and `1w`, could as well tell two curves apart.
    if has_unitless or None in units.values() or all(len(unit) == 1 for unit in unit_words):
        raise _mixed_labels_error(what, labels, [parsed.unit for parsed in spellings])
    smallest_seconds, smallest_unit = min((seconds or 0, name) for name, seconds in units.items())
    return smallest_unit, np.array(
        [(spelling.block_of(p.unit)[1] or smallest_seconds) / smallest_seconds for p in spellings]
    )


def _mixed_labels_error(what: str, labels: Sequence[str], kinds: Sequence[Any]) -> FateError:
    examples = dict(zip(kinds[::-1], labels[::-1], strict=True))
    return UnreadableError(
        f"{what}: the labels mix names or units, such as {listing(sorted(examples.values()))}. "
        "Keep one curve's times, and give them as numbers in one unit, or spell the units out, as "
        "in 'Week 4' and 'Month 6'. Visits that have only names can be an ordered categorical."
    )


def _not_times_error(what: str, unreadable: Sequence[str], others_are_times: bool) -> FateError:
    if dates := [label for label in unreadable if spelling.is_doubtful_date(label)]:
        return FateError(
            f"{what} holds dates such as {listing(dates, 2)}, whose day and month fate does not "
            "guess. Convert them with pd.to_datetime(..., format=...)."
        )
    if commas := [
        label for label in unreadable if re.search(r"\d,\d", label) and ", " not in label
    ]:
        return FateError(
            f"{what} holds text such as {listing(commas, 3)}. Write times with a decimal point "
            "and no commas, or read the file with decimal= or thousands= set."
        )
    return UnreadableError(
        f"{what} should be times, such as 0.5 or 'Week 4', but holds {listing(unreadable)}. "
        + ("Give those a time, or take them out. " if others_are_times else "")
        + "Visits that have only names need an order: make them "
        "pd.Categorical(visits, categories=[first, second, ...], ordered=True)."
    )
