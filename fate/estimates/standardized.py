"""The effect in units of the outcome's standard deviation: Cohen's d at each time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fate._arrays import zero_filled
from fate._errors import FateError, count
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.inference.linear import AsymptoticallyLinear, mean
from fate.inference.links import Link


def standardized(effect: JointEstimates, sample: Sample) -> JointEstimates:
    curves, notes = [], ["The unit is the outcome's pooled standard deviation within the arms."]
    for panel in sample.panels:
        if not panel.shared_times:
            raise FateError(
                f"standardized() needs a standard deviation at each time, and {panel.name!r} has "
                "irregular times. Divide by a number of your choice, as in fit / 2.5."
            )
        variance = _pooled_variance(panel, sample)
        if not (varies := np.sqrt(variance.values) > panel.rounding_error).any():
            raise FateError(f"{panel.name!r} does not vary within the arms.")
        if not varies.all():
            notes.append(f"{panel.name}: left out {count((~varies).sum(), 'time')} with no spread.")
        of_outcome = [curve for curve in effect.curves if curve.outcome == panel.name]
        curves += _divided(of_outcome, variance.at(np.flatnonzero(varies)), panel.times[varies])
    context = replace(effect.context, quantity=f"Standardised {effect.context.quantity.lower()}")
    return JointEstimates(curves, context.with_notes(*notes))


def _pooled_variance(panel: Panel, sample: Sample) -> AsymptoticallyLinear:
    """`sum (y - the arm's mean)² / (n - arms)`, among those observed."""
    y, weights = zero_filled(panel.values), sample.weights[:, None] * panel.observed
    arm_means = sample.in_arm.T @ (weights * y) / (sample.in_arm.T @ weights)
    squares, n = np.square(y - arm_means[sample.arm]), panel.observed.sum(axis=0)
    return mean(weights * squares) / mean(weights) * (n / (n - sample.arms))


def _divided(
    curves: Sequence[Curve], variance: AsymptoticallyLinear, times: np.ndarray
) -> list[Curve]:
    divided = []
    for curve in curves:
        kept = curve.at(np.isin(curve.times, times))
        estimate = kept.estimate / variance.at(np.searchsorted(times, kept.times)) ** 0.5
        estimate = replace(estimate, distribution=kept.distribution.not_binomial())
        divided.append(replace(kept, estimate=estimate, link=Link(), long_name=""))
    return divided
