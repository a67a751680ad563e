"""Fits an outcome model in each arm, or one whose slopes the arms share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from fate.data.sample.sample import Sample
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
