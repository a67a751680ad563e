"""Studies of the sizes that trials have: eight visits, correlated noise, and p covariates."""

from functools import partial

import numpy as np
import pandas as pd
from designs import Study
from scipy.special import expit

VISITS = np.linspace(0, 1, 8)
EFFECT = 0.5 * np.sin(np.pi * VISITS)
_LAG = np.abs(np.arange(8)[:, None] - np.arange(8))
CORRELATION = 0.4 + 0.6 ** (_LAG + 1)


def _noise(rng, n):
    return rng.multivariate_normal(np.zeros(8), CORRELATION, n, method="cholesky")


def _unequal_clusters(rng, n, clusters):
    """Everyone has a member, and the largest is about four times the smallest."""
    sizes = np.linspace(1, 4, clusters)
    return np.repeat(np.arange(clusters), 1 + rng.multinomial(n - clusters, sizes / sizes.sum()))


def small(rng, n, p=3, treated=0.5, confounding=0, noise=None, wrong=None, varies=0, clusters=0):
    """Two covariates matter. A model is made wrong by a square that it does not have."""
    x, options = rng.normal(size=(n, p)), {"grid": VISITS}
    both, square = x[:, 0] + x[:, 1], x[:, 0] ** 2 - 1
    errors = _noise(rng, n)
    if clusters:
        cluster = options["cluster"] = _unequal_clusters(rng, n, clusters)
        a = (rng.permutation(clusters) % 2 == 1)[cluster]
        errors += _noise(rng, clusters)[cluster] / 2
    elif confounding:
        odds = confounding * both / np.sqrt(2) + square / 2 * (wrong == "propensity")
        a = rng.random(n) < expit(np.log(treated / (1 - treated)) + odds)
    else:
        a = rng.permutation(n) < treated * n
    if noise == "log-normal":
        errors = (np.exp(errors) - np.sqrt(np.e)) / np.sqrt(np.e * (np.e - 1))
    elif noise == "unequal":
        errors *= np.where(a, 2, 0.7)[:, None]
    mean = np.outer(both + square * (wrong == "outcome"), (1 + VISITS) / 2)
    y, truth = mean + a[:, None] * (EFFECT + varies * x[:, [0]]) + errors, EFFECT
    if noise == "0/1":
        y, truth = (0.3 * mean + errors > 1.4) * 1.0, 0 * EFFECT
    data = pd.DataFrame(x).add_prefix("x")
    return Study(f"Y ~ A | {' + '.join(data)}", data.assign(A=a), y, lambda _: truth, options)


_FEW = partial(small, n=1000, confounding=0.6, treated=0.023)
DESIGNS = {
    "24 in a trial": partial(small, n=24),
    "50 in a trial": partial(small, n=50),
    "100 in a trial, p = 6": partial(small, n=100, p=6),
    "15 treated with noise SD 2, 45 controls with 0.7": partial(
        small, n=60, treated=0.25, noise="unequal"
    ),
    "60 in a trial, log-normal noise": partial(small, n=60, noise="log-normal"),
    "150 in a trial, 0/1 with about 10% ones": partial(small, n=150, noise="0/1"),
    "200 confounded, p = 12": partial(small, n=200, p=12, confounding=0.8),
    "200 confounded, the effect varies": partial(
        small, n=200, confounding=0.8, treated=0.3, varies=1
    ),
    "300, outcome model wrong": partial(small, n=300, confounding=0.6, wrong="outcome"),
    "300, propensity wrong": partial(small, n=300, confounding=0.6, wrong="propensity"),
    "About 27 treated of 1,000": _FEW,
    "The same, log-normal noise": partial(_FEW, noise="log-normal"),
    "500, weak overlap": partial(small, n=500, confounding=2.5),
    "12 unequal clusters, treated whole": partial(small, n=180, clusters=12),
    "30 unequal clusters, treated whole": partial(small, n=300, clusters=30),
}
