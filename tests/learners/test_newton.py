"""Newton's method with step halving, against scipy's optimiser."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit

from fate.learners.newton import Likelihood, maximise

X = np.column_stack([np.ones(80), np.random.default_rng(0).normal(size=(80, 2))])
Y = (np.random.default_rng(1).random((2, 80)) < expit(X @ [0.3, 1, -0.5])) * 1.0  # two responses
NEAR, FAR = np.zeros(3), np.array([3.0, -3.0, 3.0])


def logit(y, params):
    """A ridge of 0.01 keeps the information invertible wherever the steps lead."""
    index = params @ X.T
    p = expit(index)
    return Likelihood(
        (y * index - np.logaddexp(0, index)).sum(axis=-1) - 0.01 * (params**2).sum(axis=-1) / 2,
        (y - p) @ X - 0.01 * params,
        np.einsum("...i,ij,ik->...jk", p * (1 - p), X, X) + 0.01 * np.eye(3),
    )


def scipys_maximum(y):
    return minimize(lambda params: -logit(y, params).value, NEAR, jac="3-point", tol=1e-8).x


@pytest.mark.parametrize(("start", "halving"), [(NEAR, False), (NEAR, True), (FAR, True)])
def test_the_maximum_is_scipys(start, halving):
    maximum = maximise(partial(logit, Y[0]), start, halving=halving)
    assert maximum.converged
    assert_allclose(maximum.params, scipys_maximum(Y[0]), 0, 1e-6)
    assert_allclose(maximum.information, logit(Y[0], maximum.params).information, 1e-6)


def test_from_the_far_start_full_steps_diverge_and_say_so():
    maximum = maximise(partial(logit, Y[0]), FAR, halving=False)
    assert not maximum.converged
    assert np.abs(maximum.params).max() > 100


def test_running_out_of_steps_is_not_convergence():
    assert not maximise(partial(logit, Y[0]), NEAR, most_steps=2).converged


def test_models_in_a_batch_halve_their_steps_separately():
    likelihood, starts = partial(logit, Y), np.array([NEAR, FAR])
    assert_allclose(maximise(likelihood, starts).params, [*map(scipys_maximum, Y)], 0, 1e-6)
    after_one_step = maximise(likelihood, starts, most_steps=1).params
    assert_allclose(after_one_step[0], NEAR + logit(Y[0], NEAR).newton_step)
