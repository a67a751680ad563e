"""Survival curves: the outcome is `1{T > t}`, and censoring is drop-out.

With an arm's survival model S, its hazard h and its censoring model G,

    gamma_a(t) = share × S(t) - weight × S(t) M(t),
    M(t) = sum_(u <= t) (1{event at u} - 1{at risk at u} h(u)) / (S(u) G(u-)).

With no covariates this is Kaplan and Meier's curve, with Greenwood's variance. With no censoring,
`-S M = 1{T > t} - S`, and it is the score of complete curves.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats, Ints, blocks
from fate.designs.survival.cox import CoxFit
from fate.designs.survival.models import Hazards
from fate.inference.distribution import SamplingDistribution
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction, total
from fate.nuisance.weights import Weight


def _martingale(
    fit: Hazards, arm: int, rows: Ints, times: slice, before: Floats | float = 0
) -> tuple[Floats, Floats, Floats]:
    """S and M at a block of times, and `1{at risk} / (S(u-) G(u-))`. M starts from `before`."""
    both, cells = fit.event.survival(arm, rows, times), np.arange(times.start, times.stop)
    uncensored = np.maximum(
        fit.censoring.survival(arm, rows, times)[:, :-1], fit.floors[arm, times]
    )
    survival, last = both[:, 1:], fit.exits.last[rows, None]
    exposed = (cells <= last) / (both[:, :-1] * uncensored)
    survived = ~(fit.exits.ended[rows, None] & (cells == last))
    steps = exposed * (1 - survived * both[:, :-1] / survival)
    return survival, before + steps.cumsum(axis=1), exposed


def contrast(
    fit: Hazards,
    share: Weight,
    weight: Weight,
    signs: Mapping[int, float],
    blocks_of_times: Iterable[slice],
    *,
    corrected: bool,
) -> Iterator[AsymptoticallyLinear]:
    """`mean(sum_a sign_a gamma_a)`, a block of times after another. Both weights include v."""
    n, hat = len(fit.exits.arm), fit.leverage.of_everybody
    members = {arm: np.flatnonzero(fit.exits.arm == arm) for arm in signs}
    by_event, by_censoring = _gradients(fit, share.values, weight.values, signs)
    load = np.abs(weight.values) if weight.values.any() else fit.exits.weights[:, None]
    load = load * np.isin(fit.exits.arm, list(signs))[:, None]
    distribution = SamplingDistribution.of(load, np.zeros(1), fit.cluster, hat.freedom(load))
    carried: dict[int, Floats | float] = dict.fromkeys(signs, 0)
    for times in blocks_of_times:
        predicted = sum(
            s * fit.event.survival(a, slice(None), times)[:, 1:] for a, s in signs.items()
        )
        residuals = np.zeros((n, times.stop - times.start))
        for arm, sign in signs.items():
            survival, m, _ = _martingale(fit, arm, members[arm], times, carried[arm])
            residuals[members[arm]], carried[arm] = -sign * survival * m, m[:, -1:]
        models = by_event.nuisance_correction(times) + by_censoring.nuisance_correction(times)
        if corrected:  # for leverage, as least squares on the same covariates would be
            noise = (weight.values * residuals + models) / fit.exits.weights[:, None]
            models = models + (hat.corrected(noise, 0.5) - noise) * fit.exits.weights[:, None]
        found = total(
            [
                share.mean(predicted),
                weight.mean(residuals),
                nuisance_correction(models + 0 * residuals),
            ]
        )
        yield replace(found, distribution=distribution.scaled(np.ones(len(found.values))))


@dataclass
class _Gradient:
    """Of the scores' sum at each time, in a Cox model. Any other has no estimation term."""

    model: CoxFit | None
    by_step: dict[int, Floats]  # by arm: the step's time × the score's time
    by_slope: Floats

    @classmethod
    def zero(cls, model: object, arms: Iterable[int], size: int) -> _Gradient:
        if not isinstance(model, CoxFit):
            return cls(None, {}, np.empty(0))
        steps: dict[int, Floats] = {arm: np.zeros((size, size)) for arm in arms}
        return cls(model, steps, np.zeros((model.x.shape[1], size)))

    def add(self, arm: int, rows: Ints, early: Floats, late: Floats) -> None:
        """For scores whose derivative in the hazard at any s <= t is `early(s) late(t)`.

        `early` may be one column.
        """
        if (model := self.model) is not None:
            early = early * model.risk[rows, None]
            self.by_step[arm] += early.T @ late
            own = (early * model.steps[arm].T).cumsum(axis=1) * late
            self.by_slope += model.x[rows].T @ own

    def nuisance_correction(self, times: slice) -> Floats | float:
        if self.model is None:
            return 0
        steps = {arm: np.triu(own[:, times], -times.start) for arm, own in self.by_step.items()}
        return self.model.nuisance_correction(steps, self.by_slope[:, times])


def _gradients(
    fit: Hazards, share: Floats, weight: Floats, signs: Mapping[int, float]
) -> tuple[_Gradient, _Gradient]:
    """In the event's hazard at s: `-S(t) (share - weight (M(s-) + 1{at risk} / (S(s-) G(s-))))`.

    In that of censoring: `-weight S(t) (M(t) - M(s))`.
    """
    size, arm_of = fit.exits.size, fit.exits.arm
    event, censoring = (_Gradient.zero(m, signs, size) for m in (fit.event, fit.censoring))
    for part in blocks(len(arm_of), size, 2**20):
        for arm, sign in signs.items():
            rows = np.arange(part.start, part.stop)
            event.add(
                arm, rows, -sign * share[rows], fit.event.survival(arm, rows, slice(0, size))[:, 1:]
            )
            rows = rows[(arm_of[rows] == arm) & (weight[rows, 0] != 0)]
            survival, m, exposed = _martingale(fit, arm, rows, slice(0, size))
            exposed[:, 1:] += m[:, :-1]
            own = sign * weight[rows]
            event.add(arm, rows, own * exposed, survival)
            censoring.add(arm, rows, own * m, survival)
            censoring.add(arm, rows, -own, survival * m)
    return event, censoring
