import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fate import FateError, fate
from fate.inference.bands import sup_critical_value
from fate.inference.fair import fair_critical_values
from fate.inference.process import GaussianProcess
from tests.studies import FORMULA, study, words

ROUGHNESS = {
    "flat": lambda t: 5 + 0 * t,
    "rising": lambda t: 2 + 18 * t**2,
    "falling": lambda t: 20 - 18 * t,
}
# From the R package ffscb 0.0.11, on 4,001 points: u at 0 (and 1/4), 1/2, 3/4 and 1.
# fast_and_fair.R has the calls.
FFSCB = [
    ("flat", 1, np.inf, 0.05, [2.689, 2.689, 2.689, 2.689]),
    ("flat", 1, np.inf, 0.1, [2.4227, 2.4227, 2.4227, 2.4227]),
    ("flat", 1, 20, 0.05, [2.9583, 2.9583, 2.9583, 2.9583]),
    ("flat", 1, 20, 0.1, [2.6183, 2.6183, 2.6183, 2.6183]),
    ("flat", 2, np.inf, 0.05, [2.7371, 2.7371, 2.737, 2.7368]),
    ("flat", 2, np.inf, 0.1, [2.4793, 2.4793, 2.4791, 2.479]),
    ("flat", 2, 20, 0.05, [3.0267, 3.0267, 3.0265, 3.0263]),
    ("flat", 2, 20, 0.1, [2.6937, 2.6937, 2.6935, 2.6934]),
    ("flat", 4, np.inf, 0.05, [2.8137, 2.8133, 2.8137, 2.8133]),
    ("flat", 4, np.inf, 0.1, [2.5674, 2.5669, 2.5674, 2.5669]),
    ("flat", 4, 20, 0.05, [3.1361, 3.1355, 3.1361, 3.1355]),
    ("flat", 4, 20, 0.1, [2.812, 2.8115, 2.812, 2.8115]),
    ("rising", 1, np.inf, 0.05, [2.8376, 2.8376, 2.8376, 2.8376]),
    ("rising", 1, np.inf, 0.1, [2.5847, 2.5847, 2.5847, 2.5847]),
    ("rising", 1, 20, 0.05, [3.1535, 3.1535, 3.1535, 3.1535]),
    ("rising", 1, 20, 0.1, [2.8208, 2.8208, 2.8208, 2.8208]),
    ("rising", 2, np.inf, 0.05, [2.6455, 2.6455, 3.0203, 3.3952]),
    ("rising", 2, np.inf, 0.1, [2.3811, 2.3811, 2.7846, 3.1881]),
    ("rising", 2, 20, 0.05, [2.9097, 2.9097, 3.4121, 3.9144]),
    ("rising", 2, 20, 0.1, [2.5739, 2.5739, 3.0896, 3.6052]),
    ("rising", 4, np.inf, 0.05, [2.6822, 2.9326, 2.9674, 3.2263]),
    ("rising", 4, np.inf, 0.1, [2.4297, 2.6928, 2.7305, 3.0056]),
    ("rising", 4, 20, 0.05, [2.9689, 3.2903, 3.3413, 3.6954]),
    ("rising", 4, 20, 0.1, [2.6442, 2.9679, 3.0199, 3.3793]),
    ("falling", 1, np.inf, 0.05, [2.9385, 2.9385, 2.9385, 2.9385]),
    ("falling", 1, np.inf, 0.1, [2.6941, 2.6941, 2.6941, 2.6941]),
    ("falling", 1, 20, 0.05, [3.2898, 3.2898, 3.2898, 3.2898]),
    ("falling", 1, 20, 0.1, [2.9615, 2.9615, 2.9615, 2.9615]),
    ("falling", 2, np.inf, 0.05, [3.061, 3.061, 2.8075, 2.5541]),
    ("falling", 2, np.inf, 0.1, [2.8276, 2.8276, 2.5563, 2.2849]),
    ("falling", 2, 20, 0.05, [3.4622, 3.4622, 3.1255, 2.7888]),
    ("falling", 2, 20, 0.1, [3.1401, 3.1401, 2.7963, 2.4525]),
    ("falling", 4, np.inf, 0.05, [3.1247, 2.9695, 2.9096, 2.6663]),
    ("falling", 4, np.inf, 0.1, [2.8977, 2.7324, 2.6688, 2.4132]),
    ("falling", 4, 20, 0.05, [3.5565, 3.341, 3.2628, 2.9477]),
    ("falling", 4, 20, 0.1, [3.2382, 3.0196, 2.9401, 2.6233]),
]


@pytest.mark.parametrize(("roughness", "intervals", "df", "alpha", "expected"), FFSCB)
def test_fast_and_fair_matches_ffscb(roughness, intervals, df, alpha, expected):
    t = np.linspace(0, 1, 401)
    tau = ROUGHNESS[roughness]((t[1:] + t[:-1]) / 2)
    found = fair_critical_values(t, tau, np.full(401, df), alpha, intervals)
    assert_allclose(found[::100], [expected[0], *expected], 0, 0.005)


def process(correlation, seed=0):
    """A Gaussian process with exactly this correlation."""
    n, times = 400, len(correlation)
    white = np.linalg.qr(np.random.default_rng(9).normal(size=(n, times)))[0]
    sizes, directions = np.linalg.eigh(correlation)
    influence = white @ (directions * np.sqrt(sizes.clip(0))).T
    normal = {"df": np.full(times, np.inf), "skew": np.zeros(times)}
    return GaussianProcess([influence], n=n, **normal, draws=10_000, seed=seed)


def equicorrelated(times, rho, alpha):
    """Given their common factor the times are independent, which leaves one integral."""
    z, c = np.linspace(-8, 8, 801)[:, None], np.linspace(1, 5, 4001)
    ends = [stats.norm.cdf((side * c - rho**0.5 * z) / (1 - rho) ** 0.5) for side in (1, -1)]
    inside = np.trapezoid(stats.norm.pdf(z) * (ends[0] - ends[1]) ** times, z, axis=0)
    return np.interp(1 - alpha, inside, c)


@pytest.mark.parametrize("multiplier", [False, True])
@pytest.mark.parametrize(
    ("correlation", "expected"),
    [
        (np.eye(1), stats.norm.isf(0.025)),
        (np.ones((20, 20)), stats.norm.isf(0.025)),
        (np.eye(50), stats.norm.ppf((1 + 0.95 ** (1 / 50)) / 2)),
        (0.7 + 0.3 * np.eye(300), equicorrelated(300, 0.7, 0.05)),
    ],
    ids=["one", "identical", "independent", "equicorrelated"],
)
def test_sup_t_matches_closed_forms_and_barely_moves_with_the_seed(
    correlation, expected, multiplier
):
    found = [sup_critical_value(process(correlation, seed), 0.05, multiplier) for seed in range(8)]
    assert np.mean(found) == pytest.approx(expected, rel=0.007)
    assert np.std(found, ddof=1) < 0.01 * expected


def test_fast_and_fair_takes_its_roughness_from_the_curves():
    """Curves a cos 5t + b sin 5t have roughness 5 everywhere."""
    data, t = study(20_000, 2)[0], np.linspace(0, 1, 101)
    y = np.random.default_rng(1).normal(size=(20_000, 2)) @ [np.cos(5 * t), np.sin(5 * t)]
    fit = fate("Y ~ A", data, y, grid=1990 + 30 * t)
    for intervals, expected in [(1, 2.689), (4, 2.8137)]:
        band = fit.conf_band(method="fast-fair", intervals=intervals)
        assert_allclose((band.upper - fit.params) / fit.bse, expected, 0, 0.015)
    assert "are rough" not in words(fit.summary(band="fast-fair"))


def test_fast_and_fair_says_so_on_rough_curves(data):
    fit = fate("Y ~ A", data, np.random.default_rng(1).normal(size=(200, 30)))
    assert "These are rough" in words(fit.summary(band="fast-fair"))


def test_the_papers_band_is_pointwise_and_labelled_so(fit):
    reach = fit.conf_band(method="gp-quantile").sub(fit.params, axis=0).div(fit.bse, axis=0)
    assert_allclose(reach, [[-1.96, 1.96]] * 6, 0, 0.08)
    assert "simultaneous" not in words(fit.summary(band="gp-quantile"))
    labels = fit.plot(band="gp-quantile").get_legend_handles_labels()[1]
    assert "95% pointwise GP band" in labels


def test_one_mean_gets_students_interval():
    x = study(6)[0].x
    data = {"x": np.append(x, -x) + 0.3}  # no skew
    expected = stats.ttest_1samp(data["x"], 0)
    fit = fate("x ~ 1", data)
    assert_allclose(fit.conf_band().iloc[0], expected.confidence_interval(), 1e-6)
    assert_allclose([fit.pvalues.item(), fit.test().pvalue], expected.pvalue, 1e-6)


def test_degrees_of_freedom_follow_the_information_at_each_time(data, curves):
    curves.loc[data.index[data.A == 1][12:], 1.0] = np.nan
    fit = fate("Y ~ A", data, curves, dropout="baseline")
    critical = (fit.conf_int().upper - fit.params) / fit.bse
    assert critical[0.0] == pytest.approx(stats.t.isf(0.025, 198), abs=0.02)
    assert critical[1.0] == pytest.approx(stats.t.isf(0.025, 11), abs=0.06)


def test_clusters_sum_the_influence_and_set_the_degrees_of_freedom(data, curves):
    data["c"] = data.index // 20
    fit, means = fate("Y ~ 1", data, curves, cluster="c"), curves.groupby(data.c).mean()
    assert_allclose(fit.bse**2, means.var() / 10)
    assert_allclose(fit.df, 9)
    summed = fit.influence.groupby(data.c).sum()
    assert_allclose(fit.cov_params(), summed.T @ summed / 200**2)


def test_bands_refuse_what_they_cannot_do(fit, data, curves):
    with pytest.raises(FateError, match="0.05 gives 95%"):
        fit.conf_band(0.95)
    with pytest.raises(FateError, match="Choose from 'sup-t'"):
        fit.conf_band(method="bonferroni")
    with pytest.raises(FateError, match="would do nothing"):
        fit.conf_band(intervals=2)
    with pytest.raises(FateError, match="draws=100_000"):
        fate(FORMULA, data, curves, draws=200).conf_band(0.001)
