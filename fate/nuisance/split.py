"""One split into folds, with the propensity that all outcomes share under it."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from fate._arrays import Floats
from fate._errors import FateError, Notes, count
from fate._options import Options
from fate.data.curves.outcome import Outcome
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.formula.matrix import DesignMatrix
from fate.inference.variance import Variance
from fate.learners.hat_matrices import HatMatrices
from fate.learners.logit import LogitOrProbit
from fate.learners.parallel import Runner
from fate.learners.protocols import UNUSED, CurveTask, Folds, Linearisation, Probabilities, Task
from fate.learners.resolve import Learners
from fate.nuisance.absent_levels import AbsentLevels
from fate.nuisance.missingness import MissingnessModel
from fate.nuisance.overlap import refuse_separation
from fate.nuisance.propensity import PropensityModel, ShrunkPropensity
from fate.nuisance.weights import Tilt, Weight, tilt

_UNITS_PER_COEFFICIENT = 10  # the usual rule of thumb for a regression


class Split:
    """What a design fits its models from. With one fold, every model is fitted to everybody."""

    def __init__(
        self,
        sample: Sample,
        options: Options,
        learners: Learners,
        variance: Variance,
        *,
        folds: Folds,
        seed: int,
        runner: Runner,
        notes: Notes,
    ) -> None:
        self.sample, self.options, self.learners = sample, options, learners
        self.variance, self.folds, self.notes = variance, folds, notes
        self.task = Task(
            covariates=sample.propensity_covariates,
            response=sample.in_arm,
            rows=sample.order,
            weights=sample.weights,
            clusters=sample.subjects.cluster,
            folds=folds,
            seed=seed,
            runner=runner,
            notes=notes,
        )
        # The tilt in the scores, and its model. Outcome regression takes the arms' shares.
        self.linearisation: Linearisation | None = None
        if options.uses_propensity:
            self.applied_tilt, self.linearisation = self.tilt, self.propensity.linearisation
        else:
            shares = np.tile(sample.shares, (sample.n, 1))
            self.applied_tilt = tilt(options.estimand, shares, sample.arm, np.zeros(sample.arms))

    @cached_property
    def propensity(self) -> Probabilities:
        """Outcome regression asks for it only when a diagnostic does."""
        sample, learner = self.sample, self.learners.propensity
        if sample.arms == 1:
            return Probabilities(np.ones((sample.n, 1)))
        if not learner:  # the design has no use for one
            return Probabilities(np.tile(sample.shares, (sample.n, 1)))
        if learner.is_flexible and not sample.propensity_covariates.names:
            learner = LogitOrProbit("logit")
        if self.shrinks_propensity:
            learner = ShrunkPropensity(learner.link, sample=sample)
            self.notes.add(
                "The propensity's slopes were shrunk, because an arm is too small to estimate "
                f"{len(sample.propensity_covariates.names)} of them."
            )
        elif learner.is_parametric:
            learner = PropensityModel(learner.link, sample=sample)
        return learner.fit(self.task)

    @cached_property
    def shrinks_propensity(self) -> bool:
        """Only where an outcome model does the adjusting too, and the estimand does not use it."""
        sample, options, covariates = self.sample, self.options, self.sample.propensity_covariates
        if not (
            self._overfits
            and options.estimand != "overlap"
            and self.learners.propensity.is_parametric
            and set(covariates.names) <= set(sample.outcome_covariates.names)
        ):
            return False
        everybody, cluster = np.ones((sample.n, 1), bool), sample.subjects.dependence.for_leverage
        return HatMatrices(
            covariates.basis, sample.arm, everybody, sample.weights, cluster, shared=False
        ).too_few

    @property
    def floors(self) -> Floats:
        """The least propensity of each arm: by default, its share over √n."""
        sample, clip = self.sample, self.options.clip
        if self.learners.propensity.is_given or sample.arms == 1:
            return np.zeros(sample.arms)
        if isinstance(clip, str):
            return sample.shares / np.sqrt(sample.n)
        return np.full(sample.arms, clip)

    @cached_property
    def tilt(self) -> Tilt:
        tilted = tilt(self.options.estimand, self.propensity.values, self.sample.arm, self.floors)
        if impossible := np.count_nonzero(~np.isfinite(tilted.inverse_propensity)):
            refuse_separation(self.sample)
            raise FateError(
                f"The propensity model gives {count(impossible, 'subject')} no probability of "
                "the arm that they are in. Leave clip='auto', or use a smoother model."
            )
        return tilted

    @cached_property
    def target_weight(self) -> Weight:
        """Each subject's weight in the estimand's target population."""
        tilted = self.applied_tilt
        return Weight.of(tilted.target_weight, self.linearisation, tilted.target_slope)

    @cached_property
    def inverse_propensity(self) -> Weight:
        """Of the subject's own arm. Outcome regression has no residual term for it to weight."""
        tilted, corrected = self.applied_tilt, self.options.weighted and not self._overfits
        model = self.linearisation if corrected else None
        return Weight.of(tilted.inverse_propensity, model, tilted.inverse_slope)

    @property
    def _overfits(self) -> bool:
        """Whether the propensity has too many coefficients for its nuisance correction.

        That correction regresses the residual term on the propensity's scores, and so takes noise
        out of the variance as any overfitted regression does. A doubly robust estimate can do
        without it, since it vanishes if the outcome model is right, and otherwise only lowers the
        variance.
        """
        sample, slopes = self.sample, len(self.sample.propensity_covariates.names)
        coefficients = (sample.arms - 1) * (slopes + 1)
        return (
            self.variance.fitted_once
            and self.options.estimator == "dr"
            and slopes > 0
            and sample.subjects.clusters < _UNITS_PER_COEFFICIENT * coefficients
        )

    @property
    def outcome_learner(self) -> Any:
        """The outcome learner; or `UNUSED` for IPW, which predicts zero."""
        return UNUSED if self.options.estimator == "ipw" else self.learners.outcome

    @property
    def missingness_model(self) -> MissingnessModel:
        return MissingnessModel(self.learners.dropout, self.task, self.sample, self.options.clip)

    def weights_for_gaps(self, outcome: Outcome) -> bool:
        """Whether the estimator needs the probability that this outcome is observed."""
        return self.options.weighted and not outcome.complete

    def absent_levels(self, panel: Panel, *, shared: bool) -> AbsentLevels | None:
        """Of the outcome model's covariates; or for IPW, which has none, of the propensity's."""
        if (learner := self.outcome_learner).is_given:
            return None
        sample = self.sample
        covariates = sample.outcome_covariates if learner else sample.propensity_covariates
        return AbsentLevels.find(covariates, sample.arm, panel, shared=shared)

    def with_outcome_covariates(self, covariates: DesignMatrix) -> Split:
        """The same folds and propensity."""
        split = copy(self)
        split.sample = replace(self.sample, outcome_covariates=covariates)
        split.target_weight, split.inverse_propensity = self.target_weight, self.inverse_propensity
        return split

    def outcome_task(self, panel: Panel) -> CurveTask:
        task = replace(self.task, response=panel.values, covariates=self.sample.outcome_covariates)
        return CurveTask(
            **vars(task),
            observed=panel.observed,
            grid=panel.grid,
            outcome=panel.name,
            gaps=not panel.complete,
            once=self.variance.fitted_once,
        )

    def learners_used(self, outcome: Outcome, missingness: str = "drop-out") -> dict[str, Any]:
        """Those that a doubly robust estimate of this outcome rests on, by their role."""
        used = {}
        if self.outcome_learner:
            used["outcome"] = self.learners.outcome
        if self.options.uses_propensity and self.sample.arms > 1:
            used["propensity"] = self.learners.propensity
        if self.weights_for_gaps(outcome):
            used[missingness] = self.learners.dropout
        return used
