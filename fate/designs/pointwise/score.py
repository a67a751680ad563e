"""Curves on a shared grid, each time on its own: DR-FoS (Testa et al. 2026).

A contrast of the arms' mean curves, with a sign s_a for each, is the mean over subjects of

    gamma(t) = share × sum_a s_a mu_a(X, t) + weight × e(t),   e(t) = Y(t) - mu_A(X, t).

In the paper, `share` is 1 and `weight` is `s_A / pi_A(X)`, for the subject's own arm A. Other
estimands, subgroups and sampling weights multiply both; gaps multiply the weight by `R / r`. IPW
has mu = 0, and outcome regression has weight = 0.
"""

from __future__ import annotations

import numpy as np

from fate._arrays import Floats, matmul_by_time
from fate.designs.pointwise.block import Models
from fate.designs.pointwise.regression import Coefficients, Regression
from fate.inference.linear import AsymptoticallyLinear, mean
from fate.nuisance.weights import Weight


def score(
    mu: Regression, e: Floats, signs: Coefficients, share: Weight, weight: Weight
) -> AsymptoticallyLinear:
    predicted = share.values * mu.contrast(signs)
    correction = weight.values * e
    return (
        mean(predicted + correction, outcome_weights=weight.values)
        + mu.nuisance_correction(signs, by_contrast=share.values, by_own=-weight.values)
        + share.nuisance_correction(predicted)
        + weight.nuisance_correction(correction)
    )


def normalised_score(models: Models, signs: Coefficients, v: Floats) -> AsymptoticallyLinear:
    """The same, with each arm's weights scaled to the total of their target at the times that ask.

        gamma = sum_a s_a (share × mu_a + target_a × shift_a) + weight × scale_A × (e - shift_A),

    where `shift` is the arm's weighted mean residual. It, `scale` and `totals` are arms × times.
    """
    mu, weight, targets, asked = models.outcome, models.weight, models.targets, models.normalised
    everybody, in_arm, n = models.sample.weights, models.sample.in_arm, len(v)
    sign = _by_arm(signs, models)[:, None]
    totals = in_arm.T * everybody @ weight.values / n
    shift = in_arm.T * everybody @ (weight.values * mu.residuals) / n / totals * asked
    scale = np.where(asked, (everybody @ targets.values / n)[:, None] / totals, 1)
    e = mu.residuals - matmul_by_time(in_arm, shift)
    own = weight * matmul_by_time(in_arm * v[:, None], sign * scale)
    found = score(mu, e, signs, models.population * v, own) + (targets * v).mean() @ (sign * shift)
    if is_whole_sample(v, everybody):
        return found
    # The whole arm estimates the shift and the scale, so a subgroup moves with everybody's errors.
    by_shift = (sign * (v @ targets.values)[:, None] - in_arm.T @ own.values) / n * asked
    by_scale = in_arm.T @ (own.values * e) / n * asked
    whole = weight * everybody
    in_shift = score(
        mu, e, signs, Weight.zero(n), whole * matmul_by_time(in_arm, by_shift / totals)
    )
    in_scale = (targets * everybody).mean().log() @ by_scale
    in_scale -= (whole * matmul_by_time(in_arm, by_scale / totals)).mean()
    return found + (in_shift + in_scale).error


def _by_arm(signs: Coefficients, models: Models) -> Floats:
    return np.array([signs.get(arm, 0) for arm in range(models.sample.arms)])


def is_whole_sample(v: Floats, sampling_weights: Floats) -> bool:
    relative = v / sampling_weights
    return bool(np.ptp(relative) <= 1e-12 * np.abs(relative).max())


def contrast(models: Models, signs: Coefficients, v: Floats) -> AsymptoticallyLinear:
    """`mean(v × gamma)`."""
    if models.normalised.any():
        return models.small_sample(normalised_score(models, signs, v))
    sign = _by_arm(signs, models)[models.sample.arm]
    mu, share, weight = models.outcome, models.population * v, models.weight * (v * sign)
    return models.small_sample(score(mu, mu.residuals, signs, share, weight))
