"""The working covariance of a subject's residuals: `F G F' + σ² S²` on the grid, fitted by REML.

S holds each time's scale. With F = S the covariance is unstructured, as in an MMRM. Otherwise F
holds polynomials in time: a random level, slope, bend and so on, with independent noise.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats, row_products
from fate.designs.longitudinal.innovations import Block, gram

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

    def _whitened(self, block: Block) -> tuple[Floats, Floats]:
        """The innovations' covariance is `effects G effects' + σ² noise`."""
        root = block.whitener * self.scale[block.cell][:, None] * bool(self.noise)
        return block.innovations(self.effects[block.cell]), root @ root.transpose(0, 2, 1)

    def scoring(self, block: Block, excess: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """A block's information on (G, σ²), and each subject's score.

        `excess` (b × m × m) is the innovations' products less their expectation.
        """
        effects, noise = self._whitened(block)
        turned, r = effects.transpose(0, 2, 1), effects.shape[2]

        def along(matrix: Floats) -> Floats:
            by_spread = (turned @ matrix @ effects).reshape(-1, r * r)
            return (
                np.column_stack([by_spread, (noise * matrix).sum(axis=(1, 2))]) * weights[:, None]
            )

        own, information = (turned @ effects).reshape(-1, r * r), np.zeros((r * r + 1, r * r + 1))
        pairs = ((own.T * weights) @ own).reshape(r, r, r, r)
        information[:-1, :-1] = pairs.transpose(0, 2, 1, 3).reshape(r * r, r * r)
        information[-1] = information[:, -1] = along(noise).sum(axis=0)
        return information, along(excess)

    def gradient(self, block: Block, loads: Floats, values: Floats, pairs: Floats) -> Floats:
        """In (G, σ²), of `sum_jk loads_j pairs_jk C_jk values_k` for the innovations' covariance C.

        `loads` is b × m × columns, and `pairs` m × m.
        """
        effects, noise = self._whitened(block)
        by_spread = row_products(effects, pairs @ (effects * values[..., None]))
        by_noise = (noise * pairs) @ values[..., None]
        return gram(np.concatenate([by_spread, by_noise], axis=2), block.real * 1.0, loads)

    def stepped(self, step: Floats) -> Covariance:
        """One step of Fisher scoring, kept inside the covariances."""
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
