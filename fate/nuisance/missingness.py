"""The chance of being observed, r, as a product of fitted probability models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide
from fate._errors import FateError
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.formula.matrix import DesignMatrix
from fate.learners.logit import LogitOrProbit
from fate.learners.protocols import Linearisation, Probabilities, ProbabilityLearner, Task
from fate.learners.supplied import Known
from fate.nuisance import patterns
from fate.nuisance.weights import Weight

_EVENTS_PER_COLUMN = 5  # a model with fewer is penalised


@dataclass(frozen=True)
class ProbabilityFit:
    """One model's chance for each of its rows: the subjects, or their visits or periods."""

    chance: Floats
    linear: Linearisation | None  # of log(1 / chance)
    clipped: Ints  # subjects
    unlikely: Ints  # who had almost no chance, whether they were observed or not
    fit: Probabilities | None = None
    task: Task | None = None
    columns: Ints | tuple[()] = ()  # the times at which it is part of r


@dataclass(frozen=True)
class Missingness:
    """`inverse[:, block]` is 1 / r. At `uneven` times r is right only up to a factor."""

    observed: Mask
    inverse: Floats
    block: Ints
    uneven: Mask
    fits: tuple[ProbabilityFit, ...] = ()

    @classmethod
    def ignored(cls, panel: Panel) -> Missingness:
        """r = 1."""
        times = panel.observed.shape[1]
        ones = np.ones((len(panel.observed), 1))
        return cls(panel.observed, ones, np.zeros(times, dtype=int), np.full(times, False))

    @property
    def mean_probability(self) -> Floats:
        """Each subject's r, averaged over the times."""
        shares = np.bincount(self.block, minlength=self.inverse.shape[1]) / len(self.block)
        return 1 / self.inverse @ shares

    def weight(self, times: slice) -> Weight:
        """R / r at a block of times; one column if `observed` has one."""
        several = self.observed.shape[1] > 1
        times, models = times if several else slice(None), []
        for factor in self.fits:
            reached = np.isin(np.arange(len(self.block))[times], factor.columns) | (not several)
            if factor.linear is not None and reached.any():
                models.append((factor.linear, reached))
        observed = np.asfortranarray(self.observed[:, times])
        return Weight(self.inverse[:, self.block[times]] * observed, tuple(models))


@dataclass(frozen=True)
class MissingnessModel:
    """Fits r on the propensity's covariates and the arm. `task` carries the folds and weights."""

    learner: ProbabilityLearner
    task: Task
    sample: Sample
    clip: float | str

    def fit(self, panel: Panel) -> Missingness:
        if not isinstance(self.learner, Known) and (steps := patterns.departures(panel.observed)):
            return self._by_hazards(panel, steps)
        return self._by_blocks(panel)

    def _by_blocks(self, panel: Panel) -> Missingness:
        """One model for each set of times, for the share of them at which a subject is seen."""
        observed, times = panel.observed, len(panel.grid)
        block, uneven = np.zeros(observed.shape[1], dtype=int), np.full(observed.shape[1], False)
        fits: list[ProbabilityFit] = []
        designs: dict[bytes, DesignMatrix] = {}
        known = np.hstack([self.task.covariates.basis[:, 1:], self._arms])
        for columns, alike in patterns.shared_times(observed, known):
            visits = observed[:, columns[:1] if alike else columns].sum(axis=1)
            rows = self._at_risk(self.sample.order, visits == visits.max())
            key = np.unique(self.sample.arm[rows]).tobytes()
            if len(rows) and key not in designs:
                designs[key] = self._design(rows)
            scored = columns if observed.shape[1] > 1 else np.arange(times)
            design, share = (
                designs.get(key, self.task.covariates),
                visits / (1 if alike else len(columns)),
            )
            fits.append(self._of_subjects(design, share, rows, scored))
            block[columns], uneven[columns] = len(fits), not alike
        uneven &= not isinstance(self.learner, Known)
        inverse = np.array([np.ones(self.sample.n), *(1 / f.chance for f in fits)]).T
        return Missingness(observed, inverse, block, uneven, tuple(fits))

    def _by_hazards(self, panel: Panel, steps: Sequence[tuple[int, int]]) -> Missingness:
        """One model a step, for the chance of staying."""
        observed = panel.observed
        block, fits = np.zeros(observed.shape[1], dtype=int), []
        present = self.sample.order
        for first, last in steps:
            stays = observed[:, last]
            if len(rows := self._at_risk(present, stays)):
                columns = np.arange(first, len(panel.grid))
                fits.append(self._of_subjects(self._design(rows), stays * 1.0, rows, columns))
            block[first:], present = len(fits), present[stays[present]]
        chances = np.column_stack([np.ones(self.sample.n), *(f.chance for f in fits)])
        uneven = np.full(len(block), any(first != last for first, last in steps))
        return Missingness(observed, 1 / np.cumprod(chances, axis=1), block, uneven, tuple(fits))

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

    def _design(self, rows: Ints) -> DesignMatrix:
        names = [f"arm {level}" for level in self.sample.units.levels[1:]]
        return self.task.covariates.extended(self._arms * 1.0, names, np.sort(rows))

    def _of_subjects(
        self, design: DesignMatrix, seen: Floats, rows: Ints, columns: Ints
    ) -> ProbabilityFit:
        """Those who are not among the `rows` at risk are sure to be seen."""
        chance, everybody = np.ones(self.sample.n), np.arange(self.sample.n)
        if not len(rows):
            return ProbabilityFit(chance, None, rows, rows, columns=columns)
        task = replace(self.task, covariates=design, rows=rows)
        factor = self.factor(task, seen, everybody, intercepts=self.sample.arms)
        chance[rows] = np.where(factor.chance[rows] > 0, factor.chance[rows], 1)
        linear = factor.linear and factor.linear.times(np.isin(everybody, rows) * 1.0)
        return replace(factor, chance=chance, linear=linear, columns=columns)

    def factor(self, task: Task, seen: Floats, subject: Ints, *, intercepts: int) -> ProbabilityFit:
        """`seen` is the share of its chances that each row took, and `subject` whose row it is."""
        learner, rows, design = self.learner, task.rows, task.covariates
        task = replace(task, response=np.column_stack([1 - seen, seen]))
        events = min(np.count_nonzero(seen[rows] < 1), np.count_nonzero(seen[rows]))
        scarce = events < _EVENTS_PER_COLUMN * (design.basis.shape[1] - intercepts)
        if isinstance(learner, LogitOrProbit):
            learner = replace(learner, penalised=scarce)
        elif isinstance(learner, Known):
            learner = replace(learner, values=learner.values[subject])
        elif events < 4 * _EVENTS_PER_COLUMN or not design.names:
            learner = LogitOrProbit("logit", penalised=True)
            task.notes.add(
                "Where too few subjects were missing for dropout_model, a logit stood in."
            )
        if task.folds.count > 1 and len(np.unique(task.folds.labels[rows])) < 2:
            raise FateError("One fold holds every subject who could drop out. Use folds=1.")
        fit: Probabilities = learner.fit(task)
        raw, share, floor = fit.values[:, 1], 0.0, 0.0
        if not isinstance(learner, Known):
            share = float(np.average(seen[rows], weights=task.weights[rows]))
            floor = share / np.sqrt(len(rows)) if isinstance(self.clip, str) else self.clip
        chance = np.maximum(raw, floor)
        if ((chance <= 0) & (seen > 0))[rows].any():
            raise FateError(
                "dropout_model gave an observed subject no chance of being observed. Leave "
                "clip='auto', or use a smoother model."
            )
        linear = fit.linear and fit.linear.times(safe_divide((raw >= floor) * -1.0, chance))
        clipped, unlikely = (raw < floor) & (seen > 0), raw < share / 20
        return ProbabilityFit(
            chance, linear, subject[rows[clipped[rows]]], subject[rows[unlikely[rows]]], fit, task
        )
