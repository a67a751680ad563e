"""Fits every outcome's design: once to everybody, or under each split into folds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Mask
from fate._errors import FateError, Notes
from fate._options import LEARNERS_FOLDS, Options
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Aligner, Sample
from fate.data.sample.treatment import Treatment
from fate.engine.protocol import Design, Fitted, Nuisances
from fate.engine.time_by_time import TimeByTime
from fate.inference.variance import LeverageCorrection, SampleSizeCorrection, Variance
from fate.learners.parallel import Runner
from fate.learners.protocols import Folds
from fate.learners.resolve import Learners
from fate.nuisance import checks, overlap
from fate.nuisance.absent_levels import AbsentLevels
from fate.nuisance.folds import given_folds, random_folds
from fate.nuisance.split import Split


class Fit:
    """Everything that was fitted. `fitted[outcome][split]` gives any contrast, in any subgroup."""

    def __init__(
        self,
        sample: Sample,
        designs: Sequence[Design[Any]],
        options: Options,
        learners: Learners,
        variance: Variance,
        folds: Sequence[Folds],
        notes: Notes,
    ) -> None:
        self.sample, self.designs, self.options = sample, designs, options
        self.learners, self.variance, self.notes = learners, variance, notes
        self.splits: list[Split] = []
        runner, by_split = Runner(options.n_jobs, options.progress), []
        try:
            for repeat, labels in enumerate(folds):
                seed = int(np.random.SeedSequence([options.seed, 1, repeat]).generate_state(1)[0])
                split = Split(
                    sample, options, learners, variance,
                    folds=labels, seed=seed, runner=runner, notes=notes,
                )  # fmt: skip
                self.splits.append(split)
                by_split.append(self._fit_outcomes(split))
        finally:
            runner.close()
            runner.progress = False
        self.fitted: list[Sequence[Fitted[Any]]] = list(zip(*by_split, strict=True))

    def _fit_outcomes(self, split: Split) -> list[Fitted[Any]]:
        fitted: list[Fitted[Any]] = []
        pairs = zip(self.designs, self.sample.outcomes, strict=True)
        if self.sample.curve_covariates:
            return [TimeByTime(design, split, outcome) for design, outcome in pairs]
        for design, run in groupby(pairs, key=lambda pair: pair[0]):
            fitted += design.fit(split, [outcome for _, outcome in run])
        return fitted

    def refitted(self, sample: Sample) -> Fit:
        """The same models and folds, with other covariates."""
        folds = [split.folds for split in self.splits]
        return Fit(sample, self.designs, self.options, self.learners, self.variance, folds, Notes())

    def with_treatment(self, treatment: Treatment) -> Fit:
        """What `fate()` would fit, or refuse, had the subjects had this treatment.

        Each outcome keeps its design. It runs on one worker, with no progress bar.
        """
        options, notes = replace(self.options, n_jobs=1, progress=False), Notes()
        subjects = replace(self.sample.subjects, treatment=treatment)
        if not (sizes := np.bincount(subjects.arm, minlength=len(subjects.levels))).all():
            raise FateError(f"Nobody is in arm {subjects.levels[sizes.argmin()]!r}.")
        outcomes = [y.for_arms(subjects.arm, subjects.cluster, notes) for y in self.sample.outcomes]
        sample = replace(self.sample, subjects=subjects, outcomes=tuple(outcomes))
        if options.fold_labels:
            checks.check_sizes(sample, options, self.learners, 1, once=False)
            folds = [given_folds(pd.Series(self.splits[0].folds.labels), sample)]
        else:
            size, once = self.splits[0].folds.count, self.variance.fitted_once
            checks.check_sizes(sample, options, self.learners, size, once=once)
            folds = _random_splits(sample, size, options)
        variance = type(self.variance)(subjects.dependence, sample.arm, sample.weights)
        fit = Fit(sample, self.designs, options, self.learners, variance, folds, notes)
        _review(fit)
        return fit

    @property
    def first(self) -> list[Fitted[Any]]:
        """Each outcome's models under the first split."""
        return [by_split[0] for by_split in self.fitted]

    @property
    def nuisances(self) -> list[Nuisances]:
        """Of all outcomes and splits."""
        return [fitted.nuisances() for by_split in self.fitted for fitted in by_split]

    @property
    def learners_used(self) -> dict[str, Any]:
        """Those that the estimate rests on, by role."""
        return {role: used for each in self.nuisances for role, used in each.learners.items()}

    @property
    def uses_flexible_learner(self) -> bool:
        return any(learner.is_flexible for learner in self.learners_used.values())

    @property
    def shares_slopes(self) -> bool:
        return any(fitted.nuisances().shared_slopes for fitted in self.first)

    @property
    def propensity(self) -> Floats:
        return np.asarray(np.mean([split.propensity.values for split in self.splits], axis=0))

    @property
    def expected_amounts(self) -> Floats:
        """Of a treatment that is a number, given the covariates: the mean over the splits."""
        by_split = (fitted.expected_amounts() for fitted in self.fitted[0])
        return np.asarray(np.mean([each for each in by_split if each is not None], axis=0))

    @property
    def clipped(self) -> Mask:
        return np.asarray(np.any([split.tilt.clipped for split in self.splits], axis=0))


def fit_models(
    sample: Sample,
    designs: Sequence[Design[Any]],
    options: Options,
    learners: Learners,
    align: Aligner,
    notes: Notes,
) -> Fit:
    """`designs` has one for each outcome."""
    folded = checks.needs_folds(sample, learners)
    checks.check_options(sample, options, learners, folded)
    flexible = learners.any_flexible
    supplied = learners.outcome.is_given and not folded  # no fit, so no leverage
    once = options.auto_folds and options.repeats == 1 and not (flexible or supplied)
    if options.fold_labels:
        checks.check_sizes(sample, options, learners, 1, once=False)
        folds = [given_folds(align(options.folds, "folds="), sample)]
    else:
        size = LEARNERS_FOLDS if options.auto_folds else options.folds
        size = size if folded and not once else 1
        checks.check_sizes(sample, options, learners, size, once=once)
        folds = _random_splits(sample, size, options)
    policy = LeverageCorrection if once else SampleSizeCorrection
    variance = policy(sample.subjects.dependence, sample.arm, sample.weights)
    # The result keeps the options, and has no use for the user's arrays among them.
    options = replace(
        options,
        grid=None,
        folds="labels" if options.fold_labels else folds[0].count,
        dropout=options.assumed_dropout,
        outcome_model=None,
        propensity_model=None,
        dropout_model=None,
    )
    fit = Fit(sample, designs, options, learners, variance, folds, notes)
    _review(fit)
    return fit


def _random_splits(sample: Sample, size: int, options: Options) -> list[Folds]:
    if size == 1:
        return [Folds.none(sample.n)] * options.repeats
    rng = np.random.default_rng([options.seed, 0])
    return [random_folds(sample, size, rng) for _ in range(options.repeats)]


def _review_propensity(fit: Fit) -> None:
    sample, options, notes, first = fit.sample, fit.options, fit.notes, fit.splits[0]
    estimated = sample.arms > 1 and not fit.learners.propensity.is_given
    in_scores = estimated and options.uses_propensity
    separated = in_scores and any(split.propensity.separated for split in fit.splits)
    by_likelihood = fit.learners.propensity.is_parametric and not first.shrinks_propensity
    would_have_shown = in_scores and by_likelihood
    if estimated and sample.propensity_covariates.names and (separated or not would_have_shown):
        overlap.refuse_separation(sample)
    if checks.needs_folds(sample, fit.learners):
        overlap.note_sparse_levels(sample, first.folds, separated, notes)
    if sample.arms > 1 and options.weighted:
        overlap.note_overlap(sample, options, fit.propensity, fit.clipped, first.floors, notes)
        if not estimated:
            overlap.note_known_propensity(sample, fit.propensity, notes)


def _review(fit: Fit) -> None:
    sample, notes = fit.sample, fit.notes
    if fit.learners.propensity:
        _review_propensity(fit)
    if fit.splits[0].folds.count == 1 and fit.uses_flexible_learner:
        notes.warn(
            "With folds=1, a flexible learner predicts the subjects that it was trained on. "
            "Overfitting then biases the estimate and narrows the band. Use several folds."
        )
    for outcome, by_split in zip(sample.outcomes, fit.fitted, strict=True):
        models = [model for fitted in by_split for model in fitted.nuisances().missingness_fits]
        overlap.note_unobservable(sample, outcome.name, models, notes)
        if isinstance(outcome, Panel):
            _warn_of_absent_levels(by_split[0], outcome)
        by_split[0].review()


def _warn_of_absent_levels(fitted: Fitted[Any], panel: Panel) -> None:
    """Whatever the design, a level that nobody is observed with at some time is named."""
    split, nuisances = fitted.split, fitted.nuisances()
    sample, covariates = split.sample, []
    if borrowed := nuisances.borrowed_levels:
        split.notes.warn(borrowed.warning(sample, panel, borrowed=True))
        return
    if split.outcome_learner.is_given:
        return
    if "outcome" in nuisances.learners:
        covariates.append(sample.outcome_covariates)
    known_names = {name for each in covariates for name in each.names}
    if "propensity" in nuisances.learners and set(sample.propensity_covariates.names) - known_names:
        covariates.append(sample.propensity_covariates)
    shared = nuisances.shared_slopes or not split.learners.propensity
    for each in covariates:
        if absent := AbsentLevels.find(each, sample.arm, panel, shared=shared):
            split.notes.warn(absent.warning(sample, panel, borrowed=False))
            return
