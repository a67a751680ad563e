"""Turn the covariates into the nodes' features, and the outcome curves into coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy.interpolate import BSpline

from fate._arrays import Floats
from fate._principal_components import principal_axes

Kind = Literal["number", "category", "curve"]

DEGREE = 3


class Variable(NamedTuple):
    name: str
    columns: Sequence[int]
    kind: Kind


def _moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each column's mean and SD. The SD is 0 for a column that is constant but for rounding."""
    mean = np.average(values, axis=0, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, axis=0, weights=weights))
    return mean, np.where(sd > 1e-12 * np.abs(mean), sd, 0.0)


def _inverse(sd: Floats) -> Floats:
    return np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)


@dataclass(frozen=True)
class Node:
    """One covariate, as a map from the design matrix to its centred columns."""

    variable: Variable
    centre: Floats
    projection: Floats

    @classmethod
    def fit(cls, variable: Variable, X: Floats, weights: Floats, width: int) -> Node:
        values = _columns(variable, X)
        mean, sd = _moments(values, weights)
        if variable.kind == "category":
            # A level that training never saw gets the average embedding, whichever is the
            # reference level.
            keep_observed = np.diag(sd > 0).astype(float)
            centring = keep_observed @ (np.eye(len(mean)) - mean) @ keep_observed
            return cls(variable, np.zeros_like(mean), centring)
        projection = np.diag(_inverse(sd))
        if len(mean) > width:
            _, axes = principal_axes((values - mean) @ projection)
            projection = projection @ axes[:width].T
        return cls(variable, mean, projection)

    def encode(self, X: Floats) -> Floats:
        return (_columns(self.variable, X) - self.centre) @ self.projection


def _columns(variable: Variable, X: Floats) -> Floats:
    values = X[:, list(variable.columns)]
    if variable.kind == "category":
        return np.column_stack([1 - values.sum(axis=1), values])
    return values


class Inputs(NamedTuple):
    """What the network reads. The outcome is the last node, and its features stay zero."""

    features: Floats  # n × nodes × width; zero for a category, whose embedding is added later
    levels: Floats  # n × levels: the centred indicators of all the categories
    membership: Floats  # nodes × levels: 1 where the level belongs to the node


def network_inputs(nodes: Sequence[Node], X: Floats, width: int) -> Inputs:
    features = np.zeros((len(X), len(nodes) + 1, width))
    levels: list[Floats] = [np.empty((len(X), 0))]
    node_of_level: list[int] = []
    for position, node in enumerate(nodes):
        columns = node.encode(X)
        if node.variable.kind == "category":
            levels.append(columns)
            node_of_level += [position] * columns.shape[1]
        else:
            # Repeating a number gives the B-spline coefficients of a constant curve.
            features[:, position] = columns[:, np.arange(width) % columns.shape[1]]
    return Inputs(features, np.hstack(levels), np.eye(len(nodes) + 1)[:, node_of_level])


@dataclass(frozen=True)
class OutcomeBasis:
    """The maps between curves and their standardised B-spline coefficients.

    Only the departures from the mean curve are smoothed, so the mean keeps all its detail.
    """

    mean: Floats  # T
    to_coefficients: Floats  # T × k
    to_curves: Floats  # k × T

    @classmethod
    def fit(cls, y: Floats, grid: Floats, weights: Floats, size: int) -> OutcomeBasis:
        mean, sd = _moments(y, weights)
        varies = sd > 0
        splines = _splines(grid[varies], size)
        basis = np.zeros((len(grid), max(splines.shape[1], 1)))
        basis[varies, : splines.shape[1]] = splines
        least_squares = np.linalg.pinv(basis).T
        _, scale = _moments((y - mean) @ least_squares, weights)
        return cls(mean, least_squares * _inverse(scale), scale[:, None] * basis.T)

    def coefficients(self, y: Floats) -> Floats:
        return (y - self.mean) @ self.to_coefficients

    def curves(self, coefficients: Floats) -> Floats:
        return self.mean + coefficients @ self.to_curves


def _splines(times: Floats, size: int) -> Floats:
    """`size` cubic B-splines at `times`, or a column per time if there are no more than that."""
    if len(times) <= size:
        return np.eye(len(times))
    # Each knot is an average of quantiles of the times, so that every spline has data in its
    # support, however uneven the grid.
    quantiles = np.quantile(times, np.linspace(0, 1, size))
    interior = [quantiles[j : j + DEGREE].mean() for j in range(1, size - DEGREE)]
    knots = np.r_[[times.min()] * (DEGREE + 1), interior, [times.max()] * (DEGREE + 1)]
    return BSpline.design_matrix(times, knots, DEGREE).toarray()
