"""A follow-up study's two chances: of staying after a visit, and of coming while one stays.

Each is modelled in each arm, with an intercept for each period of the follow-up.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fate._arrays import Floats, Ints, Mask
from fate.data.curves.panel import Panel
from fate.data.curves.pooled import PooledPanel
from fate.designs.longitudinal.innovations import Visits
from fate.nuisance.missingness import MissingnessModel, ProbabilityFit

_MOST_PERIODS = 12
_VISITS_PER_PERIOD = 150  # for irregular visits
_EVENTS_PER_TREND = 20


def periods(panel: Panel, most: int = _MOST_PERIODS) -> Ints:
    """Each time's period: itself on a short schedule, and else a run with its share of visits."""
    seen = panel.observed.sum(axis=0)
    if panel.shared_times and len(seen) <= _MOST_PERIODS:
        return np.arange(len(seen))
    size = np.clip(seen.sum() // _VISITS_PER_PERIOD, 3, most)
    return np.unique((np.cumsum(seen) - seen / 2) * size // seen.sum(), return_inverse=True)[1]


@dataclass(frozen=True)
class CensoringWeights:
    """The weight of a visit: the usual chance of staying that long, over the subject's own.

    The numerator depends on the visits' times alone. It changes nothing on a schedule, and keeps
    the weights near one where irregular visits run out at the end of the study.
    """

    weights: Floats  # one a visit
    fits: list[ProbabilityFit]
    slopes: Floats  # visits × coefficients: of the weight's logarithm, in the arm's own model
    influence: Floats  # n × coefficients: how each subject moves that model

    @classmethod
    def ignored(cls, visits: Visits) -> CensoringWeights:
        size = len(visits.cell)
        return cls(np.ones(size), [], np.empty((size, 0)), np.empty((len(visits.arm), 0)))

    @classmethod
    def fit(
        cls, model: MissingnessModel, panel: Panel, visits: Visits, y: Floats
    ) -> CensoringWeights:
        """A subject has left after their last visit. Staying may depend on the latest outcome."""
        stays, period = ~visits.is_last, periods(panel)[visits.cell]
        end = panel.grid[-1]
        if isinstance(panel, PooledPanel):  # nobody is due again within the last usual interval
            end -= np.median(panel.intervals) if len(panel.intervals) else np.inf
        logs, fits, terms = np.zeros(len(y)), [], []
        for arm in range(model.sample.arms):
            at_risk = (visits.arm[visits.subject] == arm) & (panel.grid[visits.cell] < end)
            if not len(at := np.flatnonzero(_in_mixed_periods(at_risk, period, stays * 1.0))):
                continue
            subject, own = visits.subject[at], period[at]
            factor = _fit(model, subject, own, stays[at] * 1.0, {"latest outcome": y[at]}, None)
            weights = model.sample.weights[subject]
            usual = np.bincount(own, weights * stays[at])[own] / np.bincount(own, weights)[own]
            logs[at] = np.log(usual / factor.chance.clip(1e-12))
            fits.append(factor)
            terms += [(at, subject, factor.linear)] * (factor.linear is not None)
        width = max((linear.basis.shape[1] for *_, linear in terms if linear), default=0)
        slopes, influence = np.zeros((len(y), width)), np.zeros((model.sample.n, width))
        for at, subject, linear in terms:
            assert linear is not None
            size, shape = linear.basis.shape[1], (model.sample.n, len(at))
            slopes[at, :size] = linear.basis * linear.slope
            scores = sparse.csr_array((linear.score[:, 0], (subject, np.arange(len(at)))), shape)
            influence[:, :size] += scores @ linear.basis @ linear.inverse_information
        return cls(np.exp(visits.before(logs)), fits, visits.before(slopes), influence)


@dataclass(frozen=True)
class VisitModel:
    """The chance q that one who has stayed comes in a period, had they been in each arm."""

    period: Ints  # of each time
    chances: Floats  # arms × n × periods
    fits: list[ProbabilityFit]

    @classmethod
    def ignored(cls, panel: Panel, arms: int) -> VisitModel:
        return cls(np.zeros(len(panel.grid), int), np.ones((arms, len(panel.observed), 1)), [])

    @classmethod
    def fit(
        cls, model: MissingnessModel, panel: Panel, visits: Visits, *, leaving: bool
    ) -> VisitModel:
        """Without `leaving`, everybody counts as staying, so q covers drop-out too."""
        sample, period = model.sample, periods(panel, 6)
        size = period.max() + 1
        subject, own = np.divmod(np.arange(sample.n * size), size)
        came = np.bincount(visits.subject * size + period[visits.cell], minlength=len(own))
        shares = came / came.reshape(-1, size).max(axis=0)[own]
        last = np.full(sample.n, size)
        if leaving:
            last[visits.subject[visits.is_last]] = period[visits.cell[visits.is_last]]
        chances, fits = np.ones((sample.arms, sample.n, size)), []
        for arm in range(sample.arms):
            rows = _in_mixed_periods(
                (sample.arm[subject] == arm) & (own <= last[subject]), own, shares
            )
            if not rows.any():
                continue
            wanted, x = np.isin(own, own[rows]), sample.propensity_covariates.basis[:, 1:]
            events = min(shares[rows].sum(), (1 - shares[rows]).sum())
            trends = {}
            if len(np.unique(own[rows])) > 1 and events >= _EVENTS_PER_TREND * x.shape[1] <= 200:
                trends = {f"trend {j}": (c[subject] * own)[wanted] for j, c in enumerate(x.T)}
            fits.append(
                _fit(model, subject[wanted], own[wanted], shares[wanted], trends, rows[wanted])
            )
            chances[arm].flat[np.flatnonzero(wanted)] = fits[-1].chance.clip(1e-6)
        return cls(period, chances, fits)


def _in_mixed_periods(rows: Mask, period: Ints, share: Floats) -> Mask:
    """A period in which everybody does the same needs no model."""
    size = period.max() + 1
    count, first, second = (np.bincount(period, rows * share**k, size) for k in range(3))
    return np.asarray(rows & (second * count - first**2 > 1e-9 * count)[period])


def _fit(
    model: MissingnessModel,
    subject: Ints,
    period: Ints,
    share: Floats,
    more: dict[str, Floats],
    at_risk: Mask | None,
) -> ProbabilityFit:
    """One row a subject and period. Those `at_risk` train, and all are predicted."""
    later = {f"period {j}": period == j for j in np.unique(period)[1:]}
    rows = np.argsort(np.argsort(model.sample.order)[subject], kind="stable")
    rows = rows if at_risk is None else rows[at_risk[rows]]
    task = model.task.repeated(subject, {**later, **more}, rows)
    return model.factor(task, share, subject, intercepts=len(later) + 1)
