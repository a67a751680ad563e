"""The doubly robust score of a survival curve, as this folder's `__init__.py` states it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats, Ints, blocks
from fate.designs.survival.cox import CoxFit, SurvivalModel
from fate.designs.survival.models import Models
from fate.inference.distribution import skewness
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction, total
from fate.inference.variance import Noise, Variance, model_based_scale
from fate.nuisance.weights import Weight


def _martingale(
    models: Models, arm: int, rows: Ints, times: slice, before: Floats | float = 0
) -> tuple[Floats, Floats, Floats]:
    """S and M at a block of times, and `1{at risk} / (S(u-) G(u-))`. M starts from `before`."""
    with_previous = models.event.survival(arm, rows, times)
    previous, survival = with_previous[:, :-1], with_previous[:, 1:]
    cells, last = np.arange(times.start, times.stop), models.exits.last[rows, None]
    exposure = (cells <= last) / (previous * models.uncensored(arm, rows, times))
    survived = ~(models.exits.ended[rows, None] & (cells == last))
    steps = exposure * (1 - survived * previous / survival)
    return survival, before + steps.cumsum(axis=1), exposure


def mean_score(
    models: Models,
    c: Mapping[int, float],
    target_weight: Weight,
    weight: Weight,
    variance: Variance,
    blocks_of_times: Iterable[slice],
) -> Iterator[AsymptoticallyLinear]:
    """`mean(sum_a c_a gamma_a)`, a block of times after another. Both weights include v."""
    arm_of, sampling_weights = models.exits.arm, models.exits.weights[:, None]
    members = {arm: np.flatnonzero(arm_of == arm) for arm in c}
    by_event, by_censoring = _gradients(models, target_weight.values, weight.values, c)
    own_c = np.array([c.get(arm, 0) for arm in range(arm_of.max() + 1)])[arm_of, None]
    outcome_weights = own_c * (weight.values if weight.values.any() else sampling_weights)
    scales = {arm: _model_based_scale(models, arm, weight.values) for arm in c}
    last_m: dict[int, Floats | float] = dict.fromkeys(c, 0)
    for times in blocks_of_times:
        predicted, residuals, scale = np.zeros((3, len(arm_of), times.stop - times.start))
        for arm, c_a in c.items():
            predicted += c_a * models.event.survival(arm, slice(None), times)[:, 1:]
            survival, m, _ = _martingale(models, arm, members[arm], times, last_m[arm])
            residuals[members[arm]], last_m[arm] = -c_a * survival * m, m[:, -1:]
            scale[members[arm]] = scales[arm][times]
        of_cox_models = by_event.influence(times) + by_censoring.influence(times)
        estimate = total(
            [
                target_weight.mean(predicted),
                weight.mean(residuals),
                nuisance_correction(np.broadcast_to(of_cox_models, residuals.shape)),
            ]
        )
        noise = Noise(
            (weight.values * residuals + of_cox_models) / sampling_weights,
            skewness(residuals * np.sign(own_c), own_c != 0),
            [(models.hat, slice(None))],
            multiplier=sampling_weights,
            model_based=(weight.values * residuals * scale + of_cox_models) / sampling_weights,
        )
        yield variance.corrected(replace(estimate, outcome_weights=outcome_weights), noise)


def _model_based_scale(models: Models, arm: int, w: Floats) -> Floats:
    """What gives an arm's weighted residuals, at each time, the variance that the models expect.

    That of M(t) is `sum_(u <= t) h(u) / (S(u) G(u-))`. With no covariates, both are Greenwood's.
    """
    size, members = models.exits.size, np.flatnonzero((models.exits.arm == arm) & (w[:, 0] != 0))
    if not models.adjusted:
        return np.ones(size)
    (observed, expected), times = np.zeros((2, size)), slice(0, size)
    for part in blocks(len(members), size, 2**20):
        rows = members[part]
        survival, m, _ = _martingale(models, arm, rows, times)
        steps = np.diff(1 / survival, axis=1, prepend=1) / models.uncensored(arm, rows, times)
        squares = np.square(w[rows] * survival)
        observed += (squares * m**2).sum(axis=0)
        expected += (squares * steps.cumsum(axis=1)).sum(axis=0)
    return model_based_scale(observed, expected)


@dataclass
class _Gradient:
    """Of the scores' sum at each time, in a Cox model. Any other has no nuisance correction."""

    model: CoxFit | None
    by_step: dict[int, Floats]  # by arm: the step's time × the score's time
    by_slope: Floats

    @classmethod
    def zero(cls, model: SurvivalModel, arms: Iterable[int], size: int) -> _Gradient:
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
            by_index = (early * model.steps[arm].T).cumsum(axis=1) * late
            self.by_slope += model.x[rows].T @ by_index

    def influence(self, times: slice) -> Floats | float:
        if self.model is None:
            return 0
        by_step = {a: np.triu(steps[:, times], -times.start) for a, steps in self.by_step.items()}
        return self.model.nuisance_correction(by_step, self.by_slope[:, times])


def _gradients(
    models: Models, g: Floats, w: Floats, c: Mapping[int, float]
) -> tuple[_Gradient, _Gradient]:
    """In the event's hazard at s: `-S(t) (g - W (M(s-) + 1{at risk} / (S(s-) G(s-))))`.

    In that of censoring: `-W S(t) (M(t) - M(s))`.
    """
    size, arm_of = models.exits.size, models.exits.arm
    event, censoring = (_Gradient.zero(m, c, size) for m in (models.event, models.censoring))
    for part in blocks(len(arm_of), size, 2**20):
        for arm, c_a in c.items():
            rows = np.arange(part.start, part.stop)
            survival = models.event.survival(arm, rows, slice(0, size))[:, 1:]
            event.add(arm, rows, -c_a * g[rows], survival)
            rows = rows[(arm_of[rows] == arm) & (w[rows, 0] != 0)]
            survival, m, exposure = _martingale(models, arm, rows, slice(0, size))
            exposure[:, 1:] += m[:, :-1]
            signed = c_a * w[rows]
            event.add(arm, rows, signed * exposure, survival)
            censoring.add(arm, rows, signed * m, survival)
            censoring.add(arm, rows, -signed, survival * m)
    return event, censoring
