"""Each learner's bias, error, coverage and time, by the shape of the confounding."""

import time
from functools import partial

import numpy as np
from common import arguments, covers, print_header, print_row, rate, replicate, width
from designs import learnable, oblique, stepped

LEARNERS = {
    '`"ols"`, `"logit"`': ("ols", "logit"),
    '`"ridge"`, `"logit"`': ("ridge", "logit"),
    '`"forest"` for both': ("forest", "forest"),
    '`"boosting"` for both': ("boosting", "boosting"),
    '`"mlp"` for both': ("mlp", "mlp"),
    '`"fungcn"`, `"mlp"`': ("fungcn", "mlp"),
    "The stack": (["ols", "forest", "boosting", "mlp"], ["logit", "forest", "boosting", "mlp"]),
}
DESIGNS = {
    "smooth": partial(learnable, linear=False),
    "steps": stepped,
    "oblique": oblique,
    "linear": partial(learnable, linear=True),
}


def measure(design, outcome, propensity, rng, number):
    study = DESIGNS[design](rng)
    start = time.process_time()
    fit = study.fit(outcome_model=outcome, propensity_model=propensity, seed=number, progress=False)
    seconds = time.process_time() - start
    truth, band = study.true_values(fit), fit.conf_band()
    return {
        "error": fit.params.to_numpy() - truth,
        "covered": covers(band, truth).all(),
        "width": width(band),
        "seconds": seconds,
    }


def bias(errors):
    return np.abs(np.mean(list(errors), axis=0)).mean()


def rmse(errors):
    return np.sqrt(np.mean(np.square(list(errors))))


def row(name, runs):
    figures = f"{bias(runs.error):.3f}", f"{rmse(runs.error):.3f}", rate(runs.covered)
    print_row(name, len(runs), *figures, f"{runs.width.mean():.3f}", f"{runs.seconds.median():.1f}")


if __name__ == "__main__":
    options = arguments(__doc__, list(DESIGNS), replications=200)
    for design in options.tables:
        print_header("Models", "Replications", "Bias", "RMSE", "Coverage", "Width", "Seconds")
        for name, models in LEARNERS.items():
            if options.only in name:  # every learner sees the same data sets
                row(name, replicate(partial(measure, design, *models), design, options))
