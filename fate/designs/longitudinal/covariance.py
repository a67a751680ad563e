"""The working covariance of a subject's residuals: `F G F' + σ² S²` on the grid, fitted by REML.

S holds each time's scale. With F = S the covariance is unstructured, as in an MMRM. Otherwise F
holds polynomials in time: a random level, slope, bend and so on, with independent noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats, row_products
from fate.designs.longitudinal.innovations import Block

_FLOOR = 1e-6  # of each time's variance: keeps an outcome with no noise invertible
_LEAST_RATIO = 0.1  # no variance falls below this share of itself in one step


@dataclass(frozen=True)
class Covariance:
    effects: Floats  # F: T × r
    scale: Floats  # T
    of_effects: Floats  # G: r × r
    noise: float  # σ², which is zero if the covariance is unstructured

    @classmethod
    def start(cls, polynomials: Floats | None, scale: Floats) -> Covariance:
        """Independence. Without the random effects' `polynomials` (T × r), it is unstructured."""
        if polynomials is None:
            return cls(np.diag(scale), scale, np.eye(len(scale)), 0)
        r = polynomials.shape[1]
        return cls(scale[:, None] * polynomials, scale, np.zeros((r, r)), 1)

    @property
    def matrix(self) -> Floats:
        noise = np.diag((self.noise + _FLOOR) * self.scale**2)
        return self.effects @ self.of_effects @ self.effects.T + noise

    def _whitened(self, block: Block) -> tuple[Floats, Floats]:
        """f = L⁻¹ F and N = L⁻¹ S² L⁻ᵀ: the innovations' covariance is `f G f' + σ² N`."""
        root = block.whitener * (self.scale[block.cell][:, None] if self.noise else 0)
        return block.innovations(self.effects[block.cell]), root @ root.transpose(0, 2, 1)

    def scoring(self, block: Block, excess: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Twice a block's information on (G, σ²), and twice each subject's score.

        With D_k the derivative of the innovations' covariance, those are `tr(D_k D_l)` and
        `tr(D_k excess)`. `excess` (b × m × m) is the innovations' products less their expectation.
        """
        f, noise = self._whitened(block)
        f_t, r = f.transpose(0, 2, 1), f.shape[2]

        def traces(matrix: Floats) -> Floats:
            in_g, in_noise = (f_t @ matrix @ f).reshape(-1, r * r), (noise * matrix).sum((1, 2))
            return np.column_stack([in_g, in_noise]) * weights[:, None]

        grams, information = (f_t @ f).reshape(-1, r * r), np.zeros((r * r + 1, r * r + 1))
        products = ((grams.T * weights) @ grams).reshape(r, r, r, r)
        information[:-1, :-1] = products.transpose(0, 2, 1, 3).reshape(r * r, r * r)
        information[-1] = information[:, -1] = traces(noise).sum(axis=0)
        return information, traces(excess)

    def gradients(self, block: Block, *terms: tuple[Floats, Floats]) -> list[Floats]:
        """The gradient of `sum_k pairs_jk C_jk values_k`, by `(pairs, values)` and visit j.

        C is the innovations' covariance. `pairs` is m × m, and `values` b × m. Each gradient is in
        (G, σ²), and so b × m × parameters.
        """
        (f, noise), gradients = self._whitened(block), []
        for pairs, values in terms:
            in_g = row_products(f, pairs @ (f * values[..., None]))
            in_noise = np.einsum("bjk,bk->bj", noise * pairs, values)
            gradients.append(np.concatenate([in_g, in_noise[..., None]], axis=2))
        return gradients

    def stepped(self, step: Floats) -> Covariance:
        """One step of Fisher scoring, cut short so that the result is still a covariance."""
        proposed = self.of_effects + step[:-1].reshape(self.of_effects.shape)
        if self.noise:
            noise = max(self.noise + step[-1], _LEAST_RATIO * self.noise)
            return replace(self, of_effects=_floor_eigenvalues(proposed, 0), noise=noise)
        root = np.linalg.cholesky(self.of_effects + _FLOOR * 1e-3 * np.eye(len(proposed)))
        ratio = np.linalg.solve(root, np.linalg.solve(root, proposed).T)
        return replace(self, of_effects=root @ _floor_eigenvalues(ratio, _LEAST_RATIO) @ root.T)


def _floor_eigenvalues(matrix: Floats, floor: float) -> Floats:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return np.asarray(vectors * np.maximum(values, floor) @ vectors.T)
