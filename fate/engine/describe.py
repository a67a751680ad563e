"""A fit in words: the summary's header, and the notes on its method."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fate._errors import listing
from fate.data.curves.splines import Smoothing
from fate.data.sample.factorial import Factorial
from fate.engine.fit import Fit
from fate.engine.protocol import Description, Fitted
from fate.engine.run import estimate
from fate.estimates.context import Context
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.formula import guesses
from fate.inference.units import Strata
from fate.learners.protocols import UNUSED, Learner

_ARMS_LISTED = 4  # for more combinations, the header gives the range of their sizes
_NONE = "no covariates"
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
    """The header's first rows. `unadjusted` is the estimator's name if there are no covariates."""
    sample, plan = fitted.split.sample, fitted.split.plan
    estimator = _ESTIMATORS[plan.estimator]
    if plan.estimand == "overlap" and plan.estimator == "dr":
        estimator = "augmented IPW"
    if plan.hajek:
        estimator += ", Hajek"
    if not sample.adjusted and all(map(_is_built_in, fitted.nuisances().learners.values())):
        estimator = unadjusted
    estimand = _ESTIMANDS[plan.estimand] if sample.arms > 1 else "mean"
    return {"Estimand": estimand, "Estimator": estimator}


def model_names(fitted: Fitted[Any]) -> dict[str, str]:
    """Each learner's usual name in the header, by role."""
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
    """The standard errors' name, for a design whose regression has a row a subject."""
    sample = fitted.split.sample
    return "CR2" if sample.subjects.clusters < sample.n else "HC2"


def header_order(arms: int) -> Sequence[int]:
    return [1, 0] if arms == 2 else range(arms)


def describe(fit: Fit, curves: Sequence[Curve]) -> JointEstimates:
    """The effect's curves as users see them, with the header and the notes."""
    context = _context(fit).with_notes(*_between_splits(fit, curves[0]))
    return JointEstimates(fit.design.arranged(fit.sample, curves), context)


def _context(fit: Fit) -> Context:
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
    if fit.plan.estimand == "overlap":
        notes.append(
            "The overlap estimand is defined by the propensity, so it needs that model to be "
            "right: it is not doubly robust."
        )
    covariates, adjustment = _adjustment(fit, parts[0])
    no_variance, caveat = _variance(fit)
    if last := f"{adjustment} {caveat}".strip():
        notes.append(last)
    return Context(
        subjects=sample.subjects,
        draws=fit.plan.draws,
        seed=fit.plan.seed,
        quantity=parts[0].effect if sample.treated else parts[0].mean.capitalize(),
        method=method,
        data=_data_rows(fit, parts),
        covariates=covariates,
        notes=tuple(notes),
        arguments=_arguments(fit, parts[0]),
        no_variance=no_variance,
        zero_is_null=sample.treated,
    )


def _arguments(fit: Fit, description: Description) -> dict[str, str]:
    """What `pool()` compares. Weights that name no column could be any, so they are left out."""
    plan, sample = fit.plan, fit.sample
    models = {f"{role}_model": model.name for role, model in vars(plan.learners).items() if model}
    weights = ", ".join(sample.subjects.columns.get("weights", ["None"]))
    return models | {
        "estimator": plan.estimator,
        "normalize": f"{plan.hajek}",
        "dropout": plan.dropout,
        "smooth": ", ".join(f"{panel.smoothing.method}" for panel in sample.panels),
        "formula": "adjusted" if _is_adjusted(fit, description) else "unadjusted",
        **({"weights": weights} if weights else {}),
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
    sample, plan, subjects = fit.sample, fit.plan, fit.sample.subjects
    columns, blocks = subjects.columns, subjects.blocks
    rows = {f"{subjects.noun.capitalize()}s": f"{sample.n:,}"}
    is_person = any(map(guesses.names_a_person, columns.get("cluster", ())))
    clusters_are_people = is_person and not blocks and subjects.clusters < sample.n
    if clusters_are_people:
        people = _counted(subjects.clusters, columns["cluster"])
        rows = {"Subjects": people, "Recordings": f"{sample.n:,}"}
    if blocks:
        rows = {"Units": _counted(len(blocks.labels), blocks.columns)} | rows
    if sample.arms > _ARMS_LISTED and isinstance(subjects.treatment, Factorial):
        ends = dict.fromkeys([sample.sizes.min(), sample.sizes.max()])
        rows["Per arm"] = f"{' to '.join(f'{size:,}' for size in ends)}, in {sample.arms} arms"
    elif sample.arms > 1:
        rows["Per arm"] = ", ".join(
            f"n({_short(subjects.levels[a])})={sample.sizes[a]:,}"
            for a in header_order(sample.arms)
        )
    rows |= _joined(fit, [part.counts for part in parts])
    rows |= fit.design.estimated_rows(fit.fitted[0])
    if subjects.subset:
        rows["Subset"] = subjects.subset
    rows["Dropped"] = f"{len(sample.dropped):,}"
    if "cluster" in columns and not clusters_are_people:
        rows["Clusters"] = _counted(subjects.clusters, columns["cluster"])
    if isinstance(subjects.dependence, Strata):
        rows["Strata"] = _counted(len(subjects.dependence.sizes), columns["strata"])
    if "serial" in columns:
        rows["Series"] = _counted(subjects.clusters, columns["serial"])
    if "weights" in columns:
        rows["Weights"] = ", ".join(columns["weights"]) or "given"
    folds = fit.splits[0].folds.count
    if parts[0].has_folds:
        rows["Folds"] = "none" if folds == 1 else f"{folds}"
    if plan.repeats > 1:
        rows["Folds"] += f", {plan.repeats} repeats"
    if "strata" in columns or "serial" in columns:
        rows["Std errors"] = "for a series" if "serial" in columns else "by stratum"
    elif fit.plan.fitted_once:
        rows |= _joined(
            fit, [{"Std errors": p.standard_errors} if p.standard_errors else {} for p in parts]
        )
    random_folds = folds > 1 and "serial" not in columns and plan.fold_labels is None
    if random_folds or fit.uses_flexible_learner:
        rows["Seed"] = f"{plan.seed}"
    if any(panel.axis.dimensions == 1 for panel in sample.panels):
        methods = (panel.smoothing.method or "none" for panel in sample.panels)
        rows["Smoothing"] = "; ".join(dict.fromkeys(methods))
    return rows


def _missingness_note(fit: Fit, parts: Sequence[Description]) -> str:
    conditions = []
    if _is_adjusted(fit, parts[0]):
        conditions.append("the covariates")
    if fit.sample.arms > 1:
        conditions.append("the arm")
    conditions += dict.fromkeys(name for part in parts for name in part.missing_given)
    listed = " and ".join(filter(None, [", ".join(conditions[:-1]), *conditions[-1:]]))
    given = f", given {listed}" if listed else ""
    caveat = ", as if everybody stayed alive" if parts[0].takes_death_for_dropout else ""
    return f"{parts[0].missingness}{given}{caveat}."


def _covariates(fit: Fit, description: Description) -> Sequence[str]:
    """Each model's covariates, as in a formula."""
    sample = fit.sample
    matrices = (
        sample.outcome_covariates if role == "outcome" else sample.propensity_covariates
        for role in fit.learners_used
    )
    return description.covariates or [
        " + ".join(term.label for term in each.columns_by_term()) or _NONE for each in matrices
    ]


def _is_adjusted(fit: Fit, description: Description) -> bool:
    return fit.sample.adjusted or bool(set(description.covariates) - {_NONE})


def _adjustment(fit: Fit, description: Description) -> tuple[str, str]:
    """The covariates that were used, as in a formula and as a sentence."""
    sums = _covariates(fit, description)
    formula = " | ".join(dict.fromkeys(sums))
    if not _is_adjusted(fit, description):
        return formula or _NONE, ""
    if len(set(sums)) <= 1:
        return formula, f"Adjusted for {formula}."
    return formula, (
        f"Adjusted for {sums[0]} in the outcome model, and for {sums[-1]} in the "
        f"{description.treatment_model}."
    )


def _variance(fit: Fit) -> tuple[str | None, str]:
    """Why there is no valid variance, or else a caveat on the one that is shown."""
    estimator, learners = fit.plan.estimator, fit.learners_used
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


def _counted(number: int, columns: Sequence[str]) -> str:
    """A count with the columns that it comes from, as in "12 (site)"."""
    return f"{number:,} ({', '.join(columns)})" if columns else f"{number:,}"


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


def _between_splits(fit: Fit, curve: Curve) -> list[str]:
    """A note on how far the first curve moves from one split into folds to the next."""
    if len(fit.splits) == 1:
        return []
    subjects = fit.sample.subjects
    contrast = subjects.treatment.contrasts()[0]
    values = [estimate(fit, [fitted], contrast)[0].values for fitted in fit.fitted[0]]
    spread = np.std(values, axis=0, ddof=1).mean()
    error = subjects.dependence.standard_error(curve.influence).mean()
    return [
        f"From one of the {len(values)} splits to the next, the estimate moves by {spread:.2g} (a "
        f"standard deviation), or {spread / (error or np.inf):.0%} of its standard error."
    ]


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
            s.weighting.propensity.stacking_weights for s in fit.splits if fit.plan.uses_propensity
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
