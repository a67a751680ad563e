"""Cox's model with a baseline for each arm, as a product limit, and its nuisance correction.

Survival is `exp(-r_i A_a(t))`, where `r = exp(x'b)` and A rises at u by `-log(1 - q) / mean r`,
over those at risk, a share q of whom have the event. With no covariates that is Kaplan-Meier.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide
from fate.learners.newton import Likelihood, maximise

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
    def survival(self, arm: int, rows: Ints | slice, times: slice) -> Floats:
        """These subjects' survival in that arm at `times`, with the time before as column 0."""


@dataclass
class CumulativeHazard:
    """That of subject i in arm a is `risks[a][i] @ baselines[a]`."""

    risks: list[Floats]  # by arm: n × K
    baselines: list[Floats]  # by arm: K × times

    def survival(self, arm: int, rows: Ints | slice, times: slice) -> Floats:
        baselines = np.pad(self.baselines[arm], ((0, 0), (1, 0)))[:, times.start : times.stop + 1]
        return np.exp(np.maximum(self.risks[arm][rows] @ -baselines, -30))


@dataclass(frozen=True)
class Cox:
    name = "Cox"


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
        exits = self._exits
        shape = len(self.steps), exits.size, by_slope.shape[1]
        gradient = np.array([by_step.get(arm, np.zeros(shape[1:])) for arm in range(shape[0])])
        per_event = safe_divide(1 / (1 - self._share), self._total_risk)
        per_subject = per_event * self._share - safe_divide(self.steps, self._at_risk)
        per_risk = safe_divide(self.steps, self._total_risk)
        through_steps = exits.ended[:, None] * exits.at_last(per_event * gradient)
        through_steps -= exits.at_last((per_subject * gradient).cumsum(axis=1))
        through_steps -= self.risk[:, None] * exits.at_last((per_risk * gradient).cumsum(axis=1))
        by_slope = by_slope - np.einsum("atp,atc->pc", self.steps * self._means, gradient)
        through_slopes = self._score_residuals @ (self._inverse_information @ by_slope)
        return np.asarray(exits.weights[:, None] * through_steps + through_slopes)
