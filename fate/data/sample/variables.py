"""The treatment and the covariates, one value a subject, from `data` or the caller's scope."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Ints, Mask
from fate._errors import FateError, Notes, count, listing, no_column
from fate._options import unused_option
from fate.data.curves import ids
from fate.data.sample import align
from fate.data.sample import rows as table_rows
from fate.data.sample.factorial import Crossed, Factorial
from fate.data.sample.subjects import Subjects
from fate.data.sample.treatment import Treatment
from fate.formula import columns, tables, treatment
from fate.formula.across_subjects import refuse_across_curves, warn_across_rows
from fate.formula.evaluate import evaluate, one_column, take
from fate.formula.translate import Expression, Translator


def covariate_values(
    names: Iterable[str], subjects: Subjects, translator: Translator, notes: Notes
) -> dict[str, Any]:
    values, varying = {}, []
    for name in names:
        if name in subjects.data.columns:
            values[name], varies = subjects.baseline(columns.covariate(subjects.data[name], notes))
            if len(varies):
                varying.append(f"{name!r} (in {len(varies):,})")
        else:
            values[name] = _from_scope(name, subjects, translator)
    if varying:
        missed, missed_text = subjects.missed_first_visit, ""
        if missed is not None and missed.any():
            missed_text = (
                f" They are missing for the {count(missed.sum(), 'subject')} who missed the "
                "first visit that most share, if their later values could differ."
            )
        notes.warn(
            f"These covariates vary within subjects, and each subject's first visit was used: "
            f"{listing(varying, 8, quote=False)}.{missed_text} To adjust time by time for a curve "
            "from before the treatment, name it in curves=."
        )
    return values


def _from_scope(name: str, subjects: Subjects, translator: Translator) -> Any:
    if name in subjects.data.index.names:
        return align.per_subject(subjects, name, repr(name))
    value = translator.scope.get(name)
    if value is None or callable(value) or type(value).__name__ == "module":
        raise no_column(name, subjects.data.columns)
    is_sequence = isinstance(value, np.ndarray | list | tuple) and np.ndim(value) > 0
    is_column = isinstance(tables.to_pandas(value), pd.Series)
    if not is_column and not (is_sequence and len(value) == len(subjects.parent or subjects)):
        return value  # a constant, such as a cut-off or a list of knots
    value = align.per_subject(subjects, value, repr(name))
    return columns.clean(value.rename(name)) if isinstance(value, pd.Series) else value


def arms(
    assigned: Mapping[Expression, pd.Series],
    kept: Ints,
    control: Any,
    dropped: str,
    notes: Notes,
    *,
    by_term: bool,
) -> Treatment:
    """The kept subjects' arms. `by_term` asks for main effects and interactions."""
    if not assigned:
        if control is not None:
            raise unused_option("control=", "the formula has no treatment")
        return Treatment(None, np.zeros(len(kept), dtype=int), ("all",))
    names, parts = [expression.label for expression in assigned], []
    for expression, reference in zip(assigned, treatment.controls(control, names), strict=True):
        column = assigned[expression].iloc[kept]
        reference = _control_of(expression, column, reference)
        parts.append(treatment.arms(column, expression.label, reference, dropped))
    arm, levels = treatment.crossed(parts, ":".join(names), notes, by_term=by_term)
    if len(names) == 1:
        return Treatment(names[0], arm, levels)
    return (Factorial if by_term else Crossed)(":".join(names), arm, levels, tuple(names))


def _control_of(expression: Expression, column: pd.Series, control: Any) -> Any:
    """The `control` argument, or else the level that `relevel` or `factor` put first."""
    ordered = columns.is_categorical(column) and not expression.is_variable
    return column.min() if control is None and ordered else control


def subject_values(
    expression: Expression,
    subjects: Subjects,
    baselines: Mapping[str, pd.Series],
    translator: Translator,
    notes: Notes,
    tidy: Callable[[pd.Series], pd.Series] = columns.clean,
    among: Mask | None = None,
) -> tuple[pd.Series, pd.Index]:
    """An expression that should be fixed for each subject, and the subjects in whom it is not.

    It is computed `among` some subjects, so that a `median()` or `scale()` in it is theirs.
    """
    rows, values = {}, {}
    fixed = True
    for name in expression.variables:
        if name in baselines:
            values[name] = baselines[name]
        elif name in subjects.data.columns:
            column = subjects.data[name].reset_index(drop=True)
            is_variable = expression.is_variable
            rows[name] = (
                columns.clean(column) if is_variable else columns.covariate(column, Notes())
            )
            values[name], varies = subjects.baseline(rows[name])
            fixed &= not len(varies)
        else:
            values[name] = _from_scope(name, subjects, translator)
    if not any(isinstance(value, pd.Series) for value in values.values()):
        raise no_column(expression.variables[0], subjects.data.columns)
    if not fixed:  # a dose may change between visits, where `dose > 0` does not
        values = {name: subjects.per_row(value) for name, value in values.items()} | rows
    if expression.is_variable:
        column = values[expression.label]
    else:
        is_used = pd.Series(np.ones(len(subjects), bool) if among is None else among)
        is_used = is_used if fixed else subjects.per_row(is_used).ne(False)
        used, size = np.flatnonzero(is_used), len(is_used)
        values = {name: take(value, used, size) for name, value in values.items()}
        column = one_column(evaluate(expression, values, translator, notes), expression, len(used))
        if fixed or subjects.subject_of_row is None:
            warn_across_rows(expression, values, column, translator, notes)
        else:
            subject = subjects.subject_of_row[used]
            refuse_across_curves(expression, values, column, subject, translator)
        column = column.set_axis(used).reindex(range(size))
        if column.dtype.kind == "f" and (failed := np.isinf(column).sum()):
            raise FateError(f"{expression.label!r} is infinite in {count(failed, 'row')}.")
    if column.dtype == "boolean":
        column = column.astype(object).astype(pd.CategoricalDtype([False, True], ordered=True))
    column = tidy(column.rename(expression.label))
    return (column, subjects.labels[:0]) if fixed else subjects.baseline(column)


def treatment_values(
    expression: Expression,
    subjects: Subjects,
    baselines: Mapping[str, pd.Series],
    translator: Translator,
    notes: Notes,
    among: Mask | None = None,
) -> pd.Series:
    if re.search(r"\bC\([^)]*,", expression.code):
        raise FateError("The treatment takes no contrasts. Name its reference with control=.")
    column, varies = subject_values(
        expression, subjects, baselines, translator, notes, treatment.labels, among
    )
    if len(varies):
        written = (
            columns.in_formula(expression.label) if expression.is_variable else expression.label
        )
        raise FateError(
            f"The treatment {expression.label!r} changes within {count(len(varies), 'subject')}, "
            f"such as {listing(varies[:1])}. If it starts during follow-up, write "
            f"onset({written}). "
            f"{table_rows.within_advice(subjects.id)}{_shared_ids(expression, subjects)} For the "
            "treatment at the first visit, use its baseline value, as in "
            f"baseline({columns.in_formula(expression.variables[0])})."
            f"{_as_curve(expression.variables[0], subjects)}"
        )
    return column


def _as_curve(name: str, subjects: Subjects) -> str:
    column = subjects.data.get(name)
    if column is None or column.dtype.kind not in "iuf" or column.nunique() <= treatment.MOST_ARMS:
        return ""
    return f" If it is an exposure curve, name it in curves=, as in curves={{{name!r}: data}}."


def _shared_ids(expression: Expression, subjects: Subjects) -> str:
    assert subjects.subject_of_row is not None and subjects.times is not None
    data = subjects.data
    names = [name for name in expression.variables if name in data.columns]
    values = ids.combined(*(pd.factorize(data[name])[0] for name in names))
    skip = [*subjects.id, *names]
    column = table_rows.tells_visits_apart(data, subjects.subject_of_row, subjects.times, skip)
    if column is None:
        column = table_rows.separating(data, subjects.subject_of_row, values, skip, rows=2)
    return table_rows.separating_advice(data, subjects.id, column)
