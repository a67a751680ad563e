"""Runs a design's estimator over blocks of times and over splits, and finishes the variance."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from fate._arrays import Floats, Ints
from fate.data.curves.outcome import Outcome
from fate.data.sample.subsets import Subset
from fate.data.sample.treatment import Contrast
from fate.engine.fit import Fit
from fate.engine.protocol import Fitted
from fate.inference.few_events import Unanimous
from fate.inference.linear import AsymptoticallyLinear, collected, total
from fate.inference.variance import Support
from fate.nuisance.projection import Projection


def estimate(
    fit: Fit, by_split: Sequence[Fitted[Any]], contrast: Contrast, subset: Subset | None = None
) -> list[AsymptoticallyLinear]:
    """One outcome's contrast: in everybody, or its coefficient on each of the subset's columns.

    Estimates and influence curves are both averaged over the splits.
    """
    first, terms = by_split[0], None if subset is None else subset.matrix
    projections = [Projection(fitted.split, terms) for fitted in by_split]
    streams = [f.estimate(contrast, p) for f, p in zip(by_split, projections, strict=True)]
    averaged = (
        [total(of_term) / len(by_split) for of_term in zip(*block, strict=True)]
        for block in zip(*streams, strict=True)
    )
    whole_curves = collected(averaged, len(first.outcome.estimated_times))
    estimates = []
    for j, curve in enumerate(whole_curves):
        v = projections[0].weights[j]
        curve = first.variance.finished(curve, _support(fit, first, contrast, subset, j, v))
        of_ones = contrast.of_ones * projections[0].of_ones[j]
        scale = np.abs(v).mean() * max(map(abs, contrast.coefficients.values()))
        snap_exact_times(curve, first.outcome, of_ones, float(scale))
        estimates.append(curve)
    return estimates


def groups_of(fit: Fit, subset: Subset | None, column: int) -> Ints:
    """Each subject's arm; or the number of arms, if they are outside this column's subgroup."""
    if subset is None or subset.level != "group":
        return fit.sample.arm
    return np.where(subset.matrix[:, column] > 0, fit.sample.arm, fit.sample.arms)


def is_of_shares(outcome: Outcome, contrast: Contrast, subset: Subset | None) -> bool:
    """Whether the estimate is a share of ones in a 0/1 outcome, or a difference of such."""
    return outcome.binary and _is_of_means(contrast, subset)


def _is_of_means(contrast: Contrast, subset: Subset | None) -> bool:
    return contrast.of_means and (subset is None or subset.level == "group")


def _support(
    fit: Fit, fitted: Fitted[Any], contrast: Contrast, subset: Subset | None, column: int, v: Floats
) -> Support:
    sample, outcome, group = fit.sample, fitted.outcome, groups_of(fit, subset, column)
    least_squares = fit.plan.learners.outcome.is_regression
    subgroup, whole_sample = None, subset is None or not np.ptp(subset.matrix)
    if not whole_sample and fitted.averages_scores and fit.plan.weighted:
        has_slopes = least_squares and fit.plan.estimator == "dr" and not fit.shares_slopes
        subgroup = v, sample.outcome_covariates.basis[:, : None if has_slopes else 1]
    unanimous, of_proportions = [], is_of_shares(outcome, contrast, subset)
    if of_proportions:
        for arm, coefficient in contrast.coefficients.items():
            members = group == arm
            source = outcome.identity, "unanimous", zlib.crc32(members.tobytes())
            unanimous.append(Unanimous(source, coefficient, *outcome.unanimous(members)))
    return Support(
        group=group,
        arms=contrast.arms,
        observed=outcome.seen,
        plain_means=fitted.averages_scores and least_squares and not sample.adjusted,
        subgroup=subgroup,
        of_one_mean=_is_of_means(contrast, subset) and len(contrast.coefficients) == 1,
        of_proportions=of_proportions,
        unanimous=unanimous,
    )


def snap_exact_times(
    curve: AsymptoticallyLinear, outcome: Outcome, of_ones: float, scale: float
) -> None:
    """Where the answer is exact, as at the origin of a change, replace rounding noise in place.

    Its t value could be anything. `of_ones` is the estimate if every outcome is 1, and `scale`
    takes the outcome's units to the estimate's.
    """
    values, influence, constants = curve.values, curve.influence, outcome.constant_values
    constant = ~np.isnan(constants) & ~np.isnan(values)
    values[constant], influence[:, constant] = of_ones * constants[constant], 0
    noise = scale * outcome.rounding_error
    for time in np.flatnonzero(np.abs(influence[:32]).max(axis=0) <= noise):  # a quick first look
        if np.abs(influence[:, time]).max() <= noise[time]:
            influence[:, time] = 0
            if abs(values[time]) <= noise[time]:
                values[time] = 0
