"""R's comparisons and logic on whole columns, in which an answer may be missing.

A logical column is a numpy bool where nothing is missing, and pandas' nullable boolean otherwise.
"""

import operator
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Mask

_COMPARISONS = {
    "Eq": operator.eq, "NotEq": operator.ne, "Lt": operator.lt,
    "LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge,
}  # fmt: skip


def number(x: Any) -> Any:
    """Integers and logicals as floats, so that nothing overflows and TRUE + TRUE is 2."""
    kind = getattr(getattr(x, "dtype", None), "kind", "O")
    if kind not in "biuf":
        return x
    if isinstance(x, pd.Series):
        return x if x.dtype == np.float64 else _indexed_like(x.to_numpy(float, na_value=np.nan), x)
    return x.astype(float, copy=False)


def power(base: Any, exponent: Any) -> Any:
    """Python would take hours over the digits of `9^9^9`, where a float overflows at once."""
    if isinstance(base, int) and isinstance(exponent, int):
        float(base) ** exponent
    return base**exponent


def as_typed(x: Any, constants: Any) -> Any:
    """Undo the rounding of a file that stored one of `constants`, such as 0.1, in 32 bits."""
    if isinstance(x, pd.Series) and x.dtype.kind == "f":
        for constant in np.ravel(np.array(constants, dtype=object)):
            if isinstance(constant, float) and abs(constant) < 2**24:
                stored = float(np.float32(constant))
                if stored != constant and not stored.is_integer():
                    x = x.mask(x == stored, constant)
    return x


def _indexed_like(values: Any, *operands: Any) -> Any:
    index = next((x.index for x in operands if isinstance(x, pd.Series)), None)
    return values if index is None else pd.Series(values, index, values.dtype, copy=False)


def _logical(true: Any, missing: Any, *operands: Any) -> Any:
    """A logical result that is missing where `missing` is set, with the operands' index."""
    true, missing = np.broadcast_arrays(np.asarray(true, dtype=bool), missing)
    if not missing.any():
        return _indexed_like(true.copy()[()], *operands)
    if true.ndim != 1:
        return np.where(missing, np.nan, true)[()]
    return _indexed_like(pd.arrays.BooleanArray(true.copy(), missing.copy()), *operands)


def _truth(x: Any) -> tuple[Mask, Mask]:
    """Where x is known to be true, and where it is known to be false."""
    values = np.asarray(number(x), dtype=float)
    return np.abs(values) > 0, values == 0


def compare(a: Any, sign: str, b: Any) -> Any:
    a, b = number(a), number(b)
    if np.ndim(b) == 0:
        a = as_typed(a, b)
    elif np.ndim(a) == 0:
        b = as_typed(b, a)
    missing = np.asarray(pd.isna(a)) | np.asarray(pd.isna(b))
    return _logical(_COMPARISONS[sign](a, b), missing, a, b)


def both(a: Any, b: Any) -> Any:
    (a_true, a_false), (b_true, b_false) = _truth(a), _truth(b)
    true = a_true & b_true
    return _logical(true, ~(true | a_false | b_false), a, b)


def either(a: Any, b: Any) -> Any:
    return negate(both(negate(a), negate(b)))


def negate(x: Any) -> Any:
    true, false = _truth(x)
    return _logical(false, ~(true | false), x)


def among(x: Any, values: Any) -> Any:
    """`%in%`, which is never missing: a missing value is among `values` only if they hold one."""
    values = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    column = as_typed(pd.Series(number(x)), values)
    if column.dtype.kind == "M":
        values = pd.to_datetime(values)
    is_member = np.where(column.isna(), pd.isna(values).any(), column.isin(values))
    return _indexed_like(is_member, x) if np.ndim(x) else is_member[0]


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    true, false = _truth(test)
    branches = [
        np.asarray(number(x) if getattr(x, "dtype", None) == "boolean" else x) for x in (yes, no)
    ]
    if any(branch.dtype.kind in "OU" for branch in branches):
        branches = [branch.astype(object) for branch in branches]
    values = np.where(true, *branches)
    if (unknown := ~(true | false)).any():
        missing_value = np.array("NaT", values.dtype) if values.dtype.kind in "mM" else np.nan
        values = np.where(unknown, missing_value, values)
    return _indexed_like(values, test, yes, no)
