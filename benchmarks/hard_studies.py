"""Simulated designs that are hard for the band: it has been too short or too wide on each."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from common import width
from designs import Study
from scipy import stats
from scipy.special import expit, ndtr, ndtri

from fate import FateResult

VISITS = np.arange(6)
EFFECT = 0.1 * VISITS
_NORMAL = ndtri((np.arange(4000) + 0.5) / 4000)[:, None]  # quantiles, for the true means over x


def _autoregressive(rng, n, n_times, rho):
    errors = rng.normal(size=(n, n_times))
    for time in range(1, n_times):
        errors[:, time] = rho * errors[:, time - 1] + np.sqrt(1 - rho**2) * errors[:, time]
    return errors


def _noise(rng, n):
    """A random level and AR(1) errors at the six visits, with variance one."""
    return np.sqrt(0.4) * rng.normal(size=(n, 1)) + np.sqrt(0.6) * _autoregressive(rng, n, 6, 0.6)


def _randomised(rng, n):
    return rng.permutation(np.arange(n) % 2)


def _bernoulli(rng, log_odds):
    return rng.binomial(1, expit(log_odds))


def _after_dropout(rng, y, log_odds_of_staying):
    """After each visit a subject stays for the next with these log odds, or leaves for good."""
    stayed = _bernoulli(rng, log_odds_of_staying[:, :-1]).cumprod(axis=1)
    return np.where(np.column_stack([np.ones(len(y)), stayed]) == 1, y, np.nan)


def _scheduled(a, x, y, truth, treatment="A", **options):
    """A study of the six visits, adjusted for every column of x. `truth` has a value a visit."""
    data = pd.DataFrame(x).add_prefix("x")
    formula = f"Y ~ {treatment} | {' + '.join(data)}"

    def true_values(index):
        return truth[index["time"].to_numpy().round().astype(int)]

    return Study(formula, data.assign(A=a), y, true_values, {"grid": VISITS, **options})


def _irregular(a, x, subject, t, y, effect):
    """A study of readings at each subject's own times, between 0 and 1."""
    data = pd.DataFrame({"id": subject, "t": t, "Y": y, "A": a[subject], "x": x[subject]})
    options = {"id": "id", "time": "t", "grid": np.linspace(0.1, 0.9, 9)}
    return Study("Y ~ A | x", data, None, lambda index: effect(index["time"]), options)


def _peak(t):
    return np.exp(-(((t - 0.5) / 0.06) ** 2) / 2)


def _wave(t):
    return 0.7 * np.sin(2 * np.pi * t)


def dense_readings(rng, n, readings, effect):
    """A trial with readings at random times, and a random level and slope."""
    x, a, (level, slope) = rng.normal(size=n), _randomised(rng, n), rng.normal(size=(2, n))
    subject, t = np.repeat(np.arange(n), readings), rng.random(n * readings)
    y = 0.5 * (x + level)[subject] + 0.6 * slope[subject] * t + a[subject] * effect(t)
    return _irregular(a, x, subject, t, y + 0.7 * rng.normal(size=len(t)), effect)


def dense_with_gaps(rng):
    """Everybody takes the device off for a random quarter of the time."""
    study = dense_readings(rng, 200, 47, _wave)
    since_removal = study.data.t - rng.uniform(0.05, 0.7, 200)[study.data.id]
    return replace(study, data=study.data[~since_removal.between(0, 0.25)])


def dense_with_dropout(rng):
    """Low readings in the first half make people leave, and controls more so."""
    study = dense_readings(rng, 200, 49, lambda t: 0.5 * t)
    data = study.data
    early = data[data.t < 0.5].groupby("id")[["Y", "A"]].mean()
    stays = _bernoulli(rng, 0.8 + early.A + (2 - 1.5 * early.A) * early.Y)
    return replace(study, data=data[(data.t < 0.5) | (stays[data.id] == 1)])


def skipped_visits(rng, n=400):
    """A control whose last value was low tends to skip the next visit, and comes back."""
    x, a = rng.normal(size=(n, 1)), _randomised(rng, n)
    y = 0.6 * x + np.outer(a, 0.5 + EFFECT) + _autoregressive(rng, n, 6, 0.8)
    last_value = y[:, 0]
    for visit in VISITS[1:]:
        attended = _bernoulli(rng, 1.2 + (1 - a) * last_value) == 1
        last_value = np.where(attended, y[:, visit], last_value)
        y[~attended, visit] = np.nan
    return _scheduled(a, x, y, 0.5 + EFFECT)


def logit_with_dropout(rng, n=100):
    """A 0/1 outcome in a trial with six covariates. All three models are right."""
    x, a = rng.normal(size=(n, 6)), _randomised(rng, n)

    def probability(x, a):
        return expit(-0.8 + x + 2 * a * EFFECT)

    y = (ndtr(_noise(rng, n)) < probability(x[:, :1], a[:, None])).astype(float)
    y = _after_dropout(rng, y, 1.5 + 1.3 * y + 0.3 * x[:, :1])
    truth = (probability(_NORMAL, 1) - probability(_NORMAL, 0)).mean(axis=0)
    return _scheduled(a, x, y, truth, outcome_model="logit")


def counts_with_dropout(rng, control_arm=False, n=600):
    """Staying falls with the logarithm of the last count, so a few stayers weigh very much."""
    x = rng.normal(size=(n, 2))
    a = _bernoulli(rng, 0.8 * x[:, 0])
    y = rng.poisson(np.exp(1 + 0.5 * x[:, :1] - np.outer(a, EFFECT) + 0.8 * _noise(rng, n)))
    y = _after_dropout(rng, y, 3.3 - 0.8 * np.log1p(y))
    control_mean = np.full(6, np.exp(1 + 0.5**2 / 2 + 0.8**2 / 2))
    if control_arm:
        study = _scheduled(a, x, y, control_mean, outcome_model="poisson")
        return replace(study, derive=lambda fit: fit.arm(0))
    return _scheduled(a, x, y, control_mean * np.expm1(-EFFECT), outcome_model="poisson")


def prompted_visits(rng, by_current_value=False, n=300):
    """A low value brings the next visit forward. Nobody leaves."""
    x, a, t = rng.normal(size=n), _randomised(rng, n), np.linspace(0, 1, 101)

    def effect(t):
        return 0.4 + 0.5 * t

    y = 0.5 * x[:, None] + np.outer(a, effect(t)) + _autoregressive(rng, n, len(t), 0.97)
    first_day, last_reading = rng.integers(6, size=n), np.zeros(n)
    seen = np.zeros(y.shape, bool)
    for day in range(len(t)):
        prompt = y[:, day] if by_current_value else last_reading
        probability = 0.05 * np.minimum(np.exp(-(0.8 - 0.6 * a) * prompt), 6)
        seen[:, day] = (day == first_day) | ((day > first_day) & (rng.random(n) < probability))
        last_reading = np.where(seen[:, day], y[:, day], last_reading)
    subject, days = np.nonzero(seen)
    return _irregular(a, x, subject, t[days], y[seen], effect)


def dose_with_dropout(rng, n=300):
    """A low value makes a patient leave."""
    x = rng.normal(size=(n, 2))
    dose = 0.5 * x[:, 0] + rng.normal(size=n)
    y = 0.6 * x[:, :1] + np.outer(dose, 0.5 + EFFECT) + _noise(rng, n)
    y = _after_dropout(rng, y, 1.8 + 0.9 * y)
    return _scheduled(dose, x, y, 0.5 + EFFECT, treatment="dose(A)")


def dose_with_varying_effect(rng, n=300):
    """Those whose dose varies most also respond most. The truth is the unweighted mean slope."""
    x = rng.normal(size=(n, 2))
    dose = 0.5 * x[:, 0] + np.exp(0.4 * x[:, 1]) * rng.normal(size=n)
    y = 0.6 * x[:, :1] + np.outer((1 + 0.7 * x[:, 1]) * dose, EFFECT) + _noise(rng, n)
    return _scheduled(dose, x, y, EFFECT, treatment="dose(A)")


def unequal_clusters(rng):
    """16 clusters of log-normal size, 25 on average, treated whole."""
    sizes = np.maximum(np.round(25 * rng.lognormal(-(1.2**2) / 2, 1.2, 16)), 3)
    cluster = np.repeat(np.arange(16), sizes.astype(int))
    n, a = len(cluster), _randomised(rng, 16)[cluster]
    x = rng.normal(size=(n, 1)) + 0.4 * rng.normal(size=(16, 1))[cluster]
    cluster_noise = 0.2 * rng.normal(size=(16, 1)) + np.sqrt(0.2) * _noise(rng, 16)
    y = 0.5 * x + np.outer(a, EFFECT) + cluster_noise[cluster]
    y += np.sqrt(0.8) * _autoregressive(rng, n, 6, 0.7)
    return _scheduled(a, x, y, EFFECT, cluster=cluster)


def cluster_covariates(rng):
    """12 clusters of 25, treated whole. Two of the three covariates are the cluster's."""
    cluster = np.repeat(np.arange(12), 25)
    n, a = len(cluster), _randomised(rng, 12)[cluster]
    x = np.column_stack([rng.normal(size=n), rng.normal(size=(12, 2))[cluster]])
    y = 0.5 * x[:, :1] + 0.2 * x[:, 1:2] + np.outer(a, EFFECT)
    y += np.sqrt(0.1) * _noise(rng, 12)[cluster] + np.sqrt(0.9) * _autoregressive(rng, n, 6, 0.7)
    return _scheduled(a, x, y, EFFECT, cluster=cluster)


def many_covariates(rng, n=40):
    x, a = rng.normal(size=(n, 10)), _randomised(rng, n)
    y = x.sum(axis=1, keepdims=True) / np.sqrt(10) + np.outer(a, EFFECT) + _noise(rng, n)
    return _scheduled(a, x, y, EFFECT)


def missing_confounder(rng, n=500):
    """A quarter lack the confounder, so an indicator of that leaves some confounding."""
    x = rng.normal(size=(n, 3))
    a = _bernoulli(rng, 0.8 * x[:, 0])
    y = x @ [[0.7], [0.4], [0.2]] + np.outer(a, EFFECT) + _noise(rng, n)
    missing = rng.random(x.shape) < 2 * np.array([0.25, 0.1, 0.03]) * expit(x)
    return _scheduled(a, np.where(missing, np.nan, x), y, EFFECT, missing="indicator")


def costs(rng, treated_arm=False, n=300):
    """Zero for 40%, and log-normal for the others: the arms' ratio, or the treated arm's mean."""
    x = rng.normal(size=(n, 1))
    a = _bernoulli(rng, -0.7 + 0.8 * x[:, 0])
    positive = ndtr(_noise(rng, n)) < 0.6
    y = np.where(positive, np.exp(0.6 * x + np.outer(a, EFFECT) + 1.2 * _noise(rng, n)), 0)
    if treated_arm:
        treated_mean = 0.6 * np.exp(0.6**2 / 2 + 1.2**2 / 2 + EFFECT)
        study = _scheduled(a, x, y, treated_mean, outcome_model="poisson")
        return replace(study, derive=lambda fit: fit.arm(1))
    return replace(_scheduled(a, x, y, np.exp(EFFECT)), derive=lambda fit: fit.ratio())


def ratio_of_counts(rng, n=100):
    """Overdispersed counts in a trial with four covariates. The Poisson mean is right."""
    x, a = rng.normal(size=(n, 4)), _randomised(rng, n)
    y = rng.poisson(np.exp(1 + 0.7 * x[:, :1] - np.outer(a, EFFECT) + 0.8 * _noise(rng, n)))
    study = _scheduled(a, x, y, np.exp(-EFFECT), outcome_model="poisson")
    return replace(study, derive=lambda fit: fit.ratio())


@dataclass
class _BenchmarkedBounds:
    """The band around the sensitivity bounds, in the place of an estimate's own band."""

    fit: FateResult

    @property
    def params(self):
        return self.fit.params

    def conf_band(self):
        bounds = self.fit.sensitivity(benchmark="x0").tidy()
        return pd.DataFrame({"lower": bounds.band_low, "upper": bounds.band_high})


def twin_confounder(rng, n=2000):
    """A hidden confounder has the same coefficients as the one that serves as its benchmark."""
    x, hidden = rng.normal(size=(2, n, 1))
    a = _bernoulli(rng, 0.7 * (x + hidden)[:, 0])
    y = 0.6 * (x + hidden) + np.outer(a, EFFECT) + _noise(rng, n)
    return replace(_scheduled(a, x, y, EFFECT), derive=_BenchmarkedBounds)


def _survival(rng, data, control_hazard, censoring_hazard, **options):
    """Exponential lives with a hazard ratio of 0.6. `control_hazard` is a function of x."""
    death = rng.exponential(1 / (control_hazard(data.x) * 0.6**data.A))
    censoring = np.minimum(rng.exponential(1 / censoring_hazard), 5)
    data = data.assign(time=np.minimum(death, censoring), event=death <= censoring)

    def truth(index):
        cumulative_hazard = control_hazard(_NORMAL) * index["time"].to_numpy()
        return (np.exp(-0.6 * cumulative_hazard) - np.exp(-cumulative_hazard)).mean(axis=0)

    options = {"grid": np.linspace(0.5, 4.5, 9), **options}
    return Study("Surv(time, event) ~ A | x + z", data, None, truth, options)


def survival_with_boosting(rng, n=600):
    """One confounder with a slope and two steps, which trees should find."""

    def risk(x):
        return 0.4 * x + np.where(np.abs(x) > 1, 0.8, 0)

    x, z = rng.normal(size=(2, n))
    data = pd.DataFrame({"A": _bernoulli(rng, -0.4 + 1.3 * risk(x)), "x": x, "z": z})
    learners = {"outcome_model": "boosting", "propensity_model": "boosting", "progress": False}
    censoring_hazard = 0.1 * np.exp(0.5 * risk(x))
    return _survival(rng, data, lambda x: 0.2 * np.exp(risk(x)), censoring_hazard, **learners)


def survival_by_subgroup(rng, n=300):
    """A trial with two subgroups, of which the smaller has about 60 subjects."""
    x, z = rng.normal(size=(2, n))
    data = pd.DataFrame({"A": _randomised(rng, n), "x": x, "z": z, "g": rng.random(n) < 0.2})
    study = _survival(rng, data, lambda x: 0.25 * np.exp(0.6 * x), 0.12 * np.exp(0.4 * x))
    return replace(study, derive=lambda fit: fit.by("g"))


def classical_ancova_width(study, rng):
    """The mean width of a sup-t band from least squares at each visit, with classical errors."""
    columns = np.column_stack(
        [study.data["A"], np.ones(len(study.data)), study.data.filter(like="x")]
    )
    pseudoinverse, df_resid = np.linalg.pinv(columns), len(columns) - columns.shape[1]
    resid = study.curves - columns @ pseudoinverse @ study.curves
    covariance = (pseudoinverse[0] @ pseudoinverse[0]) * resid.T @ resid / df_resid
    se = np.sqrt(np.diag(covariance))
    maxima = np.abs(rng.multivariate_normal(np.zeros(6), covariance, 2000) / se).max(axis=1)
    return 2 * stats.t.ppf(ndtr(np.quantile(maxima, 0.95)), df_resid) * se.mean()


def clustered_ancova_width(study, rng):
    """Clusters need robust errors, so this is fate's regression with slopes that the arms share."""
    return width(study.fit(outcome_model="ancova", estimator="or", draws=2000).conf_band())


DESIGNS = {
    "35 irregular readings each, a peak": partial(dense_readings, n=100, readings=35, effect=_peak),
    "35 irregular readings each, a wave": partial(dense_readings, n=200, readings=35, effect=_wave),
    "Dense readings with a long gap, a wave": dense_with_gaps,
    "Dense readings with drop-out": dense_with_dropout,
    "Visits skipped after a low value": skipped_visits,
    "A 0/1 outcome with drop-out": logit_with_dropout,
    "One arm's counts with drop-out": partial(counts_with_dropout, control_arm=True),
    "The effect on counts with drop-out": counts_with_dropout,
    "Visits prompted by the last reading": prompted_visits,
    "A dose with drop-out": dose_with_dropout,
    "16 very unequal clusters": unequal_clusters,
    "12 clusters with covariates of their own": cluster_covariates,
    "A trial of 40 with ten covariates": many_covariates,
    "A ratio of skewed costs": costs,
    "One arm's skewed costs": partial(costs, treated_arm=True),
    "A ratio of overdispersed counts": ratio_of_counts,
    "Sensitivity bounds, a hidden twin of the benchmark": twin_confounder,
    "Survival with boosting": survival_with_boosting,
    "Survival in a small subgroup": survival_by_subgroup,
    "Visits prompted by the current value (a stated limit)": partial(
        prompted_visits, by_current_value=True
    ),
    "A dose whose effect and spread vary together (a stated limit)": dose_with_varying_effect,
    "An indicator for a missing confounder (a stated limit)": missing_confounder,
}
ANCOVA_WIDTHS = {
    cluster_covariates: clustered_ancova_width,
    many_covariates: classical_ancova_width,
}
