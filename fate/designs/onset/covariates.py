"""The covariates that hold `baseline()`, and so have a value for each visit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import FateError, Notes
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Call
from fate.data.sample.variables import covariate_values
from fate.designs.onset.visits import Schedule, over_time
from fate.formula.evaluate import take
from fate.formula.materialise import evaluate_factors, materialise, missing_rows
from fate.formula.specification import parse_covariates
from fate.formula.translate import Baseline, Translator


@dataclass(frozen=True)
class VaryingCovariates:
    """Arrays are visits × subjects × columns, and NaN where a subject lacks any column."""

    names: tuple[str, ...]
    matrix: Floats
    basis: Floats  # uncorrelated columns of unit variance, with the same span
    last_values: frozenset[str]  # the variables whose latest value is among the covariates


def read_varying(
    text: str, call: Call, source: CurveSource, kept: Ints, schedule: Schedule
) -> VaryingCovariates:
    """The terms are coded once for all visits together, so that a spline has one set of knots."""
    translator = Translator(call.translator.columns, call.translator.scope)
    model, shape = parse_covariates(text, translator, ()), (len(schedule.times), len(kept))
    if not model.terms:
        return VaryingCovariates((), np.empty((*shape, 0)), np.empty((*shape, 0)), frozenset())
    subject = np.tile(kept, shape[0])
    plain = [name for name in model.variables if name not in translator.baselines]
    values = {
        name: take(value, subject, len(source.subjects))
        for name, value in covariate_values(plain, source.subjects, translator, call.notes).items()
    }
    for name, baseline in translator.baselines.items():
        values[name] = _at_each_visit(name, baseline, call, source, kept, schedule)
    lacking = [
        values[name].isna() for name in model.required if isinstance(values[name], pd.Series)
    ]
    rows = np.flatnonzero(~np.any([np.zeros(len(subject), bool), *lacking], axis=0))
    if not len(rows):
        raise FateError(f"No visit has all of {text!r}. Take out what is missing throughout.")
    values = {name: take(value, rows, len(subject)) for name, value in values.items()}
    evaluated = evaluate_factors(model.factors, values, len(rows), translator, call.notes)
    usable = np.flatnonzero(
        ~np.any([np.zeros(len(rows), bool), *missing_rows(evaluated).values()], 0)
    )
    evaluated = {factor: take(value, usable, len(rows)) for factor, value in evaluated.items()}
    coded = materialise(model, evaluated, len(usable), Notes())

    def by_visit(columns: Floats) -> Floats:
        stacked = np.full((len(subject), columns.shape[1]), np.nan)
        stacked[rows[usable]] = columns
        return stacked.reshape(*shape, -1)

    latest = (each.of.variables for each in translator.baselines.values() if not each.lag)
    last_values = frozenset(name for names in latest for name in names)
    return VaryingCovariates(
        coded.names, by_visit(coded.matrix), by_visit(coded.basis[:, 1:]), last_values
    )


def _at_each_visit(
    name: str, baseline: Baseline, call: Call, source: CurveSource, kept: Ints, schedule: Schedule
) -> pd.Series:
    """What `baseline()` would be for a start just after each visit, one visit after another."""
    if baseline.until is not None:
        raise FateError(
            f"Under onset(), {name} is the last visit before the start, and takes no until=. For "
            "the visit before that one, write lag=1."
        )
    expression = call.translator.expression(baseline.of.label)
    subject, time, column = over_time(call, source, expression, schedule.axis)
    visit, n = schedule.find(time), len(source.subjects)
    used = (visit >= 0) & column.notna().to_numpy()
    by_cell = column[used].groupby((visit[used] + baseline.lag) * n + subject[used])
    values = by_cell.mean() if column.dtype.kind in "biuf" else by_cell.last()
    cells = (np.arange(len(schedule.times))[:, None] * n + kept).ravel()
    return values.reindex(cells).reset_index(drop=True).rename(name)
