"""Fits every outcome's design: once to everybody, or under each split into folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from fate._arrays import Floats, Mask
from fate._errors import Notes
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.engine.arguments import Arguments
from fate.engine.protocol import Design, Fitted, Nuisances
from fate.engine.time_by_time import TimeByTime
from fate.learners.parallel import Runner
from fate.nuisance import overlap
from fate.nuisance.absent_levels import AbsentLevels
from fate.nuisance.plan import Plan, fits_covariates
from fate.nuisance.split import Split


@dataclass(frozen=True)
class Fit:
    """Everything that was fitted. `fitted[outcome][split]` gives any contrast, in any subgroup."""

    sample: Sample
    designs: Sequence[Design[Any]]  # one for each outcome
    plan: Plan
    splits: Sequence[Split]
    fitted: Sequence[Sequence[Fitted[Any]]]
    notes: Notes
    arguments: Arguments | None = None  # if it comes from `fate()` itself, and from no pickle

    @property
    def design(self) -> Design[Any]:
        """The design that speaks for the call, where its outcomes have different ones."""
        return self.designs[0]

    @property
    def first(self) -> list[Fitted[Any]]:
        """Each outcome's models under the first split."""
        return [by_split[0] for by_split in self.fitted]

    @property
    def nuisances(self) -> list[Nuisances]:
        """The nuisance models of all outcomes and splits."""
        return [fitted.nuisances() for by_split in self.fitted for fitted in by_split]

    @property
    def learners_used(self) -> dict[str, Any]:
        """The learners that the estimate rests on, by role."""
        return {role: used for each in self.nuisances for role, used in each.learners.items()}

    @property
    def uses_flexible_learner(self) -> bool:
        return any(learner.is_flexible for learner in self.learners_used.values())

    @property
    def shares_slopes(self) -> bool:
        return any(fitted.nuisances().shared_slopes for fitted in self.first)

    @property
    def propensity(self) -> Floats:
        return np.asarray(
            np.mean([split.weighting.propensity.values for split in self.splits], axis=0)
        )

    @property
    def expected_amounts(self) -> Floats:
        """What the covariates predict of a treatment that is a number, averaged over the splits."""
        by_split = (fitted.expected_amounts() for fitted in self.fitted[0])
        return np.asarray(np.mean([each for each in by_split if each is not None], axis=0))

    @property
    def probability_observed(self) -> Floats:
        """The probability of being observed, averaged over the times, outcomes and splits."""
        by_fit = [fitted.probability_observed() for by_split in self.fitted for fitted in by_split]
        return np.asarray(np.mean(by_fit, axis=0))

    @property
    def clipped(self) -> Mask:
        return np.asarray(np.any([split.weighting.tilt.clipped for split in self.splits], axis=0))


def fit_models(sample: Sample, designs: Sequence[Design[Any]], plan: Plan, notes: Notes) -> Fit:
    runner, splits, by_split = Runner(plan.n_jobs, plan.progress), [], []
    try:
        for repeat, folds in enumerate(plan.splits_into_folds(sample)):
            seed = int(np.random.SeedSequence([plan.seed, 1, repeat]).generate_state(1)[0])
            splits.append(Split.of(sample, plan, folds, seed, runner, notes))
            by_split.append(_fit_outcomes(splits[-1], designs))
    finally:
        runner.close()
        runner.progress = False
    fit = Fit(sample, designs, plan, splits, list(zip(*by_split, strict=True)), notes)
    _review(fit)
    return fit


def refit(fit: Fit, sample: Sample, **changes: Any) -> Fit:
    """What `fate()` would fit, or refuse, on another sample or with `changes` to the plan.

    Each outcome keeps its design. With the same arms and clusters, the folds stay the same too.
    """
    return fit_models(sample, fit.designs, replace(fit.plan, **changes), Notes())


def _fit_outcomes(split: Split, designs: Sequence[Design[Any]]) -> list[Fitted[Any]]:
    _ = split.weighting.applied_tilt  # the propensity is fitted, or refused, first
    pairs = zip(designs, split.sample.outcomes, strict=True)
    if split.sample.curve_covariates:
        return [TimeByTime(design, split, outcome) for design, outcome in pairs]
    return [
        fitted
        for design, run in groupby(pairs, key=lambda pair: pair[0])
        for fitted in design.fit(split, [outcome for _, outcome in run])
    ]


def _review_propensity(fit: Fit) -> None:
    sample, plan, notes, first = fit.sample, fit.plan, fit.notes, fit.splits[0]
    estimated = sample.arms > 1 and not fit.plan.learners.propensity.is_given
    in_scores = estimated and plan.uses_propensity
    separated = in_scores and any(split.weighting.propensity.separated for split in fit.splits)
    by_likelihood = (
        fit.plan.learners.propensity.is_parametric and not first.weighting.shrinks_propensity
    )
    would_have_shown = in_scores and by_likelihood
    if estimated and sample.propensity_covariates.names and (separated or not would_have_shown):
        overlap.refuse_separation(sample)
    if fits_covariates(sample, fit.plan.learners):
        overlap.note_sparse_levels(sample, first.folds, separated, notes)
    if sample.arms > 1 and plan.weighted:
        overlap.note_overlap(
            sample, plan, fit.propensity, fit.clipped, first.weighting.floors, notes
        )
        if not estimated:
            overlap.note_known_propensity(sample, fit.propensity, notes)


def _review(fit: Fit) -> None:
    sample, notes = fit.sample, fit.notes
    if fit.plan.learners.propensity:
        _review_propensity(fit)
    if fit.splits[0].folds.count == 1 and fit.uses_flexible_learner:
        notes.warn(
            "With folds=1, a flexible learner predicts the subjects that it was trained on. "
            "Overfitting then biases the estimate and narrows the band. Use several folds."
        )
    for outcome, by_split in zip(sample.outcomes, fit.fitted, strict=True):
        models = [model for fitted in by_split for model in fitted.nuisances().missingness_fits]
        overlap.note_unobservable(sample, outcome.name, models, notes)
        if isinstance(outcome, Panel) and not by_split[0].reviews_absent_levels:
            _warn_of_absent_levels(by_split[0], outcome)
        by_split[0].review()


def _warn_of_absent_levels(fitted: Fitted[Any], panel: Panel) -> None:
    """Whatever the design, a level that nobody is observed with at some time is named."""
    split, nuisances = fitted.split, fitted.nuisances()
    sample, covariates = split.sample, []
    if borrowed := nuisances.borrowed_levels:
        split.notes.warn(borrowed.warning(sample, panel, borrowed=True))
        return
    if split.plan.outcome_learner.is_given:
        return
    if "outcome" in nuisances.learners:
        covariates.append(sample.outcome_covariates)
    known_names = {name for each in covariates for name in each.names}
    if "propensity" in nuisances.learners and set(sample.propensity_covariates.names) - known_names:
        covariates.append(sample.propensity_covariates)
    shared = nuisances.shared_slopes or not split.plan.learners.propensity
    for each in covariates:
        if absent := AbsentLevels.find(each, sample.arm, panel, shared=shared):
            split.notes.warn(absent.warning(sample, panel, borrowed=False))
            return
