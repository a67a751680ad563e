"""What `pandas.read_sas` leaves to be cleaned: text as bytes, and zeros as 5.4e-79."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import scan
from fate._errors import Notes, count
from fate.formula.guesses import SAS_ZERO


def decoded(label: Any) -> Any:
    """Bytes as text. A file does not say its encoding, and Latin-1 is SAS's usual other one."""
    if not isinstance(label, bytes):
        return label
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def with_true_zeros(value: Any, what: str, notes: Notes) -> Any:
    """A table, column or array, or a dict of these. It is copied only if it has such a zero."""
    if isinstance(value, Mapping):
        return {name: with_true_zeros(entry, what, notes) for name, entry in value.items()}
    cleaned, zeros = _cleaned(value)
    if zeros:
        notes.add(
            f"In {what}, {count(zeros, 'value')} of 5.4e-79 count as 0. That is how "
            "pandas.read_sas gives a zero."
        )
    return cleaned


def _cleaned(value: Any) -> tuple[Any, int]:
    if isinstance(value, pd.DataFrame):
        floats = np.flatnonzero(value.dtypes == np.float64)
        if not (zeros := _count(value.take(floats, axis=1).to_numpy(float))):
            return value, 0
        value = value.copy(deep=False)
        for position in floats:
            value.isetitem(position, _cleaned(value.iloc[:, position])[0])
        return value, zeros
    if hasattr(value, "data_matrix"):  # scikit-fda's
        values, zeros = _cleaned(value.data_matrix)
        return (value.copy(data_matrix=values) if zeros else value), zeros
    if not isinstance(value, pd.Series | np.ndarray) or value.dtype != np.float64:
        return value, 0
    zeros = _count(np.atleast_1d(np.asarray(value)))
    return (value - SAS_ZERO * (value == SAS_ZERO) if zeros else value), zeros


def _count(values: np.ndarray) -> int:
    return sum(scan(lambda part: int(np.count_nonzero(part == SAS_ZERO)), values))
