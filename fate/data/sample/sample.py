"""The subjects in use, as clean arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes
from fate.data.curves.outcome import Outcome
from fate.data.curves.panel import Panel
from fate.data.curves.records import Table
from fate.data.sample.treatment import Treatment
from fate.formula.matrix import DesignMatrix
from fate.formula.specification import Specification
from fate.inference.units import Clusters

# Puts values that are given one per subject in the sample's order. It takes their name too.
Aligner = Callable[[Any, str], Any]


@dataclass(frozen=True)
class Blocks:
    """Sets of subjects who are compared with each other, such as pairs. Each is in one cluster."""

    number: Ints  # each subject's block, numbered as clusters are
    labels: Sequence[Any]
    columns: Sequence[str]  # any that the user named


@dataclass(frozen=True)
class AnalysisSet:
    """The n subjects in use: who they are, their treatment, and which of them are independent."""

    labels: pd.Index
    dependence: Clusters
    table: pd.DataFrame  # the subjects' rows of `data`, at their first visit
    treatment: Treatment
    blocks: Blocks | None  # if the arms are compared only within those
    noun: str  # what messages call a subject
    # For each of `cluster`, `strata`, `serial` and `weights` that was set, any columns it names.
    columns: Mapping[str, Sequence[str]]
    subset: str = ""  # `subset=`, in words

    @property
    def arm(self) -> Ints:
        return self.treatment.arm

    @property
    def levels(self) -> tuple[Any, ...]:
        return self.treatment.levels

    @property
    def cluster(self) -> Ints:
        """0, 1, ... in the order of the labels. A cluster may be a single subject."""
        return self.dependence.cluster

    @cached_property
    def clusters(self) -> int:
        return int(self.cluster.max()) + 1

    def clusters_among(self, members: Mask) -> int:
        """How many clusters these subjects are in."""
        return int(np.count_nonzero(np.bincount(self.cluster[members])))


@dataclass(frozen=True)
class Sample:
    """Everything that estimation reads."""

    subjects: AnalysisSet
    outcomes: tuple[Outcome, ...]
    outcome_covariates: DesignMatrix
    propensity_covariates: DesignMatrix
    weights: Floats  # of mean one
    order: Ints  # the subjects sorted by label
    dropped: pd.DataFrame
    varying: frozenset[Any]  # columns of `subjects.table` that change between visits
    responses: frozenset[Any]  # the columns that hold the treatment and the outcomes
    fills: bool  # whether missing covariates are filled in and marked
    formula: Specification
    curve_covariates: Mapping[str, Table]  # the outcome model's, which it takes time by time

    @property
    def n(self) -> int:
        return len(self.weights)

    @property
    def arm(self) -> Ints:
        return self.subjects.arm

    @property
    def arms(self) -> int:
        return len(self.subjects.levels)

    @cached_property
    def in_arm(self) -> Floats:
        """n × K indicators."""
        return np.eye(self.arms)[self.arm]

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.arm)

    @cached_property
    def shares(self) -> Floats:
        return np.bincount(self.arm, self.weights) / self.n

    @property
    def panels(self) -> list[Panel]:
        """The outcomes that are tables of values."""
        return [outcome for outcome in self.outcomes if isinstance(outcome, Panel)]

    @property
    def treated(self) -> bool:
        """Whether the formula has a treatment."""
        return self.subjects.treatment.name is not None

    @property
    def treated_by_cluster(self) -> bool:
        """Whether no cluster has subjects in several arms."""
        in_arms = sum(self.subjects.clusters_among(self.arm == arm) for arm in range(self.arms))
        return in_arms == self.subjects.clusters

    @property
    def adjusted(self) -> bool:
        return bool(self.outcome_covariates.names or self.propensity_covariates.names)

    def with_treatment(self, treatment: Treatment) -> Sample:
        """The sample had its subjects had this treatment. The reported times depend on the arms."""
        subjects = replace(self.subjects, treatment=treatment)
        if not (sizes := np.bincount(subjects.arm, minlength=len(subjects.levels))).all():
            raise FateError(f"Nobody is in arm {subjects.levels[sizes.argmin()]!r}.")
        outcomes = (
            y.for_arms(treatment.assignment, subjects.cluster, Notes()) for y in self.outcomes
        )
        return replace(self, subjects=subjects, outcomes=tuple(outcomes))

    def members(self, arm: int) -> Ints:
        return self.order[self.arm[self.order] == arm]

    def describe_sizes(self) -> str:
        pairs = zip(self.subjects.levels, self.sizes, strict=True)
        return ", ".join(f"{size:,} in arm {level!r}" for level, size in pairs)
