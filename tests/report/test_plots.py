import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fate import FateError, compare, fate
from tests.studies import FORMULA, study, visits


def drawn(ax, label):
    (artist,) = [a for a in (*ax.lines, *ax.collections) if a.get_label() == label]
    if hasattr(artist, "get_ydata"):
        return artist.get_ydata()
    if hasattr(artist, "get_segments"):
        return [bar[:, 1] for bar in artist.get_segments()]
    x, y = artist.get_paths()[0].vertices.T
    return [(y[x == t].min(), y[x == t].max()) for t in np.unique(x)]


@pytest.mark.parametrize("times", [6, 20])
def test_the_effect_plot_draws_the_tables_numbers(times):
    fit = fate(FORMULA, *study(times=times))
    ax = fit.plot(alpha=0.1, band="multiplier")
    assert_allclose(drawn(ax, "Estimate"), fit.params)
    assert_allclose(drawn(ax, "90% pointwise CI"), fit.conf_int(0.1))
    assert_allclose(drawn(ax, "90% simultaneous band"), fit.conf_band(0.1, "multiplier"))


def test_the_other_plots_draw_theirs(fit):
    assert_allclose(drawn(fit.plot("arms"), "A = 1"), fit.arm(1).params)
    assert_allclose(
        drawn(fit.plot("pvalues"), "Interval-wise adjusted"), fit.intervalwise_pvalues()
    )
    bounds = fit.sensitivity()
    assert_allclose(
        drawn(bounds.plot(), "Bounds under confounding"), bounds.tidy()[["lower", "upper"]]
    )
    after = fit.plot("balance").lines[-1].get_xdata()
    assert_allclose(after, fit.balance().tidy()["smd_after"])


def test_curves_shows_each_arms_own_visits():
    long = visits(100)
    for arm, ax in enumerate(fate("Y ~ A", long, id="id", time="t").plot("curves")):
        dots = np.concatenate([line.get_ydata() for line in ax.lines if line.get_marker() == "o"])
        assert len(dots) == 12 * 6
        assert np.isin(dots, long.Y[arm == long.A]).all()


def test_stacked_curves_get_a_panel_each(fit):
    by, (_, axes) = fit.by("g"), plt.subplots(2)
    assert list(by.plot(ax=axes)) == list(axes)
    assert_allclose(drawn(axes[1], "Estimate"), by["v"].params)
    with pytest.raises(FateError, match="2 panels"):
        by.plot(ax=plt.subplots(3)[1])
    with pytest.raises(FateError, match="Choose from 'effect', 'pvalues'"):
        by.plot("arms")


def test_a_single_value_is_a_point(data):
    fit = fate(FORMULA, data.assign(Y=data.x**2))
    assert_allclose(drawn(fit.plot(), "Estimate"), fit.params)


def test_two_calls_overlay_and_differ_in_greyscale(fit):
    ax = fit.arm(0).plot(label="Control", color="purple", title="Mine")
    fit.arm(1).plot(ax=ax, label="Treated", band=None, counts=True)
    first, second = ax.lines
    assert (first.get_color(), ax.get_title("left")) == ("purple", "Mine")
    assert first.get_linestyle() != second.get_linestyle()
    assert {"Control", "Treated"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    assert_allclose([bar[:, 1] for bar in ax.collections[-1].get_segments()], fit.arm(1).conf_int())
    assert {text.get_text() for text in ax.texts} == {"101", "Treated"}


@pytest.mark.parametrize("sign", [1, -1])
def test_the_legend_is_clear_of_the_band(sign):
    fit = sign * fate(FORMULA, *study(times=20))
    ax = fit.plot()
    ax.plot(fit.params / 2)  # the user's own line, which scales the axis again
    ax.figure.canvas.draw()
    highest = ax.transData.transform((0, max(fit.conf_band().upper.max(), 0)))[1]
    assert ax.get_legend().get_window_extent().y0 > highest


def test_plots_follow_the_users_style(fit):
    with plt.style.context("ggplot"):
        assert (
            fit.plot().lines[0].get_color() == plt.rcParams["axes.prop_cycle"].by_key()["color"][0]
        )


def test_single_values_by_subgroup_make_a_forest(fit):
    means = fit.by("g").average()
    ax = means.plot()
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["g = u", "g = v"]
    assert_allclose(ax.lines[0].get_xdata(), means.params)
    assert_allclose([bar[:, 0] for bar in ax.collections[0].get_segments()], means.conf_int())


def test_a_comparison_overlays_its_fits(fit, data, curves):
    plain = fate("Y ~ A", data, curves)
    ax = compare(fit, plain, names=["Adjusted", "Plain"]).plot()
    assert_allclose([drawn(ax, "Adjusted"), drawn(ax, "Plain")], [fit.params, plain.params])


def test_a_forest_of_several_contrasts_is_not_titled_with_one():
    data, curves = study()[:2]
    fit = fate("Y ~ B", data.assign(B=np.arange(len(data)) % 3), curves)
    assert fit.average().plot().get_title("left") == "Y"
