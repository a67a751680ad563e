"""Pooled smoothing: one penalised spline through an arm's scores, which is a linear map."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats
from fate.curves.basis import PenalisedBasis
from fate.curves.panel import Panel
from fate.curves.splines import Smoothing
from fate.fitting.models import Models

GROUPS = 10  # of subjects, for cross-validation
UNDERSMOOTH = 30  # the penalty is divided by this, which about halves the bandwidth
_FEWEST_DF = 6  # a fit that is nearly a line cannot show how far the truth is from one
_SPLINES = 40


@dataclass(frozen=True)
class Smoother:
    """Linear maps from values on the scores' grid."""

    to_report: Floats  # T × reported times
    to_grid: Floats  # T × T


def smoothers(
    models: Models, panel: Panel, smoothing: Smoothing, v: Floats | None = None
) -> tuple[list[Smoother], Smoothing]:
    """Each arm's smoother, with the penalty that `smoothing` holds or else a chosen one.

    The choice is for the curve that the loadings `v` average: by default, the whole sample's.
    """
    sample = models.sample
    size = sample.weights @ models.tilt.g / sample.n
    v = sample.weights / size if v is None else v
    group = sample.units.cluster % GROUPS == np.arange(GROUPS)[:, None]
    weights, sums = list[Floats](), list[Floats]()  # by arm: GROUPS × T
    for arm in range(sample.arms):
        own = sample.arm == arm
        omega = (models.tilt.own * own)[:, None] * models.step.attendance.weight(slice(None)).values
        weight = (group * sample.weights) @ omega
        mean = v * models.tilt.g @ models.outcome[arm].predictions / sample.n
        total = (group * size * v) @ (omega * models.residuals) + weight * mean
        # Undo the arm's average 1 / (pi r), so that a cell weighs about as much as its visits.
        block = models.step.attendance.block
        visits = np.bincount(block, np.maximum(panel.observed[own].sum(axis=0), 1))
        scale = (visits / np.maximum(np.bincount(block, weight.sum(axis=0)), 1e-300))[block]
        weights.append(weight * scale)
        sums.append(total * scale)
    return _fitted(panel, smoothing, weights, sums)


def _fitted(
    panel: Panel, smoothing: Smoothing, weights: Sequence[Floats], sums: Sequence[Floats]
) -> tuple[list[Smoother], Smoothing]:
    """From the visits' weights and their weighted adjusted values, by arm, group and cell."""
    basis = PenalisedBasis(panel.grid, _SPLINES)
    spectra = [basis.spectrum(weight.sum(axis=0)) for weight in weights]
    if (penalty := smoothing.penalty) is None:
        roughest = min(spectrum.penalty_for(_SPLINES) for spectrum in spectra)
        smoothest = max(spectrum.penalty_for(2.05) for spectrum in spectra)
        candidates = 10.0 ** (
            np.arange(np.floor(4 * np.log10(roughest)), 4 * np.log10(smoothest) + 1) / 4
        )
        loss = sum(_loss(basis, w, s, candidates) for w, s in zip(weights, sums, strict=True))
        best = int(np.argmin(loss))
        cap = min(spectrum.penalty_for(_FEWEST_DF) for spectrum in spectra)
        penalty = float(min(candidates[best] / UNDERSMOOTH, cap))
        edge = {0: "rough", len(candidates) - 1: "smooth"}.get(best)
        smoothing = replace(smoothing, penalty=penalty, chosen_by="cv", at_edge=edge)
    maps = []
    for spectrum, weight in zip(spectra, weights, strict=True):
        to_spline = (spectrum.coefficients(penalty) * weight.sum(axis=0)).T
        maps.append(Smoother(to_spline @ basis(panel.times).T, to_spline @ basis.values.T))
    return maps, replace(smoothing, df=float(np.mean([s.df(penalty) for s in spectra])))


def _loss(basis: PenalisedBasis, weights: Floats, sums: Floats, penalties: Floats) -> Floats:
    """The squared error on each group of the curve fitted to the others, up to a constant."""
    sums = sums - weights * sums.sum() / weights.sum()
    loss = np.zeros(len(penalties))
    for weight, total in zip(weights, sums, strict=True):
        rest = np.maximum(weights.sum(axis=0) - weight, 0)
        if weight.any() and np.count_nonzero(rest) > 1:
            fitted = basis.spectrum(rest).fitted(sums.sum(axis=0) - total, penalties)
            loss += fitted**2 @ weight - 2 * fitted @ total
    return loss
