"""Signs that a survival table does not mean what the formula says. They change no number."""

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, Notes, count, listing
from fate.data.sample.sample import AnalysisSet
from fate.designs.survival.formula import Surv
from fate.designs.survival.status import Status
from fate.formula import columns, guesses
from fate.formula.treatment import MOST_ARMS, plain_level


def review(status: Status, column: pd.Series, surv: Surv, notes: Notes) -> None:
    """`column` is the one variable that the status was made from."""
    name, column = columns.in_formula(column.name), columns.unfactored(column)
    if guesses.flags_no_event(name):
        if column.dtype.kind in "biuf" and np.array_equal(status.events, column != 0):
            notes.warn(
                f"{surv.status} marks the events here, but {name} looks like a censoring flag, "
                f"which would reverse them. If it is, write Surv({surv.time}, {name} == 0)."
            )
        return
    events, others = (np.unique(column[rows].dropna()) for rows in (status.events, ~status.events))
    if len(others) > 1 and len(events) + len(others) == column.nunique() <= MOST_ARMS:
        cause = ", ".join(repr(plain_level(code)) for code in events)
        notes.add(
            f"The codes {listing(map(plain_level, others))} of {name} all count as censored. If "
            "one is a competing event, that overstates the risk: write "
            f"Surv({surv.time}, {name}, cause={cause if len(events) == 1 else f'c({cause})'})."
        )


def check_untimed(surv: Surv, status: Status, timed: Floats, untimed: Floats, notes: Notes) -> None:
    """A time of death is missing for the living. `timed` and `untimed` are status codes."""
    censored = np.count_nonzero(~status.ended)
    lacking = (
        len(untimed)
        if status.has_cause
        else np.count_nonzero(~np.isin(untimed, timed[status.ended]))
    )
    if lacking <= censored or lacking < min(guesses.BEYOND_CHANCE, len(timed) / 10):
        return
    finding = (
        f"{surv.time} is missing for {count(lacking, 'subject')} with no event, and leaving out "
        "the censored makes survival look worse. Give each the time of their last contact, as in "
        f"Surv(ifelse(is.na({surv.time}), last_contact, {surv.time}), {surv.status})."
    )
    if not censored:
        raise FateError(finding)
    notes.warn(finding)


def warn_of_immortal_time(surv: Surv, exits: Floats, subjects: AnalysisSet, notes: Notes) -> None:
    """Looks for a wait that just one arm has, and that all its subjects live through."""
    if len(subjects.levels) != 2:
        return
    for name, column in subjects.table.select_dtypes("number").items():
        has_wait = column.notna().to_numpy()
        if not 0 < has_wait.sum() < len(has_wait) or len(set(has_wait ^ (subjects.arm > 0))) > 1:
            continue
        wait, own = column.to_numpy(float, na_value=np.nan)[has_wait], exits[has_wait]
        by_chance = np.searchsorted(np.sort(own), wait).mean()  # who would have left sooner
        is_named = guesses.names_a_wait(name)
        if (
            wait.min() >= 0
            and (wait <= own).all()
            and np.median(wait) > 0
            and (is_named or by_chance >= guesses.BEYOND_CHANCE / 2)
        ):
            term, landmark = columns.in_formula(name), f"{np.quantile(wait, 0.75):.3g}"
            formula = (
                f"Surv({surv.time} - {landmark}, {surv.status}) ~ "
                f"I(!is.na({term}) & {term} <= {landmark})"
            )
            notes.warn(
                f"Only one arm has {name!r}, which never exceeds {surv.time}. If it is the wait "
                "for the treatment, that arm had to live until then, and this immortal time counts "
                "as an effect. Compare those alive at a landmark by their treatment so far, as in "
                f"fate({formula!r}, data, subset='{surv.time} > {landmark}')."
            )
            return
