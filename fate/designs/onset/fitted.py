"""One outcome's fit to a treatment that starts during follow-up."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, Self, cast

import numpy as np
from scipy import special

from fate._arrays import Floats, Mask
from fate._errors import Notes, count
from fate.data.curves.panel import Panel
from fate.data.curves.splines import Smoothing
from fate.data.sample.treatment import Contrast
from fate.designs.onset.hazards import Population
from fate.designs.onset.histories import FEWEST_STARTERS, SinceStart
from fate.designs.onset.starts import OnsetContrast
from fate.designs.onset.totals import Totals
from fate.designs.onset.trends import parallel_trends
from fate.designs.onset.trials import Trials
from fate.engine.describe import sandwich_name
from fate.engine.protocol import Description, Fitted, Nuisances
from fate.estimates.captions import Captions, captions
from fate.estimates.curve import Curve
from fate.inference.linear import AsymptoticallyLinear
from fate.nuisance.history import ignored_history
from fate.nuisance.projection import Projection
from fate.nuisance.split import Split

_DIFFER_AT_BASELINE = 0.01  # a rule of thumb: the p-value below which that gets a warning
_ASSUMPTIONS = {
    "last outcome": "alike, given the last outcome",
    "parallel trends": "parallel trends",
    "covariates": "start unrelated to the level",
}


class EventStudyCurve(Curve):
    """A curve by time since the start. It rests on the starters."""


@captions.register(EventStudyCurve)
class _EventStudyCaptions(Captions):
    time_heading = "since start"
    count_caption: ClassVar[str] = "Number of starters"


class OnsetFit(Fitted[SinceStart]):
    averages_scores = False
    why_undetermined = f"under {FEWEST_STARTERS} starters have enough untreated to compare with"
    advice_if_undetermined = (
        "Use fewer covariates, or one outcome at a time: a visit counts only if it has them all."
    )

    def __init__(self, split: Split, outcome: SinceStart, population: Population) -> None:
        super().__init__(split, outcome)
        self.population = population
        self._everybodys = self._totals(population, outcome.starters) if len(outcome.kept) else None

    def at_lags(self, lags: Sequence[int]) -> OnsetFit:
        """The fit at other visits from the start, with the same hazards."""
        outcome = self.outcome.at_lags(np.array(lags, int), self.split.sample.subjects.cluster)
        return self.for_outcome(outcome)

    def for_outcome(self, outcome: SinceStart) -> Self:
        return type(self)(self.split, outcome, self.population)

    def _totals(self, population: Population, starters: Mask) -> Totals:
        outcome, starters = self.outcome, starters & (population.weights > 0)
        if outcome.assumption == "parallel trends" or outcome.is_before:
            return parallel_trends(population, outcome, starters)
        return Trials(population).totals(outcome, starters, None)

    def _members(self, contrast: Contrast) -> Mask:
        start = cast(OnsetContrast, contrast).cohort
        starters = self.outcome.starters
        return starters if start is None else starters & (self.population.start == start)

    def estimate(
        self, contrast: Contrast, projection: Projection
    ) -> Iterator[Sequence[AsymptoticallyLinear]]:
        """Each subgroup has its own regressions and hazards."""
        sample, histories, members = (
            self.split.sample,
            self.outcome.histories,
            self._members(contrast),
        )
        if projection.checksum is not None:
            weights = sample.weights * projection.terms.T
            plan, seen = self.split.plan, self.outcome.usable
            groups = (Population(sample, histories, plan, w, seen) for w in weights)
            yield [self._in_subgroup(group, members, contrast) for group in groups]
            return
        totals = self._everybodys
        if totals is None or members is not self.outcome.starters:
            totals = self._totals(self.population, members)
        yield [totals.estimate(contrast.coefficients, self.outcome, sample.subjects.dependence)]

    def _in_subgroup(
        self, group: Population, members: Mask, contrast: Contrast
    ) -> AsymptoticallyLinear:
        """A time is left out if the group has too few controls for some of its starters."""
        totals, dependence = self._totals(group, members), self.split.sample.subjects.dependence
        estimate = totals.estimate(contrast.coefficients, self.outcome, dependence)
        lost = self._without_controls(totals)[members & (group.weights > 0)].any(axis=0)
        return estimate + np.where(lost, np.nan, 0)

    def _without_controls(self, totals: Totals | None) -> Mask:
        """Subjects × times: the starters who are observed, but have too few controls."""
        seen = self.outcome.seen
        return seen & (totals.starter_weights == 0) if totals else np.zeros_like(seen)

    def reported(self, contrast: Contrast) -> Mask:
        groups = self._members(contrast).astype(int)
        return np.asarray(self.outcome.support(groups, 2, self.split.sample.subjects.cluster)[1])

    def labelled(self, curve: Curve, contrast: Contrast) -> Curve:
        used = curve.seen & ~self._without_controls(self._everybodys)
        return curve.as_kind(EventStudyCurve, seen=used & self._members(contrast)[:, None])

    def nuisances(self) -> Nuisances:
        return Nuisances({"outcome": self.split.plan.learners.outcome})

    def assignment_probabilities(self) -> Floats | None:
        """`P(G = g) = lambda_g prod_(u < g) (1 - lambda_u)`, and last that of never starting."""
        histories = self.outcome.histories
        if not (self.split.sample.propensity_covariates.names or histories.in_hazards.names):
            return None
        hazard = self.population.starting[:, 1:] * self.outcome.usable[:, :-1]
        hazard = np.pad(hazard, [(0, 0), (1, 1)], constant_values=[(0, 0), (0, 1)])
        untreated = np.cumprod(1 - hazard[:, :-1], axis=1)
        return np.asarray(hazard * np.pad(untreated, [(0, 0), (1, 0)], constant_values=1))

    def describe(self) -> Description:
        sample, outcome, histories = self.split.sample, self.outcome, self.outcome.histories
        onset, is_trends = histories.onset, outcome.assumption == "parallel trends"
        formula, weighted = sample.formula, self.split.plan.weighted
        covariates = [formula.outcome_covariates, *[formula.propensity_covariates] * weighted]
        adjusted = set(covariates) != {"1"}
        estimator = "doubly robust" if weighted else "outcome regression"
        if is_trends and not adjusted:
            estimator = "difference-in-differences"
        models = {"outcome": "OLS" if is_trends else "sequential OLS"}
        models |= {"hazard": "pooled logit"} if weighted else {}
        starts = len(np.unique(onset.start[outcome.starters]))
        alive = ~histories.dead[:, -1]
        others = {
            "Left untreated": (~onset.ever_treated & ~onset.untreated[:, -1] & alive).sum(),
            "Treated at entry": onset.treated_from_outset,
            "Stopped again": (onset.stopped & outcome.starters).sum(),
        }
        counts = {
            "Starters": f"{outcome.starters.sum():,}, at {count(starts, 'visit')}",
            "Never treated": f"{(onset.untreated[:, -1] & alive).sum():,}",
        }
        return Description(
            estimator={
                "Estimand": "ATT (starters)",
                "Assumes": _ASSUMPTIONS[outcome.assumption],
                "Controls": "never treated"
                if histories.term.never_treated_controls
                else "not yet treated",
                "Estimator": estimator,
            },
            models=models if adjusted or not is_trends else {},
            counts=counts | {name: f"{n:,}" for name, n in others.items() if n},
            standard_errors=sandwich_name(self),
            effect="Effect of starting",
            treatment_model="hazards",
            covariates=["no covariates" if text == "1" else text for text in covariates],
            missingness="Missing a visit is taken as unrelated to the change since baseline"
            if is_trends
            else "Unobserved values are taken as missing at random",
            missing_given=[] if is_trends else ["the last visit's outcomes"],
            has_folds=False,
        )

    def review(self) -> None:
        outcome, notes = self.outcome, self.split.notes
        self._count_starters_left_out(notes)
        if self._everybodys and (truncated := self._everybodys.truncated.sum()):
            notes.add(
                f"A very large weight was truncated for {count(truncated, 'control')}, so the "
                "estimate leans on the regressions there. clip=0 truncates nothing."
            )
        if self._everybodys and self._everybodys.unmatched:
            schedule, visits = outcome.histories.onset.schedule, sorted(self._everybodys.unmatched)
            notes.warn(
                f"At {schedule.axis.runs_text(schedule.times, np.array(visits))}, no control has "
                "some starters' covariates, as when a whole region has started or skips a visit. "
                "The estimate takes them to be like the rest. Merge rare levels, or lower horizon=."
            )
        if outcome.assumption == "covariates":
            self._check_baseline(notes)
        elif outcome.assumption == "parallel trends" and not outcome.observed.all():
            self._check_leaving(notes)

    def _count_starters_left_out(self, notes: Notes) -> None:
        outcome, onset = self.outcome, self.outcome.histories.onset
        if dead := outcome.histories.dead_at_start.sum():
            notes.add(
                f"{count(dead, 'subject')} started, and died before the next visit. They count as "
                "untreated, since a start takes effect at a visit."
            )
        lived_to_start = onset.ever_treated & ~outcome.histories.dead_at_start
        if in_gap := (lived_to_start & ~outcome.has_baseline).sum():
            notes.add(
                f"{count(in_gap, 'subject')} started after a visit that is missing, or lacks a "
                "covariate or an outcome. Each serves only as a control, before that."
            )
        if late := (outcome.has_baseline & ~outcome.starters).sum():
            why = "to have controls" if outcome.histories.horizon is None else "for horizon="
            notes.add(
                f"{count(late, 'subject')} started too late {why}, and serve only as controls."
            )
        if (lost := self._without_controls(self._everybodys)).any():
            times = outcome.axis.runs_text(outcome.times, np.flatnonzero(lost.any(axis=0)))
            notes.warn(
                f"{outcome.name}: {count(lost.any(axis=1).sum(), 'starter')} had too few controls "
                f"for the regression at {times}, and do not count there. See n and diagnostics()."
            )
        if (onset.stopped & outcome.starters).any():
            notes.add(
                "Those who stop again still count as starters: the effect is that of starting."
            )

    def _check_baseline(self, notes: Notes) -> None:
        sample, name = self.split.sample, self.outcome.name
        at_baseline = self.at_lags([-1])
        if not (totals := at_baseline._everybodys):
            return
        gap = totals.estimate({0: -1, 1: 1}, at_baseline.outcome, sample.subjects.dependence)
        se = sample.subjects.dependence.standard_error(gap.influence)
        assert gap.distribution
        t = -abs(gap.values.item()) / (se.item() or np.inf)
        if 2 * special.stdtr(gap.distribution.df.item(), t) < _DIFFER_AT_BASELINE:
            notes.warn(
                f"{name} already differs by {gap.values.item():.3g} (standard error "
                f"{se.item():.2g}) at the visit before the start, and the estimate includes that. "
                f"Add baseline({name}) to the covariates; or under parallel trends, make the "
                f"outcome change({name})."
            )

    def _check_leaving(self, notes: Notes) -> None:
        sample, table = self.split.sample, self.outcome.subject_curves()
        panel = Panel.of(
            self.outcome.name, table, table, Smoothing(),
            arm=sample.arm, cluster=sample.subjects.cluster, notes=Notes(),
        )  # fmt: skip
        if finding := ignored_history(sample, panel):
            notes.warn(
                f"{finding}, which parallel trends do not allow for. Adjusting for baseline() of "
                "the outcome does."
            )
