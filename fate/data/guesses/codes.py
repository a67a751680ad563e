"""Numbers such as -9 and 9999, which files use in place of a missing value.

Codes are a few whole numbers that repeat, at one end of a variable, and cut off from its other
values. Those that are written to stand out, as negative numbers, sevens, eights and nines are,
need less of a gap. All the thresholds are rules of thumb, which decide the warning alone.
"""

import re
from collections.abc import Collection

import numpy as np

from fate._arrays import Floats, Ints, extremes
from fate._errors import Notes, count, listing
from fate.formula.guesses import BEYOND_CHANCE

_MOST_CODES = 9  # at one end
_MOST_READ = 100_000  # values; in a larger variable, evenly spaced ones show what repeats
_FAR = 2  # a gap of so many times the other values' range cuts any whole numbers off
_NINES = re.compile(r"7+|8+|9*[6-9]|9{2,}\.9+")  # and sevens and eights


def warn_of_codes(values: Floats, name: str, notes: Notes, handled: Collection[float] = ()) -> None:
    """`handled` has the numbers that the formula names, and so deals with itself."""
    codes = [code for code in find_codes(values) if abs(code) not in handled]
    if not codes:
        return
    is_code = np.isin(values, codes)
    low, high = extremes(np.where(is_code, np.nan, values))
    notes.warn(
        f"{name!r} holds {listing(map(_text, codes), _MOST_CODES, quote=False)} "
        f"({count(is_code.sum(), 'value')}), cut off from its other values ({low:.4g} to "
        f"{high:.4g}). They were used as they are: if they stand for missing values, set them to "
        "NaN."
    )


def find_codes(values: Floats) -> list[float]:
    ends = extremes(values)
    if not any(map(_may_be_code, ends)):
        return []
    some = values[:: values.size // _MOST_READ + 1].ravel()
    some = np.append(some, np.setdiff1d(ends, some))
    distinct, sizes = np.unique(some[np.isfinite(some)], return_counts=True)
    low = _codes_at_start(distinct, sizes)
    high = _codes_at_start(distinct[low:][::-1], sizes[low:][::-1])
    if high:  # without those, the range is narrower
        low = max(low, _codes_at_start(distinct[:-high], sizes[:-high]))
    return [*distinct[:low].tolist(), *distinct[len(distinct) - high :].tolist()]


def _text(value: float) -> str:
    return f"{value:g}" if value % 1 else f"{value:.0f}"


def _may_be_code(value: float) -> bool:
    return bool(np.isfinite(value)) and (value % 1 == 0 or _is_nines(value))


def _is_nines(value: float) -> bool:
    return bool(_NINES.fullmatch(_text(abs(value))))


def _codes_at_start(distinct: Floats, sizes: Ints) -> int:
    """How many of the first distinct values are codes. They come from the outside inwards."""
    found = 0
    for k in range(1, min(_MOST_CODES, len(distinct) - 2) + 1):
        if not _may_be_code(float(distinct[k - 1])):
            break
        if _are_cut_off(distinct[found:k], sizes[found:k], distinct[k:], sizes[k:]):
            found = k
    return found


def _are_cut_off(codes: Floats, repeats: Ints, others: Floats, sizes: Ints) -> bool:
    gap, spread = abs(others[0] - codes[-1]), abs(others[-1] - others[0])
    are_whole, is_low_end = not (others % 1).any(), codes[0] < others[0]
    if sizes.sum() < max(BEYOND_CHANCE, int(repeats.sum())):
        return False
    repeated = repeats.sum() >= max(3, 2 * len(codes))
    are_nines = all(map(_is_nines, codes.tolist()))
    stand_out = codes[-1] < 0 <= others[0] if is_low_end else are_nines and codes[-1] > 0
    if are_nines and np.abs(codes).min() > 70:  # such as 999, which is hardly ever real, even once
        return bool(gap > spread or (stand_out and is_low_end))
    if gap > _FAR * spread:
        return bool(repeated or stand_out)
    if not (stand_out and repeated):
        return False
    if not is_low_end:  # above a rating scale, with a step that nobody has
        is_scale = are_whole and spread + 1 == len(others) <= 11 and others[-1] in (0, 1)
        return bool(is_scale and gap > 1 and sizes[0] >= BEYOND_CHANCE)
    # Real negative values would be fractions too, or would thin out from zero step by step.
    thins_out = are_whole and gap <= 1 and repeats[-1] <= 2 * sizes[:2].max()
    skip_steps = (np.diff(codes) > 2).any() and repeats.min() > 1
    return bool(len(others) > len(codes) + 2 and (skip_steps or not thins_out))
