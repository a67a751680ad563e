"""The working covariance of a subject's residuals: `F G F' + σ² S²` on the grid, fitted by REML.

S holds each time's scale. With F = S the covariance is unstructured, as in an MMRM. Otherwise F
holds polynomials in time: a random level, slope, bend and so on, with independent noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats
from fate.learners.innovations import Block

_FLOOR = 1e-6  # of each time's variance: keeps an outcome with no noise invertible
_STEEPEST = 0.1  # no variance falls below this share of itself in one step


@dataclass(frozen=True)
class Covariance:
    effects: Floats  # F: T × r
    scale: Floats  # T
    spread: Floats  # G: r × r
    noise: float

    @classmethod
    def start(cls, shapes: Floats | None, scale: Floats) -> Covariance:
        """Independence. `shapes` (T × r) are the random effects; None leaves it unstructured."""
        if shapes is None:
            return cls(np.diag(scale), scale, np.eye(len(scale)), 0)
        return cls(scale[:, None] * shapes, scale, np.zeros(2 * shapes.shape[1:]), 1)

    @property
    def matrix(self) -> Floats:
        noise = np.diag((self.noise + _FLOOR) * self.scale**2)
        return self.effects @ self.spread @ self.effects.T + noise

    def scoring(self, block: Block, excess: Floats, weights: Floats) -> Floats:
        """A block's information and score for (G, σ²), side by side.

        `excess` (b × m × m) is the innovations' products less their expectation.
        """
        effects = block.innovations(self.effects[block.cell])
        turned, root = effects.transpose(0, 2, 1), block.whitener * self.scale[block.cell][:, None]
        noise, r = root @ root.transpose(0, 2, 1), effects.shape[2]
        own = (turned @ effects).reshape(-1, r * r)
        system = np.zeros((r * r + 1, r * r + 2))
        pairs = ((own.T * weights) @ own).reshape(r, r, r, r)
        system[:-1, :-2] = pairs.transpose(0, 2, 1, 3).reshape(r * r, r * r)
        system[:-1, -1] = weights @ (turned @ excess @ effects).reshape(-1, r * r)
        if self.noise:
            system[-1, :-2] = weights @ (turned @ noise @ effects).reshape(-1, r * r)
            system[:-1, -2] = system[-1, :-2]
            system[-1, -2:] = [np.einsum("b,bjk,bjk->", weights, noise, x) for x in (noise, excess)]
        return system

    def stepped(self, system: Floats) -> Covariance:
        """One step of Fisher scoring, kept inside the covariances."""
        information = system[:, :-1] + np.diag(1e-9 * np.diag(system) + 1e-9)
        step = np.linalg.solve(information, system[:, -1])
        spread = self.spread + step[:-1].reshape(self.spread.shape)
        if self.noise:
            noise = max(self.noise + step[-1], _STEEPEST * self.noise)
            return replace(self, spread=_at_least(spread, 0), noise=noise)
        root = np.linalg.cholesky(self.spread + _FLOOR * 1e-3 * np.eye(len(spread)))
        relative = np.linalg.solve(root, np.linalg.solve(root, spread).T)
        return replace(self, spread=root @ _at_least(relative, _STEEPEST) @ root.T)


def _at_least(matrix: Floats, least: float) -> Floats:
    sizes, directions = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray(directions * np.maximum(sizes, least) @ directions.T)
