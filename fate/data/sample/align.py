"""The one place where whatever is given per subject or per time is matched by its labels."""

from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import FateError, Notes, count, listing, no_column
from fate.data.curves import ids
from fate.data.curves.read import is_fdata
from fate.data.sample.subjects import Subjects
from fate.data.times import rounding, spelling
from fate.data.times.axis import Axis
from fate.formula import columns, guesses, tables


def per_subject(subjects: Subjects, argument: Any, what: str) -> Any:
    """A column's name, or one value (or row) per subject, in the subjects' order."""
    if isinstance(argument, str):
        if not ids.present_in(subjects.data, [argument]):
            raise no_column(argument, subjects.data.columns)
        return _constant_within_subject(
            subjects, ids.with_columns(subjects.data, [argument], "data")[argument], what
        )
    if tables.is_labelled_array(argument):
        argument = tables.to_pandas(argument)
    labelled = isinstance(argument, pd.Series | pd.DataFrame)
    if subjects.parent is not None and not (labelled and _holds_ids(subjects, argument.index)):
        return _take(per_subject(subjects.parent, argument, what), subjects.parent_rows)
    if isinstance(argument, pd.Series) and _follows_rows(subjects, argument):
        return _constant_within_subject(subjects, argument, what)
    if labelled:
        rows = positions(subjects, argument.index, what)
        if (rows < 0).any():
            raise FateError(
                f"{what} is matched by label and has nothing for "
                f"{count((rows < 0).sum(), 'subject')}: {listing(subjects.labels[rows < 0])}. "
                "Add them, or take them out of data."
            )
        return _take(argument, rows)
    values = tables.to_pandas(argument)  # another library's column or table, which has no index
    try:
        values = values if isinstance(values, pd.Series | pd.DataFrame) else _unmasked(values)
    except ValueError:
        raise FateError(f"{what} has rows of unequal length.") from None
    if values.ndim == 0 or len(values) != len(subjects):
        if isinstance(values, pd.Series) and len(values) == len(subjects.data):
            return _constant_within_subject(subjects, values, what)
        raise FateError(
            f"{what} needs one value for each of the {count(len(subjects), 'subject')}, but has "
            f"shape {values.shape}."
        )
    return pd.Series(values) if values.ndim == 1 else values


def for_kept(subjects: Subjects, kept: Ints, argument: Any, what: str) -> Any:
    """`per_subject`, for the subjects in use alone."""
    return _take(per_subject(subjects, argument, what), kept)


def _unmasked(values: Any) -> np.ndarray:
    if np.ma.is_masked(values):
        return np.where(values.mask, np.nan, values.data)
    return np.asarray(values)


def _take(values: Any, rows: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values[rows]
    return values.iloc[rows].reset_index(drop=True)


def _follows_rows(subjects: Subjects, series: pd.Series) -> bool:
    """Whether the Series is a column of `data`, or has a value for each of a long table's rows."""
    if series.index.names != subjects.index.names or not series.index.equals(subjects.index):
        return False
    return subjects.subject_of_row is not None or (
        series.name in subjects.data.columns
        and series.array.equals(subjects.data[series.name].array)
    )


def _constant_within_subject(subjects: Subjects, column: pd.Series, what: str) -> pd.Series:
    """Each subject's value of a column that must not vary within subjects."""
    column, varies = subjects.baseline(columns.clean(column))
    if len(varies):
        raise FateError(
            f"{what} changes within {count(len(varies), 'subject')}, such as "
            f"{listing(varies[:1])}. Give each subject one value."
        )
    return column


def _holds_ids(subjects: Subjects, labels: pd.Index) -> bool:
    """Whether the index holds all or part of the subjects' key, judged by its levels' names.

    An index of several unnamed levels counts if the key has as many.
    """
    names = list(labels.names)
    if names == [None] * len(names):
        return len(names) > 1 and len(names) == subjects.labels.nlevels
    id_names = [name for name in subjects.labels.names if name is not None]
    return len(set(names)) == len(names) and set(names) <= set(id_names)


def positions(subjects: Subjects, labels: pd.Index, what: str) -> Ints:
    """Each subject's position among `labels`, or -1.

    If the labels hold only part of the key, all the subjects who share that part get one position.
    """
    if subjects.parent is not None and not _holds_ids(subjects, labels):
        return positions(subjects.parent, labels, what)[subjects.parent_rows]
    keys = _keys_like(subjects, labels, what)
    if labels.equals(keys):
        return np.arange(len(keys))
    is_id = _holds_ids(subjects, labels) or keys is subjects.labels
    if is_id and subjects.id:
        labels = ids.cleaned(labels)
    distinct = keys.unique() if is_id and keys.nlevels < subjects.labels.nlevels else keys
    for side, index in ((what, labels), ("data", distinct)):
        if not index.is_unique:
            raise FateError(
                f"There are several rows labelled {listing(index[index.duplicated()].unique(), 3)} "
                f"in {side}, so the two tables cannot be matched. Name the column that tells the "
                "subjects apart with id=, or the columns with id=[...], as for ids that repeat "
                "across centres or for several curves a person."
            )
    n_shared = np.count_nonzero(_indexer(labels, distinct) >= 0)
    # Row numbers name subjects only if the other side's are among them: 0..n-1 against the
    # ids 1..n would match all but one, each to the wrong curve.
    by_id = labels.name is not None and labels.name == keys.name
    mere_row_numbers = not by_id and (
        (is_numbered(labels) and n_shared < len(keys))
        or (not subjects.id and is_numbered(keys) and n_shared < len(labels))
    )
    if mere_row_numbers or 2 * n_shared <= min(len(distinct), len(labels)):
        raise FateError(
            f"The labels of {what} do not match those of data: {n_shared:,} are shared. data has "
            f"{len(keys):,} ({listing(keys[:3])}, ...) and {what} has {len(labels):,} "
            f"({listing(labels[:3])}, ...). Give both the same ids, of the same type, and "
            "name their column with id=."
        )
    return _indexer(labels, keys)


def _keys_like(subjects: Subjects, labels: pd.Index, what: str) -> pd.Index:
    """The ids, other columns, or the index of `data`: whichever `labels` were taken from."""
    names, subject_ids = list(labels.names), subjects.labels
    if _holds_ids(subjects, labels):
        if None in names or names == subject_ids.names:
            return subject_ids
        return subject_ids.to_frame(index=False, allow_duplicates=True).set_index(names).index
    if subjects.subject_of_row is not None:
        return subject_ids
    if None not in names and all(name in subjects.data.columns for name in names):
        keys = pd.DataFrame({name: columns.clean(subjects.data[name]) for name in names})
        return keys.set_index(names).index
    if None not in names and names == subjects.index.names:
        return subjects.index
    if subject_ids.equals(subjects.index):
        return subject_ids

    def evidence(keys: pd.Index) -> int:
        """2 if the keys and the labels all match, 1 if most do, and 0 otherwise."""
        n_shared = keys.isin(labels).sum() if keys.nlevels == labels.nlevels else 0
        if 2 * n_shared <= min(len(keys), len(labels)):
            return 0
        return 2 if n_shared == len(keys) == len(labels) else 1

    by_id, by_row = evidence(subject_ids), evidence(subjects.index)
    if by_id > 0 and by_id == by_row:
        key = ids.as_argument(subjects.id)
        raise FateError(
            f"The index of {what} could be {key} or the index of data, and the two disagree. If "
            f"it holds ids, name it with .rename_axis({key}); if it holds data's row labels, "
            "name both indexes alike, as with .rename_axis('row')."
        )
    return subjects.index if by_row > by_id else subject_ids


def is_numbered(index: pd.Index) -> bool:
    """Whether the index is pandas' default, which need not name anybody."""
    return index.name is None and bool(index.equals(pd.RangeIndex(len(index))))


def _indexer(labels: pd.Index, keys: pd.Index) -> Ints:
    if (labels.dtype.kind == "M") != (keys.dtype.kind == "M") or labels.nlevels != keys.nlevels:
        return np.full(len(keys), -1)
    return np.asarray(labels.get_indexer(keys))


def by_position(subjects: Subjects, length: int, what: str, shape: str, notes: Notes) -> Ints:
    """The rows of curves that have no labels."""
    if subjects.parent is not None:
        return by_position(subjects.parent, length, what, shape, notes)[subjects.parent_rows]
    if length != len(subjects):
        raise FateError(
            f"data has {count(len(subjects), 'subject')}, but {what} has {shape}. Unlabelled "
            "curves are matched by position and need a row for each subject: transpose them, "
            "or give both tables an id."
        )
    if subjects.subject_of_row is not None:
        notes.add(f"{what} has no ids, so its rows were matched to the sorted ids of data.")
    elif subjects.index.dtype.kind in "iu" and not subjects.index.is_monotonic_increasing:
        notes.warn(
            f"{what} has no labels and was matched to data by position, but data's index is "
            "out of order, as after sort_values, so they may be misaligned. If they are in "
            "the same order, use data.reset_index(drop=True)."
        )
    return np.arange(length)


def with_a_row_each(
    subjects: Subjects, table: pd.DataFrame, name: str, notes: Notes
) -> pd.DataFrame:
    """The table; or if it has a column for each subject, its transpose."""
    if table.columns.nlevels > 1 or len(table.columns) < 4 or subjects.labels.nlevels > 1:
        return table
    headings, keys = table.columns.map(str), [subjects.labels]
    if not subjects.id:  # any column of text may hold the ids
        columns_of_text = subjects.data.select_dtypes(["object", "string"]).items()
        keys += [
            pd.Index(column, name=label)
            for label, column in columns_of_text
            if column.iloc[:1].isin(headings).all()
        ]
        named = [label for label in subjects.data.columns if guesses.names_a_person(label)]
        keys += [pd.Index(subjects.data[label], name=label) for label in named[:1]]
    for key in keys:
        if abs(len(key) - len(headings)) > len(key) / 10 + 1 or not key.is_unique:
            continue
        are_numbers = key.dtype.kind in "iuf"
        if are_numbers and key.name is not None:  # R puts an X before a heading that is a number
            position = key.map(str).get_indexer(headings.str.removeprefix("X"))
        else:
            position = key.map(str).get_indexer(headings)
        others = table.columns[position < 0]
        rows_fit = len(table) == len(key) or bool(ids.present_in(table, subjects.id))
        if len(others) > 1 or (are_numbers and (rows_fit or (position >= 0).sum() < len(key))):
            continue
        by_time = table.set_index(others[0]) if len(others) else table
        notes.add(f"The curves of {name} have a column for each subject, and were transposed.")
        return by_time.T.set_axis(key[position[position >= 0]])
    return table


def sample_names(subjects: Subjects, names: pd.Index, name: str, notes: Notes) -> pd.Index | None:
    """An array's own names for its rows, as the subjects' labels; or None if they are not ids.

    They are scikit-fda's `sample_names`, or the coordinates of an xarray.
    """
    keys = subjects.labels
    if names.nlevels == keys.nlevels and names.isin(keys).any():
        return names.set_names(keys.names) if subjects.id else names
    if subjects.parent is not None:
        return sample_names(subjects.parent, names, name, notes)
    if names.nlevels > 1 and names.nlevels == keys.nlevels:
        return names  # matching refuses them and shows both sides
    names = names.to_flat_index()
    key_by_text = pd.Series(list(keys), index=[str(key) for key in keys])
    if key_by_text.index.is_unique and names.isin(key_by_text.index).any():
        matched = pd.Index([key_by_text.get(label, label) for label in names])
        return (
            matched.set_names(keys.names)
            if subjects.id and matched.nlevels == keys.nlevels
            else matched
        )
    as_numbers = pd.to_numeric(pd.Series(names, dtype=object), errors="coerce")
    if len(subjects.id) == 1 and as_numbers.isin(keys).any():
        return names  # 7 against "007", which is refused likewise
    for label, column in subjects.data.items():
        if len(column) > 2 and column.iloc[:3].isin(names).all() and column.is_unique:
            if column.tolist() == list(names):
                return None
            raise FateError(
                f"The labels of {name!r} are the values of data's {label!r}, in another "
                f"order. Match by them with id={label!r}."
            )
    if isinstance(names[0], tuple):
        raise FateError(
            f"The sample_names of {name!r} are keys of several parts, such as {names[0]}. Name "
            "data's columns for them, in that order, with id=[...]."
        )
    notes.add(f"The sample_names of {name!r} are not data's ids: matched by position.")
    return None


def names_times(labels: pd.Index, axis: Axis) -> bool:
    """Whether a table's column labels are meant as times, and are not mere numbers or words."""
    spellings = [spelling.parse(str(label)) for label in labels]
    numbers = [
        parsed.number
        for parsed in spellings
        if parsed and parsed.kind == "number" and not parsed.unit
    ]
    if numbers == list(range(len(labels))):  # column numbers, unless they are the times as well
        return not isinstance(labels, pd.RangeIndex) and rounding.same_grid(
            axis.recorded, np.array(numbers)
        )
    names = set(map(columns.fold_case, axis.names))
    return any(spellings) or not names.isdisjoint(map(columns.fold_case, labels))


def time_positions(labels: Any, axis: Axis, times: Floats, what: str) -> Ints:
    """Where each of `times` stands among labels, which must hold them all and may hold more."""
    try:
        label_times = axis.times(labels, what)
    except FateError as error:
        try:  # labels with a prefix of their own, such as "fitted_4"
            label_axis, label_times = Axis.read(labels, what)
        except FateError:
            raise error from None
        if (
            axis.style == "ranked"
            or label_axis.kind != axis.kind
            or not axis.shares_unit(label_axis)
        ):
            raise error from None
        label_times = axis.times(label_axis.labels(label_times), what)
    order = np.argsort(label_times)
    if (repeated := np.diff(label_times[order]) == 0).any():
        time = axis.text(label_times[order][repeated.argmax()])
        raise FateError(f"{what} has several values for the time {time}. Keep one.")
    sorted_positions = rounding.find(times, label_times[order])
    if (sorted_positions < 0).any():
        raise FateError(
            f"{what} is matched by its times ({listing(labels, 4)}), and has nothing for "
            f"{listing(map(axis.text, times[sorted_positions < 0]), 4, quote=False)}. Label it "
            "with the curves' own times."
        )
    return order[sorted_positions]


def per_time(curve: Any, axis: Axis, times: Floats, what: str) -> Floats:
    """One curve at `times`: a number, a value for each, a Series or dict by time, or a function."""
    if is_fdata(curve):
        values = _evaluate_fdata(curve, axis, times, what)
    elif callable(curve):
        values = curve(axis.labels(times).to_numpy())
    elif isinstance(curve, pd.Series | dict):
        curve = pd.Series(curve)
        values = curve.iloc[time_positions(curve.index, axis, times, what)]
    elif isinstance(curve, pd.DataFrame) and 1 in curve.shape:
        return per_time(
            curve.squeeze(axis="columns" if curve.shape[1] == 1 else "index"), axis, times, what
        )
    else:
        values = tables.to_pandas(curve)
    try:
        values = np.asarray(values, dtype=float)
    except TypeError, ValueError:
        raise FateError(f"{what} should be a number, a value per time, or a function.") from None
    values = np.full(len(times), values) if values.ndim == 0 else values
    if values.shape != times.shape or not np.isfinite(values).all():
        raise FateError(
            f"{what} needs a finite value at each of the estimate's {len(times):,} times, but "
            f"gives {np.isfinite(values).sum():,} in shape {values.shape}."
        )
    return values


def refuse_coordinates(fdata: Any, what: str) -> None:
    if (fdata.dim_domain, fdata.dim_codomain) != (1, 1):
        raise FateError(
            f"{what} has {count(fdata.dim_codomain, 'coordinate')} over "
            f"{count(fdata.dim_domain, 'dimension')}, and should be plain curves. Pick one "
            "coordinate with .coordinates[j]."
        )


def _evaluate_fdata(fdata: Any, axis: Axis, times: Floats, what: str) -> Floats:
    refuse_coordinates(fdata, what)
    if len(fdata) != 1:
        raise FateError(f"{what} holds {len(fdata):,} curves. Pick one with [j].")
    ends = np.array(getattr(fdata, "grid_points", fdata.domain_range)[0], dtype=float)[[0, -1]]
    clipped = np.clip(times, *ends)
    if not rounding.same(clipped, times, float(np.ptp(times))).all():
        raise FateError(
            f"{what} runs from {ends[0]:g} to {ends[1]:g}, and the estimate from {times[0]:g} to "
            f"{times[-1]:g}. Give it on the estimate's times, or test a window()."
        )
    return np.ravel(fdata(clipped))
