"""How much to smooth pooled visits: by REML, for the arms' common shape and their effects apart."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from fate._arrays import Floats
from fate.data.curves.splines import Smoothing
from fate.designs.longitudinal.basis import EffectiveDf

# Rules of thumb:
UNDERSMOOTH = 3  # REML's penalty is divided by this
_FEWEST_DF = 3.0  # a fit that is nearly a line cannot show how far the truth is from one
_CANDIDATES = 14  # penalties that REML compares


@dataclass(frozen=True)
class Penalties:
    """Matrices over all coefficients, which come arm by arm with theta's first."""

    roughness: Floats  # K × K
    terms: Floats  # k × k: the terms' Gram matrix, which gives every subgroup one bandwidth
    width: int  # coefficients an arm
    arms: int

    def matrix(self, shape: float, effect: float, *, root: bool = False) -> Floats:
        """`shape × R(mean of arms) + effect × sum R(arm - mean)`, or a square root of that."""
        mean = np.full((self.arms, self.arms), 1 / self.arms)
        factors = [shape * mean + effect * (np.eye(self.arms) - mean), self.terms, self.roughness]
        arms, terms, roughness = map(_root, factors) if root else factors
        on_theta = np.kron(terms, roughness)
        return np.kron(arms, np.pad(on_theta, (0, self.width - len(on_theta))))


def _root(matrix: Floats) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(0)) @ vectors.T)


def choose(
    penalties: Penalties, gram: Floats, moment: Floats, smoothing: Smoothing, noise: float
) -> tuple[tuple[float, float], Smoothing]:
    """The two penalties, and their description. `noise` is an innovation's usual variance.

    A user's penalty is for the effects, or for the one curve if there is no treatment.
    """
    arms, k, size = penalties.arms, len(penalties.terms), len(penalties.roughness)
    # Degrees of freedom are those of one curve, in the arm that has the least information.
    of_theta = gram.reshape(arms, penalties.width, arms, -1)[:, : k * size, :, : k * size]
    of_theta = np.einsum("aiaj->aij", of_theta).reshape(arms, k, size, k, size)
    by_arm = np.einsum("ahicj,hc->aij", of_theta, np.linalg.inv(penalties.terms)) / k
    df = EffectiveDf(min(by_arm, key=np.trace), penalties.roughness)
    candidates = df.penalty_for(np.geomspace(_FEWEST_DF, size, _CANDIDATES))
    ranks = k * (size - 2) * np.array([1, arms - 1])
    parts = penalties.matrix(1, 0), penalties.matrix(0, 1)

    def criterion(indices: list[int]) -> float:
        """Minus twice the restricted log-likelihood (Wood 2011), up to a constant."""
        shape, effect = pair = candidates[indices]
        system = gram + shape * parts[0] + effect * parts[1]
        system[np.diag_indices_from(system)] *= 1 + 1e-12  # against rounding in a large penalty
        root = linalg.cholesky(system, lower=True)
        fitted = linalg.solve_triangular(root, moment, lower=True)
        return float(2 * np.log(np.diag(root)).sum() - ranks @ np.log(pair) - fitted @ fitted)

    best = [_CANDIDATES // 2] * 2
    for j in (0, 1, 0) if arms > 1 else (0,):  # one penalty at a time
        trials = [[*best[:j], candidate, *best[j + 1 :]] for candidate in range(_CANDIDATES)]
        best = min(trials, key=criterion)
    chosen, reported = list(candidates[best] / UNDERSMOOTH), 1 if arms > 1 else 0
    if smoothing.penalty is None:
        edge = "rough" if best[reported] == _CANDIDATES - 1 else None
        smoothing = replace(smoothing, chosen_by="reml", at_edge=edge)
        smoothing = replace(smoothing, penalty=float(chosen[reported] * noise))
    else:
        chosen[reported] = max(smoothing.penalty / noise, df.least_penalty)
    return (chosen[0], chosen[1]), replace(smoothing, df=float(df.at(chosen[reported])))
