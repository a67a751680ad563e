"""Runs all the guesses on a call's input."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate.data.guesses import labels, pretreatment, readings
from fate.data.guesses.codes import warn_of_codes
from fate.data.guesses.grain import check_grain
from fate.data.sample.baseline import Baselines
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Call, Reader
from fate.data.sample.sample import Sample
from fate.formula import columns, syntax
from fate.formula.translate import Expression, Translator


def review_input(
    call: Call,
    reader: Reader,
    sample: Sample,
    source: CurveSource,
    baselines: Baselines,
    kept: Ints,
    right_side: Sequence[Expression],
    covariates: Mapping[str, Any],
) -> None:
    """`right_side` has the treatments and the covariates, and `covariates` the latter's values."""
    notes, translator = call.notes, call.translator
    for name, handled in _numeric_uses([*source.outcomes, *right_side], translator).items():
        if (values := _values(name, source, covariates, kept)) is not None:
            warn_of_codes(values, name, notes, handled)
    labels.warn_of_control(sample, call.options.control, notes)
    for outcome, panel in zip(source.outcomes, sample.panels, strict=False):
        if panel.axis.dimensions != 1:
            continue
        labels.warn_of_two_digit_years(panel, notes)
        labels.warn_of_dates_as_numbers(panel, notes)
        readings.warn_of_empty_curves(panel, sample.subjects.labels, notes)
        if sample.arms > 1 and baselines.end(outcome) == -np.inf:
            pretreatment.note_unused(
                outcome, panel.record, _numbers(sample, covariates, kept), notes
            )
    check_grain(sample, source, kept, call.options, reader, notes)


def _numeric_uses(
    expressions: Iterable[Expression], translator: Translator
) -> dict[str, set[float]]:
    """Each variable that is taken as a number, with the numbers that the formula names."""
    calls, uses = translator.baselines | translator.functionals, dict[str, set[float]]()
    for expression in expressions:
        tree = expression.tree
        as_factors = syntax.passed_to(tree, syntax.FACTOR_FUNCTIONS)
        for name in expression.variables if "NA" not in syntax.names(tree) else ():
            if name in calls:
                uses |= _numeric_uses([calls[name].of], translator)
            elif translator.alias(name) not in as_factors:
                handled = set(syntax.numbers(tree))
                uses[name] = uses.get(name, handled) & handled
    return uses


def _values(
    name: str, source: CurveSource, covariates: Mapping[str, Any], kept: Ints
) -> Floats | None:
    """A variable's numbers, if it has any."""
    if source.was_read(name):
        record, rows = source.find(name)
        return record.values if len(kept) == len(record) else record.take(rows[kept]).values
    subjects, column = source.subjects, covariates.get(name)
    if isinstance(column, pd.Series):
        column = column.iloc[kept]
    elif name in subjects.data.columns:
        is_kept = subjects.per_row(pd.Series(np.isin(np.arange(len(subjects)), kept)))
        column = columns.clean(subjects.data[name])[is_kept.eq(True).to_numpy()]
    else:
        return None
    return columns.numbers(column, name) if column.dtype.kind in "iuf" else None


def _numbers(sample: Sample, covariates: Mapping[str, Any], kept: Ints) -> Iterator[Floats]:
    """The numeric covariates of the kept subjects, as given and as coded."""
    for value in covariates.values():
        if isinstance(value, pd.Series) and value.dtype.kind in "biuf":
            yield columns.numbers(value, "")[kept]
    for coded in (sample.outcome_covariates, sample.propensity_covariates):
        yield from coded.matrix.T
