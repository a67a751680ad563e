"""A continuous treatment whose effect adds to the covariates': `Y(t) = d' theta(t) + g(X, t) + e`.

d is the dose, or its spline's columns. With `v = d - m(X)`, theta solves

    sum_i v_i (Y_i - d_i' theta - g(X_i)) = 0.

For least squares, that is one regression of Y on d and X with v as d's instrument. It is right if m
or g is. With other learners, it is the regression of `Y - E[Y | X]` on v (Robinson 1988), and both
must be close to right. Subgroups and projections multiply d and v by their terms.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from fate._arrays import (
    Floats,
    Ints,
    Mask,
    columns_by_pattern,
    matmul_by_time,
    row_products,
    zero_filled,
)
from fate._errors import FateError
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.designs.dose.models import Partialled
from fate.formula.matrix import DesignMatrix, Term
from fate.inference.distribution import SamplingDistribution, skewness
from fate.inference.linear import AsymptoticallyLinear, mean, nuisance_correction
from fate.learners.leverage import Leverage

LEVEL = -1  # in a contrast's weights: of the mean curve at d = 0, beside those of d's columns


def contrasts(
    fit: Partialled,
    sample: Sample,
    panel: Panel,
    weights: Mapping[int, float],
    terms: Floats,
    *,
    blocks: Iterable[slice],
    corrected: bool,
) -> Iterator[list[AsymptoticallyLinear]]:
    """`weights' theta` for each term, at one block of times after another."""
    model, system = _Model(fit, sample, terms), None
    for times in blocks:
        y = np.asfortranarray(panel.values[:, times])
        offset = np.zeros((sample.n, 1)) if fit.predictions is None else fit.predictions[:, times]
        parts: list[tuple[Ints, list[AsymptoticallyLinear]]] = []
        for seen, own in _patterns(panel.observed, times, y.shape[1]):
            if system is None or (system.seen != seen).any():
                system = _System(model, seen, weights)
            base = offset[:, own] if offset.shape[1] > 1 else offset
            parts.append((own, system.solve(zero_filled(y[:, own] - base), base, corrected)))
        order = np.argsort(np.concatenate([own for own, _ in parts]))
        yield [_side_by_side([found[j] for _, found in parts], order) for j in range(model.k)]


class _Model:
    """The regression's columns, for everybody."""

    def __init__(self, fit: Partialled, sample: Sample, terms: Floats) -> None:
        self.sample, self.linear, self.k = sample, fit.predictions is None, terms.shape[1]
        self.v = fit.dose.columns - fit.dose.predictions
        terms, root = np.linalg.qr(terms)  # so that no term's units matter
        terms, self.to_terms = terms * np.sqrt(sample.n), np.linalg.inv(root) * np.sqrt(sample.n)
        self.terms, self.m = terms, fit.dose.predictions * (not self.linear)
        x = _basis(sample.outcome_covariates.matrix, terms) if self.linear else terms[:, :0]
        self.p = x.shape[1]
        self.regressors = np.hstack([x, row_products(terms, fit.dose.columns - self.m)])
        self.instruments = np.hstack([x, row_products(terms, self.v)])
        self.basis = _basis(self.regressors)

    @cached_property
    def at_zero(self) -> Floats:
        """The regressors at d = 0."""
        return np.hstack([self.regressors[:, : self.p], -row_products(self.terms, self.m)])

    @cached_property
    def _inverse_gram(self) -> Floats:
        x = self.sample.propensity_covariates.basis
        return np.linalg.inv((x.T * self.sample.weights) @ x)

    def dose_term(self, pull: Floats, residuals: Floats) -> AsymptoticallyLinear | float:
        """The estimation term of a linear m, which is zero if g has all of its covariates."""
        if not self.linear:
            return 0
        x, w = self.sample.propensity_covariates.basis, self.sample.weights[:, None]
        influence = np.zeros_like(residuals)
        for column, by_term in zip(self.v.T, pull.reshape(self.k, -1).T, strict=True):
            gradient = x.T @ ((self.terms @ by_term)[:, None] * residuals)
            influence -= w * column[:, None] * matmul_by_time(x, self._inverse_gram @ gradient)
        return nuisance_correction(influence)


class _System:
    """Its equations among the subjects `seen`, which all times with those subjects share."""

    def __init__(self, model: _Model, seen: Mask, weights: Mapping[int, float]) -> None:
        sample, p = model.sample, model.p
        self.model, self.seen, self.level = model, seen, weights.get(LEVEL, 0)
        self.w = (sample.weights * seen)[:, None]
        system = (model.instruments * self.w).T @ model.regressors / sample.n
        self.solver = np.linalg.pinv(system, rcond=1e-12)
        own = np.array([weights.get(j, 0) for j in range(model.v.shape[1])])
        self.asked = np.hstack([np.zeros((model.k, p)), np.kron(model.to_terms, own)])
        if self.level:
            self.asked += sample.weights @ model.at_zero / sample.n
        self.pulls = self.asked @ self.solver
        missed = np.abs(self.pulls @ system - self.asked)[:, p:].max(axis=1)
        if (missed > 1e-4 * np.abs(self.asked).max(axis=1)).any():
            raise FateError(
                "In some group, or among those observed at some time, the covariates leave "
                "the dose nothing to vary by. Merge groups, or leave that one out of the data."
            )
        blocks = sample.units.dependence.for_leverage
        self.hat = Leverage(
            model.basis, sample.arm, seen[:, None], sample.weights, blocks, shared=False, gaps=False
        ).of_everybody
        self.loads = [self.w * (model.instruments @ pull)[:, None] for pull in self.pulls]
        self.df = [self.hat.freedom(load) for load in self.loads]

    def solve(self, y: Floats, offset: Floats, corrected: bool) -> list[AsymptoticallyLinear]:
        model, sample, w, seen = self.model, self.model.sample, self.w, self.seen[:, None]
        coefficients = self.solver @ (model.instruments.T @ (w * y)) / sample.n
        residuals = (y - matmul_by_time(model.regressors, coefficients)) * seen
        noise = self.hat.corrected(residuals, 0.5) if corrected else residuals
        skew, found = skewness(residuals, seen), []
        for asked, pull, load, df in zip(self.asked, self.pulls, self.loads, self.df, strict=True):
            estimate = AsymptoticallyLinear(asked @ coefficients, load * noise)
            estimate += model.dose_term(pull[model.p :], w * residuals)
            if self.level:
                everybody = sample.weights[:, None]
                predicted = matmul_by_time(model.at_zero, coefficients)
                estimate += (mean(everybody * predicted) / mean(everybody)).error
                if not model.linear:
                    estimate += mean(everybody * offset) / mean(everybody)
                    estimate += mean(w * residuals) / mean(w)
            distribution = SamplingDistribution.of(load, skew, sample.units.cluster, df)
            found.append(replace(estimate, distribution=distribution))
        return found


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
    yield from ((block[:, own[0]], own) for own in columns_by_pattern(block, range(width)))


def _side_by_side(parts: list[AsymptoticallyLinear], order: Ints) -> AsymptoticallyLinear:
    if len(parts) == 1:
        return parts[0]
    return AsymptoticallyLinear(
        np.concatenate([part.values for part in parts]),
        np.hstack([part.influence for part in parts]),
        distribution=SamplingDistribution.joined(
            [part.distribution for part in parts if part.distribution]
        ),
    ).at(order)
