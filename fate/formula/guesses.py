"""The words and patterns that suggest what the user meant.

`data/guesses/` makes warnings of them, and the readers make a refusal's advice. Only `are_labels`
and `SAS_ZERO` can change a number, and both then say so. The thresholds are rules of thumb.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fate._arrays import Mask

# Names of columns.
_PEOPLE = "u?subj(ect)?|patient|pat(?=.)|pt|person|participant|individual|animal|mouse|rat|child"
_PERSON = re.compile(rf"(?i)({_PEOPLE})[\W_]?(id|no|nr|num(ber)?|code)?|id|nr|seqn")
_GROUP = re.compile(r"(?i)(^|[\W_])(id|nr)($|[\W_])|(?-i:I[Dd]$)|pair|twin|family|litter|match")
_OCCASION = re.compile(r"(?i)trial|session|period|cond|run|rep|epoch|stride|record|occasion")
_TIME = re.compile(r"(?i)time|visit|wave|hour|day|week|month|year|date|^t$")
# One that is 1 for no event. R's data sets use the shorter "cens" and "censor" for the opposite.
_NO_EVENT_FLAG = re.compile(r"(?i)(.*[\W_])?(cnsr|censored)([\W_].*)?")
_LOGARITHM = re.compile(r"(?:I\()?(?:np\.)?(?:log|ln)(1p|2|10)?(?:\((.*)\)|[_.].*)")

_IMPUTATION = re.compile(
    r"(?i)[._]?(imp|imputation|imputationnumber|mi_m|mj|\w*imput\w*_(no|id))_?"
)

# Labels of arms and of statuses.
_TREATED = re.compile(r"(treated|treatment|intervention|exposed|active|experimental)( group| arm)?")
_UNTREATED = re.compile(
    r"(un|not |non-?|never )(treated|exposed)|no (treatment|intervention)"
    r"|(control|placebo|sham)\b.*|usual care|standard( of)? care|wait(ing)?.?list"
    r"|comparison( group)?"
)
_NO_ANSWER = re.compile(
    r"(\W*\d*\W*)(don.?t know|do not know|refus(ed|al)|missing|no answer"
    r"|inapplicable|not applicable)"
)
_DEATH = re.compile(r"dead|died|death|deceased|expired|event|yes|relapsed?|fail(ed|ure)")
BEYOND_LIMIT = re.compile(
    r"(?i)[<>≤≥]=?\s*(?:[-+]?[\d.,]+|[lu]*o[dq])\D*|lo|hi|low|high|bl?q|bloq|[lu]*o[dq]|bdl"
    r"|not detected|undetect(ed|able)"
)

# Labels of visits.
PRETREATMENT_LABEL = re.compile(
    r"(base(line)?|bl|bsl|screen(ing)?|run.?in|before|pre(.?(treatment|test|op|dose))?)"
    r"([ _.-](visit|treatment))?([ _.-]?\d)?|(day|week|month|year|visit)[ _]?(0|-\d+)"
)

# Patterns in the data.
BEYOND_CHANCE = 10  # so many coincidences do not all happen by chance
ALIKE, ALIKE_LEVEL = 0.2, 0.001  # an intraclass correlation that is large, and real
NEARLY_ALL = 0.95  # of a visit's values are copies, if it was derived from the others
MOST_CHANNELS, TIMES_PER_CHANNEL = 6, 4  # such a narrow surface may be several curves
SAS_ZERO = 16.0**-65  # 5.4e-79, which `pandas.read_sas` gives for each 0 of a transport file
_MOST_LABELS, _ROWS_PER_LABEL = 30, 3


def names_a_person(name: Any) -> bool:
    return bool(_PERSON.fullmatch(str(name)))


def names_an_id(name: Any) -> bool:
    """Whether a column's name suggests the id of a person, or of a group such as a pair."""
    return names_a_person(name) or bool(_GROUP.search(str(name)))


def names_an_occasion(name: Any) -> bool:
    return bool(_OCCASION.search(str(name)))


def names_a_time(name: Any) -> bool:
    return bool(_TIME.search(str(name)))


def names_a_wait(name: Any) -> bool:
    return names_a_time(name) or bool(re.search("(?i)wait|delay", str(name)))


def flags_no_event(name: Any) -> bool:
    return bool(_NO_EVENT_FLAG.fullmatch(str(name)))


def logarithm_base(label: str) -> str | None:
    """If an outcome looks like a logarithm: "e", or its base as text."""
    if not (match := _LOGARITHM.fullmatch(label)):
        return None
    named = re.search(r",\s*(?:base\s*=\s*)?(\d+)\s*\)?$", match[2] or "")
    return named[1] if named else match[1] if match[1] in ("2", "10") else "e"


def are_labels(column: pd.Series) -> bool:
    """Whether text such as "701" and "006" is a few sites' names, and no misread number."""
    distinct = column.dropna().unique()
    are_few = len(distinct) <= min(_MOST_LABELS, column.count() / _ROWS_PER_LABEL)
    return are_few and all(label.isdecimal() for label in distinct)


def events_of(status: NDArray[Any]) -> Mask | None:
    """Who had the event, if the codes are 0/1, or R's own 1 for censored and 2 for dead."""
    codes = set(status.tolist())
    if not (codes <= {0, 1} or codes <= {1, 2}):
        return None
    return np.asarray(status == max(codes | {1}), dtype=bool)


def names_an_imputation(name: Any) -> bool:
    return bool(_IMPUTATION.fullmatch(str(name)))


def is_no_answer(label: Any) -> bool:
    return bool(_NO_ANSWER.fullmatch(str(label).casefold()))


def _words(label: Any) -> str:
    """A label without the code that a survey puts before it, as in "5. Control" or "(2) No"."""
    return re.sub(r"^\W*\d+[.):\]]\s*(?=[^\W\d])", "", str(label).casefold())


def cannot_be_control(first: Any, others: Sequence[Any]) -> bool:
    """Whether the first of some ordered labels contradicts their meaning, as the control."""
    first, others = _words(first), [_words(label) for label in others]
    if _UNTREATED.fullmatch(first):
        return False
    return bool(
        is_no_answer(first) or _TREATED.fullmatch(first) or any(map(_UNTREATED.fullmatch, others))
    )


def negates(label: Any, other: Any) -> bool:
    """Whether one label is the other's opposite, as "Non-smoker" is of "Smoker"."""
    label, other = _words(label), _words(other)
    is_no = label in ("no", "never", "none") and other in ("yes", "ever")
    return is_no or bool(re.fullmatch(rf"(un|non?|not|never|without)\W?{re.escape(other)}", label))


def event_among(labels: Iterable[str]) -> str | None:
    """The one label that names an event, such as "Dead", if there is just one."""
    events = [label for label in labels if _DEATH.fullmatch(label.casefold())]
    return events[0] if len(events) == 1 else None
