"""Each arm's chain, from the assignment to the last visit."""

from functools import cached_property

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide
from fate.designs.survivors.panel import Histories
from fate.learners.hat_matrices import HatMatrices
from fate.learners.ols import FEWEST_RESIDUAL_DF
from fate.nuisance.chain import (
    Regression,
    Step,
    WeightedStep,
    forwards,
    running_weights,
    truncated,
)
from fate.nuisance.discrete_hazard import discrete_hazard
from fate.nuisance.split import Split

_BEFORE = -1  # the visit that stands for the assignment


class Chains:
    """The chains of the study, or of a subgroup: whoever is outside that has no weight.

    The state is a 1, the covariates, any arms' indicators and the outcomes. Step 0 stands for the
    assignment, and step s + 1 leads to visit s.
    """

    def __init__(self, split: Split, histories: Histories, weights: Floats) -> None:
        self._split, self._sample, self._histories = split, split.sample, histories
        self._weights, self._cluster = weights, split.sample.subjects.dependence.for_leverage
        self._visits, self._chains = histories.seen.shape[1], dict[int, list[WeightedStep]]()
        self._steps: dict[int, list[Step]] = {}
        self.truncated = np.zeros(len(weights), dtype=bool)
        # Centred by arm and visit, so that neither the origin nor an effect can matter.
        seen = histories.seen & (weights > 0)[:, None]
        values, in_arm = np.where(seen, histories.outcomes, 0), self._sample.in_arm.T
        self._centres = safe_divide(in_arm @ values, in_arm @ seen)  # outcomes × arms × visits
        centred = (values - self._centres[:, self._sample.arm]) * seen
        spread = np.sqrt(np.square(centred).sum(axis=(1, 2)) / max(int(seen.sum()), 1))
        self._scales = np.where(spread > 1e-10 * np.abs(values).max(axis=(1, 2)), spread, 1)
        self._outcomes = centred / self._scales[:, None, None]

    @cached_property
    def shared_slopes(self) -> bool:
        """Whether one regression serves all arms: on request, or if an arm is too small."""
        sample, histories = self._sample, self._histories
        state = np.hstack([sample.outcome_covariates.basis, self._outcomes[:, :, 0].T])
        rows = histories.seen & histories.seen_before & (self._weights > 0)[:, None]
        hats = HatMatrices(state, sample.arm, rows, sample.weights, self._cluster, shared=False)
        asked = self._split.plan.learners.outcome.shared
        return sample.arms > 1 and (
            asked or (bool(sample.outcome_covariates.names) and hats.too_few)
        )

    def _state(self, visit: int, arm: int | None = None) -> Floats:
        """Everybody's state. With an `arm`, it is as if all were in that one."""
        sample = self._sample
        in_arm = sample.in_arm if arm is None else np.eye(sample.arms)[np.full(sample.n, arm)]
        arms = in_arm[:, 1:] if self.shared_slopes else in_arm[:, :0]
        outcomes = self._outcomes[:, :, visit].T * (visit != _BEFORE)
        return np.hstack([sample.outcome_covariates.basis, arms, outcomes])

    def _serving(self, arm: int) -> Mask:
        """The subjects whose models serve this arm."""
        return np.asarray((self._weights > 0) & (self.shared_slopes | (self._sample.arm == arm)))

    @cached_property
    def _alive_next(self) -> Floats:
        """Subjects × steps: whether they live to the next step's visit."""
        statuses = self.statuses(self._histories.seen_before)
        return np.column_stack([statuses, np.ones(len(statuses))])

    def statuses(self, among: Mask) -> Floats:
        arms = np.broadcast_to(self._sample.arm[:, None], among.shape)
        return self._histories.deaths.statuses(among, arms, self._weights)

    def steps(self, arm: int) -> list[Step]:
        """The steps, as far as they have subjects to regress on."""
        key = 0 if self.shared_slopes else arm
        if key not in self._steps:
            self._steps[key], histories = [], self._histories
            for visit in range(_BEFORE, self._visits):
                seen = self._serving(arm)
                if visit != _BEFORE:
                    seen = seen & histories.seen[:, visit] & histories.seen_before[:, visit]
                rows = np.flatnonzero(seen)
                if (columns := self._columns(rows, visit)) is None:
                    break
                states = self._state(max(visit - 1, _BEFORE)), self._state(visit)
                alive_next = self._alive_next[:, visit + 1]
                self._steps[key].append(
                    Step.fit(rows, *states, columns, self._weights, self._cluster, alive_next)
                )
        return self._steps[key]

    def _columns(self, rows: Ints, visit: int) -> Ints | None:
        """The earlier state's columns that these rows can afford. The assignment needs them all."""
        covariates, size = self._sample.outcome_covariates.basis.shape[1], self._state(0).shape[1]
        everything = np.arange(size if visit > 0 else size - len(self._scales))
        no_covariates = np.append(0, everything[covariates:])
        means = no_covariates[no_covariates < size - len(self._scales)]
        choices = [everything] if visit == _BEFORE else [everything, no_covariates, means]
        for columns in choices:
            spare = 1 if len(columns) == len(means) or visit == _BEFORE else FEWEST_RESIDUAL_DF
            if len(rows) >= len(columns) + spare:
                return columns
        return None

    def _staying(self, arm: int) -> Floats:
        """Subjects × steps: 1 - delta, among the living who were seen at the visit before."""
        histories, sample = self._histories, self._sample
        at_risk = histories.seen_before & ~histories.deaths.dead & self._serving(arm)[:, None]
        covariates = sample.propensity_covariates.basis[:, 1:]
        size = sample.outcome_covariates.basis.shape[1]

        def predictors(visit: int) -> Floats:
            return np.hstack([covariates, self._state(visit - 1)[:, size:]])

        leaving = discrete_hazard(predictors, at_risk, ~histories.seen, self._weights)
        return np.column_stack([np.ones(sample.n), 1 - leaving])

    @property
    def target_weights(self) -> Floats:
        return self._split.weighting.applied_tilt.target_weight * self._weights

    def chain(self, arm: int) -> list[WeightedStep]:
        """The arm's steps with their weights, as far as each has two of its clusters."""
        if arm not in self._chains:
            sample, steps = self._sample, []
            for step in self.steps(arm):
                rows = step.regression.rows
                if len(np.unique(sample.subjects.cluster[rows[sample.arm[rows] == arm]])) < 2:
                    break
                steps.append(step)
            total = self.target_weights @ self.first_state(arm)
            self._chains[arm] = forwards(steps, total, self._inverse_probabilities(arm, steps))
        return self._chains[arm]

    def _inverse_probabilities(self, arm: int, steps: list[Step]) -> list[Floats]:
        plan, all_rows = self._split.plan, [step.regression.rows for step in steps]
        if not plan.weighted:
            return [np.zeros(len(rows)) for rows in all_rows]
        first = self._split.weighting.applied_tilt.inverse_propensity * (self._sample.arm == arm)
        staying, by_step = self._staying(arm), list[Floats]()
        odds = running_weights(first, steps, lambda step: staying[:, step])
        for rows, inverse in zip(all_rows, odds, strict=True):
            weights, bounded = self._weights[rows], inverse
            if plan.clip != 0 and (staying[rows][:, : len(by_step) + 1] < 1).any():
                bounded = truncated(inverse, weights, float(first @ self._weights))
            self.truncated[rows[bounded < inverse]] = True
            by_step.append(bounded * weights)
        return by_step

    def outcome_on_state(self, arm: int, column: int) -> Floats:
        """The state's columns × visits: the combination that gives the outcome in its own units."""
        y = np.zeros((self._state(0).shape[1], self._visits))
        y[0], y[column - len(self._scales)] = self._centres[column, arm], self._scales[column]
        return y

    def first_state(self, arm: int) -> Floats:
        return self._state(_BEFORE, arm)

    def regression_at_assignment(self, arm: int, y: Floats) -> Regression:
        """The first step's regression, for other values than the state."""
        step = self.steps(arm)[0]
        rows = step.regression.rows
        z = self._state(_BEFORE)[rows][:, step.columns]
        return Regression(rows, z, y[rows], self._weights, self._cluster)
