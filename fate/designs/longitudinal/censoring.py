"""Two probabilities: of staying after a visit, and of coming while one stays.

Each is modelled in each arm, with an intercept for each period of the follow-up.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special, stats

from fate._arrays import Floats, Ints, Mask
from fate.data.curves.panel import Panel
from fate.data.curves.pooled import PooledPanel
from fate.designs.longitudinal.innovations import Visits
from fate.nuisance.missingness import MissingnessModel, ProbabilityFit

# Rules of thumb:
_FEWEST_PERIODS, _MOST_PERIODS = 3, 12  # in the model of staying
_MOST_PERIODS_OF_COMING = 6  # in the model of attending a visit
_VISITS_PER_PERIOD = 150  # where they are irregular
_EVENTS_PER_TREND = 20  # with so many a covariate, its effect on coming may change with time
_MOST_TRENDS = 10  # with more covariates, no effect changes with time


def periods(panel: Panel, most: int) -> Ints:
    """Each time's period. Unless the schedule is short, periods hold equal numbers of visits."""
    seen = panel.observed.sum(axis=0)
    if panel.shared_times and len(seen) <= _MOST_PERIODS:
        return np.arange(len(seen))
    size = np.clip(seen.sum() // _VISITS_PER_PERIOD, _FEWEST_PERIODS, most)
    return np.unique((np.cumsum(seen) - seen / 2) * size // seen.sum(), return_inverse=True)[1]


@dataclass(frozen=True)
class CensoringWeights:
    """Stabilised weights: the arm's probability of staying until a visit, over the subject's own.

    The numerator depends on the visits' times alone. It changes nothing on a schedule, and keeps
    the weights near one where irregular visits run out at the end of the study.

    A product of many moderate factors can be huge, so the weight itself is truncated: at the root
    of the arm's size, or at `1 / clip`.
    """

    weights: Floats  # one a visit
    truncated: Mask  # one a visit
    fits: list[ProbabilityFit]
    log_gradient: Floats  # visits × coefficients: of the weight's logarithm, in the arm's model
    influence: Floats  # n × coefficients: psi_alpha / n, on that model

    @classmethod
    def ignored(cls, visits: Visits) -> CensoringWeights:
        size = len(visits.cell)
        no_gradient, no_influence = np.empty((size, 0)), np.empty((len(visits.arm), 0))
        return cls(np.ones(size), np.full(size, False), [], no_gradient, no_influence)

    @classmethod
    def fit(
        cls, model: MissingnessModel, panel: Panel, visits: Visits, y: Floats, absent: Mask | None
    ) -> CensoringWeights:
        """A subject has left after their last visit. Staying may depend on the latest outcome.

        One whose level is `absent` from all later times had no chance to stay.
        """
        stays, period = ~visits.is_last, periods(panel, _MOST_PERIODS)[visits.cell]
        time = panel.grid[visits.cell]
        end = np.full(len(time), panel.grid[-1])
        if absent is not None:  # the follow-up of such a level ends with its last visit
            chances = np.where(absent, 0, np.arange(1, absent.shape[1] + 1)).max(axis=1)
            end = pd.Series(time).groupby(chances[visits.subject]).transform("max").to_numpy()
        if isinstance(panel, PooledPanel):  # nobody is due again within the last usual interval
            end = end - (np.median(panel.intervals) if len(panel.intervals) else np.inf)
        log_ratio, fits, linearised = np.zeros(len(y)), [], []
        for arm in range(model.sample.arms):
            at_risk = (visits.arm[visits.subject] == arm) & (time < end)
            if not len(at := np.flatnonzero(_in_varying_periods(at_risk, period, stays * 1.0))):
                continue
            subject, when = visits.subject[at], period[at]
            latest = {"latest outcome": _normal_scores(y[at], when)}
            fit = _fit(model, subject, when, stays[at] * 1.0, latest, None)
            w = model.sample.weights[subject]
            marginal = np.bincount(when, w * stays[at])[when] / np.bincount(when, w)[when]
            log_ratio[at] = np.log(marginal / fit.probability.clip(1e-12))
            fits.append(fit)
            if fit.linearisation is not None:
                linearised.append((at, subject, fit.linearisation))
        width = max((linear.basis.shape[1] for *_, linear in linearised), default=0)
        gradient, influence = np.zeros((len(y), width)), np.zeros((model.sample.n, width))
        for at, subject, linear in linearised:
            size, shape = linear.basis.shape[1], (model.sample.n, len(at))
            gradient[at, :size] = linear.basis * linear.slope
            scores = sparse.csr_array((linear.score[:, 0], (subject, np.arange(len(at)))), shape)
            influence[:, :size] += scores @ linear.basis @ linear.inverse_information
        weights = np.exp(visits.sum_before(log_ratio))
        if isinstance(model.clip, str):
            most = np.sqrt(model.sample.sizes[visits.arm[visits.subject]])
        else:
            most = np.full(len(y), 1 / model.clip if model.clip else np.inf)
        truncated = weights > most
        log_gradient = visits.sum_before(gradient) * ~truncated[:, None]
        return cls(np.minimum(weights, most), truncated, fits, log_gradient, influence)


@dataclass(frozen=True)
class VisitModel:
    """The probability q that one who has stayed comes in a period, had they been in each arm.

    Its response is a subject's number of visits in the period, over the most that anybody has.
    """

    period: Ints  # of each time
    probabilities: Floats  # arms × n × periods
    fits: list[ProbabilityFit]

    @classmethod
    def ignored(cls, panel: Panel, arms: int) -> VisitModel:
        return cls(np.zeros(len(panel.grid), int), np.ones((arms, len(panel.observed), 1)), [])

    @classmethod
    def fit(
        cls,
        model: MissingnessModel,
        panel: Panel,
        visits: Visits,
        *,
        leaving: bool,
        absent: Mask | None = None,
    ) -> VisitModel:
        """Fits q, the probability of a visit. Without `leaving`, q covers drop-out too.

        Where their level is `absent`, subjects had no chance to come. They take no part in the
        model there, and get the q that it predicts from the other periods.
        """
        sample, period = model.sample, periods(panel, _MOST_PERIODS_OF_COMING)
        size, x = period.max() + 1, sample.propensity_covariates.basis[:, 1:]
        subject, when = np.divmod(np.arange(sample.n * size), size)
        came = np.bincount(visits.subject * size + period[visits.cell], minlength=len(when))
        shares = came / came.reshape(-1, size).max(axis=0)[when]
        could_come = np.ones(len(when), dtype=bool)
        if absent is not None:
            could_come = ~(absent @ (period[:, None] == np.arange(size))).ravel()
        last = np.full(sample.n, size)
        if leaving:
            last[visits.subject[visits.is_last]] = period[visits.cell[visits.is_last]]
        q, fits = np.ones((sample.arms, sample.n, size)), []
        for arm in range(sample.arms):
            at_risk = (sample.arm[subject] == arm) & (when <= last[subject]) & could_come
            at_risk = _in_varying_periods(at_risk, when, shares)
            if not len(modelled := np.unique(when[at_risk])):
                continue
            at = np.flatnonzero(np.isin(when, modelled))
            events = min(shares[at_risk].sum(), (1 - shares[at_risk]).sum())
            trends, p = {}, x.shape[1]
            if len(modelled) > 1 and p <= _MOST_TRENDS and events >= _EVENTS_PER_TREND * p:
                trends = {f"trend {j}": x[subject[at], j] * when[at] for j in range(p)}
            fits.append(_fit(model, subject[at], when[at], shares[at], trends, at_risk[at]))
            q[arm].flat[at] = fits[-1].probability.clip(1e-6)
        return cls(period, q, fits)


def _normal_scores(y: Floats, period: Ints) -> Floats:
    """`Φ⁻¹((rank - ½) / n)` within each period, so that an outlier has no huge weight."""
    scores = np.empty(len(y))
    for j in np.unique(period):
        ranks = stats.rankdata(y[period == j].round(10))  # rounding error must not break a tie
        scores[period == j] = special.ndtri((ranks - 0.5) / len(ranks))
    return scores


def _in_varying_periods(rows: Mask, period: Ints, share: Floats) -> Mask:
    """A period in which everybody does the same needs no model."""
    size = period.max() + 1
    count, total, squares = (np.bincount(period, rows * share**k, size) for k in range(3))
    return np.asarray(rows & (squares * count - total**2 > 1e-9 * count)[period])


def _fit(
    model: MissingnessModel,
    subject: Ints,
    period: Ints,
    share: Floats,
    covariates: dict[str, Floats],
    at_risk: Mask | None,
) -> ProbabilityFit:
    """One row a subject and period. Those `at_risk` train, and all are predicted."""
    dummies = {f"period {j}": period == j for j in np.unique(period)[1:]}
    rows = np.argsort(np.argsort(model.sample.order)[subject], kind="stable")
    rows = rows if at_risk is None else rows[at_risk[rows]]
    task = model.task.repeated(subject, {**dummies, **covariates}, rows)
    return model.fit_probability(task, share, subject, intercepts=len(dummies) + 1)
