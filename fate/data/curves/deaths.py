"""Who is alive at each visit, and the three quantities that can then be estimated."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fate._arrays import Floats, Mask, safe_divide
from fate.data.curves.outcome import Outcome


@dataclass(frozen=True)
class Deaths:
    """Each subject's fate. The masks are subjects × visits."""

    name: str  # as the user wrote it
    time: Floats  # of the death, or of the end of follow-up for it. That may be infinite.
    died: Mask  # by subject
    last_visit: Floats  # the time of the last visit with a reading, or minus infinity
    visits: Floats

    @property
    def alive(self) -> Mask:
        """Known to be alive. Whoever is seen at a visit is, whatever its time on the schedule."""
        time, died = self.time[:, None], self.died[:, None]
        lived_to_it = np.where(died, self.visits < time, self.visits <= time)
        return np.asarray(lived_to_it | (self.visits <= self.last_visit[:, None]))

    @property
    def dead(self) -> Mask:
        return np.asarray(self.died[:, None] & ~self.alive)

    @property
    def visit_after_last(self) -> Mask:
        after = self.visits > self.last_visit[:, None]
        return np.asarray(after & (np.cumsum(after, axis=1) == 1))

    @property
    def died_after_leaving(self) -> Mask:
        """The subjects who lived to the visit after their last, and then died."""
        return np.asarray((self.visit_after_last & self.alive).any(axis=1) & self.dead[:, -1])

    def statuses(self, among: Mask, groups: NDArray[np.generic], weights: Floats) -> Floats:
        """For those `among` each visit's subjects, 1 if they are alive at it, and 0 if not.

        If follow-up for death has ended for some, all of their group get a pseudo-value instead.
        `groups` is subjects × visits too.
        """
        alive, dead, among = self.alive, self.dead, among & (weights > 0)[:, None]
        values, unknown = alive * 1.0, among & ~alive & ~dead
        for visit in np.flatnonzero(unknown.any(axis=0)):
            last_alive = np.maximum(self.time, self.last_visit)
            time = np.where(alive[:, visit], np.inf, last_alive)
            for group in np.unique(groups[unknown[:, visit], visit]):
                rows = among[:, visit] & (groups[:, visit] == group)
                values[rows, visit] = _pseudo_values(time[rows], dead[rows, visit], weights[rows])
        return values


def _pseudo_values(time: Floats, died: Mask, weights: Floats) -> Floats:
    """The Kaplan-Meier estimate S of outliving all these times, plus each subject's influence.

    With the hazard h and the share at risk y, that is `S (1 - sum_u (dN_u - h_u) / (y_u (1 -
    h_u)))`, over the times u that the subject is at risk (Andersen and Perme 2010). Their mean is
    the one that weights each known status by the inverse Kaplan-Meier of censoring, and their
    variance allows for that being estimated. Without censoring they are the statuses themselves.
    """
    _, rank = np.unique(time, return_inverse=True)
    shares = weights / weights.sum()
    at_risk = np.cumsum(np.bincount(rank, shares)[::-1])[::-1]
    hazard = np.bincount(rank, shares * died) / at_risk
    scale = safe_divide(1, at_risk * np.where(hazard > 1 - 1e-12, 0, 1 - hazard))
    return np.asarray(
        np.prod(1 - hazard) * (1 - died * scale[rank] + np.cumsum(hazard * scale)[rank])
    )


@dataclass(frozen=True)
class Linearised:
    """A quantity as `constant + mean(alive × (slope × Y + intercept))`, at each time."""

    slope: Floats
    intercept: Floats
    constant: Floats

    @classmethod
    def plain_mean(cls, times: int) -> Linearised:
        return cls(np.ones(times), np.zeros(times), np.zeros(times))


@dataclass(frozen=True)
class Quantity:
    """What is estimated, from the share alive S and `M = E[Y × alive]`.

    The survivors' mean is `M / S`, survival is S, and the composite is `M + value (1 - S)`.
    """

    kind: Literal["survivors' mean", "survival", "composite"] = "survivors' mean"
    value: float = np.nan  # what the dead count as, in a composite

    @property
    def of_survivors(self) -> bool:
        return self.kind == "survivors' mean"

    @property
    def is_survival(self) -> bool:
        return self.kind == "survival"

    def linearised(self, share_alive: Floats, mean_times_alive: Floats) -> Linearised:
        """The delta method, about the estimates of S and M. With nobody alive, it is NaN."""
        ones = np.ones(len(share_alive))
        if self.is_survival:
            return Linearised(0 * ones, ones, 0 * ones)
        if not self.of_survivors:
            return Linearised(ones, -self.value * ones, self.value * ones)
        slope = safe_divide(1, share_alive.clip(0))
        mean = mean_times_alive * slope
        return Linearised(slope, -mean * slope, np.where(share_alive > 0, mean, np.nan))

    def values(self, outcome: Floats, alive: Mask, dead: Mask) -> Floats:
        """Each subject's own value, and NaN where they have none."""
        if self.is_survival:
            return np.where(alive, 1.0, np.where(dead, 0.0, np.nan))
        return np.where(dead, self.value, outcome)

    def name(self, outcome: str) -> str:
        if self.is_survival:
            return "alive"
        return outcome if self.of_survivors else f"{outcome} (dead = {self.value:g})"

    @property
    def words(self) -> str:
        """What one arm's curve is."""
        return {"survival": "share alive", "composite": "composite mean"}.get(self.kind, self.kind)

    @property
    def effect(self) -> str:
        return "Effect on survival" if self.is_survival else f"Effect on the {self.words}"


@runtime_checkable
class OutcomeWithDeaths(Protocol):
    """What the reports ask of an `Outcome` under `death=`, whatever its design."""

    @property
    def quantity(self) -> Quantity: ...

    def with_quantity(self, quantity: Quantity) -> Outcome: ...

    def attendance(self) -> Mapping[int, pd.DataFrame]:
        """An `attendance_table` for each of the treatment's conditions that has subjects."""


def attendance_table(times: Floats, followed: Mask, seen: Mask, dead: Mask) -> pd.DataFrame:
    """Of those `followed` to each time, how many are `seen`, `dead`, or neither and so `left`."""
    kinds = {"seen": seen, "dead": dead, "left": ~seen & ~dead}
    return pd.DataFrame(
        {name: (mask & followed).sum(axis=0) for name, mask in kinds.items()}, times
    )
