"""Clock times: one day, or a night that runs through midnight."""

from collections.abc import Sequence

import numpy as np

from fate._arrays import Floats, Ints
from fate._errors import FateError

# Rules of thumb for when clock times may be a night, though their order does not show it. The
# longest gap between them draws a note if it lasts this many hours. The times are refused if it is
# also this many times as long as the gap across midnight, and as the second longest gap.
_LONG_GAP_HOURS = 6
_RATIO_TO_MIDNIGHT_GAP = 2
_RATIO_TO_SECOND_GAP = 1.5


def unwound(
    hours: Floats, labels: Sequence[str], steps: Ints, ordered: bool, what: str
) -> tuple[Floats, str]:
    """The labels' hours, counted on past 24 after midnight, and a note if that is in doubt.

    `steps` (k × 2) holds the positions of each two labels that follow one another in the data. The
    times are read as a night if that order goes round the clock once, starting after the longest
    gap. `ordered` says that the order is an ordered categorical's, and so was meant.
    """
    distinct, first_label, rank = np.unique(hours, return_index=True, return_inverse=True)
    if len(distinct) < 2 or distinct[0] < 0 or distinct[-1] > 24 or np.ptp(distinct) == 24:
        return hours, ""  # time since a start, not time of day
    gaps = np.diff(distinct, prepend=distinct[-1] - 24).round(9)  # the gap before each time
    starts = _possible_starts(rank[steps], len(distinct))
    text = np.array(labels, dtype=object)[steps]
    # Labels in alphabetical order may just have been sorted, so their order is no evidence.
    alphabetical = bool((text[:, 0] <= text[:, 1]).all())
    longest = int(gaps.argmax())
    if len(starts) and starts[0] > 0:
        start = int(starts[gaps[starts].argmax()])
        starts_after_longest_gap = gaps[start] == gaps.max() and (
            gaps[start] > gaps[0] or not alphabetical
        )
        if starts_after_longest_gap or (ordered and not alphabetical):
            return np.where(rank < start, hours + 24, hours), ""
        if not alphabetical:
            raise _day_or_night_error(
                what, labels[first_label[start]], labels[first_label[start - 1]]
            )
    if longest == 0 or gaps[longest] < _LONG_GAP_HOURS or (gaps == gaps[longest]).sum() > 1:
        return hours, ""
    evening, morning = labels[first_label[longest]], labels[first_label[longest - 1]]
    stands_out = gaps[longest] >= max(
        _RATIO_TO_MIDNIGHT_GAP * gaps[0], _RATIO_TO_SECOND_GAP * np.delete(gaps, longest).max()
    )
    if stands_out and not (ordered and 0 in starts):
        raise _day_or_night_error(what, evening, morning)
    return hours, (
        f"The clock times were read as one day, with nothing between {morning} and {evening}. If "
        "they run through midnight, give them as hours that count on past 24."
    )


def _possible_starts(steps: Ints, size: int) -> Ints:
    """The times at which the record could start: no step crosses the gap just before them."""
    before, after = steps.T
    change = np.bincount(before + 1, minlength=size + 1) - np.bincount(
        after + 1, minlength=size + 1
    )
    steps_across = np.cumsum(change)[:size] + np.count_nonzero(after < before)
    return np.flatnonzero(steps_across == 0)


def _day_or_night_error(what: str, start: str, end: str) -> FateError:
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
        ("-" if hour < 0 else "") + f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}"[:length]
        for hour, s in zip(hours, seconds, strict=True)
    ]
