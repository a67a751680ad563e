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

If subjects die, only those who live to the next visit carry their state on. Forwards, m is their
total alone, and backwards, Q is zero for the others. The total at t is then over the living.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fate._arrays import Floats, Ints, safe_divide
from fate._errors import FateError
from fate._options import Options, is_word, unused_option
from fate.inference.leverage import CR2, Hat
from fate.learners.ols import least_squares

MOST_VISITS = 120  # a limit: the work grows with the square or the cube of their number
_NEGLIGIBLE = 1e-10  # a numerical tolerance, for a mean square of standardised columns


class Regression:
    """Least squares among some subjects, of any rank, whose weights can be calibrated.

    `z` and `y` have a row for each of `rows`. z's first column is a 1, and the others are of about
    unit size. They are centred, so that a level that no row has is predicted to be like the rest.
    `weights` and `cluster` are everybody's.
    """

    def __init__(self, rows: Ints, z: Floats, y: Floats, weights: Floats, cluster: Ints) -> None:
        self.rows, self.weights, self._z = rows, weights[rows], z
        centring = np.eye(z.shape[1])
        centring[0, 1:] = -self.weights @ z[:, 1:] / self.weights.sum()
        squares, directions = np.linalg.eigh(centring.T @ ((z.T * self.weights) @ z) @ centring)
        spanned = squares > _NEGLIGIBLE * self.weights.sum()
        self._to_basis = centring @ directions[:, spanned] / np.sqrt(squares[spanned])
        self._basis = z @ self._to_basis  # orthonormal under the weights
        on_basis = least_squares(y, self._basis, self.weights)[0]
        self.coefficients: Floats = self._to_basis @ on_basis
        self.residuals: Floats = y - self._basis @ on_basis
        q, one_group = self._basis * np.sqrt(self.weights)[:, None], np.ones((len(rows), 1), bool)
        self.hat = Hat(q, one_group, slice(None), self.weights, cluster[rows])
        self.adjusted_residuals: Floats = self.hat.adjusted(self.residuals, CR2)

    def calibrated(self, weights: Floats, total: Floats) -> Floats:
        """The nearest weights under which z has this total, as far as these rows span it."""
        lacking = (total - weights @ self._z) @ self._to_basis
        return np.asarray(weights + self.weights * (self._basis @ lacking))

    def reaches(self, weights: Floats, total: Floats) -> bool:
        """Whether the weights give z this total. They cannot, if no row has some member's level."""
        return bool(np.abs(weights @ self._z - total).max() <= 1e-4 * abs(total[0]))


@dataclass(frozen=True)
class Step:
    regression: Regression  # of `response`, on the earlier state's `columns`
    columns: Ints
    response: Floats  # the rows' later state; and with deaths, that again times `alive_next`
    alive_next: Floats | None  # whether each row lives to the visit after this one

    @classmethod
    def fit(
        cls,
        rows: Ints,
        earlier: Floats,
        later: Floats,
        columns: Ints,
        weights: Floats,
        cluster: Ints,
        alive_next: Floats | None = None,
    ) -> Step:
        """`earlier`, `later` and `alive_next` are everybody's."""
        response = later[rows]
        if alive_next is not None:
            alive_next = alive_next[rows]
            response = np.hstack([response, response * alive_next[:, None]])
        regression = Regression(rows, earlier[rows][:, columns], response, weights, cluster)
        return cls(regression, columns, response, alive_next)

    def q_on_response(self, this_visit: Floats, later_visits: Floats) -> Floats:
        """Q's coefficients on the response, from those on the state. A column is a visit."""
        if self.alive_next is None:
            return np.column_stack([this_visit, later_visits])
        return np.asarray(block_diag(this_visit[:, None], later_visits))


@dataclass(frozen=True)
class WeightedStep:
    step: Step
    inverse_probability: Floats  # W, for its rows
    weights: Floats  # w
    total: Floats  # of the later state, under w
    is_balanced: bool

    @property
    def rows(self) -> Ints:
        return self.step.regression.rows


@dataclass(frozen=True)
class StepResiduals:
    """One step's residuals r, with a column for its own visit and for each later one."""

    of: WeightedStep
    plain: Floats
    adjusted: Floats  # by HC2 or CR2
    mean: Floats  # under W

    def influence(self, own_weights: Floats | float = 0) -> Floats:
        """Each row's `w r - W mean_W(r)`, corrected for leverage.

        With no drop-out, a member's residuals add up to their own outcome, which has no leverage.
        So only the weight beyond a row's `own_weights`, as a member, gets the correction.
        """
        w = self.of.weights[:, None]
        correction = (w - np.reshape(own_weights, (-1, 1))) * (self.adjusted - self.plain)
        return w * self.plain + correction - np.outer(self.of.inverse_probability, self.mean)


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


def running_weights(
    first: Floats, steps: Sequence[Step], staying: Callable[[int], Floats | float]
) -> Iterator[Floats]:
    """Each step's unscaled W for its rows. Whoever misses a step has none for the rest."""
    weights = first
    for k, step in enumerate(steps):
        rows, divided = step.regression.rows, safe_divide(weights, staying(k) * np.ones(len(first)))
        weights = np.zeros(len(first))
        weights[rows] = divided[rows]
        yield weights[rows]


def forwards(steps: Sequence[Step], total: Floats, weights: Iterable[Floats]) -> list[WeightedStep]:
    """`total` is that of the members' first state, and `weights` has each step's unscaled W."""
    chain, size = [], len(total)
    for step, unscaled in zip(steps, weights, strict=True):
        regression, target = step.regression, total[step.columns]
        inverse_probability = scaled_to(unscaled, total[0])
        calibrated = regression.calibrated(inverse_probability, target)
        totals, is_balanced = calibrated @ step.response, regression.reaches(calibrated, target)
        chain.append(
            WeightedStep(step, inverse_probability, calibrated, totals[:size], is_balanced)
        )
        total = totals[-size:]
    return chain


def backwards(
    chain: Sequence[WeightedStep], outcome: Floats
) -> tuple[Floats, Iterator[StepResiduals]]:
    """The coefficients of `Q_first + sum_s mean_W(r_s)` on the first state, and each step's r.

    `outcome` gives Y as a combination of the state's columns, with a column for each step.
    """
    q, by_step = outcome[:, :0], []
    for weighted, this_visit in zip(reversed(chain), outcome.T[::-1], strict=True):
        step, regression = weighted.step, weighted.step.regression
        on_response = step.q_on_response(this_visit, q)
        mean = scaled_to(weighted.inverse_probability, 1) @ regression.residuals @ on_response
        q = np.zeros((len(outcome), len(mean)))
        q[step.columns] = regression.coefficients @ on_response
        q[0] += mean
        by_step.append((weighted, regression, on_response, mean))
    return q, (
        StepResiduals(weighted, fit.residuals @ of, fit.adjusted_residuals @ of, mean)
        for weighted, fit, of, mean in reversed(by_step)
    )


def check_options(options: Options, name: str) -> None:
    """Refuses what a chain cannot serve. `name` is how the user asked for one."""
    if options.estimator == "ipw":
        raise FateError(
            f"Under {name}, weights alone have no valid variance. Use estimator='dr' or 'or'."
        )
    if options.serial is not None:
        raise FateError(f"{name} has no valid variance with serial=. Use cluster=.")
    if not options.auto_folds or options.repeats > 1:
        raise unused_option("folds= or repeats=", f"{name} has no model to cross-fit")
    if not is_word(options.penalty, "gcv"):
        raise unused_option("penalty=", f"{name} smooths nothing")
    if options.normalize is False:
        raise unused_option("normalize=", f"{name} always scales its weights")
