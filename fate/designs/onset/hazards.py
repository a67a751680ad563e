"""The subjects' states at each visit, and their hazards of starting and of leaving."""

from functools import cached_property

import numpy as np

from fate._arrays import Floats, Ints, Mask
from fate.data.sample.sample import Sample
from fate.designs.onset.histories import Histories
from fate.designs.onset.totals import Totals
from fate.nuisance.chain import truncated
from fate.nuisance.discrete_hazard import discrete_hazard
from fate.nuisance.plan import Plan

_FEWEST_RESIDUALS = 2  # a regression on the controls needs this many rows beyond its columns


class Population:
    """The study, or a subgroup of it: whoever is outside that has no weight.

    A hazard at visit s is given what is known at s - 1.
    """

    def __init__(
        self, sample: Sample, histories: Histories, plan: Plan, weights: Floats, seen: Mask
    ) -> None:
        self.seen = seen  # subjects × visits: where one could have a baseline
        self.weighted, self._truncates = plan.weighted, plan.clip != 0
        self.sample, self.histories, self.weights = sample, histories, weights
        self.start, self.cluster = histories.onset.start, sample.subjects.dependence.for_leverage
        self.centres = np.nanmean(histories.outcomes, axis=(1, 2))
        self.scales = np.nanstd(histories.outcomes, axis=(1, 2))

    def regressors(self, visit: int) -> Floats:
        """A 1 and the covariates of the formula's regressions."""
        varying = self.histories.in_regressions.basis[visit]
        plain = self.sample.outcome_covariates.basis
        return np.hstack([plain, varying]) if varying.size else plain

    def state(self, visit: int) -> Floats:
        """The regressors, and then each outcome, standardised."""
        return np.hstack([self.regressors(visit), self._outcomes(visit)])

    def _outcomes(self, visit: int) -> Floats:
        return np.asarray((self.histories.outcomes[:, :, visit].T - self.centres) / self.scales)

    def _predictors_of_starting(self, visit: int) -> Floats:
        plain = self.sample.propensity_covariates.basis[:, 1:]
        return np.hstack([plain, self.histories.in_hazards.basis[visit]])

    def predictors_of_leaving(self, visit: int) -> Floats:
        return np.hstack([self._predictors_of_starting(visit), self._outcomes(visit)])

    @cached_property
    def may_start(self) -> Mask:
        """The living who were untreated and seen at the visit before."""
        return one_visit_on(self.histories.onset.untreated & self.seen) & ~self.histories.dead

    @cached_property
    def starts(self) -> Mask:
        return np.asarray(self.start[:, None] == np.arange(self.histories.visits))

    @cached_property
    def starting(self) -> Floats:
        """lambda, as subjects × visits."""
        return discrete_hazard(
            lambda s: self._predictors_of_starting(s - 1), self.may_start, self.starts, self.weights
        )

    @cached_property
    def leaving(self) -> Floats:
        """delta: the hazard of not being seen untreated, among those not seen to start."""
        stays = self.histories.onset.untreated & self.histories.has_state
        at_risk = self.may_start & ~self.starts
        return discrete_hazard(
            lambda s: self.predictors_of_leaving(s - 1), at_risk, ~stays, self.weights
        )

    @cached_property
    def alive_next(self) -> Floats | None:
        """Subjects × visits: whether those seen live to the next one, if anybody can die."""
        histories = self.histories
        if histories.deaths is None:
            return None
        seen, untreated = map(one_visit_on, (histories.has_state, histories.onset.untreated))
        return np.roll(histories.deaths.statuses(seen, untreated, self.weights), -1, axis=1)

    def control_weights(self, odds: Floats, rows: Ints, count: float, totals: Totals) -> Floats:
        """W for controls who stand for `count` starters. `totals` records any truncation."""
        bounded = truncated(odds, self.weights[rows], count) if self._truncates else odds
        totals.truncated[rows[bounded < odds]] = True
        return bounded * self.weights[rows]

    def rows(self, eligible: Mask) -> Ints:
        return np.flatnonzero(eligible & (self.weights > 0))

    def can_regress(self, rows: Ints, columns: int) -> bool:
        """Whether these controls leave residuals to show a variance."""
        enough = len(rows) >= (2 if columns == 1 else columns + _FEWEST_RESIDUALS)
        return enough and bool(np.ptp(self.sample.subjects.cluster[rows]))


def one_visit_on(values: Mask) -> Mask:
    """At each visit, the value at the one before. At the first it is false."""
    return np.column_stack([np.zeros(len(values), bool), values[:, :-1]])
