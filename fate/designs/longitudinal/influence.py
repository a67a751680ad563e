"""The estimate and its influence function, term by term as this folder's `__init__.py` has them."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fate._arrays import Floats, summed
from fate.designs.longitudinal.gee import PenalisedGEE
from fate.designs.longitudinal.glm import GlmCorrection
from fate.designs.longitudinal.innovations import Block, gram, stacked_product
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
    predicted = gee.predicted({arm: c_a * models.unit for arm, c_a in c.items()})
    predicted += models.origin * sum(c.values())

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
        residuals, noise = parts.residuals[:, of_term], parts.noise[:, of_term]
        error = nuisance_correction(
            noise + parts.covariance_and_staying[:, of_term], parts.outcome_weights[:, of_term]
        )
        error += split.weighting.inverse_propensity.nuisance_correction(residuals)
        error = variance.corrected(error, as_noise(noise / weights), c)
        error = replace(
            error,
            # A penalty leaves the estimating functions a little short of summing to zero.
            influence=error.influence - weights * error.influence.mean(axis=0),
            bias={smoother: gee.penalty_root @ d[:, of_term]} if len(gee.penalty_root) else {},
        )
        estimates.append((split.weighting.target_weight * v).mean(predicted) + error)
    return estimates


@dataclass(frozen=True)
class _InfluenceParts:
    """Each subject's influence (n × times), by the way in which it reaches the estimate."""

    residuals: Floats  # d' Z' W r
    noise: Floats  # that, (dU/db)' psi_b, and what CR2 by subject adds to both
    covariance_and_staying: Floats  # (dU/ds)' psi_s, and the model of staying's part
    outcome_weights: Floats  # the length of their innovations' weights in the estimate, signed
    skewness: Floats  # of the innovations


def _influence_parts(gee: PenalisedGEE, d: Floats) -> _InfluenceParts:
    """`d` is arms × coefficients × times."""
    mixed, censoring, times = gee.models.mixed, gee.models.censoring, d.shape[2]
    covariances = None if gee.models.panel.complete else mixed.covariance_fit
    parameters = covariances.influence.shape[1] if covariances else 0
    # The counterpart of d for the mixed model: its bread's inverse times dU/db.
    d_slopes = mixed.inverse_information @ np.tensordot(gee.by_slopes, d, axes=([0, 1], [0, 1]))
    residuals, noise, outcome_weights = (np.zeros((len(mixed.x), times)) for _ in range(3))
    innovations = np.empty(len(mixed.y))
    glm = gee.models.glm and GlmCorrection(gee, d, *gee.models.glm)

    def fill(block: Block) -> tuple[Floats, Floats]:
        """The block's rows of those arrays. Returns its part of dU/d alpha and of dU/ds."""
        arm, rows, d_b = block.arm, block.rows, d_slopes[mixed.columns[block.arm]]
        z, y, w, x = gee.rows(block)
        r, e = y - stacked_product(z, gee.coefficients[arm]), mixed.residuals(block, x)
        sampling = mixed.weights[rows, None]
        # Each innovation's weight in the estimate (b × m × times): directly, and through b.
        total = stacked_product(z * w[..., None], d[arm])
        hat = mixed.leverage(block, x, level=False) + gee.leverage(arm, z, w)
        if glm:  # the slopes are the GLM's, and the mixed model has none
            slopes, through_glm, of_slopes = glm.of(block)
            total, hat = total + through_glm, hat + of_slopes
        else:
            slopes = _over_visits(x, sampling * e) @ d_b
            total += stacked_product(x * sampling[..., None], d_b)
        residuals[rows] = direct = _over_visits(z, w * r) @ d[arm]
        noise[rows] = direct + slopes + _over_visits(total, adjusted_by_subject(hat, r, CR2) - r)
        length = np.sqrt(np.einsum("bjt,bjt->bt", total, total))
        outcome_weights[rows] = np.sign(total.sum(axis=1)) * length
        innovations[block.entries[block.is_visit]] = r[block.is_visit]

        by_staying = gram(censoring.log_gradient[block.entries], w * r, z) @ d[arm]
        if not covariances:
            return by_staying, np.zeros((0, times))
        # An innovation moves with its covariance with earlier ones, and half its variance.
        earlier = np.tri(r.shape[1]) - np.eye(r.shape[1]) / 2
        of_r, of_z, of_mixed = covariances.by_arm[arm].gradients(
            block, (earlier, r), (earlier.T, w * r), (earlier + earlier.T, e)
        )
        through_gee = gram(of_r * w[..., None] + of_z, block.is_visit * 1.0, z) @ d[arm]
        return by_staying, -through_gee - gram(of_mixed, sampling, x) @ d_b

    width = max(*d.shape[1:], parameters, glm.width if glm else 0)
    members = [np.flatnonzero(mixed.visits.arm == arm) for arm in range(gee.arms)]
    by_arm = [summed(map(fill, mixed.blocks(subjects, width))) for subjects in members]
    by_staying, by_covariance = (np.array(each) for each in zip(*by_arm, strict=True))
    nuisances = np.empty(residuals.shape)
    for arm, rows in enumerate(members):
        psi, gradient = censoring.influence[rows], by_staying[arm]
        if covariances:
            sharing = covariances.group == covariances.group[arm]
            psi = np.hstack([psi, covariances.influence[rows]])
            gradient = np.vstack([gradient, by_covariance[sharing].sum(axis=0)])
        nuisances[rows] = psi @ gradient
    skew = skewness(innovations[:, None], np.ones((len(innovations), 1), bool))
    return _InfluenceParts(residuals, noise, nuisances, outcome_weights, skew)


def _over_visits(weights: Floats, innovations: Floats) -> Floats:
    """Each subject's weighted sum, for each column of the weights."""
    return np.asarray((innovations[:, None] @ weights)[:, 0])
