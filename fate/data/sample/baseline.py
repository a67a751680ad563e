"""`baseline(Y)`: each subject's value before treatment, and the times that then leave the curve."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError, Notes, count, listing
from fate.data.curves.records import Record, Table
from fate.data.sample.outcomes import CurveSource, holds_numbers
from fate.formula import columns
from fate.formula.across_subjects import refuse_across_curves
from fate.formula.evaluate import evaluate, one_column, undefined
from fate.formula.translate import Expression, Translator


class Baselines:
    """The `baseline()` calls that the translator has met. `values` has a column for each."""

    def __init__(
        self,
        source: CurveSource,
        labels: pd.Index,
        translator: Translator,
        notes: Notes,
        only: Collection[str] | None = None,
    ) -> None:
        self._source, self._labels = source, labels
        self._translator, self._notes = translator, notes
        self._ends: dict[str, float] = {}  # by variable, the last time that a baseline uses
        names = [name for name in translator.baselines if only is None or name in only]
        self.values = {name: self._read(name).rename(name) for name in names}

    def end(self, outcome: Expression) -> float:
        """The last time that a baseline takes from this outcome, or minus infinity."""
        column_names = [
            v for name in outcome.variables for v in self._source.columns.get(name, [name])
        ]
        return max(self._ends.get(name, -np.inf) for name in [*column_names, *outcome.variables])

    def _read(self, name: str) -> pd.Series:
        expression, all_subjects = self._translator.baselines[name].of, np.arange(len(self._labels))
        long_table = self._source.long_table(expression)
        record = (
            long_table[1] if long_table else self._source.reference_record(expression, all_subjects)
        )
        end = self._last_time(name, record)
        if long_table:
            frame, row_numbers = long_table
            early_rows = row_numbers.between(-np.inf, end)
            rows = frame.iloc[early_rows.values.astype(int)]
            column = in_rows(
                expression, rows, early_rows.subject, self._source, self._translator, self._notes
            )
            if column.dtype.kind in "biuf":
                values = self._mean(name, replace(early_rows, values=columns.numbers(column, name)))
            else:
                values = self._label(name, column, early_rows.subject)
        else:
            values = self._mean(
                name, self._source.outcome(expression, all_subjects, (-np.inf, end))
            )
        self._check_shared(name, record, len(values))
        for variable in expression.variables:
            if long_table or self._source.is_curve(variable):
                self._ends[variable] = max(end, self._ends.get(variable, -np.inf))
        return values.reindex(pd.RangeIndex(len(all_subjects)))

    def _last_time(self, name: str, record: Record) -> float:
        call = self._translator.baselines[name]
        if call.lag:
            raise FateError(f"{name} is for onset(), where each subject's baseline is their own.")
        if record.axis.dimensions == 0:
            raise FateError(
                f"baseline() takes curves or a column of a long table, and {call.of.label!r} is "
                "one number a subject. Write it without baseline()."
            )
        if call.until is None:
            return _first_time(record)
        end = float(record.axis.times([call.until], f"until= in {name}")[0])
        if end < _first_time(record):
            raise FateError(
                f"{name} has no time to read: the first is {record.axis.text(_first_time(record))}."
                " Give until= the last time before treatment."
            )
        return end

    def _check_shared(self, name: str, record: Record, n_with_baseline: int) -> None:
        """Refuse a first time at which at most half of the subjects have a value.

        The commonest first time is not used in its place, since it could follow the treatment.
        """
        call = self._translator.baselines[name]
        if isinstance(record, Table):
            n_observed = int(np.count_nonzero(~np.isnan(record.values).all(axis=1)))
        else:
            n_observed = len(np.unique(record.subject))
        if call.until is None and 2 * n_with_baseline <= n_observed:
            raise FateError(
                f"{name} needs a first time that most subjects share, and {n_with_baseline:,} of "
                f"{n_observed:,} have a value at {record.axis.text(_first_time(record))}. Name the "
                f"last time before treatment, as in {name[:-1]}, until=0), which averages all up "
                "to it."
            )

    def _mean(self, name: str, record: Record) -> pd.Series:
        """The mean over the times, of each subject who has a value."""
        visits = record.visits().tidied(name, self._notes)
        return pd.Series(visits.values).groupby(visits.subject).mean()

    def _label(self, name: str, column: pd.Series, subject: Ints) -> pd.Series:
        """Each subject's label at baseline, which must be the same in all their rows."""
        pairs = pd.DataFrame({"subject": subject, "label": column}).dropna().drop_duplicates()
        if len(ambiguous := pairs.subject[pairs.subject.duplicated()].unique()):
            raise FateError(
                f"{name} cannot average labels, and {count(len(ambiguous), 'subject')} "
                f"({listing(self._labels[ambiguous], 3)}) have several. Give it one visit, or a "
                "comparison such as baseline(stage == 'II', until=0)."
            )
        return pairs.label.set_axis(pairs.subject.to_numpy())


def _first_time(record: Record) -> float:
    return float((record.grid if isinstance(record, Table) else record.time).min())


def in_rows(
    expression: Expression,
    frame: pd.DataFrame,
    subject: Ints,
    source: CurveSource,
    translator: Translator,
    notes: Notes,
) -> pd.Series:
    """An expression, evaluated in each of these rows of a long table."""
    values = {v: translator.scope.get(v) for v in expression.variables}
    for v in (v for v in expression.variables if v in frame.columns):
        column = frame[v].reset_index(drop=True)
        as_curve = v in source.columns and holds_numbers(column)
        column = pd.Series(columns.numbers(column, v), name=v) if as_curve else column
        values[v] = columns.covariate(column, notes)
    column = one_column(evaluate(expression, values, translator, notes), expression, len(frame))
    refuse_across_curves(expression, values, column, subject, translator)
    if (failed := undefined(column, expression, values)).any():
        raise FateError(
            f"{expression.label} is infinite or undefined in {count(failed.sum(), 'row')}. "
            "Change it (log1p in place of log, say), or set those values to NaN."
        )
    return column
