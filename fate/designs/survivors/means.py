"""One arm's quantity with its influence curves, as this folder's `__init__.py` states them."""

from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats
from fate.data.curves.deaths import Quantity
from fate.designs.survivors.chains import Chains
from fate.designs.survivors.panel import SurvivorsPanel
from fate.inference.leverage import CR2
from fate.inference.linear import AsymptoticallyLinear
from fate.nuisance.chain import StepResiduals, backwards, scaled_to
from fate.nuisance.weighting import Weighting


@dataclass(frozen=True)
class ArmMean:
    estimate: AsymptoticallyLinear  # with its outcome weights. It is NaN beyond the chain.
    residuals: Floats  # subjects × visits: each one's, added up over the steps


@dataclass(frozen=True)
class Arm:
    """The target population, had all of it been in one arm."""

    number: int
    chains: Chains
    outcome: SurvivorsPanel
    weighting: Weighting

    def mean(self) -> ArmMean:
        quantity, shape = self.outcome.quantity, self.outcome.values.shape
        if len(self.chains.chain(self.number)) < 2:
            nothing = np.zeros(shape)
            return ArmMean(AsymptoticallyLinear(nothing[0] * np.nan, nothing, nothing), nothing)
        if quantity.of_survivors or not self.outcome.histories.leavers_are_traced:
            return self._through_visits(quantity)
        alive = self._share_alive()
        if quantity.is_survival:
            return alive
        survivors = self._through_visits(Quantity())
        gain, share = survivors.estimate - quantity.value, alive.estimate.values
        gain_if_alive = np.nan_to_num(gain.values)
        composite = gain * share + alive.estimate.error * gain_if_alive + quantity.value
        of_dead = np.asarray(alive.estimate.outcome_weights) * self.outcome.histories.deaths.dead
        return ArmMean(
            replace(composite, outcome_weights=(gain * share).outcome_weights + of_dead),
            survivors.residuals * share + alive.residuals * gain_if_alive,
        )

    def _through_visits(self, quantity: Quantity) -> ArmMean:
        """By the whole chain, in which a leaver's fate is unknown."""
        chain, target = self.chains.chain(self.number), self.chains.target_weights
        visits, constant = slice(len(chain) - 1), np.full(len(self.outcome.times), np.nan)
        y = self.chains.outcome_on_state(self.number, self.outcome.column)[:, visits]
        means = np.array([step.total for step in chain[1:]]).T / target.sum()
        linear = quantity.linearised(means[0], (y * means).sum(axis=0))
        on_state, constant[visits] = y * linear.slope, linear.constant
        on_state[0] += linear.intercept
        # The assignment is a step with no visit, so it gets a column that is then left out.
        q, by_step = backwards(chain, np.pad(on_state, [(0, 0), (1, 0)]))
        predicted, errors, residuals, by_propensity, weights = np.zeros(
            (5, len(target), len(constant) + 1)
        )
        predicted[:, : len(chain)] = self.chains.first_state(self.number) @ q
        assignment = chain[0]
        for s, step in enumerate(by_step):
            rows, later = step.of.rows, slice(s, len(chain))
            weights[rows, s] = step.of.weights
            errors[rows, later] += step.influence(weights[rows, 0])
            residuals[rows, later] += step.plain
            by_propensity[rows, later] += _by_log_weight(step)
        rows, hat = assignment.rows, assignment.step.regression.hat
        errors[rows] += weights[rows, :1] * (hat.adjusted(residuals[rows], CR2) - residuals[rows])
        estimate = self._estimate(predicted[:, 1:], errors[:, 1:], by_propensity[:, 1:]) + constant

        # The dead keep the weight that they had at their last visit.
        deaths, earlier, weights = self.outcome.histories.deaths, weights[:, :-1], weights[:, 1:]
        if quantity.of_survivors:
            weights[:, visits] *= linear.slope
        else:
            of_living = earlier * deaths.alive if quantity.is_survival else weights
            weights = of_living + np.cumsum(earlier * deaths.dead, axis=1)
        return ArmMean(replace(estimate, outcome_weights=weights), residuals[:, 1:])

    def _share_alive(self) -> ArmMean:
        """By the first step alone, since every subject's fate is on record."""
        assignment = self.chains.chain(self.number)[0]
        statuses = self.chains.statuses(np.ones(self.outcome.values.shape, dtype=bool))
        regression, rows = (
            self.chains.regression_at_assignment(self.number, statuses),
            assignment.rows,
        )
        mean_residual = scaled_to(assignment.inverse_probability, 1) @ regression.residuals
        step = StepResiduals(
            assignment, regression.residuals, regression.adjusted_residuals, mean_residual
        )
        z = self.chains.first_state(self.number)[:, assignment.step.columns]
        errors, residuals, by_propensity, weights = np.zeros((4, *statuses.shape))
        errors[rows], residuals[rows] = step.influence(), step.plain
        by_propensity[rows], weights[rows] = _by_log_weight(step), assignment.weights[:, None]
        estimate = self._estimate(
            z @ regression.coefficients + mean_residual, errors, by_propensity
        )
        return ArmMean(replace(estimate, outcome_weights=weights), residuals)

    def _estimate(
        self, predicted: Floats, errors: Floats, by_propensity: Floats
    ) -> AsymptoticallyLinear:
        """The target population's mean of the predictions Q. `errors` has each `sum_s w r`."""
        target, weighting = self.chains.target_weights, self.weighting
        mean, scale = target @ predicted / target.sum(), 1 / target.mean()
        by_target = target[:, None] * (predicted - mean)
        return (
            AsymptoticallyLinear(mean, (by_target + errors) * scale)
            + weighting.target_weight.nuisance_correction(by_target * scale)
            + weighting.inverse_propensity.nuisance_correction(by_propensity * scale)
        )


def _by_log_weight(step: StepResiduals) -> Floats:
    """The total's derivative in the logarithm of each row's W."""
    return step.of.inverse_probability[:, None] * (step.plain - step.mean)
