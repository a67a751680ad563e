"""The Cox model on a named learner's hazard, against a known truth."""

import numpy as np
import pandas as pd
import pytest

from fate.designs.survival.cox import CumulativeHazard
from tests.studies import quiet

TIMES = np.array([1.0, 2, 3])


@pytest.fixture(scope="module")
def cohort():
    """A wave in x, too fast for a slope or a few steps to follow, raises the hazard."""
    rng, n = np.random.default_rng(0), 4000
    data = pd.DataFrame({"x": rng.uniform(0, 1, n), "A": rng.integers(2, size=n)})
    data["hazard"] = 0.3 * np.exp(np.sin(4000 * data.x))
    life = np.ceil(rng.exponential(1 / data.hazard) * 10) / 10
    return data.assign(time=life.clip(max=4), event=life <= 4)


def test_it_undoes_the_learners_shrinkage(cohort, monkeypatch):
    def shrunk(learner, task, exits, arm, steps):
        """The true log hazard, at a third of its size."""
        return cohort[["hazard"]].to_numpy() ** (1 / 3), steps.cumsum()[None], None

    monkeypatch.setattr("fate.designs.survival.models._hazard_by_periods", shrunk)
    fit = quiet("Surv(time, event) ~ A | x", cohort, outcome_model="boosting", grid=TIMES)
    fitted = fit._fit.first[0]
    assert isinstance(fitted.models.event, CumulativeHazard)
    grid = fitted.outcome.knots
    survival = fitted.models.event.survival(1, slice(None))[:, 1:]
    error = survival - np.exp(-np.outer(cohort.hazard, grid))
    assert np.sqrt(np.mean(error**2)) < 0.03  # the truth's own spread is about 0.2
