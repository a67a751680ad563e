"""What joins a kind of study to the rest of the package."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from fate._arrays import Floats, Mask
from fate._errors import FateError
from fate._options import Options
from fate.data.curves.outcome import Outcome
from fate.data.curves.splines import Smoothing
from fate.data.sample.reader import Reader
from fate.data.sample.sample import Aligner, Sample
from fate.data.sample.treatment import Contrast
from fate.estimates.curve import Curve
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.variance import Variance
from fate.learners import resolve
from fate.learners.protocols import CurveFit
from fate.nuisance.absent_levels import AbsentLevels
from fate.nuisance.missingness import ProbabilityFit
from fate.nuisance.projection import Projection
from fate.nuisance.split import Split

_OF_OTHER_DESIGNS = {
    "quantile()": "and median() are for a time to an event. See arm().",
    "before()": "is for a treatment that starts during follow-up, as in Y ~ onset(A).",
    "cohorts()": "is for a treatment that starts during follow-up, as in Y ~ onset(A). See by().",
    "survival()": "needs death=, a column with each subject's time of death.",
    "composite()": "needs death=, a column with each subject's time of death.",
}
WITHOUT_OUTCOME_MODEL = ("fittedvalues", "resid", "rsquared", "predict()")  # for `not_offered`
_NO_TREATMENT = dict.fromkeys(
    [
        "arm()", "balance()", "coefficients(arm)", "pairwise()", "placebo()", "propensity_fit",
        "ratio()", "sensitivity()", "standardized()", "tipping()",
    ],
    "needs a treatment, and this formula has none.",
)  # fmt: skip


class Design[OutcomeT: Outcome](Reader, ABC):
    """A kind of study. It reads the call (see `Reader`), fits the models and makes the result.

    It keeps nothing of a call. `designs/choice.py` says which design serves which.
    """

    result: Callable[..., Any]  # `FateResult`, or a subclass with this design's own answers

    def not_offered(self, sample: Sample) -> Mapping[str, str]:
        """The result's methods and properties that are refused, each with the reason."""
        return _OF_OTHER_DESIGNS if sample.treated else _OF_OTHER_DESIGNS | _NO_TREATMENT

    def offering(self, sample: Sample, *names: str) -> dict[str, str]:
        """The usual refusals, less those of these methods."""
        usual = Design.not_offered(self, sample)
        return {name: why for name, why in usual.items() if name not in names}

    def learners(self, options: Options, sample: Sample, align: Aligner) -> resolve.Learners:
        propensity = resolve.propensity_learner(options.propensity_model, sample, align)
        return resolve.Learners(
            resolve.outcome_learner(options.outcome_model, sample, align),
            propensity,
            resolve.missingness_learner(options.dropout_model, sample, align),
        )

    @abstractmethod
    def fit(self, split: Split, outcomes: Sequence[OutcomeT]) -> Iterable[Fitted[OutcomeT]]:
        """Each outcome's nuisance models under one split into folds."""

    def arranged(self, sample: Sample, curves: Sequence[Curve]) -> Sequence[Curve]:
        """The curves to show, from those of the treatment's contrasts."""
        return curves

    def estimated_rows(self, by_split: Sequence[Fitted[OutcomeT]]) -> Mapping[str, str]:
        """Any rows of the summary's header that are estimates, and so rest on all the splits."""
        return {}


@dataclass(frozen=True)
class Nuisances:
    learners: Mapping[str, Any]  # the learners that the estimate rests on, by role
    outcome_fits: Sequence[Sequence[CurveFit]] = ()  # by arm and fold
    missingness_fits: Sequence[ProbabilityFit] = ()
    shared_slopes: bool = False
    # By role, the weights of any stacks that are in neither list above. A single learner has None.
    stacking_weights: Mapping[str, Sequence[Floats | None]] = field(default_factory=dict)
    borrowed_levels: AbsentLevels | None = None  # the absent levels whose slopes were borrowed


@dataclass(frozen=True)
class Residuals:
    """The outcomes less their predictions from the covariates alone, at a block of times."""

    times: slice
    values: Floats  # n × the block, and zero where unobserved
    weights: Floats  # the same shape: one over the probability of being observed, or zero
    arm_means: Floats | None = None  # arms × the block, if the observed means are too noisy


@dataclass(frozen=True, kw_only=True)
class Description:
    """One outcome's part of the summary. `describe.py` has the usual rows, and joins these."""

    estimator: Mapping[str, str]  # the first rows of the header's left column
    models: Mapping[str, str]  # each one's name, by role
    counts: Mapping[str, str] = field(default_factory=dict)  # rows under the arms' sizes
    standard_errors: str | None = None
    mean: str = "mean"  # what one arm's curve is
    effect: str = "Treatment effect"
    treatment_model: str = "weights"  # what the second list of covariates goes into
    covariates: Sequence[str] = ()  # each model's, as in a formula, if not the sample's own
    missingness: str = "Unobserved values are taken as missing at random"
    takes_death_for_dropout: bool = True
    missing_given: Sequence[str] = ()  # besides the covariates and the arm
    notes: Sequence[str] = ()
    has_folds: bool = True  # whether the design could be cross-fitted


class Fitted[OutcomeT: Outcome](ABC):
    """One outcome's models under one split. Any contrast, in any subgroup, follows from them."""

    # Whether a subgroup's estimate is a mean of scores, and not a term of the design's regression.
    averages_scores = True
    # Why `estimate` may give NaN at a time, and what to do if it does at all times.
    why_undetermined = "the covariates leave the treatment nothing to vary by"
    advice_if_undetermined = "Use fewer covariates."
    models_times_together = False  # whether its outcome model is no regression at each time
    reviews_absent_levels = False  # whether `review` warns of them, in place of the engine

    def __init__(self, split: Split, outcome: OutcomeT) -> None:
        self.split, self.outcome = split, outcome
        self.variance: Variance = split.variance

    @abstractmethod
    def estimate(
        self, contrast: Contrast, projection: Projection
    ) -> Iterator[Sequence[AsymptoticallyLinear]]:
        """The contrast's coefficient on each term, at one block of times after another.

        Each has been through `variance.corrected`. A value that the data do not determine is NaN.
        """

    def for_outcome(self, outcome: OutcomeT) -> Self:
        """The same models, asked for another quantity of the same values."""
        fitted = copy(self)
        fitted.outcome = outcome
        return fitted

    @abstractmethod
    def nuisances(self) -> Nuisances: ...

    @abstractmethod
    def describe(self) -> Description: ...

    def residuals(self, power: float) -> Iterable[Residuals]:
        """The residuals in the outcome's own units, if it has any. `power` is `Hat.adjusted`'s."""
        return ()

    def fitted_values(self) -> Floats | None:
        """Subjects × reported times; or None if they are those of one least squares at each."""
        return None

    def review(self) -> None:
        """Add any notes on how well the design suits the data. Only the first split is asked."""
        return

    @property
    def smoothing(self) -> Smoothing:
        return self.outcome.smoothing

    def labelled(self, curve: Curve, contrast: Contrast) -> Curve:
        """An estimate's curve, as the kind of curve that this outcome has."""
        return curve

    def reported(self, contrast: Contrast) -> Mask:
        """Which of the outcome's times this contrast has, in the whole sample."""
        return np.ones(len(self.outcome.times), dtype=bool)

    def probability_observed(self) -> Floats:
        """Each subject's probability of being observed, averaged over the times."""
        return np.ones(self.split.sample.n)

    def expected_amounts(self) -> Floats | None:
        """For a treatment that is a number, what the covariates predict. Arms answer None."""
        return None

    def assignment_probabilities(self) -> Floats | None:
        """Subjects × the treatment's codes, if the design has its own model of who gets which."""
        return None

    def regression_rows(self, observed: Mask) -> tuple[Floats, Callable[[Floats], Floats]]:
        """The rows' weights in least squares, and a function that removes any fixed effects."""
        return self.split.sample.weights * observed, np.asarray

    def coefficient_curves(self, arm: int) -> Floats:
        """The built-in regression's coefficients on the covariates' basis, fitted to everybody."""
        name = self.split.plan.learners.outcome.name
        raise FateError(f"outcome_fit is for the built-in OLS, not {name!r}.")
