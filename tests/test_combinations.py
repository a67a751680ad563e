"""Random calls of every design obey the estimator's laws, and can be printed and plotted."""

import os
import pickle
import warnings
from contextlib import suppress
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from fate import FateError, FateWarning, compare
from tests.random_calls import DESIGNS, GAPS, REGIONS, draw
from tests.studies import words

ROUNDS = int(os.environ.get("FATE_COMBINATIONS", 1))


def numbers(table):
    assert np.isfinite(table.select_dtypes("number").to_numpy(dtype=float)).all()


def checked(estimate):
    assert np.isfinite(estimate.params).all()
    estimate.summary().as_latex()
    estimate.summary().as_html()
    assert np.isfinite(estimate.bse).all()
    numbers(estimate.tidy())
    assert 0 < estimate.test("l2").pvalue <= 1


BANDS = ("multiplier", "fast-fair", "gp-quantile")
QUESTIONS = [
    lambda fit: checked(fit.arm(1) - fit.arm(0)),
    lambda fit: checked(fit.by("g")),
    lambda fit: checked(fit.project("x + g")),
    lambda fit: checked(fit.cumulative()),
    lambda fit: checked(100 * (1 - fit.ratio())),
    lambda fit: checked(fit / fit.average()),
    lambda fit: checked(fit.arm(1)),
    lambda fit: repr(fit.tipping()),
    lambda fit: checked(fit.window(0.2, 0.8).average()),
    lambda fit: checked(pickle.loads(pickle.dumps(fit))),
    lambda fit: [numbers(fit.conf_band(method=band)) for band in BANDS],
    lambda fit: numbers(fit.intervalwise_pvalues().to_frame()),
    lambda fit: (numbers(fit.balance().tidy()), repr(fit.balance())),
    lambda fit: repr(fit.diagnostics()),
    lambda fit: (numbers(fit.sensitivity().tidy()), repr(fit.sensitivity(benchmark="x"))),
    lambda fit: (fit.curves, fit.smoothing, fit.to_fdata(), fit.propensity, fit.outcome_fit),
    lambda fit: fit.propensity_fit.summary(),
    lambda fit: (compare(fit, fit.window(0, 0.7)), fit.test_equal()),
    lambda fit: checked(fit.coefficients()),
    lambda fit: checked(fit - fit.window(fit.grid[0], fit.grid[0])),
    lambda fit: repr(fit.placebo(2)),
    lambda fit: (checked(fit.survival()), checked(fit.composite(0)), fit.survival().table()),
]
PLOTS = ["effect", "pvalues", "arms", "curves", "overlap", "balance", "attendance", "surface"]


def assert_close(fit, other, expected, law, errors=0.02):
    """To so many standard errors, since the mixed model's iterations stop early."""
    assert len(other.params) == len(fit.params), law
    tolerance = errors * fit.bse.to_numpy() + 1e-9
    assert (abs(other.params.to_numpy() - expected) <= tolerance).all(), law
    assert (abs(other.bse.to_numpy() - fit.bse.to_numpy()) <= tolerance).all(), law
    np.testing.assert_allclose(other.df, fit.df, 0.02, err_msg=law)


def check_laws(call, fit):
    models = [value for name, value in call.options.items() if name.endswith("_model")]
    built_in = all(model in ("ancova", "logit", "probit") for model in models)
    takes_shifts = built_in and call.left in ("Y", "Y + W")
    factor = np.where(fit.tidy().get("outcome", "Y") == "W", 2, 1)

    same = replace(call, shuffled=True)
    if built_in:
        same = same.changed(x=1000 * call.people.x, g=pd.Categorical(call.people.g, REGIONS[::-1]))
    shift = 50 * takes_shifts
    expected = fit.params + shift * factor * (call.treatment == "1")
    law = "shifting the outcome, relevelling, rescaling and shuffling"
    assert_close(fit, replace(same, y=call.y + shift).fit(), expected, law)

    if takes_shifts and call.treatment == "A":
        moved = replace(call, y=call.y + 3 * (call.people[["A"]].to_numpy() > 0)).fit()
        # A long schedule's working covariance is scaled by the spread of all arms together.
        errors = 0.2 if "earlier outcomes" in words(fit) and call.y.shape[1] > 16 else 0.02
        assert_close(fit, moved, fit.params + 3 * factor, "adding a constant to an arm", errors)
    if built_in and call.treatment == "A" and call.people.A.max() == 1:
        estimand = call.options.get("estimand", "ate")
        options = {"control": 1, "estimand": {"att": "atc", "atc": "att"}.get(estimand, estimand)}
        swapped = replace(call, options=call.options | options).fit()
        assert_close(fit, swapped, -fit.params, "swapping the arms")


def check(call, rng):
    """Whether it was fitted. Whatever is not must be refused with a `FateError`."""
    try:
        fit = call.fit()
    except FateError:
        return False
    fit.summary().as_latex(), fit.summary().as_html(), fit.table().as_csv(), fit.plot()
    if "Point estimate only" not in repr(fit):
        checked(fit)
        check_laws(call, fit)
    for question in [*rng.choice(QUESTIONS, 3), lambda fit: fit.plot(str(rng.choice(PLOTS)))]:
        with suppress(FateError):
            question(fit)
    plt.close("all")
    return True


@pytest.mark.parametrize("repeat", range(ROUNDS))
@pytest.mark.parametrize("design", DESIGNS)
def test_random_calls(design, repeat):
    fitted = []
    for number, gaps in enumerate(GAPS):
        rng = np.random.default_rng([repeat, DESIGNS.index(design), number])
        call = draw(rng, design, gaps)
        try:
            with warnings.catch_warnings(action="ignore", category=FateWarning):
                fitted.append(check(call, rng))
        except Exception as error:
            error.add_note(repr(call))
            raise
    assert np.mean(fitted) > 0.5  # refusing them would not do
