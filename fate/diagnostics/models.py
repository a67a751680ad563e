"""The built-in models on the whole sample, and how well any model predicts new subjects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, safe_divide
from fate._errors import FateError
from fate.data.curves.panel import Panel
from fate.engine.fit import Fit
from fate.engine.protocol import Fitted
from fate.inference.leverage import LEAVE_OUT
from fate.nuisance.propensity import PropensityModel


def propensity_fit(fit: Fit) -> Any:
    sample, learner = fit.sample, fit.plan.learners.propensity
    if not learner.is_parametric:
        raise FateError(
            f"propensity_fit is for the built-in logit and probit, not {learner.name!r}. "
            "See fit.propensity."
        )
    split = fit.splits[0]
    result = split.weighting.propensity.statsmodels_result
    return result or PropensityModel(learner.link, sample=sample).on_whole_sample(split.task)


def outcome_fit(fit: Fit) -> dict[Any, pd.DataFrame]:
    covariates, by_arm = fit.sample.outcome_covariates, {}
    for arm, level in enumerate(fit.sample.subjects.levels):
        tables = {
            fitted.outcome.name: pd.DataFrame(
                (covariates.unscale @ fitted.coefficient_curves(arm)).T,
                fitted.outcome.axis.labels(fitted.outcome.times),
                covariates.coefficient_names,
            )
            for fitted in fit.first
        }
        several = len(tables) > 1
        by_arm[level] = pd.concat(tables, names=["outcome"]) if several else tables.popitem()[1]
    return by_arm


def probability_observed(fit: Fit) -> Floats:
    """Given the covariates, averaged over the times, the outcomes and the splits."""
    by_fit = [fitted.probability_observed() for by_split in fit.fitted for fitted in by_split]
    return np.asarray(np.mean(by_fit, axis=0))


def outcome_r2(by_split: Sequence[Fitted[Panel]]) -> Floats:
    """By arm: the share of variance about its mean curve that held-out predictions explain."""
    sample, panel = by_split[0].split.sample, by_split[0].outcome
    weights = sample.weights * sample.in_arm.T
    unexplained, total = np.zeros((2, sample.arms))
    for fitted in by_split:
        for residuals in fitted.residuals(LEAVE_OUT):
            unexplained += weights @ np.square(residuals.values).sum(axis=1) / len(by_split)
            if fitted is by_split[0]:
                seen = np.broadcast_to(panel.observed, panel.values.shape)[:, residuals.times]
                values = np.where(seen, panel.values[:, residuals.times], 0)
                means = residuals.arm_means
                means = safe_divide(weights @ values, weights @ seen) if means is None else means
                total += weights @ np.square((values - means[sample.arm]) * seen).sum(axis=1)
    return np.where(total > 0, 1 - safe_divide(unexplained, total), np.nan)


def deviance_explained(shares: Floats, probabilities: Floats, weights: Floats) -> float:
    """McFadden's R² of class probabilities (n × K) against a constant."""
    constant = weights @ shares / weights.sum()
    losses = [
        -weights @ (shares * np.log(np.maximum(p, 1e-12))).sum(axis=1)
        for p in (probabilities, constant)
    ]
    return float(1 - losses[0] / losses[1]) if losses[1] > 0 else np.nan
