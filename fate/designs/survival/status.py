"""What the status's codes mean: the event, a competing event, or censoring."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Mask
from fate._errors import FateError, listing
from fate.designs.survival.formula import Surv
from fate.formula import guesses
from fate.formula.treatment import find_level, is_level, plain_level


@dataclass(frozen=True)
class Status:
    events: Mask  # n: whether the event of interest ended the follow-up
    competing: Mask  # n: whether another kind did
    kinds: dict[str, Mask]  # who had each kind of event, by its heading in the summary
    has_cause: bool = False  # whether the curve is a cause's cumulative incidence

    @property
    def ended(self) -> Mask:
        """Who had an event of any kind, and so was not censored."""
        return self.events | self.competing


def event_or_censored(status: Floats, surv: Surv) -> Status:
    codes = set(np.unique(status))
    if (events := guesses.events_of(status)) is not None:
        return Status(events, np.zeros(len(events), bool), {"Events": events})
    if guesses.flags_no_event(surv.status):
        raise FateError(
            f"{surv.status!r} looks like a censoring flag, whose codes other than 0 are reasons "
            f"for censoring. If so, write Surv({surv.time}, {surv.status} == 0)."
        )
    call = f"Surv({surv.time}, {surv.status}"
    advice = "If a code stands for a missing value, set it to NaN."
    if 0 not in codes:  # nothing tells which of them is censoring
        advice += f" Name the event's code and censoring's, as in {call}, cause=..., censored=...)."
    elif min(codes) == 0:
        advice += (
            f" If 0 is censoring and the others are competing events, name the one of interest, as "
            f"in {call}, cause={min(codes - {0}):g}). To count them all as one, write "
            f"{surv.status} != 0."
        )
    raise FateError(
        f"The status {surv.status!r} has the codes {listing(f'{c:g}' for c in sorted(codes))}, "
        f"and should be 0/1, true/false or R's 1/2. {advice}"
    )


def by_cause(status: pd.Series, surv: Surv) -> Status:
    codes, distinct = pd.factorize(status, sort=True)
    levels = [plain_level(level) for level in distinct]
    of_cause = [find_level(code, levels, "cause=") for code in surv.cause]
    of_censoring = _censoring_positions(levels, surv)
    if set(of_cause) & set(of_censoring):
        raise FateError(
            f"cause={surv.cause[0]!r} is the code for censoring. Name that one with censored=."
        )
    events, others = (
        np.isin(codes, of_cause),
        sorted({*range(len(levels))} - {*of_cause, *of_censoring}),
    )
    kinds = {f"Events ({', '.join(str(levels[j]) for j in of_cause)})": events}
    kinds |= {f"Competing ({levels[j]})": codes == j for j in others}
    return Status(events, np.isin(codes, others), kinds, has_cause=True)


def _censoring_positions(levels: Sequence[Any], surv: Surv) -> list[int]:
    if surv.censored == (0,) and not any(isinstance(level, str) for level in levels):
        return [j for j, level in enumerate(levels) if level == 0]  # perhaps nobody is censored
    if surv.censored:
        return [find_level(code, levels, "censored=") for code in surv.censored]
    usual = [
        j for j, v in enumerate(levels) if is_level(0, v) or re.fullmatch("(?i)censor(ed)?", str(v))
    ]
    if not usual:
        raise FateError(
            f"Which code of {surv.status!r} means censored? It has {listing(levels, 8)}, and no 0. "
            "Name it with censored=. If nobody is censored, use numbers for the "
            "codes and write censored=0."
        )
    return usual
