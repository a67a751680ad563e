"""A synthetic cohort shaped like the paper's SHARE sample. Every number in it is invented."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaincinv, expit, ndtr

from fate._arrays import Floats, Ints
from fate._boundary import public
from fate.datasets._simulation import OnsetSimulation, Simulation, check_count, generator

MONTHS = 192
WAVE_EDGES = np.array([0, 14, 41, 69, 96, 124, 151, 179, MONTHS + 1])
WAVES = len(WAVE_EDGES) - 1

# Slopes are in this order, and apply to (covariate - centre) / unit.
COVARIATES = ["age", "educ", "numeracy", "female", "smoke", "vaccinated"]
CENTRES = np.array([62, 11, 3.4, 0.57, 0.2, 0.93])
UNITS = np.array([10, 4, 1, 1, 1, 1])


@dataclass(frozen=True)
class Condition:
    """Who has a chronic condition at baseline, and who of the rest never gets it."""

    log_odds: float
    odds_slopes: tuple[float, ...]
    log_spared: float
    spared_slopes: tuple[float, ...]


@dataclass(frozen=True)
class Outcome:
    """A score in whole points, whose mean is linear in the covariates and the conditions."""

    low: int
    high: int
    start: float  # mean at month 0 of an average person with neither condition
    drift: float  # that person's change by the last month
    slopes: tuple[float, ...]
    effects: dict[str, tuple[float, float]]  # at month 0 and at the last month
    precision: float  # of the beta distribution; the lower, the more people differ

    def effect(self, condition: str, month: Ints) -> Floats:
        first, last = self.effects[condition]
        elapsed = month / MONTHS
        return first + (last - first) * elapsed * (1 + elapsed) / 2


# The probability of never falling ill is log-linear, which keeps the propensity exactly logistic
# whether the controls are all who were well at baseline or only those who stayed so. All covariates
# are bounded, and these numbers keep every probability below one and every mean inside its scale.
CONDITIONS = {
    "hypertension": Condition(
        log_odds=-1.04,
        odds_slopes=(0.65, -0.25, -0.1, -0.1, 0.35, -0.15),
        log_spared=-0.66,
        spared_slopes=(-0.12, 0.05, 0.02, 0.0, -0.15, 0.0),
    ),
    "cholesterol": Condition(
        log_odds=-1.40,
        odds_slopes=(0.45, -0.2, -0.05, 0.15, 0.4, -0.1),
        log_spared=-0.485,
        spared_slopes=(-0.08, 0.04, 0.0, -0.05, -0.12, 0.0),
    ),
}
OUTCOMES = {
    "casp": Outcome(
        low=12,
        high=48,
        start=39.0,
        drift=-1.5,
        slopes=(-1.2, 0.9, 0.6, -0.5, -1.2, 0.6),
        effects={"hypertension": (-0.9, -2.4), "cholesterol": (-0.7, -1.8)},
        precision=11.0,
    ),
    "mobility": Outcome(
        low=0,
        high=4,
        start=0.55,
        drift=0.4,
        slopes=(0.18, -0.05, -0.03, 0.12, 0.15, -0.05),
        effects={"hypertension": (0.14, 0.42), "cholesterol": (0.1, 0.3)},
        precision=5.0,
    ),
}


@public
def simulate_cohort(n: int = 1518, *, onset: bool = False, seed: int = 0) -> Simulation:
    """Simulate a synthetic ageing cohort, shaped like the paper's sample from SHARE.

    It holds no SHARE data and says nothing about real people's health: only the layout, the
    scales and the sizes of the groups follow the paper. Each person is interviewed in seven or
    eight waves, at irregular dates over 192 months. Hypertension and high cholesterol each lower
    quality of life and worsen mobility, more so as time passes, and the covariates confound both.

    Parameters
    ----------
    n : int
        Number of people.
    onset : bool
        Let hypertension come on during follow-up, more often after a low `casp`, and lower `casp`
        from then on. `curves` then has `hypertensive` (0 or 1), and the record has `onset_truth`:
        the effect of a new diagnosis by waves since it. `truth` stays that of the illness at entry.
    seed : int
        Draws the people and their visits. The truth is the same for every seed.

    Returns
    -------
    record
        `data` has a row per person: `id`; the covariates `age`, `educ` (years), `numeracy`
        (1 to 5), `gender`, `smoke` and `vaccinated`; `hypertension` and `cholesterol` at
        baseline; and `hypertension_later` and `cholesterol_later`, which are 1 for those who
        developed the condition during follow-up. `curves` has a row per interview: `id`, `wave`,
        `month`, `casp` (quality of life, 12 to 48) and `mobility` (0 to 4, higher is worse).
        `truth` holds the exact effects by month, with columns ``(condition, outcome)``.

    Notes
    -----
    The paper's controls never fall ill; ``data.query("hypertension_later == 0")`` gives that
    sample. Without `onset`, later illness depends on the covariates alone and leaves the outcomes
    unchanged, so the truth holds for either choice of controls. Real data are not so kind. The two
    conditions are independent given the covariates, and waves are missed completely at random.

    Examples
    --------
    >>> cohort = simulate_cohort()
    >>> list(cohort.curves)
    ['id', 'wave', 'month', 'casp', 'mobility']
    >>> cohort.truth["hypertension", "casp"].loc[[0, 192]].round(1).tolist()
    [-0.9, -2.4]
    """
    check_count("n", n, 1)
    rng = generator(seed)

    data = _people(rng, n)
    covariates = data.assign(female=data["gender"] == "female")[COVARIATES]
    x = (covariates.to_numpy(dtype=float) - CENTRES) / UNITS
    for name, condition in CONDITIONS.items():
        ill = rng.binomial(1, expit(condition.log_odds + x @ condition.odds_slopes))
        spared = rng.binomial(1, np.exp(condition.log_spared + x @ condition.spared_slopes))
        data[name] = ill
        data[f"{name}_later"] = (1 - ill) * (1 - spared)

    person, wave, month = _visits(rng, n)
    curves = pd.DataFrame({"id": person + 1, "wave": wave + 1, "month": month})
    frailty = rng.standard_normal(n)
    for name, outcome in OUTCOMES.items():
        mean = outcome.start + outcome.drift * month / MONTHS + (x @ outcome.slopes)[person]
        for cause in CONDITIONS:
            mean += data[cause].to_numpy()[person] * outcome.effect(cause, month)
        # Frail people do worse on both scales, and worse is the way that the scale drifts.
        rank = _ranks(rng, np.sign(outcome.drift) * frailty, person, month)
        curves[name] = _scores(rng, outcome, mean, rank)
    if not onset:
        return Simulation(data=data, curves=curves, truth=_truth())
    _add_diagnoses(rng, data, curves, x @ CONDITIONS["hypertension"].odds_slopes)
    lags = pd.RangeIndex(WAVES - 1, name="waves since start")
    losses = {"casp": -_loss(lags.to_numpy()), "mobility": 0.0}
    return OnsetSimulation(data, curves, _truth(), pd.DataFrame(losses, lags))


def _loss(waves_since: Ints) -> Floats:
    """The mean fall in quality of life after a new diagnosis."""
    return 1 + 0.25 * waves_since


def _add_diagnoses(
    rng: np.random.Generator, data: pd.DataFrame, curves: pd.DataFrame, log_odds: Floats
) -> None:
    """Those who were well at entry may fall ill at each interview, given their last one.

    A loss is a Poisson number of points. The scale's floor cuts about one in a thousand short.
    """
    person, wave = curves["id"].to_numpy() - 1, curves["wave"].to_numpy()
    last_casp = curves.groupby("id")["casp"].shift().to_numpy()
    hazard = np.nan_to_num(expit(-2.7 + 0.5 * log_odds[person] - 0.12 * (last_casp - 38)))
    ill_at_entry = data["hypertension"].to_numpy()[person] == 1
    falls_ill = (rng.random(len(curves)) < hazard) & ~ill_at_entry
    start = np.full(len(data), WAVES + 1)
    np.minimum.at(start, person[falls_ill], wave[falls_ill])
    since = wave - start[person]
    losses = rng.poisson(np.where(since >= 0, _loss(since), 0))
    curves["casp"] = np.maximum(curves["casp"] - losses, OUTCOMES["casp"].low)
    curves["hypertensive"] = (ill_at_entry | (since >= 0)).astype(int)
    data["hypertension_later"] = (start <= WAVES).astype(int)


def _people(rng: np.random.Generator, n: int) -> pd.DataFrame:
    age = 50 + np.rint(35 * rng.beta(1.6, 3.1, n)).astype(int)
    educ = rng.binomial(20, 0.55 * rng.beta(8, 8, n) + 0.275 - 0.004 * (age - 62))
    return pd.DataFrame(
        {
            "id": np.arange(1, n + 1),
            "age": age,
            "educ": educ,
            "numeracy": 1 + rng.binomial(4, expit(0.4 + 0.12 * (educ - 11))),
            "gender": np.where(rng.random(n) < 0.57, "female", "male"),
            "smoke": rng.binomial(1, expit(-1.4 - 0.04 * (age - 62))),
            "vaccinated": rng.binomial(1, 0.93, n),
        }
    )


def _visits(rng: np.random.Generator, n: int) -> tuple[Ints, Ints, Ints]:
    """Each interview's person, wave and month. Half of the people miss one follow-up."""
    months = rng.integers(WAVE_EDGES[:-1], WAVE_EDGES[1:], (n, WAVES))
    missed = np.where(rng.random(n) < 0.5, rng.integers(1, WAVES, n), -1)
    person, wave = np.nonzero(np.arange(WAVES) != missed[:, None])
    return person, wave, months[person, wave]


def _ranks(rng: np.random.Generator, frailty: Floats, person: Ints, month: Ints) -> Floats:
    """Each visit's quantile given the covariates: uniform at any month, and slow to change."""
    level, trend = rng.standard_normal((2, len(frailty)))
    elapsed = month / MONTHS - 0.5
    latent = (0.6 * frailty + 0.8 * level)[person] + trend[person] * elapsed
    return ndtr(latent / np.sqrt(1 + elapsed**2))


def _scores(rng: np.random.Generator, outcome: Outcome, mean: Floats, quantile: Floats) -> Ints:
    """Beta-binomial scores. Their mean is exact, which rounding and clipping would spoil."""
    trials = outcome.high - outcome.low
    mean_proportion = (mean - outcome.low) / trials
    probability = betaincinv(
        outcome.precision * mean_proportion, outcome.precision * (1 - mean_proportion), quantile
    )
    return outcome.low + rng.binomial(trials, probability)


def _truth() -> pd.DataFrame:
    months = np.arange(MONTHS + 1)
    effects = {
        (condition, name): outcome.effect(condition, months)
        for condition in sorted(CONDITIONS)
        for name, outcome in OUTCOMES.items()
    }
    return pd.DataFrame(effects).rename_axis(index="month", columns=["condition", "outcome"])
