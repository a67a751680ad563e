"""The paper's main simulation, in which both models are corrupted by a known amount."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from fate._arrays import Floats
from fate._boundary import public
from fate._errors import FateError
from fate.datasets._process import NOISE_SMOOTHNESS, SIGNAL_SMOOTHNESS, draw_curves
from fate.datasets._simulation import Simulation, check_count, generator, unit_times

TREATED_SHARE = 0.5
JUMP = 3.0


@dataclass(frozen=True, eq=False)
class CorruptedSimulation(Simulation):
    """A simulation that also holds the two corrupted models' predictions.

    Attributes
    ----------
    propensity : Series
        Each subject's probability of treatment, to pass as `propensity_model`.
    predictions : dict
        Each arm's n × T predicted curves, to pass as `outcome_model`.
    """

    propensity: pd.Series
    predictions: dict[int, Floats]


@public
def simulate_matern(
    n: int = 5000,
    *,
    points: int = 100,
    alpha_pi: float = 0.0,
    alpha_mu: float = 0.0,
    jumps: bool = False,
    seed: int = 0,
) -> CorruptedSimulation:
    """Simulate the paper's main design: a randomised treatment, and models wrong by degrees.

    The effect and the controls' mean are Matérn curves (length scale 0.25, smoothness 3.5,
    variance 1), drawn afresh for each seed. Each subject is treated with probability one half.
    The noise is Matérn with smoothness 2.5 and a tenth of the signal's variance, pooled over
    subjects and times. It is not centred in the sample.

    Parameters
    ----------
    n : int
        Number of subjects.
    points : int
        Number of evenly spaced times on [0, 1].
    alpha_pi : float
        Weight, from 0 to 1, that `propensity` puts on a random number in place of the true one
        half. That number is normal about 0.2 or 0.8 with SD 0.1, truncated to [0.02, 0.98].
    alpha_mu : float
        Weight, from 0 to 1, that `predictions` put on a random Matérn curve in place of the
        arm's true mean. A subject has one such curve for both arms.
    jumps : bool
        Add 3 to the treated mean up to time 1/3, and to the controls' mean from time 2/3.
    seed : int
        The same seed gives the same `data`, `curves` and `truth` whatever the two weights.

    Returns
    -------
    record
        With `data` (the treatment `A`), `curves` (a wide DataFrame whose columns are the
        times), `truth` (the effect, a Series by time), `propensity` (a Series) and
        `predictions` (``{0: n × T array, 1: n × T array}``).

    Examples
    --------
    >>> sim = simulate_matern(200, points=50, alpha_pi=0.75)
    >>> sim.curves.shape, sim.predictions[1].shape
    ((200, 50), (200, 50))
    """
    check_count("n", n, 1)
    for name, weight in (("alpha_pi", alpha_pi), ("alpha_mu", alpha_mu)):
        if not isinstance(weight, Real) or not 0 <= weight <= 1:
            raise FateError(f"{name} must be a number from 0 to 1, not {weight!r}.")
    times = unit_times(points)
    rng = generator(seed)

    effect, baseline = draw_curves(rng, 2, points, SIGNAL_SMOOTHNESS)
    means = np.stack([baseline, baseline + effect])
    if jumps:
        first_third = 3 * np.arange(points) <= points - 1  # in integers, so that 1/3 is inside
        means += JUMP * np.stack([first_third[::-1], first_third])
    treated = rng.binomial(1, TREATED_SHARE, n)
    signal = means[treated]
    outcome = signal + np.sqrt(signal.var() / 10) * draw_curves(rng, n, points, NOISE_SMOOTHNESS)

    propensity = alpha_pi * _random_propensities(rng, n) + (1 - alpha_pi) * TREATED_SHARE
    # These come last, so skipping them changes no other draw.
    random_curves = (
        draw_curves(rng, n, points, NOISE_SMOOTHNESS) if alpha_mu else np.zeros((n, points))
    )
    return CorruptedSimulation(
        data=pd.DataFrame({"A": treated}),
        curves=pd.DataFrame(outcome, columns=times, copy=False),
        truth=pd.Series(means[1] - means[0], index=times, name="effect"),
        propensity=pd.Series(propensity, name="propensity"),
        predictions={arm: alpha_mu * random_curves + (1 - alpha_mu) * means[arm] for arm in (0, 1)},
    )


def _random_propensities(rng: np.random.Generator, n: int) -> Floats:
    # Truncation takes the same mass from both components, so the mixture stays balanced.
    centre, sd = rng.choice([0.2, 0.8], n), 0.1
    low, high = ndtr((0.02 - centre) / sd), ndtr((0.98 - centre) / sd)
    return centre + sd * ndtri(rng.uniform(low, high))
