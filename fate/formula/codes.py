"""Numbers such as -999 and 9999, which files use in place of a missing value."""

from collections.abc import Collection

import numpy as np

from fate._arrays import Floats, extremes
from fate._errors import Notes, count, listing

_POSITIVE_CODES = [
    *(float(digit * length) for digit in "789" for length in range(2, 10)),
    *(float("9" * length + last) for last in "678" for length in range(1, 9)),
    *(99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99),
]
_CODES = np.array([*_POSITIVE_CODES, *(-code for code in _POSITIVE_CODES), -9, -8, -7])
_CODES_IN_32_OR_64_BITS = np.unique([_CODES, _CODES.astype(np.float32)])


def note_codes(values: Floats, name: str, notes: Notes, handled: Collection[float] = ()) -> None:
    """Warn of codes far outside the other values, unless the formula has `handled` them."""
    if not _is_code(extremes(values)).any():
        return
    is_code = _is_code(values)
    others = values[~is_code & np.isfinite(values)]
    if not others.size or others.min() == others.max():
        return
    low, high, codes = others.min(), others.max(), np.unique(values[is_code])
    # Rules of thumb, which decide the warning alone. A short code is more often a real value, so it
    # has to lie further out, and 99 is a code only among whole numbers, such as a questionnaire's.
    margin = (high - low) * np.where(np.abs(codes) < 100, 2, 1)
    below = (codes < low - margin) | ((codes < -90) & (low >= 0))
    above = (codes > high + margin) & ((codes > 100) | (others % 1 == 0).all())
    outlying = codes[(below | above) & ~np.isin(np.abs(codes), list(handled))]
    if len(outlying):
        shown = [f"{code:g}" if code % 1 else f"{code:.0f}" for code in outlying]
        notes.warn(
            f"{name!r} holds {listing(shown, quote=False)} "
            f"({count(np.isin(values, outlying).sum(), 'value')}), far outside its other values "
            f"({low:.4g} to {high:.4g}). They were used as they are: if they stand for missing "
            "values, set them to NaN."
        )


def _is_code(values: Floats) -> np.ndarray:
    return np.asarray(
        _CODES_IN_32_OR_64_BITS.take(np.searchsorted(_CODES_IN_32_OR_64_BITS, values), mode="clip")
        == values
    )
