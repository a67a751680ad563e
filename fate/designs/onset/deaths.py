"""`onset()` with `death=`: the effect among the starters who live, and on how many do."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from fate._arrays import Floats, Mask
from fate._errors import FateError, count
from fate.data.curves.deaths import Deaths, Quantity, attendance_table
from fate.data.curves.records import Table
from fate.data.sample.deaths import ROUNDING_ADVICE
from fate.data.sample.reader import Call
from fate.data.sample.sample import Sample
from fate.designs.onset.design import NOT_OFFERED, OnsetDesign
from fate.designs.onset.fitted import OnsetFit
from fate.designs.onset.formula import without_change
from fate.designs.onset.hazards import Population
from fate.designs.onset.histories import SinceStart
from fate.designs.onset.result import OnsetResult
from fate.designs.onset.totals import Totals
from fate.designs.onset.trials import Trials
from fate.engine.protocol import Description
from fate.estimates.joint import JointEstimates
from fate.formula.specification import Specification
from fate.results.deaths import ResultWithDeaths
from fate.results.estimate import Estimate


@dataclass(frozen=True, kw_only=True)
class SinceStartWithDeaths(SinceStart):
    quantity: Quantity = field(default_factory=Quantity)
    outcome_name: str = ""  # its own, if `name` is that of another quantity

    def with_quantity(self, quantity: Quantity) -> SinceStartWithDeaths:
        own = self.outcome_name or self.name
        name = quantity.name(own)
        return replace(self, quantity=quantity, name=name, outcome_name=own, identity=object())

    @cached_property
    def seen(self) -> Mask:
        counts_the_dead = not self.quantity.of_survivors
        return self.since_start(self.observed | (self.histories.dead & counts_the_dead))

    def subject_curves(self) -> Table:
        deaths, table = self.histories.deaths, super().subject_curves()
        assert deaths
        return replace(table, values=self.quantity.values(self.values, deaths.alive, deaths.dead))

    @cached_property
    def is_zero_one(self) -> bool:
        values = self.subject_curves().values
        return bool(((values == 0) | (values == 1) | np.isnan(values)).all())

    @property
    def has_rare_values(self) -> bool:
        return self.is_zero_one or not self.quantity.of_survivors

    @property
    def constant_values(self) -> Floats:
        """A starter is alive at their start, and so are their controls."""
        return np.where(self.quantity.is_survival & (self.lags[self.kept] == 0), 1.0, np.nan)

    @property
    def rounding_error(self) -> Floats:
        return (
            np.full(len(self.kept), 1e-8) if self.quantity.is_survival else super().rounding_error
        )

    def attendance(self) -> Mapping[int, pd.DataFrame]:
        dead = self.histories.dead
        masks = map(self.since_start, (np.ones_like(dead), self.observed, dead))
        return {1: attendance_table(self.times, *masks)}


class OnsetFitWithDeaths(OnsetFit):
    @property
    def _quantity(self) -> Quantity:
        return cast(SinceStartWithDeaths, self.outcome).quantity

    def _totals(self, population: Population, starters: Mask) -> Totals:
        if self.outcome.is_before:
            return super()._totals(population, starters)
        starters = starters & (population.weights > 0)
        totals = Trials(population).totals(self.outcome, starters, self._quantity)
        return totals.resting_on(self.outcome.seen) if self._quantity.of_survivors else totals

    def review(self) -> None:
        super().review()
        deaths = cast(Deaths, self.outcome.histories.deaths)
        if later := deaths.died_after_leaving.sum():
            self.split.notes.add(
                f"{count(later, 'subject')} died after leaving, when their treatment was no longer "
                "known. They count as leavers, who fare like similar subjects who stayed."
            )

    def describe(self) -> Description:
        description, dead = super().describe(), self.outcome.histories.dead[:, -1]
        of_starters = (dead & self.outcome.starters).sum()
        return replace(
            description,
            counts={**description.counts, "Died": f"{dead.sum():,} ({of_starters:,} starters)"},
            mean=self._quantity.words,
            effect=self._quantity.effect,
            missingness="Among the living, unobserved values are taken as missing at random",
            takes_death_for_dropout=False,
        )


class OnsetResultWithDeaths(ResultWithDeaths, OnsetResult):
    @cached_property
    def _before(self) -> JointEstimates | None:
        return None if self._outcome.quantity.is_survival else super()._before

    def _further_tests(self) -> dict[str, str]:
        return {} if self._outcome.quantity.is_survival else super()._further_tests()

    def before(self) -> Estimate:
        if self._outcome.quantity.is_survival:
            raise FateError("Before the start, every starter and every control is alive.")
        return super().before()


class OnsetDesignWithDeaths(OnsetDesign):
    result = OnsetResultWithDeaths
    outcome_kind = SinceStartWithDeaths
    fitted_kind = OnsetFitWithDeaths
    advice_without_schedule = ROUNDING_ADVICE

    def not_offered(self, sample: Sample) -> Mapping[str, str]:
        offered = "before()", "cohorts()", "survival()", "composite()"
        return self.offering(sample, *offered) | NOT_OFFERED

    def unwrap(self, call: Call) -> Specification:
        for text in call.formula.outcomes:
            if (level := without_change(text, call)) != text:
                raise FateError(
                    "Parallel trends cannot hold among survivors, who are other people at each "
                    "visit, so death= takes no change(). Adjust for the last outcome, as in "
                    f"{level} ~ onset(...) | baseline({level})."
                )
        return super().unwrap(call)
