"""Computes the formula's functions of each subject's curve, and checks their use as covariates."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fate._errors import FateError, count
from fate.data.curves import functionals
from fate.data.curves.records import Record, Table, Visits, has_values
from fate.data.curves.smooth import smooth_subjects
from fate.data.guesses.gaps import review_gaps
from fate.data.sample.baseline import Baselines
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Call
from fate.formula.translate import Expression, Functional, Translator

_ALL_TIMES = -np.inf, np.inf


def compute(call: Call, source: CurveSource, name: str) -> Record:
    """The variable that a call such as `auc(Y)` is, with a row for each of the subjects."""
    functional, notes = call.translator.functionals[name], call.notes
    if functional.function == "derivative" and (exact := _exact_derivative(call, source, name)):
        return exact
    readings = _readings(call, source, functional)
    if not has_values(readings).any():
        raise FateError(f"In {name}, {functional.of.label!r} is missing for every subject.")
    low, high = limits = _limits(functional, readings)
    if functional.function == "derivative":
        result = functionals.derivative(readings, functional.order)
    elif functional.function == "cumulative":
        result = functionals.cumulative(readings, name, notes)
    else:
        if not low < high:
            raise FateError(f"In {name}, the start must come before the stop.")
        result = functionals.one_number(functional.function, readings, limits, name, notes)
    is_per_day = functional.function in ("derivative", "cumulative", "auc")
    if is_per_day and readings.axis.kind in ("date", "duration"):
        notes.add(f"{name} counts time in days.")
    if not has_values(result).any():
        times = readings.visits().time
        raise FateError(
            f"No subject has the readings that {name} needs. Their times run from "
            f"{readings.axis.text(float(times.min()))} to {readings.axis.text(float(times.max()))}."
        )
    if functional.is_curve:
        lost = count(_values_in(readings) - _values_in(result), "value")
    else:
        lost = count((has_values(readings) & ~has_values(result)).sum(), "subject")
    if not lost.startswith("0"):
        notes.add(f"{name} is missing for {lost}, for want of the readings that it needs.")
    review_gaps(functional, readings, limits, name, notes)
    return result


def _values_in(record: Record) -> int:
    return int(np.count_nonzero(~np.isnan(record.values)))


def _readings(call: Call, source: CurveSource, functional: Functional) -> Record:
    expression, everybody = source.from_labels(functional.of), np.arange(len(source.subjects))
    baselines = Baselines(
        source, source.subjects.labels, call.translator, call.notes, expression.variables
    )
    record = source.outcome(expression, everybody, _ALL_TIMES, baselines.values, may_repeat=True)
    if record.axis.dimensions != 1:
        kind = "a surface" if record.axis.dimensions else "one number a subject"
        raise FateError(
            f"{functional.function}() takes curves, and {functional.of.label!r} is {kind}. For a "
            "long table, give id= and time=."
        )
    return record.tidied(expression.label, call.notes) if isinstance(record, Visits) else record


def _exact_derivative(call: Call, source: CurveSource, name: str) -> Table | None:
    """That of a basis, or under `smooth="subject"` that of each subject's spline."""
    calls, order = call.translator.functionals, 0
    inner = functional = calls[name]
    while inner.function == "derivative":
        functional, order = inner, order + inner.order
        inner = calls.get(inner.of.label, replace(inner, function=""))
    curves = functional.of
    if curves.is_variable:
        record, rows = source.find(curves.label)
        if (basis := source.bases.get(curves.label)) is not None and isinstance(record, Table):
            values = basis.derivative(order=order)(record.grid)[:, :, 0]
            return replace(record, values=values).take(rows)
    if call.options.smooth != "subject":
        return None
    grids = (source.grid(each) for each in (name, *call.translator.sources(curves)))
    grid = next((grid for grid in grids if grid is not None), None)
    readings = _readings(call, source, functional)
    table, spline = smooth_subjects(readings, grid, call.options.penalty, order=order)
    source.splines[name] = spline
    if name not in (outcome.label for outcome in source.outcomes):  # those have the usual note
        call.notes.add(f"{name} is that of each subject's spline, with {spline.df:.1f} df.")
    return table


def _limits(functional: Functional, record: Record) -> tuple[float, float]:
    low, high = (
        default
        if limit is None
        else float(record.axis.times([limit], f"{functional.function}()")[0])
        for limit, default in zip((functional.start, functional.stop), _ALL_TIMES, strict=True)
    )
    return low, high


def one_a_subject(
    expressions: Iterable[Expression], source: CurveSource, translator: Translator
) -> dict[str, pd.Series]:
    """The values of these expressions' calls that give one number a subject."""
    names = dict.fromkeys(name for each in expressions for name in each.variables)
    return {
        name: pd.Series(source.find(name)[0].values[:, 0], name=name)
        for name in names
        if name in translator.functionals and not translator.functionals[name].is_curve
    }


def refuse_outcome_as_covariate(
    factors: Sequence[Expression], source: CurveSource, baselines: Baselines, translator: Translator
) -> None:
    """A covariate such as `average(Y, -3, 0)` must end where the outcome's own times begin."""

    def spans(expression: Expression, first: float) -> Iterator[tuple[str, float, float]]:
        for name in expression.variables:
            functional, limits = translator.functionals.get(name), (first, np.inf)
            baseline = translator.baselines.get(name)
            if baseline and translator.functionals.keys().isdisjoint(baseline.of.variables):
                continue
            if functional and not functional.is_curve:
                record = source.reference_record(source.from_labels(functional.of), np.arange(0))
                limits = _limits(functional, record)
            for variable in translator.sources(translator.variable(name)):
                if source.is_curve(variable):
                    yield variable, *limits

    if not translator.functionals:
        return
    used = [span for y in source.outcomes for span in spans(y, baselines.end(y))]
    for factor in factors:
        for variable, low, high in spans(factor, -np.inf):
            overlaps = any(variable == v and low < stop and high > start for v, start, stop in used)
            if overlaps and (variable not in factor.variables or len(factor.variables) > 1):
                raise FateError(
                    f"The covariate {factor.label!r} takes values of {variable!r} from the "
                    "outcome's own times, so it would adjust the effect away. Give both limits "
                    f"that keep them apart, or use baseline({variable})."
                )
