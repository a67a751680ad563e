"""From the user's tables to a `Sample`, with one record of who is excluded."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count, listing
from fate._options import column_names
from fate.data.curves import ids, read, wide
from fate.data.guesses.review import review_input
from fate.data.sample import align, functionals, naming, predictors
from fate.data.sample.baseline import Baselines
from fate.data.sample.keep import ZERO_WEIGHT, Exclusions
from fate.data.sample.outcomes import CurveSource
from fate.data.sample.reader import Call, Reader
from fate.data.sample.sample import Aligner, AnalysisSet, Sample
from fate.data.sample.selection import selection
from fate.data.sample.subjects import Subjects
from fate.data.sample.variables import covariate_values, treatment_values
from fate.formula import columns
from fate.formula.evaluate import take
from fate.formula.indicator import fill, without_lopsided_markers
from fate.formula.materialise import evaluate_factors, materialise, missing_rows
from fate.formula.specification import Covariates, Specification, expressions, parse_covariates
from fate.formula.translate import Expression, mentioned, split


def build_sample(call: Call, reader: Reader) -> tuple[Sample, Aligner]:
    """The sample, and a function that puts values given one per subject in the sample's order."""
    formula = reader.unwrap(call)
    options, translator, notes = call.options, call.translator, call.notes
    outcomes = expressions(formula.outcomes, "an outcome", translator)
    treatments = expressions(formula.treatments, "a treatment", translator)
    if reader.needs_schedule and translator.functionals:
        raise FateError(
            f"{next(iter(translator.functionals))} mixes a subject's visits, and this design needs "
            "each on its own. Fit the curve itself, and ask the result for its derivative(), "
            "cumulative(), average() or peak()."
        )
    subjects, source, in_subset = _subjects_and_curves(call, reader, outcomes, treatments)
    all_terms, responses = _covariates(call, formula, treatments, source)
    parts = [predictors.split_off_curves(model, source) for model in all_terms]
    models, curve_terms = [model for model, _ in parts], [curves for _, curves in parts]
    factors = [factor for model in all_terms for factor in model.factors]
    if history := reader.read_treatment_history(call, source, treatments):
        treatments = ()
    right_side = [*treatments, *factors]
    curve_treatments = [factor for factor in treatments if predictors.is_curve(factor, source)]

    baselines = Baselines(source, subjects.labels, translator, notes)
    functionals.refuse_outcome_as_covariate(factors, source, baselines, translator)
    of_curves = baselines.values | functionals.one_a_subject(right_side, source, translator)
    curve_names = list(dict.fromkeys(name for model in models for name in model.curves))
    names = dict.fromkeys(v for model in models for v in model.variables if v not in curve_names)
    plain = [name for name in names if name not in of_curves]
    values = covariate_values(plain, subjects, translator, notes) | of_curves
    excluded, assigned = Exclusions(subjects.labels, reader.subject_noun, in_subset), {}
    for reason, mask in history.exclusions.items() if history else ():
        excluded.add(reason, mask)
    among = in_subset.to_numpy(bool, na_value=False)
    for factor in treatments:
        if factor in curve_treatments:
            excluded.add(f"missing {factor.label}", predictors.lacks_curve(factor, source))
            continue
        assigned[factor] = treatment_values(factor, subjects, of_curves, translator, notes, among)
        excluded.add(f"missing {factor.label}", assigned[factor].isna())
    fills, lacking = options.missing == "indicator", {}
    for name in (name for model in models for name in model.required):
        if name in curve_names:
            lacking[name] = ~source.has_curve(name)
        elif isinstance(values[name], pd.Series):
            lacking[name] = pd.isna(values[name].array)
    for name in (name for terms in curve_terms for term in terms for name in term.variables):
        if source.names_curve(name):
            lacking[name] = ~source.has_curve(name)
    for name, mask in lacking.items():
        # Whoever lacks a variable of the outcome has no outcome, so an indicator cannot keep them.
        if not fills or any(name in outcome.required for outcome in outcomes):
            excluded.add(f"missing {name}", mask)
    for label, column in reader.required(call, source).items():
        excluded.add(f"missing {label}", np.isnan(column))
    weights, groupings = _weights_and_groupings(call, subjects, excluded)

    kept = usable = excluded.kept(options.missing)

    def value_of(name: str, rows: Ints | slice = slice(None)) -> Any:
        if name in curve_names:
            return source.covariate(name, usable[rows])
        return take(values[name], usable[rows], len(subjects))

    if fills:
        lacking = {name: mask[kept] for name, mask in lacking.items()}
        models, evaluated = fill(models, value_of, lacking, weights[kept], translator, notes)
    else:
        factors = [factor for model in models for factor in model.factors]
        by_name = {name: value_of(name) for name in [*names, *curve_names]}
        evaluated = evaluate_factors(factors, by_name, len(usable), translator, notes)
        for label, mask in missing_rows(evaluated).items():
            excluded.add(f"missing {label}", mask, usable)
        kept = excluded.kept(options.missing)
        rows = np.searchsorted(usable, kept)
        evaluated = {factor: take(value, rows, len(usable)) for factor, value in evaluated.items()}
    dropped = _dropped(excluded, subjects, source, notes)

    labels = subjects.labels[kept]
    order = ids.canonical_order(labels)
    curves = {
        term.label: predictors.complete_curves(term, source, kept, notes)
        for term in dict.fromkeys([*curve_treatments, *curve_terms[0], *curve_terms[-1]])
    }
    if history:
        treatment = history.of(kept)
    elif curve_treatments:
        treatment = reader.read_curve_treatment(call, curve_treatments[0].label, curves)
    else:
        treatment = reader.read_treatment(call, assigned, kept, excluded.sentence())
    matrices = [materialise(model, evaluated, len(kept), notes) for model in models]
    if fills:
        pairs = zip(matrices, models, strict=True)
        matrices = [without_lopsided_markers(*pair, treatment.arm, notes) for pair in pairs]
    if any(curve_terms):
        smallest_arm, filled = int(np.bincount(treatment.arm).min()), lacking if fills else {}
        matrices = predictors.with_curves(matrices, curve_terms, curves, filled, smallest_arm)
    table, varying = _baseline_table(subjects, source, responses, kept)
    for name, column in of_curves.items():
        table[name] = column.iloc[kept].reset_index(drop=True)
    clusters, blocks = reader.read_dependence(call, groupings, kept, order)
    arguments = options.dependence | {"weights": options.weights}
    analysis_set = AnalysisSet(
        labels=labels,
        dependence=clusters,
        table=table,
        treatment=treatment,
        blocks=blocks,
        noun=reader.subject_noun,
        subset=_subset_text(options.subset),
        columns={name: column_names(v) for name, v in arguments.items() if v is not None},
    )
    sample = Sample(
        subjects=analysis_set,
        outcomes=reader.read_outcomes(call, source, baselines, kept, analysis_set),
        outcome_covariates=matrices[0],
        propensity_covariates=matrices[-1],
        weights=weights[kept] / weights[kept].mean(),
        order=order,
        dropped=dropped,
        varying=varying,
        responses=responses,
        fills=fills,
        formula=call.formula,
        curve_covariates={term.label: curves[term.label] for term in curve_terms[0]},
    )
    review_input(call, reader, sample, source, baselines, kept, right_side, values)
    return sample, partial(align.for_kept, subjects, kept)


def _subjects_and_curves(
    call: Call, reader: Reader, outcomes: Sequence[Expression], treatments: Sequence[Expression]
) -> tuple[Subjects, CurveSource, pd.Series]:
    options, translator = call.options, call.translator
    right = [name for factor in treatments for name in translator.readings(factor)]
    right += filter(str.isidentifier, split(call.formula.outcome_covariates, "+"))
    unknown = [
        name
        for name in right
        if name not in translator.baselines
        and name not in call.data.index.names
        and translator.scope.get(name, call.curves) is call.curves
    ]
    left = [name for outcome in outcomes for name in translator.readings(outcome)]
    curves = naming.for_right_side(call.curves, left, unknown, call.data)
    named = set(curves) if isinstance(curves, Mapping) else set()
    key = reader.key(call, treatments)
    data_holds_curves = curves is None or (
        bool(named)
        and bool(ids.present_in(call.data, [options.time]))
        and any(named.isdisjoint(translator.sources(outcome)) for outcome in outcomes)
    )
    subjects = Subjects.of(call.data, key, options.time, data_holds_curves, curves)
    taken = mentioned(call.formula.text, call.data.columns)
    if translator.calls_baseline(call.formula.text):  # it must find `Y_baseline` in the curve
        taken = frozenset(label for label in taken if not wide.names_baseline(label))
    to_visits: read.ToVisits = "always" if options.smooth == "visits" else None
    if options.smooth == "auto" and reader.needs_schedule:
        to_visits = "if irregular"
    layout = read.Layout(
        key, options.time, options.grid, taken, to_visits, reader.advice_without_schedule
    )

    def read_curves(call: Call, selected: Mask) -> CurveSource:
        """`subset=` reads them too, with a translator of its own."""
        own = call.translator
        expressions = outcomes if own is translator else [own.expression(y.label) for y in outcomes]
        compute = partial(functionals.compute, call)
        return CurveSource(
            curves, expressions, subjects, layout, own, call.notes, compute, selected
        )

    everybody = np.ones(len(subjects), dtype=bool)
    in_subset = selection(call, subjects, partial(read_curves, selected=everybody))
    return subjects, read_curves(call, in_subset.to_numpy(bool, na_value=False)), in_subset


def _subset_text(subset: Any) -> str:
    return "" if subset is None else subset if isinstance(subset, str) else "given"


def _weights_and_groupings(
    call: Call, subjects: Subjects, excluded: Exclusions
) -> tuple[Floats, dict[str, pd.Series]]:
    """Everybody's weights, and their clusters, strata or places in a series, by option."""
    weights: Floats = np.ones(len(subjects))
    if call.options.weights is not None:
        weights = _weights(_column(subjects, call.options.weights, "weights"))
        excluded.add("missing weight", np.isnan(weights))
    groupings = {
        option: columns.covariate(_column(subjects, argument, option), call.notes)
        for option, argument in call.options.dependence.items()
    }
    for option, column in groupings.items():
        excluded.add(f"missing {option}", column.isna())
    excluded.add(ZERO_WEIGHT, weights == 0)
    return weights, groupings


def _dropped(
    excluded: Exclusions, subjects: Subjects, source: CurveSource, notes: Notes
) -> pd.DataFrame:
    no_row, no_curves = list(dict.fromkeys(source.unmatched_labels)), subjects.without_curves
    table = excluded.table({"no row in data": no_row, "no curves": no_curves}, notes)
    if no_curves:
        notes.add(f"Dropped {count(len(no_curves), 'id')} with no curves: {listing(no_curves, 3)}.")
    if no_row:
        notes.add(
            f"Dropped {count(len(no_row), 'curve')} with no row in data: {listing(no_row, 3)}."
        )
    return table


def _column(subjects: Subjects, argument: Any, option: str) -> pd.Series:
    """An option's value for each subject. Several columns give a label for each combination."""
    names = column_names(argument) if len(column_names(argument)) != len(subjects) else []
    parts = [align.per_subject(subjects, part, f"{option}=") for part in names or [argument]]
    if parts[0].ndim != 1 or (len(parts) > 1 and option in ("weights", "serial")):
        raise FateError(f"{option}= takes one column.")
    if len(parts) == 1:
        return parts[0].rename(names[0] if names else option)
    table = pd.concat(parts, axis=1, keys=names)
    codes, combinations = ids.read_ids(table, names)
    labels = pd.Series([", ".join(map(str, combination)) for combination in combinations])
    return labels.reindex(codes).reset_index(drop=True).rename(", ".join(names))


def _weights(column: pd.Series) -> Floats:
    weights = columns.numbers(column, "weights=")
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise FateError(
            f"weights= must be finite and not negative, but {count(bad.sum(), 'subject')} have "
            f"values such as {listing(weights[bad], 3)}."
        )
    return weights


def _covariates(
    call: Call, formula: Specification, treatments: Sequence[Expression], source: CurveSource
) -> tuple[list[Covariates], frozenset[Any]]:
    """Both models' covariates (one entry if shared), and the names that cannot be covariates."""
    options, translator, subjects = call.options, call.translator, source.subjects
    in_treatment = {name for factor in treatments for name in factor.variables}
    in_outcome, baseline = set(), set()
    for outcome in source.outcomes:
        variables = translator.readings(outcome)
        names = [name for name in variables if name in source.columns]
        curves = [name for name in names if source.find(name)[0].axis.kind != "scalar"]
        # In `Y - Y0`, the other variables are fair covariates. So is a curve's first value.
        for name in curves[:1] or names[:1] or variables[:1]:
            labels = source.columns.get(name, [])
            in_outcome |= {name, *labels}
            if name not in labels:
                baseline |= set(labels[:1])
    if both := in_treatment & in_outcome:
        raise FateError(f"{listing(both)} cannot be both the outcome and the treatment.")
    arguments = (
        *subjects.id,
        options.time,
        *options.dependence.values(),
        options.weights,
        options.fold_labels and options.folds,
        options.propensity_model,
        options.death,
    )
    reserved = {v.name for v in arguments if isinstance(v, pd.Series)}
    reserved |= {name for v in arguments for name in column_names(v)}
    reserved |= mentioned(options.death, ()) if isinstance(options.death, str) else set()
    reserved |= (
        in_treatment
        | in_outcome
        | {v for outcome in source.outcomes for v in translator.readings(outcome)}
    )
    reserved |= {name for factor in treatments for name in translator.sources(factor)}
    others = [
        name for name in subjects.data.columns if isinstance(name, str) and name not in reserved
    ]
    texts = dict.fromkeys([formula.outcome_covariates, formula.propensity_covariates])
    models = [parse_covariates(text, translator, others) for text in texts]
    used = {name for model in models for name in model.variables}
    constants = {
        name
        for name in in_treatment
        if name not in subjects.data.columns and np.ndim(translator.scope.get(name, [])) == 0
    }
    for role, names_used in (
        ("treatment", in_treatment - constants),
        ("outcome", in_outcome - baseline),
    ):
        if clash := sorted(used & names_used):
            raise FateError(
                f"{listing(clash)} belongs to the {role} and cannot also be a covariate. Take it "
                "out after the bar. (Each arm has its own outcome model, so interactions with "
                "the treatment are already there.)"
            )
    return models, frozenset((in_treatment - constants) | (in_outcome - baseline))


def _baseline_table(
    subjects: Subjects, source: CurveSource, responses: frozenset[Any], kept: Ints
) -> tuple[pd.DataFrame, frozenset[Any]]:
    """A copy of the columns that `by` and `project` may ask for later."""
    wide_curves = [labels for labels in source.columns.values() if len(labels) > 1]
    curves = responses | {label for labels in wide_curves for label in labels[1:]}
    table = subjects.data[[label for label in subjects.data.columns if label not in curves]]
    if subjects.subject_of_row is None:
        return table.take(kept).reset_index(drop=True).copy(), frozenset()
    at_baseline, varying = {}, set()
    for label, column in table.items():
        try:
            values, varies = subjects.baseline(column)
        except TypeError:  # cells that hold lists are of no use to either
            continue
        at_baseline[label] = values.iloc[kept].reset_index(drop=True)
        if len(varies):
            varying.add(label)
    return pd.DataFrame(at_baseline), frozenset(varying)
