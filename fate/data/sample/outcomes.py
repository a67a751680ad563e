"""Finds the curves that the formula names, matches them to the subjects, and computes outcomes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask, scan
from fate._errors import FateError, Notes, count, no_column, suggestion
from fate._options import unused_option
from fate.data.curves import ids, read, wide
from fate.data.curves.records import Record, Table, Visits, has_values, last_times, refuse
from fate.data.curves.schedule import has_exact_waves, moved_to_visits
from fate.data.curves.smooth import smooth_subjects
from fate.data.curves.splines import Smoothing
from fate.data.sample import align, naming
from fate.data.sample.subjects import Subjects
from fate.data.times import rounding
from fate.data.times.axis import Axis, trapezoid_weights
from fate.formula import columns, syntax, tables
from fate.formula.across_subjects import refuse_across_curves, warn_across_rows
from fate.formula.evaluate import evaluate, one_column, take, undefined
from fate.formula.functions import CurveCovariate
from fate.formula.translate import Expression, Translator


class CurveSource:
    """The `curves` argument and `data`, asked for one variable at a time."""

    def __init__(
        self,
        curves: Any,
        outcomes: Sequence[Expression],
        subjects: Subjects,
        layout: read.Layout,
        translator: Translator,
        notes: Notes,
        compute: Callable[[CurveSource, str], Record],
        selected: Mask,
    ) -> None:
        """`compute` gives a variable such as `auc(Y)`. Only the `selected` subjects have curves."""
        self.subjects, self._layout = subjects, layout
        self._compute, self.selected = compute, selected
        self.bases: dict[str, Any] = {}  # the variables that came as scikit-fda's `FDataBasis`
        self.splines: dict[str, Smoothing] = {}  # the derivatives that are those of splines
        self._translator, self._notes = translator, notes
        self._records: dict[str, tuple[Record, Ints]] = {}
        self._as_given: dict[str, Record] = {}  # before any times were moved to a schedule
        self.outcomes = tuple(outcomes)
        self.columns: dict[str, list[Any]] = {}  # the columns of `data` that hold each variable
        self.unmatched_labels: list[Any] = []  # the labels of curves that match no subject
        self.has_moved_times = False  # to a schedule
        self.long_names: dict[str, str] = {}  # by variable, from scikit-fda's `coordinate_names`
        names = list(dict.fromkeys(v for outcome in outcomes for v in translator.sources(outcome)))
        names = [name for name in names if not self._is_constant(name)] or names
        is_lone_variable = [outcome.label for outcome in outcomes] == names[:1]
        self._curves_by_name, renames_outcomes = naming.by_name(
            curves, names, subjects.data.columns, is_lone_variable
        )
        if renames_outcomes:
            self.outcomes = tuple(map(translator.variable, self._curves_by_name))
        self._layout = layout.for_bases_among(self._curves_by_name.values())
        self._tables = [
            entry for entry in self._curves_by_name.values() if isinstance(entry, pd.DataFrame)
        ]
        if curves is not None and not self._curves_by_name:
            raise unused_option("curves=", "it holds no curves")
        self.outcomes = tuple(map(self.from_labels, self.outcomes))
        for outcome in self.outcomes:
            if not self._curve_variables(outcome) and translator.baselines.keys().isdisjoint(
                outcome.variables
            ):
                raise FateError(f"The outcome {outcome.label!r} is the same for every subject.")
        frames = self._tables
        has_long_table = any(
            isinstance(record, Visits) for record, _ in self._records.values()
        ) or any(ids.present_in(frame, [layout.time]) for frame in frames)
        if layout.time is not None and not has_long_table and subjects.subject_of_row is None:
            raise no_column(layout.time, frames[0].columns if frames else [], "the table of curves")

    def from_labels(self, outcome: Expression) -> Expression:
        """Compute at once an outcome made from labels or dates, such as `I(status == 'well')`."""
        data, name, scope = self.subjects.data, outcome.label, self._translator.scope
        in_data = [
            v for v in outcome.variables if v in data.columns and v not in self._curves_by_name
        ]
        from_scope = {v: scope.get(v) for v in outcome.variables if v not in in_data}
        others_are_constants = all(
            v not in self._curves_by_name and np.isscalar(c) for v, c in from_scope.items()
        )
        if outcome.is_variable or not in_data or not others_are_constants:
            return outcome
        has_text = syntax.holds_text(outcome.tree) or any(
            isinstance(c, str) for c in from_scope.values()
        )
        if not has_text and all(holds_numbers(data[v]) for v in in_data):
            return outcome
        values = {
            v: columns.covariate(data[v].reset_index(drop=True), self._notes) for v in in_data
        }
        unobserved = np.all([column.isna() for column in values.values()], axis=0)
        column = self._computed(
            outcome, values | from_scope, unobserved, self.subjects.subject_of_row
        )
        record, rows = self._in_data(data.assign(**{name: column}), name, self._layout)
        self._keep(name, record, rows)
        self.columns[name] = [name, *in_data]
        return self._translator.variable(name)

    def _computed(
        self,
        outcome: Expression,
        values: dict[str, Any],
        unobserved: Mask,
        subject: Ints | None,
        time: Floats | None = None,
    ) -> Floats:
        """The outcome in each row, and infinity where its arithmetic fails.

        `subject` says whose each row is, or is None if each subject has one.

        Where nothing was observed there is no outcome, as in a long table that lacks the row,
        unless the expression itself asks what is missing. With each row's `time`, the expression
        sees a subject's values in order.
        """
        tests_missing = bool(syntax.asked_about(outcome.tree))
        rows = np.flatnonzero(~unobserved | tests_missing)
        if subject is not None and time is not None:
            rows = rows[np.lexsort((time[rows], subject[rows]))]
        values = {name: take(value, rows, len(unobserved)) for name, value in values.items()}
        column = evaluate(outcome, values, self._translator, self._notes)
        column = one_column(column, outcome, len(rows))
        if subject is None:
            warn_across_rows(outcome, values, column, self._translator, self._notes)
        else:
            refuse_across_curves(outcome, values, column, subject[rows], self._translator)
        if column.dtype.kind not in "biuf" and not holds_numbers(column):
            raise FateError(f"The outcome {outcome.label!r} must give a number for each value.")
        computed = np.full(len(unobserved), np.nan)
        computed[rows] = columns.numbers(column, f"The outcome {outcome.label!r}")
        computed[rows[undefined(column, outcome, values)]] = np.inf
        if tests_missing and (n_filled := np.count_nonzero(unobserved & ~np.isnan(computed))):
            self._notes.add(f"{outcome.label} fills in {count(n_filled, 'missing value')}.")
        return computed

    def _in_data(self, data: pd.DataFrame, name: str, layout: read.Layout) -> tuple[Record, Ints]:
        rows = np.arange(len(self.subjects))
        if self.subjects.subject_of_row is not None:
            return read.long_table(data, name, layout, self._notes), rows
        if hasattr(data[name].array, "basis"):
            self.bases[name] = data[name].array
        return read.column(data[name], name, layout, self._notes), rows

    def _is_constant(self, name: str) -> bool:
        in_data = name in self.subjects.data.columns or wide.stem_columns(
            self._translator.columns, name
        )
        return not in_data and isinstance(self._translator.scope.get(name), int | float | np.number)

    def _curve_variables(self, outcome: Expression) -> dict[str, tuple[Record, Ints]]:
        return {
            name: self.find(name)
            for name in outcome.variables
            if name not in self._translator.baselines
            and (name in self._curves_by_name or not self._is_constant(name))
        }

    def grid(self, name: str) -> Any:
        grid = self._layout.grid
        return grid.get(name) if isinstance(grid, Mapping) else grid

    def find(self, name: str) -> tuple[Record, Ints]:
        """The variable's record, and each subject's row in it (-1 for none)."""
        if name in self._translator.functionals and name not in self._records:
            self._records[name] = self._compute(self, name), np.arange(len(self.subjects))
        elif name not in self._records:
            self._keep(name, *self._read(name))
        return self._records[name]

    def _keep(self, name: str, record: Record, rows: Ints) -> None:
        if not self.selected.all():
            rows = np.where(self.selected, rows, -1)
            record = record.only(rows) if isinstance(record, Visits) else record
        self._as_given[name] = record
        self._records[name] = self._on_schedule(record, name, self._notes), rows

    def last_readings(self) -> tuple[Floats, Floats]:
        """The time of each subject's last reading of any outcome: as given, and on the schedule."""
        last = np.full((2, len(self.subjects)), -np.inf)
        for outcome in self.outcomes:
            for name, (record, rows) in self._curve_variables(outcome).items():
                if record.axis.dimensions:
                    times = [last_times(each) for each in (self._as_given[name], record)]
                    last = np.where(rows >= 0, np.maximum(last, np.array(times)[:, rows]), last)
        return last[0], last[1]

    def _on_schedule(self, record: Record, name: str, notes: Notes) -> Record:
        when = self._layout.to_visits
        if not when or (when == "if irregular" and has_exact_waves(record)):
            return record
        moved = moved_to_visits(record, name, notes, self._layout.advice_without_schedule)
        self.has_moved_times |= moved is not record
        return moved

    def was_read(self, name: str) -> bool:
        return name in self._as_given

    def is_curve(self, name: str) -> bool:
        return name in self._records and self._records[name][0].axis.dimensions > 0

    def spline_behind(self, expression: Expression) -> Smoothing | None:
        """The smoothing that a derivative in this expression has had, at whatever depth."""
        for name in expression.variables:
            functional = self._translator.functionals.get(name)
            if functional and (
                spline := self.splines.get(name) or self.spline_behind(functional.of)
            ):
                return spline
        return None

    def names_curve(self, name: str) -> bool:
        """Whether a name on the formula's right is a curve. A long table's needs `curves=`."""
        if functional := self._translator.functionals.get(name):
            return functional.is_curve
        data, is_long = self.subjects.data, self.subjects.subject_of_row is not None
        if name in self._curves_by_name and (is_long or name not in data.columns):
            return self.find(name)[0].axis.dimensions > 0
        if name in data.columns:
            if name in self._curves_by_name and name not in self._records:
                self._notes.warn(
                    f"{name!r} is a column of data and a name in curves=, and the column was used. "
                    "For the curves, give them another name."
                )
            return not is_long and _holds_curves(data[name])
        value = self._translator.scope.get(name)
        if read.is_fdata(value) or (value is not None and not callable(value)):
            return read.is_fdata(value)
        if not is_long and len(wide.stem_columns(data.columns, name, self._layout.taken)) > 1:
            return True
        if not any(naming.holds(table, name) for table in self._tables):
            return False
        visits = self.find(name)[0].visits()  # a subject's trait would be repeated in each row
        return bool(pd.Series(visits.values).groupby(visits.subject).nunique().max() > 1)

    @property
    def has_functionals(self) -> bool:
        return bool(self._translator.functionals)

    @property
    def has_other_curves(self) -> bool:
        """Whether any were read besides the outcomes'."""
        in_outcomes = {name for outcome in self.outcomes for name in outcome.variables}
        return any(self.is_curve(name) for name in self._records if name not in in_outcomes)

    def reference_record(self, expression: Expression, kept: Ints) -> Record:
        """The record that gives the expression its times: its first variable that is a curve."""
        variables = list(self._curve_variables(expression).values())
        if not variables:
            raise FateError(f"{expression.label!r} is the same for every subject.")
        record, rows = max(variables, key=lambda pair: pair[0].axis.dimensions > 0)
        return record.take(rows[kept])

    def long_table(self, expression: Expression) -> tuple[pd.DataFrame, Visits] | None:
        """The long table that holds all of the expression's variables, if there is one.

        It comes with the subjects' visits, whose values are their row numbers in that table.
        """
        subjects, layout = self.subjects, self._layout
        frames = self._tables if subjects.subject_of_row is None else [subjects.data, *self._tables]
        for frame in (frame for frame in frames if ids.present_in(frame, [layout.time])):
            in_frame = [name for name in expression.variables if name in frame]
            holds_all = all(
                self._curves_by_name.get(name, frame) is frame
                if name in frame
                else self._is_constant(name)
                for name in expression.variables
            )
            if in_frame and holds_all:
                numbered = frame.assign(**{in_frame[0] + " row": np.arange(len(frame))})
                rows = read.long_table(numbered, in_frame[0] + " row", layout, Notes())
                positions: Ints = np.arange(len(subjects))
                if frame is not subjects.data and rows.labels is not None:
                    positions = align.positions(subjects, rows.labels, "curves")
                if not self.selected.all():
                    positions = np.where(self.selected, positions, -1)
                    rows = rows.only(positions)
                moved = self._on_schedule(rows, in_frame[0], Notes()).visits()
                return frame, moved.take(positions)
        return None

    def tables_that_may_repeat(self) -> list[tuple[str, pd.DataFrame]]:
        """The long tables that may have a visit twice, each with the argument that it came in."""
        tables = {}
        for name, (record, _) in self._records.items():
            table = self._curves_by_name.get(name, self.subjects.data)
            is_long = isinstance(table, pd.DataFrame) and ids.present_in(table, [self._layout.time])
            if isinstance(record, Visits) and is_long and not record.is_in_order:
                tables[id(table)] = "data" if table is self.subjects.data else "curves", table
        return list(tables.values())

    def _read(self, name: str) -> tuple[Record, Ints]:
        data, layout = self.subjects.data, replace(self._layout, grid=self.grid(name))
        if name in self._curves_by_name:
            self.columns[name] = [name]
            curves = self._curves_by_name[name]
            if isinstance(curves, pd.DataFrame) and layout.time not in curves.columns:
                # The table may be a slice of `data`, so record its columns as the outcome's.
                stem_labels = wide.stem_columns(curves.columns, name, layout.taken)
                labels = stem_labels if len(stem_labels) > 1 else curves.columns
                self.columns[name] += [label for label in labels if label not in layout.id]
            return self._matched(curves, name, layout)
        if name in data.columns:
            self.columns[name] = [name]
            if self.subjects.subject_of_row is None:
                wide.note_later_waves(data.columns, name, layout.taken, self._notes)
            return self._in_data(data, name, layout)
        stems = wide.stem_columns(data.columns, name, layout.taken)
        if len(stems) > 1 and self.subjects.subject_of_row is None:
            wide.note_left_out(data.columns, [*stems, *layout.taken], name, self._notes)
            table = read.wide_table(data[stems], name, read.Layout(), self._notes)
            order = np.argsort(wide.label_times(pd.Index(stems), name)[1])
            self.columns[name] = [stems[j] for j in order]
            return table, np.arange(len(self.subjects))
        for table in self._tables:  # its other curves can serve fpc() and baseline()
            if naming.holds(table, name):
                return self._matched(table, name, layout)
        value: Any = self._translator.scope.get(name)
        if read.is_fdata(value) or (not self._curves_by_name and np.ndim(value) > 0):
            return self._matched(value, name, layout)
        if self._curves_by_name:
            raise FateError(
                f"{name!r} is neither in curves nor in data. "
                f"{suggestion(name, [*self._curves_by_name, *data.columns])}"
            )
        raise FateError(
            f"{no_column(name, data.columns)} If it names curves, pass them as curves=."
        )

    def _matched(self, curves: Any, name: str, layout: read.Layout) -> tuple[Record, Ints]:
        subjects, notes = self.subjects, self._notes
        if isinstance(curves, pd.DataFrame):
            curves = align.with_a_row_each(subjects, curves, name, notes)
        record = read.read(curves, name, layout, notes)
        labels = record.labels
        if read.is_fdata(curves) and (text := curves.coordinate_names[0]):
            says_what = "(" in text or name.casefold() in text.casefold().split()
            self.long_names[name] = text if says_what else f"{name} ({text})"
        if read.is_fdata(curves) and hasattr(curves, "basis"):
            self.bases[name] = curves
        is_array = read.is_fdata(curves) or tables.is_labelled_array(curves)
        if is_array and labels is not None and not set(labels.names) <= set(subjects.id):
            labels = align.sample_names(subjects, labels, name, notes)
        if labels is None:
            shape = (
                f"shape {record.values.shape}" if isinstance(record, Table) else f"{len(record):,}"
            )
            return record, align.by_position(subjects, len(record), f"{name!r}", shape, notes)
        rows = align.positions(subjects, labels, f"the curves of {name!r}")
        unused = np.ones(len(labels), dtype=bool)
        unused[rows[rows >= 0]] = False
        self.unmatched_labels += list(labels[unused])
        return record, rows

    def outcome(
        self,
        outcome: Expression,
        kept: Ints,
        span: tuple[float, float],
        baselines: Mapping[str, pd.Series] | None = None,
        *,
        may_repeat: bool = False,
    ) -> Record:
        """The outcome for the kept subjects at the times in `span`, in a newly made array.

        `may_repeat` lets several subjects share a curve, as a person's days share a baseline.
        """
        labels = self.subjects.labels[kept]
        variables = self._curve_variables(outcome)
        records = {name: record.take(rows[kept]) for name, (record, rows) in variables.items()}
        for name, column in (baselines or {}).items():
            if name in outcome.variables:
                records[name] = read.column(column.iloc[kept], name, self._layout, self._notes)
        for name, record in records.items():
            if record.axis.dimensions > 0 and np.isfinite(span).any():
                records[name] = record = record.between(*span)
                if not record.values.size and np.isfinite(span[0]):
                    raise FateError(
                        f"baseline() takes all the times of {name!r}, and leaves no curve. It "
                        "needs a later time: with until=, name the last one before treatment."
                    )
            is_finite = isinstance(record, Table) and record.is_finite
            if not is_finite and any(scan(lambda part: np.isinf(part).any(), record.values)):
                infinite = np.isinf(record.values)
                refuse(record, infinite, f"{name!r} is infinite", labels, "Set those to NaN.")
        main = max(records.values(), key=lambda record: record.axis.dimensions > 0)
        for name, (_, rows) in variables.items():
            matched_rows = rows[rows >= 0]
            must_be_distinct = records[name] is main and span[1] == np.inf and not may_repeat
            if must_be_distinct and (
                n_repeats := len(matched_rows) - np.count_nonzero(np.bincount(matched_rows))
            ):
                raise FateError(
                    f"The curves of {name!r} have only part of the key, so {n_repeats:,} subjects "
                    "would repeat another's outcome. Give the curves all the columns of id=."
                )
        if outcome.is_variable:
            return main

        values: dict[str, Any] = {
            name: self._translator.scope.get(name) for name in outcome.variables
        }
        unobserved = np.ones(main.values.shape, dtype=bool)
        for name, record in records.items():
            if record.axis.dimensions == 0 and main.axis.dimensions > 0:
                cells = np.broadcast_to(main.per_value(record.values[:, 0]), unobserved.shape)
            elif _same_layout(record, main):
                cells = record.values
                unobserved &= np.isnan(cells)
            else:
                raise FateError(f"The curves in {outcome.label!r} are not at the same times.")
            # As one column of values, so that median(Y) is the same in every form.
            values[name] = pd.Series(cells.ravel(), copy=False)
        subject = None
        if main.axis.dimensions:
            subject = np.broadcast_to(
                main.per_value(np.arange(len(main))), unobserved.shape
            ).ravel()
        time = main.time if isinstance(main, Visits) and not main.is_in_order else None
        computed = self._computed(outcome, values, unobserved.ravel(), subject, time)
        computed = computed.reshape(unobserved.shape)
        refuse(
            main,
            np.isinf(computed),
            f"The outcome {outcome.label!r} is infinite or undefined",
            labels,
            "Change it (log1p in place of log, say).",
        )
        return replace(main, values=computed)

    def has_curve(self, name: str) -> np.ndarray:
        record, rows = self.find(name)
        return np.asarray((rows >= 0) & has_values(record)[rows])

    def covariate(self, name: str, kept: Ints) -> CurveCovariate:
        """Complete curves for `fpc`."""
        record, rows = self.find(name)
        record = record.take(rows[kept])
        labels = self.subjects.labels[kept]
        refuse(
            record, np.isinf(record.values), f"{name!r} is infinite", labels, "Set those to NaN."
        )
        if record.axis.dimensions == 0:
            raise FateError(f"fpc() takes curves, and {name!r} is one number a subject.")
        if isinstance(record, Visits):
            record = record.tidied(name, self._notes)
            if len(record.values) == record.n * len(pd.unique(record.time)):
                record = record.table()
        if isinstance(record, Visits) or np.isnan(record.values).any():
            n_incomplete = (
                len(record) if isinstance(record, Visits) else np.isnan(record.values).any(1).sum()
            )
            record = smooth_subjects(record, None, "gcv", "constant")[0]
            self._notes.add(
                f"fpc({name}): {count(n_incomplete, 'curve')} had gaps or irregular times, so all "
                "were smoothed (B-splines, GCV) and held level beyond their first and last visits."
            )
        return CurveCovariate(record.values, trapezoid_weights(record.grid))


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is numbers, in any type, or a curve in each cell."""
    try:
        columns.numbers(column, "")
    except FateError:
        return _holds_curves(column)
    return True


def _holds_curves(column: pd.Series) -> bool:
    if read.is_fdata(column.array):
        return True
    return column.dtype.kind == "O" and any(map(np.ndim, column.iloc[:100].dropna().iloc[:1]))


def _same_layout(a: Record, b: Record) -> bool:
    if isinstance(a, Table) and isinstance(b, Table):
        return same_axis(a.axis, b.axis) and rounding.same_grid(a.grid, b.grid)
    if isinstance(a, Visits) and isinstance(b, Visits):
        same_visits = np.array_equal(a.subject, b.subject) and rounding.same_grid(a.time, b.time)
        return same_axis(a.axis, b.axis) and same_visits
    return False


def same_axis(a: Axis, b: Axis) -> bool:
    """Whether equal numbers on the two are the same time."""
    if a.style == b.style == "ranked":
        return a.names == b.names
    same_shape = getattr(a, "shape", None) == getattr(b, "shape", None)
    return same_shape and a.origin == b.origin and a.shares_unit(b)
