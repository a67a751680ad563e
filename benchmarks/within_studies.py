"""Real recordings of the same people under sham conditions, as in `real_studies.py`."""

from functools import cache, partial

import numpy as np
import pandas as pd
import spm1d
from real_studies import (
    RealStudy,
    array_study,
    effect_curve,
    knee_in_two_movements,
    randomised,
    responsiveness,
    steps_at_normal_speed,
    with_added_effect,
)

from fate import fate


def _step_effect():
    """In the standard deviation of a mean of five steps about their walker's."""
    steps = steps_at_normal_speed()
    return effect_curve(np.vstack(steps - steps.mean(axis=1, keepdims=True))) / np.sqrt(5)


def _by_person(rng, data):
    """A person responds alike in all their recordings."""
    return responsiveness(rng, data["person"].max() + 1)[data["person"]]


def unequal_trials(rng, with_effect, walkers):
    """Each walker has 1 to 10 steps in each arm."""
    rows, curves = [], []
    for person, steps in enumerate(rng.choice(steps_at_normal_speed(), walkers, replace=False)):
        sizes = rng.integers(1, 11, 2)
        rows += [(person, arm) for arm in np.repeat([0, 1], sizes)]
        curves.append(rng.permutation(steps)[: sizes.sum()])
    data = pd.DataFrame(rows, columns=["person", "A"])
    study = array_study("Y ~ A", data, np.vstack(curves), within="person")
    return with_added_effect(study, _step_effect(), _by_person(rng, data)) if with_effect else study


def _without(rng, lost, data, curves):
    kept = np.sort(rng.permutation(len(data))[lost:])
    return data.iloc[kept].reset_index(drop=True), curves[kept]


def pairs_with_one_lost(rng, with_effect):
    angles = knee_in_two_movements()
    data = pd.DataFrame({"person": np.repeat(np.arange(8), 2)})
    data["A"] = np.concatenate([rng.permutation(2) for _ in range(8)])
    study = array_study("Y ~ A", *_without(rng, 1, data, angles.reshape(16, -1)), within="person")
    if not with_effect:
        return study
    effect = effect_curve(angles[:, 1] - angles[:, 0])
    return with_added_effect(study, effect, _by_person(rng, study.data))


@cache
def _three_speeds():
    """Ten walkers × three speeds × 101 times: each one's mean force curve."""
    walks = spm1d.data.uv1d.anova1rm.SpeedGRFcategoricalRM()
    return walks.Y[np.lexsort((walks.A, walks.SUBJ))].reshape(10, 3, -1)


def crossover_with_three_lost(rng, with_effect):
    """The speeds stand for periods, and each walker has three shams in a random order."""
    forces = _three_speeds()
    data = pd.DataFrame({"person": np.repeat(np.arange(10), 3), "period": np.tile(range(3), 10)})
    data["A"] = np.concatenate([rng.permutation(3) for _ in range(10)])
    data, curves = _without(rng, 3, data, forces.reshape(30, -1))
    study = array_study("Y ~ A | C(period)", data, curves, within="person")
    if not with_effect:
        return study
    effect = effect_curve(forces[:, 1] - forces[:, 0]) / 2
    study = with_added_effect(study, effect, _by_person(rng, data))
    per_step = study.truth
    study.truth = lambda index: index["contrast"] * per_step(index)
    return study


def split_plot(rng, with_effect):
    """A varies within ten walkers and B between them. The effect is A's, where B is 1."""
    data = pd.DataFrame({"person": np.repeat(np.arange(10), 10), "A": np.tile([0, 1], 50)})
    data["B"] = randomised(rng, 10)[data["person"]]
    curves = np.vstack([rng.permutation(steps)[:10] for steps in steps_at_normal_speed()])
    study = array_study("Y ~ A * B", data, curves, within="person")
    if not with_effect:
        return study
    study = with_added_effect(study, _step_effect(), _by_person(rng, data) * data["B"])
    where_both = study.truth
    study.truth = lambda index: np.where(index["term"] == "A:B", 1, 0.5) * where_both(index)
    return study


_WALKERS = "spm1d `SpeedGRFcategorical`"
STUDIES = [
    RealStudy(
        "Within: unequal trials, five walkers", _WALKERS, "5", partial(unequal_trials, walkers=5)
    ),
    RealStudy(
        "Within: unequal trials, ten walkers", _WALKERS, "10", partial(unequal_trials, walkers=10)
    ),
    RealStudy(
        "Within: pairs, one recording lost", "spm1d `Neptune1999kneekin`", "8", pairs_with_one_lost
    ),
    RealStudy(
        "Within: a crossover, three recordings lost", _WALKERS, "10", crossover_with_three_lost
    ),
    RealStudy("Within: `A * B`, one of each", _WALKERS, "10", split_plot),
]


def _halves_of_steps(rng, people):
    walkers = rng.choice(steps_at_normal_speed(), people, replace=False)
    return np.array([np.split(rng.permutation(steps), 2) for steps in walkers]).mean(axis=2)


def _arch_angles(rng):
    angles = spm1d.data.uv1d.tpaired.PlantarArchAngle()
    return np.stack([angles.YA, angles.YB], axis=1)


# Each gives people × two conditions × times.
PAIRS = {
    "Knee angles, 8 pairs": lambda rng: knee_in_two_movements(),
    "Arch angles, 10 pairs": _arch_angles,
    "Force curves, 8 pairs": partial(_halves_of_steps, people=8),
    "Force curves, 10 pairs": partial(_halves_of_steps, people=10),
}


def critical_values(pairs, rng, number):
    """fate's for one sham, and the exact one from all the sign flips of the differences."""
    curves = pairs(rng)
    differences = curves[:, 1] - curves[:, 0]
    n, times = differences.shape
    signs = 1 - 2 * (np.arange(2**n)[:, None] >> np.arange(n) & 1)
    means = signs @ differences / n
    t = means / np.sqrt((np.square(differences).mean(axis=0) - means**2) / (n - 1))
    data = pd.DataFrame({"person": np.repeat(np.arange(n), 2)})
    data["A"] = np.concatenate([rng.permutation(2) for _ in range(n)])
    options = {"grid": np.arange(times), "within": "person", "seed": number, "draws": 2000}
    fit = fate("Y ~ A", data, curves.reshape(2 * n, times), **options)
    return {
        "ours": ((fit.conf_band()["upper"] - fit.params) / fit.bse).median(),
        "exact": np.quantile(np.abs(t).max(axis=1), 0.95, method="inverted_cdf"),
    }
