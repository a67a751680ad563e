"""`missing="indicator"`: covariates with their gaps filled, and terms that mark the gaps.

Each factor is computed from the subjects who have it and filled afterwards, so that the gaps move
no spline's knots and no median. See White and Thompson (2005), Statistics in Medicine 24, 993.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count
from fate.formula import logic
from fate.formula.evaluate import take, unwrapped
from fate.formula.materialise import (
    MISSING,
    Evaluated,
    evaluate_factors,
    is_category,
    missing_rows,
)
from fate.formula.specification import Covariates
from fate.formula.translate import Expression, Translator


def fill(
    models: Sequence[Covariates],
    value_of: Callable[[str, Ints], Any],
    lacking: Mapping[str, Mask],
    weights: Floats,
    translator: Translator,
    notes: Notes,
) -> tuple[list[Covariates], Evaluated]:
    """The models with their markers, and each factor's value for all the subjects.

    `value_of` gives a variable for some of the subjects, and `lacking` says who is without it.
    """
    evaluated, gaps = {}, {}
    for factor in dict.fromkeys(factor for model in models for factor in model.factors):
        gap = np.zeros(len(weights), dtype=bool)
        for name in lacking.keys() & factor.required:
            gap |= lacking[name]
        if len(rows := np.flatnonzero(~gap)):
            values = {name: value_of(name, rows) for name in factor.variables}
            own = evaluate_factors([factor], values, len(rows), translator, notes)
            gap[rows] = missing_rows(own).get(factor.label, False)
        if gap.all():
            raise FateError(
                f"The covariate {factor.label!r} is missing for every subject, so there is nothing "
                "to fill in. Take it out of the formula."
            )
        evaluated[factor] = take(own[factor], np.flatnonzero(~gap[rows]), len(rows))
        if gap.any():
            evaluated[factor], gaps[factor] = _filled(evaluated[factor], gap, weights), gap
    if gaps:
        tally = "; ".join(f"{factor.label}: {gap.sum():,}" for factor, gap in gaps.items())
        notes.add(
            f"Kept {count(np.any([*gaps.values()], axis=0).sum(), 'subject')} with a missing "
            f"covariate ({tally}), by filling it in and marking them. That is valid in a "
            "randomised trial; elsewhere, confounding may remain."
        )
    marked = []
    for model in models:
        markers = _markers(model, gaps, evaluated)
        evaluated |= {marker: pd.Series(gap, dtype=float) for marker, gap in markers.items()}
        terms = sorted([*model.terms, *((marker,) for marker in markers)], key=len)
        labels = tuple(marker.label for marker in markers)
        marked.append(replace(model, terms=tuple(terms), markers=labels))
    return marked, evaluated


def own_level(column: pd.Series) -> pd.Series:
    """Labels, with a last level for those that are missing."""
    column = column.astype("category")
    if MISSING not in column.cat.categories:
        column = column.cat.add_categories(MISSING)
    return column.fillna(MISSING)


def _filled(value: Any, gap: Mask, weights: Floats) -> Any:
    """A value of the subjects outside `gap`, extended to all."""
    inner = unwrapped(value)
    if is_category(value):
        filled: Any = own_level(
            inner.astype("category").set_axis(np.flatnonzero(~gap)).reindex(range(len(gap)))
        )
    elif isinstance(inner, dict):
        filled = {key: _filled(part, gap, weights) for key, part in inner.items()}
    else:
        known = np.asarray(logic.number(inner), dtype=float)
        filled = np.empty((len(gap), *known.shape[1:]))
        filled[~gap], filled[gap] = known, np.average(known, axis=0, weights=weights[~gap])
        if isinstance(inner, pd.DataFrame):
            filled = pd.DataFrame(filled, columns=inner.columns)
        elif isinstance(inner, pd.Series):
            filled = pd.Series(filled)
    if isinstance(value, FactorValues):
        return FactorValues(filled, value.__formulaic_metadata__)
    return filled


def _markers(
    model: Covariates, gaps: Mapping[Expression, Mask], evaluated: Evaluated
) -> dict[Expression, Mask]:
    """One for each pattern of gaps, unless a factor's own level marks it already."""
    patterns: dict[bytes, list[Expression]] = {}
    for factor in (factor for factor in model.factors if factor in gaps):
        patterns.setdefault(gaps[factor].tobytes(), []).append(factor)
    markers = {}
    for first, *others in patterns.values():
        if not any((f,) in model.terms and is_category(evaluated[f]) for f in (first, *others)):
            # A marker that several variables share stays when a benchmark leaves one of them out.
            own = tuple(v for v in first.variables if all(v in f.variables for f in others))
            marker = Expression(f"is.na({first.label})", f"_marks({first.code})", own, ())
            markers[marker] = gaps[first]
    return markers
