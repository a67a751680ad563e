"""Doubly robust difference-in-differences: one step, from a cohort's baseline to another visit."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from fate._arrays import Floats, Ints, Mask
from fate.designs.onset.hazards import Population
from fate.designs.onset.histories import SinceStart
from fate.designs.onset.totals import Totals
from fate.nuisance.chain import Regression, scaled_to


@dataclass(frozen=True)
class _Cell:
    """One cohort at one visit."""

    start: int  # g
    visit: int  # t
    time: int  # the position of t - g among the reported times
    members: Ints  # all the cohort's

    @property
    def untreated_until(self) -> int:
        return max(self.start, self.visit)


def parallel_trends(population: Population, outcome: SinceStart, starters: Mask) -> Totals:
    """The totals of the change since baseline. At the baseline itself they are of the level."""
    histories, y = population.histories, np.asfortranarray(outcome.values)
    totals = Totals(len(y), len(outcome.kept))
    hazards = _Odds(population) if population.weighted else None

    def change(cell: _Cell, rows: Ints) -> Floats:
        baseline = y[:, cell.start - 1][rows]
        return baseline if cell.visit == cell.start - 1 else y[:, cell.visit][rows] - baseline

    for cells in _cells_that_share_controls(population, outcome, starters):
        first, z = cells[0], population.regressors(cells[0].start - 1)
        seen = histories.has_covariates[:, first.start - 1]
        seen = seen & outcome.observed[:, first.start - 1] & outcome.observed[:, first.visit]
        rows = population.rows(seen & histories.controls[:, first.untreated_until])
        if not population.can_regress(rows, z.shape[1]):
            continue
        changes = np.array([change(cell, rows) for cell in cells]).T
        regression = Regression(rows, z[rows], changes, population.weights, population.cluster)
        for j, cell in enumerate(cells):
            if not len(members := cell.members[seen[cell.members]]):
                continue
            # Those who are seen stand for their whole cohort.
            count = float(population.weights[cell.members].sum())
            v = scaled_to(population.weights[members], count)
            odds = hazards.of(cell, rows) if hazards else np.zeros(len(rows))
            inverse_probability, target = (
                scaled_to(population.control_weights(odds, rows, count, totals), count),
                v @ z[members],
            )
            w = regression.calibrated(inverse_probability, target)
            if not regression.reaches(w, target):
                totals.unmatched.add(cell.visit)
            residuals = regression.adjusted_residuals[:, j]
            mean_residual = inverse_probability @ regression.residuals[:, j] / count
            predicted = z[members] @ regression.coefficients[:, j] + mean_residual
            for condition, values in enumerate([predicted, change(cell, members)]):
                totals.by_starter[condition][members, cell.time] = v * values
                totals.totals[condition, cell.time] += v @ values
            totals.starter_weights[members, cell.time] = v
            totals.control_weights[:, cell.time][rows] += w
            error = w * residuals - inverse_probability * mean_residual
            totals.by_control[:, cell.time][rows] += error
            totals.add_noise(cell.time, count, residuals)
    return totals


def _cells_that_share_controls(
    population: Population, outcome: SinceStart, starters: Mask
) -> Iterator[list[_Cell]]:
    """With no gaps and no covariate that changes, one regression serves many cells."""
    histories, by_controls = population.histories, dict[Hashable, list[_Cell]]()
    is_plain = not histories.in_regressions.names and histories.has_covariates.all()
    can_share = is_plain and outcome.observed.all()
    for start in np.unique(population.start[starters]).tolist():
        members = np.flatnonzero(starters & (population.start == start))
        for time, lag in enumerate(outcome.lags[outcome.kept].tolist()):
            if 0 <= start + lag <= histories.last_controlled:
                cell = _Cell(start, start + lag, time, members)
                key = cell.untreated_until if can_share else (start, lag)
                by_controls.setdefault(key, []).append(cell)
    return iter(by_controls.values())


class _Odds:
    """The odds of being in a cohort, against being one of its controls."""

    def __init__(self, population: Population) -> None:
        self._hazard = np.asfortranarray(population.starting)
        self._log_untreated = np.log(np.maximum(1 - self._hazard, 1e-12)).cumsum(axis=1)
        self._never = population.histories.term.never_treated_controls

    def of(self, cell: _Cell, rows: Ints) -> Floats:
        until, logs = -1 if self._never else cell.untreated_until, self._log_untreated
        log_probability = logs[:, until][rows] - logs[:, cell.start - 1][rows]
        return np.asarray(self._hazard[:, cell.start][rows] * np.exp(-log_probability))
