"""Numbers such as -999 and 9999, which files use in place of a missing value."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from fate._arrays import Floats
from fate._errors import Notes, count, listing

_POSITIVE = [
    *(float(digit * length) for digit in "789" for length in range(2, 10)),
    *(float("9" * length + last) for last in "678" for length in range(1, 9)),
    *(99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99),
]
_CODES = np.array([*_POSITIVE, *(-code for code in _POSITIVE), -9, -8, -7])
_AS_STORED = np.unique([_CODES, _CODES.astype(np.float32)])


def note_codes(values: Floats, name: str, notes: Notes, handled: Collection[float] = ()) -> None:
    """Warn of such codes where they lie far outside the other values."""
    if not values.size:
        return
    ends = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])
    if not _is_code(ends).any():
        return
    coded = _is_code(values)
    others = values[~coded & np.isfinite(values)]
    if not others.size or others.min() == others.max():
        return
    low, high, found = others.min(), others.max(), np.unique(values[coded])
    # A short code is more often a real value, so it has to lie further out, and 99 is a code only
    # among whole numbers, such as a questionnaire's answers.
    reach = (high - low) * np.where(np.abs(found) < 100, 2, 1)
    below = (found < low - reach) | ((found < -90) & (low >= 0))
    above = (found > high + reach) & ((found > 100) | (others % 1 == 0).all())
    far = found[(below | above) & ~np.isin(np.abs(found), list(handled))]
    if len(far):
        shown = [f"{code:g}" if code % 1 else f"{code:.0f}" for code in far]
        notes.warn(
            f"{name!r} holds {listing(shown, quote=False)} "
            f"({count(np.isin(values, far).sum(), 'value')}), far outside its other values "
            f"({low:.4g} to {high:.4g}). They were used as they are: if they stand for missing "
            "values, set them to NaN."
        )


def _is_code(values: Floats) -> np.ndarray:
    return np.asarray(_AS_STORED.take(np.searchsorted(_AS_STORED, values), mode="clip") == values)
