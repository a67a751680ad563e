"""The principal axes, against the eigenvectors of the matrix of sums of squares and products."""

import numpy as np
import pytest

from fate._principal_components import principal_axes


@pytest.mark.parametrize("shape", [(40, 6), (6, 6), (6, 40), (5, 1)])
def test_axes_are_ordered_eigenvectors_whose_largest_entry_is_positive(shape):
    values = np.random.default_rng(0).normal(size=shape)
    centred = values - values.mean(axis=0)
    singular_values, axes = principal_axes(centred)
    k, products = min(shape), centred.T @ centred
    assert axes.shape == (k, shape[1])
    eigenvalues = np.linalg.eigvalsh(products)[::-1][:k]
    np.testing.assert_allclose(singular_values**2, eigenvalues, atol=1e-10)
    np.testing.assert_allclose(axes @ products, eigenvalues[:, None] * axes, atol=1e-10)
    np.testing.assert_allclose(axes @ axes.T, np.eye(k), atol=1e-12)
    np.testing.assert_array_equal(axes.max(axis=1), np.abs(axes).max(axis=1))
