"""A fit in words: the summary's header, and the notes on its method."""

from __future__ import annotations

import numpy as np

from fate._errors import listing
from fate.data.curves.splines import Smoothing
from fate.data.times.axis import Axis
from fate.designs.survival.censored_times import CensoredTimes
from fate.estimates.context import Context
from fate.inference.units import Strata
from fate.learners.resolve import is_flexible
from fate.nuisance.crossfit import CrossFit

_ESTIMANDS = {
    "ate": "ATE",
    "att": "ATT (treated)",
    "atc": "ATC (controls)",
    "overlap": "overlap-weighted",
}
_BUILT_IN = ("OLS", "ANCOVA", "Cox", "Poisson", "logit", "probit")
_ESTIMATORS = {"dr": "doubly robust", "ipw": "IPW", "or": "outcome regression"}


def describe(fit: CrossFit) -> Context:
    sample, options, units = fit.sample, fit.options, fit.sample.units
    history = any(panel.history for panel in sample.panels)
    kinds = ("history" if p.history else "baseline" for p in sample.panels if not p.complete)
    dropout = "/".join(dict.fromkeys(kinds))
    estimator = _ESTIMATORS[options.estimator] + (", Hajek" if options.hajek else "")
    if options.estimand == "overlap" and options.estimator == "dr":
        estimator = estimator.replace("doubly robust", "augmented IPW")
    if not sample.adjusted and all(model.name in _BUILT_IN for model in fit.models.values()):
        plain = "difference in means" if sample.arms > 1 else "sample mean"
        followed = any(panel.followed for panel in sample.panels)
        estimator = "Kaplan-Meier" if sample.survival else "unadjusted" if followed else plain
    method = {
        "Estimand": _ESTIMANDS[options.estimand] if sample.arms > 1 else "mean",
        "Estimator": estimator,
    }
    if dose := sample.dose:
        shape = "linear" if dose.df == 1 else f"spline, df={dose.df}"
        method = {"Dose": f"{dose.values.min():.4g} to {dose.values.max():.4g}, {shape}"}
        method["Left by covariates"] = f"{fit.splits[0].dose.left:.0%} of its variance"
        method["Estimator"] = "partially linear"
        if dose.df > 1:
            method["Contrast"] = f"{dose.name}: each vs {dose.control:g}"
    if sample.arms > 2:
        method["Contrast"] = f"{units.treatment}: each vs {units.levels[0]}"
    for role, learner in fit.models.items():
        design = sample.outcome_covariates if role == "outcome" else sample.propensity_covariates
        name = learner.name
        if name in _BUILT_IN and not design.names and not (role == "drop-out" and history):
            name = "no covariates"
        elif name in ("OLS", "ANCOVA") and all(panel.followed for panel in sample.panels):
            name = "mixed model" + ", shared slopes" * fit.shares_slopes
        elif name == "OLS" and fit.shares_slopes:
            name = "OLS, shared slopes"
        elif name == "known" and sample.arms == 2 and np.ptp(chance := learner.values[:, 1]) == 0:
            name = f"known, {chance[0]:.3g}"
        elif role == "propensity" and name == "logit" and sample.arms > 2:
            name = "multinomial logit"
        method[f"{role.capitalize()} model"] = name + (f", {dropout}" if role == "drop-out" else "")

    data = {"Subjects": f"{sample.n:,}"}
    order = [1, 0] if sample.arms == 2 else range(sample.arms)
    if sample.arms > 1:
        data["Per arm"] = ", ".join(
            f"n({_short(units.levels[a])})={sample.sizes[a]:,}" for a in order
        )
    if isinstance(panel := sample.panels[0], CensoredTimes):
        events = np.bincount(sample.arm, panel.events).astype(int)
        data["Events"] = ", ".join(f"{events[a]:,}" for a in order)
    data["Dropped"] = f"{len(sample.dropped):,}"
    if options.cluster is not None:
        data["Clusters"] = f"{units.clusters:,}" + _source(options.cluster)
    if isinstance(units.dependence, Strata):
        data["Strata"] = f"{len(units.dependence.sizes):,}" + _source(options.strata)
    if options.serial is not None:
        data["Series"] = f"{units.clusters:,}" + _source(options.serial)
    if options.weights is not None:
        data["Weights"] = options.weights if isinstance(options.weights, str) else "given"
    folds = fit.splits[0].folds.count
    data["Folds"] = (
        "none"
        if folds == 1
        else f"{folds}" + f", {options.repeats} repeats" * (options.repeats > 1)
    )
    if fit.once and not sample.survival:
        data["Std errors"] = (
            "CR2" if units.clusters < sample.n or any(p.followed for p in sample.panels) else "HC2"
        )
    if options.strata is not None or options.serial is not None:
        data["Std errors"] = "by stratum" if options.serial is None else "for a series"
    random = folds > 1 and options.serial is None and options.folds != "labels"
    if random or any(map(is_flexible, fit.models.values())):
        data["Seed"] = f"{options.seed}"
    smoothings = fit.smoothing
    if (
        any(type(p.record.axis) is Axis and p.record.axis.kind != "scalar" for p in sample.panels)
        and not sample.survival
    ):
        data["Smoothing"] = "; ".join(dict.fromkeys(s.method or "none" for s in smoothings))

    notes = [*fit.notes.texts, *_stack_notes(fit), *_learner_notes(fit)]
    notes += [
        _smoothing_note(p.name, s)
        for p, s in zip(sample.panels, smoothings, strict=True)
        if s.method
    ]
    if fit.gaps:
        given = ["the covariates"] * sample.adjusted + ["the arm"] * (sample.arms > 1)
        given += ["the dose"] * bool(sample.dose)
        given += ["earlier outcomes"] * history
        known = " and ".join(filter(None, [", ".join(given[:-1]), *given[-1:]]))
        notes.append(
            (
                "Censoring is taken as independent of survival"
                if sample.survival
                else "Unobserved values are taken as missing at random"
            )
            + f", given {known}" * bool(known)
            + "."
        )
    if sample.dose:
        notes.append("The dose's effect is taken to add to the covariates', alike for everybody.")
    if options.estimand == "overlap":
        notes.append(
            "The overlap estimand is defined by the propensity, so it needs that model to be "
            "right: it is not doubly robust."
        )
    designs = {"outcome": sample.outcome_covariates, "propensity": sample.propensity_covariates}
    used = {"outcome": "outcome" in fit.models, "propensity": len({*fit.models} - {"outcome"}) > 0}
    sums = {
        role: " + ".join(term.label for term in design.columns_by_term()) or "no covariates"
        for role, design in designs.items()
        if used[role]
    }
    covariates = " | ".join(dict.fromkeys(sums.values()))
    adjusted = f"Adjusted for {covariates}."
    if len(set(sums.values())) > 1:
        adjusted = (
            f"Adjusted for {sums['outcome']} in the outcome model, and for {sums['propensity']} "
            f"in the {'dose model' if sample.dose else 'weights'}."
        )
    no_variance, variance = _variance(fit)
    if last := " ".join([adjusted] * sample.adjusted + variance):
        notes.append(last)
    quantities = (
        ("Survival", "Survival difference") if sample.survival else ("Mean", "Treatment effect")
    )
    quantity = quantities[treated := sample.arms > 1 or bool(sample.dose)]
    return Context(
        units,
        options.draws,
        options.seed,
        quantity,
        method,
        data,
        covariates,
        tuple(notes),
        no_variance,
        treated,
    )


def _variance(fit: CrossFit) -> tuple[str | None, list[str]]:
    """Why there is no valid variance, or else a sentence on which one is shown."""
    lacking, estimator = fit.without_terms, fit.options.estimator
    if lacking and estimator != "dr":
        known = " or known" if estimator == "ipw" else ""
        return (
            f"Point estimate only: estimator={estimator!r} has no valid variance unless the "
            f"{' and '.join(lacking)} model is built in{known}. Use estimator='dr'."
        ), []
    if lacking:
        partly = getattr(fit.models.get("outcome"), "calibrated", False)
        return None, [
            f"The variance has no {'full ' * partly}estimation term for the "
            f"{' or '.join(lacking)} model, so it holds when all models are close to right."
        ]
    return None, []


def _short(level: object) -> str:
    return ",".join(map(str, level)) if isinstance(level, tuple) else str(level)


def _source(column: object) -> str:
    return f" ({column})" if isinstance(column, str) else ""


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


def _learner_notes(fit: CrossFit) -> list[str]:
    """What an outcome model without the network was seen to miss, in `benchmarks/learners.py`."""
    members = {name.lower() for name in getattr(fit.models.get("outcome"), "names", ())}
    members -= {"ols", "ridge"}
    if members == {"fungcn"}:
        misses = "FunGCN blurs a covariate's thresholds"
    elif members and members <= {"forest", "boosting"}:
        misses = "Trees miss a smooth shape in three or more covariates at once"
    else:
        return []
    return [f"{misses}, and the band does not show that bias. Compare with outcome_model='mlp'."]


def _stack_notes(fit: CrossFit) -> list[str]:
    weights = {
        "outcome": [
            one.stack for split in fit.splits for outcome in split.outcomes
            for arm in outcome.fits for one in arm
        ],
        "propensity": [split.propensity.stack for split in fit.splits if fit.uses_propensity],
        "drop-out": [factor.fit.stack for factor in fit.attendance_factors if factor.fit],
    }  # fmt: skip
    notes = []
    for role, learner in fit.models.items():
        if found := [stack for stack in weights.get(role, ()) if stack is not None]:
            shares = zip(learner.names, np.mean(found, axis=0), strict=True)
            text = listing((f"{name} {share:.2f}" for name, share in shares), 20, quote=False)
            notes.append(f"Stacking weights of the {role} model, averaged over fits: {text}.")
    return notes
