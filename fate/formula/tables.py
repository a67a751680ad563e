"""Converts other libraries' tables and columns to pandas, which all other modules assume."""

from collections.abc import Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from fate._errors import FateError, listing


def is_table(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or isinstance(
        _as_narwhals(value), nw.DataFrame | nw.LazyFrame
    )


def _as_narwhals(value: Any) -> Any:
    if isinstance(value, np.ndarray):  # narwhals would first ask every library that it knows
        return value
    return nw.from_native(value, pass_through=True, allow_series=True)


def is_labelled_array(value: Any) -> bool:
    """Whether it names its dimensions and can label them, as xarray's `DataArray` does."""
    return all(hasattr(type(value), name) for name in ("dims", "coords", "values", "ndim"))


def to_pandas(value: Any) -> Any:
    """Another library's table or column as pandas', and anything else as it is."""
    if isinstance(value, pd.DataFrame | pd.Series):
        return value
    if is_labelled_array(value):
        return value.to_series() if value.ndim == 1 and value.dims[0] in value.coords else value
    wrapped = _as_narwhals(value)
    if isinstance(wrapped, nw.Series):
        return _frame(wrapped.to_frame()).iloc[:, 0]
    if isinstance(wrapped, nw.LazyFrame):
        return _frame(wrapped.collect())
    return _frame(wrapped) if isinstance(wrapped, nw.DataFrame) else value


def _frame(table: Any) -> pd.DataFrame:
    try:
        frame = table.to_pandas()
    except ModuleNotFoundError:  # polars converts through pyarrow, which is optional
        frame = pd.DataFrame(table.to_dict(as_series=False))
    for name, dtype in table.schema.items():
        if name not in frame.columns:
            continue  # a pandas index that pyarrow had stored
        if dtype == nw.Enum:
            frame[name] = pd.Categorical(table[name].to_list(), dtype.categories, ordered=True)
        elif dtype.is_integer() and frame[name].dtype.kind == "f":  # floats would merge large ids
            frame[name] = pd.Series(table[name].to_list(), frame.index, dtype=object)
    return frame


def as_frame(table: Any, name: str = "data") -> pd.DataFrame:
    """Any table, or a dict of columns, as a DataFrame with rows and distinct column names."""
    if isinstance(table, Mapping):
        try:
            frame = pd.DataFrame({label: _unlabelled(column) for label, column in table.items()})
        except ValueError as error:
            raise FateError(f"{name} is a dict that makes no table: {error}.") from None
    elif not isinstance(frame := to_pandas(table), pd.DataFrame):
        raise FateError(
            f"{name} must be a pandas, polars or pyarrow table, not {type(table).__name__}."
        )
    if not len(frame):
        raise FateError(f"{name} has no rows.")
    if not frame.columns.is_unique:
        duplicated = frame.columns[frame.columns.duplicated()].unique()
        raise FateError(f"{name} has several columns called {listing(duplicated)}. Rename them.")
    return frame


def columns_of(table: Any) -> dict[Any, Any]:
    """A table's columns by name. They have an index only if the table has."""
    labelled = isinstance(table, pd.DataFrame)
    return {name: c if labelled else c.to_numpy() for name, c in to_pandas(table).items()}


def _unlabelled(column: Any) -> Any:
    """Another library's column has no index, and must not gain one on its way in."""
    converted = to_pandas(column)
    return column if converted is column or is_labelled_array(column) else converted.array
