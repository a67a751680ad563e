"""Fits the models: once to everybody, or under each split into folds."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from fate._arrays import Floats, Mask, time_blocks
from fate._errors import FateError, Notes, count
from fate._options import LEARNERS_FOLDS, Options
from fate.data.curves.panel import MOST_WAVES, Panel
from fate.data.curves.smooth import edge_note
from fate.data.curves.splines import Smoothing
from fate.data.sample.sample import Sample
from fate.data.times.plane import Plane
from fate.designs.dose.models import DoseModel, Partialled, fit_dose, partial_out
from fate.designs.dose.treatment import Dose
from fate.designs.longitudinal.gee import PenalisedGEE
from fate.designs.longitudinal.models import FollowUp, fit_followup
from fate.designs.pointwise.block import Models
from fate.designs.pointwise.models import Step, fit_step
from fate.designs.survival.censored_times import CensoredTimes
from fate.designs.survival.cox import Cox
from fate.designs.survival.models import Hazards, fit_hazards
from fate.learners.glm import Glm
from fate.learners.logit import LogitOrProbit
from fate.learners.ols import LeastSquares
from fate.learners.parallel import Runner
from fate.learners.protocols import CurveTask, Folds, Linearisation, Probabilities, Task
from fate.learners.resolve import Learners, is_flexible
from fate.learners.supplied import Known, Supplied
from fate.nuisance import checks
from fate.nuisance.folds import given_folds, random_folds
from fate.nuisance.missingness import Factor, Missingness, MissingnessModel
from fate.nuisance.propensity import PropensityModel
from fate.nuisance.weights import Tilt, Weight, tilt

_MOST_WRITTEN = 2**15  # subjects × times; larger matrices are faster as `Factored` ones


class Split:
    """The models under one split into folds."""

    def __init__(self, fit: CrossFit, folds: Folds, seed: int) -> None:
        self.fit, self.folds = fit, folds
        sample = fit.sample
        self.task = Task(
            covariates=sample.propensity_covariates,
            response=sample.in_arm,
            rows=sample.order,
            weights=sample.weights,
            clusters=sample.units.cluster,
            folds=folds,
            seed=seed,
            runner=fit.runner,
            notes=fit.notes,
        )
        self.weighted = fit.options.estimator != "or"
        self.attendance_model = MissingnessModel(
            fit.learners.dropout, self.task, sample, fit.options.clip
        )
        self.applied_tilt, self._linear = self._applied_tilt()
        self.outcomes = [self._fit_outcome(panel) for panel in sample.panels]
        self._whole: dict[int, PenalisedGEE] = {}

    @cached_property
    def propensity(self) -> Probabilities:
        """Outcome regression asks for it only when a diagnostic does."""
        sample, learner = self.fit.sample, self.fit.learners.propensity
        if sample.arms == 1:
            return Probabilities(np.ones((sample.n, 1)))
        if is_flexible(learner) and not sample.propensity_covariates.names:
            learner = LogitOrProbit("logit")
        if isinstance(learner, LogitOrProbit):
            learner = PropensityModel(learner.link, sample=sample)
        return learner.fit(self.task)

    @cached_property
    def dose(self) -> DoseModel:
        return fit_dose(self.fit.learners.propensity, self.task, cast(Dose, self.fit.sample.dose))

    @cached_property
    def tilt(self) -> Tilt:
        fit = self.fit
        result = tilt(fit.options.estimand, self.propensity.values, fit.sample.arm, fit.floors)
        if not np.isfinite(result.own).all():
            checks.refuse_separation(fit.sample)
            raise FateError(
                f"The propensity model gives {count((~np.isfinite(result.own)).sum(), 'subject')} "
                "no chance of the arm that they are in. Leave clip='auto', or use a smoother model."
            )
        return result

    def _applied_tilt(self) -> tuple[Tilt, Linearisation | None]:
        """The tilt in the scores, and its model. Outcome regression takes the arms' shares."""
        sample = self.fit.sample
        if self.fit.uses_propensity:
            return self.tilt, self.propensity.linear
        shares = np.tile(sample.shares, (sample.n, 1))
        return tilt(self.fit.options.estimand, shares, sample.arm, 0 * sample.shares), None

    @cached_property
    def population(self) -> Weight:
        """g: each subject's share in the estimand's population."""
        return Weight.of(self.applied_tilt.g, self._linear, self.applied_tilt.g_slope)

    @cached_property
    def inverse_propensity(self) -> Weight:
        """Of the subject's own arm; one for outcome regression."""
        tilt = self.applied_tilt
        return Weight.of(tilt.own, self._linear if self.weighted else None, tilt.own_slope)

    def projection_weights(self, terms: Floats) -> Floats:
        """k × n: each subject's weight in the coefficient of each term, times n."""
        # Orthonormal columns keep this accurate for terms such as a year and its square.
        basis, root = np.linalg.qr(terms) if terms.shape[1] > 1 else (terms, np.eye(1))
        weighted = basis.T * self.fit.sample.weights
        gram = (weighted * self.applied_tilt.g) @ basis / len(terms)
        return np.asarray(np.linalg.inv(root) @ (np.linalg.inv(gram) @ weighted))

    def _fit_outcome(self, panel: Panel) -> Step | FollowUp | Hazards | Partialled:
        fit, sample = self.fit, self.fit.sample
        task = replace(CurveTask.of(self.task, panel, sample.outcome_covariates), once=fit.once)
        if sample.dose:
            learners = fit.learners.outcome, fit.learners.propensity
            return partial_out(learners, task, sample, panel, self.dose)
        learner = None if fit.options.estimator == "ipw" else fit.learners.outcome
        model = self.attendance_model if self.weighted and not panel.complete else None
        if isinstance(panel, CensoredTimes):
            censoring = model and fit.learners.dropout
            return fit_hazards(learner, censoring, self.task, sample, panel, fit.options.clip)
        if panel.followed:
            return fit_followup(learner, task, sample, panel, model)
        working = None
        if learner is None or isinstance(learner, Supplied):
            # A propensity fitted to everybody takes out what a regression on its terms would.
            working = sample.propensity_covariates
            if not (fit.once and self._linear):
                working = working.without(working.terms)
        attendance = model.fit(panel) if model else Missingness.ignored(panel)
        return fit_step(learner, task, sample, attendance, working)

    def blocks(self, outcome: int, results: int) -> Iterator[Models]:
        """An outcome's models, at one block of times after another, or at all if that is cheap."""
        fit, sample = self.fit, self.fit.sample
        alone = not fit.once or sample.units.dependence.for_leverage.max() + 1 == sample.n
        plain = type(fit.models.get("outcome")) is LeastSquares and not fit.options.hajek
        large = (panel := sample.panels[outcome]).values.size > _MOST_WRITTEN
        if large and alone and plain and panel.complete and len(fit.splits) == 1:
            return iter([replace(self.models(outcome), lazy=True)])
        return (self.models(outcome, times) for times in fit.time_blocks(outcome, results))

    def models(self, outcome: int, times: slice = slice(None)) -> Models:
        """For an outcome that is scored time by time."""
        return Models(
            sample=self.fit.sample,
            folds=self.folds,
            values=self.fit.sample.panels[outcome].values,
            step=cast(Step, self.outcomes[outcome]),
            times=times,
            population=self.population,
            inverse_propensity=self.inverse_propensity,
            weighted=self.weighted,
            hajek=self.fit.options.hajek,
        )

    def marginal(self, outcome: int, terms: Floats | None = None) -> PenalisedGEE:
        """For follow-up visits. The whole sample's is kept, since all its contrasts share it."""
        if terms is None:
            if outcome not in self._whole:
                self._whole[outcome] = self.marginal(outcome, np.ones((self.fit.sample.n, 1)))
            return self._whole[outcome]
        study, projection_weights = (
            cast(FollowUp, self.outcomes[outcome]),
            self.projection_weights(terms),
        )
        return PenalisedGEE(
            study, self.applied_tilt, terms, projection_weights, weighted=self.weighted
        )


class CrossFit:
    """Everything that was fitted. Any contrast of arms, in any subgroup, follows from it."""

    def __init__(
        self,
        sample: Sample,
        options: Options,
        learners: Learners,
        folds: list[Folds],
        notes: Notes,
        *,
        once: bool,
    ) -> None:
        self.once = once  # whether the models are fitted to everybody, and corrected for that
        self.sample, self.options, self.learners, self.notes = sample, options, learners, notes
        self.runner = Runner(options.n_jobs, options.progress)
        self.splits: list[Split] = []
        self.token = object()  # tells this fit's smoothers from any other's
        try:
            for repeat, split in enumerate(folds):
                seed = int(np.random.SeedSequence([options.seed, 1, repeat]).generate_state(1)[0])
                self.splits.append(Split(self, split, seed))
        finally:
            self.runner.close()
            self.runner.progress = False

    @cached_property
    def smoothing(self) -> list[Smoothing]:
        """By outcome. With several splits, the first one's."""
        return [
            self.splits[0].marginal(j).smoothing if panel.pooled else panel.smoothing
            for j, panel in enumerate(self.sample.panels)
        ]

    def time_blocks(self, outcome: int, results: int = 1) -> list[slice]:
        """Where each time is scored on its own, a block at a time keeps the memory low."""
        panel = self.sample.panels[outcome]
        if panel.followed:
            return [slice(None)]
        return list(time_blocks(self.sample.n, len(panel.grid), results))

    @property
    def uses_propensity(self) -> bool:
        return self.options.estimator != "or" or self.options.estimand == "overlap"

    @property
    def shares_slopes(self) -> bool:
        return any(outcome.shared for outcome in self.splits[0].outcomes)

    @property
    def gaps(self) -> bool:
        return not all(panel.complete for panel in self.sample.panels)

    @property
    def floors(self) -> Floats:
        sample, clip = self.sample, self.options.clip
        if isinstance(self.learners.propensity, Known) or sample.arms == 1:
            return np.zeros(sample.arms)
        return (
            sample.shares / np.sqrt(sample.n)
            if isinstance(clip, str)
            else np.full(sample.arms, clip)
        )

    @property
    def propensity(self) -> Floats:
        return np.asarray(np.mean([split.propensity.values for split in self.splits], axis=0))

    @property
    def clipped(self) -> Mask:
        return np.asarray(np.any([split.tilt.clipped for split in self.splits], axis=0))

    @property
    def attendance_factors(self) -> list[Factor]:
        return [f for split in self.splits for own in split.outcomes for f in own.factors]

    @property
    def models(self) -> dict[str, Any]:
        """The learners that the estimate rests on."""
        estimator, models = self.options.estimator, dict[str, Any]()
        if estimator != "ipw":
            models["outcome"] = self.learners.outcome
        if self.uses_propensity and self.sample.arms > 1:
            models["propensity"] = self.learners.propensity
        if self.sample.dose:
            models["dose"] = self.learners.propensity
        elif self.gaps and estimator != "or":
            models["censoring" if self.sample.survival else "drop-out"] = self.learners.dropout
        return models

    @property
    def without_terms(self) -> list[str]:
        """The models whose estimation error is not in the influence curves."""
        followed = any(panel.followed for panel in self.sample.panels)
        return [
            role
            for role, learner in self.models.items()
            if not isinstance(learner, LeastSquares | LogitOrProbit | Cox | Known)
            or (isinstance(learner, Glm) and followed)
        ]


def cross_fit(
    sample: Sample,
    options: Options,
    learners: Learners,
    align: Callable[[Any, str], Any],
    notes: Notes,
) -> CrossFit:
    folded = checks.needs_folds(sample, learners)
    checks.check_options(sample, options, learners, folded)
    flexible = any(map(is_flexible, vars(learners).values()))
    given = isinstance(learners.outcome, Supplied) and not folded  # no fit, so no leverage
    once = options.auto_folds and options.repeats == 1 and not (flexible or given)
    if options.fold_labels:
        checks.check_sizes(sample, options, learners, 1, once=False)
        folds = [given_folds(align(options.folds, "folds="), sample)]
    else:
        size = LEARNERS_FOLDS if options.auto_folds else options.folds
        size = size if folded and not once else 1
        checks.check_sizes(sample, options, learners, size, once=once)
        rng = np.random.default_rng([options.seed, 0])
        folds = [random_folds(sample, size, rng) for _ in range(options.repeats)]
    # The result keeps the options, and has no use for the user's arrays among them.
    options = replace(
        options,
        grid=None,
        folds="labels" if options.fold_labels else folds[0].count,
        outcome_model=None,
        propensity_model=None,
        dropout_model=None,
    )
    fit = CrossFit(sample, options, learners, folds, notes, once=once)
    _review(fit)
    return fit


def _review(fit: CrossFit) -> None:
    sample, options, notes, first = fit.sample, fit.options, fit.notes, fit.splits[0]
    fitted = sample.arms > 1 and not isinstance(fit.learners.propensity, Known)
    separated = fitted and fit.uses_propensity and any(s.propensity.separated for s in fit.splits)
    built_in = fit.uses_propensity and isinstance(fit.learners.propensity, LogitOrProbit)
    if fitted and sample.propensity_covariates.names and (separated or not built_in):
        checks.refuse_separation(sample)
    if checks.needs_folds(sample, fit.learners):
        checks.note_sparse_levels(sample, first.folds, separated, notes)
    if sample.arms > 1 and options.estimator != "or":
        checks.note_overlap(sample, options, fit.propensity, fit.clipped, fit.floors, notes)
        if not fitted:
            checks.note_known_propensity(sample, fit.propensity, notes)
    if first.folds.count == 1 and any(map(is_flexible, fit.models.values())):
        notes.warn(
            "With folds=1, a flexible learner predicts the subjects that it was trained on. "
            "Overfitting then biases the estimate and narrows the band. Use several folds."
        )
    for j, panel in enumerate(sample.panels):
        factors = [factor for split in fit.splits for factor in split.outcomes[j].factors]
        checks.note_attendance(sample, panel.name, factors, notes)
        if isinstance(own := first.outcomes[j], FollowUp):
            visits = own.mixed.visits
            checks.note_stayers(sample, panel.name, own.staying.weights, visits.subject, notes)
        if panel.pooled and (smoothing := fit.smoothing[j]).at_edge:
            notes.add(edge_note(panel.name, smoothing))
        waves = not panel.smoothing.method and 1 < panel.observed.shape[1] <= MOST_WAVES
        waves = waves and not (panel.history or sample.dose or isinstance(panel.record.axis, Plane))
        if waves and checks.history_predicts_leaving(sample, panel.values, panel.observed):
            notes.add(
                f"{panel.name}: earlier values clearly predict who leaves, which "
                "dropout='baseline' does not allow for. Use dropout='history'."
            )
