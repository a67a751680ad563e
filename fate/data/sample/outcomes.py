"""Finds the curves that the formula names, matches them to the subjects, and computes outcomes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count, no_column, suggestion
from fate._options import unused_option
from fate.data.curves import ids, read, wide
from fate.data.curves.records import Record, Table, Visits, refuse
from fate.data.curves.smooth import smooth_subjects
from fate.data.sample import align, naming
from fate.data.sample.subjects import Subjects
from fate.data.times import rounding
from fate.data.times.axis import spacing
from fate.formula import columns, syntax
from fate.formula.codes import note_codes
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
    ) -> None:
        self._subjects, self._layout = subjects, layout
        self._translator, self._notes = translator, notes
        self._found: dict[str, tuple[Record, Ints]] = {}
        self.outcomes = tuple(outcomes)
        self.columns: dict[str, list[Any]] = {}  # the columns of `data` that hold each variable
        self.strangers: list[Any] = []  # curves that belong to no subject
        names = list(dict.fromkeys(v for one in outcomes for v in translator.sources(one)))
        names = [name for name in names if not self._is_constant(name)] or names
        alone = [outcome.label for outcome in outcomes] == names[:1]
        self._given, replaces = naming.by_name(curves, names, subjects.data.columns, alone)
        if replaces:
            self.outcomes = tuple(map(translator.variable, self._given))
        self._tables = [given for given in self._given.values() if isinstance(given, pd.DataFrame)]
        if curves is not None and not self._given:
            raise unused_option("curves=", "it holds no curves")
        self.outcomes = tuple(map(self._from_labels, self.outcomes))
        for outcome in self.outcomes:
            if not self._curve_variables(outcome) and translator.baselines.keys().isdisjoint(
                outcome.variables
            ):
                raise FateError(f"The outcome {outcome.label!r} is the same for every subject.")
        frames = self._tables
        long = any(isinstance(record, Visits) for record, _ in self._found.values()) or any(
            ids.held(frame, [layout.time]) for frame in frames
        )
        if layout.time is not None and not long and subjects.owner is None:
            raise no_column(layout.time, frames[0].columns if frames else [], "the table of curves")

    def _from_labels(self, outcome: Expression) -> Expression:
        """Compute at once an outcome made from labels or dates, such as `I(status == 'well')`."""
        data, name, scope = self._subjects.data, outcome.label, self._translator.scope
        own = [v for v in outcome.variables if v in data.columns and v not in self._given]
        others = {v: scope.get(v) for v in outcome.variables if v not in own}
        constants = all(v not in self._given and np.isscalar(c) for v, c in others.items())
        if outcome.is_variable or not own or not constants:
            return outcome
        text = syntax.holds_text(outcome.tree) or any(isinstance(c, str) for c in others.values())
        if not text and all(holds_numbers(data[v]) for v in own):
            return outcome
        values = {v: columns.covariate(data[v].reset_index(drop=True), self._notes) for v in own}
        unseen = np.all([column.isna() for column in values.values()], axis=0)
        column = self._computed(outcome, values | others, unseen)
        self._found[name] = self._in_data(data.assign(**{name: column}), name, self._layout)
        self.columns[name] = [name, *own]
        return self._translator.variable(name)

    def _computed(self, outcome: Expression, values: dict[str, Any], unseen: Mask) -> Floats:
        """The outcome in each row, and infinity where its arithmetic fails.

        Where nothing was observed there is no outcome, as in a long table that lacks the row,
        unless the expression itself asks what is missing.
        """
        asks = bool(syntax.asked_about(outcome.tree))
        rows = np.flatnonzero(~unseen | asks)
        values = {name: take(value, rows, len(unseen)) for name, value in values.items()}
        found = evaluate(outcome, values, self._translator, self._notes)
        found = one_column(found, outcome, len(rows))
        if found.dtype.kind not in "biuf" and not holds_numbers(found):
            raise FateError(f"The outcome {outcome.label!r} must give a number for each value.")
        computed = np.full(len(unseen), np.nan)
        computed[rows] = columns.numbers(found, f"The outcome {outcome.label!r}")
        computed[rows[undefined(found, outcome, values)]] = np.inf
        if asks and (filled := np.count_nonzero(unseen & ~np.isnan(computed))):
            self._notes.add(f"{outcome.label} fills in {count(filled, 'missing value')}.")
        return computed

    def _in_data(self, data: pd.DataFrame, name: str, layout: read.Layout) -> tuple[Record, Ints]:
        own = np.arange(len(self._subjects))
        if self._subjects.owner is not None:
            return read.long_table(data, name, layout, self._notes), own
        return read.column(data[name], name, layout, self._notes), own

    def _is_constant(self, name: str) -> bool:
        known = name in self._subjects.data.columns or wide.stem_columns(
            self._translator.columns, name
        )
        return not known and isinstance(self._translator.scope.get(name), int | float | np.number)

    def _curve_variables(self, outcome: Expression) -> dict[str, tuple[Record, Ints]]:
        return {
            name: self.find(name)
            for name in outcome.variables
            if name not in self._translator.baselines
            and (name in self._given or not self._is_constant(name))
        }

    def grid(self, name: str) -> Any:
        grid = self._layout.grid
        return grid.get(name) if isinstance(grid, Mapping) else grid

    def find(self, name: str) -> tuple[Record, Ints]:
        """The variable's record, and each subject's row in it (-1 for none)."""
        if name not in self._found:
            self._found[name] = self._read(name)
        return self._found[name]

    def is_curve(self, name: str) -> bool:
        return name in self._found and self._found[name][0].axis.kind != "scalar"

    def main(self, expression: Expression, kept: Ints) -> Record:
        """The variable whose times the expression has."""
        found = list(self._curve_variables(expression).values())
        if not found:
            raise FateError(f"{expression.label!r} is the same for every subject.")
        record, rows = max(found, key=lambda pair: pair[0].axis.kind != "scalar")
        return record.take(rows[kept])

    def long_table(self, expression: Expression) -> tuple[pd.DataFrame, Visits] | None:
        """The long table with all its variables, if any, and the subjects' row numbers in it."""
        subjects, layout = self._subjects, self._layout
        frames = [subjects.data] * (subjects.owner is not None) + self._tables
        for frame in (frame for frame in frames if ids.held(frame, [layout.time])):
            if all(
                self._given.get(name, frame) is frame if name in frame else self._is_constant(name)
                for name in expression.variables
            ) and (own := [name for name in expression.variables if name in frame]):
                numbered = frame.assign(**{own[0] + " row": np.arange(len(frame))})
                rows = read.long_table(numbered, own[0] + " row", layout, Notes())
                if frame is not subjects.data and rows.labels is not None:
                    rows = rows.take(align.positions(subjects, rows.labels, "curves"))
                return frame, rows
        return None

    def _read(self, name: str) -> tuple[Record, Ints]:
        data, layout = self._subjects.data, replace(self._layout, grid=self.grid(name))
        if name in self._given:
            self.columns[name] = [name]
            given = self._given[name]
            if isinstance(given, pd.DataFrame) and layout.time not in given.columns:
                # It may be a slice of `data`.
                own = wide.stem_columns(given.columns, name, layout.taken)
                labels = own if len(own) > 1 else given.columns
                self.columns[name] += [label for label in labels if label not in layout.id]
            return self._matched(given, name, layout)
        if name in data.columns:
            self.columns[name] = [name]
            return self._in_data(data, name, layout)
        stems = wide.stem_columns(data.columns, name, layout.taken)
        if len(stems) > 1 and self._subjects.owner is None:
            wide.note_left_out(data.columns, [*stems, *layout.taken], name, self._notes)
            table = read.wide_table(data[stems], name, read.Layout(), self._notes)
            order = np.argsort(wide.label_times(pd.Index(stems), name)[1])
            self.columns[name] = [stems[j] for j in order]
            return table, np.arange(len(self._subjects))
        for table in self._tables:  # its other curves can serve fpc() and baseline()
            if naming.holds(table, name):
                return self._matched(table, name, layout)
        value: Any = self._translator.scope.get(name)
        if not self._given and (read.is_fdata(value) or np.ndim(value) > 0):
            return self._matched(value, name, layout)
        if self._given:
            raise FateError(
                f"{name!r} is neither in curves nor in data. "
                f"{suggestion(name, [*self._given, *data.columns])}"
            )
        raise FateError(
            f"{no_column(name, data.columns)} If it names curves, pass them as curves=."
        )

    def _matched(self, given: Any, name: str, layout: read.Layout) -> tuple[Record, Ints]:
        subjects, notes = self._subjects, self._notes
        record = read.read(given, name, layout, notes)
        labels = record.labels
        if read.is_fdata(given) and labels is not None:
            labels = align.sample_names(subjects, labels, name, notes)
        if labels is None:
            shape = (
                f"shape {record.values.shape}" if isinstance(record, Table) else f"{len(record):,}"
            )
            return record, align.by_position(subjects, len(record), f"{name!r}", shape, notes)
        rows = align.positions(subjects, labels, f"the curves of {name!r}")
        unused = np.ones(len(labels), dtype=bool)
        unused[rows[rows >= 0]] = False
        self.strangers += list(labels[unused])
        return record, rows

    def outcome(
        self,
        outcome: Expression,
        kept: Ints,
        span: tuple[float, float],
        baselines: Mapping[str, pd.Series] | None = None,
    ) -> Record:
        """The outcome for the kept subjects at the times in `span`, in an array of our own."""
        labels = self._subjects.labels[kept]
        found = self._curve_variables(outcome)
        records = {name: record.take(rows[kept]) for name, (record, rows) in found.items()}
        for name, column in (baselines or {}).items():
            if name in outcome.variables:
                records[name] = read.column(column.iloc[kept], name, self._layout, self._notes)
        for name, record in records.items():
            if record.axis.kind != "scalar" and np.isfinite(span).any():
                records[name] = record = record.between(*span)
                if not record.values.size and np.isfinite(span[0]):
                    raise FateError(
                        f"baseline() takes all the times of {name!r}, and leaves no curve. It "
                        "needs a later time: with until=, name the last one before treatment."
                    )
            if not np.isfinite(record.values.sum()):
                bad = np.isinf(record.values)
                refuse(record, bad, f"{name!r} is infinite", labels, "Set those to NaN.")
        main = max(records.values(), key=lambda record: record.axis.kind != "scalar")
        for name, (_, rows) in found.items():
            own = rows[rows >= 0]
            repeats = records[name] is main and span[1] == np.inf  # a baseline may be shared
            if repeats and (copies := len(own) - np.count_nonzero(np.bincount(own))):
                raise FateError(
                    f"The curves of {name!r} have only part of the key, so {copies:,} subjects "
                    "would repeat another's outcome. Give the curves all the columns of id=."
                )
        if outcome.is_variable:
            note_codes(main.values, outcome.label, self._notes)
            return main

        values: dict[str, Any] = {
            name: self._translator.scope.get(name) for name in outcome.variables
        }
        unseen = np.ones(main.values.shape, dtype=bool)
        for name, record in records.items():
            if record.axis.kind == "scalar" and main.axis.kind != "scalar":
                held = np.broadcast_to(main.per_value(record.values[:, 0]), unseen.shape)
            elif _same_layout(record, main):
                held = record.values
                unseen &= np.isnan(held)
            else:
                raise FateError(f"The curves in {outcome.label!r} are not at the same times.")
            # As one column of values, so that median(Y) is the same in every form.
            values[name] = pd.Series(held.ravel(), copy=False)
        computed = self._computed(outcome, values, unseen.ravel()).reshape(unseen.shape)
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
        seen = np.bincount(
            record.visits().subject[~np.isnan(record.visits().values)], minlength=len(record)
        )
        return np.asarray((rows >= 0) & (seen[rows] > 0))

    def covariate(self, name: str, kept: Ints) -> CurveCovariate:
        """Complete curves for `fpc`."""
        record, rows = self.find(name)
        record = record.take(rows[kept])
        labels = self._subjects.labels[kept]
        refuse(
            record, np.isinf(record.values), f"{name!r} is infinite", labels, "Set those to NaN."
        )
        if record.axis.kind == "scalar":
            raise FateError(f"fpc() takes curves, and {name!r} is one number a subject.")
        if isinstance(record, Visits):
            record = record.tidied(name, self._notes)
            if len(record.values) == record.n * len(pd.unique(record.time)):
                record = record.table()
        if isinstance(record, Visits) or np.isnan(record.values).any():
            partial = (
                len(record) if isinstance(record, Visits) else np.isnan(record.values).any(1).sum()
            )
            record = smooth_subjects(record, None, "gcv", "constant")[0]
            self._notes.add(
                f"fpc({name}): {count(partial, 'curve')} had gaps or irregular times, so all were "
                "smoothed (B-splines, GCV) and held level beyond their first and last visits."
            )
        return CurveCovariate(record.values, spacing(record.grid))


def holds_numbers(column: pd.Series) -> bool:
    """Whether a column is numbers, in any type, or a curve in each cell."""
    try:
        columns.numbers(column, "")
    except FateError:
        return read.is_fdata(column.array) or any(map(np.ndim, column.dropna().iloc[:1]))
    return True


def _same_layout(a: Record, b: Record) -> bool:
    if isinstance(a, Table) and isinstance(b, Table):
        return _same_axis(a, b) and rounding.same_grid(a.grid, b.grid)
    if isinstance(a, Visits) and isinstance(b, Visits):
        same_visits = np.array_equal(a.subject, b.subject) and rounding.same_grid(a.time, b.time)
        return _same_axis(a, b) and same_visits
    return False


def _same_axis(a: Record, b: Record) -> bool:
    if a.axis.style == b.axis.style == "ranked":
        return a.axis.names == b.axis.names
    return a.axis.origin == b.axis.origin and a.axis.shares_unit(b.axis)
