"""Simulated studies with a known effect. Each takes a random generator and returns a `Study`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from fate import Estimate, fate
from fate.datasets import simulate_linear


@dataclass
class Study:
    formula: str
    data: pd.DataFrame
    curves: Any
    truth: Callable[[pd.DataFrame], Any]  # from the index of `params`, as a table, to true values
    options: dict[str, Any] = field(default_factory=dict)
    derive: Callable[[Any], Estimate] = lambda fit: fit
    band: dict[str, Any] = field(default_factory=dict)  # arguments of conf_band

    def fit(self, **options: Any) -> Estimate:
        return self.derive(fate(self.formula, self.data, self.curves, **self.options | options))

    def true_values(self, estimate: Estimate) -> np.ndarray:
        index = estimate.params.index.to_frame(index=False)
        return np.broadcast_to(np.asarray(self.truth(index), dtype=float), len(index))


def noise(rng, n, t, kind="smooth"):
    """Unit variance at every time."""
    if kind == "white":
        return rng.normal(size=(n, len(t)))
    k = np.arange(1, 5)[:, None]
    size = 1 / k / np.sqrt((1 / k**2).sum())
    basis = np.vstack([size * np.sin(np.pi * k * t), size * np.cos(np.pi * k * t)])
    smooth = rng.normal(size=(n, len(basis))) @ basis
    if kind == "skewed":  # log-normal, with a skewness of 2.9
        return (np.exp(0.7 * smooth) - np.exp(0.245)) / np.sqrt((np.exp(0.49) - 1) * np.exp(0.49))
    return smooth


def covariates(wrong):
    return {None: "x", "outcome": "1 | x", "weights": "x | 1"}[wrong]


def paper(rng, kind):
    """The explicit design of Testa et al.: n = 1,000, 100 times, five covariates."""
    made = simulate_linear(1000, noise=kind, seed=int(rng.integers(2**31)))
    return Study("Y ~ A | x1 + x2 + x3 + x4 + x5", made.data, made.curves, lambda _: made.truth)


def one_confounder(rng, wrong=None, **options):
    """n = 1,000 and 20 times. A model is made wrong by leaving the confounder out of it."""
    t, x = np.linspace(0, 1, 20), rng.uniform(-1.7, 1.7, 1000)
    a = rng.random(1000) < expit(x)
    y = np.outer(x, 1 + 2 * t) + np.outer(a, np.sin(2 * np.pi * t)) + noise(rng, 1000, t)
    data = pd.DataFrame({"x": x, "A": a})
    return Study(
        f"Y ~ A | {covariates(wrong)}", data, y, _of_time(SHAPES["sine"]), {"grid": t, **options}
    )


SHAPES = {
    "sine": lambda t: np.sin(2 * np.pi * t),
    "peak": lambda t: np.exp(-(((t - 0.4) / 0.06) ** 2) / 2),
    "plateau": lambda t: 1 - np.exp(-6 * t),
    "jumps": lambda t: 1.0 * (t < 1 / 3) - 1.0 * (t > 2 / 3),
    "none": lambda t: 0 * t,
    "late": lambda t: 2 * np.maximum(t - 0.5, 0),
}


def _of_time(shape):
    return lambda index: shape(index["time"].to_numpy())


def dense(rng, n, kind="smooth", shape="sine", intercept=0.0, slope=0.6):
    """50 times and three normal covariates, of which two confound."""
    t, x = np.linspace(0, 1, 50), rng.normal(size=(n, 3))
    a = rng.random(n) < expit(intercept + slope * (x[:, 0] - x[:, 1] / 2))
    base = x @ np.array([1 + t, np.cos(3 * t), 0.5 + 0 * t]) / 2
    data = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(A=a)
    effect = SHAPES[shape](t)
    if kind == "binary":  # a latent curve above zero
        y = base + np.outer(a, effect / 2) + noise(rng, n, t) > 0
        spread = np.sqrt(1 + ((1 + t) ** 2 + np.cos(3 * t) ** 2 + 0.25) / 4)
        effect = ndtr(effect / 2 / spread) - 0.5
    else:
        y = base + np.outer(a, effect) + noise(rng, n, t, kind)
    return Study("Y ~ A | x1 + x2 + x3", data, y, lambda _: effect, {"grid": t})


def sparse(rng, n=1000, visits="waves", shape="sine", attendance=False, wrong=None, **options):
    """Eight visits a subject, a random level and slope, and noise of standard deviation 0.5."""
    x = rng.uniform(-1.7, 1.7, (n, 1))
    a = rng.random((n, 1)) < expit(x)
    t = rng.random((n, 8))
    t = (np.arange(8) + t) / 8 if visits == "waves" else t
    level, tilt = rng.normal(size=(2, n, 1)) / 2
    # The effect grows with x, so the people who attend are not the population.
    effect = SHAPES[shape](t) + x * attendance
    y = x * (1 + 2 * t) + a * effect + level + tilt * t + rng.normal(size=(n, 8)) / 2
    came = rng.random((n, 8)) < (expit(0.8 + 0.8 * x - 0.5 * a) if attendance else 1)
    who = np.nonzero(came)[0]
    curves = pd.DataFrame({"id": who, "t": t[came], "Y": y[came]})
    data = pd.DataFrame({"id": np.arange(n), "x": x[:, 0], "A": a[:, 0]})
    options = {"id": "id", "time": "t", "grid": np.linspace(0.1, 0.9, 41), **options}
    return Study(f"Y ~ A | {covariates(wrong)}", data, curves, _of_time(SHAPES[shape]), options)


def waves(rng, leaving, wrong=None, early=False, **options):
    """n = 2,000 and eight waves, with staying that depends on the covariate or the last value."""
    n, t = 2000, np.linspace(0, 1, 8)
    x = rng.uniform(-1.7, 1.7, n)
    a = rng.random(n) < expit(x)
    error = rng.normal(size=(n, 8)) @ np.linalg.cholesky(0.8 ** np.abs(7 * (t - t[:, None]))).T
    effect = 2 * SHAPES["plateau"](t) if early else t  # an early effect parts the arms' drop-out
    y = np.outer(x, 0.5 + t / 2) + np.outer(a, effect) + error
    index = y[:, :-1] if leaving == "history" else (x - a / 2)[:, None]
    stays = np.logical_and.accumulate(rng.random((n, 7)) < expit(2.2 + 0.6 * index), axis=1)
    y[:, 1:][~stays] = np.nan
    data = pd.DataFrame({"x": x, "A": a})
    return Study(f"Y ~ A | {covariates(wrong)}", data, y, lambda _: effect, {"grid": t, **options})


def _population(rng, n):
    t, x, g = np.linspace(0, 1, 30), rng.uniform(-1.7, 1.7, n), rng.integers(3, size=n)
    return t, x, g, np.outer(x, 1 + t) + noise(rng, n, t)


def tilted(rng, estimand):
    """The effect is sin(2πt) + x t, so each estimand has its own truth."""
    t, x, _, y = _population(rng, 1000)
    a = rng.random(1000) < expit(x - 0.5)
    y += a[:, None] * (SHAPES["sine"](t) + np.outer(x, t))
    fine = np.linspace(-1.7, 1.7, 20001)
    p = expit(fine - 0.5)
    mean = np.average(
        fine, weights={"ate": p**0, "att": p, "atc": 1 - p, "overlap": p * (1 - p)}[estimand]
    )
    data, options = pd.DataFrame({"x": x, "A": a}), {"grid": t, "estimand": estimand}
    return Study("Y ~ A | x", data, y, lambda _: SHAPES["sine"](t) + mean * t, options)


def three_arms(rng):
    t, x, _, y = _population(rng, 1000)
    a = (np.outer(x, [0, 0.6, -0.6]) + rng.gumbel(size=(1000, 3))).argmax(axis=1)
    y += a[:, None] * (t + np.outer(x, t) / 2)
    return Study(
        "Y ~ A | x",
        pd.DataFrame({"x": x, "A": a}),
        y,
        lambda i: i["contrast"] * i["time"],
        {"grid": t},
    )


def clustered(rng, between):
    """30 clusters of 5 to 80 subjects that share noise, and differ in their effect."""
    c = np.repeat(np.arange(30), np.geomspace(5, 80, 30).astype(int))
    t, x, _, y = _population(rng, len(c))
    a = rng.permutation(30)[c] < 15 if between else rng.random(len(c)) < expit(x)
    y += noise(rng, 30, t)[c] / 2 + a[:, None] * (t + noise(rng, 30, t)[c] / 3)
    data = pd.DataFrame({"x": x, "A": a, "c": c})
    return Study("Y ~ A | x", data, y, lambda _: t, {"grid": t, "cluster": "c"})


def surveyed(rng):
    """Sampling depends on the arm and on an unrecorded variable that changes the effect."""
    t, x, _, y = _population(rng, 2500)
    hidden, a = rng.uniform(-1.7, 1.7, 2500), rng.random(2500) < expit(x)
    y += a[:, None] * (t + hidden[:, None])
    probability = expit(0.8 * hidden + 0.4 * a - 0.6)
    data, seen = (
        pd.DataFrame({"x": x, "A": a, "w": 1 / probability}),
        rng.random(2500) < probability,
    )
    return Study("Y ~ A | x", data[seen], y[seen], lambda _: t, {"grid": t, "weights": "w"})


def subgroups(rng, project=False):
    t, x, g, y = _population(rng, 1000)
    a = rng.random(1000) < expit(x + (g - 1) / 2)
    y += g[:, None] + a[:, None] * (np.outer(g, t) + x[:, None] / 2)
    data = pd.DataFrame({"x": x, "g": g, "A": a})
    if project:

        def truth(i):
            return (i["term"] == "g") * i["time"] + (i["term"] == "x") / 2

        return Study("Y ~ A | x + g", data, y, truth, {"grid": t}, lambda f: f.project("x + g"))
    return Study(
        "Y ~ A | x + g", data, y, lambda i: i["group"] * i["time"], {"grid": t}, lambda f: f.by("g")
    )


def learnable(rng, linear):
    """n = 2,000 and 30 times. The confounding is linear, or a square, a sine and a product."""
    t, x = np.linspace(0, 1, 30), rng.uniform(-1.7, 1.7, (2000, 4))
    first = x[:, 0] if linear else x[:, 0] ** 2 - 0.96
    second = x[:, 1] if linear else np.sin(2 * x[:, 1]) + x[:, 1] * x[:, 2] / 2
    a = rng.random(2000) < expit(0.8 * first + 0.5 * second + 0.3 * x[:, 3])
    y = np.outer(first, 1 + t) + np.outer(second, np.cos(2 * t)) + x[:, 3:] / 2
    y += np.outer(a, SHAPES["sine"](t)) + noise(rng, 2000, t)
    data = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4"]).assign(A=a)
    return Study("Y ~ A | x1 + x2 + x3 + x4", data, y, _of_time(SHAPES["sine"]), {"grid": t})


def oblique(rng):
    """The same size. A wave and a bump, each in three covariates, which no pairs describe."""
    t, x = np.linspace(0, 1, 30), rng.normal(size=(2000, 5))
    first = np.sin(1.2 * (x[:, 0] + x[:, 1] - x[:, 2] / 2))
    second = 2.5 * np.exp(-(x[:, 1:4] ** 2).sum(axis=1) / 3) - 1.1
    a = rng.random(2000) < expit(0.8 * first + 0.8 * second)
    y = np.outer(first, 1 + t) + np.outer(second, np.cos(2 * t)) + x[:, 4:] / 2
    y += np.outer(a, SHAPES["sine"](t)) + noise(rng, 2000, t)
    data = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4", "x5"]).assign(A=a)
    return Study("Y ~ A | x1 + x2 + x3 + x4 + x5", data, y, _of_time(SHAPES["sine"]), {"grid": t})


def stepped(rng):
    """The same size. Two thresholds, a corner, and a slope and an effect that depend on a group."""
    t, x = np.linspace(0, 1, 30), rng.uniform(-1.7, 1.7, (2000, 5))
    group = rng.random(2000) < 0.5
    first = 1.5 * (x[:, 0] > 0.5) - (x[:, 1] < -0.8)
    second = 1.5 * ((x[:, 1] > 0) & (x[:, 2] > 0)) + x[:, 3] * (group - 0.5)
    a = rng.random(2000) < expit(0.8 * first + 0.7 * second - 0.5)
    y = np.outer(first, 1 + t) + np.outer(second, np.cos(2 * t)) + x[:, 4:] / 2
    y += np.outer(a * (0.5 + group), SHAPES["sine"](t)) + noise(rng, 2000, t)
    data = pd.DataFrame(x, columns=["x1", "x2", "x3", "x4", "x5"]).assign(A=a, group=group)
    formula = "Y ~ A | x1 + x2 + x3 + x4 + x5 + group"
    return Study(formula, data, y, _of_time(SHAPES["sine"]), {"grid": t})
