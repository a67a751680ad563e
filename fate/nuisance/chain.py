"""Bang and Robins's (2005) sequential regression with linear models, written as weights.

A subject's state `z_s` at visit s is a 1, their covariates and their outcomes. Step s regresses
`z_s` on `z_(s-1)` among the rows that are eligible then and seen at both visits, with coefficients
`B_s`. Some *members* are to be represented, from the total m of their first state.

Forwards, the rows' inverse probability weights W, scaled to the members' count, are calibrated:

    w_s = W + Z (Z'Z)⁻¹ (m - Z'W),    so that Z'w_s = m.    The next step's m is sum w_s z_s.

Backwards, `Q_t = Y_t`, and `Q_(s-1)` is the prediction of `Q_s`. With `r_s` its residual,

    sum w_t Y_t  =  sum over the members of Q_first  +  sum_s W' r_s,

which is the estimated total at visit t. It is consistent if the regressions are right, or the
probabilities are. With those held fixed, a row's influence is `w_s r_s - W mean_W(r_s)`, and a
member's is `Q_first + sum_s mean_W(r_s)`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fate._arrays import Floats, Ints
from fate.inference.leverage import CR2, Hat
from fate.learners.ols import least_squares

_NEGLIGIBLE = 1e-10  # a numerical tolerance, for a mean square of standardised columns


class Regression:
    """Least squares among some subjects, of any rank, whose weights can be calibrated.

    `z` and `y` have a row for each of `rows`, and z's columns are of about unit size. `weights` and
    `cluster` are everybody's.
    """

    def __init__(self, rows: Ints, z: Floats, y: Floats, weights: Floats, cluster: Ints) -> None:
        self.rows, self.weights, self._z = rows, weights[rows], z
        squares, directions = np.linalg.eigh((z.T * self.weights) @ z)
        spanned = squares > _NEGLIGIBLE * self.weights.sum()
        self._to_basis = directions[:, spanned] / np.sqrt(squares[spanned])
        self._basis = z @ self._to_basis  # orthonormal under the weights
        on_basis = least_squares(y, self._basis, self.weights)[0]
        self.coefficients: Floats = self._to_basis @ on_basis
        self.residuals: Floats = y - self._basis @ on_basis
        q, one_group = self._basis * np.sqrt(self.weights)[:, None], np.ones((len(rows), 1), bool)
        hat = Hat(q, one_group, slice(None), self.weights, cluster[rows])
        self.adjusted_residuals: Floats = hat.adjusted(self.residuals, CR2)

    def calibrated(self, weights: Floats, total: Floats) -> Floats:
        """The nearest weights under which z has this total, as far as these rows span it."""
        lacking = (total - weights @ self._z) @ self._to_basis
        return np.asarray(weights + self.weights * (self._basis @ lacking))

    def reaches(self, weights: Floats, total: Floats) -> bool:
        """Whether the weights give z this total. They cannot, if no row has some member's level."""
        return bool(np.abs(weights @ self._z - total).max() <= 1e-4 * total[0])


@dataclass(frozen=True)
class Step:
    regression: Regression  # of the whole state, on the earlier state's `columns`
    columns: Ints
    state: Floats  # the rows' later state

    @classmethod
    def fit(
        cls,
        rows: Ints,
        earlier: Floats,
        later: Floats,
        columns: Ints,
        weights: Floats,
        cluster: Ints,
    ) -> Step:
        """`earlier` and `later` are everybody's states."""
        z, state = earlier[rows][:, columns], later[rows]
        return cls(Regression(rows, z, state, weights, cluster), columns, state)


@dataclass(frozen=True)
class Link:
    """One step's part in a chain. Arrays have a column for this visit and for each later one."""

    rows: Ints
    inverse_probability: Floats  # W
    weights: Floats  # w
    residuals: Floats  # r
    adjusted_residuals: Floats  # by HC2 or CR2
    mean_residual: Floats  # under W
    is_balanced: bool


def scaled_to(weights: Floats, count: float) -> Floats:
    """Hájek's scaling. Weights that are all zero stay so, and leave the regression alone."""
    return weights * (count / (weights.sum() or np.inf))


def truncated(odds: Floats, weights: Floats, count: float) -> Floats:
    """Ionides's (2008) truncation of m positive odds, at √m times their expected mean.

    With the sampling `weights`, they are expected to add up to `count`. Their own sum would not do,
    since one huge value can make it up.
    """
    if not (used := odds > 0).any():
        return odds
    return np.asarray(np.minimum(odds, count / weights[used].sum() * np.sqrt(used.sum())))


def backwards(steps: Sequence[Step], outcome: Floats) -> list[Floats]:
    """The coefficients of Q on each state, from the first on, with a column for each later visit.

    `outcome` gives Y as a combination of the state's columns.
    """
    by_state = [outcome[:, None]]
    for step in reversed(steps):
        predicted = np.zeros((len(outcome), by_state[0].shape[1]))
        predicted[step.columns] = step.regression.coefficients @ by_state[0]
        by_state.insert(0, np.column_stack([outcome, predicted]))
    return [by_state[0][:, 1:], *by_state[1:]]


def forwards(
    steps: Sequence[Step], q: Sequence[Floats], total: Floats, weights: Iterator[Floats]
) -> Iterator[Link]:
    """`q` is from `backwards`, and `weights` yields each step's unscaled W for its rows."""
    count = total[0]
    for step, coefficients, unscaled in zip(steps, q[1:], weights, strict=False):
        regression, target = step.regression, total[step.columns]
        inverse_probability = scaled_to(unscaled, count)
        calibrated = regression.calibrated(inverse_probability, target)
        residuals = regression.residuals @ coefficients
        yield Link(
            rows=regression.rows,
            inverse_probability=inverse_probability,
            weights=calibrated,
            residuals=residuals,
            adjusted_residuals=regression.adjusted_residuals @ coefficients,
            mean_residual=inverse_probability @ residuals / count,
            is_balanced=regression.reaches(calibrated, target),
        )
        total = calibrated @ step.state
