"""Cross-fitting for named learners, scikit-learn estimators and stacks of them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn import clone, get_config
from sklearn.exceptions import ConvergenceWarning

from fate._arrays import Floats, Ints
from fate._errors import FateError
from fate.learners import contract, stacking
from fate.learners.isolation import isolated
from fate.learners.named import is_calibrated
from fate.learners.ols import LeastSquares
from fate.learners.protocols import CurveTask, Predictions, Probabilities, Task
from fate.learners.stacking import Stacked
from fate.learners.training import Training


class _Flexible:
    def __init__(self, members: Sequence[Any], option: str) -> None:
        self.option = option
        self.members = [m if isinstance(m, str) else clone(m, safe=False) for m in members]
        self.names = [contract.display_name(member) for member in members]
        self.calibrated = any(map(is_calibrated, members))
        self.name = self.names[0] if len(members) == 1 else f"stack of {len(members)}"

    def _training(
        self, task: Task, rows: Ints, y: Floats, fold: int, grid: Floats | None = None
    ) -> Training:
        design = task.covariates
        variables = [
            (term.label, own, str(term.kind)) for term, own in design.columns_by_term().items()
        ]
        seed = int(np.random.SeedSequence([task.seed, fold]).generate_state(1)[0] >> 1)
        return Training(
            design.matrix[rows], y, task.weights[rows], task.clusters[rows], seed, design.names,
            variables, self.option, grid,
        )  # fmt: skip

    def _run(
        self, task: Task, jobs: Sequence[tuple[Training, Ints]], *, classes: bool
    ) -> list[Stacked]:
        for member, name in zip(self.members, self.names, strict=True):
            if np.ptp(task.weights) > 0 and not (
                isinstance(member, str) or contract.weight_argument(member)
            ):
                task.notes.warn(
                    f"{self.option}={name} takes no sampling weights, so it was fitted without "
                    "them. The average is still weighted."
                )
        members = self.members
        if not task.covariates.names:  # as when a benchmark takes the last covariate out
            return [
                Stacked(np.tile(d.weights @ d.y / d.weights.sum(), (len(rows), 1)))
                for d, rows in jobs
            ]
        job, x = (
            partial(_job, members, classes=classes, config=get_config()),
            task.covariates.matrix,
        )
        done = task.runner.run([partial(job, data, x[rows]) for data, rows in jobs])
        heard = sorted({text for _, texts in done for text in texts})
        if heard:
            task.notes.warn(f"{self.option}={self.name} warned while fitting: {heard[0]}")
        return [result for result, _ in done]


def _job(
    members: Sequence[Any], data: Training, x: Floats, *, classes: bool, config: dict[str, Any]
) -> tuple[Stacked, list[str]]:
    """One fold's predictions, and the warnings of a user's own estimators."""
    with isolated(config) as heard:
        result = stacking.predict(members, data, x, classes=classes)
    ours = [member for member in members if isinstance(member, str)]
    ignored = (DeprecationWarning, *[ConvergenceWarning] * ("mlp" in ours))  # it stops early
    texts = [text for category, text in heard if not issubclass(category, ignored)]
    return result, texts if len(ours) < len(members) else []


class FlexibleOutcome(_Flexible):
    def __init__(self, members: Sequence[Any], option: str = "outcome_model") -> None:
        super().__init__(members, option)
        for member in members:
            if hasattr(member, "predict_proba") or hasattr(member, "decision_function"):
                raise FateError(
                    f"{option}={contract.display_name(member)} is a classifier. Pass a "
                    "regressor, for a 0/1 outcome too."
                )

    def fit(self, task: CurveTask, folds: Sequence[int]) -> list[Predictions]:
        usable = task.rows[task.observed[task.rows].any(axis=1)]
        linear = LeastSquares().fit(task, folds) if task.gaps else None
        jobs, trained = [], [task.folds.training(usable, fold) for fold in folds]
        for j, (fold, rows) in enumerate(zip(folds, trained, strict=True)):
            y = task.response[rows]
            if linear and task.observed.shape[1] > 1:
                least = (
                    np.nanmin(y) if any(map(contract.needs_own_scale, self.members)) else -np.inf
                )
                y = _filled(y, task.observed[rows], linear[j].predict(rows), task.grid).clip(least)
            wanted = task.folds.held_out(fold)
            jobs.append((self._training(task, rows, y, fold, task.grid), wanted))
        done = self._run(task, jobs, classes=False)
        return [
            Predictions(wanted, result.values, result.weights, result.smoother, rows)
            for (_, wanted), result, rows in zip(jobs, done, trained, strict=True)
        ]


def _filled(values: Floats, observed: np.ndarray, linear: Floats, grid: Floats) -> Floats:
    """Training curves made whole: the linear fit, plus the subject's own interpolated residual.

    The filled values only train the model. The score uses observed ones alone.
    """
    for row in np.flatnonzero(~observed.all(axis=1)):
        seen = observed[row]
        values[row] = linear[row] + np.interp(grid, grid[seen], (values[row] - linear[row])[seen])
    return values


class FlexibleProbability(_Flexible):
    def fit(self, task: Task) -> Probabilities:
        jobs = []
        for fold in range(task.folds.count):
            rows = task.folds.training(task.rows, fold)
            jobs.append(
                (self._training(task, rows, task.response[rows], fold), task.folds.held_out(fold))
            )
        done = self._run(task, jobs, classes=True)
        values = np.empty(task.response.shape)
        for (_, rows), result in zip(jobs, done, strict=True):
            values[rows] = result.values
        stacks = [result.weights for result in done if result.weights is not None]
        return Probabilities(values, stack=np.mean(stacks, axis=0) if stacks else None)
