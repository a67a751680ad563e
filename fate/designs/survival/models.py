"""Fits a survival outcome's models: of the event, of competing events, and of censoring."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fate._arrays import Floats, Ints, Mask, safe_divide
from fate._errors import count
from fate.designs.survival.censored_times import CensoredTimes
from fate.designs.survival.cox import Cox, CoxFit, CumulativeHazard, RiskSets, SurvivalModel
from fate.inference.leverage import Hat
from fate.learners.hat_matrices import HatMatrices
from fate.learners.protocols import Task
from fate.learners.supplied import Supplied
from fate.nuisance.split import Split

# Rules of thumb, for a classifier of the hazard.
_EVENTS_PER_PERIOD = 20
_MOST_PERIODS = 8


@dataclass(frozen=True)
class Models:
    exits: RiskSets  # who is at risk of the event
    has_competing_event: Mask  # n
    event: SurvivalModel
    competing: SurvivalModel | None  # the model of all other kinds of event together
    censoring: CumulativeHazard
    floors: Floats  # arms × times: the least probability of being uncensored before each time
    well_followed: Mask  # arms × times: whether enough are still at risk
    hat: Hat  # of least squares on the Cox model's covariates
    adjusted: bool  # whether any model has covariates

    def uncensored(self, arm: int, rows: Ints) -> Floats:
        """G just before each time, and no lower than its floor."""
        return np.maximum(self.censoring.survival(arm, rows)[:, :-1], self.floors[arm])


def fit_survival(split: Split, outcome: CensoredTimes) -> Models:
    """A model that the estimator does not use is fitted without covariates.

    At a tied time the event comes first, then competing events, and then censoring. So the product
    of the first two models' curves is event-free survival.
    """
    sample, learner, clip = split.sample, split.plan.outcome_learner, split.plan.clip
    last, size, status = outcome.last_knot, len(outcome.knots), outcome.status
    exits = RiskSets(last, status.events, sample.arm, sample.weights, size)
    other_exits = replace(exits, last=last - status.events, ended=status.competing)
    ended = status.ended
    losses = replace(exits, last=last - ended, ended=~ended & (last < size - 1))
    covariates, no_covariates = sample.outcome_covariates, np.empty((sample.n, 0))

    def fit_events(of_kind: RiskSets) -> SurvivalModel:
        if learner.is_given:
            return _SuppliedSurvival(outcome, learner, sample.arms)
        if not learner:
            return CoxFit(of_kind, no_covariates)
        return _fit_hazard(learner, replace(split.task, covariates=covariates), of_kind)

    event, competing = (
        fit_events(exits),
        fit_events(other_exits) if status.competing.any() else None,
    )
    censoring: CumulativeHazard = (kaplan_meier := CoxFit(losses, no_covariates))
    if split.weights_for_gaps(outcome):
        censoring = _fit_hazard(split.plan.learners.dropout, split.task, losses)

    usual = np.array([kaplan_meier.survival(a, slice(1))[0, :-1] for a in range(sample.arms)])
    if isinstance(clip, str):
        floors = usual / np.sqrt(sample.sizes[:, None])
    else:
        floors = np.full(usual.shape, clip)
    if clipped := _count_clipped(censoring, exits, floors):
        split.notes.add(
            f"{outcome.name}: the probability of staying uncensored was clipped for "
            f"{count(clipped, 'subject')}."
        )
    slopes = event.x.shape[1] if isinstance(event, CoxFit) else 0
    regression = HatMatrices(
        covariates.basis[:, : 1 + slopes],
        sample.arm,
        outcome.seen,
        sample.weights,
        sample.subjects.dependence.for_leverage,
        shared=True,
    )
    cluster = sample.subjects.cluster
    stops = [outcome.well_followed(sample.arm == a, cluster)[1] for a in range(sample.arms)]
    return Models(
        exits=exits,
        has_competing_event=status.competing,
        event=event,
        competing=competing,
        censoring=censoring,
        floors=floors,
        well_followed=outcome.knots <= np.array(stops)[:, None],
        hat=regression.of_everybody,
        adjusted=sample.adjusted,
    )


def _count_clipped(censoring: CumulativeHazard, exits: RiskSets, floors: Floats) -> int:
    clipped = 0
    for arm, (risks, baselines) in enumerate(
        zip(censoring.risks, censoring.baselines, strict=True)
    ):
        rows = (exits.arm == arm) & (exits.last > 0)
        uncensored = np.exp(-(risks[rows] * baselines[:, exits.last[rows] - 1].T).sum(axis=1))
        clipped += int(np.count_nonzero(uncensored < floors[arm, exits.last[rows]]))
    return clipped


class _SuppliedSurvival:
    """The user's survival probabilities at the reported times, held level in between."""

    def __init__(self, outcome: CensoredTimes, supplied: Supplied, arms: int) -> None:
        by_arm = (supplied.values[outcome.name, arm] for arm in range(arms))
        self._values = [np.pad(values, ((0, 0), (1, 0)), constant_values=1) for values in by_arm]
        next_knots = np.append(outcome.knots[1:], np.inf)  # a step has its last reported value
        self._columns = np.append(0, np.searchsorted(outcome.times, next_knots))

    def survival(self, arm: int, rows: Ints | slice) -> Floats:
        values = self._values[arm][rows][:, self._columns]
        return np.where(np.abs(values) < 1e-9, 1e-9, values)  # the score divides by it


def _fit_hazard(learner: Any, task: Task, exits: RiskSets) -> CumulativeHazard:
    basis, fewest = task.covariates.basis, np.bincount(exits.arm, exits.ended).min()
    if learner.is_flexible and (fewest < _EVENTS_PER_PERIOD or not task.covariates.names):
        task.notes.add(f"An arm has too few exits for {learner.option}=, so a Cox model stood in.")
        learner = Cox()
    if learner.is_parametric:
        return CoxFit(exits, basis[:, 1:])
    by_arm = [
        _hazard_by_periods(learner, task, exits, arm, steps[:, 0])
        for arm, steps in enumerate(CoxFit(exits, basis[:, :0]).steps)
    ]
    risks, baselines, stacks = zip(*by_arm, strict=True)
    hazard = CumulativeHazard(list(risks), list(baselines), stacks)
    if not learner.calibrated:
        return hazard
    from fate.designs.survival.calibration import calibrated_hazard  # loads scikit-learn

    return replace(calibrated_hazard(hazard, exits, task), stacking_weights=stacks)


def _hazard_by_periods(
    learner: Any, task: Task, exits: RiskSets, arm: int, steps: Floats
) -> tuple[Floats, Floats, Floats | None]:
    """A classifier gives the probability of an exit in each period, in a table of subject-periods.

    Within a period, the hazard has the shape of the arm's own `steps`. Somebody who leaves
    otherwise counts in a period if they were there for half its hazard.
    """
    n, ends = len(exits.arm), np.sort(exits.last[exits.ended & (exits.arm == arm)])
    shares = np.linspace(0, 1, min(len(ends) // _EVENTS_PER_PERIOD, _MOST_PERIODS) + 1)[1:-1]
    edges = np.unique(np.quantile(ends, shares, method="lower"))
    period_of_time = np.searchsorted(edges[edges < ends[-1]], np.arange(exits.size))
    periods = np.arange(period_of_time[-1] + 1)
    baselines = np.cumsum((period_of_time == periods[:, None]) * steps, axis=1)
    baselines = safe_divide(baselines, baselines[:, [-1]])
    ended = exits.ended[:, None] & (period_of_time[exits.last, None] == periods)
    counted = ended | ((baselines.T[exits.last] >= 0.5) & (exits.last >= 0)[:, None])
    subject, period = np.divmod(np.arange(n * len(periods)), len(periods))
    rows = (task.rows[:, None] * len(periods) + periods).ravel()
    rows = rows[(counted.ravel() & (exits.arm[subject] == arm))[rows]]
    task = task.repeated(subject, {"period": period}, rows)
    task = replace(task, response=np.eye(2)[ended.ravel().astype(int)])
    fit = learner.fit(task)
    probabilities = fit.values[:, 1].reshape(n, -1)
    return -np.log1p(-np.minimum(probabilities, 0.999)), baselines, fit.stacking_weights
