"""One outcome's fit to a dose."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from fate.data.curves.panel import Panel
from fate.data.sample.treatment import Contrast
from fate.designs.describe import model_names, sandwich_name
from fate.designs.dose.models import DoseModel, predict_outcome
from fate.designs.dose.regression import Regression
from fate.designs.dose.treatment import dose_of
from fate.designs.protocol import Description, Fitted, Nuisances
from fate.inference.linear import AsymptoticallyLinear
from fate.nuisance.projection import Projection
from fate.nuisance.split import Split


class DoseFit(Fitted[Panel]):
    averages_scores = False

    def __init__(self, split: Split, panel: Panel, dose_model: DoseModel) -> None:
        super().__init__(split, panel)
        self.dose_model, self._predictions = dose_model, predict_outcome(split, panel)

    def estimate(
        self, contrast: Contrast, projection: Projection
    ) -> Iterator[Sequence[AsymptoticallyLinear]]:
        sample, terms = self.split.sample, projection.terms
        regression = Regression(sample, self.dose_model, self._predictions, terms)
        return regression.estimate(self.outcome, contrast, self.variance)

    def nuisances(self) -> Nuisances:
        learners = self.split.learners
        return Nuisances({"outcome": learners.outcome, "dose": learners.propensity})

    def describe(self) -> Description:
        dose = dose_of(self.split.sample)
        shape = "linear" if dose.df == 1 else f"spline, df={dose.df}"
        effect = "Treatment effect"
        note = "The dose's effect is taken to add to the covariates', alike for everybody."
        if dose.df == 1:
            effect = "Variance-weighted slope"
            note += (
                " If slopes differ, this is not their average: subjects count in proportion to "
                "the variance of their dose given the covariates."
            )
        return Description(
            estimator={
                "Dose": f"{dose.values.min():.4g} to {dose.values.max():.4g}, {shape}",
                "Left by covariates": f"{self.dose_model.unexplained:.0%} of its variance",
                "Estimator": "partially linear",
            },
            models=model_names(self),
            standard_errors=sandwich_name(self),
            effect=effect,
            treatment_model="dose model",
            missing_given=["the dose"],
            notes=[note],
        )
