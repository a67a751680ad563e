"""The probability of an event at each visit, among those at risk: a logit pooled over the visits.

Each visit has its own intercept, and they share the slopes. A logit for each visit would fail where
only one or two subjects have the event. The log odds are winsorised, since a straight line
through the bulk of the data would give an outlier a hazard near one, and so a huge weight.
"""

import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.special import expit, logit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.tools.sm_exceptions import ModelWarning

from fate._arrays import Floats, Mask, require_memory, safe_divide
from fate.formula.matrix import DesignMatrix, Term

_RIDGE = 1  # a rule of thumb: the prior precision of a standardised covariate's slope
_TAIL = 0.005  # a rule of thumb: the share of the log odds that is winsorised at either end
_PRIOR_SCALE = 1e-3  # so small that the prior's rows act as a quadratic penalty


def discrete_hazard(
    covariates: Callable[[int], Floats], at_risk: Mask, event: Mask, weights: Floats
) -> Floats:
    """Subjects × visits. `covariates(s)` has everybody's for visit s, and no intercept.

    A covariate that is missing for somebody who is not at risk counts as zero.
    """
    at_risk = at_risk & (weights > 0)[:, None]
    shares = safe_divide(weights @ (at_risk & event), weights @ at_risk)
    hazard = np.tile(shares, (len(weights), 1))
    visits = np.flatnonzero((at_risk & event).any(axis=0) & (at_risk & ~event).any(axis=0))
    if not len(visits) or not (size := covariates(int(visits[0])).shape[1]):
        return hazard
    visit, subject = np.nonzero(at_risk[:, visits].T)
    require_memory(3.0 * len(visit) * (len(visits) + size), "Use fewer visits or covariates.")
    names = list(map(str, range(size)))
    stacked = np.vstack([covariates(s)[at_risk[:, s]] for s in visits.tolist()])
    design = DesignMatrix.of(stacked, names, list(map(Term, names)))
    if not design.names:
        return hazard
    params = _ridge_logit(
        event[subject, visits[visit]],
        np.eye(len(visits), dtype=bool)[visit],
        design.basis[:, 1:],
        weights[subject],
        logit(shares[visits]),
    )
    offset, *slopes = design.unscale[:, 1:] @ params[len(visits) :]
    kept = list(map(int, design.names))
    limits = np.quantile(design.basis[:, 1:] @ params[len(visits) :], [_TAIL, 1 - _TAIL])
    for intercept, s in zip(params, visits.tolist(), strict=False):
        log_odds_ratio = offset + np.nan_to_num(covariates(s)[:, kept]) @ slopes
        hazard[:, s] = expit(intercept + log_odds_ratio.clip(*limits))
    return hazard


def _ridge_logit(y: Mask, visits: Mask, x: Floats, weights: Floats, intercepts: Floats) -> Floats:
    """The ridge enters as one more row for each slope (Greenland and Christensen 2001)."""
    slopes = x.shape[1]
    prior = np.hstack([np.zeros((slopes, len(intercepts))), _PRIOR_SCALE * np.eye(slopes)])
    model = GLM(
        np.append(y, np.full(slopes, 0.5)),
        np.vstack([np.hstack([visits, x]), prior]),
        families.Binomial(),
        var_weights=np.append(weights, np.full(slopes, 4 * _RIDGE / _PRIOR_SCALE**2)),
        hasconst=True,
    )
    # Newton's method starts from the linear discriminant, which is close when events are rare.
    discriminant = x[y].sum(axis=0) / (y.sum() + _RIDGE * slopes)
    start = np.append(intercepts - discriminant @ discriminant / 2, discriminant)
    with warnings.catch_warnings(action="ignore", category=ModelWarning), np.errstate(all="ignore"):
        with suppress(np.linalg.LinAlgError):
            result = model.fit(
                start, method="newton", tol=1e-3, max_start_irls=0, optim_hessian="eim"
            )
            if result.mle_retvals["converged"] and np.isfinite(result.params).all():
                return np.asarray(result.params)
        # Newton's full steps can overshoot where events are few. A line search cannot.
        return np.asarray(model.fit(start, method="bfgs", maxiter=1000, max_start_irls=0).params)
