"""Irregular visits, pooled: a penalised spline through each arm's scores on a fine grid.

In each cell of the grid, with the weights scaled to the total of their target,

    gamma_a = share × mu_a + target × shift + weight × (Y - mu_a - shift).

A cell holds too few visits to show its own mean residual, so `shift` is that residual smoothed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from fate._arrays import Floats
from fate.designs.complete import arm_mean, is_whole_sample
from fate.fitting.models import Models
from fate.fitting.pooling import Smoother
from fate.fitting.weights import Weight
from fate.inference.estimated import Estimated, total
from fate.inference.footing import ratio, skewness


def _cells(models: Models, arm: int, smooth: Floats, v: Floats) -> Estimated:
    y, outcome, share = models.y, models.outcome[arm], models.population
    weight, target, everybody = models.weight(arm), models.target(arm), models.sample.weights
    if not models.weighted:
        return arm_mean(y, outcome, share * v, weight)
    shift = (
        ratio(everybody @ (weight.values * models.residuals), everybody @ weight.values) @ smooth
    )
    targets = (target * everybody).mean()
    weight = weight * ratio(targets.values, (weight * everybody).mean().values)[None]
    found = arm_mean(y - shift, outcome, share * v, weight * v) + (target * v).mean() * shift
    if is_whole_sample(v, everybody):
        return found
    # The whole arm estimates the shift and the scale, so a subgroup moves with everybody's errors.
    none = Weight.zero(len(y))
    in_shift = arm_mean(y - shift, outcome, none, weight * everybody).error
    in_scale = (targets - (weight * everybody).mean()).error
    by_shift = v @ (target.values - weight.values) @ smooth / len(v)
    by_scale = v @ (weight.values * (models.residuals - shift)) @ smooth / len(v)
    return found + (in_shift * by_shift + in_scale * by_scale) / targets.values


def contrast(
    models: Models, smoothers: Sequence[Smoother], signs: Mapping[int, float], v: Floats
) -> Estimated:
    arms, loads = [], []
    for arm, sign in signs.items():
        cells = _cells(models, arm, smoothers[arm].to_grid, sign * v)
        load = cells.load
        if load is None or not models.weighted:  # the spline regression's has no closed form
            seen = models.observed * (models.sample.weights * (models.sample.arm == arm))[:, None]
            load = sign * np.abs(v).sum() * ratio(seen, seen.sum(axis=0))
        to_report = smoothers[arm].to_report
        arms.append(
            replace(cells, influence=cells.influence + load * models.hidden_noise) @ to_report
        )
        loads.append(np.sign(load @ to_report) * np.sqrt(load**2 @ to_report**2))
    noise = models.noise[np.broadcast_to(models.observed, models.noise.shape)][:, None]
    skew = skewness(noise, np.ones(noise.shape, dtype=bool))
    return replace(total(arms), footing=models.footing(np.sum(loads, axis=0), skew))
