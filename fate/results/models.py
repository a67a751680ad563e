"""The built-in models on the whole sample, as users can inspect them."""

from typing import Any

import pandas as pd

from fate._errors import FateError
from fate.engine.fit import Fit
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
