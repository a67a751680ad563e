"""Each form of curves that users hold, read into a record."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import FateError, Notes, count, listing, no_column
from fate.data.curves import ids, wide
from fate.data.curves.records import Record, Table, Visits
from fate.data.times.axis import Axis
from fate.data.times.plane import surfaces
from fate.formula import columns, guesses, tables

ToVisits = Literal[None, "always", "if irregular"]
DEFAULT_POINTS = 101  # a convention: the number of times at which smooth curves are evaluated
_MOST_BASIS_POINTS = 6401
_MOST_TIMES = 100_000  # that grid= may ask a fit to report


@dataclass(frozen=True)
class Layout:
    """The arguments that say where the curves are."""

    id: tuple[Any, ...] = ()  # the key's columns
    time: Any = None
    grid: Any = None
    taken: frozenset[Any] = frozenset()  # columns that have another use
    to_visits: ToVisits = None  # when times are moved to a schedule
    advice_without_schedule: str = ""  # what to do if they follow none
    basis_points: int = DEFAULT_POINTS  # the fewest times at which a basis is read by default
    exact_points: bool = False  # whether other curves allow no more

    def for_bases_among(self, curves: Collection[Any]) -> Layout:
        """Curves in one formula may have to be at the same times, so the finest basis decides."""
        shapes = [getattr(getattr(each, "data_matrix", each), "shape", ()) for each in curves]
        if any(shape[1:2] == (DEFAULT_POINTS,) for shape in shapes):
            return replace(self, exact_points=True)
        return replace(self, basis_points=max(map(_points_for, curves), default=DEFAULT_POINTS))


def is_fdata(value: Any) -> bool:
    # By name, because importing scikit-fda takes seconds.
    return any(cls.__name__ == "FData" for cls in type(value).__mro__)


def read(curves: Any, name: str, layout: Layout, notes: Notes) -> Record:
    """Read the curves called `name`."""
    if is_fdata(curves):
        return _fdata(curves, name, layout, notes)
    if tables.is_labelled_array(curves):
        return _labelled_array(curves, name, layout, notes)
    if tables.is_table(curves):
        frame = tables.as_frame(curves, "curves")
        if layout.time is not None and layout.time in [*frame.columns, *frame.index.names]:
            return long_table(frame, name, layout, notes)
        return wide_table(frame, name, layout, notes)
    if isinstance(curves, pd.Series):
        return replace(column(curves, name, layout, notes), labels=curves.index)
    return _array(curves, name, layout, notes)


def column(values: pd.Series, name: str, layout: Layout, notes: Notes) -> Record:
    """One plain column (a scalar outcome), or a column that holds a curve in each cell."""
    if is_fdata(values.array):
        return replace(_fdata(values.array, name, layout, notes), labels=None)
    present = values.dropna() if values.dtype.kind == "O" else values.iloc[:0]
    if not len(present) or np.ndim(present.iloc[0]) == 0:
        if (values := columns.clean(values)).dtype.kind == "m":
            notes.add(f"{name} is a duration, and was read in days.")
            values = columns.elapsed_days(values)
        numbers = columns.numbers(values, f"The outcome {name!r}")
        return Table(numbers[:, None], np.zeros(1), Axis(kind="scalar"))
    if all(isinstance(cell, pd.Series) for cell in present):
        cells = [cell if isinstance(cell, pd.Series) else pd.Series(dtype=float) for cell in values]
        return replace(wide_table(pd.DataFrame(cells), name, Layout(), notes), labels=None)
    missing_curve = np.full(len(present.iloc[0]), np.nan)
    return _array(
        [cell if np.ndim(cell) else missing_curve for cell in values], name, layout, notes
    )


def long_table(frame: pd.DataFrame, name: str, layout: Layout, notes: Notes) -> Visits:
    if not layout.id:
        raise FateError("A long table needs id= as well as time=, to tell its subjects apart.")
    key = ids.present_in(frame, layout.id) or layout.id
    frame = ids.with_columns(frame, [*key, layout.time], "curves")
    if name not in frame.columns:
        raise no_column(name, frame.columns, "the long table")
    subject, labels = ids.read_ids(frame, key)
    axis, time = visit_times(frame, layout.time, subject)
    values = columns.numbers(frame[name], f"The outcome {name!r}")
    if np.isinf(time).any():
        raise FateError(f"The time {layout.time!r} is infinite in row {np.isinf(time).argmax()}.")
    keep = (subject >= 0) & ~np.isnan(time)
    if n_unusable := np.count_nonzero(~keep & ~np.isnan(values)):
        notes.warn(
            f"{name}: {count(n_unusable, 'value')} without an id or a time could not be used."
        )
    return Visits(values[keep], time[keep], subject[keep], len(labels), axis, labels)


def visit_times(frame: pd.DataFrame, time: Any, subject: Ints) -> tuple[Axis, Floats]:
    return Axis.read(frame[time], f"The time {time!r}", time, subject)


def wide_table(frame: pd.DataFrame, name: str, layout: Layout, notes: Notes) -> Table:
    labels, key = frame.index, ids.present_in(frame, layout.id)
    if any(part in frame.columns for part in key):
        frame = ids.with_columns(frame, key, "curves")
        codes, distinct_ids = ids.read_ids(frame, key)
        if n_without_id := np.count_nonzero(codes < 0):
            raise FateError(
                f"{count(n_without_id, 'curve')} of {name} have no {ids.as_argument(key)}. Fill it "
                "in, or drop those rows."
            )
        labels, frame = (
            distinct_ids[codes],
            frame.loc[:, ~frame.columns.get_level_values(0).isin(key)],
        )
    if isinstance(frame.columns, pd.MultiIndex):  # as DataFrame.pivot makes them
        top = frame.columns.get_level_values(0)
        if frame.columns.nlevels > 2 or (name not in top and top.nunique() > 1):
            raise no_column(name, top.unique(), "curves")
        frame = frame[name if name in top else top[0]]
    if len(stem_columns := wide.stem_columns(frame.columns, name, layout.taken)) > 1:
        wide.note_left_out(frame.columns, [*stem_columns, *layout.taken], name, notes)
        frame = frame[stem_columns]
    elif name in frame.columns:
        if frame.shape[1] > 1:
            raise FateError(
                f"curves has a column {name!r} among others, so it looks like a long table. Name "
                "its id= and time= columns."
            )
        return Table(wide.frame_values(frame, name), np.zeros(1), Axis(kind="scalar"), labels)
    labels_are_not_times = frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    grid_fits = np.ndim(layout.grid) == 1 and len(layout.grid) == frame.shape[1]
    try:
        axis, grid = wide.label_times(frame.columns, name if len(stem_columns) > 1 else None)
    except FateError:
        if not grid_fits:
            raise
        labels_are_not_times = True
    if labels_are_not_times and grid_fits:
        axis, grid = Axis.read(layout.grid, "grid")
    return _table(wide.frame_values(frame, name), grid, axis, labels, name)


def _array(curves: Any, name: str, layout: Layout, notes: Notes) -> Table:
    if isinstance(curves, np.ma.MaskedArray):
        curves = np.ma.filled(curves.astype(float), np.nan)
    try:
        values = np.asarray(curves)
    except ValueError:
        raise FateError(
            f"The curves of {name!r} have unequal lengths. Pass them as a long table, with id= "
            "and time=."
        ) from None
    if values.ndim == 3 and values.shape[2] == 1:
        values = values[:, :, 0]
    if values.ndim == 3 and values.size:
        return surfaces(values, layout.grid, (None, None), name, notes)
    if values.ndim == 1:
        return column(pd.Series(values), name, layout, notes).table()
    if values.ndim != 2 or not values.size:
        raise FateError(
            f"The curves of {name!r} must be subjects × times, but this {type(curves).__name__} "
            f"has shape {values.shape}. Give several outcomes as a dict."
        )
    if values.dtype.kind not in "biuf":
        values = wide.frame_values(pd.DataFrame(values), name)
    if np.ndim(layout.grid) == 0:
        if values.shape[1] == 1:
            return Table(values, np.zeros(1), Axis(kind="scalar"))
        notes.add(f"No times were given as grid=, so those of {name} are its column numbers.")
        return Table(values, np.arange(values.shape[1], dtype=float), Axis())
    axis, grid = Axis.read(layout.grid, "grid")
    if len(grid) != values.shape[1]:
        way_out = "Transpose it with .T" if len(grid) == len(values) else "Give one time a column"
        raise FateError(
            f"grid has {len(grid):,} times, but the array of {name!r} has shape {values.shape} "
            f"and should be subjects × times. {way_out}."
        )
    return _table(values, grid, axis, None, name)


def _labelled_array(curves: Any, name: str, layout: Layout, notes: Notes) -> Table:
    """The subjects lie along the dimension that has their ids, or the first that is no time."""
    for dim in [dim for dim in curves.dims if dim not in curves.coords]:
        # A dimension with no labels of its own may have a coordinate such as `week` or `id`.
        named = [
            k
            for k in curves.coords
            if curves.coords[k].dims == (dim,)
            and (k == layout.time or guesses.names_a_time(k) or guesses.names_a_person(k))
        ]
        named = [k for k in named if guesses.names_a_person(k)] or named
        if len(named) == 1 and pd.Index(curves.coords[named[0]].values).is_unique:
            curves = curves.swap_dims({dim: named[0]})
    ids_along = {
        curves.coords[k].dims[0]: k
        for k in layout.id
        if k in curves.coords and curves.coords[k].ndim == 1
    }
    along = min(
        curves.dims,
        key=lambda dim: (
            dim not in ids_along,
            not guesses.names_a_person(dim),
            dim == layout.time or guesses.names_a_time(dim),
        ),
    )
    others = [dim for dim in curves.dims if dim != along]
    grids = [
        pd.Index(curves.coords[dim].values, name=dim) for dim in others if dim in curves.coords
    ]
    if (layout.grid is None or np.isscalar(layout.grid)) and grids and len(grids) == len(others):
        layout = replace(layout, grid=grids[0] if len(grids) == 1 else tuple(grids))
    table = _array(curves.transpose(along, *others).values, name, layout, notes)
    if table.axis.dimensions == 1 and table.axis.name == "time":
        table = replace(table, axis=replace(table.axis, name=str(others[0])))
    key = [k for k in layout.id if k in curves.coords and curves.coords[k].dims == (along,)]
    if key:
        frame = pd.DataFrame({k: curves.coords[k].values for k in key})
        return replace(table, labels=frame.set_index(key).index)
    labels = pd.Index(curves.coords[along].values, name=along) if along in curves.coords else None
    is_numbered = labels is None or labels.equals(pd.RangeIndex(len(labels)))
    return replace(table, labels=None if is_numbered else labels)


def _table(values: Floats, grid: Floats, axis: Axis, labels: pd.Index | None, name: str) -> Table:
    if not len(grid) or not np.isfinite(grid).all():
        raise FateError(f"The times of {name!r} must all be finite, and there must be some.")
    if len(np.unique(grid)) < len(grid):
        repeated = listing(map(axis.text, grid[pd.Index(grid).duplicated()]), quote=False)
        raise FateError(f"{name!r} has several columns for the time {repeated}. Keep one.")
    if reordered := bool((np.diff(grid) < 0).any()):
        order = np.argsort(grid)
        values, grid = values[:, order], grid[order]
    return Table(values, grid.copy(), axis, labels, reordered)


def _fdata(curves: Any, name: str, layout: Layout, notes: Notes) -> Record:
    max_dimensions = 2 if hasattr(curves, "data_matrix") else 1
    if curves.dim_domain > max_dimensions:
        raise FateError(
            f"The domain of {name!r} has {curves.dim_domain} dimensions. fate takes curves, and "
            "surfaces as an FDataGrid on two."
        )
    if curves.dim_codomain != 1:
        raise FateError(
            f"{name!r} has {curves.dim_codomain} coordinates. Name one outcome for each, as in "
            "'Y + W ~ A', or pick one with .coordinates[0]."
        )
    names = list(curves.sample_names)
    labels = None if any(label is None for label in names) else pd.Index(names)
    if curves.dim_domain == 2:
        values, grids = curves.data_matrix[..., 0], curves.grid_points
        return replace(surfaces(values, grids, curves.argument_names, name, Notes()), labels=labels)
    what, argument = f"The times of {name!r}", curves.argument_names[0] or "time"
    if hasattr(curves, "start_indices"):
        sizes = np.diff(curves.start_indices, append=len(curves.points))
        subject = np.repeat(np.arange(len(curves)), sizes)
        axis, time = Axis.read(curves.points[:, 0], what, argument)
        return Visits(curves.values[:, 0].astype(float), time, subject, len(curves), axis, labels)
    if hasattr(curves, "basis"):
        axis = Axis(argument, recorded=np.array(curves.domain_range[0], dtype=float))
        grid = layout.grid
        points = max(layout.basis_points, _points_for(curves)) if grid is None else 0
        if points > DEFAULT_POINTS and layout.exact_points:
            notes.add(
                f"{name} was read at {DEFAULT_POINTS} times, like the other curves. That misses "
                f"some of its basis's detail, which takes {points:,}."
            )
        elif points > DEFAULT_POINTS:
            grid = points
            notes.add(f"{name} was read at {grid:,} times, to keep its basis's detail.")
        grid = report_grid(grid, axis, *curves.domain_range[0])
        inside = grid[(grid >= curves.domain_range[0][0]) & (grid <= curves.domain_range[0][1])]
        if len(inside) < len(grid):
            raise FateError(f"grid reaches outside the basis's domain {curves.domain_range[0]}.")
        return Table(curves(grid)[:, :, 0], grid, axis, labels)
    axis, grid = Axis.read(curves.grid_points[0], what, argument)
    return _table(curves.data_matrix[:, :, 0], grid, axis, labels, name)


def _points_for(curves: Any) -> int:
    """101 times; or for a basis with finer detail, those with their steps halved until it shows.

    That is when straight lines between the times miss under 1% of each function's sum of squares.
    """
    points = DEFAULT_POINTS
    has_basis = is_fdata(curves) and hasattr(curves, "basis") and curves.dim_domain == 1
    while has_basis and points < _MOST_BASIS_POINTS:
        start, stop = curves.domain_range[0]
        with_midpoints = np.linspace(start, stop, 2 * points - 1)
        functions = curves.basis(with_midpoints).swapaxes(0, 1)
        missed = functions[1::2] - (functions[:-1:2] + functions[2::2]) / 2
        if (np.square(missed).sum(axis=(0, 2)) < np.square(functions).sum(axis=(0, 2)) / 100).all():
            break
        points = 2 * points - 1
    return points


def report_grid(grid: Any, axis: Axis, start: float, stop: float) -> Floats:
    """The `grid` argument as times: the user's own, or that many from `start` to `stop`."""
    if grid is None:
        grid = DEFAULT_POINTS
    size = len(grid) if isinstance(grid, range) else np.size(grid)
    if (size := int(grid) if isinstance(grid, int | np.integer) else size) > _MOST_TIMES:
        raise FateError(
            f"grid= asks for {size:,} times, and the limit is {_MOST_TIMES:,}. Use fewer."
        )
    if np.ndim(grid) == 0:
        if not isinstance(grid, int | np.integer) or grid < 2:
            raise FateError(f"grid={grid!r} should be a list of times, or how many (2 or more).")
        return np.linspace(start, stop, int(grid))
    times = np.unique(axis.times(grid, "grid"))
    if not len(times) or not np.isfinite(times).all():
        raise FateError("grid must hold finite times.")
    return times


def to_fdata(table: Table, name: str, labels: Any, long_name: str = "") -> Any:
    from skfda import FDataGrid

    values, grids = table.axis.on_grids(table.grid, table.values)
    return FDataGrid(
        values,
        grid_points=grids,
        sample_names=None if labels is None else tuple(labels),
        dataset_name=name,
        argument_names=table.axis.argument_names,
        coordinate_names=(long_name or name,) if table.axis.dimensions < 2 else None,
    )
