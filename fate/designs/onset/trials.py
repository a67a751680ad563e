"""A trial emulated at each visit: a chain for each cohort's controls, and one for its starters."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide
from fate.designs.onset.hazards import Population, one_visit_on
from fate.designs.onset.histories import SinceStart
from fate.designs.onset.totals import Totals
from fate.nuisance.chain import Step, backwards, forwards
from fate.nuisance.discrete_hazard import discrete_hazard

_STARTERS_PER_COLUMN = 4  # a rule of thumb: with fewer, their own regression has fewer columns


class Trials:
    """The chains' regressions. Each is of the whole state, so they serve all outcomes."""

    def __init__(self, population: Population) -> None:
        self._population, self._histories, self._weighted = (
            population,
            population.histories,
            population.weighted,
        )
        self._columns = np.arange(population.state(0).shape[1])
        self._of_formula = self._columns[: -len(population.centres)]
        self._control_steps: dict[tuple[int, int], Step | None] = {}

    def totals(self, outcome: SinceStart, starters: Mask) -> Totals:
        population, lags = self._population, outcome.lags[outcome.kept]
        totals, column = (
            Totals(len(starters), len(outcome.lags)),
            len(self._of_formula) + outcome.column,
        )
        y = population.scales[outcome.column] * np.eye(len(self._columns))[column]
        for start in np.unique(population.start[starters]).tolist():
            members = np.flatnonzero(starters & (population.start == start))
            steps = self._steps_from(start, min(lags[-1] + 1, len(self._starter_steps)))
            if not steps:
                continue
            v, times = population.weights[members], slice(len(steps))
            origin = np.full(len(members), population.centres[outcome.column])
            if outcome.is_change:
                origin -= outcome.values[members, start - 1]
            untreated = self._had_they_not_started(totals, start, members, steps, y)
            treated = self._as_they_were(totals, members, len(steps), y)
            treated += self._untreated_means[start : start + len(steps)] @ y
            for condition, values in enumerate([untreated, treated]):
                weighted = v[:, None] * (values + origin[:, None])
                totals.by_starter[condition][members, times] += weighted
                totals.totals[condition, times] += weighted.sum(axis=0)
            totals.starter_weights[members, times] = v[:, None]
        return totals.at(outcome.kept)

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
                step = Step.fit(rows, *states, columns, population.weights, population.cluster)
            self._control_steps[key] = step
        return self._control_steps[key]

    def _had_they_not_started(
        self, totals: Totals, start: int, members: Ints, steps: Sequence[Step], y: Floats
    ) -> Floats:
        """The members' predicted outcomes. The controls' parts go into `totals`."""
        population, v = self._population, self._population.weights[members]
        first_state, q = population.state(start - 1)[members], backwards(steps, y)
        predicted = first_state @ q[0]
        first = (
            population.starting[:, start] if self._weighted else np.zeros(len(population.weights))
        )
        odds = _running_weights(first, steps, lambda k: self._staying_untreated(start + k))
        weights = (
            population.control_weights(each, step.regression.rows, float(v.sum()), totals)
            for each, step in zip(odds, steps, strict=True)
        )
        for lag, link in enumerate(forwards(steps, q, v @ first_state, weights)):
            later = slice(lag, len(steps))
            predicted[:, later] += link.mean_residual
            error = link.weights[:, None] * link.adjusted_residuals
            error -= np.outer(link.inverse_probability, link.mean_residual)
            totals.by_control[link.rows, later] += error
            totals.control_weights[link.rows, lag] += link.weights
            totals.add_noise(later, float(v.sum()), link.adjusted_residuals)
            if not link.is_balanced:
                totals.unmatched.add(start + lag)
        return np.asarray(predicted)

    def _staying_untreated(self, visit: int) -> Floats | float:
        population = self._population
        return (
            (1 - population.starting[:, visit]) * (1 - population.leaving[:, visit])
            if self._weighted
            else 1
        )

    def _as_they_were(self, totals: Totals, members: Ints, times: int, y: Floats) -> Floats:
        """The members' predicted outcomes, about the untreated means. Residuals go into `totals`.

        With no drop-out the two add up to each member's own outcome. That needs no correction for
        leverage, so only a weight beyond a member's own gets one.
        """
        steps, own = self._starter_steps[:times], np.zeros(len(self._population.weights))
        own[members] = self._population.weights[members]
        first_state, q = self._starters_state(-1)[members], backwards(steps, y)
        predicted = first_state @ q[0]
        weights = _running_weights(own, steps, self._starters_staying)
        for lag, link in enumerate(forwards(steps, q, own[members] @ first_state, weights)):
            later, kept_share = slice(lag, times), own[link.rows]
            predicted[:, later] += link.mean_residual
            error = link.weights[:, None] * link.residuals
            error += (link.weights - kept_share)[:, None] * (
                link.adjusted_residuals - link.residuals
            )
            error -= np.outer(link.inverse_probability, link.mean_residual)
            totals.by_starter[1][link.rows, later] += error
        return np.asarray(predicted)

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
    def _in_study(self) -> Mask:
        """Subjects × visits from their baseline on: the starters' visits that have controls."""
        start, histories = self._population.start, self._histories
        visit = start[:, None] + np.arange(-1, histories.visits - 1)
        has_started = (start > 0) & (start < histories.visits)
        return np.asarray(has_started[:, None] & (visit <= histories.last_controlled))

    @cached_property
    def _starters_seen(self) -> Mask:
        histories, start = self._histories, self._population.start
        visit = np.where(self._in_study, start[:, None] + np.arange(-1, histories.visits - 1), 0)
        return self._in_study & np.take_along_axis(histories.has_state, visit, axis=1)

    @cached_property
    def _starter_steps(self) -> list[Step]:
        population, steps, earlier = self._population, [], self._starters_state(-1)
        outcomes_alone = np.append(0, self._columns[len(self._of_formula) :])
        for lag in range(self._histories.visits - 1):
            rows = population.rows(self._starters_seen[:, lag] & self._starters_seen[:, lag + 1])
            if not len(rows):
                break
            affordable = len(np.unique(population.cluster[rows])) // _STARTERS_PER_COLUMN
            choices = (each for each in (self._columns, outcomes_alone) if len(each) <= affordable)
            columns, later = next(choices, self._columns[:1]), self._starters_state(lag)
            steps.append(
                Step.fit(rows, earlier, later, columns, population.weights, population.cluster)
            )
            earlier = later
        return steps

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
            self._in_study & one_visit_on(self._starters_seen),
            ~self._starters_seen,
            population.weights,
        )


def _running_weights(
    first: Floats, steps: Sequence[Step], staying: Callable[[int], Floats | float]
) -> Iterator[Floats]:
    """Each step's W for its rows. Whoever misses a step has none for the rest of the chain."""
    weights = first
    for k, step in enumerate(steps):
        rows, divided = step.regression.rows, safe_divide(weights, staying(k) * np.ones(len(first)))
        weights = np.zeros(len(first))
        weights[rows] = divided[rows]
        yield weights[rows]
