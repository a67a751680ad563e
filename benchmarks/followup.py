"""Follow-up studies: fate's band beside a mixed model's, on the same data."""

from functools import partial

import numpy as np
from common import arguments, covers, print_header, print_row, rate, replicate, width
from followup_studies import SHAPES, irregular, schedule, shaped
from mixed_models import mmrm, spline_model

SLOW_REPLICATIONS = 40  # MixedLM takes seconds a fit, so it gets only the first ones
CASES = {
    "n = 100, a third lost": {"n": 100},
    "n = 100, half lost": {"n": 100, "lost": "half"},
    "n = 1,000, a third lost": {"n": 1000},
    "n = 1,000, half lost": {"n": 1000, "lost": "half"},
    "n = 1,000, only controls leave": {"n": 1000, "one_arm": True},
    "n = 1,000, the mean is wrong": {"n": 1000, "wrong": "mean"},
    "n = 1,000, the covariance is wrong": {"n": 1000, "wrong": "covariance"},
}


def measure(design, model, rng, number):
    study = design(rng)
    fit = study.fit(seed=number)
    truth, band = study.true_values(fit), fit.conf_band()
    row = {"covered": covers(band, truth).all(), "width": width(band)}
    if model is mmrm or (model and number % 10**5 < SLOW_REPLICATIONS):
        theirs = model(study)[np.isin(study.options["grid"], fit.grid)]
        row |= {"theirs": covers(theirs, truth).all(), "their_width": width(theirs)}
    return row


def beside(design, model, options):
    print_header("Design", "Coverage", "Mean width", "Over the model's", "The model's coverage")
    for name, case in CASES.items():
        if options.only in name:
            runs = replicate(partial(measure, partial(design, **case), model), name, options)
            both = runs.dropna()
            relative = both.width.mean() / both.their_width.mean()
            theirs = rate(both.theirs.astype(bool))
            print_row(
                name, rate(runs.covered), f"{runs.width.mean():.2f}", f"{relative:.2f}", theirs
            )


def shapes_table(options):
    print_header("Effect", "Coverage", "Mean width")
    for name, effect in SHAPES.items():
        if options.only in name:
            runs = replicate(partial(measure, partial(shaped, effect=effect), None), name, options)
            print_row(name, rate(runs.covered), f"{runs.width.mean():.2f}")


TABLES = {
    "schedule": partial(beside, schedule, mmrm),
    "irregular": partial(beside, irregular, spline_model),
    "shapes": shapes_table,
}

if __name__ == "__main__":
    chosen = arguments(__doc__, TABLES, replications=1000)
    for table in chosen.tables:
        TABLES[table](chosen)
