"""Cox's model with a baseline for each arm, as a product limit, and its estimation term.

Survival is `exp(-r_i A_a(t))`, where `r = exp(x'b)` and A rises at u by `-log(1 - q) / mean r`,
over those at risk, a share q of whom have the event. With no covariates that is Kaplan-Meier.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide

_EVENTS_PER_SLOPE = 5  # with fewer, each slope gets a standard normal prior


@dataclass(frozen=True)
class Risks:
    """Who is at risk of one kind of exit, on a grid of `size` times."""

    last: Ints  # n: the last time at which they are at risk, or -1
    ended: Mask  # n: whether this exit came then
    arm: Ints
    weights: Floats
    size: int

    def by_last(self, values: Floats) -> Floats:
        """Arms × times × columns: weighted sums over those whose last time it is."""
        arms, cell = self.arm.max() + 1, self.arm * (self.size + 1) + self.last + 1
        sums = [np.bincount(cell, self.weights * c, arms * (self.size + 1)) for c in values.T]
        return np.reshape(sums, (len(sums), arms, self.size + 1)).transpose(1, 2, 0)[:, 1:]

    def at_risk(self, values: Floats) -> Floats:
        return np.asarray(self.by_last(values)[:, ::-1].cumsum(axis=1)[:, ::-1])

    def own(self, table: Floats) -> Floats:
        """Each subject's row of an arms × times × columns table, at their last time."""
        return np.asarray(table[self.arm, self.last] * (self.last >= 0)[:, None])


@dataclass
class Hazard:
    """The cumulative hazard of subject i in arm a is `risks[a][i] @ curves[a]`."""

    risks: list[Floats]  # by arm: n × K
    curves: list[Floats]  # by arm: K × times

    def survival(self, arm: int, rows: Ints | slice, times: slice) -> Floats:
        """At `times`, with the time before them as a first column."""
        curves = np.pad(self.curves[arm], ((0, 0), (1, 0)))[:, times.start : times.stop + 1]
        return np.exp(np.maximum(self.risks[arm][rows] @ -curves, -30))


@dataclass(frozen=True)
class Cox:
    name = "Cox"


class CoxFit(Hazard):
    def __init__(self, exits: Risks, x: Floats) -> None:
        self._exits, self.x = exits, x
        self._events = exits.by_last(exits.ended[:, None] * 1.0)
        self._ridge = 1.0 if exits.ended.sum() < _EVENTS_PER_SLOPE * x.shape[1] else 1e-6
        self.risk = np.exp(x @ self._maximise())
        sums = exits.at_risk(np.column_stack([np.ones(len(x)), self.risk]))
        self._size, self._total = sums[..., [0]], sums[..., [1]]
        self._share = np.minimum(safe_divide(self._events, self._size), 1 - 1e-9)
        self.steps = -np.log1p(-self._share) * safe_divide(
            self._size, self._total
        )  # arms × times × 1
        super().__init__([self.risk[:, None]] * len(sums), [a.cumsum()[None] for a in self.steps])

    def _evaluate(self, slopes: Floats) -> float:
        """Breslow's partial likelihood. Keeps the subjects' scores, and the information."""
        exits, x, index = self._exits, self.x, self.x @ slopes
        risk = np.exp(index.clip(-50, 50))[:, None]
        total = exits.at_risk(risk)
        self._means = safe_divide(exits.at_risk(risk * x), total)
        rate = safe_divide(self._events, total)
        exposure = risk * exits.own(rate.cumsum(axis=1))
        seen = exits.ended[:, None] * (x - exits.own(self._means))
        expected = exposure * x - risk * exits.own((rate * self._means).cumsum(axis=1))
        self._scores = exits.weights[:, None] * (seen - expected)
        between = np.einsum("atp,atq->pq", self._events * self._means, self._means)
        information = x.T @ (exits.weights[:, None] * exposure * x) - between
        self._inverse = np.linalg.inv(information + self._ridge * np.eye(len(slopes)))
        denominators = (self._events * np.log(np.where(total > 0, total, 1))).sum()
        penalty = self._ridge * slopes @ slopes / 2
        return float(exits.weights @ (exits.ended * index) - denominators - penalty)

    def _maximise(self) -> Floats:
        slopes = np.zeros(self.x.shape[1])
        reached = self._evaluate(slopes)
        for _ in range(40):
            step = self._inverse @ (self._scores.sum(axis=0) - self._ridge * slopes)
            if np.abs(step).max(initial=0) < 1e-9:
                break
            while (found := self._evaluate(slopes + step)) < reached - 1e-9 * (1 + abs(reached)):
                step /= 2
            slopes, reached = slopes + step, found
        return slopes

    def nuisance_correction(self, by_step: Mapping[int, Floats], by_slope: Floats) -> Floats:
        """Influence curves, from the derivatives of a sum of scores.

        Those are in each arm's steps (times × columns), and through `risk` in the slopes.
        """
        exits = self._exits
        shape = len(self.steps), exits.size, by_slope.shape[1]
        gradient = np.array([by_step.get(arm, np.zeros(shape[1:])) for arm in range(shape[0])])
        jump, by_risk = (
            safe_divide(1 / (1 - self._share), self._total),
            safe_divide(self.steps, self._total),
        )
        drift = jump * self._share - safe_divide(self.steps, self._size)
        own = exits.ended[:, None] * exits.own(jump * gradient)
        own -= exits.own((drift * gradient).cumsum(axis=1))
        own -= self.risk[:, None] * exits.own((by_risk * gradient).cumsum(axis=1))
        by_slope = by_slope - np.einsum("atp,atc->pc", self.steps * self._means, gradient)
        return np.asarray(exits.weights[:, None] * own + self._scores @ (self._inverse @ by_slope))
