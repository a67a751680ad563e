"""Doses, stratified surveys, series and surfaces."""

from functools import partial

import numpy as np
import pandas as pd
from designs import Study, covariates, noise
from scipy import ndimage, signal
from scipy.special import expit

TIMES = np.linspace(0, 1, 20)
EFFECT = np.sin(2 * np.pi * TIMES) / 2


def dose(rng, wrong=None, bent=False):
    """n = 300. The confounder moves both the dose and the outcome."""
    x = rng.uniform(-1.7, 1.7, 300)
    d = 3 + 0.6 * x + rng.normal(size=300)
    shape = np.tanh((d - 3) / 1.5) * 1.5 if bent else d
    y = np.outer(x, 1 + TIMES) + np.outer(shape, EFFECT) + noise(rng, 300, TIMES)
    data = pd.DataFrame({"x": x, "d": d})
    if not bent:
        return Study(
            f"Y ~ dose(d) | {covariates(wrong)}", data, y, lambda _: EFFECT, {"grid": TIMES}
        )

    def truth(index):
        return np.tanh((index["contrast"] - 3) / 1.5) * 1.5 * np.sin(2 * np.pi * index["time"]) / 2

    return Study("Y ~ dose(d, df=4) | x", data, y, truth, {"grid": TIMES, "control": 3})


def survey(rng):
    """15 strata of two clusters of 30, with unequal weights. The effect differs between strata."""
    stratum, cluster = np.arange(900) // 60, np.arange(900) // 30
    x, fixed = rng.normal(size=900), np.linspace(-1, 1, 15)[stratum]
    a, weights = rng.random(900) < expit(0.6 * x), rng.uniform(1, 3, 900)
    effects = EFFECT + fixed[:, None] + noise(rng, 30, TIMES)[cluster] / 3
    y = (
        x[:, None]
        + a[:, None] * effects
        + noise(rng, 30, TIMES)[cluster] / 2
        + noise(rng, 900, TIMES)
    )
    options = {"grid": TIMES, "strata": stratum, "cluster": cluster % 2, "weights": weights}
    return Study("Y ~ A | x", pd.DataFrame({"x": x, "A": a}), y, lambda _: EFFECT, options)


def series(rng, rho):
    """365 days. The treatment and the noise both have autocorrelation `rho`."""
    x, shocks = rng.normal(size=365), noise(rng, 465, TIMES)
    errors = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks, axis=0)[100:]
    # A day keeps the last one's treatment with probability rho, and else draws its own.
    drawn = np.maximum.accumulate(np.arange(365) * (rng.random(365) >= rho))
    a = (rng.random(365) < 0.5)[drawn]
    data = pd.DataFrame({"x": x, "A": a, "day": np.arange(365)})
    y = x[:, None] + np.outer(a, EFFECT) + errors
    return Study("Y ~ A | x", data, y, lambda _: EFFECT, {"grid": TIMES, "serial": "day"})


def surface(rng):
    """200 images of 32 × 32, with smooth noise and a round effect."""
    x, side = rng.normal(size=200), np.linspace(-1, 1, 32)
    a, effect = rng.random(200) < expit(0.6 * x), np.exp(-4 * (side[:, None] ** 2 + side**2))
    errors = 7 * ndimage.gaussian_filter(rng.normal(size=(200, 32, 32)), (0, 2, 2), mode="wrap")
    y = x[:, None, None] + a[:, None, None] * effect + errors
    data = pd.DataFrame({"x": x, "A": a})
    return Study("Y ~ A | x", data, y, lambda _: effect.ravel(), {"grid": (side, side)})


DESIGNS = {
    "A linear dose, outcome model wrong": partial(dose, wrong="outcome"),
    "A linear dose, dose model wrong": partial(dose, wrong="weights"),
    "A bent dose, `df=4`": partial(dose, bent=True),
    "15 strata of two clusters": survey,
    "365 days, autocorrelation 0.5": partial(series, rho=0.5),
    "365 days, autocorrelation 0.8": partial(series, rho=0.8),
    "A 32 × 32 surface": surface,
}
