"""Clock times: one day, or a night that runs through midnight."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fate._arrays import Floats, Ints
from fate._errors import FateError


def unwound(
    hours: Floats, labels: Sequence[str], steps: Ints, stated: bool, what: str
) -> tuple[Floats, str]:
    """The labels' hours, counted on past 24 after midnight, and any doubt about that reading.

    `steps` (k × 2) holds the labels that follow one another as given. They show a night if they
    go round the clock once, starting after its longest empty stretch. `stated` says that the
    order is a categorical's, and so was meant.
    """
    distinct, first, rank = np.unique(hours, return_index=True, return_inverse=True)
    if len(distinct) < 2 or distinct[0] < 0 or distinct[-1] > 24 or np.ptp(distinct) == 24:
        return hours, ""  # time since a start, not time of day
    gaps = np.diff(distinct, prepend=distinct[-1] - 24).round(9)  # the one before each time
    starts = _possible_starts(rank[steps], len(distinct))
    text = np.array(labels, dtype=object)[steps]
    alphabetical = bool((text[:, 0] <= text[:, 1]).all())  # as a sort leaves them, so no evidence
    start = int(gaps.argmax())
    if len(starts) and starts[0] > 0:
        begins = int(starts[gaps[starts].argmax()])
        agreed = gaps[begins] == gaps.max() and (gaps[begins] > gaps[0] or not alphabetical)
        if agreed or (stated and not alphabetical):
            return hours + 24 * (rank < begins), ""
        if not alphabetical:
            raise _undecided(what, labels[first[begins]], labels[first[begins - 1]])
    if start == 0 or gaps[start] < 6 or (gaps == gaps[start]).sum() > 1:
        return hours, ""
    evening, morning = labels[first[start]], labels[first[start - 1]]
    stands_out = gaps[start] >= max(2 * gaps[0], 1.5 * np.delete(gaps, start).max())
    if stands_out and not (stated and 0 in starts):
        raise _undecided(what, evening, morning)
    return hours, (
        f"The clock times were read as one day, with nothing between {morning} and {evening}. If "
        "they run through midnight, give them as hours that count on past 24."
    )


def _possible_starts(steps: Ints, size: int) -> Ints:
    """The times from which every step goes forward, without passing that time again."""
    before, after = steps.T
    change = np.bincount(before + 1, minlength=size + 1) - np.bincount(
        after + 1, minlength=size + 1
    )
    passing = np.cumsum(change)[:size] + np.count_nonzero(after < before)
    return np.flatnonzero(passing == 0)


def _undecided(what: str, start: str, end: str) -> FateError:
    return FateError(
        f"{what}: these clock times could be one day, or run from {start} through midnight to "
        f"{end}. Give them as numbers of hours, which after midnight count on past 24 (25 for "
        "01:00), or as an ordered categorical in the order in which they happened."
    )


def clock_text(hours: Floats, wraps: bool) -> list[str]:
    seconds = np.round(np.abs(hours) * 3600).astype(int)
    if wraps:
        seconds %= 86_400
    length = None if (seconds % 60).any() else -3
    return [
        "-" * int(hour < 0) + f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}"[:length]
        for hour, s in zip(hours, seconds, strict=True)
    ]
