"""The estimate and its influence function, term by term as this folder's `__init__.py` has them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fate._arrays import Floats
from fate.designs.longitudinal.gee import PenalisedGEE
from fate.designs.longitudinal.glm import GlmCorrection
from fate.designs.longitudinal.innovations import gram
from fate.inference.distribution import skewness
from fate.inference.leverage import CR2, adjusted_by_subject
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction
from fate.inference.variance import Noise, Variance
from fate.nuisance.split import Split


def contrast_by_term(
    gee: PenalisedGEE, c: Mapping[int, float], split: Split, variance: Variance, smoother: Hashable
) -> list[AsymptoticallyLinear]:
    """`sum_a c_a theta_a` for each term. Estimates with one `smoother` share its bias."""
    models, n, weights = gee.models, split.sample.n, split.sample.weights[:, None]
    d = n * gee.inverse_bread @ np.vstack([c.get(a, 0) * gee.to_curves for a in range(gee.arms)])
    d *= models.unit  # the models are for standardised outcomes
    parts = _influence_parts(gee, d.reshape(gee.arms, gee.width, -1) * gee.scale[:, None, None])
    predicted = sum(
        c_a * (models.origin + models.unit * gee.predictions(arm)) for arm, c_a in c.items()
    )

    estimates, times = [], len(models.panel.times)
    as_noise = partial(
        Noise,
        skewness=parts.skewness,
        hats=models.hats,
        multiplier=weights,
        zero_one=models.panel.values if models.panel.binary and models.panel.shared_times else None,
        weights_follow_outcomes=bool(models.censoring.fits) and not models.panel.binary,
    )
    for j, v in enumerate(gee.projection.weights):
        of_term = slice(j * times, (j + 1) * times)
        residuals = parts.residuals[:, of_term]
        noise = residuals + parts.slopes[:, of_term] + parts.leverage[:, of_term]
        error = nuisance_correction(
            noise + parts.covariance_and_staying[:, of_term], parts.outcome_weights[:, of_term]
        )
        error += split.inverse_propensity.nuisance_correction(residuals)
        error = variance.corrected(error, as_noise(noise / weights), c)
        error = replace(
            error,
            # A penalty leaves the estimating functions a little short of summing to zero.
            influence=error.influence - weights * error.influence.mean(axis=0),
            bias={smoother: gee.penalty_root @ d[:, of_term]} if len(gee.penalty_root) else {},
        )
        estimates.append((split.target_weight * v).mean(predicted) + error)
    return estimates


@dataclass(frozen=True)
class _InfluenceParts:
    """Each subject's influence (n × times), by the way in which it reaches the estimate."""

    residuals: Floats  # d' Z' W r
    slopes: Floats  # (dU/db)' psi_b
    covariance_and_staying: Floats  # (dU/ds)' psi_s, and the model of staying's part
    leverage: Floats  # what CR2 by subject adds to the first two
    outcome_weights: Floats  # the length of their innovations' weights in the estimate, signed
    skewness: Floats  # of the innovations


def _influence_parts(gee: PenalisedGEE, d: Floats) -> _InfluenceParts:
    """`d` is arms × coefficients × times."""
    mixed, censoring, times = gee.models.mixed, gee.models.censoring, d.shape[2]
    covariances = None if gee.models.panel.complete else mixed.covariance_fit
    parameters = covariances.influence.shape[1] if covariances else 0
    # The counterpart of d for the mixed model: its bread's inverse times dU/db.
    d_slopes = mixed.inverse_information @ np.tensordot(gee.by_slopes, d, axes=([0, 1], [0, 1]))
    by_staying = np.zeros((gee.arms, censoring.log_gradient.shape[1], times))  # dU/d alpha
    by_covariance = np.zeros((gee.arms, parameters, times))  # dU/ds
    residuals, slopes, leverage, outcome_weights = np.zeros((4, len(mixed.x), times))
    glm = gee.models.glm and GlmCorrection(gee, d, *gee.models.glm)
    all_innovations, width = [], max(*d.shape[1:], parameters, glm.width if glm else 0)
    for block in mixed.blocks(width=width):
        arm, rows = block.arm, block.rows
        z, y, w, x = gee.rows(block)
        r, e = y - z @ gee.coefficients[arm], mixed.residuals(block, x)
        # Each innovation's weight in the estimate (b × m × times): directly, and through b.
        unweighted = z @ d[arm]
        direct = unweighted * w[..., None]
        indirect = x @ d_slopes[mixed.columns[arm]] * mixed.weights[rows, None, None]
        residuals[rows], slopes[rows] = _over_visits(direct, r), _over_visits(indirect, e)

        total = direct + indirect
        hat = mixed.leverage(block, x, level=False) + gee.leverage(arm, z, w)
        if glm:  # the slopes are the GLM's, and the mixed model has none
            slopes[rows], through_glm, of_slopes = glm.of(block)
            total, hat = direct + through_glm, hat + of_slopes
        leverage[rows] = _over_visits(total, adjusted_by_subject(hat, r, CR2) - r)
        length = np.sqrt(np.einsum("bjt,bjt->bt", total, total))
        outcome_weights[rows] = np.sign(total.sum(axis=1)) * length
        all_innovations.append(r[block.is_visit])

        by_staying[arm] += gram(censoring.log_gradient[block.entries], r, direct)
        if covariances:
            # An innovation moves with its covariance with earlier ones, and half its variance.
            earlier = np.tri(r.shape[1]) - np.eye(r.shape[1]) / 2
            gradient = partial(covariances.by_arm[arm].gradient, block)
            by_covariance[covariances.group[arm]] -= (
                gradient(direct, r, earlier)
                + gradient(unweighted, w * r, earlier.T)
                + gradient(indirect, e, earlier + earlier.T)
            )
    nuisances = np.zeros(residuals.shape)
    for arm in range(gee.arms):
        rows = np.flatnonzero(mixed.visits.arm == arm)
        nuisances[rows] = censoring.influence[rows] @ by_staying[arm]
        if covariances:
            nuisances[rows] += covariances.influence[rows] @ by_covariance[covariances.group[arm]]
    innovations = np.concatenate(all_innovations)[:, None]
    skew = skewness(innovations, np.isfinite(innovations))
    return _InfluenceParts(residuals, slopes, nuisances, leverage, outcome_weights, skew)


def _over_visits(weights: Floats, innovations: Floats) -> Floats:
    """Each subject's weighted sum, at each time."""
    return np.asarray((innovations[:, None] @ weights)[:, 0])
