"""What fate assumes about formulaic's `FactorValues`, so that a change in formulaic shows here."""

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from formulaic.transforms import TRANSFORMS

from fate.formula.factor_values import is_marked_categorical, is_wrapped, unwrapped, wrapped_like

LABELS = pd.Series(["a", "b", "c", "a", "c", "b"])


def test_a_plain_value_passes_through():
    assert not is_wrapped(LABELS) and not is_marked_categorical(LABELS)
    assert unwrapped(LABELS) is LABELS
    assert wrapped_like(np.zeros(2), LABELS) is LABELS


@pytest.mark.parametrize(
    ("name", "options", "inner_type"),
    [("C", {}, pd.Series), ("bs", {"df": 4}, dict), ("poly", {"degree": 2}, np.ndarray)],
)
def test_a_transform_unwraps_to_its_plain_values(name, options, inner_type):
    value = TRANSFORMS[name](pd.Series(np.arange(9.0)), **options)
    assert is_wrapped(value) and not is_wrapped(unwrapped(value))
    assert type(unwrapped(value)) is inner_type
    assert is_marked_categorical(value) == (name == "C")


def test_rewrapped_rows_keep_their_contrasts():
    factor = TRANSFORMS["C"](LABELS, TRANSFORMS["contr"].sum)
    context = {"f": wrapped_like(factor, unwrapped(factor).iloc[:3])}
    matrix = model_matrix("f", pd.DataFrame(index=range(3)), context=context)
    np.testing.assert_array_equal(matrix, [[1, 1, 0], [1, 0, 1], [1, -1, -1]])
