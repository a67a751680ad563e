import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fate.inference.process import normal_blocks


def test_they_are_box_and_mullers_transform_of_numpys_uniforms():
    u, v = np.random.default_rng([3, 2]).random((2, 500), dtype=np.float32).astype(float)
    expected = np.sqrt(-2 * np.log(1 - u)) * [np.cos(2 * np.pi * v), np.sin(2 * np.pi * v)]
    (block,) = normal_blocks((3, 2), 10, 100, 100)
    assert_allclose(block.ravel(), expected.ravel(), atol=1e-5)


def test_those_that_are_kept_are_those_that_would_be_drawn_and_cannot_change(monkeypatch):
    kept = normal_blocks((3, 2), 7, 100, 33)
    assert normal_blocks((3, 2), 7, 100, 33) is kept
    assert not np.array_equal(np.hstack(normal_blocks((4, 2), 7, 100, 33)), np.hstack(kept))
    with pytest.raises(ValueError, match="read-only"):
        kept[0][0] = 0
    monkeypatch.setattr("fate.inference.process._MOST_KEPT", 0)
    assert_array_equal(np.hstack(list(normal_blocks((3, 2), 7, 100, 33))), np.hstack(kept))
