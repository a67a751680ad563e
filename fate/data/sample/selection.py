"""`subset=`: the subjects to use."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from fate._errors import FateError, Notes, count, listing
from fate.data.sample import align
from fate.data.sample.baseline import Baselines
from fate.data.sample.functionals import one_a_subject
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Call
from fate.data.sample.subjects import Subjects
from fate.data.sample.variables import subject_values
from fate.formula import columns
from fate.formula.translate import Translator


def selection(
    call: Call, subjects: Subjects, read_curves: Callable[[Call], CurveSource]
) -> pd.Series:
    """Whether each subject is in the subset, as a Series of "boolean", which may be missing."""
    subset = call.options.subset
    if subset is None:
        return pd.Series(np.ones(len(subjects), dtype=bool), dtype="boolean")
    if isinstance(subset, str):
        values = _evaluated(subset, call, subjects, read_curves)
    else:
        values = align.per_subject(subjects, subset, "subset=")
    if values.ndim == 1:
        values = columns.unfactored(values)
    if values.ndim != 1 or not values.dropna().isin([0, 1]).all():
        raise FateError(
            "subset= takes a condition such as 'age > 50', or true or false for each subject. For "
            "a list of ids, write 'id %in% chosen'."
        )
    if not (is_in := values.astype("boolean")).any():
        raise FateError(f"subset= holds none of the {count(len(subjects), 'subject')}.")
    return is_in


def _evaluated(
    text: str, call: Call, subjects: Subjects, read_curves: Callable[[Call], CurveSource]
) -> pd.Series:
    """It has its own translator, so that a `baseline()` in it takes no time from the outcome."""
    translator = Translator(call.translator.columns, call.translator.scope)
    expression, of_curves = translator.expression(text), {}
    if not expression.variables:
        raise FateError(f"subset={text!r} names no variable. It should read like 'age > 50'.")
    if translator.baselines or translator.functionals:
        source = read_curves(replace(call, translator=translator, notes=Notes()))
        of_curves = Baselines(source, subjects.labels, translator, Notes()).values
        of_curves |= one_a_subject([expression], source, translator)
    values, varies = subject_values(expression, subjects, of_curves, translator, call.notes)
    if len(varies):
        raise FateError(
            f"subset= picks whole subjects, and {text!r} changes within "
            f"{count(len(varies), 'subject')}, such as {listing(varies[:1])}. For its value at the "
            "first visit, use baseline(). To keep some visits, take those rows of the table."
        )
    return values
