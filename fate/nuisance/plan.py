"""How to fit: the call's options, resolved once against the data.

Options that have no valid statistics on these data, or that would do nothing, are refused here.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fate._errors import FateError, count
from fate._options import (
    LEARNERS_FOLDS,
    Dropout,
    Estimand,
    Estimator,
    Options,
    Switch,
    is_word,
    unused_option,
)
from fate.data.sample.sample import Aligner, Sample
from fate.learners.protocols import UNUSED, Folds
from fate.learners.resolve import Learners
from fate.nuisance.folds import given_folds, random_folds


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What estimation needs of the options. It holds no "auto", except those that the data settle.

    Those are `clip`, whose floor depends on each probability, and `dropout`, on each outcome.
    """

    learners: Learners
    estimand: Estimand
    estimator: Estimator
    hajek: bool  # whether each arm's weights are scaled to mean one
    clip: float | str
    dropout: Dropout
    fitted_once: bool  # whether the models are fitted to everybody, and corrected for leverage
    folds: int  # how many to draw at random
    fold_labels: pd.Series | None  # the user's own folds, if any
    repeats: int
    seed: int
    draws: int
    n_jobs: int
    progress: Switch

    @property
    def weighted(self) -> bool:
        """Whether residuals get inverse-probability weights, as all but outcome regression's do."""
        return self.estimator != "or"

    @property
    def uses_propensity(self) -> bool:
        return self.weighted or self.estimand == "overlap"

    @property
    def outcome_learner(self) -> Any:
        """The learner that predicts the outcome; or `UNUSED` for IPW, which predicts zero."""
        return UNUSED if self.estimator == "ipw" else self.learners.outcome

    def splits_into_folds(self, sample: Sample) -> list[Folds]:
        """One split for each repeat. The same sample always gets the same splits."""
        _check_sizes(sample, self)
        if self.fold_labels is not None:
            return [given_folds(self.fold_labels, sample)]
        if self.folds == 1:
            return [Folds.none(sample.n)] * self.repeats
        rng = np.random.default_rng([self.seed, 0])
        return [random_folds(sample, self.folds, rng) for _ in range(self.repeats)]


def make_plan(options: Options, learners: Learners, sample: Sample, align: Aligner) -> Plan:
    could_cross_fit = fits_covariates(sample, learners)
    _check_options(sample, options, learners, could_cross_fit)
    # Supplied predictions have no leverage, unless some other model is fitted beside them.
    has_leverage = not learners.any_flexible and (could_cross_fit or not learners.outcome.is_given)
    fitted_once = options.auto_folds and options.repeats == 1 and has_leverage
    folds = 1
    if could_cross_fit and not fitted_once and not options.fold_labels:
        folds = LEARNERS_FOLDS if options.auto_folds else options.folds
    normalize = options.estimator == "ipw" if options.normalize == "auto" else options.normalize
    return Plan(
        learners=learners,
        estimand=options.estimand,
        estimator=options.estimator,
        hajek=bool(normalize) and options.estimator != "or",
        clip=options.clip,
        dropout=options.assumed_dropout,
        fitted_once=fitted_once,
        folds=folds,
        fold_labels=align(options.folds, "folds=") if options.fold_labels else None,
        repeats=options.repeats,
        seed=options.seed,
        draws=options.draws,
        n_jobs=options.n_jobs,
        progress=options.progress,
    )


def fits_covariates(sample: Sample, learners: Learners) -> bool:
    """Whether any model is fitted to covariates, so that there is something to cross-fit."""
    gaps = any(outcome.may_be_missing for outcome in sample.outcomes)
    weighting = (sample.treated and not learners.propensity.is_given) or (
        gaps and not learners.dropout.is_given
    )
    return (bool(sample.outcome_covariates.names) and not learners.outcome.is_given) or (
        bool(sample.propensity_covariates.names) and weighting
    )


def _check_options(
    sample: Sample, options: Options, learners: Learners, could_cross_fit: bool
) -> None:
    gaps = any(outcome.may_be_missing for outcome in sample.outcomes)
    history, weighted = options.dropout == "history", options.estimator != "or"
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
    if not gaps and not is_word(options.dropout_model, "logit") and weighted:
        raise unused_option("dropout_model=", "no outcome value is missing")
    if history and all(len(panel.grid) == 1 for panel in sample.panels):
        raise unused_option("dropout='history'", "a single value has no history")
    if history and learners.dropout.is_given and weighted:
        raise FateError(
            "Under dropout='history' the probability of staying changes with each wave's "
            "outcomes, so one known number a subject cannot stand for it. Pass a model, or use "
            "'baseline'."
        )
    estimated = (sample.arms > 1 and not learners.propensity.is_given) or (
        gaps and not learners.dropout.is_given
    )
    if not estimated and weighted and options.clip not in ("auto", 0):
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
            weighted,
        ),
    ):
        if used and learner.is_flexible and not covariates.names:
            raise unused_option(option, "the formula gives that model no covariates")
    if not could_cross_fit and (
        options.fold_labels or options.folds not in (1, LEARNERS_FOLDS, "auto")
    ):
        raise unused_option(
            "folds=", "no model is fitted to covariates, so nothing is cross-fitted"
        )
    if options.repeats > 1 and (not could_cross_fit or options.fold_labels or options.folds == 1):
        raise unused_option("repeats=", "there is no random split into folds to repeat")


def _check_sizes(sample: Sample, plan: Plan) -> None:
    subjects, folds = sample.subjects, plan.folds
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
    if not (plan.outcome_learner.is_regression and sample.panels):
        return
    can_share_slopes = plan.fitted_once or plan.outcome_learner.shared
    slopes = len(sample.outcome_covariates.names)
    sizes = np.array([np.bincount(sample.arm, p.observed.any(axis=1)) for p in sample.panels])
    with_outcome = int(sizes.sum(axis=1).min())
    if with_outcome <= sample.arms + slopes and can_share_slopes:
        raise FateError(
            f"The outcome model has {count(sample.arms + slopes, 'column')} even if the arms share "
            f"their slopes, and only {count(with_outcome, 'subject')} have an outcome "
            f"({sample.describe_sizes()}). Use fewer covariates."
        )
    if sizes.min() <= slopes + 1 and not can_share_slopes:
        raise FateError(
            f"Each arm's OLS has {count(slopes + 1, 'column')}, and an arm has only "
            f"{count(int(sizes.min()), 'subject')} with an outcome ({sample.describe_sizes()}). "
            "Use fewer covariates, outcome_model='ancova' or 'ridge', or estimator='ipw'."
        )
