"""Studies with a few visits a subject, some missed, and drop-out."""

import numpy as np
import pandas as pd
from designs import Study
from scipy.special import expit

SHAPES = {
    "0.5 sin 2πt": lambda t: 0.5 * np.sin(2 * np.pi * t),
    "0.6 (1 - exp(-6t))": lambda t: 0.6 * (1 - np.exp(-6 * t)),
    "A peak of height 0.8 and SD 0.085": lambda t: 0.8 * np.exp(-(((t - 0.5) / 0.085) ** 2) / 2),
    "0.4 t": lambda t: 0.4 * t,
}
# The log odds of staying after a visit that lose about this share of the subjects by the end.
STAYING = {(5, "a third"): 2.23, (5, "half"): 1.55, (6, "a third"): 2.35, (6, "half"): 1.65}


def _subjects(rng, n, wrong):
    """A trial, or where the mean is wrong a cohort whose outcome bends with the confounder."""
    x = rng.uniform(-1.7, 1.7, (n, 1))
    a = rng.random((n, 1)) < expit((x - 0.8) * (wrong == "mean"))
    return x, a, x / 2 + (wrong == "mean") * (x**2 - 1) * 0.6


def _seen(rng, y, a, lost, one_arm):
    """A tenth of the later visits are missed. After each other one, a low value makes one leave."""
    came = rng.random(y.shape) < 0.9
    came[:, 0] = True
    odds = STAYING[y.shape[1], lost] + 0.6 * y
    stays = rng.random(y.shape) < np.where(a & one_arm, 1, expit(odds - 0.9 * one_arm))
    stayed = np.logical_and.accumulate(stays | ~came, axis=1)
    return came & np.column_stack([np.ones(len(y), bool), stayed[:, :-1]])


def schedule(rng, n, lost="a third", wrong=None, one_arm=False):
    """Five visits. The covariance is wrong where a control's value follows the last one's size."""
    t, (x, a, signal) = np.linspace(0, 1, 5), _subjects(rng, n, wrong)
    noise = rng.multivariate_normal(0 * t, 0.3 + 0.7 * 0.6 ** np.abs(4 * (t - t[:, None])), n)
    if wrong == "covariance":
        noise[:, 1:] += ~a * (np.abs(noise[:, :-1]) - np.sqrt(2 / np.pi)) * 1.5
    y = signal * (1 + t) + a * t / 2 + noise
    y[~_seen(rng, y, a, lost, one_arm)] = np.nan
    data = pd.DataFrame({"x": x[:, 0], "A": a[:, 0]})
    return Study("Y ~ A | x", data, y, lambda index: index["time"] / 2, {"grid": t})


def _long(x, a, t, y, seen, effect):
    data = pd.DataFrame({"id": np.arange(len(x)), "x": x[:, 0], "A": a[:, 0]})
    curves = pd.DataFrame({"id": np.nonzero(seen)[0], "t": t[seen], "Y": y[seen]})
    options = {"id": "id", "time": "t", "grid": np.linspace(0.05, 0.95, 37)}
    return Study("Y ~ A | x", data, curves, lambda index: effect(index["time"].to_numpy()), options)


def irregular(rng, n, lost="a third", wrong=None, one_arm=False):
    """A visit in each sixth, and a random level and slope. Controls may have a wave too."""
    t, (x, a, signal) = (np.arange(6) + rng.random((n, 6))) / 6, _subjects(rng, n, wrong)
    level, slope, wave = rng.normal(size=(3, n, 1))
    own = (
        0.7 * level + 0.7 * slope * t + (wrong == "covariance") * ~a * wave * np.cos(3 * np.pi * t)
    )
    effect = SHAPES["0.6 (1 - exp(-6t))"]
    y = signal * (1 + t) + a * effect(t) + own + 0.45 * rng.normal(size=t.shape)
    return _long(x, a, t, y, _seen(rng, y, a, lost, one_arm), effect)


def shaped(rng, effect):
    """300 subjects with six visits at random, a random level, slope and bend, and a confounder."""
    x, t = rng.uniform(-1.7, 1.7, (300, 1)), np.sort(rng.random((300, 6)))
    a, (level, slope, bend) = rng.random((300, 1)) < expit(0.6 * x), rng.normal(size=(3, 300, 1))
    own = 0.7 * level + 0.7 * slope * (t - 0.5) + 0.3 * bend * np.cos(2 * np.pi * t)
    y = x * (1 + t) / 2 + np.sin(3 * t) + a * effect(t) + own + 0.45 * rng.normal(size=t.shape)
    return _long(x, a, t, y, np.ones(t.shape, bool), effect)
