"""The public entry to the paper's smoothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from fate._arrays import require_memory
from fate._boundary import public, warn
from fate._errors import FateError, Notes, check_choice, listing
from fate._options import check_penalty
from fate.data.curves import ids, read
from fate.data.curves.records import Record, Table, Visits, refuse
from fate.data.curves.schedule import shared_schedule
from fate.data.curves.splines import Smoothing, SubjectSplines
from fate.formula import tables

if TYPE_CHECKING:
    from skfda import FDataGrid

Extrapolation = Literal[None, "constant", "linear"]
EDGES = {"rough": "barely smooths", "smooth": "gives straight lines"}


@public
def smooth_curves(
    curves: Any,
    *,
    value: str | None = None,
    id: str | Sequence[str] | None = None,
    time: str | None = None,
    grid: Any = None,
    penalty: float | Literal["gcv"] = "gcv",
    extrapolate: Extrapolation = None,
) -> FDataGrid:
    """Smooth each subject's visits with a cubic B-spline, as Testa et al. (2026) do.

    Each spline has knots at the subject's visits and a penalty on its second derivative. One
    visit gives a point and two a line.

    Parameters
    ----------
    curves : DataFrame, array, FDataGrid or FDataIrregular
        A long or wide table, or any other form that `fate` takes.
    value : str, optional
        The column of a long table, or the stem of a wide table's columns.
    id, time : str, optional
        Column names; `id` may be a list of them. `time` makes the table a long one.
    grid : array or int, optional
        The times of an array's columns. For other forms, where to evaluate the curves: times, or
        how many. The default is the shared schedule if there is one, else 101 times.
    penalty : "gcv" or float
        The λ of ``sum (y - f)² + λ ∫ f''²`` on time rescaled to [0, 1]. ``"gcv"`` minimises
        generalised cross-validation, averaged over the subjects with four visits or more.
    extrapolate : {None, "constant", "linear"}
        What a curve is outside its subject's first and last visit. The default is NaN.

    Returns
    -------
    FDataGrid
        One curve a subject, named by id. Dates become days since the first.

    Examples
    --------
    >>> import pandas as pd
    >>> visits = pd.DataFrame({"who": 7, "week": [0, 1, 3], "pain": [6.0, 5.0, 3.0]})
    >>> smooth_curves(visits, id="who", time="week", grid=[0, 2, 4]).data_matrix.ravel().round(6)
    array([ 6.,  4., nan])
    """
    check_penalty(penalty)
    check_choice("extrapolate", extrapolate, Extrapolation)
    if time is not None and not tables.is_table(curves):
        raise FateError("time= names a column of a long table, and curves is not a table.")
    key = ids.key_names(id)
    if time is not None:
        curves = ids.with_columns(tables.as_frame(curves, "curves"), [time], "curves")
        others = [column for column in curves.columns if column not in (*key, time)]
        if value is None and len(others) != 1:
            raise FateError(f"Say which column to smooth with value=: {listing(others)}.")
        value = others[0] if value is None else value
    notes, name = Notes(), value or "value"
    record = read.read(curves, name, read.Layout(key, time, grid), notes)
    if record.axis.dimensions == 0:
        raise FateError("These are single values, not curves: give subjects × times.")
    if record.axis.caveat:
        notes.warn(record.axis.caveat)
    labels = pd.RangeIndex(len(record)) if record.labels is None else record.labels
    refuse(record, np.isinf(record.values), f"{name} is infinite", labels, "Set those to NaN.")
    if isinstance(record, Visits):
        tidying_notes = Notes()
        record = record.tidied(name, tidying_notes)
        notes.warnings += tidying_notes.texts
    else:
        record = replace(record, values=record.values.astype(float, copy=False))
    table, smoothing = smooth_subjects(record, grid, penalty, extrapolate)
    if smoothing.at_edge:
        notes.warn(edge_note(name, smoothing))
    for text in notes.warnings:
        warn(text)
    return read.to_fdata(table, name, record.labels)


def edge_note(name: str, smoothing: Smoothing) -> str:
    criterion = "GCV" if smoothing.chosen_by == "gcv" else "REML"
    return (
        f"{name}: the penalty that {criterion} favours lies at the edge of the search, where it "
        f"{EDGES[str(smoothing.at_edge)]}. Look at the plot, and set penalty= if need be."
    )


def smooth_subjects(
    record: Record, grid: Any, penalty: float | str, extrapolate: str | None = None, order: int = 0
) -> tuple[Table, Smoothing]:
    visits = record.visits()
    if not len(visits.values):
        raise FateError("There is nothing to smooth: every value is missing.")
    times = shared_schedule(record) if grid is None else None
    if times is None:
        times = read.report_grid(
            grid, record.axis, float(visits.time.min()), float(visits.time.max())
        )
    require_memory(3.0 * len(record) * len(times), "Ask for fewer times with grid=.")
    values, smoothing = SubjectSplines(visits).fit(times, penalty, extrapolate, order)
    return Table(values, times, record.axis), smoothing
