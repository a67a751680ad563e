"""The built-in probability models: logit, probit and multinomial logit, with their linearisation.

The likelihood here takes sampling weights, responses that are shares, and a quadratic penalty. It
serves the many models of being observed. `nuisance/propensity.py` hands the propensity to
statsmodels, and comes back here only where statsmodels finds no maximum.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, Literal

import numpy as np
from scipy import special

from fate._arrays import Floats, Ints, row_blocks, summed, take_rows
from fate.learners.newton import Likelihood, maximise
from fate.learners.protocols import Linearisation, Probabilities, ProbabilityLearner, Task

Link = Literal["logit", "probit"]
MOST_STEPS = 20  # Newton's method that needs more is running off to infinity
_TOLERANCE = 1e-5  # on the last step, which leaves an error of about its square
_ROWS_PER_COLUMN_FOR_PILOT = 1000
_BLOCK_CELLS = 2**18


def derivatives(link: Link, index: Floats, shares: Floats) -> tuple[Floats, Floats, Floats]:
    """Probabilities (n × K), and the log-likelihood's gradient (n × L) and curvature (n × L × L).

    `index` holds the L = K - 1 linear predictors, and `shares` the classes seen.
    """
    if link == "probit":
        log_density = -(index**2 + np.log(2 * np.pi)) / 2
        up, down = (np.exp(log_density - special.log_ndtr(z)) for z in (index, -index))  # Mills
        no, yes = shares[:, :1], shares[:, 1:]
        curvature = yes * up * (up + index) + no * down * (down - index)
        return special.ndtr(np.hstack([-index, index])), yes * up - no * down, curvature[:, :, None]
    if index.shape[1] == 1:
        odds = np.exp(index.clip(-700, 700))  # numpy's exp is several times as fast as expit
        q = 1 / (1 + odds)
        p = odds * q
        return np.hstack([q, p]), shares[:, 1:] - p, (p * q)[:, :, None]
    probabilities = special.softmax(np.pad(index, ((0, 0), (1, 0))), axis=1)
    p = probabilities[:, 1:]
    return probabilities, shares[:, 1:] - p, p[:, :, None] * (np.eye(p.shape[1]) - p[:, None])


@dataclass(frozen=True)
class Solution:
    params: Floats  # L × p on the basis, flattened
    information: Floats
    separated: bool = False  # whether the likelihood had no maximum, so a penalty was added
    statsmodels_result: Any = None


@dataclass(frozen=True)
class Classes:
    """The data of one fit: the `shares` (n × K) of each class, on a `basis` (n × p)."""

    link: Link
    shares: Floats
    basis: Floats
    weights: Floats

    @property
    def size(self) -> int:
        return int((self.shares.shape[1] - 1) * self.basis.shape[1])

    def likelihood(self, params: Floats, penalty: Floats | None = None) -> Likelihood:
        p, predictors = self.basis.shape[1], self.shares.shape[1] - 1

        def of_rows(rows: slice) -> tuple[float, Floats, Floats]:
            x, w, shares = self.basis[rows], self.weights[rows], self.shares[rows]
            fitted, score, curvature = derivatives(self.link, x @ params.reshape(-1, p).T, shares)
            information = np.empty((predictors, p, predictors, p))
            for a, b in combinations_with_replacement(range(predictors), 2):
                information[a, :, b] = information[b, :, a] = (x.T * (w * curvature[:, a, b])) @ x
            return (w @ (shares * np.log(fitted + 1e-300))).sum(), (score.T * w) @ x, information

        value, gradient, information = summed(map(of_rows, row_blocks(self.basis, _BLOCK_CELLS)))
        penalty = np.zeros((self.size, self.size)) if penalty is None else penalty
        return Likelihood(
            value - params @ penalty @ params / 2,
            gradient.ravel() - penalty @ params,
            information.reshape(penalty.shape) + penalty,
        )

    def solve(self, start: Floats | None = None) -> Solution:
        """Maximum likelihood; or, where full Newton steps run off, with a weak penalty."""
        start = np.zeros(self.size) if start is None else start
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            maximum = maximise(
                self.likelihood, start, most_steps=MOST_STEPS, tolerance=_TOLERANCE, halving=False
            )
            if maximum.converged and is_regular(maximum.information):
                return Solution(maximum.params, maximum.information)
        return self.solve_penalised(self.weak_prior(), separated=True)

    def solve_penalised(self, penalty: Floats, *, separated: bool = False) -> Solution:
        likelihood = partial(self.likelihood, penalty=penalty)
        maximum = maximise(likelihood, np.zeros(self.size), most_steps=100, tolerance=_TOLERANCE)
        return Solution(maximum.params, maximum.information, separated)

    def weak_prior(self) -> Floats:
        """The precision of a normal prior with a standard deviation of 2 on a level's log odds.

        The 2 is a rule of thumb. Weighting subjects by their leverage gives a rare level as much
        prior as a common one, and no rescaling or relevelling changes it.
        """
        centred = self.basis - self.weights @ self.basis / self.weights.sum()
        leverage = self.weights * (centred**2).sum(axis=1) / self.weights.sum()
        precision = (centred.T * leverage) @ centred / 4 + 1e-4 * np.eye(self.basis.shape[1])
        classes = self.shares.shape[1]  # the same prior whichever class is the reference
        return np.kron(2 * (np.eye(classes - 1) - 1 / classes), precision)

    def limiting_probabilities(self) -> Floats:
        """The probabilities that the fit tends to, which are 0 and 1 where the classes separate."""
        params = self.solve_penalised(1e-9 * np.eye(self.size)).params
        index = self.basis @ params.reshape(-1, self.basis.shape[1]).T
        return derivatives(self.link, index, self.shares)[0]


def is_regular(information: Floats) -> bool:
    """Separation makes the likelihood flat in some direction."""
    eigenvalues = np.linalg.eigvalsh(information)
    return bool(eigenvalues[0] > 1e-11 * eigenvalues[-1])


@dataclass(frozen=True)
class LogitOrProbit(ProbabilityLearner):
    link: Link
    penalised: bool = False  # from the start, because one class has few subjects

    is_parametric = True

    @property
    def name(self) -> str:
        return self.link

    def classes(self, task: Task, rows: Ints) -> Classes:
        shares, basis, weights = task.response, task.covariates.basis, task.weights
        if len(rows) == len(weights):
            return Classes(self.link, shares, basis, weights)
        return Classes(self.link, take_rows(shares, rows), take_rows(basis, rows), weights[rows])

    def solve(self, task: Task, rows: Ints, start: Floats | None = None) -> Solution:
        classes = self.classes(task, rows)
        if self.penalised:
            return classes.solve_penalised(classes.weak_prior())
        return classes.solve(start)

    def fit(self, task: Task) -> Probabilities:
        basis, classes, folds = task.covariates.basis, task.response.shape[1], task.folds
        index = np.empty((len(basis), classes - 1))
        solutions: list[Solution] = []
        in_order, start = np.sort(task.rows), None
        if len(in_order) > _ROWS_PER_COLUMN_FOR_PILOT * basis.shape[1]:  # it saves Newton steps
            pilot = self.solve(task, folds.training(task.rows, 0)[::16])
            start = None if pilot.separated else pilot.params
        for fold, rows in enumerate(folds.members):
            solutions.append(self.solve(task, folds.training(in_order, fold), start))
            start = solutions[-1].params
            index[rows] = basis[rows] @ start.reshape(classes - 1, -1).T
        probabilities, score, curvature = derivatives(self.link, index, task.response)
        if self.link == "probit":
            slope = np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
        elif classes == 2:
            slope = curvature[:, 0]
        else:  # with three or more arms, a score uses the probability of the subject's own
            slope = (probabilities * task.response).sum(axis=1, keepdims=True) * score
        weights = np.zeros(len(basis))
        weights[task.rows] = task.weights[task.rows]
        # Each subject trains all folds but one.
        information = sum(solution.information for solution in solutions) / max(folds.count - 1, 1)
        linearisation = Linearisation(
            basis, slope, score * weights[:, None], np.linalg.inv(information)
        )
        separated = any(solution.separated for solution in solutions)
        if folds.count > 1:
            return Probabilities(probabilities, linearisation, separated)
        return Probabilities(
            probabilities,
            linearisation,
            separated,
            leave_one_out=partial(
                _leave_one_out, self.link, index, task.response, weights, linearisation
            ),
            statsmodels_result=solutions[0].statsmodels_result,
        )


def _leave_one_out(
    link: Link, index: Floats, shares: Floats, weights: Floats, linearisation: Linearisation
) -> Floats:
    """Each subject's probabilities after a Newton step of the fit without them (Pregibon 1981)."""
    predictors, p = index.shape[1], linearisation.basis.shape[1]
    inverse = linearisation.inverse_information.reshape(predictors, p, predictors, p)
    index_variance = np.empty((len(index), predictors, predictors))
    for a, b in np.ndindex(predictors, predictors):
        index_variance[:, a, b] = (
            linearisation.basis @ inverse[a, :, b] * linearisation.basis
        ).sum(axis=1)
    leverage = index_variance @ derivatives(link, index, shares)[2] * weights[:, None, None]
    complement = (1 + 1e-9) * np.eye(predictors) - leverage
    step = np.linalg.solve(complement, index_variance @ linearisation.score[:, :, None])[:, :, 0]
    return derivatives(link, index - step, shares)[0]
