"""The user's columns, read into plain pandas types without changing them."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from fate._arrays import Floats
from fate._errors import FateError, Notes, listing
from fate.formula import guesses
from fate.formula.sas import decoded

_NUMBER_LIKE = re.compile(r"[-+−$€£]?\s*[.,]?\d[\d\s.,']*([eE][-+]?\d+)?\s*[%$€£]?")
_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def is_text(column: pd.Series) -> bool:
    return bool(column.dtype == object)


def is_categorical(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def fold_case(label: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", str(decoded(label))).split()).casefold()


def in_formula(name: Any) -> str:
    """A column's name as a formula takes it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", str(name)) else f"`{name}`"


def clean(column: pd.Series) -> pd.Series:
    """One of five types: number, bool, date or duration, category, or stripped text.

    Blank text and blank categories are missing. A boolean column with missing values becomes 0/1.
    Numbers are numpy's, except integers with gaps that are too large for a float to keep apart.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):  # a dictionary
        column = (
            column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
        )
    if is_categorical(column):
        if column.cat.categories.inferred_type == "bytes":
            column = column.cat.rename_categories(decoded)
        blank = [c for c in column.cat.categories if isinstance(c, str) and not c.strip()]
        return column.cat.remove_categories(blank) if blank else column
    if isinstance(dtype, pd.SparseDtype):
        return clean(column.sparse.to_dense())
    if dtype == np.float16:  # pandas cannot index by it
        return column.astype(np.float32)
    if isinstance(dtype, pd.DatetimeTZDtype) or (
        isinstance(dtype, np.dtype) and dtype.kind in "biufmM"
    ):
        return column
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    kind = types.infer_dtype(column, skipna=True)
    if kind.startswith("mixed") and (is_missing := column.map(_is_stata_missing)).any():
        return clean(column.mask(is_missing))
    if kind == "boolean" and not column.isna().any():
        return column.astype(bool)
    if kind == "integer":
        return _integers(column)
    if kind == "boolean" or kind in _NUMERIC_KINDS:
        return _floats(column)
    if kind in ("date", "datetime", "datetime64"):
        return dates(column, repr(column.name))
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column.astype(object))
    try:
        codes, labels = pd.factorize(column)
    except TypeError:
        raise FateError(
            f"{column.name!r} holds lists or arrays where single values are needed."
        ) from None
    return _relabel(column, codes, [str(decoded(label)).strip() or None for label in labels])


def _is_stata_missing(value: Any) -> bool:
    """`read_stata(convert_missing=True)` gives `.` and `.a` to `.z` as objects of their own."""
    return type(value).__name__ == "StataMissingValue"


def unfactored(column: pd.Series) -> pd.Series:
    """A cleaned column, with a categorical's values in their own type."""
    column = clean(column)
    if not is_categorical(column):
        return column
    return clean(_relabel(column, column.cat.codes.to_numpy(), list(column.cat.categories)))


def _floats(column: pd.Series) -> pd.Series:
    values = np.where(column.isna(), np.nan, column.to_numpy(dtype=object))
    return _with_values(column, values.astype(float))


def _integers(column: pd.Series) -> pd.Series:
    present = column.dropna()
    low, high = (int(present.min()), int(present.max())) if len(present) else (0, 0)
    fits_int64 = low >= -(2**63) and high < 2**63
    if not fits_int64 and not (low >= 0 and high < 2**64):
        return column.astype(object).map(str, na_action="ignore").astype(object)
    if len(present) == len(column):
        return column.astype(np.int64 if fits_int64 else np.uint64)
    if max(-low, high) <= 2**53:
        return _floats(column)
    return column.astype("Int64" if fits_int64 else "UInt64")


def dates(column: pd.Series, what: str) -> pd.Series:
    """Dates or ISO text as timestamps. Where UTC offsets differ, all take the earliest date's."""
    codes, distinct = pd.factorize(column.astype(object))
    try:
        parsed = pd.to_datetime(distinct, format="ISO8601", utc=True)
        zones = [pd.Timestamp(date).tzinfo for date in distinct]
    except ValueError as error:
        reason = str(error).partition(" You might")[0]
        raise FateError(f"{what} holds dates that cannot be read: {reason}") from None
    if len({zone is None for zone in zones}) > 1:
        raise FateError(
            f"{what} holds some dates with a time zone and some with none. Give each its own."
        )
    parsed = parsed.tz_convert(zones[parsed.argmin()] if zones else None)
    return pd.Series(parsed.array.take(codes, allow_fill=True), column.index, name=column.name)


def _with_values(column: pd.Series, values: np.ndarray) -> pd.Series:
    return pd.Series(values, index=column.index, name=column.name, dtype=values.dtype)


def _relabel(column: pd.Series, codes: np.ndarray, labels: list[Any]) -> pd.Series:
    return _with_values(column, np.array([*labels, None], dtype=object)[codes])


def merge_spellings(column: pd.Series) -> tuple[pd.Series, list[str]]:
    """Give labels that differ only in case or spacing their commonest spelling.

    Also returns the spellings that were replaced.
    """
    codes, labels = pd.factorize(column)
    counts = np.bincount(codes[codes >= 0], minlength=len(labels))
    commonest: dict[str, str] = {}
    for _, label in sorted(zip(-counts, labels, strict=True)):
        commonest.setdefault(fold_case(label), label)
    merged = [commonest[fold_case(label)] for label in labels]
    replaced = sorted(old for old, new in zip(labels, merged, strict=True) if old != new)
    return (_relabel(column, codes, merged) if replaced else column), replaced


def covariate(column: pd.Series, notes: Notes) -> pd.Series:
    """A cleaned column whose text has one spelling per level."""
    column = clean(column)
    if is_text(column):
        column, replaced = merge_spellings(column)
        if replaced:
            notes.warn(
                f"In {column.name!r}, {listing(replaced)} differ from other labels only in case "
                "or spacing and were merged with them. To keep them apart, make the column "
                "categorical."
            )
    return column


def refuse_numbers_as_text(column: pd.Series, way_out: str = "") -> None:
    """Raise if most of a text column is numbers, as after a misread CSV file."""
    counts = column.value_counts()
    numeric = np.array([bool(_NUMBER_LIKE.fullmatch(label)) for label in counts.index], dtype=bool)
    most_rows = counts[numeric].sum() > counts.sum() / 2
    most_labels = numeric.sum() > max(10, (~numeric).sum())
    if most_rows or most_labels:
        raise _text_error(column, repr(column.name), way_out)


def _text_error(column: pd.Series, what: str, way_out: str = "") -> FateError:
    unparsed = column[pd.to_numeric(column, errors="coerce").isna() & column.notna()]
    examples, labels = unparsed if len(unparsed) else column.dropna(), unparsed.unique()[:100]
    beyond = [label for label in labels if guesses.BEYOND_LIMIT.fullmatch(label)]
    if beyond and (len(unparsed) < column.count() or any(map(re.compile(r"\d").search, beyond))):
        first_row = listing(column.index[column.isin(beyond)][:1])
        return FateError(
            f"{what} holds {listing(beyond, 3)} (first in row {first_row}), "
            "which lie beyond a limit of measurement. They are not missing at random, so do not "
            "make them missing. Replace each by its limit, as in .replace({'<0.5': 0.5}), which "
            "gives the effect on the outcome cut off there."
        )
    if len(unparsed) == column.count() and not unparsed.iloc[:100].str.contains(r"\d").any():
        event = guesses.event_among(labels)
        return FateError(
            f"{what} should hold numbers but holds labels such as {listing(labels, 3)}. Recode "
            f"them; in a formula, I({in_formula(column.name)} == "
            f"{repr(event) if event else '...'}) is 1 for that label and 0 for the others."
        )
    return FateError(
        f"{what} should hold numbers but holds text such as {listing(examples.unique(), 4)} "
        f"(first in row {listing(examples.index[:1])}). Read the file with decimal=, thousands= or "
        f"na_values= set, or convert the column with pd.to_numeric.{way_out}"
    )


def numbers(column: pd.Series, what: str) -> Floats:
    """A column that must be numeric, as floats with NaN for missing values."""
    is_ordered = is_categorical(column) and column.cat.ordered
    column = unfactored(column)
    if is_text(column):
        converted = pd.to_numeric(column, errors="coerce")
        if (labelled := converted.isna() & column.notna()).any():
            if is_ordered and (converted.notna().any() or column.nunique() > 2):
                raise FateError(
                    f"{what} should hold numbers but holds value labels such as "
                    f"{listing(column[labelled].unique(), 3)}. For a Stata or SPSS file's own "
                    "numbers, read it with convert_categoricals=False, and make any codes for no "
                    "answer missing. Otherwise, give each label its score with .map()."
                )
            raise _text_error(column, what)
        column = converted
    if column.dtype.kind not in "biuf":
        raise FateError(f"{what} should hold real numbers, not values of type {column.dtype}.")
    return column.to_numpy(dtype=float, na_value=np.nan)


def elapsed_days(column: pd.Series, origin: Any = None) -> pd.Series:
    """Dates as days since `origin`, by default the earliest, and durations as days."""
    if column.dtype.kind == "M":
        column = column - (column.min() if pd.isna(origin) else origin)
    return column / pd.Timedelta(days=1)
