"""Fits the outcome model of curves that are scored time by time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fate._errors import count
from fate.data.sample.sample import Sample
from fate.formula.matrix import DesignMatrix
from fate.learners.leverage import Leverage
from fate.learners.ols import LeastSquares
from fate.learners.protocols import CurveFit, CurveTask, OutcomeLearner
from fate.nuisance.missingness import Factor, Missingness


@dataclass(frozen=True)
class Step:
    """`fits[arm][fold]` is empty for IPW, which predicts zero."""

    attendance: Missingness
    fits: Sequence[Sequence[CurveFit]]
    shared: bool = False  # whether the arms share their slopes
    leverage: Leverage | None = None  # if the models were fitted once
    working: CurveTask | None = None  # a regression that stands in, to tell noise from signal

    @property
    def factors(self) -> Sequence[Factor]:
        return self.attendance.factors


def fit_step(
    learner: OutcomeLearner | None,
    task: CurveTask,
    sample: Sample,
    attendance: Missingness,
    working: DesignMatrix | None,
) -> Step:
    """`working` is for a learner that leaves signal in residuals."""
    shared, leverage = sharing(learner, task, sample)
    fits = _by_arm(learner, task, sample, shared=shared) if learner else []
    if working is None:
        return Step(attendance, fits, shared, leverage)
    task = replace(task, covariates=working)
    leverage = _leverage(task, sample, shared=True) if task.once else None
    return Step(attendance, fits, shared, leverage, working=task)


def _by_arm(
    learner: OutcomeLearner, task: CurveTask, sample: Sample, *, shared: bool
) -> Sequence[Sequence[CurveFit]]:
    folds = range(task.folds.count)
    if shared and isinstance(learner, LeastSquares):
        return learner.fit_shared(task, sample.arm, folds)
    tasks = (replace(task, rows=sample.members(arm), arm=arm) for arm in range(sample.arms))
    return [learner.fit(own, folds) for own in tasks]


def _leverage(task: CurveTask, sample: Sample, *, shared: bool) -> Leverage:
    return Leverage(
        task.covariates.basis,
        sample.arm,
        task.observed,
        task.weights,
        sample.units.dependence.for_leverage,
        shared=shared,
        gaps=task.gaps,
    )


def sharing(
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
    if sample.arms == 1 or not task.covariates.names:
        return False, apart
    if apart.too_few:
        slopes = count(len(task.covariates.names), "slope")
        why = f"an arm has too few observed for {slopes} of its own"
    elif (exact := apart.saturated) and exact > together.saturated:
        why = "an arm's own would fit some subject or cluster exactly, as when a level is rare"
    else:
        return False, apart
    task.notes.add(f"{task.outcome}: the arms share their slopes, as in an ANCOVA, because {why}.")
    return True, together
