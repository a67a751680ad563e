"""Covariate terms: evaluated on the subjects in use, checked, and coded by formulaic."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError, FormulaicWarning
from formulaic.parser.types import Factor
from formulaic.parser.types import Term as FormulaicTerm

from fate._arrays import Mask, require_memory
from fate._errors import FateError, Notes, count, listing
from fate.formula import columns, logic, syntax
from fate.formula.across_subjects import warn_across_rows
from fate.formula.evaluate import evaluate, undefined
from fate.formula.factor_values import is_wrapped, unwrapped, wrapped_like
from fate.formula.matrix import DesignMatrix, Term
from fate.formula.specification import Covariates
from fate.formula.translate import Expression, Translator

# A fit's time grows with the square of its columns, and one factor can make thousands.
MOST_FACTOR_COLUMNS = 500
MISSING = "(missing)"  # the level of those who lack a factor, with missing="indicator"
# formulaic tells factors apart by their text alone. This character, which labels do not use, keeps
# a column named "1" from being taken for the intercept.
_KEY_PREFIX = "\N{OBJECT REPLACEMENT CHARACTER}"

Evaluated = dict[Expression, Any]


def evaluate_factors(
    factors: Sequence[Expression],
    values: Mapping[str, Any],
    n: int,
    translator: Translator,
    notes: Notes,
) -> Evaluated:
    """Each factor's value for n subjects, none of whom lacks a variable that it requires."""
    evaluated = {}
    for factor in dict.fromkeys(factors):
        if factor.is_variable and not isinstance(values[factor.variables[0]], pd.Series):
            raise FateError(
                f"The covariate {factor.label!r} must be one value per subject. For a curve, use "
                f"fpc({columns.in_formula(factor.label)}, 3)."
            )
        if syntax.basis_size(factor.tree) > MOST_FACTOR_COLUMNS:
            raise FateError(
                f"The term {factor.label!r} makes too many columns: the limit is "
                f"{MOST_FACTOR_COLUMNS}. Ask for fewer; 3 to 5 are usually enough."
            )
        value = evaluated[factor] = evaluate(factor, values, translator, notes)
        bare = unwrapped(value)
        parts = bare.values() if isinstance(bare, dict) else [bare]
        if any(np.shape(part)[:1] != (n,) for part in parts):
            raise FateError(f"The term {factor.label!r} must give one value a subject.")
        warn_across_rows(factor, values, bare, translator, notes)
        if isinstance(bare, pd.Series) and (failed := undefined(bare, factor, values)).any():
            raise _not_finite(factor.label, int(failed.sum()))
    return evaluated


def missing_rows(evaluated: Evaluated) -> dict[str, Mask]:
    """For each factor of one column, the subjects for whom its value is missing."""
    return {
        factor.label: pd.isna(unwrapped(value).array)
        for factor, value in evaluated.items()
        if isinstance(unwrapped(value), pd.Series)
    }


def materialise(covariates: Covariates, evaluated: Evaluated, n: int, notes: Notes) -> DesignMatrix:
    """Build the design matrix from the factors' values, none of which is missing."""
    if not covariates.terms:
        return DesignMatrix.of(np.empty((n, 0)), [], [])
    values = {factor: _for_coding(evaluated[factor]) for factor in covariates.factors}
    levels = {f: _levels(f, value) for f, value in values.items() if is_category(value)}
    _check_width(covariates, values, levels, n)
    matrix, names_by_term = _model_matrix(covariates.terms, values, n)

    names, terms, dropped = [], [], []
    for factors, column_names in zip(covariates.terms, names_by_term, strict=True):
        variables = tuple(dict.fromkeys(name for f in factors for name in f.variables))
        term = Term(_label(factors), variables)
        if len(factors) == 1 and factors[0] in levels:
            term = replace(term, kind="category")
        elif len(column_names) > 1:
            term = replace(term, kind="curve")
        names += column_names
        terms += [term] * len(column_names)
        if not column_names:
            dropped.append(term.label)
    if not np.isfinite(matrix.sum()):
        not_finite = ~np.isfinite(matrix)
        term = terms[int(not_finite.any(axis=0).argmax())]
        raise _not_finite(
            term.label, int(not_finite[:, [t == term for t in terms]].any(axis=1).sum())
        )

    coded = DesignMatrix.of(matrix, names, terms)
    dropped += [name for name in names if name not in coded.names]
    if dropped := [
        name for name in dropped if name not in covariates.markers and MISSING not in name
    ]:
        notes.add(
            f"Dropped as constant or collinear with earlier covariates: {listing(dropped, 8)}."
        )
    levels_by_label = {factor.label: categories for factor, categories in levels.items()}
    # A numeric column with two values counts as a factor too. Its first rows rule most out cheaply.
    for term, column in zip(coded.terms, coded.matrix.T, strict=True):
        if term.kind == "number" and len(set(column[:50])) <= 2 and len(pd.unique(column)) == 2:
            levels_by_label[term.label] = pd.Categorical(column)
    return replace(coded, factors=levels_by_label)


def _label(factors: Sequence[Expression]) -> str:
    return ":".join(factor.label for factor in factors)


def _for_coding(value: Any) -> Any:
    column = unwrapped(value)
    if not isinstance(column, pd.Series):
        return value
    if columns.is_categorical(column):
        column = column.cat.remove_unused_categories()
    return wrapped_like(value, column) if is_wrapped(value) else logic.number(column)


def is_category(value: Any) -> bool:
    if not isinstance(unwrapped(value), pd.Series):
        return False
    return is_wrapped(value) or value.dtype.kind == "O"


def _levels(factor: Expression, value: Any) -> pd.Categorical:
    levels = pd.Categorical(unwrapped(value))
    if len(levels.categories) > max(10, len(levels) / 3):
        raise FateError(
            f"{factor.label!r} has {len(levels.categories):,} levels among "
            f"{count(len(levels), 'subject')}, such as {listing(levels.categories[:3])}. If it is "
            "an id, take it out of the formula. If it is a number or a date, convert it with "
            "pd.to_numeric or pd.to_datetime, and name it without C() or factor()."
        )
    return levels


def _check_width(
    covariates: Covariates, values: Evaluated, levels: Mapping[Expression, pd.Categorical], n: int
) -> None:
    """Refuse, before it is allocated, a design matrix that categorical factors make too wide."""

    def width(factor: Expression, term: tuple[Expression, ...]) -> int:
        if factor in levels:
            # The reference level has no column if the model holds the term without this factor.
            n_levels, margin = len(levels[factor].categories), set(term) - {factor}
            has_margin = not margin or margin in map(set, covariates.terms)
            return n_levels - 1 if has_margin else n_levels
        value = unwrapped(values[factor])
        return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])

    widths = {term: math.prod(width(f, term) for f in term) for term in covariates.terms}
    categorical_widths = {
        term: size for term, size in widths.items() if not levels.keys().isdisjoint(term)
    }
    if (total := sum(categorical_widths.values())) > MOST_FACTOR_COLUMNS:
        widest = max(categorical_widths, key=categorical_widths.__getitem__)
        raise FateError(
            f"The design would take {8 * n * total / 2**30:,.2f} GB, because its factors make too "
            f"many columns: {total:,}, where the limit is {MOST_FACTOR_COLUMNS}. "
            f"{_label(widest)!r} makes {widths[widest]:,} of them. Merge rare levels, take "
            "interactions out, or adjust for what the levels differ in. (cluster= allows for "
            "dependence within a level, but does not adjust for it.)"
        )
    require_memory(4.0 * n * sum(widths.values()), "Take terms out of the formula.")


def _model_matrix(
    terms: Sequence[tuple[Expression, ...]], values: Evaluated, n: int
) -> tuple[np.ndarray, list[list[str]]]:
    """The coded columns, and their names by term. formulaic looks each factor up by its label."""
    keys: dict[str, Expression] = {}
    for factor in values:
        key = _KEY_PREFIX + factor.label
        keys[key if key not in keys else f"{_KEY_PREFIX}({factor.label})"] = factor
    lookup = {factor: Factor(key, eval_method="lookup") for key, factor in keys.items()}
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", FormulaicWarning)  # such as levels left out of C()
            formula = Formula(["1", *(FormulaicTerm([lookup[f] for f in term]) for term in terms)])
            matrix = formula.get_model_matrix(
                pd.DataFrame(index=pd.RangeIndex(n)),
                context={key: values[factor] for key, factor in keys.items()},
                output="numpy",
                na_action="ignore",
            )
        spec = matrix.model_spec
        labels = [name.replace(_KEY_PREFIX, "") for name in spec.column_names]
        names = [[labels[j] for j in spec.term_indices[term]] for term in spec.terms]
        return np.asarray(matrix, dtype=float)[:, 1:], names[1:]  # without the intercept
    except (FormulaicError, FormulaicWarning, ValueError, TypeError, KeyError) as error:
        if len(terms) > 1:
            for term in terms:  # raises for the first term that fails by itself
                _model_matrix([term], values, n)
        label, reason = " + ".join(map(_label, terms)), str(error).replace(_KEY_PREFIX, "")
        raise FateError(f"The formula's {label!r} could not be coded: {reason}") from None


def _not_finite(label: str, rows: int) -> FateError:
    return FateError(
        f"The term {label!r} is infinite or undefined in {count(rows, 'row')}. Change the term "
        "(log1p in place of log, say), or remove those rows."
    )
