import pickle
from itertools import permutations, product

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from scipy import stats
from sklearn.linear_model import LinearRegression

from fate import FateError, fate
from tests.studies import FORMULA, quiet, study, words


def orders(arms):
    return sorted(set(permutations(arms)))


TRIALS = {
    "individuals": ("Y ~ A | x | 1", None, orders([0, 0, 0, 1, 1, 1])),
    "whole clusters": (
        "Y ~ A",
        [0, 0, 1, 1, 1, 2, 3, 3, 4, 4],
        [np.repeat(arms, [2, 3, 1, 2, 2]) for arms in orders([0, 0, 0, 1, 1])],
    ),
    "pairs": (
        "Y ~ A",
        [0, 1, 2, 3] * 2,
        [(*arms, *(1 - np.array(arms))) for arms in product([0, 1], repeat=4)],
    ),
    "three arms": (
        "Y ~ A",
        [0, 0, 0, 1, 1, 1],
        [*map(np.ravel, product(orders(range(3)), repeat=2))],
    ),
    "a dose": ("Y ~ dose(A)", None, orders([0, 0, 0, 1, 2])),
}


@pytest.mark.parametrize(("formula", "cluster", "assignments"), TRIALS.values(), ids=TRIALS)
def test_the_pvalue_is_that_of_a_fit_to_every_assignment(formula, cluster, assignments):
    data, curves = study(len(assignments[0]), 3)
    fits = [
        quiet(formula, data.assign(A=arms), curves, cluster=cluster, draws=200)
        for arms in assignments
    ]
    tests = [fit.test() for fit in fits]
    statistics = np.array([test.statistic for test in tests])
    check = fits[3].placebo(len(assignments))
    assert check.pvalue == np.mean(statistics >= statistics[3] - 1e-9)
    assert check.rejected == np.mean([test.pvalue < 0.05 for test in tests])
    np.testing.assert_allclose(np.sort(check.tidy().statistic), np.sort(statistics))
    assert f"all {len(assignments)} assignments" in words(check)


def test_with_fewer_shams_than_assignments_the_observed_one_is_added():
    data, curves = study(6, 3)
    fit = quiet("Y ~ A", data.assign(A=[0, 1] * 3), curves, draws=200)
    check = fit.placebo(19)
    assert check.pvalue == (1 + (check.tidy().statistic >= fit.test().statistic - 1e-9).sum()) / 20
    assert "by simulation" in words(check)


def test_refused_shams_are_kept_with_their_reason_and_left_out_of_the_figures():
    data, curves = study(8, 3)
    known = np.linspace(0.1, 0.4, 8)
    fit = quiet("Y ~ A", data.assign(A=[0, 1] * 4), curves, propensity_model=known, draws=200)
    check = fit.placebo(20)
    table = check.tidy()
    refused, fitted = table[table.reason != ""], table[table.reason == ""]
    assert list(table) == ["sham", "statistic", "p_value", "rejected", "reason"]
    assert 0 < len(refused) < len(table) == 20
    assert refused[["statistic", "p_value", "rejected"]].isna().all(axis=None)
    assert check.rejected == fitted.rejected.mean()
    assert check.pvalue == (1 + sum(fitted.statistic >= fit.test().statistic)) / (1 + len(fitted))
    assert f"Not fitted: {len(refused)}," in words(check)


def test_the_summary_and_the_plot(data, curves):
    fit = fate("Y ~ A", data, curves, draws=500)
    check = fit.placebo(40)
    interval = stats.binomtest(int(check.tidy().rejected.sum()), 40).proportion_ci()
    assert check.pvalue == 1 / 41
    assert max(map(len, repr(check).split("\n"))) <= 78
    for text in (
        "A, permuted among the 200 subjects",
        f"interval {interval.low:.1%} to {interval.high:.1%}",
        "nothing of hidden confounding",
    ):
        assert text in words(check)
    ax = check.plot()
    assert sum(bar.get_height() for bar in ax.patches) == 40
    half_widths = (fit.params - fit.conf_band().lower) / fit.bse
    assert ax.collections[0].get_segments()[0][0, 0] == pytest.approx(
        half_widths[fit.tvalues.idxmax()]
    )


@pytest.mark.parametrize(
    ("rejections", "shams", "verdict"),
    [
        (2, 200, "errs on the wide side"),
        (11, 200, "no sign that the band is too narrow"),
        (0, 10, "Too few shams"),
        (16, 200, "Too few shams"),
        (30, 200, "is too narrow for these data. Prefer"),
    ],
)
def test_the_verdict_follows_the_share_and_its_interval(
    fit, rejections, shams, verdict, monkeypatch
):
    p_values = np.where(np.arange(shams) < rejections, 0.01, 0.5)
    tests = {"statistic": 1.0, "p_value": p_values, "reason": ""}
    monkeypatch.setattr("fate.checks.placebo._test_shams", lambda *arguments: tests)
    assert verdict in words(fit.placebo(shams))


def test_the_summary_says_when_shams_keep_part_of_the_real_treatment(data, curves):
    data["site"] = np.arange(200) // 4
    between = data.groupby("site").A.transform("mean").var() / data.A.var()
    text = words(fate("Y ~ A", data, curves, cluster="site").placebo(2))
    assert f"{between:.0%} lies between the 50 clusters (site)" in text
    assert "whole cycle" in words(fate("Y ~ A", data, curves, serial=range(200)).placebo(2))


def test_it_follows_the_seed_and_not_the_rows_and_leaves_the_fit_alone(data, curves, capsys):
    table = data.assign(id=range(200), site=np.arange(200) // 4, Y=curves[0])
    options = {"id": "id", "cluster": "site"}
    fit = fate(FORMULA, table, **options, progress=True)
    before, shams = words(fit), fit.placebo(3).tidy()
    assert "Fitting models" in capsys.readouterr().err
    assert words(pickle.loads(pickle.dumps(fit))) == before
    pd.testing.assert_frame_equal(fate(FORMULA, table[::-1], **options).placebo(3).tidy(), shams)
    assert not fate(FORMULA, table, **options, seed=1).placebo(3).tidy().equals(shams)


def test_shams_do_not_repeat_the_fits_warnings(data, curves, recwarn):
    fate(FORMULA, data, curves, outcome_model=LinearRegression(), folds=1).placebo(2)
    assert len(recwarn) == 1


def test_workers_and_a_dask_cluster_give_the_serial_result(data, curves):
    fit = fate(FORMULA, data, curves, outcome_model=LinearRegression(), folds=2, draws=200)
    serial = fit.placebo(9).tidy()
    with joblib.parallel_config("threading"):
        assert fit.placebo(9, n_jobs=2).tidy().equals(serial)
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=False,
        protocol="tcp",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster), joblib.parallel_config("dask"):
        assert fit.placebo(9, n_jobs=-1).tidy().equals(serial)
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 0


def test_refusals(fit, data, curves):
    predictions = {0: np.zeros(curves.shape), 1: np.ones(curves.shape)}
    flexible = {"estimator": "or", "outcome_model": LinearRegression()}
    for refused, arguments, reason in (
        (fate("Y ~ 1", data, curves), {}, "needs a treatment"),
        (quiet(FORMULA, data, curves, outcome_model=predictions), {}, "made elsewhere"),
        (quiet(FORMULA, data, curves, **flexible), {}, "no valid variance"),
        (fit, {"shams": 0}, "shams=0"),
        (fit, {"n_jobs": 0}, "n_jobs=0"),
    ):
        with pytest.raises(FateError, match=reason):
            refused.placebo(**arguments)
