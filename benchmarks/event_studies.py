"""Survival, counts and rare events, and the estimates that are derived from them."""

from functools import partial

import numpy as np
import pandas as pd
from designs import Study, covariates, dense, noise
from scipy.special import expit, ndtr

_X = np.linspace(-1.7, 1.7, 401)[1::2, None]  # midpoints, for the true means over x


def _survival(t, x, a):
    return np.exp(-(t**1.3) * np.exp(0.7 * x - 0.5 * a))


def survival(rng, n, wrong=None, derive=None):
    """A confounder raises the hazard, and that of censoring, which takes 40% of the subjects."""
    x = rng.uniform(-1.7, 1.7, n)
    a = rng.random(n) < expit(0.7 * x)
    death = (rng.exponential(size=n) / np.exp(0.7 * x - 0.5 * a)) ** (1 / 1.3)
    censoring = rng.exponential(size=n) / (0.52 * np.exp(0.5 * x))
    data = pd.DataFrame({"x": x, "A": a, "time": np.minimum(death, censoring)})
    data["event"] = death <= censoring

    def truth(index):
        control, treated = (_survival(index["time"].to_numpy(), _X, a).mean(axis=0) for a in (0, 1))
        return {None: treated - control, "arm": treated, "ratio": treated / control}[derive]

    step = {None: lambda fit: fit, "arm": lambda fit: fit.arm(True), "ratio": lambda f: f.ratio()}
    formula = f"Surv(time, event) ~ A | {covariates(wrong)}"
    return Study(formula, data, None, truth, derive=step[derive])


def _cause_specific_hazards(x, a):
    return 0.5 * np.exp(0.7 * x - 0.5 * a), 0.4 * np.exp(0.3 * a - 0.4 * x)


def competing(rng, n, wrong=None):
    """The confounder and the treatment move the two causes in opposite ways. 35% are censored."""
    x = rng.uniform(-1.7, 1.7, n)
    a = rng.random(n) < expit(0.7 * x)
    hazards = np.array([0.5 * np.exp(0.5 * x), *_cause_specific_hazards(x, a)])
    times = rng.exponential(size=(3, n)) / hazards
    data = pd.DataFrame({"x": x, "A": a, "time": times.min(axis=0), "status": times.argmin(axis=0)})

    def incidence(t, a):
        cause, other = _cause_specific_hazards(_X, a)
        return (cause / (cause + other) * -np.expm1(-(cause + other) * t)).mean(axis=0)

    def truth(index):
        return incidence(index["time"].to_numpy(), 1) - incidence(index["time"].to_numpy(), 0)

    return Study(f"Surv(time, status, cause=1) ~ A | {covariates(wrong)}", data, None, truth)


def few_events(rng, sizes, adjusted=False, derive=None):
    """The treated arm expects 0.5 to 6 events, and has 0 to 8. A fifth of the controls fail."""
    a = np.repeat([0, 1], sizes)
    rates = np.array([0.3, rng.uniform(0.5, 6) / sizes[1] / 0.75])
    data = pd.DataFrame({"A": a, "event": True})
    while data.event[a == 1].sum() > 8 or not data.event.any():
        x = rng.uniform(-1.7, 1.7, len(a))
        death = rng.exponential(size=len(a)) / (rates[a] * np.exp(0.5 * x))
        censoring = rng.uniform(0.3, 1.2, len(a))
        data = data.assign(x=x, time=np.minimum(death, censoring), event=death <= censoring)

    def truth(index):
        hazard = index["time"].to_numpy() * np.exp(0.5 * _X)
        control, treated = (np.exp(-rate * hazard).mean(axis=0) for rate in rates)
        return treated if derive == "arm" else treated - control

    formula = "Surv(time, event) ~ A" + (" | x" if adjusted else "")
    return Study(formula, data, None, truth, derive=lambda fit: fit.arm(1) if derive else fit)


def counts(rng, n, **options):
    """Twelve times, overdispersed, with a mean of about two. The ratio is exp(t / 2)."""
    t, x = np.linspace(0, 1, 12), rng.uniform(-1.7, 1.7, (n, 1))
    a = rng.random((n, 1)) < expit(0.7 * x)
    y = rng.poisson(np.exp(0.4 + x / 2 + a * t / 2 + noise(rng, n, t) / 2))
    data, options = pd.DataFrame({"x": x[:, 0], "A": a[:, 0]}), {"grid": t, **options}
    return Study(
        "Y ~ A | x", data, y, lambda i: np.exp(i["time"] / 2), options, lambda f: f.ratio()
    )


def rare(rng, n, derive="ratio", **options):
    """Twelve times, at each of which about 6% of the controls have the event."""
    t, x = np.linspace(0, 1, 12), rng.uniform(-1.7, 1.7, (n, 1))
    a = rng.random((n, 1)) < expit(0.7 * x)
    y = 0.4 * x + 0.3 * a * t + noise(rng, n, t) > 1.7

    def truth(index):
        time = index["time"].to_numpy()
        control, treated = (ndtr(0.4 * _X + 0.3 * a * time - 1.7).mean(axis=0) for a in (0, 1))
        return treated / control if derive == "ratio" else control

    step = (lambda fit: fit.ratio()) if derive == "ratio" else (lambda fit: fit.arm(False))
    data = pd.DataFrame({"x": x[:, 0], "A": a[:, 0]})
    return Study("Y ~ A | x", data, y, truth, {"grid": t, **options}, step)


def one_sided(rng, alternative, **design):
    study = dense(rng, **design)
    study.band = {"alternative": alternative}
    return study


DESIGNS = {
    **{
        f"{name}, n = {n:,}, {words}": partial(design, n=n, wrong=wrong)
        for name, design in [("Survival", survival), ("Competing risks", competing)]
        for n in (200, 1000)
        for words, wrong in [
            ("all models right", None),
            ("outcome model wrong", "outcome"),
            ("propensity and censoring wrong", "weights"),
        ]
    },
    "One arm's survival, n = 200": partial(survival, n=200, derive="arm"),
    "The ratio of survival, n = 200": partial(survival, n=200, derive="ratio"),
    "0 to 8 events in an arm of 60, against 60": partial(few_events, sizes=(60, 60)),
    "0 to 8 events in an arm of 40, against 300, adjusted": partial(
        few_events, sizes=(300, 40), adjusted=True
    ),
    "0 to 8 events, that arm's own curve": partial(few_events, sizes=(60, 60), derive="arm"),
    "A ratio of counts, n = 200": partial(counts, n=200),
    'The same, `"poisson"`': partial(counts, n=200, outcome_model="poisson"),
    "A ratio of rare events, n = 1,000": partial(rare, n=1000),
    'The same, `"logit"`': partial(rare, n=1000, outcome_model="logit"),
    "One arm's rare events, n = 200": partial(rare, n=200, derive="arm"),
    "A lower band, n = 200": partial(one_sided, alternative="greater", n=200),
    "An upper band, n = 60, skewed": partial(one_sided, alternative="less", n=60, kind="skewed"),
}
