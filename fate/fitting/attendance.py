"""The chance of being observed, r, as a product of fitted probability models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError
from fate.curves.panel import Panel
from fate.fitting import patterns
from fate.fitting.weights import Weight
from fate.formula.design import Design
from fate.learners.choice import Choice
from fate.learners.protocols import Linearisation, Probabilities, ProbabilityLearner, Task
from fate.learners.supplied import Known
from fate.sample.sample import Sample

_EVENTS_PER_COLUMN = 5  # a model with fewer is penalised
LAGS = 12  # how many earlier waves make up a subject's history


@dataclass(frozen=True)
class Factor:
    """One model's chance (n), which is part of r at `columns`."""

    chance: Floats
    columns: Ints
    linear: Linearisation | None  # of log(1 / chance)
    clipped: Mask
    unlikely: Mask  # who had almost no chance, whether they were observed or not
    seen: Floats  # the share of the model's times at which the subject was observed
    rows: Ints  # the subjects at risk
    fit: Probabilities | None = None


@dataclass(frozen=True)
class Attendance:
    """`inverse[:, block]` is 1 / r. At `uneven` times r is right only up to a factor."""

    observed: Mask
    inverse: Floats
    block: Ints
    uneven: Mask
    factors: tuple[Factor, ...] = ()

    @classmethod
    def ignored(cls, panel: Panel) -> Attendance:
        """r = 1."""
        times = panel.observed.shape[1]
        ones = np.ones((len(panel.observed), 1))
        return cls(panel.observed, ones, np.zeros(times, dtype=int), np.full(times, panel.pooled))

    def weight(self, times: slice) -> Weight:
        """R / r at a block of times; one column if `observed` has one."""
        several = self.observed.shape[1] > 1
        times, models = times if several else slice(None), []
        for factor in self.factors:
            reached = np.isin(np.arange(len(self.block))[times], factor.columns) | (not several)
            if factor.linear is not None and reached.any():
                models.append(
                    (factor.linear, slice(None) if reached.all() else reached.nonzero()[0])
                )
        return Weight(self.inverse[:, self.block[times]] * self.observed[:, times], tuple(models))

    def at(self, wave: int) -> Attendance:
        """The chance of having stayed until `wave`, as it enters the score from then on."""
        column = [min(wave, len(self.block) - 1)]
        factors = tuple(factor for factor in self.factors if factor.columns[0] <= wave)
        return Attendance(
            self.observed[:, column], self.inverse, self.block[column], np.zeros(1, bool), factors
        )


@dataclass(frozen=True)
class AttendanceModel:
    """Fits r on the propensity's covariates and the arm. `task` carries the folds and weights."""

    learner: ProbabilityLearner
    task: Task
    sample: Sample
    clip: float | str

    def fit(self, panel: Panel, history: bool) -> Attendance:
        observed = panel.observed
        if history:
            return self._by_hazards(
                panel, [(wave, wave) for wave in range(observed.shape[1])], LAGS
            )
        modelled = not panel.pooled and not isinstance(self.learner, Known)
        if modelled and (steps := patterns.departures(observed)):
            return self._by_hazards(panel, steps, 0)
        return self._by_blocks(panel)

    def _by_blocks(self, panel: Panel) -> Attendance:
        """One model for each set of times, for the share of them at which a subject is seen."""
        observed, times = panel.observed, len(panel.grid)
        block, uneven = np.zeros(observed.shape[1], dtype=int), np.full(observed.shape[1], False)
        factors: list[Factor] = []
        designs: dict[bytes, Design] = {}
        totals = observed.sum(axis=1)
        regular = totals >= np.quantile(totals, 0.98)
        known = np.hstack([self.task.design.basis[:, 1:], self._arms])
        for columns, alike in patterns.shared_times(observed, panel.pooled, known):
            visits = observed[:, columns[:1] if alike else columns].sum(axis=1)
            rows = self._at_risk(self.sample.order, visits == visits.max())
            key = np.unique(self.sample.arm[rows]).tobytes()
            if len(rows) and key not in designs:
                designs[key] = self._design(rows, np.empty((self.sample.n, 0)))
            scored = columns if observed.shape[1] > 1 else np.arange(times)
            design = designs.get(key, self.task.design)
            chances = max(visits.max(), 1) if alike or panel.pooled else len(columns)
            if panel.pooled and len(rows) and self.learner == Choice("logit"):
                # A block's edges cut through people's schedules, so its largest count overstates
                # the chances to attend, and a logit of that share would have the wrong ceiling.
                # The most regular subjects show how many there were. A share may then pass 1.
                chances = min(chances, max(visits[regular].mean(), visits[rows].mean() / 0.9))
            factors.append(self._factor(design, visits / (chances or 1), rows, scored))
            block[columns], uneven[columns] = len(factors), panel.pooled or not alike
        if isinstance(self.learner, Known):
            uneven[:] = panel.pooled
        inverse = np.column_stack([np.ones(self.sample.n), *(1 / f.chance for f in factors)])
        return Attendance(observed, inverse, block, uneven | panel.pooled, tuple(factors))

    def _by_hazards(self, panel: Panel, steps: Sequence[tuple[int, int]], lags: int) -> Attendance:
        """One model a step, for the chance of staying, given up to `lags` earlier outcomes."""
        observed = panel.observed
        block, factors = np.zeros(observed.shape[1], dtype=int), []
        present = self.sample.order
        for first, last in steps:
            stays = observed[:, last]
            if len(rows := self._at_risk(present, stays)):
                design = self._design(rows, panel.values[:, max(0, last - lags) : last])
                columns = np.arange(first, len(panel.grid))
                factors.append(self._factor(design, stays * 1.0, rows, columns))
            block[first:], present = len(factors), present[stays[present]]
        chances = np.column_stack([np.ones(self.sample.n), *(f.chance for f in factors)])
        uneven = np.full(len(block), any(first != last for first, last in steps))
        return Attendance(observed, 1 / np.cumprod(chances, axis=1), block, uneven, tuple(factors))

    @property
    def _arms(self) -> Mask:
        return np.asarray(self.sample.arm[:, None] == np.arange(1, self.sample.arms))

    def _at_risk(self, rows: Ints, full: Mask) -> Ints:
        """Those of `rows` in an arm that has gaps. In any other arm, r is exactly one."""
        arm = self.sample.arm
        gaps = np.bincount(arm[rows], ~full[rows], minlength=self.sample.arms) > 0
        if isinstance(self.learner, Known):
            gaps[:] = gaps.any()
        return rows[gaps[arm[rows]]]

    def _design(self, rows: Ints, history: Floats) -> Design:
        names = [f"arm {level}" for level in self.sample.units.levels[1:]]
        names += [f"lag {lag}" for lag in range(history.shape[1], 0, -1)]
        return self.task.design.extended(np.hstack([self._arms, history]), names, np.sort(rows))

    def _factor(self, design: Design, seen: Floats, rows: Ints, columns: Ints) -> Factor:
        n, learner = self.sample.n, self.learner
        chance, floored = np.ones(n), np.zeros(n, dtype=bool)
        if not len(rows):
            return Factor(chance, columns, None, floored, floored, seen, rows)
        task = replace(
            self.task, design=design, target=np.column_stack([1 - seen, seen]), rows=rows
        )
        events = min(np.count_nonzero(seen[rows] < 1), np.count_nonzero(seen[rows]))
        scarce = events < _EVENTS_PER_COLUMN * (design.basis.shape[1] - self.sample.arms)
        if isinstance(learner, Choice):
            learner = replace(learner, scarce=scarce)
        elif not isinstance(learner, Known) and (
            events < 4 * _EVENTS_PER_COLUMN or not design.names
        ):
            learner = Choice("logit", scarce=True)
            task.notes.add(
                "Where too few subjects were missing for dropout_model, a logit stood in."
            )
        if task.folds.count > 1 and len(np.unique(task.folds.labels[rows])) < 2:
            raise FateError("One fold holds every subject who could drop out. Use folds=1.")
        fit: Probabilities = learner.fit(task)
        chance[rows], unlikely = fit.values[rows, 1], floored
        if not isinstance(learner, Known):
            share = np.average(seen[rows], weights=task.weights[rows])
            floor = share / np.sqrt(len(rows)) if isinstance(self.clip, str) else self.clip
            floored, unlikely = chance < floor, chance < share / 20
            chance = np.maximum(chance, floor)
        if ((chance <= 0) & (seen > 0)).any():
            raise FateError(
                "dropout_model gave an observed subject no chance of being observed. Leave "
                "clip='auto', or use a smoother model."
            )
        chance[chance <= 0] = 1  # unobserved, so the weight is zero whatever the chance
        linear = fit.linear and fit.linear.times(~floored / -chance)
        return Factor(chance, columns, linear, floored & (seen > 0), unlikely, seen, rows, fit)
