"""Arithmetic on `Estimated` is the derivative of the same arithmetic on weighted means."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fate import fate
from fate.inference.linear import mean
from fate.inference.units import cluster_sums
from tests.studies import study

MATRIX = np.array([[1.0, -2], [0.5, 0], [3, 1]])


def call(name, x):
    return getattr(np, name)(x) if isinstance(x, np.ndarray) else getattr(x, name)()


@pytest.mark.parametrize(
    "expression",
    [
        lambda a, b, c: 2 * a - b + 1,
        lambda a, b, c: a * b / c,
        lambda a, b, c: np.arange(3.0) * -a,
        lambda a, b, c: (a / b) ** 0.5 - c,
        lambda a, b, c: call("exp", call("log", a) @ MATRIX),
    ],
)
def test_influence_is_the_derivative_in_a_subjects_weight(expression):
    rng = np.random.default_rng(0)
    scores = [rng.uniform(1, 2, (30, times)) for times in (3, 3, 1)]
    bump = rng.normal(size=30)
    down, at, up = (
        expression(*(np.average(s, axis=0, weights=1 + step * bump) for s in scores))
        for step in (-1e-6, 0, 1e-6)
    )
    found = expression(*map(mean, scores))
    assert_allclose(found.values, at)
    assert_allclose(bump @ found.influence / 30, (up - down) / 2e-6, 1e-6, 1e-9)


def test_separate_groups_combine_their_degrees_of_freedom_as_welch_did():
    data, curves = study(20)
    curves[data.A == 1] *= 3
    fit = fate("Y ~ A", data, curves)
    welch = stats.ttest_ind(curves[data.A == 1], curves[data.A == 0], equal_var=False)
    assert_allclose((fit.arm(1) - fit.arm(0)).df, welch.df)


def test_the_same_subjects_gain_no_degrees_of_freedom():
    data, curves = study(20)
    one, other = fate("Y ~ A", data, curves), fate("Y ~ A", data, curves**2)
    assert_allclose((one - other).df, one.df)


def test_units_are_cluster_sums():
    values = np.arange(8.0).reshape(4, 2)
    assert cluster_sums(values, np.array([1, 0, 1, 2])).tolist() == [[2, 3], [4, 6], [6, 7]]
