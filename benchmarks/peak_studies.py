"""The confidence set for a peak's time: simulated shapes, and a known peak on real curves."""

from functools import partial

import numpy as np
import pandas as pd
from common import print_header, print_row, rate, replicate
from real_studies import randomised, responsiveness

from fate import fate
from fate.datasets import load_bike

TIMES = np.linspace(0, 1, 101)


def _bump(centre, width=0.12):
    return np.exp(-(((TIMES - centre) / width) ** 2) / 2)


def simulated(truth, rng, n=100, rough=False):
    """The noise has unit variance, and is smooth or white."""
    frequencies = np.arange(8)[:, None] * np.pi * TIMES
    waves = np.vstack([np.cos(frequencies), np.sin(frequencies)]) / np.sqrt(8)
    noise = rng.normal(size=(n, len(TIMES))) if rough else rng.normal(size=(n, 16)) @ waves
    people = pd.DataFrame({"A": randomised(rng, n)})
    return fate("Y ~ A", people, np.outer(people.A, truth) + noise, grid=TIMES), truth


def rentals(rng, n=120):
    """Some days are drawn, and half of them get a rise that peaks at 15:00."""
    days, curves = load_bike()
    rows, hours = rng.choice(len(days), n, replace=False), np.arange(24)
    days, truth = days.iloc[rows].reset_index(), 80 * np.exp(-(((hours - 15) / 4) ** 2) / 2)
    days["A"] = randomised(rng, n)
    y = curves.data_matrix[rows, :, 0] + np.outer(days.A * responsiveness(rng, n), truth)
    return fate("Y ~ A | workingday + temp", days, y, grid=hours), truth


DESIGNS = {
    "One peak": partial(simulated, _bump(0.4)),
    "One peak, white noise": partial(simulated, _bump(0.4), rough=True),
    "One peak, n = 12": partial(simulated, 3 * _bump(0.4), n=12),
    "Two nearly equal peaks": partial(simulated, _bump(0.25, 0.08) + 0.95 * _bump(0.7, 0.08)),
    "A plateau": partial(simulated, np.minimum(2 * _bump(0.5, 0.17), 1) - abs(TIMES - 0.31) / 1e3),
    "Bike rentals, a sham and a known peak": rentals,
}


def _peak(design, rng, number):
    fit, truth = design(rng)
    (peak,), time = fit.peak().itertuples(), fit.grid[truth.argmax()]
    return {
        "time": peak.time_low <= time <= peak.time_high,
        "length": (peak.time_high - peak.time_low) / np.ptp(fit.grid),
        "height": peak.conf_low <= truth.max() <= peak.conf_high,
    }


def peaks_table(options):
    print_header("Design", "Holds the time", "Median share of the times", "Holds the height")
    for name, design in DESIGNS.items():
        if options.only in name:
            runs = replicate(partial(_peak, design), name, options)
            print_row(name, rate(runs.time), f"{runs.length.median():.2f}", rate(runs.height))
