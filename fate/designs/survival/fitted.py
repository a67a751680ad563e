"""One survival outcome's fit."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from fate._arrays import Floats, Mask, time_blocks
from fate.data.sample.treatment import Contrast
from fate.designs.survival.censored_times import CensoredTimes
from fate.designs.survival.models import fit_survival
from fate.designs.survival.score import Scores, Weights, arm_mean, monotone
from fate.designs.survival.step_curve import IncidenceCurve, StepCurve
from fate.designs.survival.thin import allowance_for_risk, at_risk
from fate.engine.describe import estimator_rows, header_order, model_names
from fate.engine.protocol import Description, Fitted, Nuisances
from fate.estimates.curve import Curve
from fate.inference.linear import AsymptoticallyLinear
from fate.nuisance.projection import Projection
from fate.nuisance.split import Split
from fate.nuisance.weights import Weight

# The least standard error in a thin stretch. With none, a time would count as known exactly.
_LEAST_ERROR = 1e-9


class SurvivalFit(Fitted[CensoredTimes]):
    def __init__(self, split: Split, outcome: CensoredTimes) -> None:
        super().__init__(split, outcome)
        self.models = fit_survival(split, outcome)

    @cached_property
    def risks(self) -> Floats:
        """Arms × knots: each arm's probability of the event by then, in the whole sample."""
        (weights,) = self._weights(everybody := Projection(self.split))
        means = (arm_mean(self.models, arm, weights) for arm in range(self.split.sample.arms))
        return 1 - np.vstack([self._shaped(m[None], arm, everybody) for arm, m in enumerate(means)])

    def _weights(self, projection: Projection) -> list[Weights]:
        weighting, n = self.split.weighting, self.split.sample.n
        weight = weighting.inverse_propensity if self.split.plan.weighted else Weight.zero(n)
        return [Weights(weighting.target_weight * v, weight * v) for v in projection.weights]

    def estimate(
        self, contrast: Contrast, projection: Projection
    ) -> Iterator[Sequence[AsymptoticallyLinear]]:
        n, c = self.split.sample.n, contrast.coefficients
        size = len(self.outcome.estimated_times)
        scores = Scores(self.models, c, self._weights(projection), size)
        by_arm = {arm: self._shaped(means, arm, projection) for arm, means in scores.means.items()}
        values = np.sum([c[arm] * by_arm[arm] for arm in c], axis=0)
        for times in time_blocks(n, size, projection.size):
            means = [scores.mean(j, times, self.variance) for j in range(projection.size)]
            pairs = zip(projection.coefficients(means), values[:, times], strict=True)
            cause_free = [replace(estimate, values=shaped) for estimate, shaped in pairs]
            if self.outcome.status.has_cause:
                ones = contrast.of_ones * projection.of_ones
                yield [-estimate + one for estimate, one in zip(cause_free, ones, strict=True)]
            else:
                yield cause_free

    def _shaped(self, means: Floats, arm: int, projection: Projection) -> Floats:
        """An arm's curves (terms × knots), made monotone unless they are slopes."""
        if not projection.of_means:
            return means
        in_arm, outcome = self.split.sample.arm == arm, self.outcome
        at_risk_by_group = (
            at_risk(outcome.exits[in_arm & (members > 0)], outcome.knots) * 1.0
            for members in projection.terms.T
        )
        return np.array(list(map(monotone, means, at_risk_by_group, strict=True)))

    def labelled(self, curve: Curve, contrast: Contrast) -> Curve:
        outcome = self.outcome
        if not curve.is_coefficient:
            curve = replace(curve, estimate=self._with_allowance(curve, contrast))
        kind = IncidenceCurve if outcome.status.has_cause else StepCurve
        is_censored = ~outcome.status.ended
        return kind.of(curve, outcome.times, exits=outcome.exits, is_censored=is_censored)

    def _with_allowance(self, curve: Curve, contrast: Contrast) -> AsymptoticallyLinear:
        """The estimate, allowing for thin stretches. A step is judged at its last reported time."""
        outcome, sample, split = self.outcome, self.split.sample, self.split
        times = outcome.step_ends[: len(curve.times)].copy()
        times[np.searchsorted(curve.times, outcome.times, side="right") - 1] = outcome.times
        weights = sample.weights * np.abs(split.weighting.inverse_propensity.values[:, 0])
        few_events, bias = curve.distribution.few_events, dict(curve.estimate.bias)
        for arm, c_a in contrast.coefficients.items():
            members = curve.members & (sample.arm == arm)
            of_arm = allowance_for_risk(
                outcome.exits, outcome.status, members, weights, sample.subjects.cluster, times
            )
            slope = c_a if outcome.status.has_cause else -c_a
            few_events = few_events.of_sum_with(of_arm.scaled(np.array(slope)), len(times))
            source = outcome.identity, "thin", arm, curve.subset
            bias[source] = (c_a * sample.n * _LEAST_ERROR * of_arm.applies)[None]
        distribution = replace(curve.distribution, few_events=few_events)
        return replace(curve.estimate, distribution=distribution, bias=bias)

    def reported(self, contrast: Contrast) -> Mask:
        sample = self.split.sample
        followed = self.outcome.support(sample.arm, sample.arms, sample.subjects.cluster)
        return np.asarray(followed[contrast.arms].all(axis=0))

    def nuisances(self) -> Nuisances:
        learners = self.split.learners_used(self.outcome, missingness="censoring")
        by_role = {"outcome": self.models.event, "censoring": self.models.censoring}
        stacks = {role: getattr(model, "stacking_weights", ()) for role, model in by_role.items()}
        return Nuisances(learners, stacking_weights=stacks)

    def by_arm(self, texts: Sequence[str]) -> str:
        """A header's row, in the order of the arms' sizes."""
        return ", ".join(texts[arm] for arm in header_order(self.split.sample.arms))

    def describe(self) -> Description:
        sample, status = self.split.sample, self.outcome.status
        counts = {
            kind: self.by_arm(
                [f"{n:,}" for n in np.bincount(sample.arm[had], minlength=sample.arms)]
            )
            for kind, had in status.kinds.items()
        }
        plain, mean, events = "Kaplan-Meier", "survival", "survival"
        if status.has_cause:
            plain, mean, events = "Aalen-Johansen", "cumulative incidence", "the events"
        return Description(
            estimator=estimator_rows(self, unadjusted=plain),
            models=model_names(self),
            counts=counts,
            mean=mean,
            effect=f"{mean.capitalize()} difference",
            missingness=f"Censoring is taken as independent of {events}",
            takes_death_for_dropout=False,
        )

    def probability_observed(self) -> Floats:
        risks, baselines = self.models.censoring.risks[0], self.models.censoring.baselines[0]
        some_times = np.linspace(0, baselines.shape[1] - 1, 50).astype(int)
        return np.asarray(np.exp(-risks @ baselines[:, some_times]).mean(axis=1))
