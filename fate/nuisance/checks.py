"""Refuses options that have no valid statistics on these data, or that would do nothing."""

from __future__ import annotations

import numpy as np

from fate._errors import FateError, count
from fate._options import LEARNERS_FOLDS, Options, is_word, unused_option
from fate.data.sample.sample import Sample
from fate.learners.resolve import Learners


def needs_folds(sample: Sample, learners: Learners) -> bool:
    """Whether any model is fitted to covariates."""
    gaps = any(outcome.may_be_missing for outcome in sample.outcomes)
    weighting = (sample.treated and not learners.propensity.is_given) or (
        gaps and not learners.dropout.is_given
    )
    return (bool(sample.outcome_covariates.names) and not learners.outcome.is_given) or (
        bool(sample.propensity_covariates.names) and weighting
    )


def check_options(sample: Sample, options: Options, learners: Learners, folded: bool) -> None:
    """Refuse options that have no valid statistics together, or that would do nothing."""
    gaps = any(outcome.may_be_missing for outcome in sample.outcomes)
    history = options.dropout == "history"
    if not sample.treated:
        if options.estimand != "ate":
            raise unused_option("estimand=", "the formula has no treatment")
        if not is_word(options.propensity_model, "logit"):
            raise unused_option(
                "propensity_model=", "with no treatment, dropout_model takes its place"
            )
    if sample.arms > 2 and options.estimand != "ate":
        raise FateError(
            f"estimand={options.estimand!r} is defined for two arms, and there are {sample.arms}. "
            "Use 'ate', or keep two arms of the data."
        )
    if not gaps and history:
        raise unused_option("dropout='history'", "no outcome value is missing")
    if not gaps and not is_word(options.dropout_model, "logit") and options.weighted:
        raise unused_option("dropout_model=", "no outcome value is missing")
    if history and all(len(panel.grid) == 1 for panel in sample.panels):
        raise unused_option("dropout='history'", "a single value has no history")
    if history and learners.dropout.is_given and options.weighted:
        raise FateError(
            "Under dropout='history' the probability of staying changes with each wave's "
            "outcomes, so one known number a subject cannot stand for it. Pass a model, or use "
            "'baseline'."
        )
    estimated = (sample.arms > 1 and not learners.propensity.is_given) or (
        gaps and not learners.dropout.is_given
    )
    if not estimated and options.weighted and options.clip not in ("auto", 0):
        raise unused_option(
            "clip=", "no probability is estimated, and known ones are never clipped"
        )
    if not isinstance(options.clip, str) and options.clip * sample.arms >= 1:
        raise FateError(f"clip={options.clip} is too high for {sample.arms} arms' probabilities.")
    for option, learner, covariates, used in (
        ("outcome_model=", learners.outcome, sample.outcome_covariates, options.estimator != "ipw"),
        (
            "propensity_model=",
            learners.propensity,
            sample.propensity_covariates,
            options.weighted,
        ),
    ):
        if used and learner.is_flexible and not covariates.names:
            raise unused_option(option, "the formula gives that model no covariates")
    if not folded and (options.fold_labels or options.folds not in (1, LEARNERS_FOLDS, "auto")):
        raise unused_option(
            "folds=", "no model is fitted to covariates, so nothing is cross-fitted"
        )
    if options.repeats > 1 and (not folded or options.fold_labels or options.folds == 1):
        raise unused_option("repeats=", "there is no random split into folds to repeat")


def check_sizes(
    sample: Sample, options: Options, learners: Learners, folds: int, *, once: bool
) -> None:
    subjects = sample.subjects
    clusters = np.array([subjects.clusters_among(sample.arm == arm) for arm in range(sample.arms)])
    fewest, level = clusters.min(), subjects.levels[clusters.argmin()]
    noun = "cluster" if subjects.clusters < sample.n else "subject"
    if fewest < max(folds, 2):
        advice = f"Use folds={fewest} or fewer." if fewest > 1 else "A variance needs two."
        if noun == "cluster":
            advice += " If clusters are numbered within strata, combine the two labels."
        raise FateError(
            f"Arm {level!r} has {count(fewest, noun)}, too few for {count(folds, 'fold')} "
            f"(subjects: {sample.describe_sizes()}). {advice}"
        )
    if not learners.outcome.is_regression or options.estimator == "ipw":
        return
    slopes = len(sample.outcome_covariates.names)
    sizes = np.array([np.bincount(sample.arm, p.observed.any(axis=1)) for p in sample.panels])
    with_outcome = int(sizes.sum(axis=1).min())
    if with_outcome <= sample.arms + slopes and (once or learners.outcome.shared):
        raise FateError(
            f"The outcome model has {count(sample.arms + slopes, 'column')} even if the arms share "
            f"their slopes, and only {count(with_outcome, 'subject')} have an outcome "
            f"({sample.describe_sizes()}). Use fewer covariates."
        )
    if sizes.min() <= slopes + 1 and not (once or learners.outcome.shared):
        raise FateError(
            f"Each arm's OLS has {count(slopes + 1, 'column')}, and an arm has only "
            f"{count(int(sizes.min()), 'subject')} with an outcome ({sample.describe_sizes()}). "
            "Use fewer covariates, outcome_model='ancova' or 'ridge', or estimator='ipw'."
        )
