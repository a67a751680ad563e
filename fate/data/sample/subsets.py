"""Subgroups and projection terms, asked for after the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count, listing, no_column
from fate.data.sample.sample import Sample
from fate.formula import columns, indicator
from fate.formula.evaluate import evaluate, one_column, take
from fate.formula.materialise import evaluate_factors, materialise, missing_rows
from fate.formula.specification import parse_covariates
from fate.formula.translate import Translator, split
from fate.formula.treatment import plain_level

_MOST_GROUPS = 20


@dataclass(frozen=True)
class Subset:
    """Columns (n × k) to regress the scores on: groups' indicators, or a projection's terms."""

    level: Literal["group", "term"]
    matrix: Floats
    labels: Sequence[Any]
    words: Sequence[str]
    notes: Sequence[str]
    variables: Sequence[str]
    factors: Sequence[Ints]  # for each factor, each subject's level. Every level needs enough data.

    def without(self, reasons: Mapping[int, str]) -> Subset:
        """The other groups, and a note on each of these. Their subjects' rows are then zero."""
        kept = [j for j in range(len(self.labels)) if j not in reasons]
        notes = [f"{self.words[j]} is left out: {reason}." for j, reason in reasons.items()]
        if not kept:
            raise FateError(f"No group can be reported. {' '.join(notes[:3])} Merge some groups.")
        matrix = self.matrix[:, kept]
        return replace(
            self,
            matrix=matrix,
            labels=[self.labels[j] for j in kept],
            words=[self.words[j] for j in kept],
            notes=[*self.notes, *notes],
            factors=[np.where(matrix.any(axis=1), matrix.argmax(axis=1), len(kept))],
        )


def groups(sample: Sample, text: str, scope: Mapping[str, Any]) -> Subset:
    if not isinstance(text, str):
        raise FateError("by() takes a column's name, 'a:b' for two crossed, or an expression.")
    table, notes = sample.subjects.table, Notes()
    translator = Translator(table.columns, scope)
    crossed = [text] if text in table.columns else [t.strip("`") for t in split(text, "+:*")]
    if all(name in table.columns for name in crossed):
        values = _values(sample, crossed, crossed, translator, notes)
        keys, separator = pd.DataFrame(values), " ="
    else:
        expression = translator.expression(text)
        values = _values(sample, expression.variables, expression.required, translator, notes)
        computed = one_column(evaluate(expression, values, translator, notes), expression, sample.n)
        _refuse_missing(sample, text, computed.isna().to_numpy())
        keys, separator = pd.DataFrame({text: computed}), ":"
    for name in keys.columns[keys.isna().any()]:
        keys[name] = indicator.with_missing_level(keys[name])
    codes = keys.groupby(list(keys), observed=True).ngroup().to_numpy()
    first_rows = np.unique(codes, return_index=True)[1]
    if not 1 < len(first_rows) <= _MOST_GROUPS:
        raise FateError(
            f"{text!r} has {count(len(first_rows), 'value')}, and by() takes 2 to {_MOST_GROUPS} "
            "groups. For a number, cut it, as in by('age > 65'), or use project()."
        )
    by_group = [{name: plain_level(keys[name].iloc[row]) for name in keys} for row in first_rows]
    labels = [
        ":".join(map(str, key.values())) if len(key) > 1 else next(iter(key.values()))
        for key in by_group
    ]
    words = [
        ", ".join(f"{name}{separator} {value}" for name, value in key.items()) for key in by_group
    ]
    used = [name for name in values if name in table.columns]
    subset = Subset("group", np.eye(len(labels))[codes], labels, words, notes.texts, used, [codes])
    subset = subset.without(_too_small(sample, codes, len(labels)))
    return subset.without(sample.subjects.treatment.incomparable(subset.matrix))


def _too_small(sample: Sample, codes: Ints, levels: int) -> dict[int, str]:
    """The levels that can have no variance, each with the reason."""
    reasons = {}
    for j in range(levels):
        sizes = [
            sample.subjects.clusters_among((codes == j) & (sample.arm == arm))
            for arm in range(sample.arms)
        ]
        if min(sizes) < 2:
            arm = f" in arm {sample.subjects.levels[np.argmin(sizes)]!r}" if sample.arms > 1 else ""
            subjects = count(min(sizes), "independent subject")
            reasons[j] = f"it has {subjects}{arm}, and a variance needs two"
    return reasons


def terms(sample: Sample, text: str, scope: Mapping[str, Any]) -> Subset:
    if not isinstance(text, str):
        raise FateError("project() takes covariates as text, such as 'age + gender'.")
    notes, translator = Notes(), Translator(sample.subjects.table.columns, scope)
    adjusted = [name for name in translator.columns if name in _adjusted(sample)]
    covariates = parse_covariates(text.strip().removeprefix("~"), translator, adjusted)
    values = _values(sample, covariates.variables, covariates.required, translator, notes)
    if sample.fills:
        lacking = {v: c.isna().to_numpy() for v, c in values.items() if isinstance(c, pd.Series)}
        (covariates,), evaluated = indicator.fill(
            [covariates],
            lambda name, rows: take(values[name], rows, sample.n),
            lacking,
            sample.weights,
            translator,
            Notes(),
        )
        if gaps := [name for name in covariates.required if np.any(lacking.get(name))]:
            notes.add(f"{listing(gaps)}: filled in where missing, with a term for those subjects.")
    else:
        evaluated = evaluate_factors(covariates.factors, values, sample.n, translator, notes)
    for label, missing in missing_rows(evaluated).items():
        _refuse_missing(sample, label, missing)
    coded = materialise(covariates, evaluated, sample.n, notes)
    names, factors = list(coded.coefficient_names), []
    for label, factor in coded.factors.items():
        factors.append(factor.codes.astype(int))
        for j, reason in _too_small(sample, factors[-1], len(factor.categories)).items():
            level = plain_level(list(factor.categories)[j])
            raise FateError(
                f"The group {label} = {level!r} is too small: {reason}. Merge it with another."
            )
    matrix = np.column_stack([np.ones(sample.n), coded.matrix])
    used = [name for name in values if name in translator.columns]
    return Subset("term", matrix, names, names, notes.texts, used, factors)


def _adjusted(sample: Sample) -> set[str]:
    models = (sample.outcome_covariates, sample.propensity_covariates)
    return {name for model in models for term in model.terms for name in term.variables}


def _refuse_missing(sample: Sample, name: str, missing: Mask) -> None:
    if missing.any() and not sample.fills:
        raise FateError(
            f"{name!r} is missing for {count(missing.sum(), 'subject')} of the fit, such as "
            f"{listing(sample.subjects.labels[missing], 3)}. Fill it in (with a level such as "
            "'unknown', say), or fit again without those subjects."
        )


def _values(
    sample: Sample,
    names: Sequence[str],
    required: Sequence[str],
    translator: Translator,
    notes: Notes,
) -> dict[str, Any]:
    table, values = sample.subjects.table, {}
    for name in names:
        if name in sample.responses:
            raise FateError(
                f"{name!r} is the treatment or an outcome. Subgroups must be fixed before "
                "treatment; for the effect on the treated, use estimand='att'."
            )
        if name in table.columns:
            values[name] = column = columns.covariate(table[name], notes)
            if name in required:
                _refuse_missing(sample, name, column.isna().to_numpy())
        elif name in translator.baselines:
            available = [
                str(label) for label in table.columns if str(label).startswith("baseline(")
            ]
            raise FateError(
                f"{name} is not in the fit's formula. Add it to the covariates and fit again"
                + (f", or use {listing(available, quote=False)}." if available else ".")
            )
        elif np.isscalar(value := translator.scope.get(name)) or (
            isinstance(value, list | tuple) and len(value) != sample.n
        ):
            values[name] = value
        else:
            raise no_column(name, table.columns)
    used = [name for name in names if name in table.columns]
    if unadjusted := [name for name in used if name not in _adjusted(sample)]:
        notes.add(
            f"{listing(unadjusted)}: not in the formula, so not adjusted for. Such a variable must "
            "precede the treatment, and adding it to the formula usually narrows these bands."
        )
    if varying := [name for name in used if name in sample.varying]:
        notes.add(f"{listing(varying)}: varies within subjects, and the first visit was used.")
    return values
