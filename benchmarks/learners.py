"""Each learner's bias, error, coverage and time, on non-linear and on linear confounding."""

from __future__ import annotations

import time
from functools import partial

import numpy as np
from common import arguments, covers, print_header, print_row, rate, replicate
from designs import learnable

LEARNERS = {
    '`"ols"`, `"logit"`': ("ols", "logit"),
    '`"ridge"`, `"logit"`': ("ridge", "logit"),
    '`"forest"` for both': ("forest", "forest"),
    '`"boosting"` for both': ("boosting", "boosting"),
    '`"mlp"` for both': ("mlp", "mlp"),
    '`"fungcn"`, `"mlp"`': ("fungcn", "mlp"),
    "The stack": (["ols", "forest", "boosting", "mlp"], ["logit", "forest", "boosting", "mlp"]),
}


def measure(linear, outcome, propensity, rng, number):
    study = learnable(rng, linear)
    start = time.process_time()
    fit = study.fit(outcome_model=outcome, propensity_model=propensity, seed=number, progress=False)
    seconds = time.process_time() - start
    truth = study.true_values(fit)
    error = fit.params.to_numpy() - truth
    reference = study.fit(seed=number).params.to_numpy() - truth
    covered = covers(fit.conf_band(), truth).all()
    return {"error": error, "ols": reference, "covered": covered, "seconds": seconds}


def bias(errors):
    return np.abs(np.mean(list(errors), axis=0)).mean()


def rmse(errors):
    return np.sqrt(np.mean(np.square(list(errors))))


def table(linear, options):
    print_header(
        "Models", "Replications", "Bias", "Of OLS's", "RMSE", "Of OLS's", "Coverage", "Seconds"
    )
    for name, models in LEARNERS.items():
        if options.only in name:
            # Every learner sees the same data sets.
            runs = replicate(
                partial(measure, linear, *models),
                f"linear={linear}",
                options,
            )
            print_row(
                name,
                len(runs),
                f"{bias(runs.error):.3f}",
                f"{bias(runs.error) / bias(runs.ols):.2f}",
                f"{rmse(runs.error):.3f}",
                f"{rmse(runs.error) / rmse(runs.ols):.2f}",
                rate(runs.covered),
                f"{runs.seconds.median():.2f}",
            )


if __name__ == "__main__":
    chosen = arguments(__doc__, ["nonlinear", "linear"], replications=200)
    for design in chosen.tables:
        table(design == "linear", chosen)
