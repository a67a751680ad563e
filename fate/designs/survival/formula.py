"""`Surv(...)` in a formula: its arguments, and the kinds of data that it refuses."""

import ast
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fate._errors import FateError, count, listing
from fate.data.curves import ids
from fate.data.sample.reader import Call
from fate.formula.translate import split

_DELAYED_ENTRY = (
    "fate has no delayed entry: those who enter late are survivors, whom no propensity makes "
    "comparable. Use R's survfit(Surv(entry, exit, status) ~ A) or statsmodels' PHReg(entry=). Or "
    "count time from the start of treatment, for subjects who were followed from then."
)
_RECURRENT_EVENTS = (
    "fate has no recurrent events. For their mean number, use R's mets::recurrentMarginal or "
    "reda::mcf. For the time to the first, keep each subject's first event, or their last row if "
    "they had none."
)
_ONE_ROW = (
    "Keep one row for each, with the time of their event or last contact, and the covariates that "
    "they had at the start."
)


@dataclass(frozen=True)
class Surv:
    time: str
    status: str
    cause: tuple[Any, ...] = ()  # the status's codes for the event of interest, if others compete
    censored: tuple[Any, ...] = ()  # the codes for censoring, if the formula names any


def parse_surv(call: Call) -> Surv:
    first, *others = call.formula.outcomes
    if others or not (match := re.fullmatch(r"Surv\((.*)\)", first)):
        raise FateError("Surv(time, event) stands alone before the '~'. Fit other outcomes apart.")
    matches = (re.fullmatch(r"(?:(\w+)\s*=(?!=))?\s*(.*)", text) for text in split(match[1], ","))
    arguments = [(m[1], m[2]) for m in matches if m]
    named = {name: text for name, text in arguments if name}
    positional = [text for name, text in arguments if not name]
    kind = named.pop("type", "right").strip("'\"")
    if kind not in ("right", "mstate", "counting"):
        raise FateError(
            f"fate has no interval or left censoring, as in type={kind!r}. Use R's icenReg, or "
            "give each subject's 0/1 status at the visits as an ordinary curve."
        )
    codes = [_codes(named.pop(name, None), name, call) for name in ("cause", "censored")]
    if unknown := set(named) - {"time", "time2", "event"}:
        raise FateError(
            f"Surv() takes a time, a status, cause= and censored=, not {listing(unknown)}."
        )
    parts = [named["time"]] if "time" in named else []
    parts += positional + [named[name] for name in ("time2", "event") if name in named]
    if len(parts) > 2:
        raise _counting_process_error(call.data, *parts[:3])
    if len(parts) < 2:
        raise FateError(
            "Surv() needs a status too: Surv(time, event). With no censoring, it is all ones."
        )
    if codes[1] and not codes[0]:
        raise FateError(
            f"censored= goes with cause=. If all other codes are the event, write "
            f"Surv({parts[0]}, {parts[1]} != {codes[1][0]!r})."
        )
    return Surv(parts[0], parts[1], *codes)


def _codes(text: str | None, name: str, call: Call) -> tuple[Any, ...]:
    """A number or a label, several in `c(...)`, or a variable that holds one."""
    if text is None:
        return ()
    try:
        value = ast.literal_eval(re.sub(r"^c\((.*)\)$", r"[\1]", text))
    except ValueError, SyntaxError:
        value = call.translator.scope.get(text)
    codes = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not codes or not all(map(np.isscalar, codes)):
        raise FateError(f"{name}={text} should be a code of the status: 1, say, or 'relapse'.")
    return codes


def _counting_process_error(data: pd.DataFrame, start: str, stop: str, status: str) -> FateError:
    """Three arguments mean one of three things, which the rows tell apart."""
    if {start, stop} <= set(data.columns) and data[start].dtype.kind in "iuf":
        late = data[start] > data[start].min()
        # A subject's later row starts where an earlier one stopped. Entry times seldom do.
        continues = late & (data[start] == data[stop].shift())
        if 2 * continues.sum() > late.sum():
            has_status = status in data.columns and data[status].dtype.kind in "biuf"
            if has_status and (data[status].shift(fill_value=0)[continues] > 0).any():
                return FateError(f"Subjects have rows after an event. {_RECURRENT_EVENTS}")
            return FateError(
                "Subjects have a row for each period, as for covariates that change over time. "
                f"fate adjusts at baseline only; R's coxph does more. {_ONE_ROW}"
            )
    return FateError(f"Surv() takes a time and a status. {_DELAYED_ENTRY}")


def refuse_several_rows(call: Call, surv: Surv) -> None:
    """If `id=` shows that a subject has several."""
    key, data = ids.key_names(call.options.id), call.data
    if not key or len(ids.present_in(data, key)) < len(key):
        return
    subject, labels = ids.read_ids(ids.with_columns(data, key, "data"), key)
    if not (repeated := np.bincount(subject[subject >= 0]) > 1).any():
        return
    start = (
        f"{count(repeated.sum(), 'subject')} ({listing(labels[repeated], 3)}) have several rows."
    )
    if {surv.time, surv.status} <= set(data.columns):
        status = data[surv.status]
        is_event = (subject >= 0) & status.isin([1]).to_numpy() & status.isin([0]).any()
        if (data[surv.time][is_event].groupby(subject[is_event]).nunique() > 1).any():
            raise FateError(
                f"{start} Some have several events. If those are of different kinds, keep the rows "
                f"of one kind. Otherwise: {_RECURRENT_EVENTS}"
            )
    raise FateError(f"{start} {_ONE_ROW}")
