"""Follow-up visits, on a schedule or irregular: a regression on weighted innovations.

Take the covariates' part out of each visit, `Y* = Y - mu_a(X, t) + mean mu_a(X, t)`. Arm a's curve
`theta_a` then minimises

    sum_i sum_j weight_ij × innovation_ij(Y* - theta_a - c_i epsilon_a)²  (+ a roughness penalty),

where `weight_ij = 1{A = a} / (pi_a × the chance of having stayed until visit j)`.

If the mixed model's mean and covariance are right, innovations have mean zero whatever the
weights. If the chances are right, the weights restore everybody whatever the model. Those who come
often would still count for more, so `c = 1/q - 1` is a regressor, centred in the population: a
subject's information is about `1 / (noise / q + their own variance)`, which `1/q` undoes.

Subgroups and projections give theta and epsilon a curve for each of their terms.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fate._arrays import Floats, safe_divide
from fate.designs.longitudinal.gee import PenalisedGEE
from fate.designs.longitudinal.innovations import gram
from fate.inference.distribution import SamplingDistribution, skewness
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction
from fate.learners.leverage import restored
from fate.nuisance.weights import Weight


def contrasts(
    fit: PenalisedGEE,
    population: Weight,
    propensity: Weight,
    signs: Mapping[int, float],
    key: Hashable,
) -> list[AsymptoticallyLinear]:
    """`sum_a sign_a theta_a` for each term. `key` names the smoother, whose bias they share."""
    study, reported, n = fit.fitted, fit.shapes.reported, len(fit.terms)
    reads = np.kron(np.eye(len(fit.projection_weights)), reported)
    reads = np.pad(reads, ((0, fit.width - fit.curves), (0, 0)))
    pull = fit.inverse @ np.vstack([signs.get(arm, 0) * reads for arm in range(fit.mixed.arms)])
    error = _error(fit, pull.reshape(fit.mixed.arms, fit.width, -1) * fit.scale[:, None, None] * n)
    predicted = sum(
        sign * (study.origin + study.unit * fit.predictions(a)) for a, sign in signs.items()
    )

    found = []
    for j, v in enumerate(fit.projection_weights):
        own = slice(j * reported.shape[1], (j + 1) * reported.shape[1])
        noise = _with_clusters(fit, error.residuals[:, own] + error.mixed_model[:, own])
        rest = nuisance_correction(noise + error.staying[:, own]) + propensity.nuisance_correction(
            error.residuals[:, own]
        )
        bias = {key: fit.root @ pull[:, own] * n} if len(fit.root) else {}
        rest = replace(rest, influence=rest.influence - _mean(fit, rest.influence), bias=bias)
        distribution = _distribution(fit, error.load[:, own], error.skew)
        found.append(
            replace((population * v).mean(predicted) + rest * study.unit, distribution=distribution)
        )
    return found


@dataclass(frozen=True)
class _Error:
    """Each subject's influence (n × times), by the way in which it reaches the estimate."""

    residuals: Floats  # through their own weighted innovations
    mixed_model: Floats  # through the slopes; and what leverage took out of their residuals
    staying: Floats  # through the model of staying, and the working covariance
    load: Floats  # the size of their innovations' weights in the estimate, with its sign
    skew: Floats  # of the innovations


def _error(fit: PenalisedGEE, pull: Floats) -> _Error:
    """`pull` (arms × coefficients × times) is the estimate's slope in the regression's moments."""
    mixed, staying = fit.mixed, fit.fitted.staying
    by_slopes = mixed.inverse @ np.tensordot(fit.by_model, pull, axes=([0, 1], [0, 1]))
    direct, indirect, loads, stayed = np.zeros((4, len(fit.terms), pull.shape[2]))
    by_staying, noise = np.zeros((mixed.arms, staying.slopes.shape[1], pull.shape[2])), []
    spread = None if fit.fitted.panel.complete else mixed.spread
    by_spread = np.zeros((mixed.arms, spread.influence.shape[1] if spread else 0, pull.shape[2]))
    for block in mixed.blocks(width=max(*pull.shape[1:], by_spread.shape[1])):
        arm, rows = block.arm, block.rows
        z, y, weights, design = fit.rows(block)
        residuals = y - z @ fit.coefficients[arm]
        unweighted = z @ pull[arm]
        own = unweighted * weights[..., None]
        model = design @ by_slopes[mixed.columns[arm]] * mixed.weights[rows, None, None]
        leverage = mixed.leverage(block, design, level=False) + fit.leverage(arm, z, weights)
        hidden, load = restored(leverage, residuals, 0.5) - residuals, own + model
        direct[rows] = _summed(own, residuals)
        unexplained = mixed.residuals(block, design)
        indirect[rows] = _summed(model, unexplained) + _summed(load, hidden)
        loads[rows] = np.sign(load.sum(axis=1)) * np.sqrt(np.einsum("bjt,bjt->bt", load, load))
        by_staying[arm] += gram(staying.slopes[block.at], residuals, own)
        if spread:
            # An innovation moves with its covariance with earlier ones, and half its variance.
            earlier = np.tri(residuals.shape[1]) - np.eye(residuals.shape[1]) / 2
            slope = partial(spread.by_arm[arm].gradient, block)
            by_spread[spread.group[arm]] -= (
                slope(own, residuals, earlier)
                + slope(unweighted, weights * residuals, earlier.T)
                + slope(model, unexplained, earlier + earlier.T)
            )
        noise.append(residuals[block.real])
    for arm, gradient in enumerate(by_staying):
        members = mixed.visits.arm == arm
        stayed[members] = staying.influence[members] @ gradient
        if spread:
            stayed[members] += spread.influence[members] @ by_spread[spread.group[arm]]
    together = np.concatenate(noise)[:, None]
    return _Error(direct, indirect, stayed, loads, skewness(together, np.isfinite(together)))


def _summed(loads: Floats, innovations: Floats) -> Floats:
    return np.asarray((innovations[:, None] @ loads)[:, 0])


def _mean(fit: PenalisedGEE, influence: Floats) -> Floats:
    """A penalty leaves the scores a little short of summing to zero."""
    return np.outer(fit.mixed.weights, influence.mean(axis=0))


def _with_clusters(fit: PenalisedGEE, noise: Floats) -> Floats:
    """From a subject's own leverage, which is already allowed for, to their cluster's."""
    leverage, weights = fit.fitted.leverage, fit.mixed.weights[:, None]
    if leverage.cluster.max() + 1 == len(noise):
        return noise
    alone = replace(leverage, cluster=np.arange(len(noise))).of_everybody
    together = leverage.of_everybody.corrected(noise / weights, 0.5) * weights
    return safe_divide(together, alone.corrected(np.ones(weights.shape), 0.5))


def _distribution(fit: PenalisedGEE, load: Floats, skew: Floats) -> SamplingDistribution:
    df = fit.fitted.leverage.of_everybody.freedom(load)
    return SamplingDistribution.of(load, skew, fit.fitted.cluster, df)
