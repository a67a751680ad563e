"""Cross-fitting for named learners, scikit-learn estimators and stacks of them."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from fate._arrays import Floats, Ints, Mask
from fate._boundary import warn
from fate._errors import FateError, Notes
from fate.learners import contract, stacking
from fate.learners.isolation import RecordedWarnings, isolated
from fate.learners.named import is_calibrated
from fate.learners.ols import LeastSquares
from fate.learners.protocols import (
    CurveTask,
    Learner,
    OutcomeLearner,
    Predictions,
    Probabilities,
    ProbabilityLearner,
    Task,
)
from fate.learners.stacking import Stacked
from fate.learners.training import Training

_DEPRECATIONS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)
# What a named learner's settings are known to cause: the category, and how the message starts.
_EXPECTED_WARNINGS = {
    "mlp": (ConvergenceWarning, "lbfgs failed to converge"),  # it is meant to stop early
    "forest": (UserWarning, "Using the fractional value max_samples"),  # with very few subjects
}


class _Flexible(Learner):
    """One learner or a stack of several `members`, each a name or a scikit-learn estimator."""

    is_flexible = True

    def __init__(self, members: Sequence[Any], option: str) -> None:
        self.option = option
        self.members = [m if isinstance(m, str) else clone(m, safe=False) for m in members]
        self.names = [contract.display_name(member) for member in members]
        self.calibrated = any(map(is_calibrated, members))

    @property
    def name(self) -> str:
        return self.names[0] if len(self.names) == 1 else f"stack of {len(self.names)}"

    def _training(
        self, task: Task, rows: Ints, y: Floats, fold: int, grid: Floats | None = None
    ) -> Training:
        covariates = task.covariates
        variables = [
            (term.label, columns, str(term.kind))
            for term, columns in covariates.columns_by_term().items()
        ]
        seed = int(np.random.SeedSequence([task.seed, fold]).generate_state(1)[0] >> 1)
        return Training(
            covariates.matrix[rows], y, task.weights[rows], task.clusters[rows], seed,
            covariates.names, variables, self.option, grid,
        )  # fmt: skip

    def _run(
        self, task: Task, jobs: Sequence[tuple[Training, Ints]], *, classes: bool
    ) -> list[Stacked]:
        """For each job, fit to its training set and predict for its held-out rows."""
        for member, name in zip(self.members, self.names, strict=True):
            if np.ptp(task.weights) > 0 and not (
                isinstance(member, str) or contract.weight_argument(member)
            ):
                task.notes.warn(
                    f"{self.option}={name} takes no sampling weights, so it was fitted without "
                    "them. The average is still weighted."
                )
        if not task.covariates.names:  # as when a benchmark takes the last covariate out
            return [
                Stacked(np.tile(data.weights @ data.y / data.weights.sum(), (len(rows), 1)))
                for data, rows in jobs
            ]
        fit_fold = partial(_fit_fold, self.members, classes=classes, config=get_config())
        x = task.covariates.matrix
        results = task.runner.run([partial(fit_fold, data, x[rows]) for data, rows in jobs])
        self._report([warning for _, recorded in results for warning in recorded], task.notes)
        return [predictions for predictions, _ in results]

    def _report(self, recorded: RecordedWarnings, notes: Notes) -> None:
        """Note the first unexpected warning. Deprecations are left to Python's warning filters."""
        names = [member for member in self.members if isinstance(member, str)]
        expected = [_EXPECTED_WARNINGS[name] for name in names if name in _EXPECTED_WARNINGS]
        unexpected = []
        for category, message in dict.fromkeys(recorded):
            if issubclass(category, _DEPRECATIONS):
                warn(message, category)
            elif not any(category is kind and message.startswith(text) for kind, text in expected):
                unexpected.append(message)
        if unexpected:
            notes.warn(f"{self.option}={self.name} warned while fitting: {min(unexpected)}")


def _fit_fold(
    members: Sequence[Any], data: Training, x: Floats, *, classes: bool, config: dict[str, Any]
) -> tuple[Stacked, RecordedWarnings]:
    """One fold's predictions and warnings. It may run in another process."""
    return isolated(partial(stacking.predict, members, data, x, classes=classes), config)


class FlexibleOutcome(_Flexible, OutcomeLearner):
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
        linear_fits = LeastSquares().fit(task, folds) if task.gaps else None
        jobs, training_rows = [], [task.folds.training(usable, fold) for fold in folds]
        for j, (fold, rows) in enumerate(zip(folds, training_rows, strict=True)):
            y = task.response[rows]
            if linear_fits and task.observed.shape[1] > 1:
                # A model for a positive outcome must get no imputed value below those observed.
                bounded = any(map(contract.needs_original_scale, self.members))
                lower_bound = np.nanmin(y) if bounded else -np.inf
                y = _imputed(y, task.observed[rows], linear_fits[j].predict(rows), task.grid)
                y = y.clip(lower_bound)
            jobs.append((self._training(task, rows, y, fold, task.grid), task.folds.held_out(fold)))
        results = self._run(task, jobs, classes=False)
        return [
            Predictions(held_out, result.values, result.weights, result.smoother, rows)
            for (_, held_out), result, rows in zip(jobs, results, training_rows, strict=True)
        ]


def _imputed(curves: Floats, observed: Mask, linear_fit: Floats, grid: Floats) -> Floats:
    """Fill the gaps, in place, with the linear fit plus the subject's interpolated residuals.

    The imputed values only train the model. The score uses observed ones alone.
    """
    for row in np.flatnonzero(~observed.all(axis=1)):
        residuals = (curves[row] - linear_fit[row])[observed[row]]
        curves[row] = linear_fit[row] + np.interp(grid, grid[observed[row]], residuals)
    return curves


class FlexibleProbability(_Flexible, ProbabilityLearner):
    def fit(self, task: Task) -> Probabilities:
        jobs = []
        for fold in range(task.folds.count):
            rows = task.folds.training(task.rows, fold)
            jobs.append(
                (self._training(task, rows, task.response[rows], fold), task.folds.held_out(fold))
            )
        results = self._run(task, jobs, classes=True)
        values = np.empty(task.response.shape)
        for (_, rows), result in zip(jobs, results, strict=True):
            values[rows] = result.values
        weights = [result.weights for result in results if result.weights is not None]
        return Probabilities(values, stacking_weights=np.mean(weights, axis=0) if weights else None)
