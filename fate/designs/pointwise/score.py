"""The doubly robust score, as this folder's `__init__.py` states it."""

from typing import Any

import numpy as np

from fate._arrays import Floats
from fate._factored import computed_once, product
from fate.designs.pointwise.block import Block
from fate.designs.pointwise.regression import Coefficients, Regression
from fate.inference.linear import AsymptoticallyLinear, mean
from fate.nuisance.weights import Weight


def score(
    mu: Regression, e: Floats, c: Coefficients, target_weight: Weight, weight: Weight
) -> AsymptoticallyLinear:
    predicted = target_weight.values * mu.contrast(c)
    augmentation = weight.values * e
    with computed_once(augmentation):
        return (
            mean(predicted + augmentation, outcome_weights=weight.values)
            + mu.nuisance_correction(c, by_contrast=target_weight.values, by_own_arm=-weight.values)
            + target_weight.nuisance_correction(predicted)
            + weight.nuisance_correction(augmentation)
        )


def mean_score(block: Block, c: Coefficients, v: Floats) -> AsymptoticallyLinear:
    """`mean(v × gamma)`, for the projection weights v."""
    if block.normalised.any():
        return _normalised_score(block, c, v)
    mu, c_of_own_arm = block.regression, _by_arm(c, block)[block.sample.arm]
    return score(mu, mu.residuals, c, block.target_weight * v, block.weight * (v * c_of_own_arm))


def _normalised_score(block: Block, c: Coefficients, v: Floats) -> AsymptoticallyLinear:
    """The score, with each arm's weights scaled to the total of `block.reference` where asked.

        gamma = sum_a c_a (g × mu_a + reference_a × shift_a) + W × scale_A × (e - shift_A),

    where `shift` is the arm's weighted mean residual. It, `scale` and `totals` are arms × times.
    """
    mu, weight, reference, asked = block.regression, block.weight, block.reference, block.normalised
    everybody, in_arm, n = block.sample.weights, block.sample.in_arm, len(v)
    c_a = _by_arm(c, block)[:, None]

    def of_own_arm(by_arm: Floats) -> Any:
        return product(in_arm, by_arm, like=mu.residuals if by_arm.shape[1] > 1 else None)

    def over_arms(by_arm: AsymptoticallyLinear, curves: Floats) -> AsymptoticallyLinear:
        influence = product(by_arm.influence, curves, like=mu.residuals)
        return AsymptoticallyLinear(by_arm.values @ curves, influence)

    totals = in_arm.T * everybody @ weight.values / n
    shift = np.where(asked, in_arm.T * everybody @ (weight.values * mu.residuals) / n / totals, 0)
    scale = np.where(asked, (everybody @ reference.values / n)[:, None] / totals, 1)
    e = mu.residuals - of_own_arm(shift)
    scaled = weight * (of_own_arm(c_a * scale) * v[:, None])
    estimate = score(mu, e, c, block.target_weight * v, scaled)
    estimate += over_arms((reference * v).mean(), c_a * shift)
    if np.ptp(v / everybody) <= 1e-12 * np.abs(v / everybody).max():  # the whole sample
        return estimate
    # The whole arm estimates the shift and the scale, so a subgroup moves with everybody's errors.
    by_shift = (c_a * (v @ reference.values)[:, None] - in_arm.T @ scaled.values) / n * asked
    by_scale = in_arm.T @ (scaled.values * e) / n * asked
    in_sample = weight * everybody
    through_shift = score(mu, e, c, Weight.zero(n), in_sample * of_own_arm(by_shift / totals))
    through_scale = over_arms((reference * everybody).mean().log(), by_scale)
    through_scale -= (in_sample * of_own_arm(by_scale / totals)).mean()
    return estimate + (through_shift + through_scale).error


def _by_arm(c: Coefficients, block: Block) -> Floats:
    return np.array([c.get(arm, 0) for arm in range(block.sample.arms)])
