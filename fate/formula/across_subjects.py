"""Finds functions, such as `np.cumsum` and `.shift()`, that run from one subject into the next.

A formula's variable is one column, with all subjects' values end to end. A function of each value
alone, or of them all as `rank` and `mean` are, does not depend on their order. So if shuffling some
subjects' values changes the others' results, the function has taken those for neighbours.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Ints, Mask
from fate._errors import FateError, Notes
from fate.formula import syntax
from fate.formula.evaluate import evaluate, take
from fate.formula.factor_values import unwrapped
from fate.formula.translate import Expression, Translator


def refuse_across_curves(
    expression: Expression,
    values: Mapping[str, Any],
    result: Any,
    subject: Ints,
    translator: Translator,
) -> None:
    """Refuses such a function of the subjects' visits, or of the points of their curves."""
    if runs_across_subjects(expression, values, result, subject, translator):
        raise FateError(
            f"{expression.label!r} would run from one subject's values into the next's, because a "
            "formula sees all of them as one column. derivative(Y) and cumulative(Y) act on each "
            "curve. Compute anything else for each subject first: along an "
            "array's rows, as in np.gradient(curves, times, axis=1), or in a long table sorted by "
            "time, as in data.groupby('id')['y'].diff()."
        )


def warn_across_rows(
    expression: Expression,
    values: Mapping[str, Any],
    result: Any,
    translator: Translator,
    notes: Notes,
) -> None:
    """Warns of such a function of one value a subject, where neighbours may be meant."""
    subjects = np.arange(len(result) if isinstance(result, pd.Series) else 0)
    if runs_across_subjects(expression, values, result, subjects, translator):
        notes.warn(
            f"{expression.label!r} takes values from neighbouring subjects, so it depends on their "
            "order. If that is meant, make it a column of data. For a subject's own earlier visit, "
            "compute it within each subject."
        )


def runs_across_subjects(
    expression: Expression,
    values: Mapping[str, Any],
    result: Any,
    subject: Ints,
    translator: Translator,
) -> bool:
    """`result` is the expression's value, and `subject` says whose each row is."""
    if not isinstance(unwrapped(result), pd.Series) or syntax.ignores_order(
        expression.tree, translator.is_user_function
    ):
        return False

    def after_shuffling(is_shuffled: Mask) -> tuple[Ints, pd.Series]:
        rows = np.arange(len(subject))
        rows[is_shuffled] = np.random.default_rng(0).permutation(rows[is_shuffled])
        reordered = {name: take(value, rows, len(rows)) for name, value in values.items()}
        return rows, unwrapped(evaluate(expression, reordered, translator, Notes()))

    def mixes_subjects(is_shuffled: Mask) -> bool:
        rows, again = after_shuffling(is_shuffled)
        changes_the_others = not _same(before[~is_shuffled], again[~is_shuffled])
        stays_behind = _same(before, again) and not _same(
            before.iloc[rows], again
        )  # as a sort does
        return changes_the_others or (stays_behind and bool(values))

    before, is_odd = unwrapped(result), pd.factorize(subject)[0] % 2 == 1
    try:
        if not (mixes_subjects(is_odd) or mixes_subjects(~is_odd)):
            return False
        # A function that draws random numbers changes without any shuffle.
        return _same(before, after_shuffling(np.zeros_like(is_odd))[1])
    except FateError:  # it needs each subject's own values together, and so keeps them apart
        return False


def _same(first: pd.Series, second: pd.Series) -> bool:
    """Whether two results agree, up to the rounding of a sum that is taken in another order."""
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return np.array_equal(first.astype(str).fillna(""), second.astype(str).fillna(""))
    scale = np.abs(first[np.isfinite(first)]).max()
    return bool(np.allclose(first, second, 0, 1e-7 * np.nan_to_num(scale), equal_nan=True))
