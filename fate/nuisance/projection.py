"""A mean, subgroups and projections, each as a weighted mean of the subjects' scores.

Each is a coefficient of the scores' regression on some terms z, weighted by the target population's
weight g. That makes it `mean(v × score)`, with the projection weights

    v = mean(g z z')⁻¹ z × the sampling weight.

A mean has one constant term, and subgroups have their indicators. Some subjects may be in none.
"""

import zlib
from collections.abc import Sequence

import numpy as np

from fate._arrays import Floats
from fate._factored import product
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction
from fate.nuisance.split import Split


class Projection:
    def __init__(self, split: Split, terms: Floats | None = None) -> None:
        """`terms` is n × k, or None for the whole sample's mean."""
        n, self._split = split.sample.n, split
        self.terms = np.ones((n, 1)) if terms is None else terms
        self.checksum = None if terms is None else zlib.crc32(terms.tobytes())
        # Orthonormal columns keep this accurate for terms such as a year and its square.
        basis, root = np.linalg.qr(self.terms) if self.size > 1 else (self.terms, np.eye(1))
        weighted = basis.T * split.sample.weights
        gram = (weighted * split.weighting.applied_tilt.target_weight) @ basis / n
        self.weights: Floats = np.linalg.inv(root) @ (np.linalg.inv(gram) @ weighted)  # v: k × n

    @property
    def size(self) -> int:
        return int(self.terms.shape[1])

    @property
    def of_means(self) -> bool:
        """Whether the coefficients are means, of everybody or of subgroups, and not slopes."""
        return bool(np.isin(self.terms, (0, 1)).all() and self.terms.sum(axis=1).max() <= 1)

    @property
    def of_ones(self) -> Floats:
        """Each coefficient of a constant 1: that for a mean or an intercept, and 0 for a slope."""
        return np.round(
            self.weights @ self._split.weighting.applied_tilt.target_weight / len(self.terms)
        )

    def coefficients(self, means: Sequence[AsymptoticallyLinear]) -> list[AsymptoticallyLinear]:
        """Adds the error of v to each term's `mean(v × score)`, which came with v held fixed.

        v solves `mean(v g z) = 1` for its own term and 0 for the others, so the error of that mean,
        times the fitted coefficients, comes off.
        """
        fitted, coefficients = np.array([mean.values for mean in means]), []
        for estimate, v in zip(means, self.weights, strict=True):
            like, error = (
                estimate.influence,
                (self._split.weighting.target_weight * v).mean(self.terms),
            )
            if error.influence.any():
                estimate -= nuisance_correction(product(error.influence, fitted, like=like))
            if self._split.folds.count > 1:  # out-of-fold corrections sum to zero only on average
                total, shares = np.ones(len(v)) @ estimate.influence, np.abs(v) / np.abs(v).sum()
                estimate += nuisance_correction(product(shares[:, None], -total[None], like=like))
            coefficients.append(estimate)
        return coefficients
