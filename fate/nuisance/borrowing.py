"""Gives a level that is absent at some times a slope there, borrowed from the other times.

The fitted coefficients b, of all arms and times, are free to move along a null space N
(`absent_levels.py`). They move to where they are smoothest:

    b* = b - N (N'PN)⁻¹ N'P b,    which minimises b*' P b*.

That changes no residual, and is linear in b, so b*'s influence curves follow from b's. P weighs
four things, each far more than the next, so that each decides only what earlier ones leave open:

1. The changes over time in the difference between the arms' slopes. So a level that one arm lacks
   keeps the distance from the other arm that it has at the neighbouring times.
2. The changes over time in the slopes themselves, for a level that all arms lack.
3. The difference between the arms' slopes, for a level that one arm lacks at all times.
4. The slopes' size, for a level that nobody is ever observed with.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from fate._arrays import Floats, Ints
from fate.formula.matrix import DesignMatrix
from fate.nuisance.absent_levels import AbsentLevels

_FAR_LESS = 1e-3  # a numerical tolerance: any small number gives about the same


class Borrowing:
    """b is an array of `shape`: regressions × times × (intercepts and then slopes)."""

    def __init__(self, absent: AbsentLevels) -> None:
        regressions, intercepts = (1, absent.arms) if absent.shared else (absent.arms, 1)
        self.shape = regressions, absent.times, intercepts + len(absent.covariates.names)
        columns = [
            sparse.kron(
                sparse.eye_array(regressions * absent.times, format="csc")[
                    :, each.regression * absent.times + each.times
                ],
                each.null_space,
            )
            for each in absent.absences
        ]
        self.null_space = sparse.hstack(columns, format="csr")  # N

        between_arms = np.eye(regressions) - 1 / regressions + _FAR_LESS * np.eye(regressions)
        identity = sparse.eye_array(absent.times, format="csr")
        changes = identity[1:] - identity[:-1]
        between_times = changes.T @ changes + (_FAR_LESS / absent.times) ** 2 * identity
        of_slopes = np.pad(_variances_by_term(absent.covariates), (intercepts, 0))
        penalised = [  # P N, without forming P
            sparse.kron(
                sparse.kron(between_arms[:, [each.regression]], between_times[:, each.times]),
                of_slopes @ each.null_space,
            )
            for each in absent.absences
        ]
        self.roughness = sparse.hstack(penalised, format="csr")

    def steps(self, roughness: Floats) -> Floats:
        """`-(N'PN)⁻¹ r`: how far to move along each direction of N, given `r = N'P b`."""
        return np.asarray(-splu(self._information).solve(roughness))

    @cached_property
    def _information(self) -> sparse.csc_array:
        return sparse.csc_array(self.null_space.T @ self.roughness)

    def change(self, coefficients: Floats) -> Floats:
        """`b* - b`."""
        steps = self.steps(self.roughness.T @ coefficients.ravel())
        return np.asarray(self.null_space @ steps).reshape(self.shape)

    def gradient(self, in_change: Floats) -> Floats:
        """Turns gradients in `b* - b` (`shape` × k) into gradients in b."""
        steps = self.steps(self.null_space.T @ in_change.reshape(self.null_space.shape[0], -1))
        return np.asarray(self.roughness @ steps).reshape(in_change.shape)

    def rows(self, regression: int, time: int) -> slice:
        """The rows of N and of P N that belong to this regression at this time."""
        start = (regression * self.shape[1] + time) * self.shape[2]
        return slice(start, start + self.shape[2])

    @property
    def lending_times(self) -> Ints:
        """The times whose coefficients enter `b* - b`."""
        return np.unique(self.roughness.nonzero()[0] // self.shape[2] % self.shape[1])


def _variances_by_term(covariates: DesignMatrix) -> Floats:
    """M, for which `b'Mb` adds up the variance of each term's part in the prediction.

    So a level borrows its own slope and no other covariate's. Terms that share a variable count as
    one, since the reference level decides how an interaction and its main effects divide it.
    """
    terms, to_columns = covariates.terms, covariates.unscale[1:, 1:]
    related = [
        [a == b or not set(a.variables).isdisjoint(b.variables) for a in terms] for b in terms
    ]
    group = connected_components(sparse.csr_array(np.array(related)))[1]
    covariance = np.cov(covariates.matrix.T, bias=True) * (group[:, None] == group)
    return np.asarray(to_columns.T @ covariance @ to_columns)
