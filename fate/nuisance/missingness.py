"""The probability of being observed, r, as a product of fitted probability models."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide
from fate._errors import FateError
from fate._factored import product
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.formula.matrix import DesignMatrix
from fate.learners.logit import LogitOrProbit
from fate.learners.protocols import Linearisation, Probabilities, Task
from fate.nuisance import patterns
from fate.nuisance.absent_levels import AbsentLevels
from fate.nuisance.weights import Weight

# Rules of thumb. An event is a row that is seen or one that is missed, whichever is rarer.
_EVENTS_PER_COLUMN = 5  # with fewer, a logit or probit is penalised
_FEWEST_EVENTS_FOR_LEARNER = 20  # with fewer, a penalised logit replaces a flexible learner


@dataclass(frozen=True)
class ProbabilityFit:
    """One model's probability for each of its rows: the subjects, or their visits or periods."""

    probability: Floats
    linearisation: Linearisation | None  # how log(1 / probability) moves with the data
    clipped: Ints  # the observed subjects whose probability was raised to the floor
    unlikely: Ints  # the subjects, observed or not, whose probability is near zero
    fit: Probabilities | None = None
    task: Task | None = None
    columns: Ints | tuple[()] = ()  # the times at which it is a factor of r


@dataclass(frozen=True)
class Missingness:
    """`inverse[:, block]` is 1 / r, n × T: the times of a block share one column.

    At `uneven` times that column averages over times with different gaps, so it is only
    proportional to 1 / r, and the weights must be normalised.
    """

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

    def weight(self, times: slice, observed: Mask) -> Weight:
        """R / r at these times, where R is their part of `observed`. It may have one column."""
        varies_in_time = self.observed.shape[1] > 1
        times, models = times if varies_in_time else slice(None), []
        for fit in self.fits:
            applies = np.isin(np.arange(len(self.block))[times], fit.columns) | (not varies_in_time)
            if fit.linearisation is not None and applies.any():
                models.append((fit.linearisation, applies))
        in_block = np.eye(self.inverse.shape[1])[:, self.block[times]]
        return Weight(product(self.inverse, in_block, like=observed) * observed, tuple(models))


@dataclass(frozen=True)
class MissingnessModel:
    """Fits r on the propensity's covariates and the arm. `task` carries the folds and weights."""

    learner: Any
    task: Task
    sample: Sample
    clip: float | str

    def fit(self, panel: Panel, absent_levels: AbsentLevels | None = None) -> Missingness:
        """A level that is absent had no chance to be seen, so it tells nothing of the others'."""
        absent = absent_levels.mask if absent_levels else None
        if not self.learner.is_given and (steps := patterns.departures(panel.observed)):
            return self._by_hazards(panel, steps, absent)
        return self._by_blocks(panel, absent)

    def _by_blocks(self, panel: Panel, absent: Mask | None) -> Missingness:
        """One model for each set of times, for the share of them at which a subject is seen."""
        observed, times = panel.observed, len(panel.grid)
        block, uneven = np.zeros(observed.shape[1], dtype=int), np.full(observed.shape[1], False)
        fits: list[ProbabilityFit] = []
        covariates_by_rows: dict[bytes, DesignMatrix] = {}
        predictors = np.hstack([self.task.covariates.basis[:, 1:], self._arm_indicators])
        for columns, same_pattern in patterns.shared_times(observed, predictors):
            visits = observed[:, columns[:1] if same_pattern else columns].sum(axis=1)
            rows, chances = self.sample.order, np.full(len(visits), len(columns))
            if absent is not None:
                chances -= absent[:, columns].sum(axis=1)
            rows = self._at_risk(rows[chances[rows] > 0], visits == visits.max())
            if len(rows) and (at_risk := rows.tobytes()) not in covariates_by_rows:
                covariates_by_rows[at_risk] = self._covariates(rows)
            applies_to = columns if observed.shape[1] > 1 else np.arange(times)
            covariates = covariates_by_rows.get(rows.tobytes(), self.task.covariates)
            share_seen = visits * 1.0 if same_pattern else visits / np.maximum(chances, 1)
            fits.append(self._fit_subjects(covariates, share_seen, rows, applies_to))
            block[columns], uneven[columns] = len(fits), not same_pattern
        uneven &= not self.learner.is_given
        inverse = np.array([np.ones(self.sample.n), *(1 / f.probability for f in fits)]).T
        return Missingness(observed, inverse, block, uneven, tuple(fits))

    def _by_hazards(
        self, panel: Panel, steps: Sequence[tuple[int, int]], absent: Mask | None
    ) -> Missingness:
        """For monotone drop-out: r is the product of each step's probability of staying."""
        observed = panel.observed
        block, fits = np.zeros(observed.shape[1], dtype=int), []
        present = self.sample.order
        for first, last in steps:
            stays = observed[:, last]
            present = present if absent is None else present[~absent[present, first]]
            if len(rows := self._at_risk(present, stays)):
                columns = np.arange(first, len(panel.grid))
                fits.append(self._fit_subjects(self._covariates(rows), stays * 1.0, rows, columns))
            block[first:], present = len(fits), present[stays[present]]
        staying = np.column_stack([np.ones(self.sample.n), *(f.probability for f in fits)])
        uneven = np.full(len(block), any(first != last for first, last in steps))
        return Missingness(observed, 1 / np.cumprod(staying, axis=1), block, uneven, tuple(fits))

    @property
    def _arm_indicators(self) -> Mask:
        return np.asarray(self.sample.arm[:, None] == np.arange(1, self.sample.arms))

    def _at_risk(self, rows: Ints, complete: Mask) -> Ints:
        """The `rows` that are in an arm with gaps. In any other arm, r is exactly one."""
        arm = self.sample.arm
        has_gaps = np.bincount(arm[rows], ~complete[rows], minlength=self.sample.arms) > 0
        if self.learner.is_given:
            has_gaps[:] = has_gaps.any()
        return rows[has_gaps[arm[rows]]]

    def _covariates(self, rows: Ints) -> DesignMatrix:
        names = [f"arm {level}" for level in self.sample.subjects.levels[1:]]
        return self.task.covariates.extended(self._arm_indicators * 1.0, names, np.sort(rows))

    def _fit_subjects(
        self, covariates: DesignMatrix, seen: Floats, rows: Ints, columns: Ints
    ) -> ProbabilityFit:
        """Fits one factor of r. Subjects who are not among the `rows` are sure to be seen."""
        probability, everybody = np.ones(self.sample.n), np.arange(self.sample.n)
        if not len(rows):
            return ProbabilityFit(probability, None, rows, rows, columns=columns)
        task = replace(self.task, covariates=covariates, rows=rows)
        fit = self.fit_probability(task, seen, everybody, intercepts=self.sample.arms)
        probability[rows] = np.where(fit.probability[rows] > 0, fit.probability[rows], 1)
        linearisation = fit.linearisation and fit.linearisation.times(
            np.isin(everybody, rows) * 1.0
        )
        return replace(fit, probability=probability, linearisation=linearisation, columns=columns)

    def fit_probability(
        self, task: Task, seen: Floats, subject: Ints, *, intercepts: int
    ) -> ProbabilityFit:
        """Fit one factor of r to `seen`, the share of each row's times that were observed.

        `subject` says whose each row is. clip="auto" sets the floor at `mean(seen) / sqrt(rows)`.
        """
        learner, rows, covariates = self.learner, task.rows, task.covariates
        task = replace(task, response=np.column_stack([1 - seen, seen]))
        events = min(np.count_nonzero(seen[rows] < 1), np.count_nonzero(seen[rows]))
        scarce = events < _EVENTS_PER_COLUMN * (covariates.basis.shape[1] - intercepts)
        if learner.is_parametric:
            learner = replace(learner, penalised=scarce)
        elif learner.is_given:
            learner = replace(learner, values=learner.values[subject])
        elif events < _FEWEST_EVENTS_FOR_LEARNER or not covariates.names:
            learner = LogitOrProbit("logit", penalised=True)
            task.notes.add(
                "Where too few subjects were missing for dropout_model, a logit stood in."
            )
        if task.folds.count > 1 and len(np.unique(task.folds.labels[rows])) < 2:
            raise FateError("One fold holds every subject who could drop out. Use folds=1.")
        fit: Probabilities = learner.fit(task)
        unclipped, mean_seen, floor = fit.values[:, 1], 0.0, 0.0
        if not learner.is_given:
            mean_seen = float(np.average(seen[rows], weights=task.weights[rows]))
            floor = mean_seen / np.sqrt(len(rows)) if isinstance(self.clip, str) else self.clip
        probability = np.maximum(unclipped, floor)
        if ((probability <= 0) & (seen > 0))[rows].any():
            raise FateError(
                "dropout_model gave an observed subject no probability of being observed. Leave "
                "clip='auto', or use a smoother model."
            )
        log_slope = np.where(unclipped < floor, 0, safe_divide(-1, probability))
        linearisation = fit.linearisation and fit.linearisation.times(log_slope)
        clipped, unlikely = (unclipped < floor) & (seen > 0), unclipped < mean_seen / 20
        flagged = subject[rows[clipped[rows]]], subject[rows[unlikely[rows]]]
        return ProbabilityFit(probability, linearisation, *flagged, fit, task)
