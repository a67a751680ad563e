"""The propensity, and the weights that follow from it. All outcomes share them."""

from functools import cached_property

import numpy as np

from fate._arrays import Floats
from fate._errors import FateError, count
from fate.data.sample.sample import Sample
from fate.learners.hat_matrices import HatMatrices
from fate.learners.logit import LogitOrProbit
from fate.learners.protocols import Linearisation, Probabilities, Task
from fate.nuisance.overlap import refuse_separation
from fate.nuisance.plan import Plan
from fate.nuisance.propensity import PropensityModel, ShrunkPropensity
from fate.nuisance.weights import Tilt, Weight, tilt

_CLUSTERS_PER_COEFFICIENT = 10  # the usual rule of thumb for a regression


class Weighting:
    """The weights under one split into folds, which `task` carries."""

    def __init__(self, sample: Sample, plan: Plan, task: Task) -> None:
        self.sample, self.plan, self.task = sample, plan, task

    @cached_property
    def applied_tilt(self) -> Tilt:
        """The tilt in the scores. Outcome regression takes the arms' shares for its propensity."""
        if self.plan.uses_propensity:
            return self.tilt
        sample = self.sample
        shares = np.tile(sample.shares, (sample.n, 1))
        return tilt(self.plan.estimand, shares, sample.arm, np.zeros(sample.arms))

    @property
    def linearisation(self) -> Linearisation | None:
        """How the propensity in the scores moves with the data, if it has a nuisance correction."""
        return self.propensity.linearisation if self.plan.uses_propensity else None

    @cached_property
    def propensity(self) -> Probabilities:
        """Fitted when first needed, which under outcome regression is only by a diagnostic."""
        sample, learner = self.sample, self.plan.learners.propensity
        if sample.arms == 1:
            return Probabilities(np.ones((sample.n, 1)))
        if not learner:  # the design has no use for one
            return Probabilities(np.tile(sample.shares, (sample.n, 1)))
        if learner.is_flexible and not sample.propensity_covariates.names:
            learner = LogitOrProbit("logit")
        if self.shrinks_propensity:
            learner = ShrunkPropensity(learner.link, sample=sample)
            self.task.notes.add(
                "The propensity's slopes were shrunk, because an arm is too small to estimate "
                f"{len(sample.propensity_covariates.names)} of them."
            )
        elif learner.is_parametric:
            learner = PropensityModel(learner.link, sample=sample)
        return learner.fit(self.task)

    @cached_property
    def shrinks_propensity(self) -> bool:
        """Whether an arm is too small for the propensity's slopes, and a ridge is safe.

        It is safe where an outcome model adjusts too, and the estimand needs no propensity.
        """
        sample, plan, covariates = self.sample, self.plan, self.sample.propensity_covariates
        if not (
            self._overfits
            and plan.estimand != "overlap"
            and self.plan.learners.propensity.is_parametric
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
        sample, clip = self.sample, self.plan.clip
        if self.plan.learners.propensity.is_given or sample.arms == 1:
            return np.zeros(sample.arms)
        if isinstance(clip, str):
            return sample.shares / np.sqrt(sample.n)
        return np.full(sample.arms, clip)

    @cached_property
    def tilt(self) -> Tilt:
        tilted = tilt(self.plan.estimand, self.propensity.values, self.sample.arm, self.floors)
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
        """One over the propensity of each subject's own arm, which weights their residual."""
        tilted, corrected = self.applied_tilt, self.plan.weighted and not self._overfits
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
            self.plan.fitted_once
            and self.plan.estimator == "dr"
            and slopes > 0
            and sample.subjects.clusters < _CLUSTERS_PER_COEFFICIENT * coefficients
        )
