"""One outcome's fit to a dose."""

from collections.abc import Iterator, Sequence

import numpy as np

from fate._arrays import Floats
from fate._errors import count
from fate.data.curves.panel import Panel
from fate.data.sample.treatment import Contrast
from fate.designs.dose.models import DoseModel, predict_outcome
from fate.designs.dose.regression import Regression
from fate.designs.dose.sequential import lags
from fate.designs.dose.treatment import dose_of
from fate.engine.describe import model_names, sandwich_name
from fate.engine.protocol import Description, Fitted, Nuisances
from fate.inference.linear import AsymptoticallyLinear
from fate.learners.ols import LeastSquares
from fate.nuisance.history import uses_history
from fate.nuisance.projection import Projection
from fate.nuisance.split import Split


class DoseFit(Fitted[Panel]):
    averages_scores = False
    why_undetermined = (
        "a covariate's level is absent, or the covariates leave the dose nothing to vary by"
    )

    def __init__(self, split: Split, panel: Panel, dose_model: DoseModel) -> None:
        super().__init__(split, panel)
        self.dose_model = dose_model
        self._predictions, self._stacks = predict_outcome(split, panel)
        self._history = uses_history(split.plan.dropout, split.sample, panel, can_pool=False)

    def estimate(
        self, contrast: Contrast, projection: Projection
    ) -> Iterator[Sequence[AsymptoticallyLinear]]:
        sample, terms = self.split.sample, projection.terms
        regression = Regression(sample, self.dose_model, self._predictions, terms)
        if self._history:
            return iter([regression.estimate_with_history(self.outcome, contrast, self.variance)])
        return regression.estimate(self.outcome, contrast, self.variance)

    def review(self) -> None:
        if not self._history:
            return
        panel, sample = self.outcome, self.split.sample
        regression = Regression(sample, self.dose_model, self._predictions, np.ones((sample.n, 1)))
        used = lags(panel.observed, regression.baseline.shape[1])
        short = (used < np.arange(len(used))) & ~panel.observed.all(axis=0)
        self.split.notes.add(
            f"{panel.name}: {count((~panel.observed).sum(), 'missing value')} had a prediction "
            "from the dose, the covariates and earlier outcomes, which needs that linear model to "
            "be right."
        )
        if short.any():
            self.split.notes.add(
                f"{panel.name}: at {count(short.sum(), 'time')} too few are observed to use every "
                f"earlier outcome, so the latest were used, and as few as {used[short].min()}."
            )

    def nuisances(self) -> Nuisances:
        learners = self.split.plan.learners
        used = {"outcome": learners.outcome, "dose": learners.propensity}
        used |= {"drop-out": LeastSquares()} if self._history else {}
        stacks = {"outcome": self._stacks, "dose": self.dose_model.stacking_weights}
        return Nuisances(used, stacking_weights=stacks)

    def expected_amounts(self) -> Floats:
        return dose_of(self.split.sample).amounts_from(self.dose_model.predictions)

    def describe(self) -> Description:
        dose = dose_of(self.split.sample)
        effect, note = dose.estimand
        return Description(
            estimator={
                "Dose": dose.heading,
                "Left by covariates": f"{self.dose_model.unexplained:.0%} of its variance",
                "Estimator": "partially linear",
            },
            models=model_names(self) | ({"drop-out": "sequential OLS"} if self._history else {}),
            standard_errors=sandwich_name(self),
            effect=effect,
            treatment_model="dose model",
            missing_given=["the dose", "earlier outcomes"] if self._history else ["the dose"],
            notes=[note],
        )
