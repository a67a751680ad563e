"""`Y ~ A * B` and `pairwise()` between subjects, against regressions and the arms' own means."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from fate import FateError, fate
from fate.checks.shams import Shams
from tests.studies import study, with_gaps, words

DATA, CURVES = study(240, 4)
DATA = DATA.assign(B=np.arange(240) % 3, C=np.arange(240) // 3 % 2)
CURVES = CURVES + 10
FIT = fate("Y ~ A * B | x", DATA, CURVES)


def test_the_terms_are_the_coefficients_of_centred_treatments_with_hc2():
    fit = fate("Y ~ A * C", DATA, CURVES)
    centred = DATA.assign(y=CURVES[1.0], A=DATA.A - 0.5, K=DATA.C - 0.5)
    ols = smf.ols("y ~ A * K", centred).fit(cov_type="HC2")
    last = fit.tidy().query("time == 1")
    assert list(last.term) == ["A", "C", "A:C"]
    assert_allclose(last[["estimate", "std_error"]].T, [ols.params[1:], ols.bse[1:]])


@pytest.mark.parametrize("kind", ["complete", "leaving", "survival"])
def test_a_main_effect_averages_equally_and_an_interaction_differences_twice(kind):
    if kind == "survival":
        fit = fate("Surv(t, e) ~ A * B", DATA.assign(t=CURVES[0.0].round(), e=1))
    else:
        curves = CURVES if kind == "complete" else with_gaps(CURVES, DATA, kind)
        fit = fate("Y ~ A * B", DATA, curves)
    a_at = [fit.arm((1, b)) - fit.arm((0, b)) for b in range(3)]
    for term, expected in [(fit["A"], sum(a_at) / 3), (fit["A:B"]["1:2"], a_at[2] - a_at[0])]:
        assert_allclose(term.params, expected.params, atol=1e-9)
        assert_allclose(term.bse, expected.bse, 1e-6)


def test_a_ratios_interaction_is_a_ratio_of_ratios():
    mean = {cell: FIT.arm(cell).params.to_numpy() for cell in [(0, 0), (0, 1), (1, 0), (1, 1)]}
    expected = mean[1, 1] / mean[0, 1] / (mean[1, 0] / mean[0, 0])
    assert_allclose(FIT.ratio()["A:B"]["1:1"].params, expected)


def test_the_summary_has_a_row_and_the_plot_a_panel_for_each_term():
    rows = {
        row[0].data.split()[0]: [c.data.strip() for c in row] for row in FIT.summary().tables[1][1:]
    }
    assert list(rows) == ["A", "B", "A:B"]
    test = FIT["B"].test()
    assert (rows["B"][4], rows["B"][6]) == (f"{test.statistic:.2f}", f"{test.pvalue:.3f}")
    assert max(map(len, FIT.summary().as_text().splitlines())) <= 78
    assert "95% pointwise CI" in words(FIT.summary(at=[1]))
    panels = FIT.plot()
    assert [panel.get_title("left") for panel in panels] == ["A: 1 vs 0", "B", "A:B"]
    band = panels[0].collections[1].get_segments()
    assert_allclose(np.array(band)[:, :, 1], FIT["A"].conf_band())


def test_subgroups_and_projections_keep_the_terms_apart():
    assert FIT.by("g").params.index.names == ["term", "contrast", "group", "time"]
    assert FIT.project("x").params.index.names == ["term", "contrast", "covariate", "time"]
    with pytest.raises(FateError, match="Fit again with A:B"):
        FIT.tipping()


def test_pairwise_has_every_pair_under_one_wider_band():
    fit = fate("Y ~ B | x", DATA, CURVES)
    pairs, direct = fit.pairwise(), fate("Y ~ B | x", DATA, CURVES, control=1)[2]
    assert list(pairs.tidy().contrast.unique()) == ["1 vs 0", "2 vs 0", "2 vs 1"]
    assert_allclose(
        pairs["2 vs 1"].tidy()[["estimate", "std_error", "df"]],
        direct.tidy()[["estimate", "std_error", "df"]],
        1e-6,
    )
    assert (pairs.conf_band().upper.to_numpy()[:8] > fit.conf_band().upper).all()
    assert "B: all pairs" in words(pairs)


def test_a_split_plots_shams_permute_each_treatment_among_its_own_units():
    data = DATA[:16].assign(unit=np.arange(16) // 4, A=np.arange(16) % 2, C=np.arange(16) // 8)
    shams = Shams(fate("Y ~ A * C", data, CURVES[:16], within="unit")._fit, 10**4)
    assert shams.count == 6**4 * 6
    drawn = np.array(
        [list(shams.treatment(k).factor_values().values()) for k in range(0, 7776, 97)]
    )
    a, c = drawn.reshape(-1, 2, 4, 4).swapaxes(0, 1)
    assert (a.sum(axis=2) == 2).all()
    assert (np.ptp(c, axis=2) == 0).all()
    assert len(np.unique(c, axis=0)) == 6
