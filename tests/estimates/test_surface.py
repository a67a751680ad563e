"""A surface is the curve of its points, with its own integrals and picture."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from fate import FateError, fate
from tests.studies import FORMULA, assert_derives, assert_same, study, words

DAYS, HOURS = pd.Index([1, 2, 4], name="day"), pd.Index([0, 6, 12, 20], name="hour")


@pytest.fixture(scope="module")
def images():
    return study(times=12)[1].to_numpy().reshape(200, 3, 4)


@pytest.fixture
def surface(data, images):
    return fate(FORMULA, data, images, grid=(DAYS, HOURS))


def test_it_equals_its_points_flattened(surface, data, images):
    assert_same(surface, fate(FORMULA, data, images.reshape(200, 12)))
    assert surface.params.index.equals(pd.MultiIndex.from_product([DAYS, HOURS]))
    assert list(surface.by("g").tidy())[:3] == ["group", "day", "hour"]
    assert_same(fate(FORMULA, data, surface.curves), surface)
    assert_same(fate(FORMULA, data, images[:, ::-1], grid=(DAYS[::-1], HOURS)), surface)
    assert_allclose(surface.to_fdata().data_matrix[0, ..., 0], surface.params.unstack())


def test_windows_and_averages_take_a_range_on_each_coordinate(surface, data, images):
    part = images[:, 1:, :3]
    assert_same(
        surface.window((2, None), (0, 12)), fate(FORMULA, data, part, grid=(DAYS[1:], HOURS[:3]))
    )
    mean = np.trapezoid(np.trapezoid(images[:, :, :3], HOURS[:3]), DAYS) / 36
    assert_derives(surface.average(None, (0, 12)), fate(FORMULA, data.assign(Y=mean)))
    assert (surface - surface.average()).average().params.item() == pytest.approx(0)


def test_a_null_surface_in_any_form(surface):
    table = np.add.outer(DAYS / 4, HOURS / 100) + 0.8
    expected = surface.test(null=table.ravel()).statistic
    for null in (table, lambda day, hour: day / 4 + hour / 100 + 0.8):
        assert surface.test(null=null).statistic == pytest.approx(expected)


def test_points_outside_a_mask_are_left_out(surface, data, images):
    masked = images.copy()
    masked[:, 0, 0] = np.nan
    found = fate(FORMULA, data, masked, grid=(DAYS, HOURS))
    assert_allclose(found.params, surface.params.iloc[1:])
    assert "left out 1 point" in words(found)
    assert "missing at random" not in words(found)


def test_the_summary_and_the_map_show_where_the_band_leaves_out_zero(data, images):
    flat = (
        images
        - data.A.to_numpy()[:, None, None] * fate(FORMULA, data, images).params.unstack().to_numpy()
    )
    flat[:, 1, 1] += 3 * data.A
    found = fate(FORMULA, data, flat, grid=(DAYS, HOURS))
    assert "above zero on 15% of the surface" in words(found)  # 1.5 × 6 of 3 × 20
    corners = np.concatenate(found.plot().collections[1].get_segments())
    assert_allclose([corners.min(axis=0), corners.max(axis=0)], [[3, 1.5], [9, 3]])


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.cumulative(),
        lambda fit: fit.significant(),
        lambda fit: fit.intervalwise_pvalues(),
        lambda fit: fit.conf_band(method="fast-fair"),
        lambda fit: fit.window(1, 2),
    ],
)
def test_methods_that_need_an_order_refuse(surface, call):
    with pytest.raises(FateError, match="coordinate|in order"):
        call(surface)
