"""Runs the fit's design over blocks of times and over splits: means, subgroups or projections.

Each is a weighted least squares coefficient of the scores on some terms, which makes it
`mean(v × score)` for loadings v. A mean has one constant term, and subgroups have indicators.
"""

from __future__ import annotations

import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import cast

import numpy as np

from fate._arrays import Floats, time_blocks
from fate._factored import product
from fate.data.curves.panel import Panel
from fate.designs.dose import regression as dose
from fate.designs.dose.models import Partialled
from fate.designs.exact import settle_exact_times
from fate.designs.longitudinal import influence as followup
from fate.designs.longitudinal.models import FollowUp
from fate.designs.pointwise import score as complete
from fate.designs.pointwise.regression import Coefficients
from fate.designs.survival import score as survival
from fate.designs.survival.models import Hazards
from fate.inference.linear import AsymptoticallyLinear, collected, nuisance_correction, total
from fate.inference.units import cluster_sums
from fate.learners.ols import LeastSquares
from fate.nuisance.crossfit import CrossFit, Split


def estimate(
    fit: CrossFit,
    outcome: int,
    signs: Coefficients,
    terms: Floats | None = None,
    *,
    splits: slice = slice(None),
) -> list[AsymptoticallyLinear]:
    """The contrast's coefficient on each of the `terms` (n × k), averaged over the splits."""
    n, panel = fit.sample.n, fit.sample.panels[outcome]
    columns = np.ones((n, 1)) if terms is None else terms
    projection_weights = [split.projection_weights(columns) for split in fit.splits[splits]]

    by_split = [
        _doses(split, outcome, signs, columns)
        if fit.sample.dose
        else map(
            partial(_coefficients, split, v, columns), _design(split, outcome, signs, terms, v)
        )
        for split, v in zip(fit.splits[splits], projection_weights, strict=True)
    ]
    blocks = (
        [total(each) / len(block) for each in zip(*block, strict=True)]
        for block in zip(*by_split, strict=True)
    )
    found = collected(blocks, len(panel.scored))
    for v, curve in zip(projection_weights[0], found, strict=True):
        if not (fit.once or panel.followed):
            _correct_for_size(fit, panel, curve.influence)
        elif (
            not (panel.followed or fit.sample.dose)
            and fit.options.estimator != "or"
            and columns.shape[1] > 1
        ):
            curve.influence[:] /= np.sqrt(1 - _own_leverage(fit, v))[:, None]
        level = round(v @ fit.splits[0].applied_tilt.g / n)
        level *= signs.get(dose.LEVEL, 0) if fit.sample.dose else sum(signs.values())
        if not fit.sample.survival:
            settle_exact_times(
                panel, curve, level, unit=float(np.abs(v).mean() * max(map(abs, signs.values())))
            )
    return found


def _design(
    split: Split,
    outcome: int,
    signs: Coefficients,
    terms: Floats | None,
    projection_weights: Floats,
) -> Iterator[Sequence[AsymptoticallyLinear]]:
    """`mean(v × score)` for each v of the loadings, one block of times after another."""
    fit, fitted = split.fit, split.outcomes[outcome]
    share, weight = split.population, split.inverse_propensity
    if isinstance(fitted, Hazards):
        blocks = fit.time_blocks(outcome, len(projection_weights))
        own = [(share * v, weight * (v * split.weighted)) for v in projection_weights]
        curves = (survival.contrast(fitted, *w, signs, blocks, corrected=fit.once) for w in own)
        yield from zip(*curves, strict=True)
    elif isinstance(fitted, FollowUp):
        smoother = fit.token, outcome, terms is not None and zlib.crc32(terms.tobytes())
        yield followup.contrasts(split.marginal(outcome, terms), share, weight, signs, smoother)
    else:
        for models in split.blocks(outcome, len(projection_weights)):
            yield [complete.contrast(models, signs, v) for v in projection_weights]


def _doses(
    split: Split, outcome: int, signs: Coefficients, terms: Floats
) -> Iterator[Sequence[AsymptoticallyLinear]]:
    """A dose's effect is a coefficient already, and no mean of scores."""
    fit, fitted = split.fit, cast(Partialled, split.outcomes[outcome])
    given = fitted, fit.sample, fit.sample.panels[outcome], signs, terms
    blocks = fit.time_blocks(outcome, terms.shape[1])
    return dose.contrasts(*given, blocks=blocks, corrected=fit.once)


def _coefficients(
    split: Split, projection_weights: Floats, terms: Floats, means: Sequence[AsymptoticallyLinear]
) -> Sequence[AsymptoticallyLinear]:
    """The loadings are estimates too: they solve `mean(v × g × terms) = 1` for their own term.

    Dividing by that mean subtracts its error times the fitted effect.
    """
    values, found = np.array([mean.values for mean in means]), []
    for mean, v in zip(means, projection_weights, strict=True):
        own, error = mean, (split.population * v).mean(terms).influence
        if error.any():
            own -= nuisance_correction(product(error, values, like=mean.influence))
        if split.folds.count > 1:  # out-of-fold terms sum to zero only on average
            left_over = np.ones(len(v)) @ own.influence
            own += nuisance_correction(
                product(np.abs(v)[:, None] / np.abs(v).sum(), -left_over[None], like=own.influence)
            )
        found.append(own)
    return found


def _own_leverage(fit: CrossFit, v: Floats) -> Floats:
    """A subgroup's mean is one more fitted number, as far as the outcome model does not hold it."""
    sample, root = fit.sample, np.sqrt(fit.sample.weights)
    slopes = isinstance(fit.models.get("outcome"), LeastSquares) and not fit.shares_slopes
    basis = sample.outcome_covariates.basis[:, : None if slopes else 1] * root[:, None]
    blocks = sample.units.dependence.for_leverage
    own = v / root / np.linalg.norm(v / root)
    unmodelled = 1 - np.square(basis @ np.linalg.lstsq(basis, own)[0]).sum()
    return np.asarray(unmodelled * np.bincount(blocks, own**2)[blocks])


def _correct_for_size(fit: CrossFit, panel: Panel, influence: Floats) -> None:
    """What stands in for the leverage correction when the call names its folds."""
    sample, cluster = fit.sample, fit.sample.units.dependence.for_leverage
    if sample.adjusted or sample.dose or not isinstance(fit.learners.outcome, LeastSquares):
        if (clusters := cluster.max() + 1) < sample.n:
            influence *= np.sqrt(clusters / (clusters - 1) * (1 - 1 / sample.n))
        return
    # Residuals about an arm's own mean are too small; this gives Welch's variance.
    cell = cluster * sample.arms + sample.arm
    for times in time_blocks(sample.n, panel.seen.shape[1]):
        seen = panel.seen[:, times] * sample.weights[:, None]
        leverage = cluster_sums(seen, cell)[cell] / cluster_sums(seen, sample.arm)[sample.arm]
        influence[:, times if panel.seen.shape[1] > 1 else slice(None)] /= np.sqrt(1 - leverage)
