"""What estimation asks of a model, and what it gets back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol

import numpy as np

from fate._arrays import Floats, Ints, Mask, sum_of, take_rows
from fate._errors import Notes
from fate._factored import product
from fate.formula.matrix import DesignMatrix, Term
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction
from fate.learners.parallel import Runner


class Learner(ABC):
    """A way to get a model. Estimation asks what a learner can do, and never which class it is."""

    # A learner is of exactly one of these three kinds.
    is_parametric: ClassVar[bool] = False  # it has a nuisance correction, so it needs no folds
    is_flexible: ClassVar[bool] = False  # it has no correction, so it must be cross-fitted
    is_given: ClassVar[bool] = False  # the user supplied its values, and nothing is fitted
    # Whether it is least squares or a GLM at each time, with leverages and slopes that arms may
    # share; and if so, whether its predictions are linear in the outcomes.
    is_regression: ClassVar[bool] = False
    is_linear: ClassVar[bool] = False

    shared: bool = False  # whether the user asked for slopes that the arms share
    calibrated: bool = False  # whether a regression on its predictions takes out part of its bias
    names: Sequence[str] = ()  # a flexible learner's members

    @property
    @abstractmethod
    def name(self) -> str: ...


class _Unused(Learner):
    name = "none"

    def __bool__(self) -> bool:
        return False


UNUSED = _Unused()  # stands for a model that the design or the estimator lacks. It is false.


@dataclass(frozen=True)
class Folds:
    """Each subject's fold, 0 to `count - 1`. With one fold, everybody trains and is predicted."""

    labels: Ints
    count: int

    @classmethod
    def none(cls, n: int) -> Folds:
        return cls(np.zeros(n, dtype=int), 1)

    def training(self, rows: Ints, fold: int) -> Ints:
        return rows if self.count == 1 else rows[self.labels[rows] != fold]

    def held_out(self, fold: int) -> Ints:
        return np.flatnonzero(self.labels == fold)

    @cached_property
    def members(self) -> list[Ints | slice]:
        """Each fold's subjects, as an index that copies nothing if there is one fold."""
        return [self.held_out(k) for k in range(self.count)] if self.count > 1 else [slice(None)]

    def predictions(self, fits: Iterable[CurveFit]) -> Floats:
        """Each subject's predictions, from their own fold's model."""
        pairs = zip(fits, self.members, strict=True)
        return self.gathered([fit.predict(rows) for fit, rows in pairs])

    def gathered(self, parts: Sequence[Floats]) -> Floats:
        """Rows given fold by fold, in the subjects' order."""
        if self.count == 1:
            return parts[0]
        values = np.empty((len(self.labels), parts[0].shape[1]), order="F")
        for rows, part in zip(self.members, parts, strict=True):
            values[rows] = part
        return values

    def others(self, per_fold: Floats) -> Floats:
        """For each fold, the sum along the first axis over the folds that train its model."""
        if self.count == 1:
            return per_fold
        # Not the total less the fold's own: rounding would let a subject into their own model.
        return np.tensordot(1 - np.eye(self.count), per_fold, axes=1)


@dataclass(frozen=True)
class Task:
    """One model to cross-fit. Arrays have a row for each of the sample's n subjects."""

    covariates: DesignMatrix
    response: Floats  # n × T curves, or n × K shares of the classes
    rows: Ints  # who may train, sorted by label
    weights: Floats
    clusters: Ints
    folds: Folds
    seed: int
    runner: Runner
    notes: Notes

    def repeated(self, subject: Ints, columns: Mapping[str, Any], rows: Ints) -> Task:
        """The task with several rows a subject, such as periods, and further `columns`."""
        covariates = DesignMatrix.of(
            np.vstack([take_rows(self.covariates.matrix, subject).T, *columns.values()]).T,
            [*self.covariates.names, *columns],
            [*self.covariates.terms, *map(Term, columns)],
        )
        return replace(
            self,
            covariates=covariates,
            rows=rows,
            weights=self.weights[subject],
            clusters=self.clusters[subject],
            folds=Folds(self.folds.labels[subject], self.folds.count),
        )


@dataclass(frozen=True)
class CurveTask(Task):
    observed: Mask  # n × T, or n × 1
    grid: Floats
    outcome: str
    arm: int = 0
    gaps: bool = False  # whether the outcome has gaps, which can leave few subjects at a time
    once: bool = False  # whether the model is fitted once, and corrected for its leverage


class CurveFit(Protocol):
    """One fold's outcome model."""

    @property
    def stacking_weights(self) -> Floats | None:
        """The members' weights, if the model is a stack."""

    def predict(self, rows: Ints | slice) -> Floats: ...

    def at(self, times: slice) -> CurveFit: ...


class OutcomeLearner(Learner):
    @abstractmethod
    def fit(self, task: CurveTask, folds: Sequence[int]) -> Sequence[CurveFit]: ...


@dataclass(frozen=True)
class Linearisation:
    """How a parametric model's probabilities move with its coefficients, and those with the data.

    The model has L linear predictors on `basis` (n × p), so L p coefficients.
    """

    basis: Floats
    slope: Floats  # n × L: the derivative of the probability that the subject's score uses
    score: Floats  # n × L: the derivative of the subject's weighted log-likelihood
    inverse_information: Floats  # L p × L p, of the whole sample

    def times(self, factor: Floats) -> Linearisation:
        """The linearisation of a function of the probability, whose derivative is `factor` (n)."""
        return replace(self, slope=self.slope * factor[:, None])

    def nuisance_correction(
        self, slope: Floats, applies: Mask | bool = True
    ) -> AsymptoticallyLinear:
        """The correction of a mean of scores, whose derivative in the probability is `slope`.

        Subject i's is `s_i' I⁻¹ G`, with s_i their likelihood score, I the information, and G the
        gradient of the summed scores in the coefficients. It is zero outside the `applies` times.
        The folds' models count as one: keeping them apart is the same to first order, but in a
        small arm it makes the standard errors a quarter too large.
        """
        gradient, times = np.zeros((len(self.inverse_information), slope.shape[1])), slice(None)
        if not np.all(applies):
            times = slice(np.argmax(applies), np.flatnonzero(applies)[-1] + 1)
        gradient[:, times] = np.vstack(
            [self.basis.T @ (slope[:, times] * column[:, None]) for column in self.slope.T]
        )
        solved = np.split(self.inverse_information @ gradient * applies, self.score.shape[1])
        return nuisance_correction(
            sum_of(
                product(self.basis, part, like=slope) * score[:, None]
                for part, score in zip(solved, self.score.T, strict=True)
            )
        )


@dataclass(frozen=True)
class Probabilities:
    """Class probabilities, n × K; out of fold if there are folds."""

    values: Floats
    linearisation: Linearisation | None = None
    separated: bool = False  # whether some fold needed a penalty to stay finite
    stacking_weights: Floats | None = None
    # For a parametric model that has no folds:
    leave_one_out: Callable[[], Floats] | None = None
    statsmodels_result: Any = None

    def held_out(self) -> Floats:
        """Each subject's probabilities from a model that has not seen them, if there is one."""
        return self.leave_one_out() if self.leave_one_out else self.values


class ProbabilityLearner(Learner):
    @abstractmethod
    def fit(self, task: Task) -> Probabilities: ...


@dataclass(frozen=True)
class Smoother:
    """A linear smoother: the predictions are `left @ right.T` times the weighted outcomes."""

    left: Floats  # a row for each prediction
    right: Floats  # a row for each training subject


@dataclass(frozen=True)
class Predictions:
    """A `CurveFit` that is just its predictions for the increasing `rows`."""

    rows: Ints
    values: Floats
    stacking_weights: Floats | None = None
    smoother: Smoother | None = None
    trained: Ints | None = None  # the smoother's training subjects

    def predict(self, rows: Ints | slice) -> Floats:
        return self.values[rows if isinstance(rows, slice) else np.searchsorted(self.rows, rows)]

    def at(self, times: slice) -> Predictions:
        return replace(self, values=self.values[:, times])
