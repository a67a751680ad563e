"""From the user's tables to a `Sample`, through one keep-mask."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import FateError, Notes, count, listing
from fate._options import Options, is_word, unused_option
from fate.data.curves import ids, read, wide
from fate.data.sample import align, hints, pretreatment
from fate.data.sample.baseline import Baselines
from fate.data.sample.dependence import dependence
from fate.data.sample.keep import ZERO_WEIGHT, Exclusions
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.panels import lifetimes_of, panels_of, times_and_statuses
from fate.data.sample.sample import Sample, Units
from fate.data.sample.subjects import Subjects
from fate.data.sample.variables import arms, covariate_values, treatment_values
from fate.data.times.plane import Plane
from fate.designs.dose.treatment import Dose
from fate.formula import columns, tables
from fate.formula.evaluate import take
from fate.formula.indicator import fill
from fate.formula.materialise import evaluate_factors, materialise, missing_rows
from fate.formula.matrix import DesignMatrix
from fate.formula.specification import Covariates, Specification, parse, parse_covariates
from fate.formula.translate import Translator, mentioned

Aligner = Callable[[Any, str], Any]


def build_sample(
    formula: str, data: Any, curves: Any, options: Options, scope: Mapping[str, Any], notes: Notes
) -> tuple[Sample, Aligner]:
    """Also returns a function that puts values given one per subject in the sample's order."""
    if not isinstance(formula, str):
        raise FateError("The first argument is the formula, as text such as 'Y ~ A | age + sex'.")
    data, key = tables.as_frame(data), ids.key_names(options.id)
    translator = Translator([*data.columns, *(k for k in key if k not in data.columns)], scope)
    spec = parse(formula, translator)
    named = set(curves) if isinstance(curves, Mapping) else set()
    holds_curves = curves is None or (
        bool(named)
        and any(named.isdisjoint(translator.sources(outcome)) for outcome in spec.outcomes)
    )
    subjects = Subjects.of(data, key, options.time, holds_curves, curves)
    taken = mentioned(formula, data.columns)
    if translator.calls_baseline(formula):  # without `Y_baseline`, it would read a later visit
        taken = frozenset(label for label in taken if not wide.names_baseline(label))
    layout = read.Layout(key, options.time, options.grid, taken)
    source = CurveSource(curves, spec.outcomes, subjects, layout, translator, notes)
    models, responses = _covariates(spec, source, subjects, options, translator)

    baselines = Baselines(source, subjects.labels, translator, notes)
    curve_names = list(dict.fromkeys(name for model in models for name in model.curves))
    names = dict.fromkeys(v for model in models for v in model.variables if v not in curve_names)
    plain = [name for name in names if name not in baselines.values]
    values = covariate_values(plain, subjects, translator, notes) | baselines.values
    out = Exclusions(subjects.labels)
    assigned = {}
    for one in spec.treatments:
        assigned[one] = treatment_values(one, subjects, baselines.values, translator, notes)
        out.add(f"missing {one.label}", assigned[one].isna())
    fills, lacking = options.missing == "indicator", {}
    for name in (name for model in models for name in model.required):
        if name in curve_names:
            lacking[name] = ~source.has_curve(name)
        elif isinstance(values[name], pd.Series):
            lacking[name] = pd.isna(values[name].array)
    for name, mask in lacking.items():
        # A marker of subjects who can have no outcome would leave nobody to stand in for them.
        if not fills or any(name in outcome.required for outcome in spec.outcomes):
            out.add(f"missing {name}", mask)
    ends = times_and_statuses(source, subjects, options) if spec.survival else {}
    for label, column in ends.items():
        out.add(f"missing {label}", np.isnan(column))
    weights: Floats = np.ones(len(subjects))
    if options.weights is not None:
        weights = _weights(_column(subjects, options.weights, "weights"))
        out.add("missing weight", np.isnan(weights))
    alike = {
        option: columns.covariate(_column(subjects, given, option), notes)
        for option, given in options.dependence.items()
    }
    for option, column in alike.items():
        out.add(f"missing {option}", column.isna())
    out.add(ZERO_WEIGHT, weights == 0)

    kept = usable = out.kept(options.missing)

    def value_of(name: str, rows: Ints | slice = slice(None)) -> Any:
        if name in curve_names:
            return source.covariate(name, usable[rows])
        return take(values[name], usable[rows], len(subjects))

    if fills:
        lacking = {name: mask[kept] for name, mask in lacking.items()}
        models, evaluated = fill(models, value_of, lacking, weights[kept], translator, notes)
    else:
        factors = [factor for model in models for factor in model.factors]
        known = {name: value_of(name) for name in [*names, *curve_names]}
        evaluated = evaluate_factors(factors, known, len(usable), translator, notes)
        for label, mask in missing_rows(evaluated).items():
            out.add(f"missing {label}", mask, usable)
        kept = out.kept(options.missing)
        rows = np.searchsorted(usable, kept)
        evaluated = {factor: take(value, rows, len(usable)) for factor, value in evaluated.items()}
    strangers = list(dict.fromkeys(source.strangers))
    dropped = out.table({"no row in data": strangers, "no curves": subjects.without_curves}, notes)
    if absent := subjects.without_curves:
        notes.add(f"Dropped {count(len(absent), 'id')} with no curves: {listing(absent, 3)}.")
    if strangers:
        notes.add(
            f"Dropped {count(len(strangers), 'curve')} with no row in data: "
            f"{listing(strangers, 3)}."
        )

    labels = subjects.labels[kept]
    order = ids.canonical_order(labels)
    dose, control = None, options.control
    if spec.dose_df:
        ((one, column),), assigned, control = assigned.items(), {}, None
        amounts = columns.numbers(column, f"The dose {one.label!r}")[kept]
        dose = Dose.of(one.label, amounts, spec.dose_df, options.control)
    treated, arm, levels = arms(assigned, kept, control, out.sentence(), notes)
    designs = [materialise(model, evaluated, len(kept), notes) for model in models]
    table, varying = _baseline_table(subjects, source, responses, kept)
    for name, column in baselines.values.items():
        table[name] = column.iloc[kept].reset_index(drop=True)
    units = Units(labels, dependence(alike, kept, order, notes), table, treated, arm, levels)
    sample = Sample(
        units,
        lifetimes_of(spec.survival, ends, kept, units, options, notes)
        if spec.survival
        else panels_of(
            source, baselines, kept, units, _for_dose(options) if dose else options, notes
        ),
        designs[0],
        designs[-1],
        weights[kept] / weights[kept].mean(),
        order,
        dropped,
        varying,
        responses,
        fills,
        dose,
    )
    for outcome, built in zip(source.outcomes, sample.panels, strict=False):
        if (
            treated
            and not spec.survival
            and not isinstance(built.record.axis, Plane)
            and baselines.end(outcome) == -np.inf
        ):
            pretreatment.note_unused(outcome, built.record, _numbers(values, kept, designs), notes)
    _note_layout(sample, subjects, kept, source, options, notes)
    return sample, partial(align.for_kept, subjects, kept)


def _for_dose(options: Options) -> Options:
    """Refuse what has no meaning for a dose. Its gaps are handled time by time."""
    if options.dropout == "history":
        raise FateError("dose() takes each time on its own, so it has no dropout='history'.")
    if options.estimator != "dr" or not is_word(options.dropout_model, "logit"):
        raise unused_option("estimator= or dropout_model=", "a dose's estimator has no weights")
    if options.estimand != "ate":
        raise unused_option("estimand=", "a dose is taken to have one effect on everybody")
    return replace(options, dropout="baseline")


def _numbers(
    values: Mapping[str, Any], kept: Ints, designs: list[DesignMatrix]
) -> Iterator[Floats]:
    """The numeric covariates of the kept subjects, as given and as coded."""
    for value in values.values():
        if isinstance(value, pd.Series) and value.dtype.kind in "biuf":
            yield columns.numbers(value, "")[kept]
    for design in designs:
        yield from design.matrix.T


def _note_layout(
    sample: Sample,
    subjects: Subjects,
    kept: Ints,
    source: CurveSource,
    options: Options,
    notes: Notes,
) -> None:
    """Warn where the rows may not be the independent subjects that they were taken for."""
    used = [*sample.responses, *(label for held in source.columns.values() for label in held)]
    if subjects.owner is not None and subjects.times is not None:
        skip = [*used, options.time]
        column = hints.shared_ids(subjects.data, subjects.id, subjects.owner, subjects.times, skip)
        if column is not None:
            notes.warn(
                f"Rows with one id and time differ in {column!r}, and were averaged. "
                + hints.wider_key(subjects.id, column)
            )
    if options.dependence:
        return
    if len(subjects.id) > 1:
        hints.note_if_nested(sample.units.labels, sample.arm, notes)
    elif not subjects.id and (
        sample.survival or all(p.record.axis.kind == "scalar" for p in sample.panels)
    ):
        arm = sample.arm if sample.arms > 1 else None
        hints.note_if_long(subjects.data.iloc[kept], arm, used, notes, survival=sample.survival)


def _column(subjects: Subjects, given: Any, option: str) -> pd.Series:
    names = isinstance(given, list) and 0 < len(given) < min(len(subjects), 5)
    if names or (values := align.per_subject(subjects, given, f"{option}=")).ndim != 1:
        combine = " Combine several with data.groupby([...]).ngroup()." * (option == "cluster")
        raise FateError(f"{option}= takes one column.{combine}")
    return values.rename(given if isinstance(given, str) else option)


def _weights(column: pd.Series) -> Floats:
    weights = columns.numbers(column, "weights=")
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise FateError(
            f"weights= must be finite and not negative, but {count(bad.sum(), 'subject')} have "
            f"values such as {listing(weights[bad], 3)}."
        )
    return weights


def _covariates(
    spec: Specification,
    source: CurveSource,
    subjects: Subjects,
    options: Options,
    translator: Translator,
) -> tuple[list[Covariates], frozenset[Any]]:
    """The covariates of both models (one entry if they share them), and what none may be."""
    treated = {name for one in spec.treatments for name in one.variables}
    banned, baseline = set(), set()
    for outcome in source.outcomes:
        names = [name for name in outcome.variables if name in source.columns]
        curves = [name for name in names if source.find(name)[0].axis.kind != "scalar"]
        # In `Y - Y0`, the other variables are fair covariates. So is a curve's first value.
        for name in curves[:1] or names[:1] or outcome.variables[:1]:
            held = source.columns.get(name, [])
            banned |= {name, *held}
            if name not in held:
                baseline |= set(held[:1])
    if both := treated & banned:
        raise FateError(f"{listing(both)} cannot be both the outcome and the treatment.")
    given = (*subjects.id, options.time, *options.dependence.values(), options.weights,
             options.fold_labels and options.folds, options.propensity_model)  # fmt: skip
    special = {getattr(v, "name", v) for v in given if isinstance(v, str | pd.Series)}
    special |= treated | banned | {v for outcome in source.outcomes for v in outcome.variables}
    special |= {name for one in spec.treatments for name in translator.sources(one)}
    others = [
        name for name in subjects.data.columns if isinstance(name, str) and name not in special
    ]
    texts = dict.fromkeys([spec.outcome_covariates, spec.propensity_covariates])
    models = [parse_covariates(text, translator, others) for text in texts]
    used = {name for model in models for name in model.variables}
    constants = {
        name
        for name in treated
        if name not in subjects.data.columns and np.ndim(translator.scope.get(name, [])) == 0
    }
    for role, names_used in (("treatment", treated - constants), ("outcome", banned - baseline)):
        if clash := sorted(used & names_used):
            raise FateError(
                f"{listing(clash)} belongs to the {role} and cannot also be a covariate. Take it "
                "out after the bar. (Each arm has its own outcome model, so interactions with "
                "the treatment are already there.)"
            )
    return models, frozenset((treated - constants) | (banned - baseline))


def _baseline_table(
    subjects: Subjects, source: CurveSource, responses: frozenset[Any], kept: Ints
) -> tuple[pd.DataFrame, frozenset[Any]]:
    """A copy of the columns that `by` and `project` may ask for later."""
    held = [labels for labels in source.columns.values() if len(labels) > 1]
    curves = responses | {label for labels in held for label in labels[1:]}
    table = subjects.data[[label for label in subjects.data.columns if label not in curves]]
    if subjects.owner is None:
        return table.take(kept).reset_index(drop=True).copy(), frozenset()
    first, varying = {}, set()
    for label, column in table.items():
        try:
            values, varies = subjects.baseline(column)
        except TypeError:  # cells that hold lists are of no use to either
            continue
        first[label] = values.iloc[kept].reset_index(drop=True)
        varying |= {label} if len(varies) else set()
    return pd.DataFrame(first), frozenset(varying)
