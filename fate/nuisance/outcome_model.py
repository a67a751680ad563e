"""Fits an outcome model in each arm, or one whose slopes the arms share, and chooses which."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from fate._errors import count
from fate.data.sample.sample import Sample
from fate.learners.hat_matrices import HatMatrices
from fate.learners.ols import LeastSquares
from fate.learners.protocols import CurveFit, CurveTask, OutcomeLearner


def fit_arms(
    learner: OutcomeLearner, task: CurveTask, sample: Sample, *, shared: bool
) -> Sequence[Sequence[CurveFit]]:
    folds = range(task.folds.count)
    if shared:  # only a regression can
        return cast(LeastSquares, learner).fit_shared(task, sample.arm, folds)
    return [
        learner.fit(replace(task, rows=sample.members(arm), arm=arm), folds)
        for arm in range(sample.arms)
    ]


def hat_matrices(task: CurveTask, sample: Sample, *, shared: bool) -> HatMatrices:
    cluster = sample.subjects.dependence.for_leverage
    return HatMatrices(
        task.covariates.basis, sample.arm, task.observed, task.weights, cluster, shared, task.gaps
    )


def choose_slopes(learner: LeastSquares, task: CurveTask, sample: Sample) -> HatMatrices:
    """The hat matrices of the regression to fit to everybody. Their `shared` is the choice."""
    apart, together = (hat_matrices(task, sample, shared=shared) for shared in (False, True))
    if learner.shared:
        return together
    if sample.arms == 1 or not task.covariates.names:
        return apart
    if apart.too_few:
        slopes = count(len(task.covariates.names), "slope")
        why = f"an arm has too few observed for {slopes} of its own"
    elif (exact := apart.saturated) and exact > together.saturated:
        why = "an arm's own would fit some subject or cluster exactly, as when a level is rare"
    else:
        return apart
    task.notes.add(f"{task.outcome}: the arms share their slopes, as in an ANCOVA, because {why}.")
    return together
