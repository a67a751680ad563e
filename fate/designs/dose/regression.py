"""The instrumental-variable regression that this folder's `__init__.py` states."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from fate._arrays import (
    Floats,
    Ints,
    Mask,
    columns_by_pattern,
    matmul_by_time,
    row_products,
    time_blocks,
    zero_filled,
)
from fate._errors import FateError
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.data.sample.treatment import Contrast
from fate.designs.dose.models import DoseModel
from fate.designs.dose.sequential import SequentialRegression
from fate.formula.matrix import DesignMatrix, Term
from fate.inference.distribution import skewness
from fate.inference.leverage import Hat
from fate.inference.linear import AsymptoticallyLinear, mean, nuisance_correction, side_by_side
from fate.inference.variance import Noise, Variance
from fate.learners.hat_matrices import HatMatrices


class Regression:
    """The dose regression's columns for all subjects. `predictions` of Y replace the covariates."""

    def __init__(
        self, sample: Sample, dose: DoseModel, predictions: Floats | None, terms: Floats
    ) -> None:
        reported, self.has_terms = terms.shape[1], bool(np.ptp(terms))
        self.members = terms  # each subgroup's members; a projection is asked for no mean
        if (outside := ~terms.any(axis=1)).any():  # those in no group need a slope of their own
            terms = np.column_stack([terms, outside])
        self.sample, self.predictions, self.size = sample, predictions, terms.shape[1]
        self.v = dose.columns - dose.predictions
        orthonormal, root = np.linalg.qr(terms)  # so that no term's units matter
        self._terms = orthonormal * np.sqrt(sample.n)
        self.to_terms = np.linalg.inv(root)[:reported] * np.sqrt(sample.n)
        x: Floats = np.empty((sample.n, 0))
        self._origin = dose.predictions  # what is taken from d in the regressors
        if predictions is None:
            x = _basis(sample.outcome_covariates.matrix, self._terms)
            self._origin = np.zeros_like(self.v)
        self.covariates = x.shape[1]
        self.regressors = np.hstack([x, row_products(self._terms, dose.columns - self._origin)])
        self.instruments = np.hstack([x, row_products(self._terms, self.v)])
        self.basis = _basis(self.regressors)

    def estimate(
        self, panel: Panel, contrast: Contrast, variance: Variance
    ) -> Iterator[list[AsymptoticallyLinear]]:
        """The contrast for each term, at one block of times after another."""
        system = None
        for times in time_blocks(self.sample.n, len(panel.grid), self.size):
            y = np.asfortranarray(panel.values[:, times])
            by_pattern, positions = [], []
            for seen, at in _patterns(panel.observed, times, y.shape[1]):
                if system is None or (system.seen != seen).any():
                    system = _System(self, seen, contrast)
                offset = None if self.predictions is None else self.predictions[:, times][:, at]
                by_pattern.append(system.solve(y[:, at], offset, variance))
                positions.append(at)
            order = np.argsort(np.concatenate(positions))
            yield [
                side_by_side(parts).at(order) if len(parts) > 1 else parts[0]
                for parts in zip(*by_pattern, strict=True)
            ]

    def estimate_with_history(
        self, panel: Panel, contrast: Contrast, variance: Variance
    ) -> list[AsymptoticallyLinear]:
        """The contrast for each term, on curves whose gaps a sequential regression has filled."""
        offset = 0 if self.predictions is None else self.predictions
        sequential = SequentialRegression(
            self.sample, self.baseline, panel.values - offset, panel.observed
        )
        system = _System(self, np.ones(self.sample.n, dtype=bool), contrast)
        on_filled = system.solve(sequential.filled + offset, self.predictions, variance)
        times, estimates = np.arange(len(panel.grid)), []
        # Filling must not stand in for a dose that does not vary among those observed.
        inestimable = np.zeros((len(on_filled), len(times)), dtype=bool)
        for seen, at in _patterns(panel.observed, slice(None), len(times)):
            inestimable[:, at] = _System(self, seen, contrast).inestimable[:, None]
        for estimate, weights, unknown in zip(
            on_filled, system.by_outcome, inestimable, strict=True
        ):
            corrections = [
                sequential.nuisance_correction(t, weights, variance) for t in times.tolist()
            ]
            estimates.append(estimate + side_by_side(corrections) + np.where(unknown, np.nan, 0))
        return estimates

    @cached_property
    def baseline(self) -> Floats:
        """What the sequential regression has besides earlier outcomes."""
        covariates = self.sample.outcome_covariates, self.sample.propensity_covariates
        return _basis(*(x.matrix for x in covariates), self._terms, self.regressors)

    @cached_property
    def at_zero(self) -> Floats:
        """The regressors at d = 0."""
        x = self.regressors[:, : self.covariates]
        return np.hstack([x, -row_products(self._terms, self._origin)])

    @cached_property
    def _inverse_gram(self) -> Floats:
        x = self.sample.propensity_covariates.basis
        return np.linalg.inv((x.T * self.sample.weights) @ x)

    def dose_correction(self, d: Floats, residuals: Floats) -> AsymptoticallyLinear:
        """The nuisance correction of a linear m. `d` is the part of `l' mean(z x')⁻¹` for v."""
        x, w = self.sample.propensity_covariates.basis, self.sample.weights[:, None]
        influence = np.zeros_like(residuals)
        for column, by_term in zip(self.v.T, d.reshape(self.size, -1).T, strict=True):
            gradient = x.T @ ((self._terms @ by_term)[:, None] * residuals)
            influence -= w * column[:, None] * matmul_by_time(x, self._inverse_gram @ gradient)
        return nuisance_correction(influence)


class _System:
    """The regression's equations among the subjects `seen`, shared by all times with those."""

    def __init__(self, regression: Regression, seen: Mask, contrast: Contrast) -> None:
        sample, p = regression.sample, regression.covariates
        self.regression, self.seen, self._is_mean = regression, seen, bool(contrast.of_ones)
        self._w = (sample.weights * seen)[:, None]
        bread = (regression.instruments * self._w).T @ regression.regressors / sample.n
        self._inverse_bread = np.linalg.pinv(bread, rcond=1e-12)
        of_dose = [contrast.coefficients.get(j, 0) for j in range(regression.v.shape[1])]
        self._l = np.pad(np.kron(regression.to_terms, of_dose), ((0, 0), (p, 0)))  # a row a term
        if self._is_mean:
            in_group = regression.members.T * sample.weights
            self._l += in_group @ regression.at_zero / in_group.sum(axis=1, keepdims=True)
        self._d = self._l @ self._inverse_bread
        shortfall = np.abs(self._d @ bread - self._l)[:, p:].max(axis=1)
        self.inestimable = shortfall > 1e-4 * np.abs(self._l).max(axis=1)  # for each term
        if self.inestimable.any() and not regression.has_terms:
            raise FateError(
                "Among those observed at some time, the covariates leave the dose nothing to vary "
                "by. Leave that time out with grid=, or use fewer covariates."
            )
        if self._is_mean:  # it needs a prediction for everybody, even of a level that is absent
            shortfall = np.abs(self._d @ bread - self._l).max(axis=1)
            self.inestimable |= shortfall > 1e-4 * np.abs(self._l).max(axis=1)
        self._outcome_weights = [self._w * (regression.instruments @ d)[:, None] for d in self._d]

    @cached_property
    def _hat(self) -> Hat:
        basis, sample = self.regression.basis, self.regression.sample
        cluster = sample.subjects.dependence.for_leverage
        return HatMatrices(
            basis, sample.arm, self.seen[:, None], sample.weights, cluster, shared=False
        ).of_everybody

    @property
    def by_outcome(self) -> list[Floats]:
        """n times each term's derivative in each subject's outcome."""
        weights = np.hstack(self._outcome_weights)
        if self._is_mean and self.regression.predictions is not None:  # it adds a mean residual
            in_group = self._w * self.regression.members
            weights = weights + in_group / in_group.mean(axis=0)
        return list(weights.T)

    def solve(
        self, y: Floats, offset: Floats | None, variance: Variance
    ) -> list[AsymptoticallyLinear]:
        regression, sample, w = self.regression, self.regression.sample, self._w
        y, seen = zero_filled(y if offset is None else y - offset), self.seen[:, None]
        beta = self._inverse_bread @ (regression.instruments.T @ (w * y)) / sample.n
        e = (y - matmul_by_time(regression.regressors, beta)) * seen
        noise, estimates = Noise(e, skewness(e, seen), [(self._hat, slice(None))]), []
        by_term = np.where(self.inestimable[:, None], np.nan, self._l @ beta)
        for j, (d, weights) in enumerate(zip(self._d, self._outcome_weights, strict=True)):
            estimate = AsymptoticallyLinear(by_term[j], weights * e, weights)
            if offset is None:
                estimate += regression.dose_correction(d[regression.covariates :], w * e)
            if self._is_mean:  # it averages over the sample's covariates, which adds their error
                everybody = sample.weights[:, None] * regression.members[:, [j]]
                predicted = matmul_by_time(regression.at_zero, beta)
                estimate += (mean(everybody * predicted) / mean(everybody)).error
                if offset is not None:
                    estimate += mean(everybody * offset) / mean(everybody)
                    estimate += mean(everybody * e) / mean(everybody * seen)
            estimates.append(variance.corrected(estimate, noise))
        return estimates


def _basis(*columns: Floats) -> Floats:
    matrix = np.hstack(columns)
    names = list(map(str, range(matrix.shape[1])))
    return DesignMatrix.of(matrix, names, list(map(Term, names))).basis


def _patterns(observed: Mask, times: slice, width: int) -> Iterator[tuple[Mask, Ints]]:
    """Who is observed, and the positions in the block of the times at which they are."""
    if observed.shape[1] == 1:
        yield observed[:, 0], np.arange(width)
        return
    block = observed[:, times]
    yield from ((block[:, at[0]], at) for at in columns_by_pattern(block, range(width)))
