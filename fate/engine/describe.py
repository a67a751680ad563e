"""A fit in words: the summary's header, and the notes on its method."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fate._errors import listing
from fate._options import column_names
from fate.data.curves.splines import Smoothing
from fate.data.sample.factorial import Factorial
from fate.engine.fit import Fit
from fate.engine.protocol import Description, Fitted
from fate.estimates.context import Context
from fate.formula import guesses
from fate.inference.units import Strata
from fate.learners.protocols import UNUSED, Learner

_ARMS_LISTED = 4  # for more combinations, the header gives the range of their sizes
_ESTIMANDS = {
    "ate": "ATE",
    "att": "ATT (treated)",
    "atc": "ATC (controls)",
    "overlap": "overlap-weighted",
}
_ESTIMATORS = {"dr": "doubly robust", "ipw": "IPW", "or": "outcome regression"}


def _is_built_in(learner: Learner) -> bool:
    """A stack of one built-in model counts too."""
    return learner.is_parametric or learner.name in ("logit", "probit")


def estimator_rows(fitted: Fitted[Any], *, unadjusted: str) -> dict[str, str]:
    """For a design's `describe`. `unadjusted` is what its estimator is with no covariates."""
    sample, options = fitted.split.sample, fitted.split.options
    estimator = _ESTIMATORS[options.estimator]
    if options.estimand == "overlap" and options.estimator == "dr":
        estimator = "augmented IPW"
    if options.hajek:
        estimator += ", Hajek"
    if not sample.adjusted and all(map(_is_built_in, fitted.nuisances().learners.values())):
        estimator = unadjusted
    estimand = _ESTIMANDS[options.estimand] if sample.arms > 1 else "mean"
    return {"Estimand": estimand, "Estimator": estimator}


def model_names(fitted: Fitted[Any]) -> dict[str, str]:
    """For a design's `describe`: each learner's usual name, by role."""
    sample, nuisances, names = fitted.split.sample, fitted.nuisances(), {}
    for role, learner in nuisances.learners.items():
        covariates = (
            sample.outcome_covariates if role == "outcome" else sample.propensity_covariates
        )
        names[role] = learner.name
        if _is_built_in(learner) and not covariates.names:
            names[role] = "no covariates"
        elif learner.name == "OLS" and nuisances.shared_slopes:
            names[role] = "OLS, shared slopes"
        elif learner.name == "known" and sample.arms == 2 and not np.ptp(learner.values[:, 1]):
            names[role] = f"known, {learner.values[0, 1]:.3g}"
        elif role == "propensity" and learner.name == "logit" and sample.arms > 2:
            names[role] = "multinomial logit"
    return names


def sandwich_name(fitted: Fitted[Any]) -> str:
    """For the `describe` of a design whose regression has a row a subject."""
    sample = fitted.split.sample
    return "CR2" if sample.subjects.clusters < sample.n else "HC2"


def header_order(arms: int) -> Sequence[int]:
    return [1, 0] if arms == 2 else range(arms)


def describe(fit: Fit) -> Context:
    sample, parts = fit.sample, [fitted.describe() for fitted in fit.first]
    method = _joined(fit, [part.estimator for part in parts])
    if comparison := sample.subjects.treatment.comparison:
        method["Contrast"] = comparison
    for role, name in _joined(fit, [part.models for part in parts]).items():
        method[f"{role.capitalize()} model"] = name

    notes = [*fit.notes.texts, *_stacking_notes(fit), *_learner_notes(fit)]
    notes += [_smoothing_note(f.outcome.name, f.smoothing) for f in fit.first if f.smoothing.method]
    if not all(outcome.complete for outcome in sample.outcomes):
        notes.append(_missingness_note(fit, parts))
    notes += dict.fromkeys(note for part in parts for note in part.notes)
    if fit.options.estimand == "overlap":
        notes.append(
            "The overlap estimand is defined by the propensity, so it needs that model to be "
            "right: it is not doubly robust."
        )
    covariates, adjustment = _adjustment(fit, parts[0].treatment_model)
    no_variance, caveat = _variance(fit)
    if last := f"{adjustment} {caveat}".strip():
        notes.append(last)
    return Context(
        subjects=sample.subjects,
        draws=fit.options.draws,
        seed=fit.options.seed,
        quantity=parts[0].effect if sample.treated else parts[0].mean.capitalize(),
        method=method,
        data=_data_rows(fit, parts),
        covariates=covariates,
        notes=tuple(notes),
        arguments=_arguments(fit),
        no_variance=no_variance,
        zero_is_null=sample.treated,
    )


def _arguments(fit: Fit) -> dict[str, str]:
    options, learners = fit.options, fit.learners
    models = {f"{role}_model": model.name for role, model in vars(learners).items() if model}
    return models | {
        "estimator": options.estimator,
        "normalize": f"{options.hajek}",
        "dropout": options.dropout,
        "smooth": f"{options.smooth}",
        "weights": "None"
        if options.weights is None
        else _source(options.weights).strip(" ()") or "given",
    }


def _joined(fit: Fit, rows_by_outcome: Sequence[Mapping[str, str]]) -> dict[str, str]:
    """Where the outcomes differ, a row has each text with the outcomes that it is true of."""
    outcomes_by_text: dict[str, dict[str, list[str]]] = {}
    for outcome, rows in zip(fit.sample.outcomes, rows_by_outcome, strict=True):
        for name, text in rows.items():
            outcomes_by_text.setdefault(name, {}).setdefault(text, []).append(outcome.name)
    return {
        name: "; ".join(
            text if len(outcomes) == len(rows_by_outcome) else f"{text} ({', '.join(outcomes)})"
            for text, outcomes in texts.items()
        )
        for name, texts in outcomes_by_text.items()
    }


def _data_rows(fit: Fit, parts: Sequence[Description]) -> dict[str, str]:
    sample, options, subjects = fit.sample, fit.options, fit.sample.subjects
    rows = {f"{options.subject_noun.capitalize()}s": f"{sample.n:,}"}
    is_person = any(map(guesses.names_a_person, column_names(options.cluster)))
    clusters_are_people = is_person and options.within is None and subjects.clusters < sample.n
    if clusters_are_people:
        people = f"{subjects.clusters:,}" + _source(options.cluster)
        rows = {"Subjects": people, "Recordings": f"{sample.n:,}"}
    if options.within is not None:
        rows = {"Units": f"{len(subjects.block_labels):,}" + _source(options.within)} | rows
    if sample.arms > _ARMS_LISTED and isinstance(subjects.treatment, Factorial):
        ends = dict.fromkeys([sample.sizes.min(), sample.sizes.max()])
        rows["Per arm"] = f"{' to '.join(f'{size:,}' for size in ends)}, in {sample.arms} arms"
    elif sample.arms > 1:
        rows["Per arm"] = ", ".join(
            f"n({_short(subjects.levels[a])})={sample.sizes[a]:,}"
            for a in header_order(sample.arms)
        )
    rows |= _joined(fit, [part.counts for part in parts])
    rows["Dropped"] = f"{len(sample.dropped):,}"
    if options.cluster is not None and not clusters_are_people:
        rows["Clusters"] = f"{subjects.clusters:,}" + _source(options.cluster)
    if isinstance(subjects.dependence, Strata):
        rows["Strata"] = f"{len(subjects.dependence.sizes):,}" + _source(options.strata)
    if options.serial is not None:
        rows["Series"] = f"{subjects.clusters:,}" + _source(options.serial)
    if options.weights is not None:
        rows["Weights"] = options.weights if isinstance(options.weights, str) else "given"
    folds = fit.splits[0].folds.count
    if parts[0].has_folds:
        rows["Folds"] = "none" if folds == 1 else f"{folds}"
    if options.repeats > 1:
        rows["Folds"] += f", {options.repeats} repeats"
    if options.strata is not None or options.serial is not None:
        rows["Std errors"] = "by stratum" if options.serial is None else "for a series"
    elif fit.variance.fitted_once:
        rows |= _joined(
            fit, [{"Std errors": p.standard_errors} if p.standard_errors else {} for p in parts]
        )
    random_folds = folds > 1 and options.serial is None and options.folds != "labels"
    if random_folds or fit.uses_flexible_learner:
        rows["Seed"] = f"{options.seed}"
    if any(panel.axis.dimensions == 1 for panel in sample.panels):
        methods = (panel.smoothing.method or "none" for panel in sample.panels)
        rows["Smoothing"] = "; ".join(dict.fromkeys(methods))
    return rows


def _missingness_note(fit: Fit, parts: Sequence[Description]) -> str:
    conditions = []
    if fit.sample.adjusted:
        conditions.append("the covariates")
    if fit.sample.arms > 1:
        conditions.append("the arm")
    conditions += dict.fromkeys(name for part in parts for name in part.missing_given)
    if not conditions:
        return f"{parts[0].missingness}."
    listed = " and ".join(filter(None, [", ".join(conditions[:-1]), conditions[-1]]))
    return f"{parts[0].missingness}, given {listed}."


def _adjustment(fit: Fit, treatment_model: str) -> tuple[str, str]:
    """The covariates that were used, as in a formula and as a sentence."""
    sample, sums = fit.sample, []
    for role in fit.learners_used:
        covariates = (
            sample.outcome_covariates if role == "outcome" else sample.propensity_covariates
        )
        sums.append(" + ".join(t.label for t in covariates.columns_by_term()) or "no covariates")
    formula = " | ".join(dict.fromkeys(sums))
    if not sample.adjusted:
        return formula or "no covariates", ""
    if len(set(sums)) <= 1:
        return formula, f"Adjusted for {formula}."
    return formula, (
        f"Adjusted for {sums[0]} in the outcome model, and for {sums[-1]} in the {treatment_model}."
    )


def _variance(fit: Fit) -> tuple[str | None, str]:
    """Why there is no valid variance, or else a caveat on the one that is shown."""
    estimator, learners = fit.options.estimator, fit.learners_used
    uncorrected = [
        role
        for role, learner in learners.items()
        if learner.is_flexible or (role == "outcome" and learner.is_given)
    ]
    if not uncorrected:
        return None, ""
    if estimator != "dr":
        known = " or known" if estimator == "ipw" else ""
        return (
            f"Point estimate only: estimator={estimator!r} has no valid variance unless the "
            f"{' and '.join(uncorrected)} model is built in{known}. Use estimator='dr'."
        ), ""
    full = "full " if learners.get("outcome", UNUSED).calibrated else ""
    return None, (
        f"The variance has no {full}nuisance correction for the {' or '.join(uncorrected)} model, "
        "so it holds when all models are close to right."
    )


def _short(level: object) -> str:
    return ",".join(map(str, level)) if isinstance(level, tuple) else str(level)


def _source(option: object) -> str:
    return f" ({', '.join(names)})" if (names := column_names(option)) else ""


def _smoothing_note(name: str, smoothing: Smoothing) -> str:
    how = {
        "gcv": "chosen by GCV",
        "reml": "a third of REML's",
        "user": "as given",
        None: "since no subject has the four visits that GCV needs",
    }[smoothing.chosen_by]
    what = "each subject's visits" if smoothing.method == "subject" else "the pooled visits"
    return (
        f"{name}: cubic B-splines through {what}, with {smoothing.df:.1f} degrees of freedom "
        f"(penalty {smoothing.penalty:.3g}, {how})."
    )


def _learner_notes(fit: Fit) -> list[str]:
    """The bias that `benchmarks/learners.py` shows for trees or FunGCN without an MLP."""
    members = {name.lower() for name in fit.learners_used.get("outcome", UNUSED).names}
    members -= {"ols", "ridge"}
    if members == {"fungcn"}:
        limitation = "FunGCN blurs a covariate's thresholds"
    elif members and members <= {"forest", "boosting"}:
        limitation = "Trees miss a smooth shape in three or more covariates at once"
    else:
        return []
    return [
        f"{limitation}, and the band does not show that bias. Compare with outcome_model='mlp'."
    ]


def _stacking_notes(fit: Fit) -> list[str]:
    nuisances = fit.nuisances
    weights = {
        "outcome": [
            fold.stacking_weights for each in nuisances for arm in each.outcome_fits for fold in arm
        ],
        "propensity": [
            s.propensity.stacking_weights for s in fit.splits if fit.options.uses_propensity
        ],
        "drop-out": [
            m.fit.stacking_weights for each in nuisances for m in each.missingness_fits if m.fit
        ],
    }
    for each in nuisances:
        for role, stacks_of_role in each.stacking_weights.items():
            weights[role] = [*weights.get(role, ()), *stacks_of_role]
    notes = []
    for role, learner in fit.learners_used.items():
        if stacks := [stack for stack in weights.get(role, ()) if stack is not None]:
            shares = zip(learner.names, np.mean(stacks, axis=0), strict=True)
            text = listing((f"{name} {share:.2f}" for name, share in shares), 20, quote=False)
            notes.append(f"Stacking weights of the {role} model, averaged over fits: {text}.")
    return notes
