"""How much to smooth pooled visits: by REML, for the arms' common shape and their effects apart."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fate._arrays import Floats
from fate.data.curves.splines import Smoothing
from fate.designs.longitudinal.splines import Spectrum

UNDERSMOOTH = 3  # REML's penalty is divided by this
_FEWEST_DF = 3.0  # a fit that is nearly a line cannot show how far the truth is from one
_CANDIDATES = 14


@dataclass(frozen=True)
class Penalties:
    """Matrices over all coefficients, which come arm by arm with the curves' `levels` first."""

    roughness: Floats  # K × K
    terms: Floats  # k × k: the terms' Gram matrix, which gives every subgroup one bandwidth
    width: int  # coefficients an arm
    arms: int

    def matrix(self, shape: float, effect: float, *, root: bool = False) -> Floats:
        """`shape × R(mean of arms) + effect × sum R(arm - mean)`, or a square root of that."""
        mean = np.full((self.arms, self.arms), 1 / self.arms)
        factors = [shape * mean + effect * (np.eye(self.arms) - mean), self.terms, self.roughness]
        arms, terms, roughness = map(_root, factors) if root else factors
        own = np.kron(terms, roughness)
        return np.kron(arms, np.pad(own, (0, self.width - len(own))))


def _root(matrix: Floats) -> Floats:
    sizes, directions = np.linalg.eigh(matrix)
    return np.asarray(directions * np.sqrt(sizes.clip(0)) @ directions.T)


def choose(
    penalties: Penalties, gram: Floats, moment: Floats, smoothing: Smoothing, noise: float
) -> tuple[tuple[float, float], Smoothing]:
    """The two penalties, and their description. `noise` is an innovation's usual variance.

    A user's penalty is for the effects, or for the one curve if there is no treatment.
    """
    arms, k, size = penalties.arms, len(penalties.terms), len(penalties.roughness)
    levels = gram.reshape(arms, penalties.width, arms, -1)[:, : k * size, :, : k * size]
    levels = np.einsum("aiaj->aij", levels).reshape(arms, k, size, k, size)
    by_arm = np.einsum("ahicj,hc->aij", levels, np.linalg.inv(penalties.terms)) / k
    spectrum = Spectrum(min(by_arm, key=np.trace), penalties.roughness)
    candidates = spectrum.penalty_for(np.geomspace(_FEWEST_DF, size, _CANDIDATES))
    ranks = k * (size - 2) * np.array([1, arms - 1])
    parts = penalties.matrix(1, 0), penalties.matrix(0, 1)

    def criterion(chosen: list[int]) -> float:
        """Minus twice the restricted log-likelihood (Wood 2011), up to a constant."""
        shape, effect = own = candidates[chosen]
        system = gram + shape * parts[0] + effect * parts[1]
        system[np.diag_indices_from(system)] *= 1 + 1e-12  # against rounding in a large penalty
        root = linalg.cholesky(system, lower=True)
        fitted = linalg.solve_triangular(root, moment, lower=True)
        return float(2 * np.log(np.diag(root)).sum() - ranks @ np.log(own) - fitted @ fitted)

    best = [_CANDIDATES // 2] * 2
    for which in (0, 1, 0) if arms > 1 else (0,):
        trials = [[*best[:which], j, *best[which + 1 :]] for j in range(_CANDIDATES)]
        best = min(trials, key=criterion)
    found, reported = list(candidates[best] / UNDERSMOOTH), int(arms > 1)
    if smoothing.penalty is None:
        edge = "rough" if best[reported] == _CANDIDATES - 1 else None
        smoothing = replace(smoothing, chosen_by="reml", at_edge=edge)
        smoothing = replace(smoothing, penalty=float(found[reported] * noise))
    else:
        found[reported] = max(smoothing.penalty / noise, spectrum.least)
    return (found[0], found[1]), replace(smoothing, df=float(spectrum.df(found[reported])))
