"""The natural spline basis has the properties that define it."""

import numpy as np
import pytest

from fate.formula.splines import natural_spline_basis


@pytest.mark.parametrize("knots", [[1.0, 4.0], [-1.0, 0.5, 0.75, 3.0, 8.0]])
def test_the_basis_is_cardinal_and_natural_and_holds_a_line(knots):
    knots = np.array(knots)
    basis = natural_spline_basis(knots)
    np.testing.assert_allclose(basis(knots), np.eye(len(knots))[:, 1:], atol=1e-12)
    np.testing.assert_allclose(basis(knots[[0, -1]], 2), 0, atol=1e-12)
    x = np.linspace(knots[0], knots[-1], 11)
    np.testing.assert_allclose(knots[0] + basis(x) @ (knots[1:] - knots[0]), x, atol=1e-12)
