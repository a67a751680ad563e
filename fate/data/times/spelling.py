"""How one time is written: "Week 4", "D-7", "Y3m", "08:00 PM", "2020Q1"."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import pandas as pd

_SECONDS = {
    "ms msec millisecond": 1e-3, "s sec second": 1, "min minute": 60, "h hr hour": 3600,
    "d day": 86_400, "w wk week": 604_800, "mo mth month": 2_629_800, "y yr year": 31_557_600,
}  # fmt: skip
_UNITS = {
    spelling + plural: (words.split()[-1], seconds)
    for words, seconds in _SECONDS.items()
    for spelling in words.split()
    for plural in (("", "s") if len(spelling) > 1 else ("",))
}
_LETTER = r"[^\W\d_]"
_NUMBER = r"(?:\d+(?:\.\d+)?|(?<=[ _+-])\.\d+)(?:e[-+]\d+)?"
_CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?|\d{1,2}(?= ?[ap]\.?m\.?$)"
_DATE = r"\d{4}(?:-\d\d-\d\d|/\d\d/\d\d)(?:[ t]\d\d.*)?"
_MONTH = r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_SEPARATORS = " _.-"

_AS_DATE = re.compile(rf"(?:(.*?\D))??({_DATE})|()(\d{{4}}[-/]\d\d)")
_AS_CLOCK = re.compile(rf"(|.*?[^\d:])({_CLOCK}) ?(?:([ap])\.?m\.?|h|hrs?)?")
_AS_BASELINE = re.compile(r"(?:(.*?)[ _.-]?baseline|(?:(.*)[ _.-])?(?:base|bl|bsl))(?: visit)?")
_AS_NUMBER = re.compile(rf"(.*?)(\+|- ?)?({_NUMBER})[ _-]?({_LETTER}*)")
_QUARTER = re.compile(r"(|.*\D)(?:(\d{4})[ _-]?q([1-4])|q([1-4])[ _/-](\d{4}))")
_OF_YEAR = re.compile(r"(|.*\D)((?:19|20)\d\d)(-?m|-w)(\d\d?)")
_NAMED_MONTH = re.compile(rf"(|.*[a-z][ _.-])({_MONTH})[a-z]*[ _-]?(\d{{4}})")
# The UK Biobank's "21001-2.0" is a field, a visit and a repeat, and no date.
_OTHER_DATE = re.compile(
    r"(?!\d+-\d\.\d+$)(\d+[/. -]\w+[/. -]\d+|[A-Za-z]{3,9} \d+,? \d+|\d\d?[A-Za-z]{3}\d+).*"
)
_DURATION = re.compile(r"-?\d+ days?,? \+?\d+:\d\d:\d\d(\.\d+)?")


@dataclass(frozen=True)
class Spelling:
    """A label taken apart. `head` is whatever stands before the time, such as a curve's name."""

    kind: Literal["number", "baseline", "clock", "date", "period", "duration"]
    head: str = ""
    number: float = 0.0  # for a clock, hours
    text: str = ""  # for dates and durations, as pandas reads them
    unit: str = ""
    unit_first: bool = False  # "Week 4", not "4 weeks"
    hyphen: bool = False  # "D-7" or "Y-1": a minus sign or a separator, as the others decide


def block_of(word: str) -> tuple[str, float | None]:
    """A unit's full name and its length in seconds, if it has one."""
    return _UNITS.get(word, (word, None))


def without_shared_ending(labels: Sequence[str]) -> list[str]:
    """The labels, less the words that all end in. What all start with is a `Spelling`'s head.

    REDCap ends each event's name in its arm's number, which counts as shared.
    """
    words = [re.findall(r"\d+|[^\W\d_]+|.", re.sub(r"_arm_\d+$", "", label)) for label in labels]
    while len(labels) > 1 and min(map(len, words)) > 1 and len({w[-1] for w in words}) == 1:
        before = {"".join(each[-3:-1]).strip(_SEPARATORS) for each in words}
        follows_the_time = len(before) > 1 and all(text[-1:].isdigit() for text in before)
        if follows_the_time and block_of(words[0][-1].casefold())[1]:  # its unit
            break
        if words[0][-1].casefold() in ("before", "prior", "earlier", "ago"):  # it reverses time
            break
        words = [each[:-1] for each in words]
    return ["".join(each) for each in words]


def is_doubtful_date(label: str) -> bool:
    return bool(_OTHER_DATE.fullmatch(label)) and not re.fullmatch(_DATE, label.casefold())


def parse(label: str) -> Spelling | None:
    text = " ".join(unicodedata.normalize("NFKC", label).split()).casefold()
    text = re.sub("[−–‐]", "-", text)
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", text):
        return Spelling("number", number=float(text))
    if _DURATION.fullmatch(text):
        return Spelling("duration", text=text)
    if match := _AS_DATE.fullmatch(text):
        date = match[2] or match[4]
        return Spelling("date", _trimmed(match[1]), text=date.upper())
    if period := _period(text):
        return period
    if is_doubtful_date(text):
        return None
    if match := _AS_CLOCK.fullmatch(text):
        return _clock(*match.groups())
    if match := _AS_BASELINE.fullmatch(text):
        return Spelling("baseline", _trimmed(match[1] or match[2]))
    match = _AS_NUMBER.fullmatch(text)
    return _number(*match.groups("")) if match else None


def _trimmed(head: str | None) -> str:
    return (head or "").strip(_SEPARATORS)


def _period(text: str) -> Spelling | None:
    """A quarter, month or ISO week of a year, as its first day."""
    try:
        if match := _QUARTER.fullmatch(text):
            month = 3 * int(match[3] or match[4]) - 2
            start = pd.Timestamp(int(match[2] or match[5]), month, 1)
        elif match := _NAMED_MONTH.fullmatch(text):
            start = pd.Timestamp(int(match[3]), _MONTH.split("|").index(match[2]) + 1, 1)
        elif (match := _OF_YEAR.fullmatch(text)) and match[3] != "-w":
            start = pd.Timestamp(int(match[2]), int(match[4]), 1)
        elif match:
            start = pd.Timestamp.fromisocalendar(int(match[2]), int(match[4]), 1)
        else:
            return None
    except ValueError:
        return None
    return Spelling("period", _trimmed(match[1]), text=start.isoformat())


def _clock(head: str, digits: str, am_or_pm: str | None) -> Spelling | None:
    hour, minute, second = [*map(float, digits.split(":")), 0, 0][:3]
    if minute >= 60 or second >= 60 or (am_or_pm and hour > 12):
        return None
    if am_or_pm:
        hour = hour % 12 + (12 if am_or_pm == "p" else 0)
    hours = hour + minute / 60 + second / 3600
    return Spelling("clock", _trimmed(head), -hours if head == "-" else hours)


def _number(before: str, sign: str, digits: str, unit: str) -> Spelling | None:
    if re.search(r"\d,$|^\d{1,3} $|[<>≤≥]", before):
        return None  # "0,25" is not time 25, nor "1 500" time 500
    hyphen = sign == "- " or (sign == "-" and before[-1:].isalnum())
    number = -float(digits) if sign == "-" and not hyphen else float(digits)
    head, unit_first = _trimmed(before), False
    word = re.split("[ _.-]", head)[-1]
    if not unit and len(word) > 1 and word in _UNITS:  # one letter may be a curve's name
        head, unit, unit_first = _trimmed(head.removesuffix(word)), word, True
    return Spelling("number", head, number, unit=unit, unit_first=unit_first, hyphen=hyphen)
