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

    The scale comes from the whole sample, so a subgroup's weights still miss their own total. The
    arm's mean residual fills that gap, which keeps the estimate free of the outcome's origin.
    """
    y, outcome, weight = models.y, models.outcome[arm], models.weight(arm)
    if not models.normalised.any():
        return arm_mean(y, outcome, share * v, weight * v)
    target, everybody, none = models.target(arm), models.sample.weights, Weight.zero(len(y))
    asked, weights = models.normalised * 1.0, (weight * everybody).mean()
    scale = (target * everybody).mean() / weights * asked + (1 - asked)
    found = arm_mean(y, outcome, share * v, none) + scale * arm_mean(y, outcome, none, weight * v)
    if is_whole_sample(v, everybody):
        return found
    mean_residual = arm_mean(y, outcome, none, weight * everybody) / weights * asked
    return found + mean_residual * ((target * v).mean() - scale * (weight * v).mean())


def is_whole_sample(v: Floats, sampling_weights: Floats) -> bool:
    relative = v / sampling_weights
    return bool(np.ptp(relative) <= 1e-12 * np.abs(relative).max())


def contrast(models: Models, signs: Mapping[int, float], v: Floats) -> Estimated:
    """`mean(v × sum_a sign_a gamma_a)`."""
    arms = (normalised_mean(models, arm, models.population, s * v) for arm, s in signs.items())
    return models.small_sample(total(arms))
