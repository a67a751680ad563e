"""Years of two digits, which start again at 00, and fiscal years."""

import re
from collections.abc import Sequence

import numpy as np

from fate._arrays import Floats, Ints

_GAP = 8  # a rule of thumb: the empty middle is this many times as long as any step between waves


def as_years(numbers: Floats) -> Floats:
    return np.where(numbers >= 50, 1900 + numbers, 2000 + numbers)


def wraps_round_a_century(numbers: Floats, steps: Ints | None = None) -> bool:
    """Whether numbers such as 96, 98, 0 and 2 are years. `steps` pairs each with the next."""
    if (
        (numbers % 1).any()
        or not 0 <= numbers.min() < 50 <= numbers.max() < 100
        or len(numbers) < 3
    ):
        return False
    years = np.unique(as_years(numbers))
    gaps, middle = np.diff(years), 100 - np.ptp(years)
    if steps is not None and len(steps):
        as_given, in_years = (np.diff(each[steps], axis=1) for each in (numbers, as_years(numbers)))
        if middle > 50 and (in_years > 0).all() and (as_given < 0).any():
            return True
    if years[0] == 1999 and gaps[0] == 1:  # after 0, 1 and 2, a 99 is likelier a visit's code
        return False
    at_the_turn = np.searchsorted(years, 2000) - 1
    return bool(
        middle >= _GAP * gaps.max() and gaps[at_the_turn] <= np.delete(gaps, at_the_turn).max()
    )


def of_seasons(labels: Sequence[str]) -> Floats | None:
    """The first year of each label, if all are fiscal or school years such as "1998/99"."""
    matches = [re.fullmatch(r"\D*(\d{4})[-/](\d\d|\d{4})", label) for label in labels]
    starts = [int(m[1]) for m in matches if m and str(int(m[1]) + 1).endswith(m[2])]
    return np.array(starts, float) if 1 < len(set(starts)) == len(labels) else None
