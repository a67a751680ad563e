"""Fits a survival outcome's two models: of the event, and of censoring."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fate._arrays import Floats, Ints, safe_divide
from fate._errors import count
from fate.data.sample.sample import Sample
from fate.designs.survival.censored_times import CensoredTimes
from fate.designs.survival.cox import Cox, CoxFit, CumulativeHazard, RiskSets
from fate.learners.leverage import Leverage
from fate.learners.protocols import Task
from fate.learners.supplied import Supplied

_EVENTS_PER_PERIOD = 20
_MOST_PERIODS = 8


@dataclass(frozen=True)
class Hazards:
    exits: RiskSets  # of the event
    event: CumulativeHazard
    censoring: CumulativeHazard
    floors: Floats  # arms × times: the least chance of being uncensored before each time
    leverage: Leverage
    cluster: Ints
    shared = False
    factors = ()
    fits = ()


def fit_hazards(
    event: Any, censoring: Any, task: Task, sample: Sample, panel: CensoredTimes, clip: float | str
) -> Hazards:
    """IPW has no `event` model, and outcome regression no `censoring` one."""
    cell, size = np.searchsorted(panel.grid, panel.exits), len(panel.grid)
    within, last = cell < size, np.minimum(cell, size - 1)
    exits = RiskSets(last, panel.events & within, sample.arm, sample.weights, size)
    # Somebody who dies at a time is not at risk of being censored then.
    losses = replace(
        exits, last=last - exits.ended, ended=~panel.events & within & (last < size - 1)
    )
    bare = sample.outcome_covariates.without(sample.outcome_covariates.terms)
    outcome_task = replace(task, covariates=sample.outcome_covariates if event else bare)
    if isinstance(event, Supplied):
        fitted: CumulativeHazard = _Given(
            panel, [event.values[panel.name, a] for a in range(sample.arms)]
        )
    else:
        fitted = _fit(event or Cox(), outcome_task, exits)
    staying = _fit(
        censoring or Cox(), task if censoring else replace(task, covariates=bare), losses
    )
    plain = CoxFit(losses, bare.basis[:, 1:])
    usual = np.array(
        [plain.survival(a, slice(1), slice(0, size))[0, :-1] for a in range(sample.arms)]
    )
    floors = usual / np.sqrt(sample.sizes[:, None]) if isinstance(clip, str) else 0 * usual + clip
    _note_clipping(staying, exits, floors, panel.name, task)
    basis, everybody = outcome_task.covariates.basis, np.ones((sample.n, 1), dtype=bool)
    basis = basis if isinstance(fitted, CoxFit) else bare.basis
    leverage = Leverage(
        basis,
        sample.arm,
        everybody,
        sample.weights,
        sample.units.dependence.for_leverage,
        shared=True,
        gaps=False,
    )
    return Hazards(exits, fitted, staying, floors, leverage, sample.units.cluster)


def _note_clipping(
    staying: CumulativeHazard, exits: RiskSets, floors: Floats, name: str, task: Task
) -> None:
    clipped = 0
    for arm, (risks, curves) in enumerate(zip(staying.risks, staying.baselines, strict=True)):
        own = (exits.arm == arm) & (exits.last > 0)
        chance = np.exp(-(risks[own] * curves[:, exits.last[own] - 1].T).sum(axis=1))
        clipped += int(np.count_nonzero(chance < floors[arm, exits.last[own]]))
    if clipped:
        task.notes.add(
            f"{name}: the chance of staying uncensored was clipped for {count(clipped, 'subject')}."
        )


class _Given(CumulativeHazard):
    """The user's survival probabilities at the reported times, held level in between."""

    def __init__(self, panel: CensoredTimes, values: list[Floats]) -> None:
        self._values = [np.pad(own, ((0, 0), (1, 0)), constant_values=1) for own in values]
        self._columns = np.append(0, np.searchsorted(panel.times, panel.grid, side="right"))

    def survival(self, arm: int, rows: Ints | slice, times: slice) -> Floats:
        own = self._values[arm][rows][:, self._columns[times.start : times.stop + 1]]
        return np.where(np.abs(own) < 1e-9, 1e-9, own)  # the score divides by it


def _fit(learner: Any, task: Task, exits: RiskSets) -> CumulativeHazard:
    fewest = np.bincount(exits.arm, exits.ended).min()
    if not isinstance(learner, Cox) and (fewest < _EVENTS_PER_PERIOD or not task.covariates.names):
        task.notes.add(f"An arm has too few exits for {learner.option}=, so a Cox model stood in.")
        learner = Cox()
    if isinstance(learner, Cox):
        return CoxFit(exits, task.covariates.basis[:, 1:])
    plain = CoxFit(exits, task.covariates.basis[:, :0])
    parts = [
        _by_periods(learner, task, exits, arm, own[:, 0]) for arm, own in enumerate(plain.steps)
    ]
    return CumulativeHazard(*map(list, zip(*parts, strict=True)))


def _by_periods(
    learner: Any, task: Task, exits: RiskSets, arm: int, steps: Floats
) -> tuple[Floats, Floats]:
    """A classifier gives the chance of an exit in each period; within one, the arm's shape holds.

    Somebody who leaves otherwise counts in a period if they were there for half its hazard.
    """
    n, ends = len(exits.arm), np.sort(exits.last[exits.ended & (exits.arm == arm)])
    shares = np.linspace(0, 1, min(len(ends) // _EVENTS_PER_PERIOD, _MOST_PERIODS) + 1)[1:-1]
    edges = np.unique(np.quantile(ends, shares, method="lower"))
    period = np.searchsorted(edges[edges < ends[-1]], np.arange(exits.size))
    curves = np.cumsum((period == np.arange(period[-1] + 1)[:, None]) * steps, axis=1)
    curves = safe_divide(curves, curves[:, [-1]])
    ended = exits.ended[:, None] & (period[exits.last, None] == np.arange(len(curves)))
    counted = ended | ((curves.T[exits.last] >= 0.5) & (exits.last >= 0)[:, None])
    subject, own = np.divmod(np.arange(n * len(curves)), len(curves))
    rows = (task.rows[:, None] * len(curves) + np.arange(len(curves))).ravel()
    rows = rows[(counted.ravel() & (exits.arm[subject] == arm))[rows]]
    task = task.repeated(subject, {"period": own}, rows)
    task = replace(task, response=np.eye(2)[ended.ravel() * 1])
    chances = learner.fit(task).values[:, 1].reshape(n, -1)
    return -np.log1p(-np.minimum(chances, 0.999)), curves
