"""Curves on the formula's right-hand side: as covariates, time by time, or as the treatment."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count
from fate.data.curves.panel import Panel
from fate.data.curves.records import Table, Visits
from fate.data.sample.outcomes import CurveSource, same_axis
from fate.data.sample.sample import Sample
from fate.data.times import rounding
from fate.data.times.axis import trapezoid_weights
from fate.formula.functions import CurveCovariate, fpc
from fate.formula.matrix import DesignMatrix, Term
from fate.formula.specification import Covariates
from fate.formula.translate import Expression

# Rules of thumb: the propensity takes a component for so many in the smallest arm, up to a limit.
_SUBJECTS_PER_COMPONENT, _MOST_COMPONENTS = 25, 5
_IRREGULAR_GRID = 100  # the times on which irregular visits are laid out


def is_curve(expression: Expression, source: CurveSource) -> bool:
    return "fpc(" not in expression.code and any(map(source.names_curve, expression.variables))


def split_off_curves(model: Covariates, source: CurveSource) -> tuple[Covariates, list[Expression]]:
    """The model's other terms, and its curves."""
    of_curves = [term for term in model.terms if any(is_curve(f, source) for f in term)]
    for term in (term for term in of_curves if len(term) > 1):
        raise FateError(
            f"A curve stands alone among the covariates, and {':'.join(f.label for f in term)} is "
            "an interaction. For that, take the curve's components, as in fpc(name, 2)."
        )
    others = tuple(term for term in model.terms if term not in of_curves)
    return replace(model, terms=others), [term[0] for term in of_curves]


def lacks_curve(expression: Expression, source: CurveSource) -> Mask:
    names = filter(source.names_curve, expression.variables)
    return np.asarray(np.any([~source.has_curve(name) for name in names], axis=0))


def complete_curves(expression: Expression, source: CurveSource, kept: Ints, notes: Notes) -> Table:
    """Gaps are interpolated. A curve that is missing altogether gets the others' mean."""
    record = source.outcome(expression, kept, (-np.inf, np.inf), may_repeat=True)
    if isinstance(record, Visits):
        record = record.tidied(expression.label, notes)
        times = np.unique(record.time)
        if len(times) > 3 * np.bincount(record.subject).max():
            grid = np.linspace(times[0], times[-1], _IRREGULAR_GRID)
            table = Table(np.full((record.n, len(grid)), np.nan), grid, record.axis)
        else:
            table = record.table()
    else:
        table = record
    if not (gaps := np.isnan(values := table.values)).any():
        return table
    visits = record.visits()
    edges = np.searchsorted(visits.subject, np.arange(len(values) + 1))
    partial = np.flatnonzero(gaps.any(axis=1) & (np.diff(edges) > 0))
    if is_ordered := table.axis.dimensions == 1:
        for row in partial:
            own = slice(edges[row], edges[row + 1])
            values[row] = np.interp(table.grid, visits.time[own], visits.values[own])
    if len(partial):
        how = "interpolated, and held level at the ends" if is_ordered else "filled in with means"
        notes.add(f"{expression.label}: gaps in {count(len(partial), 'curve')} were {how}.")
    means = np.ma.masked_invalid(values).mean(axis=0).filled(0)
    return replace(table, values=np.where(np.isnan(values), means, values))


def with_curves(
    matrices: Sequence[DesignMatrix],
    expressions: Sequence[Sequence[Expression]],
    curves: Mapping[str, Table],
    lacking: Mapping[str, Mask],
    smallest_arm: int,
) -> list[DesignMatrix]:
    """Both models' covariates. The propensity takes each curve's leading components.

    The outcome model has one column for a curve, which `covariates_at` fills for each time.
    """
    outcome, propensity = matrices[0], matrices[-1]
    for expression in expressions[0]:
        label, values = expression.label, curves[expression.label].values
        stand_in = {label: values[:, values.var(axis=0).argmax()]}
        outcome = _extended(outcome, stand_in, Term(label, expression.variables, "curve"), lacking)
        if label not in outcome.names:
            raise FateError(
                f"The curve {label!r} is the same for all, or repeats another covariate. Take one "
                "out."
            )
    for expression in expressions[-1]:
        label, table = expression.label, curves[expression.label]
        k = min(smallest_arm // _SUBJECTS_PER_COMPONENT, _MOST_COMPONENTS, len(table.grid))
        if k:
            scores = fpc(CurveCovariate(table.values, trapezoid_weights(table.grid)), k)
            term = Term(f"fpc({label}, {k})", expression.variables, "curve")
            columns = {f"{term.label}[{j}]": score for j, score in scores.items()}
            propensity = _extended(propensity, columns, term, lacking)
    return [outcome, propensity]


def _extended(
    covariates: DesignMatrix, columns: Mapping[str, Floats], term: Term, lacking: Mapping[str, Mask]
) -> DesignMatrix:
    """The covariates with these columns, and a marker of those whose curve was filled in."""
    markers = {f"is.na({name})": lacking[name] * 1.0 for name in term.variables if name in lacking}
    extended = DesignMatrix.of(
        np.column_stack([covariates.matrix, *columns.values(), *markers.values()]),
        [*covariates.names, *columns, *markers],
        [*covariates.terms, *[term] * len(columns), *(Term(m, term.variables) for m in markers)],
    )
    return replace(extended, factors=covariates.factors)


def covariates_at(sample: Sample, panel: Panel, position: int) -> DesignMatrix:
    """The outcome model's at one of the panel's times."""
    covariates = sample.outcome_covariates
    if not sample.curve_covariates:
        return covariates
    matrix = covariates.matrix.copy()
    for j, label in enumerate(covariates.names):
        if table := sample.curve_covariates.get(label):
            (time,) = rounding.find(panel.grid[[position]], table.grid)
            if time < 0 or not same_axis(panel.axis, table.axis):
                raise FateError(
                    f"{label!r} is a curve, and lacks some of the times of {panel.name!r}, so it "
                    f"cannot adjust time by time. Write fpc({label}, 3) for its components."
                )
            matrix[:, j] = table.values[:, time]
    at_time = DesignMatrix.of(matrix, covariates.names, covariates.terms)
    return replace(at_time, factors=covariates.factors)
