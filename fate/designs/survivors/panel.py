"""An outcome at the visits, with who is alive at each."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, Mask
from fate._errors import Notes
from fate.data.curves.deaths import Deaths, Quantity, attendance_table
from fate.data.curves.panel import Panel
from fate.data.curves.records import Table


@dataclass(frozen=True)
class Histories:
    """What all of a fit's outcomes share. The visits are those of `deaths`."""

    outcomes: Floats  # outcomes × subjects × visits
    deaths: Deaths

    @cached_property
    def seen(self) -> Mask:
        """Subjects × visits: where all the outcomes are observed."""
        return np.asarray(~np.isnan(self.outcomes).any(axis=0) & ~self.deaths.dead)

    @cached_property
    def seen_before(self) -> Mask:
        """Who was seen at the visit before. At the first visit, everybody counts."""
        return np.column_stack([np.ones(len(self.seen), bool), self.seen[:, :-1]])

    @cached_property
    def leavers_are_traced(self) -> bool:
        """Whether the fate of those who miss a visit is known, so that survival needs no visits.

        It is if deaths are recorded after leaving too, or if everybody who misses one comes back.
        """
        deaths = self.deaths
        left = deaths.visit_after_last & ~deaths.dead
        all_come_back = not left.any() and not (self.seen | deaths.dead).all()
        return bool(deaths.died_after_leaving.any() or all_come_back)

    @cached_property
    def status_counts(self) -> Mask:
        """Subjects × visits: whose being dead or alive the estimate rests on."""
        died_in_study = (self.deaths.dead & self.seen_before).any(axis=1, keepdims=True)
        return np.asarray(self.seen | self.seen_before | died_in_study | self.leavers_are_traced)


@dataclass(frozen=True, kw_only=True)
class SurvivorsPanel(Panel):
    """`values` are the quantity's: for a composite, the dead have one too."""

    histories: Histories
    column: int  # among the histories' outcomes
    arm: Ints
    quantity: Quantity
    readings: Panel  # the outcome as it was read

    @classmethod
    def at_visits(
        cls, readings: Panel, histories: Histories, column: int, arm: Ints, quantity: Quantity
    ) -> SurvivorsPanel:
        deaths, seen = histories.deaths, histories.seen
        alive, dead = (mask & histories.status_counts for mask in (deaths.alive, deaths.dead))
        outcome = np.where(seen, histories.outcomes[column], np.nan)
        values = quantity.values(outcome, alive, dead)
        at = np.searchsorted(readings.times, deaths.visits)
        panel = replace(
            readings,
            name=quantity.name(readings.name),
            kept=readings.kept[at],
            stretch=readings.stretch[at] + at - np.arange(len(at)),
            values=values,
            observed=~np.isnan(values),
            grid=deaths.visits,
        )
        if not quantity.of_survivors:
            table = Table(values, deaths.visits, readings.axis)
            panel = replace(panel, record=table, curves=table, long_name="", identity=object())
        return cls(
            **{field.name: getattr(panel, field.name) for field in fields(Panel)},
            histories=histories,
            column=column,
            arm=arm,
            quantity=quantity,
            readings=readings,
        )

    def with_quantity(self, quantity: Quantity) -> SurvivorsPanel:
        return self.at_visits(self.readings, self.histories, self.column, self.arm, quantity)

    def for_arms(self, arm: Ints, cluster: Ints, notes: Notes) -> SurvivorsPanel:
        """The visits stay, since they are the chain's steps."""
        return replace(self, arm=arm)

    @cached_property
    def complete(self) -> bool:
        """A death is no missing value."""
        return bool((self.histories.seen | self.histories.deaths.dead).all())

    def unanimous(self, members: Mask) -> tuple[Mask, Ints]:
        """That everybody is alive at the first visit is no chance: it is how they came in."""
        alike, subjects = super().unanimous(members)
        is_entry = (
            self.grid[0] == self.readings.offered[0] and not self.histories.deaths.dead[:, 0].any()
        )
        if self.quantity.is_survival and is_entry:
            alike[0] = False
        return alike, subjects

    def attendance(self) -> dict[int, pd.DataFrame]:
        seen, dead = self.histories.seen, self.histories.deaths.dead
        return {
            arm: attendance_table(self.times, (self.arm == arm)[:, None], seen, dead)
            for arm in range(self.arm.max() + 1)
        }
