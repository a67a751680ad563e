"""The allowance for few events, against exact limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from fate import fate
from fate.inference.few_events import FewEvents
from tests.studies import quiet


def cohort(events, n=200):
    """The events come at 1, 2, ..., and everybody else is followed to 10."""
    time = np.r_[1 : events + 1, [10] * (n - events)]
    return fate("Surv(time, event) ~ 1", {"time": time, "event": time < 10}, grid=[0.5, 9])


@pytest.mark.parametrize("events", [1, 2, 4])
@pytest.mark.parametrize("alpha", [0.05, 0.003])
def test_the_limit_of_a_small_risk_is_near_clopper_and_pearsons(events, alpha):
    limits = (1 - cohort(events)).conf_int(alpha)
    exact = [stats.binomtest(k, 200).proportion_ci(1 - alpha) for k in (0, events)]
    assert limits.upper[9] == pytest.approx(exact[1].high, rel=0.2)
    assert 1 <= limits.upper[0.5] / exact[0].high < 1.4
    assert limits.lower[9] <= exact[1].low


def test_a_plateau_with_few_left_has_wilsons_limit_for_those_few():
    time = np.r_[[1] * 500, [2] * 497, [9] * 3]
    table = quiet("Surv(time, event) ~ 1", {"time": time, "event": time == 1}).tidy()
    wilson = stats.binomtest(3, 3).proportion_ci(method="wilson").low
    assert table.conf_low.iloc[-1] == pytest.approx(0.5 * wilson, rel=0.02)
    assert table.conf_high.iloc[-1] < 0.54
    assert table.std_error.iloc[-1] == pytest.approx(table.std_error.iloc[1])


def test_an_area_has_the_plateaus_allowance_too():
    time = np.r_[[1] * 500, [2] * 497, [100] * 3]
    fit = quiet("Surv(time, event) ~ 1", {"time": time, "event": time == 1}, grid=[2, 50, 100])
    plateau = fit.average(2, 100).conf_int()
    assert_allclose(plateau.lower, fit.conf_int().lower[50], atol=0.07)


@pytest.mark.parametrize("change", [lambda x: x, lambda x: 1 - x, lambda x: (1 - x).log().exp()])
def test_a_test_rejects_just_beyond_the_limits(change):
    estimate = change(cohort(3).window(9, 9))
    for limit in estimate.conf_int().iloc[0]:
        if 0 < limit < 1:
            assert estimate.test(null=limit).pvalue == pytest.approx(0.05)


def test_after_a_logarithm_the_allowance_is_the_logarithm_of_the_allowance():
    few = FewEvents.of(np.array([[0.8], [-0.2]]), np.array([[4.0], [4.0]])).scaled(1 / 0.2)
    se = np.array([1e-9])
    widened = [few.of_logarithm().widened(z * se, se).item() for z in (2, -2)]
    assert_allclose(widened, np.log([0.6 / 0.2, 0.1 / 0.2]), 1e-6)
