"""The built-in probability models: statsmodels' logit, probit and multinomial logit."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, Literal

import numpy as np
from scipy import special
from statsmodels.base.model import LikelihoodModel

from fate._arrays import Floats, Ints, blocks
from fate.learners.protocols import Linearisation, Probabilities, Task

Link = Literal["logit", "probit"]
_STEPS = 20  # Newton's method that needs more is running off to infinity
_TOLERANCE = 1e-5  # on the last step, whose error is about its square
_BARE = {"disp": False, "full_output": False, "skip_hessian": True, "ridge_factor": 0}


def derivatives(link: Link, index: Floats, shares: Floats) -> tuple[Floats, Floats, Floats]:
    """Probabilities (n × K), and the log-likelihood's gradient (n × L) and curvature (n × L × L).

    `index` holds the L = K - 1 linear predictors, and `shares` the classes seen.
    """
    if link == "probit":
        log_density = -(index**2 + np.log(2 * np.pi)) / 2
        up, down = (np.exp(log_density - special.log_ndtr(z)) for z in (index, -index))
        no, yes = shares[:, :1], shares[:, 1:]
        curvature = yes * up * (up + index) + no * down * (down - index)
        return special.ndtr(np.hstack([-index, index])), yes * up - no * down, curvature[:, :, None]
    if index.shape[1] == 1:
        odds = np.exp(index.clip(-700, 700))  # numpy's exp is several times as fast as expit
        rest = 1 / (1 + odds)
        chance = odds * rest
        return np.hstack([rest, chance]), shares[:, 1:] - chance, (chance * rest)[:, :, None]
    chances = special.softmax(np.pad(index, ((0, 0), (1, 0))), axis=1)
    rest = chances[:, 1:]
    return chances, shares[:, 1:] - rest, rest[:, :, None] * (np.eye(rest.shape[1]) - rest[:, None])


class ChoiceModel(LikelihoodModel):
    """The likelihood of statsmodels' Logit, Probit and MNLogit, with what those lack.

    That is sampling weights, responses that are shares, and a quadratic penalty. Coefficients are
    L × p, flattened.
    """

    def __init__(
        self, link: Link, shares: Floats, basis: Floats, weights: Floats, penalty: Floats | None
    ) -> None:
        # statsmodels would scan and copy the data at every fold; it is already checked.
        super().__init__(weights)
        self.link, self.shares, self.basis, self.weights = link, shares, basis, weights
        self.size = (shares.shape[1] - 1) * basis.shape[1]
        self.penalty = np.zeros((self.size, self.size)) if penalty is None else penalty
        self._at: Floats = np.full(self.size, np.nan)

    def index(self, params: Floats, rows: Any = slice(None)) -> Floats:
        return self.basis[rows] @ params.reshape(-1, self.basis.shape[1]).T

    def _evaluate(self, params: Floats) -> None:
        """One pass gives the gradient and the curvature at a point."""
        if np.abs(params - self._at).max() <= _TOLERANCE:
            return
        p, length = self.basis.shape[1], self.shares.shape[1] - 1
        gradient, information = np.zeros((length, p)), np.zeros((length, p, length, p))
        for rows in blocks(len(self.basis), p):
            x, w = self.basis[rows], self.weights[rows]
            _, score, curvature = derivatives(
                self.link, self.index(params, rows), self.shares[rows]
            )
            gradient += (score.T * w) @ x
            for a, b in combinations_with_replacement(range(length), 2):
                information[a, :, b] += (x.T * (w * curvature[:, a, b])) @ x
                information[b, :, a] = information[a, :, b]
        self._at = params.copy()
        self._gradient = gradient.ravel() - self.penalty @ params
        self._information = information.reshape(self.size, self.size) + self.penalty

    def loglike(self, params: Floats) -> float:
        chances = derivatives(self.link, self.index(params), self.shares)[0]
        fit = (self.weights @ (self.shares * np.log(chances + 1e-300))).sum()
        return float(fit - params @ self.penalty @ params / 2)

    def score(self, params: Floats) -> Floats:
        self._evaluate(params)
        return self._gradient - self._information @ (params - self._at)

    def hessian(self, params: Floats) -> Floats:
        self._evaluate(params)
        return -self._information


@dataclass(frozen=True)
class Solution:
    params: Floats
    information: Floats
    separated: bool


def solve(
    link: Link,
    shares: Floats,
    basis: Floats,
    weights: Floats,
    start: Floats | None = None,
    *,
    penalise: bool = False,
) -> Solution:
    """Maximum likelihood; where that has no finite solution, with a weak penalty."""
    if start is None:
        start = np.zeros((shares.shape[1] - 1) * basis.shape[1])
    if not penalise:
        model = ChoiceModel(link, shares, basis, weights, None)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")
                params = model.fit(start, "newton", _STEPS, tol=_TOLERANCE, **_BARE).params
                information = -model.hessian(params)
                step = np.linalg.solve(information, model.score(params))
            sizes = np.linalg.eigvalsh(information)
            if np.abs(step).max() <= _TOLERANCE and sizes[0] > 1e-11 * sizes[-1]:
                return Solution(params, information, False)
        except np.linalg.LinAlgError:
            pass
    model = ChoiceModel(link, shares, basis, weights, _penalty(shares, basis, weights))
    params = _climb(model)
    return Solution(params, -model.hessian(params), not penalise)


def _climb(model: ChoiceModel) -> Floats:
    """Newton's method with step halving, which statsmodels' lacks and a near-flat peak needs."""
    params = np.zeros(model.size)
    for _ in range(100):
        reached = model.loglike(params)
        step = np.linalg.solve(-model.hessian(params), model.score(params))
        while np.abs(step).max() > _TOLERANCE and model.loglike(params + step) < reached:
            step /= 2
        params = params + step
        if np.abs(step).max() <= _TOLERANCE:
            break
    return params


def _penalty(shares: Floats, basis: Floats, weights: Floats) -> Floats:
    """A normal prior with a standard deviation of about 2 on each level's log odds.

    Weighting subjects by their leverage gives a rare level as much prior as a common one, and no
    rescaling or relevelling changes it.
    """
    centred = basis - weights @ basis / weights.sum()
    leverage = weights * (centred**2).sum(axis=1) / weights.sum()
    prior = (centred.T * leverage) @ centred / 4 + 1e-4 * np.eye(basis.shape[1])
    classes = shares.shape[1]  # the same prior whichever class is the reference
    return np.kron(2 * (np.eye(classes - 1) - 1 / classes), prior)


@dataclass(frozen=True)
class LogitOrProbit:
    """`scarce` asks for the penalty from the start, when one class has few subjects."""

    link: Link
    scarce: bool = False

    @property
    def name(self) -> str:
        return self.link

    def solve(self, task: Task, rows: Ints, start: Floats | None = None) -> Solution:
        arrays = task.response, task.covariates.basis, task.weights
        everybody = len(rows) == len(task.weights)
        shares, basis, weights = (a if everybody else np.take(a, rows, axis=0) for a in arrays)
        return solve(self.link, shares, basis, weights, start, penalise=self.scarce)

    def fit(self, task: Task) -> Probabilities:
        basis, classes = task.covariates.basis, task.response.shape[1]
        index = np.empty((len(basis), classes - 1))
        solutions: list[Solution] = []
        in_order, start = np.sort(task.rows), None
        if len(in_order) > 1000 * basis.shape[1]:  # a pilot fit saves Newton steps on all rows
            pilot = self.solve(task, task.folds.training(task.rows, 0)[::16])
            start = None if pilot.separated else pilot.params
        for fold, rows in enumerate(task.folds.members):
            solutions.append(self.solve(task, task.folds.training(in_order, fold), start))
            start = solutions[-1].params
            index[rows] = basis[rows] @ solutions[-1].params.reshape(classes - 1, -1).T
        chances, score, curvature = derivatives(self.link, index, task.response)
        if self.link == "probit":
            slope = np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)
        elif classes == 2:
            slope = curvature[:, 0]
        else:  # with three or more arms, a score uses the probability of the subject's own
            slope = (chances * task.response).sum(axis=1, keepdims=True) * score
        weights = np.zeros(len(basis))
        weights[task.rows] = task.weights[task.rows]
        # Each subject trains all folds but one.
        information = sum(s.information for s in solutions) / max(task.folds.count - 1, 1)
        linear = Linearisation(basis, slope, score * weights[:, None], np.linalg.inv(information))
        left_out = partial(_left_out, self.link, index, task.response, weights, linear)
        return Probabilities(
            chances,
            linear,
            separated=any(solution.separated for solution in solutions),
            left_out=left_out if task.folds.count == 1 else None,
        )


def _left_out(
    link: Link, index: Floats, shares: Floats, weights: Floats, linear: Linearisation
) -> Floats:
    """Each subject's probabilities after a Newton step of the fit without them (Pregibon 1981)."""
    length, p = index.shape[1], linear.basis.shape[1]
    inverse = linear.inverse_information.reshape(length, p, length, p)
    spread = np.empty((len(index), length, length))  # the variance of the subject's own index
    for a, b in np.ndindex(length, length):
        spread[:, a, b] = (linear.basis @ inverse[a, :, b] * linear.basis).sum(axis=1)
    leverage = spread @ derivatives(link, index, shares)[2] * weights[:, None, None]
    rest = (1 + 1e-9) * np.eye(length) - leverage
    step = np.linalg.solve(rest, spread @ linear.score[:, :, None])[:, :, 0]
    return derivatives(link, index - step, shares)[0]


def limit(shares: Floats, basis: Floats, weights: Floats) -> Floats:
    """The probabilities that a logit tends to, which are 0 and 1 where the classes separate."""
    size = (shares.shape[1] - 1) * basis.shape[1]
    model = ChoiceModel("logit", shares, basis, weights, 1e-9 * np.eye(size))
    return derivatives("logit", model.index(_climb(model)), shares)[0]
