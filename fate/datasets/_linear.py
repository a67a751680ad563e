"""The paper's explicit simulation, with covariates for the two models to be fitted on."""

from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import expit

from fate._boundary import public
from fate._errors import check_choice
from fate.datasets._process import NOISE_SMOOTHNESS, SIGNAL_SMOOTHNESS, draw_curves
from fate.datasets._simulation import Simulation, check_count, generator, unit_times

Noise = Literal["white", "matern"]

COVARIATES = 5
EFFECT = 1.0


@public
def simulate_linear(
    n: int = 1000, *, points: int = 100, noise: Noise = "white", seed: int = 0
) -> Simulation:
    """Simulate the paper's explicit design: curves linear in five confounders.

    The covariates `x1` to `x5` are uniform on [-1, 1]. The log odds of treatment are linear in
    them, with standard normal coefficients, plus standard normal noise. Each arm has its own
    five Matérn coefficient curves (length scale 0.25, smoothness 3.5, variance 1), and treatment
    also adds 1. As the covariates have mean zero, the population's effect is 1 at every time.

    Parameters
    ----------
    n : int
        Number of subjects.
    points : int
        Number of evenly spaced times on [0, 1].
    noise : {"white", "matern"}
        Errors of variance 1: independent from time to time, as in the paper, or Matérn curves
        of smoothness 2.5.
    seed : int
        Draws the coefficients as well as the subjects. The coefficients do not depend on `n`.

    Returns
    -------
    record
        With `data`, `curves` (a wide DataFrame whose columns are the times) and `truth` (the
        effect, a Series by time). `data` holds the treatment `A`, `x1` to `x5`, and the paper's
        misspecified covariates ``z1 = sin(x1)``, ``z2 = (x2 + x3)²`` and ``z3 = log(1 + |x4|)``.

    Examples
    --------
    >>> list(simulate_linear(200).data)
    ['A', 'x1', 'x2', 'x3', 'x4', 'x5', 'z1', 'z2', 'z3']
    """
    check_count("n", n, 1)
    check_choice("noise", noise, Noise)
    times = unit_times(points)
    rng = generator(seed)

    eta = rng.standard_normal(COVARIATES)
    theta_0 = draw_curves(rng, COVARIATES, points, SIGNAL_SMOOTHNESS)
    theta_1 = draw_curves(rng, COVARIATES, points, SIGNAL_SMOOTHNESS)
    x = rng.uniform(-1, 1, (n, COVARIATES))
    treated = rng.binomial(1, expit(x @ eta - rng.standard_normal(n)))
    outcome = np.where(treated[:, None] == 1, x @ theta_1 + EFFECT, x @ theta_0)
    if noise == "white":
        outcome += rng.standard_normal((n, points))
    else:
        outcome += draw_curves(rng, n, points, NOISE_SMOOTHNESS)

    data = {
        "A": treated,
        **{f"x{j + 1}": x[:, j] for j in range(COVARIATES)},
        "z1": np.sin(x[:, 0]),
        "z2": (x[:, 1] + x[:, 2]) ** 2,
        "z3": np.log1p(np.abs(x[:, 3])),
    }
    return Simulation(
        data=pd.DataFrame(data),
        curves=pd.DataFrame(outcome, columns=times, copy=False),
        truth=pd.Series(EFFECT, index=times, name="effect"),
    )
