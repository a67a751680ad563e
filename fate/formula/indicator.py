"""`missing="indicator"`: the missing-indicator method for covariates.

Each factor is computed from the subjects who have it and filled in afterwards, so that the filled
values move no spline's knots and no median. See White and Thompson (2005), Statistics in Medicine
24, 993.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count, listing
from fate.formula import logic
from fate.formula.evaluate import take
from fate.formula.factor_values import unwrapped, wrapped_like
from fate.formula.materialise import (
    MISSING,
    Evaluated,
    evaluate_factors,
    is_category,
    missing_rows,
)
from fate.formula.matrix import DesignMatrix
from fate.formula.specification import Covariates
from fate.formula.translate import Expression, Translator

# Rules of thumb. A marker is lopsided if enough subjects have it, but an arm has too few of them
# for a mean, and fewer than its share by that factor.
_ENOUGH_MARKED = 10
_FEW_MARKED = 5
_LOPSIDED = 4


def fill(
    models: Sequence[Covariates],
    value_of: Callable[[str, Ints], Any],
    lacking: Mapping[str, Mask],
    weights: Floats,
    translator: Translator,
    notes: Notes,
) -> tuple[list[Covariates], Evaluated]:
    """The models with missingness indicators added, and each factor's value for all the subjects.

    `value_of(name, rows)` gives a variable for the subjects `rows`, and `lacking[name]` marks the
    subjects for whom it is missing.
    """
    evaluated, missing_by_factor = {}, {}
    for factor in dict.fromkeys(factor for model in models for factor in model.factors):
        missing = np.zeros(len(weights), dtype=bool)
        for name in lacking.keys() & factor.required:
            missing |= lacking[name]
        if len(rows := np.flatnonzero(~missing)):
            values = {name: value_of(name, rows) for name in factor.variables}
            computed = evaluate_factors([factor], values, len(rows), translator, notes)
            missing[rows] = missing_rows(computed).get(factor.label, False)
        if missing.all():
            raise FateError(
                f"The covariate {factor.label!r} is missing for every subject, so there is nothing "
                "to fill in. Take it out of the formula."
            )
        evaluated[factor] = take(computed[factor], np.flatnonzero(~missing[rows]), len(rows))
        if missing.any():
            evaluated[factor], missing_by_factor[factor] = (
                _filled(evaluated[factor], missing, weights),
                missing,
            )
    if missing_by_factor:
        tally = "; ".join(
            f"{factor.label}: {missing.sum():,}" for factor, missing in missing_by_factor.items()
        )
        notes.add(
            f"Kept {count(np.any([*missing_by_factor.values()], axis=0).sum(), 'subject')} with a "
            f"missing covariate ({tally}), by filling it in and marking them. That is valid in a "
            "randomised trial; elsewhere, confounding may remain."
        )
    extended_models = []
    for model in models:
        indicators = _missingness_indicators(model, missing_by_factor, evaluated)
        evaluated |= {
            indicator: pd.Series(missing, dtype=float) for indicator, missing in indicators.items()
        }
        terms = sorted([*model.terms, *((indicator,) for indicator in indicators)], key=len)
        labels = tuple(indicator.label for indicator in indicators)
        extended_models.append(replace(model, terms=tuple(terms), markers=labels))
    return extended_models, evaluated


def with_missing_level(column: pd.Series) -> pd.Series:
    """The column as a categorical, in which missing values are a last level of their own."""
    column = column.astype("category")
    if MISSING not in column.cat.categories:
        column = column.cat.add_categories(MISSING)
    return column.fillna(MISSING)


def _filled(value: Any, missing: Mask, weights: Floats) -> Any:
    """Extend a factor to the subjects who lack it, by its weighted mean or a "missing" level."""
    values = unwrapped(value)
    if is_category(value):
        filled: Any = with_missing_level(
            values.astype("category")
            .set_axis(np.flatnonzero(~missing))
            .reindex(range(len(missing)))
        )
    elif isinstance(values, dict):
        filled = {key: _filled(part, missing, weights) for key, part in values.items()}
    else:
        observed = np.asarray(logic.number(values), dtype=float)
        filled = np.empty((len(missing), *observed.shape[1:]))
        filled[~missing], filled[missing] = (
            observed,
            np.average(observed, axis=0, weights=weights[~missing]),
        )
        if isinstance(values, pd.DataFrame):
            filled = pd.DataFrame(filled, columns=values.columns)
        elif isinstance(values, pd.Series):
            filled = pd.Series(filled)
    return wrapped_like(value, filled)


def _missingness_indicators(
    model: Covariates, missing_by_factor: Mapping[Expression, Mask], evaluated: Evaluated
) -> dict[Expression, Mask]:
    """One indicator for each pattern of missingness that no factor's "missing" level codes."""
    patterns: dict[bytes, list[Expression]] = {}
    for factor in (factor for factor in model.factors if factor in missing_by_factor):
        patterns.setdefault(missing_by_factor[factor].tobytes(), []).append(factor)
    indicators = {}
    for first, *others in patterns.values():
        if not any((f,) in model.terms and is_category(evaluated[f]) for f in (first, *others)):
            # An indicator belongs only to the variables that all its factors use. It then stays in
            # the model when a sensitivity benchmark leaves out just one of those factors.
            variables = tuple(v for v in first.variables if all(v in f.variables for f in others))
            indicator = Expression(f"is.na({first.label})", f"_marks({first.code})", variables, ())
            indicators[indicator] = missing_by_factor[first]
    return indicators


def without_lopsided_markers(
    covariates: DesignMatrix, model: Covariates, arm: Ints, notes: Notes
) -> DesignMatrix:
    """A model's covariates, less each marker that an arm has hardly anybody with.

    Those few would stand for the whole pattern, with huge weights. Markers overlap, so each one's
    subjects are counted by its residual sum of squares on the others.
    """
    markers = {
        term.label: covariates.matrix[:, columns[0]] > 0
        for term, columns in covariates.columns_by_term().items()
        if term.label in model.markers
    }
    markers |= {
        label: factor == MISSING
        for label, factor in covariates.factors.items()
        if MISSING in factor.categories
    }
    lopsided, shares = {}, np.bincount(arm) / len(arm)
    for label in reversed(list(markers)):
        others = np.array(
            [np.ones(len(arm)), *(m for name, m in markers.items() if name != label)]
        ).T
        sizes = np.array(
            [
                _residual_squares(markers[label][arm == a], others[arm == a])
                for a in range(len(shares))
            ]
        )
        is_short = sizes < np.minimum(_FEW_MARKED, shares * sizes.sum() / _LOPSIDED)
        if sizes.sum() >= _ENOUGH_MARKED and is_short.any():
            lopsided[label] = markers.pop(label)
    if not lopsided:
        return covariates
    notes.warn(
        f"Left out a marker of missing values ({listing(lopsided, quote=False)}), since an arm has "
        "hardly anybody with that pattern. Any confounding by it remains. Ask why it is missing: "
        "in a trial, that may follow the treatment."
    )
    matrix = covariates.matrix.copy()
    for term, columns in covariates.columns_by_term().items():
        if (marked := lopsided.get(term.label)) is not None:
            for column in columns:
                matrix[marked, column] = matrix[~marked, column].mean()
    factors = {label: f for label, f in covariates.factors.items() if label not in lopsided}
    return replace(DesignMatrix.of(matrix, covariates.names, covariates.terms), factors=factors)


def _residual_squares(y: Mask, x: Floats) -> float:
    return float(np.square(y - x @ np.linalg.lstsq(x, y * 1.0)[0]).sum())
