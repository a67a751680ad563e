"""What the simulators return, and the checks on what they are given."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from fate._errors import FateError


@dataclass(frozen=True, eq=False)
class Simulation:
    """Simulated data with the effect that generated them.

    Attributes
    ----------
    data : DataFrame
        Treatment and covariates, one row per subject.
    curves : DataFrame
        The observed outcomes.
    truth : Series or DataFrame
        The population's average treatment effect, indexed by time.
    """

    data: pd.DataFrame
    curves: pd.DataFrame
    truth: pd.Series | pd.DataFrame


@dataclass(frozen=True, eq=False)
class OnsetSimulation(Simulation):
    """A simulation in which some subjects start a treatment during follow-up.

    Attributes
    ----------
    onset_truth : DataFrame
        The effect on those who start, by visits since the start, with a column for each outcome.
    """

    onset_truth: pd.DataFrame


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise FateError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def generator(seed: int) -> np.random.Generator:
    check_count("seed", seed, 0)
    return np.random.default_rng(seed)


def unit_times(points: int) -> pd.Index:
    check_count("points", points, 2)
    return pd.Index(np.linspace(0, 1, points), name="time")
