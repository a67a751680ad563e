"""Fits an outcome's regressions, as the steps of residual correction that a design sums.

Most outcomes have one step: the curve less its prediction. With `dropout="history"` there is one a
wave (Bang and Robins 2005), whose response is that wave and the next step's predictions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fate._arrays import Floats, Ints
from fate._errors import count
from fate.curves.panel import Panel
from fate.fitting.attendance import LAGS, Attendance
from fate.formula.design import Design
from fate.learners.leverage import Leverage
from fate.learners.ols import LeastSquares, fit_shared
from fate.learners.protocols import CurveFit, CurveTask, OutcomeLearner
from fate.sample.sample import Sample


@dataclass(frozen=True)
class Step:
    """Covers the times from `start` on. `fits[arm][fold]` is empty for IPW, which predicts zero."""

    start: int
    attendance: Attendance
    fits: Sequence[Sequence[CurveFit]]
    shared: bool = False  # whether the arms share their slopes
    leverage: Leverage | None = None  # if the models were fitted once
    working: CurveTask | None = None  # a regression that stands in, to tell noise from signal
    next: Step | None = None

    def own_predictions(self, arm: Ints, fold: int | Ints, width: int) -> Floats:
        """Each subject's prediction in their own arm, by the model of the given fold."""
        found = np.zeros((len(arm), width))
        for own, fits in enumerate(self.fits):
            for k, fit in enumerate(fits):
                if len(rows := np.flatnonzero((arm == own) & (fold == k))):
                    found[rows] = fit.predict(rows)
        return found

    def response(self, values: Floats, arm: Ints, fold: int | Ints) -> Floats:
        if self.next is None:
            return values[:, self.start :]
        later = self.next.own_predictions(arm, fold, values.shape[1] - self.next.start)
        return np.column_stack([values[:, self.start], later])


def fit_step(
    learner: OutcomeLearner | None,
    task: CurveTask,
    sample: Sample,
    attendance: Attendance,
    working: Design | None,
) -> Step:
    """The one step of most outcomes. `working` is for a learner that leaves signal in residuals."""
    shared, leverage = _sharing(learner, task, sample)
    fits = _by_arm(learner, task, sample, shared, range(task.folds.count)) if learner else []
    if working is None:
        return Step(0, attendance, fits, shared, leverage)
    task = replace(task, design=working)
    leverage = _leverage(task, sample, shared=True) if task.once else None
    return Step(0, attendance, fits, shared, leverage, working=task)


def fit_waves(
    learner: OutcomeLearner, task: CurveTask, sample: Sample, attendance: Attendance, panel: Panel
) -> list[Step]:
    """One step a wave, fitted from the last back to the first."""
    steps: list[Step] = []
    for wave in reversed(range(len(panel.grid))):
        design, stayed = task.design, attendance.at(wave)
        if wave:
            lags = panel.values[:, max(0, wave - LAGS) : wave]
            names = [f"lag {lag}" for lag in range(lags.shape[1], 0, -1)]
            design = design.extended(lags, names, np.flatnonzero(panel.observed[:, wave - 1]))
        own = replace(
            task, design=design, observed=stayed.observed, grid=panel.grid[wave:], predict_all=True
        )
        shared, leverage = _sharing(learner, own, sample)
        step = Step(wave, stayed, [], shared, leverage, next=steps[0] if steps else None)
        by_fold = []
        for k in range(task.folds.count):
            # Each fold regresses its own model's predictions, so that none has seen the fold.
            own = replace(own, target=step.response(panel.values, sample.arm, k))
            by_fold.append([fit for (fit,) in _by_arm(learner, own, sample, shared, [k])])
        steps.insert(0, replace(step, fits=list(zip(*by_fold, strict=True))))
    return steps


def _by_arm(
    learner: OutcomeLearner, task: CurveTask, sample: Sample, shared: bool, folds: Sequence[int]
) -> Sequence[Sequence[CurveFit]]:
    if shared:
        return fit_shared(task, sample.arm, folds)
    tasks = (replace(task, rows=sample.members(arm), arm=arm) for arm in range(sample.arms))
    return [learner.fit(own, folds) for own in tasks]


def _leverage(task: CurveTask, sample: Sample, *, shared: bool) -> Leverage:
    """Pooled visits have one hat matrix for all times, in which a subject is one row."""
    observed = task.observed.any(axis=1, keepdims=True) if task.pooled else task.observed
    return Leverage(
        task.design.basis,
        sample.arm,
        np.asarray(observed),
        task.weights,
        task.clusters,
        shared=shared,
        gaps=task.gaps,
    )


def _sharing(
    learner: OutcomeLearner | None, task: CurveTask, sample: Sample
) -> tuple[bool, Leverage | None]:
    """Whether the arms share their slopes, and the leverage of the regression that follows."""
    if not isinstance(learner, LeastSquares):
        return False, None
    if not task.once:
        return learner.shared, None
    apart, together = (_leverage(task, sample, shared=shared) for shared in (False, True))
    if learner.shared:
        return True, together
    if sample.arms == 1 or not task.design.names:
        return False, apart
    if apart.too_few:
        slopes = count(len(task.design.names), "slope")
        why = f"an arm has too few observed for {slopes} of its own"
    elif (exact := apart.saturated) and exact > together.saturated:
        why = "an arm's own would fit some subject or cluster exactly, as when a level is rare"
    else:
        return False, apart
    if task.predict_all:
        why = "at some waves an arm has too few observed for slopes of its own"
    task.notes.add(f"{task.outcome}: the arms share their slopes, as in an ANCOVA, because {why}.")
    return True, together
