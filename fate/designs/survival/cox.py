"""Cox's model with a baseline for each arm, as a product limit, and its nuisance correction.

Survival is `exp(-r_i A_a(t))`, where `r = exp(x'b)` and A rises at u by `-log(1 - q) / mean r`,
over those at risk, a share q of whom have the event. With no covariates that is Kaplan-Meier.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from fate._arrays import Floats, Ints, Mask, matmul_by_time, safe_divide
from fate.learners.newton import Likelihood, maximise
from fate.learners.protocols import Learner

_EVENTS_PER_SLOPE = 5  # a rule of thumb: with fewer, each slope gets a standard normal prior


@dataclass(frozen=True)
class RiskSets:
    """Who is at risk of one kind of exit, on a grid of `size` times."""

    last: Ints  # n: the last time at which they are at risk, or -1
    ended: Mask  # n: whether this exit came then
    arm: Ints
    weights: Floats
    size: int

    def sums_by_last(self, values: Floats) -> Floats:
        """Arms × times × columns: weighted sums over those whose last time it is."""
        arms, cell = self.arm.max() + 1, self.arm * (self.size + 1) + self.last + 1
        sums = [np.bincount(cell, self.weights * c, arms * (self.size + 1)) for c in values.T]
        return np.reshape(sums, (len(sums), arms, self.size + 1)).transpose(1, 2, 0)[:, 1:]

    def sums_at_risk(self, values: Floats) -> Floats:
        return np.asarray(self.sums_by_last(values)[:, ::-1].cumsum(axis=1)[:, ::-1])

    def at_last(self, table: Floats) -> Floats:
        """Each subject's row of an arms × times × columns table, at their last time."""
        return np.asarray(table[self.arm, self.last] * (self.last >= 0)[:, None])


class SurvivalModel(Protocol):
    def survival(self, arm: int, rows: Ints | slice) -> Floats:
        """These subjects' survival in that arm at every time, after a column of ones."""


@dataclass
class CumulativeHazard:
    """The cumulative hazard of subject i in arm a is `risks[a][i] @ baselines[a]`."""

    risks: list[Floats]  # by arm: n × K
    baselines: list[Floats]  # by arm: K × times
    stacking_weights: Sequence[Floats | None] = ()  # the members' weights in each stack

    def survival(self, arm: int, rows: Ints | slice) -> Floats:
        risks, baselines = self.risks[arm][rows], -np.insert(self.baselines[arm], 0, 0, axis=1)
        exponent = risks * baselines if len(baselines) == 1 else risks @ baselines
        return np.asarray(np.exp(np.maximum(exponent, -30, out=exponent), out=exponent))


@dataclass(frozen=True)
class Cox(Learner):
    name = "Cox"
    is_parametric = True


class CoxFit(CumulativeHazard):
    def __init__(self, exits: RiskSets, x: Floats) -> None:
        self._exits, self.x = exits, x
        self._events = exits.sums_by_last(exits.ended[:, None] * 1.0)
        self._ridge = 1.0 if exits.ended.sum() < _EVENTS_PER_SLOPE * x.shape[1] else 1e-6
        maximum = maximise(self._partial_likelihood, np.zeros(x.shape[1]))
        self._inverse_information = np.linalg.inv(maximum.information)
        self.slopes, self.risk = maximum.params, np.exp(x @ maximum.params)
        sums = exits.sums_at_risk(np.column_stack([np.ones(len(x)), self.risk]))
        self._at_risk, self._total_risk = sums[..., [0]], sums[..., [1]]
        self._share = np.minimum(safe_divide(self._events, self._at_risk), 1 - 1e-9)  # q
        # Arms × times × 1: the rises of the baseline hazard A.
        self.steps = -np.log1p(-self._share) * safe_divide(self._at_risk, self._total_risk)
        super().__init__([self.risk[:, None]] * len(sums), [a.cumsum()[None] for a in self.steps])

    def _partial_likelihood(self, slopes: Floats) -> Likelihood:
        """Breslow's. The risk sets' mean covariates and the score residuals are kept."""
        exits, x, index = self._exits, self.x, self.x @ slopes
        risk = np.exp(index.clip(-50, 50))[:, None]
        total_risk = exits.sums_at_risk(risk)
        self._means = safe_divide(exits.sums_at_risk(risk * x), total_risk)
        hazard = safe_divide(self._events, total_risk)
        expected_events = risk * exits.at_last(hazard.cumsum(axis=1))
        observed = exits.ended[:, None] * (x - exits.at_last(self._means))
        expected = expected_events * x - risk * exits.at_last((hazard * self._means).cumsum(axis=1))
        self._score_residuals = exits.weights[:, None] * (observed - expected)
        between = np.einsum("atp,atq->pq", self._events * self._means, self._means)
        information = x.T @ (exits.weights[:, None] * expected_events * x) - between
        denominators = (self._events * np.log(np.where(total_risk > 0, total_risk, 1))).sum()
        penalty = self._ridge * slopes @ slopes / 2
        return Likelihood(
            exits.weights @ (exits.ended * index) - denominators - penalty,
            self._score_residuals.sum(axis=0) - self._ridge * slopes,
            information + self._ridge * np.eye(len(slopes)),
        )

    def nuisance_correction(self, by_step: Mapping[int, Floats], by_slope: Floats) -> Floats:
        """Influence curves, from the derivatives of a sum of scores.

        Those are in each arm's steps (times × columns), and through `risk` in the slopes. A subject
        moves a step by their event, by being counted at risk, and by their relative risk.
        """
        gradient = np.zeros((len(self.steps), self._exits.size, by_slope.shape[1]))
        for arm, of_early_steps in by_step.items():
            gradient[arm, : len(of_early_steps)] = of_early_steps
        per_event = safe_divide(1 / (1 - self._share), self._total_risk)
        per_subject = per_event * self._share - safe_divide(self.steps, self._at_risk)
        per_risk = safe_divide(self.steps, self._total_risk)
        by_last_time = [
            per_event * gradient,
            -(per_subject * gradient).cumsum(axis=1),
            -(per_risk * gradient).cumsum(axis=1),
        ]
        through_steps = self._at_last_time @ np.reshape(by_last_time, (-1, gradient.shape[2]))
        by_slope = by_slope - np.einsum("atp,atc->pc", self.steps * self._means, gradient)
        through_slopes = matmul_by_time(self._score_residuals, self._inverse_information @ by_slope)
        return np.asarray(np.add(through_slopes, through_steps, out=through_slopes))

    @cached_property
    def _at_last_time(self) -> sparse.csr_array:
        """Reads three arms × times tables at each subject's last time, and adds them up.

        They count by the subject's event, by one, and by their relative risk, times their weight.
        """
        exits, n, cells = self._exits, len(self.risk), self.steps.size
        factors = np.column_stack([exits.ended, np.ones(n), self.risk])
        factors *= (exits.weights * (exits.last >= 0))[:, None]
        columns = (exits.arm * exits.size + exits.last.clip(0))[:, None] + cells * np.arange(3)
        starts = np.arange(0, 3 * n + 1, 3)
        return sparse.csr_array((factors.ravel(), columns.ravel(), starts), shape=(n, 3 * cells))
