"""A design matrix of full rank, with a well-conditioned basis for the built-in models."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, row_blocks, take_rows

# Numerical tolerances. A column is collinear with earlier ones if its residual's standard deviation
# is at most the first fraction of its own, or the second fraction of its mean. The second allows
# for the rounding error in a column that lies far from zero.
_COLLINEARITY_TOLERANCE = 1e-9
_CENTRING_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Term:
    """One term of the formula. Each column of a design matrix belongs to one."""

    label: str
    variables: tuple[str, ...] = ()
    kind: Literal["number", "category", "curve"] = "number"


@dataclass(frozen=True)
class DesignMatrix:
    """Covariates of n subjects in p columns.

    `basis` (n × (1 + p)) is an intercept and uncorrelated columns of unit variance with the same
    span as `matrix`. Rescaling or relevelling a covariate only rotates it, so a model that treats
    all directions of the basis alike cannot depend on either. Both are stored column by column,
    where numpy is quickest to scale their rows.
    """

    matrix: Floats
    names: tuple[str, ...]
    terms: tuple[Term, ...]
    basis: Floats
    unscale: Floats  # takes coefficients of `basis` to those of an intercept and `matrix`
    factors: dict[str, pd.Categorical] = field(default_factory=dict)

    @classmethod
    def of(cls, matrix: Floats, names: Sequence[str], terms: Sequence[Term]) -> DesignMatrix:
        """Keep each column that the intercept and the columns before it do not determine."""
        n, matrix = len(matrix), np.asfortranarray(matrix)
        mean = matrix.mean(axis=0)
        # The QR factor R of the centred columns, scaled so that R'R is their covariance. It is
        # computed in blocks of rows, and the basis is (matrix - mean) R⁻¹.
        by_block = [np.linalg.qr(matrix[rows] - mean, mode="r") for rows in row_blocks(matrix)]
        r_factor = np.linalg.qr(np.vstack(by_block), mode="r") / np.sqrt(n)
        keep = _independent_columns(r_factor, mean)
        if len(keep) < len(mean):
            matrix, mean = matrix[:, keep], mean[keep]
        unscale = np.eye(len(keep) + 1)
        basis = np.ones((n, len(keep) + 1), order="F")
        if keep:
            r_factor = np.linalg.qr(r_factor[:, keep], mode="r")
            unscale[1:, 1:] = np.linalg.inv(r_factor)
            unscale[0, 1:] = -mean @ unscale[1:, 1:]
            for rows in row_blocks(matrix):
                np.matmul(matrix[rows] - mean, unscale[1:, 1:], out=basis[rows, 1:])
        return cls(
            matrix, tuple(names[j] for j in keep), tuple(terms[j] for j in keep), basis, unscale
        )

    @cached_property
    def coefficient_names(self) -> pd.Index:
        return pd.Index(with_intercept(self.names))

    def columns_by_term(self) -> dict[Term, list[int]]:
        columns: dict[Term, list[int]] = {}
        for j, term in enumerate(self.terms):
            columns.setdefault(term, []).append(j)
        return columns

    def without(self, terms: Collection[Term]) -> DesignMatrix:
        keep = [j for j, term in enumerate(self.terms) if term not in terms]
        return DesignMatrix.of(
            self.matrix[:, keep], [self.names[j] for j in keep], [self.terms[j] for j in keep]
        )

    def extended(self, columns: Floats, names: Sequence[str], rows: Ints) -> DesignMatrix:
        """This matrix and further columns, for the sorted `rows`. The others hold zeros."""
        of_rows = DesignMatrix.of(
            np.hstack([take_rows(self.matrix, rows), columns[rows]]),
            [*self.names, *names],
            [*self.terms, *map(Term, names)],
        )
        if len(rows) == len(columns):
            return of_rows
        matrix = np.zeros((len(columns), of_rows.matrix.shape[1]), order="F")
        basis = np.zeros((len(columns), of_rows.basis.shape[1]), order="F")
        matrix[rows], basis[rows] = of_rows.matrix, of_rows.basis
        return replace(of_rows, matrix=matrix, basis=basis)


def with_intercept(names: Sequence[str]) -> list[str]:
    """A regression's coefficients. A column that is itself called Intercept stands in backticks."""
    return ["Intercept", *(f"`{name}`" if name == "Intercept" else name for name in names)]


def _independent_columns(r_factor: Floats, mean: Floats) -> list[int]:
    """Gram-Schmidt from left to right, on the triangular factor of the centred columns."""
    keep: list[int] = []
    orthonormal = np.empty((len(r_factor), 0))
    for j, column in enumerate(r_factor.T):
        residual = column - orthonormal @ (orthonormal.T @ column)
        residual -= orthonormal @ (orthonormal.T @ residual)  # again, for accuracy
        residual_sd = np.linalg.norm(residual)
        sd = np.linalg.norm(column)
        if residual_sd > max(_COLLINEARITY_TOLERANCE * sd, _CENTRING_TOLERANCE * abs(mean[j])):
            keep.append(j)
            orthonormal = np.column_stack([orthonormal, residual / residual_sd])
    return keep
