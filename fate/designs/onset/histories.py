"""What is known of each subject at each visit, and an outcome by time since the start."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal

import numpy as np

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count
from fate.data.curves.deaths import Deaths
from fate.data.curves.outcome import Outcome
from fate.data.curves.records import Table
from fate.designs.onset.covariates import VaryingCovariates
from fate.designs.onset.formula import OnsetTerm
from fate.designs.onset.starts import Onset
from fate.inference.units import counts

FEWEST_STARTERS = 3  # a rule of thumb: a time is reported if it has so many, or clusters of them

Assumption = Literal["last outcome", "parallel trends", "covariates"]


@dataclass(frozen=True)
class Histories:
    """All outcomes share these. Masks are subjects × visits."""

    onset: Onset
    term: OnsetTerm
    outcomes: Floats  # outcomes × subjects × visits
    in_regressions: VaryingCovariates
    in_hazards: VaryingCovariates
    deaths: Deaths | None = None

    @cached_property
    def dead(self) -> Mask:
        return self.deaths.dead if self.deaths else np.zeros(self.outcomes.shape[1:], dtype=bool)

    @property
    def dead_at_start(self) -> Mask:
        """The subjects who started between two visits, and did not live to the later one."""
        start = self.onset.start
        return np.asarray((self.dead & (start[:, None] == np.arange(self.visits))).any(axis=1))

    @property
    def visits(self) -> int:
        return int(self.outcomes.shape[2])

    @cached_property
    def has_covariates(self) -> Mask:
        lacking = (np.isnan(x.basis).any(axis=2) for x in (self.in_regressions, self.in_hazards))
        return np.asarray(~np.any(list(lacking), axis=0).T)

    @cached_property
    def lacks_covariate(self) -> Mask:
        """Where there is an outcome but some covariate is missing, other than before any lag."""
        has_begun = np.logical_or.accumulate(self.has_covariates.any(axis=0))
        return np.asarray(~self.has_covariates & ~np.isnan(self.outcomes).all(axis=0) & has_begun)

    @cached_property
    def has_state(self) -> Mask:
        """Where all the covariates and all the outcomes are observed."""
        return np.asarray(self.has_covariates & ~np.isnan(self.outcomes).any(axis=0))

    @cached_property
    def controls(self) -> Mask:
        """Who may serve as a control at each visit, if they are seen."""
        untreated = self.onset.untreated & ~self.dead
        return untreated & untreated[:, -1:] if self.term.never_treated_controls else untreated

    @cached_property
    def last_controlled(self) -> int:
        """The last visit that has two controls."""
        observed = self.controls & ~np.isnan(self.outcomes).all(axis=0)
        return int(np.flatnonzero(observed.sum(axis=0) > 1).max(initial=-1))

    @property
    def horizon(self) -> int | None:
        """`horizon=`, in visits."""
        if self.term.horizon is None:
            return None
        return int(self.term.horizon / (self.onset.schedule.step or 1) + 1e-6)


@dataclass(frozen=True, kw_only=True)
class SinceStart(Outcome):
    """One outcome. `offered` has the time of each of `lags`, which count visits from the start."""

    histories: Histories
    column: int  # among the histories' outcomes
    is_change: bool
    assumption: Assumption
    lags: Ints

    lack_of_support: ClassVar[str] = (
        f"under {FEWEST_STARTERS} starters, or clusters of them, are observed"
    )

    @property
    def values(self) -> Floats:
        return np.asarray(self.histories.outcomes[self.column])

    @cached_property
    def observed(self) -> Mask:
        """Subjects × visits: the readings that the estimator can use."""
        is_one_step = self.assumption == "parallel trends" or self.is_before
        return ~np.isnan(self.values) if is_one_step else self.histories.has_state

    @property
    def is_before(self) -> bool:
        return bool(len(self.lags) and self.lags[0] < 0)

    @cached_property
    def usable(self) -> Mask:
        """Subjects × visits: those that could serve as a baseline."""
        if self.assumption == "parallel trends":
            return np.asarray(self.histories.has_covariates & ~np.isnan(self.values))
        return self.histories.has_state

    @cached_property
    def has_baseline(self) -> Mask:
        """The subjects who lived to their start, and were seen at the visit before."""
        histories, start = self.histories, self.histories.onset.start
        subjects, in_study = np.arange(len(start)), (start > 0) & (start < histories.visits)
        return in_study & self.usable[subjects, start - 1] & ~histories.dead_at_start

    @cached_property
    def starters(self) -> Mask:
        """The subjects whom the estimand is about."""
        histories = self.histories
        latest = histories.last_controlled - (histories.horizon or 0)
        return self.has_baseline & (histories.onset.start <= latest)

    @cached_property
    def seen(self) -> Mask:
        return self.since_start(self.observed)

    def since_start(self, by_visit: Mask) -> Mask:
        """The starters' part of a mask, by reported time. It is false beyond the study's end."""
        rows, lags = np.flatnonzero(self.starters), self.lags[self.kept]
        visit = self.histories.onset.start[rows, None] + lags
        inside = (visit >= 0) & (visit <= self.histories.last_controlled)
        by_time = np.zeros((len(self.starters), len(lags)), dtype=bool)
        by_time[rows] = inside & by_visit[rows[:, None], np.where(inside, visit, 0)]
        return by_time

    def at_lags(self, lags: Ints, cluster: Ints) -> SinceStart:
        """The outcome at these visits from the start, as far as they have enough starters."""
        times, everybody = (
            lags * (self.histories.onset.schedule.step or 1.0),
            np.zeros_like(cluster),
        )
        offered = replace(self, lags=lags, offered=times, kept=np.arange(len(lags)))
        kept = np.flatnonzero(offered.support(everybody, 1, cluster)[0])
        return replace(offered, kept=kept, stretch=kept - np.arange(len(kept)))

    def from_the_start(self, cluster: Ints, notes: Notes) -> SinceStart:
        histories = self.histories
        last = histories.visits - 2 if histories.horizon is None else histories.horizon
        outcome = self.at_lags(np.arange(min(last, histories.visits) + 1), cluster)
        if not len(outcome.kept):
            raise outcome._too_few_starters(cluster)
        anybody = replace(outcome, kept=np.arange(len(outcome.lags))).seen.any(axis=0)
        if thin := anybody.sum() - len(outcome.kept):
            notes.add(
                f"{self.name}: left out {count(thin, 'time')} at which {self.lack_of_support}."
            )
        return outcome

    def _too_few_starters(self, cluster: Ints) -> FateError:
        histories, name = self.histories, self.histories.onset.name
        starters = len(np.unique(cluster[self.has_baseline]))
        noun = "subject" if cluster.max() + 1 == len(cluster) else "cluster"
        if starters >= FEWEST_STARTERS:
            return FateError(
                f"Under {FEWEST_STARTERS} starters have an outcome at a visit that has untreated "
                "subjects to compare with. "
                + (
                    "Lower horizon=."
                    if histories.horizon
                    else "Some must start later than others, or never."
                )
            )
        advice = "Check that the start is on the scale of the visits' times."
        if starters:
            advice = "For one treated unit, use a synthetic control, as in pysyncon or R's Synth."
        return FateError(
            f"{name!r} starts in {count(starters, noun)} after a visit with all the outcomes and "
            f"covariates, and a variance needs {FEWEST_STARTERS}. {advice}"
        )

    def for_arms(self, arm: Ints, cluster: Ints, notes: Notes) -> SinceStart:
        """`arm` has each subject's start."""
        histories = replace(self.histories, onset=self.histories.onset.reassigned(arm))
        return replace(self, histories=histories).from_the_start(cluster, notes)

    def support(self, groups: Ints, size: int, cluster: Ints) -> Mask:
        rows = np.flatnonzero(self.starters)
        if not len(rows):
            return np.zeros((size, len(self.kept)), dtype=bool)
        return counts(self.seen[rows], groups[rows], size, cluster[rows]) >= FEWEST_STARTERS

    @property
    def complete(self) -> bool:
        missing = np.isnan(self.values) & ~self.histories.dead
        return not (missing.any() or self.histories.lacks_covariate.any())

    @cached_property
    def is_zero_one(self) -> bool:
        return bool(((self.values == 0) | (self.values == 1) | np.isnan(self.values)).all())

    @property
    def has_rare_values(self) -> bool:
        """Whether a few starters may all lack the values that make most of the variance."""
        return self.is_zero_one

    @property
    def binary(self) -> bool:
        return not self.is_change and not self.is_before and self.is_zero_one

    def unanimous(self, members: Mask) -> tuple[Mask, Ints]:
        """No time is, since `totals.py` allows for starters who are all alike."""
        return np.zeros(len(self.kept), bool), np.ones(len(self.kept), int)

    @property
    def rounding_error(self) -> Floats:
        return np.full(len(self.kept), 1e-8 * (np.nanmax(self.values) - np.nanmin(self.values)))

    def subject_curves(self) -> Table:
        schedule = self.histories.onset.schedule
        return Table(self.values, schedule.times, schedule.axis)
