"""A continuous treatment whose effect adds to the covariates': `Y(t) = d' theta(t) + g(X, t) + e`.

d is the dose, or its spline's columns. With `v = d - m(X)`, theta solves

    sum_i v_i (Y_i - d_i' theta - g(X_i)) = 0.

For least squares, that is one regression of Y on d and X with v as d's instrument. It is right if m
or g is. With other learners, it is the regression of `Y - E[Y | X]` on v (Robinson 1988), and both
must be close to right. Subgroups and projections multiply d and v by their terms.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from fate._arrays import Floats, Ints, Mask, alike_columns
from fate._errors import FateError
from fate.curves.panel import Panel
from fate.fitting.doses import Partialled
from fate.formula.design import Design, Term
from fate.inference.estimated import Estimated, mean
from fate.inference.footing import Footing, skewness
from fate.learners.innovations import crossed
from fate.learners.leverage import Leverage
from fate.sample.sample import Sample

LEVEL = -1  # in a contrast's weights: of the mean curve at d = 0, beside those of d's columns


def contrasts(
    fit: Partialled,
    sample: Sample,
    panel: Panel,
    weights: Mapping[int, float],
    terms: Floats,
    *,
    times: slice,
    corrected: bool,
) -> list[Estimated]:
    """`weights' theta` for each term, at a block of times."""
    y, k = panel.values[:, times], terms.shape[1]
    offset = np.zeros((sample.n, 1)) if fit.predictions is None else fit.predictions[:, times]
    model = _Model(fit, sample, terms)
    parts: list[tuple[Ints, list[Estimated]]] = []
    for seen, own in _patterns(panel.observed, times, y.shape[1]):
        base = offset[:, own] if offset.shape[1] > 1 else offset
        found = model.solve(
            np.where(seen[:, None], y[:, own] - base, 0), base, seen, weights, corrected
        )
        parts.append((own, found))
    order = np.argsort(np.concatenate([own for own, _ in parts]))
    return [_side_by_side([found[j] for _, found in parts]).at(order) for j in range(k)]


class _Model:
    def __init__(self, fit: Partialled, sample: Sample, terms: Floats) -> None:
        self.sample, self.linear, self.k = sample, fit.predictions is None, terms.shape[1]
        self.v = fit.dose.columns - fit.dose.predictions
        terms, root = np.linalg.qr(terms)  # so that no term's units matter
        terms, self.to_terms = terms * np.sqrt(sample.n), np.linalg.inv(root) * np.sqrt(sample.n)
        self.terms, self.m = terms, fit.dose.predictions * (not self.linear)
        self.x: Floats = np.empty((sample.n, 0))
        if self.linear:
            self.x = _basis(sample.outcome_design.matrix, terms)
        self.regressors = np.hstack([self.x, crossed(terms, fit.dose.columns - self.m)])
        self.instruments = np.hstack([self.x, crossed(terms, self.v)])

    def solve(
        self, y: Floats, offset: Floats, seen: Mask, weights: Mapping[int, float], corrected: bool
    ) -> list[Estimated]:
        sample, p, df = self.sample, self.x.shape[1], self.v.shape[1]
        w, level = (sample.weights * seen)[:, None], weights.get(LEVEL, 0)
        system = (self.instruments * w).T @ self.regressors / sample.n
        solver = np.linalg.pinv(system, rcond=1e-12)
        coefficients = solver @ ((self.instruments * w).T @ y) / sample.n
        residuals = (y - self.regressors @ coefficients) * seen[:, None]
        hat = self._leverage(seen).of_everybody
        noise = hat.corrected(residuals, 0.5) if corrected else residuals
        own = np.array([weights.get(j, 0) for j in range(df)])
        found = []
        for j in range(self.k):
            asked = np.r_[np.zeros(p), np.kron(self.to_terms[j], own)]
            if level:  # everybody's prediction at d = 0
                rows = np.hstack([self.x, -crossed(self.terms, self.m)])
                asked += sample.weights @ rows / sample.n
            pull = asked @ solver
            if np.abs(pull @ system - asked)[p:].max() > 1e-4 * np.abs(asked).max():
                raise FateError(
                    "In some group, or among those observed at some time, the covariates leave "
                    "the dose nothing to vary by. Merge groups, or leave that one out of the data."
                )
            load = w * (self.instruments @ pull)[:, None]
            estimate = Estimated(asked @ coefficients, load * noise)
            estimate += self._dose_model(pull[p:], w * residuals)
            if level:
                everybody = sample.weights[:, None]
                estimate += (mean(everybody * (rows @ coefficients)) / mean(everybody)).error
                if not self.linear:
                    estimate += mean(everybody * offset) / mean(everybody) + mean(
                        w * residuals
                    ) / mean(w)
            skew = skewness(residuals, seen[:, None])
            footing = Footing.of(load, skew, sample.units.cluster, hat.freedom(load))
            found.append(replace(estimate, footing=footing))
        return found

    def _dose_model(self, pull: Floats, residuals: Floats) -> Estimated | float:
        """The estimation term of a linear m, which is zero if g has all of its covariates."""
        if not self.linear:
            return 0
        x, w = self.sample.propensity_design.basis, self.sample.weights[:, None]
        inverse, influence = np.linalg.inv((x * w).T @ x), np.zeros(residuals.shape)
        for column, by_term in zip(self.v.T, pull.reshape(self.k, -1).T, strict=True):
            gradient = x.T @ ((self.terms @ by_term)[:, None] * residuals)
            influence -= w * column[:, None] * (x @ (inverse @ gradient))
        return Estimated(np.zeros(residuals.shape[1]), influence)

    def _leverage(self, seen: Mask) -> Leverage:
        sample, blocks = self.sample, self.sample.units.dependence.for_leverage
        basis = _basis(self.regressors)
        return Leverage(
            basis, sample.arm, seen[:, None], sample.weights, blocks, shared=False, gaps=False
        )


def _basis(*columns: Floats) -> Floats:
    matrix = np.hstack(columns)
    names = list(map(str, range(matrix.shape[1])))
    return Design.of(matrix, names, list(map(Term, names))).basis


def _patterns(observed: Mask, times: slice, width: int) -> Iterator[tuple[Mask, Ints]]:
    """Who is observed, and the positions in the block of the times at which they are."""
    if observed.shape[1] == 1:
        yield observed[:, 0], np.arange(width)
        return
    block = observed[:, times]
    yield from ((block[:, own[0]], own) for own in alike_columns(block, range(width)))


def _side_by_side(parts: list[Estimated]) -> Estimated:
    return Estimated(
        np.concatenate([part.values for part in parts]),
        np.hstack([part.influence for part in parts]),
        footing=Footing.joined([part.footing for part in parts if part.footing]),
    )
