"""What every outcome tells the stages after it, whatever kind of study it comes from."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from fate._arrays import Floats, Ints, Mask
from fate._errors import Notes
from fate.data.curves.records import Table
from fate.data.curves.splines import Smoothing
from fate.data.times.axis import Axis


@dataclass(frozen=True, kw_only=True)
class Outcome(ABC):
    name: str
    long_name: str = ""  # with its unit, if the curves came with one
    axis: Axis
    offered: Floats  # the times at which a report was possible
    kept: Ints  # the positions among them that have support
    stretch: Ints  # numbers the runs of reported times that no hole interrupts
    smoothing: Smoothing = field(default_factory=Smoothing)
    reordered: bool = False  # whether the user's columns had to be sorted by time
    identity: object = field(default_factory=object)  # tells it from any other fit's outcome

    lack_of_support: ClassVar[str] = "too few are observed"  # why a subgroup loses a time

    @property
    def times(self) -> Floats:
        """The times that are reported."""
        return self.offered[self.kept]

    @property
    def estimated_times(self) -> Floats:
        """The times at which the design gives its estimate."""
        return self.times

    @property
    @abstractmethod
    def complete(self) -> bool:
        """Whether nothing is missing."""

    @property
    def may_be_missing(self) -> bool:
        """Whether the options on missing values have a meaning."""
        return not self.complete

    @property
    @abstractmethod
    def binary(self) -> bool:
        """Whether the values are all 0 or 1."""

    @property
    @abstractmethod
    def seen(self) -> Mask:
        """Whom each time rests on: n × times, or n × 1."""

    @abstractmethod
    def support(self, groups: Ints, size: int, cluster: Ints) -> Mask:
        """Groups × (reported times or 1): where each has enough subjects."""

    def support_for_slopes(self, groups: Ints, size: int, cluster: Ints) -> Mask:
        """Where each level of a projection's factor has enough subjects, as in `support`."""
        return self.support(groups, size, cluster)

    @abstractmethod
    def for_arms(self, arm: Ints, cluster: Ints, notes: Notes) -> Outcome:
        """The outcome as it would be read for other arms, which decide the reported times."""

    def reportable(self, supported: Mask) -> Mask:
        """The times to report, given those that have support."""
        return supported

    @abstractmethod
    def unanimous(self, members: Mask) -> tuple[Mask, Ints]:
        """For a 0/1 outcome: the times at which these subjects are all alike, and their number."""

    @property
    def constant_values(self) -> Floats:
        """At each estimated time, the value that everybody has, or NaN if they differ."""
        return np.full(len(self.estimated_times), np.nan)

    @property
    def rounding_error(self) -> Floats:
        """At each estimated time, a difference too small to be anything else."""
        return np.zeros(len(self.estimated_times))

    @abstractmethod
    def subject_curves(self) -> Table: ...

    @property
    def predicted(self) -> Ints:
        """The positions among the offered times at which a user's own predictions are needed."""
        return self.kept

    def on_grid(self, predictions: Floats) -> Floats:
        """Supplied predictions, moved to the times where the models are fitted."""
        return predictions
