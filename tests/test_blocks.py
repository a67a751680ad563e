"""Large arrays go through in blocks, whose size changes no result."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from fate import fate
from fate._arrays import extremes, take_rows
from tests.studies import FORMULA, assert_same, study, visits, with_gaps


def _with_gaps():
    data, curves = study(1500, 30)
    return fate(FORMULA, data, with_gaps(curves, data, "cells"))


@pytest.mark.parametrize(
    "fit",
    [
        lambda: fate(FORMULA, *study(400, 100), folds=3),
        _with_gaps,
        lambda: fate(FORMULA, visits(), id="id", time="t"),
    ],
    ids=["folds", "gaps", "visits"],
)
def test_small_blocks_give_the_same_fit(fit, monkeypatch):
    in_one_block = fit()
    for module, name, size in [
        ("_factored", "_BLOCK_CELLS", 4000),
        ("learners.logit", "_BLOCK_CELLS", 500),
        ("learners.ols", "_ROWS_PER_BLOCK", 100),
        ("inference.variance", "_WEIGHT_CELLS", 6000),
        ("designs.pointwise.design", "_MOST_DENSE_WITH_GAPS", 0),
        ("designs.longitudinal.innovations", "_BLOCK_CELLS", 30_000),
    ]:
        monkeypatch.setattr(f"fate.{module}.{name}", size)
    assert_same(fit(), in_one_block)


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, np.flipud])
def test_rows_and_extremes_are_numpys_in_any_layout(layout):
    values = np.random.default_rng(0).normal(size=(20, 20_000))
    values[4:8] = np.nan
    values, rows = layout(values), np.array([19, 3, 3, 5, 0])
    assert_array_equal(take_rows(values, rows), values[rows])
    assert_array_equal(extremes(values), [np.nanmin(values), np.nanmax(values)])
    assert np.isnan(extremes(values[:0])).all()
