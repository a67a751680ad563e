"""Random calls of every design, with the kinds of gaps that real studies have."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.tree import DecisionTreeClassifier

from tests.studies import quiet

DESIGNS = [
    "grid", "schedule", "long schedule", "irregular", "near visits", "scalar", "surface",
    "survival", "competing risks", "dose", "exposure", "baseline curve", "within", "factorial",
    "onset", "deaths", "onset and deaths",
]  # fmt: skip
GAPS = ["none", "cells", "leaving", "level", "level in one arm", "arm", "wave", "late entry"]
REGIONS = ["east", "north", "west"]


@dataclass(frozen=True)
class Call:
    """`y` is subjects × times, and `people` has a row for each, in the same order."""

    design: str
    gaps: str
    left: str
    treatment: str
    covariates: str
    people: pd.DataFrame
    y: np.ndarray
    times: np.ndarray  # the same shape
    options: dict
    shuffled: bool = False

    def __repr__(self):
        shown = {name: value for name, value in self.options.items() if np.ndim(value) == 0}
        return f"{self.design}, {self.gaps}, {self.y.shape}: {self.formula} {shown}"

    @property
    def formula(self):
        return f"{self.left} ~ {self.treatment} {self.covariates}"

    def _in_order(self, table):
        return table.sample(frac=1, random_state=0) if self.shuffled else table

    def fit(self):
        people, options = self.people, {"id": "id", "draws": 200, **self.options}
        wide = pd.DataFrame(self.y, people.id, self.times[0])
        curves = {"Y": wide, "W": wide.iloc[:, :2] * 2}
        if self.design in ("survival", "competing risks"):
            curves = None
        elif self.design == "scalar":
            people, curves = people.assign(Y=self.y[:, -1], W=2 * self.y[:, 0]), None
        elif self.design == "surface":
            people = self._in_order(people).reset_index(drop=True)
            images = self.y[people.id].reshape(len(people), 2, -1)
            return quiet(self.formula, people, {"Y": images, "W": 2 * images}, **options)
        elif self.design in (
            "irregular",
            "near visits",
            "long schedule",
            "onset",
            "onset and deaths",
        ):
            ids = people.id.repeat(self.y.shape[1])
            long = pd.DataFrame({"id": ids, "t": self.times.ravel(), "Y": self.y.ravel()})
            curves = self._in_order(long.dropna().assign(W=lambda table: 2 * table.Y))
            options["time"] = "t"
        elif self.design in ("exposure", "baseline curve"):
            walk = np.random.default_rng(1).normal(size=self.y.shape).cumsum(axis=1)
            curves["E"] = pd.DataFrame(walk, people.id, self.times[0])
        return quiet(self.formula, self._in_order(people), curves, **options)

    def changed(self, **columns):
        return replace(self, people=self.people.assign(**columns))


def _seen(rng, gaps, people, waves):
    n, wave = len(people), np.arange(waves)
    some = rng.choice([wave == 0, wave == waves // 2, wave >= waves - max(waves // 4, 1)])
    west, treated = (people.g == "west").to_numpy()[:, None], (people.A == 1).to_numpy()[:, None]
    at_random = rng.random((n, waves)) < expit(2 + 0.5 * people[["x"]].to_numpy())
    return {
        "none": np.ones((n, waves), dtype=bool),
        "cells": at_random,
        "leaving": np.logical_and.accumulate(
            (rng.random((n, waves)) > 0.4 / waves) | (wave == 0), 1
        ),
        "level": at_random & ~(west & some),
        "level in one arm": ~(west & treated & some),
        "arm": at_random | ~treated,
        "wave": at_random & ~(some & (rng.random((n, 1)) < 0.6)),
        "late entry": wave >= rng.choice([0, 0, 0, 1, waves // 2], (n, 1)),
    }[gaps]


def draw(rng, design, gaps):
    def pick(*values):
        return values[rng.integers(len(values))]

    n, arms = pick(72, 120, 240), pick(2, 2, 2, 3)
    waves = {"grid": pick(20, 70), "long schedule": 18, "irregular": 6, "onset": 6}.get(design, 4)
    subject = np.arange(n)
    people = pd.DataFrame({"id": subject, "x": rng.uniform(-1.5, 1.5, n), "z": rng.normal(size=n)})
    scores = np.outer(0.5 * people.x, [0, 1, -1][:arms]) + rng.gumbel(size=(n, arms))
    people = people.assign(A=scores.argmax(axis=1), B=subject % 2, g=rng.choice(REGIONS, n))
    people = people.assign(site=subject // 3, person=subject // 6, stratum=subject // 24)
    people = people.assign(day=subject**1.2, w=rng.uniform(0.3, 3, n))
    people["d"] = people.A + np.sin(7 * people.x) + np.cos(9 * people.z)
    jitter = {"irregular": 0.5, "near visits": 0.1}.get(design, 0)
    times = np.arange(waves) + jitter * rng.uniform(-1, 1, (n, waves))
    y = people[["x"]].to_numpy() + 2 * people[["g"]].eq("west").to_numpy() + rng.normal(size=(n, 1))
    y = y + people[["A"]].to_numpy() * times / waves + rng.normal(size=(n, waves))
    people["time"] = np.exp(y[:, 0] / 3).round(pick(1, 9)) + 0.1
    people["status"] = rng.choice([0, 1, 1, 2 if design == "competing risks" else 1], n)
    y[~_seen(rng, gaps, people, waves)] = np.nan

    left = {"survival": "Surv(time, status)", "competing risks": "Surv(time, status, cause=1)"}.get(
        design, pick("Y", "Y", "Y", "Y + W", "I(Y > 1)")
    )
    treatment = {
        "dose": pick("dose(d)", "dose(d, df=3)"),
        "exposure": "dose(E, df=2)",
        "within": pick("A", "A", "dose(d)", "A * B"),
        "factorial": pick("A * B", "A:B"),
    }.get(design, pick("A", "A", "A", "A", "1"))
    covariates = pick("| x + g", "| x + z + g", "| x * g", "| ns(x, 2) + g", "| g", "")
    if design != "within" and rng.random() < 0.15:
        covariates = pick("| x + g | z", "| g | x")
    if design == "baseline curve":
        left, covariates = "Y", "| x + g + E"
    deaths = {}
    if "deaths" in design:
        people["died"], deaths = (people.time * waves).where(people.status > 0), {"death": "died"}
        y[times >= people[["died"]].to_numpy()] = np.nan
    if design == "deaths":
        options = pick({}, {}, {"weights": "w"}, {"cluster": "site"}, {"outcome_model": "ancova"})
        return Call(design, gaps, left, treatment, covariates, people, y, times, options | deaths)
    if "onset" in design:
        people["start"] = np.where(people.A > 0, rng.integers(1, waves, n), np.nan)
        left, treatment = (
            pick("Y", "Y + W", "Y" if deaths else "change(Y)", "I(Y > 1)"),
            "onset(start)",
        )
        covariates = pick("| baseline(Y) + x + g", "| baseline(Y) * g | x", "| ns(x, 2) + g", "")
        options = pick({}, {}, {"weights": "w"}, {"cluster": "site"}, {"estimator": "or"})
        return Call(design, gaps, left, treatment, covariates, people, y, times, options | deaths)
    options = _options(rng, pick, design, gaps != "none", left, treatment, covariates, arms)
    return Call(design, gaps, left, treatment, covariates, people, y, times, options)


def _options(rng, pick, design, has_gaps, left, treatment, covariates, arms):
    """Those that the design takes, and now and then one that it may refuse."""
    is_survival, has_weights = (
        left.startswith("Surv"),
        design != "within" and "dose" not in treatment,
    )
    options = {
        "within": {"within": "person"},
        "near visits": {"smooth": "visits"},
        "irregular": {"grid": 9, "smooth": pick("auto", "auto", "pooled", "subject")},
    }.get(design, {})
    dependence = [{"cluster": "site"}, {"cluster": "site", "strata": "stratum"}, {"serial": "day"}]
    if rng.random() < 0.3:
        options |= {"cluster": "stratum"} if design == "within" else pick(*dependence)
    choices = {"weights": ["w"], "missing": ["raise", "indicator"], "seed": [1, 2]}
    if has_weights:
        choices["estimator"] = ["ipw", "or"]
    if has_weights and treatment != "1":
        choices |= {
            "clip": [0, 0.02],
            "propensity_model": ["probit"] * (arms == 2 and treatment == "A"),
        }
    if has_weights and treatment == "A" and arms == 2:
        choices["estimand"] = ["att", "atc", "overlap"]
    if has_weights and not is_survival:
        choices |= {"normalize": [True], "outcome_model": ["ancova", *["logit"] * (">" in left)]}
    if has_gaps and not is_survival:
        choices["dropout"] = ["baseline"]
    if covariates.count("|") == 1 and design != "within":
        choices["folds"] = [1, 3]
    options |= {k: pick(*values) for k, values in choices.items() if values and rng.random() < 0.2}
    if rng.random() < 0.15:
        options |= pick(
            {"outcome_model": ["logit"] if is_survival else pick("ridge", ["ols", Ridge()])},
            {"propensity_model": pick(DecisionTreeClassifier(max_depth=2), 1 / arms)},
            {"propensity_model": ["logit", LogisticRegression()]},
            {"dropout_model": pick("probit", DecisionTreeClassifier(max_depth=2), 0.8)},
            pick({"dropout": "history"}, {"penalty": 1e-3}, {"smooth": "pooled"}, {"repeats": 2}),
        )
    return options
