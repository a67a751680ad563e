"""The design of visits that are irregular, or that people leave because of their earlier values."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from fate._arrays import Floats, sum_of
from fate._errors import count, listing
from fate._options import Dropout
from fate.data.curves.outcome import Outcome
from fate.data.curves.panel import Panel
from fate.data.curves.smooth import edge_note
from fate.data.curves.splines import Smoothing
from fate.data.sample.sample import Sample
from fate.data.sample.treatment import Contrast
from fate.designs.longitudinal.censoring import VisitModel
from fate.designs.longitudinal.gee import PenalisedGEE
from fate.designs.longitudinal.influence import contrast_by_term
from fate.designs.longitudinal.models import fit_longitudinal
from fate.engine.describe import estimator_rows, model_names
from fate.engine.protocol import Description, Design, Fitted, Nuisances, Residuals
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.variance import LeverageCorrection
from fate.nuisance.history import uses_history
from fate.nuisance.projection import Projection
from fate.nuisance.split import Split
from fate.results.result import FateResult


def needs_joint_model(dropout: Dropout, sample: Sample, outcome: Outcome) -> bool:
    """Whether the visits are irregular, or who misses one may depend on their earlier outcomes."""
    if not isinstance(outcome, Panel) or outcome.axis.dimensions != 1:
        return False
    if sample.curve_covariates:  # each time is then fitted on its own
        return False
    return not outcome.shared_times or uses_history(dropout, sample, outcome, can_pool=True)


class LongitudinalDesign(Design[Panel]):
    result = FateResult

    def fit(self, split: Split, outcomes: Sequence[Panel]) -> list[LongitudinalFit]:
        return [LongitudinalFit(split, panel) for panel in outcomes]


class LongitudinalFit(Fitted[Panel]):
    averages_scores = False
    models_times_together = True

    def __init__(self, split: Split, panel: Panel) -> None:
        super().__init__(split, panel)
        sample = split.sample
        # The mixed model is fitted to everybody, whatever the folds.
        self.variance = LeverageCorrection(sample.subjects.dependence, sample.arm, sample.weights)
        self._history = split.plan.dropout != "baseline" and not panel.complete
        missingness = split.missingness_model if split.weights_for_gaps(panel) else None
        self.models = fit_longitudinal(
            split, panel, split.plan.outcome_learner, missingness, history=self._history
        )

    def estimate(
        self, contrast: Contrast, projection: Projection
    ) -> Iterator[Sequence[AsymptoticallyLinear]]:
        """A subject's visits are modelled together, so all times make one block."""
        if projection.checksum is None:
            gee = self._whole_sample
        else:
            gee = PenalisedGEE(self.models, self.split, projection)
        smoother = self.outcome.identity, "smoother", projection.checksum
        yield projection.coefficients(
            contrast_by_term(gee, contrast.coefficients, self.split, self.variance, smoother)
        )

    @cached_property
    def _whole_sample(self) -> PenalisedGEE:
        """The whole sample's GEE. It is kept, since the effect and the arms share it."""
        return PenalisedGEE(self.models, self.split, Projection(self.split))

    @property
    def smoothing(self) -> Smoothing:
        return self._whole_sample.smoothing

    def nuisances(self) -> Nuisances:
        models, borrows = self.models, self.split.plan.outcome_learner.is_regression
        return Nuisances(
            self.split.learners_used(self.outcome),
            models.fits,
            models.censoring.fits + models.visit_model.fits,
            models.mixed.shared,
            borrowed_levels=models.absent_levels if borrows else None,
        )

    def residuals(self, power: float) -> list[Residuals]:
        models, means = self.models, None
        if not self.outcome.shared_times:
            means = np.array([models.mean_of_arm(arm) for arm in range(models.mixed.arms)])
        return [Residuals(slice(None), models.residuals(power), models.weights(), means)]

    def describe(self) -> Description:
        names, split = model_names(self), self.split
        if split.plan.outcome_learner.is_linear and split.sample.outcome_covariates.names:
            shared = self.models.mixed.shared
            names["outcome"] = "mixed model, shared slopes" if shared else "mixed model"
        if "drop-out" in names and not self._history:
            names["drop-out"] += ", baseline"
        elif "drop-out" in names:  # earlier outcomes are covariates
            names["drop-out"] = f"{split.plan.learners.dropout.name}, history"
        return Description(
            estimator=estimator_rows(self, unadjusted="unadjusted"),
            models=names,
            standard_errors="CR2",
            missing_given=["earlier outcomes"] if self._history else [],
        )

    def review(self) -> None:
        sample, name, notes = self.split.sample, self.outcome.name, self.split.notes
        weights, subject = self.models.censoring.weights, self.models.mixed.visits.subject
        if len(truncated := np.unique(subject[self.models.censoring.truncated])):
            notes.add(
                f"{name}: the weight for staying was truncated for "
                f"{count(len(truncated), 'subject')}, because nearly all similar subjects had "
                "dropped out. For those, the estimate leans on the mixed model. clip=0 truncates "
                "nothing."
            )
        is_heavy = weights > np.maximum(4, sample.sizes[sample.arm[subject]] / 10)
        if len(heavy := np.unique(subject[is_heavy])):
            labels = listing(sample.subjects.labels[heavy], 3)
            notes.add(
                f"{name}: {count(len(heavy), 'subject')} ({labels})"
                f" stayed against the odds, with a weight of up to {weights.max():.0f}. That widens"
                " the late band. estimator='or' uses no weights, but needs the mixed model to be "
                "right."
            )
        if self.smoothing.at_edge:
            notes.add(edge_note(name, self.smoothing))

    def probability_observed(self) -> Floats:
        sample, visits = self.split.sample, self.models.mixed.visits
        model = VisitModel.fit(self.split.missingness_model, self.outcome, visits, leaving=False)
        return np.asarray(model.probabilities[sample.arm, np.arange(sample.n)].mean(axis=1))

    def fitted_values(self) -> Floats:
        """The mean for each subject's covariates and arm, without their own deviation from it."""
        models, sample = self.models, self.split.sample
        own = sum_of(models.predictions(a) * sample.in_arm[:, [a]] for a in range(sample.arms))
        return np.asarray(models.origin + models.unit * own @ models.mixed.basis.reported)

    def coefficient_curves(self, arm: int) -> Floats:
        learner, models = self.split.plan.learners.outcome, self.models
        if not learner.is_regression:
            return super().coefficient_curves(arm)
        if not self.split.plan.outcome_learner:
            models = fit_longitudinal(self.split, self.outcome, learner, None, history=False)
        return models.coefficients(arm)
