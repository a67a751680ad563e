"""The built-in models on the whole sample, and how well any model predicts new subjects."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from fate._arrays import Floats, safe_divide
from fate._errors import FateError
from fate.data.sample.sample import Sample
from fate.designs.longitudinal.censoring import VisitModel
from fate.designs.longitudinal.models import FollowUp, fit_followup
from fate.designs.pointwise.models import Step
from fate.designs.survival.models import Hazards
from fate.learners.glm import Glm
from fate.learners.logit import LogitOrProbit
from fate.learners.ols import LeastSquares
from fate.learners.protocols import CurveTask, Folds
from fate.nuisance.crossfit import CrossFit, Split
from fate.nuisance.propensity import PropensityModel


def propensity_fit(fit: CrossFit) -> Any:
    sample, learner = fit.sample, fit.learners.propensity
    if not isinstance(learner, LogitOrProbit):
        raise FateError(
            f"propensity_fit is for the built-in logit and probit, not {learner.name!r}. "
            "See fit.propensity."
        )
    split = fit.splits[0]
    result = split.propensity.statsmodels_result
    return result or PropensityModel(learner.link, sample=sample).on_whole_sample(split.task)


def outcome_fit(fit: CrossFit) -> dict[Any, pd.DataFrame]:
    sample, learner = fit.sample, fit.learners.outcome
    if not isinstance(learner, LeastSquares):
        raise FateError(f"outcome_fit is for the built-in OLS, not {learner.name!r}.")
    design, curves = sample.outcome_covariates, {}
    whole = replace(fit.splits[0].task, folds=Folds.none(sample.n))
    for arm, level in enumerate(sample.units.levels):
        tables = {}
        for panel, fitted in zip(sample.panels, fit.splits[0].outcomes, strict=True):
            task = replace(CurveTask.of(whole, panel, design), once=fit.once)
            if isinstance(fitted, FollowUp) and isinstance(learner, Glm):
                raise FateError(
                    "With follow-up, that model is fitted to filled-in curves. Use 'ols'."
                )
            if isinstance(fitted, FollowUp):
                if fit.options.estimator == "ipw":
                    fitted = fit_followup(learner, task, sample, panel, None)
                found = fitted.coefficients(arm)
            else:
                found = _coefficients(
                    learner, task, sample, arm, shared=fitted.shared or learner.shared
                )
            rows = design.unscale @ found
            index = panel.record.axis.labels(panel.times)
            tables[panel.name] = pd.DataFrame(
                np.transpose(rows), index, ["Intercept", *design.names]
            )
        curves[level] = (
            pd.concat(tables, names=["outcome"]) if len(tables) > 1 else tables[panel.name]
        )
    return curves


def _coefficients(
    learner: LeastSquares, task: CurveTask, sample: Sample, arm: int, *, shared: bool
) -> Floats:
    """One arm's intercept and slopes, on the design's basis."""
    if shared:
        found = learner.fit_shared(task, sample.arm, [0])[arm][0].coefficients
        found = np.vstack([found[arm], found[sample.arms :]])
    else:
        found = learner.fit(replace(task, rows=sample.members(arm)), [0])[0].coefficients
    return found


def chance_observed(fit: CrossFit) -> Floats:
    """Given the covariates, averaged over the times, the outcomes and the splits."""
    sample, chances = fit.sample, []
    for split in fit.splits:
        model = split.attendance_model
        for panel, fitted in zip(sample.panels, split.outcomes, strict=True):
            if panel.complete:
                chances.append(np.ones(sample.n))
            elif isinstance(fitted, Hazards):
                risks, curves = fitted.censoring.risks[0], fitted.censoring.baselines[0]
                some = np.linspace(0, curves.shape[1] - 1, 50).astype(int)
                chances.append(np.exp(-risks @ curves[:, some]).mean(axis=1))
            elif isinstance(fitted, FollowUp):
                coming = VisitModel.fit(model, panel, fitted.mixed.visits, leaving=False)
                chances.append(coming.chances[sample.arm, np.arange(sample.n)].mean(axis=1))
            else:
                own = cast(Step, fitted).attendance if split.weighted else model.fit(panel)
                shares = np.bincount(own.block, minlength=own.inverse.shape[1]) / len(own.block)
                chances.append(1 / own.inverse @ shares)
    return np.asarray(np.mean(chances, axis=0))


def residuals(split: Split, outcome: int, times: slice, power: float) -> Floats:
    """About the prediction from the covariates alone, and zero where unobserved.

    For models fitted once, `power` 1 leaves each subject out, and 1/2 restores the variance.
    """
    if isinstance(fitted := split.outcomes[outcome], FollowUp):
        return fitted.residuals(power)
    models = split.models(outcome, times)
    return models.corrected(models.residuals, power) * models.observed


def outcome_r2(fit: CrossFit, outcome: int) -> Floats:
    """By arm: the share of variance about its mean curve that held-out predictions explain."""
    sample, panel = fit.sample, fit.sample.panels[outcome]
    weights = sample.weights * (sample.arm == np.arange(sample.arms)[:, None])
    error, total = np.zeros((2, sample.arms))
    for times in fit.time_blocks(outcome):
        seen = np.broadcast_to(panel.observed, panel.values.shape)[:, times]
        values = np.where(seen, panel.values[:, times], 0)
        means = safe_divide(weights @ values, weights @ seen)
        if isinstance(fitted := fit.splits[0].outcomes[outcome], FollowUp) and panel.pooled:
            means = np.array([fitted.mean_of_arm(arm) for arm in range(sample.arms)])
        total += weights @ np.square((values - means[sample.arm]) * seen).sum(axis=1)
        for split in fit.splits:
            error += weights @ np.square(residuals(split, outcome, times, 1)).sum(axis=1)
    return np.where(total > 0, 1 - safe_divide(error / len(fit.splits), total), np.nan)


def deviance_explained(shares: Floats, chances: Floats, weights: Floats) -> float:
    """McFadden's R² of class probabilities (n × K) against a constant."""
    constant = weights @ shares / weights.sum()
    losses = [
        -weights @ (shares * np.log(np.maximum(p, 1e-12))).sum(axis=1) for p in (chances, constant)
    ]
    return float(1 - losses[0] / losses[1]) if losses[1] > 0 else np.nan
