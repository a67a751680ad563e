"""The times at which a survival curve is reported, and a classifier's periods."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.dummy import DummyClassifier

from tests.studies import quiet, words

SURV = "Surv(time, event) ~ A"


def two_arms(time, event):
    """Two arms with the same times."""
    arm = pd.DataFrame({"time": time, "event": event, "x": np.cos(np.arange(len(time)))})
    return pd.concat([arm.assign(A=0), arm.assign(A=1)], ignore_index=True)


def test_a_curve_runs_from_each_arms_fifth_event_until_one_has_under_ten_at_risk():
    data = two_arms(np.arange(1.0, 41), True)
    data["time"] += 2.5 * data.A
    assert list(quiet(SURV, data).grid[[0, -1]]) == [5 + 2.5, 31]


def test_it_needs_ten_clusters_at_risk_too():
    """Clusters of two: the tenth from the end has the times 41 and 42."""
    data = two_arms(np.arange(1.0, 61), True)
    assert quiet(SURV, data, cluster=data.index // 2).grid[-1] == 42


@pytest.mark.parametrize("distinct", [1000, 1001])
def test_over_a_thousand_distinct_times_are_rounded(distinct):
    data = {"time": np.arange(1.0, distinct + 10), "event": np.ones(distinct + 9)}
    fit = quiet("Surv(time, event) ~ 1", data, grid=[500], estimator="or")
    assert ("rounded up to 1,000" in words(fit)) == (distinct > 1000)


@pytest.fixture
def training_tables(monkeypatch):
    """The covariate x in each table of subject-periods that a `DummyClassifier` is fitted to."""
    tables, fit = [], DummyClassifier.fit

    def recorded(self, x, y, sample_weight=None):
        tables.append(np.asarray(x)[:, 0])
        return fit(self, x, y, sample_weight)

    monkeypatch.setattr(DummyClassifier, "fit", recorded)
    return tables


def with_classifier(events, censored_at=(), **settings):
    """An event at each of the times 1, 2, ..., and ten subjects who outlive them all."""
    time = np.r_[1 : events + 1, censored_at, [events + 1] * 10]
    data = two_arms(time, np.arange(len(time)) < events)
    model = DummyClassifier(**settings)
    return data, quiet(SURV + " | x", data, outcome_model=model, estimator="or", folds=1)


@pytest.mark.parametrize(("events", "periods"), [(19, 0), (20, 1), (39, 1), (40, 2), (200, 8)])
def test_a_classifier_has_a_period_for_twenty_events_up_to_eight(training_tables, events, periods):
    """With no period, a Cox model stands in."""
    data, _ = with_classifier(events)
    survivor = data.x.iloc[-1]
    assert sum(np.count_nonzero(x == survivor) for x in training_tables) == 2 * periods


def test_the_censored_count_in_a_period_if_they_saw_half_its_hazard(training_tables):
    """Survival falls to about 1/3, so half the hazard has passed at 0.58: the 13th event."""
    data, _ = with_classifier(20, censored_at=[11.5, 14.5])
    assert [x in training_tables[0] for x in data.x[20:22]] == [False, True]


def test_a_periods_probability_is_at_most_0_999():
    _, fit = with_classifier(20, strategy="constant", constant=1)
    assert_allclose(fit.arm(0).params.iloc[-1], 0.001)
