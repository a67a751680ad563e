"""One split of the sample into folds: what a design fits its models from."""

from dataclasses import dataclass, replace
from typing import Any

from fate._errors import Notes
from fate.data.curves.outcome import Outcome
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.inference.variance import LeverageCorrection, SampleSizeCorrection, Variance
from fate.learners.parallel import Runner
from fate.learners.protocols import CurveTask, Folds, Task
from fate.nuisance.absent_levels import AbsentLevels
from fate.nuisance.missingness import MissingnessModel
from fate.nuisance.plan import Plan
from fate.nuisance.weighting import Weighting


@dataclass(frozen=True)
class Split:
    """The sample, the plan and one set of folds. With one fold, models are fitted to everybody."""

    sample: Sample
    plan: Plan
    task: Task  # the folds, the seed and the workers, with the propensity's own data
    weighting: Weighting
    variance: Variance

    @classmethod
    def of(
        cls, sample: Sample, plan: Plan, folds: Folds, seed: int, runner: Runner, notes: Notes
    ) -> Split:
        task = Task(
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
        correction = LeverageCorrection if plan.fitted_once else SampleSizeCorrection
        variance = correction(sample.subjects.dependence, sample.arm, sample.weights)
        return cls(sample, plan, task, Weighting(sample, plan, task), variance)

    @property
    def folds(self) -> Folds:
        return self.task.folds

    @property
    def notes(self) -> Notes:
        return self.task.notes

    @property
    def missingness_model(self) -> MissingnessModel:
        return MissingnessModel(self.plan.learners.dropout, self.task, self.sample, self.plan.clip)

    def weights_for_gaps(self, outcome: Outcome) -> bool:
        """Whether the estimator needs the probability that this outcome is observed."""
        return self.plan.weighted and not outcome.complete

    def absent_levels(self, panel: Panel, *, shared: bool) -> AbsentLevels | None:
        """The absent levels among the outcome model's covariates; for IPW, the propensity's."""
        if (learner := self.plan.outcome_learner).is_given:
            return None
        sample = self.sample
        covariates = sample.outcome_covariates if learner else sample.propensity_covariates
        return AbsentLevels.find(covariates, sample.arm, panel, shared=shared)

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
        """The learners that a doubly robust estimate of this outcome rests on, by role."""
        used = {}
        if self.plan.outcome_learner:
            used["outcome"] = self.plan.learners.outcome
        if self.plan.uses_propensity and self.sample.arms > 1:
            used["propensity"] = self.plan.learners.propensity
        if self.weights_for_gaps(outcome):
            used[missingness] = self.plan.learners.dropout
        return used
