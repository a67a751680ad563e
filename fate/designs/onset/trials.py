"""A trial emulated at each visit: a chain for each cohort's controls, and one for its starters."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide
from fate.data.curves.deaths import Linearised, Quantity
from fate.designs.onset.hazards import Population, one_visit_on
from fate.designs.onset.histories import SinceStart
from fate.designs.onset.totals import Totals
from fate.nuisance.chain import Step, WeightedStep, backwards, forwards, running_weights
from fate.nuisance.discrete_hazard import discrete_hazard

_STARTERS_PER_COLUMN = 4  # a rule of thumb: with fewer, their own regression has fewer columns


@dataclass(frozen=True)
class Cohort:
    """Those who start at one visit, with two chains: had they not started, and as they were."""

    start: int
    members: Ints
    chains: tuple[list[WeightedStep], list[WeightedStep]]


class Trials:
    """The chains' regressions. Each is of the whole state, so they serve all outcomes."""

    def __init__(self, population: Population) -> None:
        self._population, self._histories = population, population.histories
        self._weighted = population.weighted
        self._columns = np.arange(population.state(0).shape[1])
        self._of_formula = self._columns[: -len(population.centres)]
        self._control_steps: dict[tuple[int, int], Step | None] = {}

    def totals(self, outcome: SinceStart, starters: Mask, quantity: Quantity | None) -> Totals:
        """`quantity` is what to make of the dead, if there can be any."""
        totals = Totals(len(starters), len(outcome.lags))
        cohorts: Iterable[Cohort] = self._cohorts(outcome, starters, totals)
        by_condition = [Linearised.plain_mean(len(outcome.lags))] * 2
        if quantity:
            cohorts = list(cohorts)
            by_condition = [quantity.linearised(*self._means(cohorts, outcome, c)) for c in (0, 1)]
        for cohort in cohorts:
            members, times = cohort.members, slice(len(cohort.chains[0]))
            v = self._population.weights[members, None]
            baseline = outcome.values[members, cohort.start - 1, None] if outcome.is_change else 0
            for condition, linear in enumerate(by_condition):
                y = self._outcome_on_state(cohort, outcome, condition) * linear.slope[times]
                y[0] += linear.intercept[times]
                predict = self._as_they_were if condition else self._had_they_not_started
                weighted = v * (predict(totals, cohort, y) + linear.constant[times] - baseline)
                totals.by_starter[condition][members, times] += weighted
                totals.totals[condition, times] += weighted.sum(axis=0)
            totals.starter_weights[members, times] = v
        return totals.at(outcome.kept)

    def _cohorts(self, outcome: SinceStart, starters: Mask, totals: Totals) -> Iterator[Cohort]:
        population = self._population
        longest = min(outcome.lags[outcome.kept][-1] + 1, len(self._starter_steps))
        for start in np.unique(population.start[starters]).tolist():
            if not (steps := self._steps_from(start, longest)):
                continue
            in_cohort = starters & (population.start == start)
            members, own = np.flatnonzero(in_cohort), population.weights * in_cohort
            total = own[members] @ population.state(start - 1)[members]
            untreated = forwards(
                steps, total, self._control_weights(start, steps, total[0], totals)
            )
            steps, total = self._starter_steps[: len(steps)], own @ self._starters_baseline
            treated = forwards(steps, total, running_weights(own, steps, self._starters_staying))
            yield Cohort(start, members, (untreated, treated))

    def _outcome_on_state(self, cohort: Cohort, outcome: SinceStart, condition: int) -> Floats:
        """The state's columns × times: the combination that gives the outcome in its own units."""
        population, times = self._population, len(cohort.chains[0])
        column, scale = len(self._of_formula) + outcome.column, population.scales[outcome.column]
        y = np.zeros((len(self._columns), times))
        y[0], y[column] = population.centres[outcome.column], scale
        if condition:  # the starters' state is centred
            y[0] += scale * self._untreated_means[cohort.start : cohort.start + times, column]
        return y

    def _means(self, cohorts: Iterable[Cohort], outcome: SinceStart, condition: int) -> Floats:
        """The share alive, and the mean of `Y × alive`, over all the cohorts at each time."""
        count, *sums = np.zeros((3, len(outcome.lags)))
        for cohort in cohorts:
            totals = np.array([step.total for step in cohort.chains[condition]]).T
            times = slice(totals.shape[1])
            count[times] += self._population.weights[cohort.members].sum()
            sums[0][times] += totals[0]
            sums[1][times] += (self._outcome_on_state(cohort, outcome, condition) * totals).sum(0)
        return safe_divide(np.array(sums), count)

    def _steps_from(self, start: int, most: int) -> list[Step]:
        """The first step stands for the assignment, so it has the formula's covariates alone."""
        steps: list[Step] = []
        for visit in range(start, min(start + most, self._histories.visits)):
            step = self._control_step(visit, self._columns if steps else self._of_formula)
            if step is None:
                break
            steps.append(step)
        return steps

    def _control_step(self, visit: int, columns: Ints) -> Step | None:
        population, histories, key = self._population, self._histories, (visit, len(columns))
        if key not in self._control_steps:
            seen = histories.has_state[:, visit - 1] & histories.has_state[:, visit]
            rows, step = population.rows(seen & histories.controls[:, visit]), None
            if population.can_regress(rows, len(columns)):
                states = population.state(visit - 1), population.state(visit)
                alive = None if population.alive_next is None else population.alive_next[:, visit]
                step = Step.fit(
                    rows, *states, columns, population.weights, population.cluster, alive
                )
            self._control_steps[key] = step
        return self._control_steps[key]

    def _control_weights(
        self, start: int, steps: Sequence[Step], count: float, totals: Totals
    ) -> Iterator[Floats]:
        population = self._population
        first = population.starting[:, start] if self._weighted else 0 * population.weights
        odds = running_weights(first, steps, lambda k: self._staying_untreated(start + k))
        for each, step in zip(odds, steps, strict=True):
            yield population.control_weights(each, step.regression.rows, count, totals)

    def _had_they_not_started(self, totals: Totals, cohort: Cohort, y: Floats) -> Floats:
        """The members' predicted outcomes. The controls' parts go into `totals`."""
        population, (q, by_step) = self._population, backwards(cohort.chains[0], y)
        count = float(population.weights[cohort.members].sum())
        for lag, residuals in enumerate(by_step):
            step, later = residuals.of, slice(lag, y.shape[1])
            totals.by_control[step.rows, later] += residuals.influence()
            totals.control_weights[step.rows, lag] += step.weights
            totals.add_noise(later, count, residuals.adjusted)
            if not step.is_balanced:
                totals.unmatched.add(cohort.start + lag)
        return np.asarray(population.state(cohort.start - 1)[cohort.members] @ q)

    def _staying_untreated(self, visit: int) -> Floats | float:
        population = self._population
        return (
            (1 - population.starting[:, visit]) * (1 - population.leaving[:, visit])
            if self._weighted
            else 1
        )

    def _as_they_were(self, totals: Totals, cohort: Cohort, y: Floats) -> Floats:
        """The members' predicted outcomes. The residuals' parts go into `totals`."""
        own, (q, by_step) = np.zeros(len(self._population.weights)), backwards(cohort.chains[1], y)
        own[cohort.members] = self._population.weights[cohort.members]
        for lag, residuals in enumerate(by_step):
            rows = residuals.of.rows
            totals.by_starter[1][rows, lag : y.shape[1]] += residuals.influence(own[rows])
        return np.asarray(self._starters_baseline[cohort.members] @ q)

    @cached_property
    def _untreated_means(self) -> Floats:
        """Visits × the state's columns, for those that change with time. The others have zero."""
        population, histories = self._population, self._histories
        means = np.zeros((histories.visits, len(self._columns)))
        varying = slice(population.sample.outcome_covariates.basis.shape[1], None)
        for visit in range(histories.visits):
            rows = population.rows(histories.has_state[:, visit] & histories.controls[:, visit])
            total = population.weights[rows] @ population.state(visit)[rows, varying]
            means[visit, varying] = total / (population.weights[rows].sum() or 1)
        return means

    def _since_start(self, lag: int, at_visit: Callable[[int], Floats]) -> Floats:
        """Each starter's row, so many visits after their start. Anybody else's is zero."""
        start, values = self._population.start, np.zeros(at_visit(0).shape)
        for visit in np.unique(start[self._in_study[:, lag + 1]]):
            values[start == visit] = at_visit(visit + lag)[start == visit]
        return values

    def _starters_state(self, lag: int) -> Floats:
        return self._since_start(
            lag, lambda s: self._population.state(s) - self._untreated_means[s]
        )

    @cached_property
    def _starters_baseline(self) -> Floats:
        return np.nan_to_num(self._starters_state(-1))

    @cached_property
    def _in_study(self) -> Mask:
        """Subjects × visits from their baseline on: the starters' visits that have controls."""
        start, histories = self._population.start, self._histories
        visit = start[:, None] + np.arange(-1, histories.visits - 1)
        has_started = (start > 0) & (start < histories.visits)
        return np.asarray(has_started[:, None] & (visit <= histories.last_controlled))

    @cached_property
    def _starters_seen(self) -> Mask:
        return self._from_baseline(self._histories.has_state)

    def _from_baseline(self, by_visit: Mask) -> Mask:
        """A mask of subjects × visits, in the columns of `_in_study`."""
        lags = np.arange(-1, self._histories.visits - 1)
        visit = np.where(self._in_study, self._population.start[:, None] + lags, 0)
        return self._in_study & np.take_along_axis(by_visit, visit, axis=1)

    @cached_property
    def _starter_steps(self) -> list[Step]:
        population, steps, earlier = self._population, [], self._starters_baseline
        outcomes_alone = np.append(0, self._columns[len(self._of_formula) :])
        for lag in range(self._histories.visits - 1):
            rows = population.rows(self._starters_seen[:, lag] & self._starters_seen[:, lag + 1])
            if not len(rows):
                break
            affordable = len(np.unique(population.cluster[rows])) // _STARTERS_PER_COLUMN
            choices = (each for each in (self._columns, outcomes_alone) if len(each) <= affordable)
            columns, later = next(choices, self._columns[:1]), self._starters_state(lag)
            alive = self._starters_alive_next(lag)
            steps.append(
                Step.fit(
                    rows, earlier, later, columns, population.weights, population.cluster, alive
                )
            )
            earlier = later
        return steps

    def _starters_alive_next(self, lag: int) -> Floats | None:
        if (alive_next := self._population.alive_next) is None:
            return None
        return self._since_start(lag, lambda visit: alive_next[:, visit])

    def _starters_staying(self, lag: int) -> Floats | float:
        return 1 - self._starters_leaving[:, lag + 1] if self._weighted else 1

    @cached_property
    def _starters_leaving(self) -> Floats:
        """The hazard, pooled by visits since the start, in the columns of `_in_study`."""
        population, outcomes = self._population, len(self._population.centres)

        def predictors(visit: int) -> Floats:
            values = population.predictors_of_leaving(visit)
            values[:, -outcomes:] -= self._untreated_means[visit, -outcomes:]
            return values

        return discrete_hazard(
            lambda column: self._since_start(column - 2, predictors),
            self._from_baseline(~self._histories.dead) & one_visit_on(self._starters_seen),
            ~self._starters_seen,
            population.weights,
        )
