"""Curves on a shared grid, each time on its own: DR-FoS (Testa et al. 2026).

The mean curve in arm a is the mean over subjects of the score

    gamma_a(t) = share × mu_a(X, t) + weight × (Y(t) - mu_a(X, t)).

In the paper, `share` is 1 and `weight` is `1{A = a} / pi_a(X)`. Other estimands, subgroups and
sampling weights multiply both; gaps multiply the weight by `R / r`. IPW has mu = 0, and outcome
regression has weight = 0.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fate._arrays import Floats
from fate.fitting.models import Models
from fate.fitting.weights import Weight
from fate.inference.estimated import Estimated, mean, total
from fate.learners.regression import Regression


def arm_mean(y: Floats, outcome: Regression, share: Weight, weight: Weight) -> Estimated:
    predicted = share.values * outcome.predictions
    correction = weight.values * (y - outcome.predictions)
    return (
        mean(predicted + correction, load=weight.values)
        + outcome.term(share.values - weight.values)
        + share.term(predicted)
        + weight.term(correction)
    )


def normalised_mean(models: Models, arm: int, share: Weight, v: Floats) -> Estimated:
    """The same, with the weights scaled to the total of their target at the times that ask for it.

        gamma_a = share × mu_a + target × shift + scale × weight × (Y - mu_a - shift),

    where `shift` is the arm's weighted mean residual.
    """
    y, outcome, weight = models.y, models.outcome[arm], models.weight(arm)
    if not (asked := models.normalised).any():
        return arm_mean(y, outcome, share * v, weight * v)
    target, everybody = models.target(arm), models.sample.weights
    weights = everybody @ weight.values / len(y)
    shift = everybody @ (weight.values * models.residuals) / len(y) / weights * asked
    scale = np.where(asked, everybody @ target.values / len(y) / weights, 1)
    own = weight * v * scale[None]
    found = arm_mean(y - shift, outcome, share * v, own) + (target * v).mean() * shift
    if is_whole_sample(v, everybody):
        return found
    # The whole arm estimates the shift and the scale, so a subgroup moves with everybody's errors.
    in_shift = arm_mean(y - shift, outcome, Weight.zero(len(y)), weight * everybody) / weights
    in_scale = ((target * everybody).mean() / (weight * everybody).mean()).log()
    by_shift = (v @ target.values - own.values.sum(axis=0)) / len(y)
    by_scale = (own.values * (models.residuals - shift)).mean(axis=0)
    return found + (in_shift.error * by_shift + in_scale.error * by_scale) * (asked * 1.0)


def is_whole_sample(v: Floats, sampling_weights: Floats) -> bool:
    relative = v / sampling_weights
    return bool(np.ptp(relative) <= 1e-12 * np.abs(relative).max())


def contrast(models: Models, signs: Mapping[int, float], v: Floats) -> Estimated:
    """`mean(v × sum_a sign_a gamma_a)`."""
    arms = (normalised_mean(models, arm, models.population, s * v) for arm, s in signs.items())
    return models.small_sample(total(arms))
