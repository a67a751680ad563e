"""The two regressions, within blocks and between them, as this folder's `__init__.py` has them."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fate._arrays import Floats, Ints, Mask, first_rows, row_products, safe_divide
from fate.data.sample.sample import Sample
from fate.data.sample.treatment import Contrast
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction, total
from fate.inference.units import cluster_sums
from fate.inference.variance import Variance
from fate.learners.sandwich import SandwichRegression

_ROUNDING = 1e-9  # a numerical tolerance, relative to a contrast's or a column's size


def block_of(sample: Sample) -> Ints:
    assert sample.subjects.blocks
    return sample.subjects.blocks.number


class BlockMeans:
    """The recordings' weights, given which are observed, and the blocks' means under those."""

    def __init__(self, sample: Sample, observed: Mask) -> None:
        self.block = block = block_of(sample)
        cell = block * sample.arms + sample.arm
        per_recording = observed / np.maximum(np.bincount(cell, observed)[cell], 1)
        self.weights = sample.weights * per_recording
        totals = cluster_sums(self.weights, block)
        self.block_weights = safe_divide(totals, cluster_sums(per_recording, block))
        shares = safe_divide(self.weights, totals[block])
        self._averaging = sparse.csr_array((shares, (block, np.arange(sample.n))))

    def of(self, values: Floats) -> Floats:
        """The blocks' means (blocks × columns) of the recordings' values."""
        return np.asarray(self._averaging @ values)

    def demeaned(self, values: Floats) -> Floats:
        return np.asarray(values - self.of(values)[self.block])


def split_by_stratum(sample: Sample, columns: Floats) -> tuple[Floats, Floats]:
    """Orthonormal combinations of the columns: those that vary within some block, and the rest."""
    demeaned = BlockMeans(sample, np.ones(sample.n, bool)).demeaned(columns)
    squares, combinations = np.linalg.eigh(demeaned.T @ demeaned)
    varies = squares > _ROUNDING * np.square(columns).sum() / max(columns.shape[1], 1)
    return combinations[:, varies], combinations[:, ~varies]


class Strata:
    """`terms` is n × k, and constant within blocks. The effect has a coefficient on each."""

    def __init__(self, sample: Sample, terms: Floats, observed: Mask) -> None:
        self._sample, self._means = sample, BlockMeans(sample, observed)
        regressors, block = sample.subjects.treatment.regressors, block_of(sample)
        self._varying, self._constant = split_by_stratum(sample, regressors)
        n_terms = terms.shape[1]
        if (in_no_group := ~terms.any(axis=1)).any():
            terms = np.column_stack([terms, in_no_group])
        # Orthonormal columns keep this accurate for terms such as a year and its square.
        basis, root = np.linalg.qr(terms / np.sqrt(sample.n))
        self._terms, self._on_basis = basis * np.sqrt(sample.n), np.linalg.inv(root)[:n_terms]

        covariates = sample.outcome_covariates.basis[:, 1:]
        treatment = row_products(self._terms, regressors @ self._varying)
        self._treatment_means = self._means.of(treatment)
        x = self._means.demeaned(np.hstack([treatment, covariates]))
        self._within = SandwichRegression(
            x, self._means.weights, sample.subjects.cluster, sample.order
        )
        self._n_covariates = covariates.shape[1]
        # Each block's row in the second regression is that of its first recording.
        self._first = sample.order[first_rows(block[sample.order])]

    @property
    def _compares_blocks(self) -> bool:
        return self._constant.shape[1] > 1

    def _by_recording(self, by_block: Floats) -> Floats:
        rows = np.zeros((self._sample.n, *by_block.shape[1:]))
        rows[self._first] = by_block
        return rows

    @cached_property
    def _projection_weights(self) -> Floats:
        """Basis terms × blocks: what regresses the blocks' values on the terms."""
        terms = self._terms[self._first]
        weighted = terms.T * self._means.block_weights
        return np.asarray(np.linalg.pinv(weighted @ terms, _ROUNDING, hermitian=True) @ weighted)

    @cached_property
    def _block_covariates(self) -> Floats:
        """Centred, so that an arm's mean is at their means. Only groups of blocks need them."""
        means = self._means.of(self._sample.outcome_covariates.basis[:, 1:])
        means = means[:, : None if self._compares_blocks else 0]
        return np.asarray(means - self._terms[self._first] @ (self._projection_weights @ means))

    @cached_property
    def _between(self) -> SandwichRegression:
        sample = self._sample
        groups = (sample.subjects.treatment.regressors @ self._constant)[self._first]
        x = np.hstack([row_products(self._terms[self._first], groups), self._block_covariates])
        weights = self._by_recording(self._means.block_weights)
        return SandwichRegression(
            self._by_recording(x), weights, sample.subjects.cluster, sample.order
        )

    def _combinations(self, contrast: Contrast, term: int) -> tuple[Floats | None, Floats | None]:
        """The contrast as a combination of each regression's coefficients, or None for none."""
        c, on_basis = contrast.vector(len(self._varying)), self._on_basis[term]
        rounding = _ROUNDING * np.linalg.norm(c) * np.linalg.norm(on_basis)
        within, between = np.kron(on_basis, c @ self._varying), None
        if np.linalg.norm(of_groups := np.kron(on_basis, c @ self._constant)) > rounding:
            between = np.pad(of_groups, (0, self._block_covariates.shape[1]))
            # The levels are net of each block's arms, so they carry those effects' error.
            within -= self._between.outcome_weights(between)[self._first] @ self._treatment_means
        needs_within = np.linalg.norm(within) > rounding
        return np.pad(within, (0, self._n_covariates)) if needs_within else None, between

    @cached_property
    def determined(self) -> Mask:
        """For each term, whether all the treatment's contrasts have an estimate and a variance."""

        def is_determined(contrast: Contrast, term: int) -> bool:
            within, between = self._combinations(contrast, term)
            return (within is None or self._within.determines(within)) and (
                between is None or self._between.determines(between)
            )

        contrasts, terms = self._sample.subjects.treatment.contrasts(), range(len(self._on_basis))
        return np.array([all(is_determined(c, term) for c in contrasts) for term in terms])

    def estimate(
        self, y: Floats, contrast: Contrast, variance: Variance
    ) -> list[AsymptoticallyLinear]:
        """The contrast for each term. `y` is recordings × times, and zero where unobserved."""
        by_term = [self._combinations(contrast, term) for term in range(len(self._on_basis))]
        block_means = self._means.of(y)
        demeaned = block_means[self._means.block]
        within_fit = self._within.fit(np.subtract(y, demeaned, out=demeaned))
        if any(between is not None for _, between in by_term):
            effects = within_fit[0][: self._treatment_means.shape[1]]
            levels = self._by_recording(block_means - self._treatment_means @ effects)
            between_fit = self._between.fit(levels)

        estimates = []
        for term, (within, between) in enumerate(by_term):
            parts = []
            if within is not None:
                parts.append(self._within.estimate(within, *within_fit, variance))
            if between is not None:
                part = self._between.estimate(between, *between_fit, variance)
                # The first part has taken the blocks' arms off, with that step's error. So this one
                # is of the blocks' means as they are.
                weights = self._between.outcome_weights(between)[self._first]
                part += weights @ self._treatment_means @ effects
                error = self._error_of_covariate_means(contrast, term, between_fit[0])
                parts = [self._shared_by_recordings(each) for each in (*parts, part + error)]
            estimates.append(total(parts) + (0 if self.determined[term] else np.nan))
        return estimates

    def _shared_by_recordings(self, estimate: AsymptoticallyLinear) -> AsymptoticallyLinear:
        """Splits each block's influence equally, so that its recordings' order is no matter."""
        block = self._means.block
        by_block = cluster_sums(estimate.influence, block) / np.bincount(block)[:, None]
        return replace(estimate, influence=by_block[block])

    def _error_of_covariate_means(
        self, contrast: Contrast, term: int, coefficients: Floats
    ) -> AsymptoticallyLinear | float:
        """An arm's mean is at the covariates' means over the blocks, which are estimates too."""
        covariates = self._block_covariates
        if not (covariates.shape[1] and contrast.of_ones):
            return 0
        v = self._sample.n * contrast.of_ones * self._on_basis[term] @ self._projection_weights
        fitted = covariates @ coefficients[-covariates.shape[1] :]
        return nuisance_correction(self._by_recording(v[:, None] * fitted))
