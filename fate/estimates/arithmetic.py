"""Arithmetic on estimates. The delta method is `AsymptoticallyLinear`'s; this keeps the labels."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from fate._arrays import Mask
from fate._boundary import warn
from fate._errors import FateError, count
from fate.data.sample.treatment import Contrast
from fate.estimates import labels
from fate.estimates.captions import captions
from fate.estimates.context import Context, same_subjects
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.formula import guesses
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.links import Link
from fate.inference.units import Clusters

_OPERATIONS: dict[str, tuple[Callable[[Any, Any], Any], str]] = {
    "+": (operator.add, "Sum"),
    "-": (operator.sub, "Difference"),
    "×": (operator.mul, "Product"),
    "/": (operator.truediv, "Quotient"),
}
# What exp() makes of each quantity, if the outcome is a natural logarithm.
_OF_LOGARITHMS = {
    "Treatment effect": "Ratio of geometric means",
    "Variance-weighted slope": "Ratio of geometric means per unit",
    "Adjusted mean": "Adjusted geometric mean",
    "Mean": "Geometric mean",
}
# A denominator should be at least this many standard errors from zero. A rule of thumb.
_DENOMINATOR_MIN_Z = 2
_THIN_NUMERATOR_MIN_Z = 0.5  # the least z of a numerator that rests on few events


def affine(joint: JointEstimates, factor: float, offset: float, words: str) -> JointEstimates:
    """`factor × estimate + offset`. `words` has {} for the quantity."""
    curves = [
        replace(
            curve.transformed(lambda x: x * factor + offset, linear=True),
            link=curve.link.affine(factor, offset),
        )
        for curve in joint.curves
    ]
    return joint.derived(curves, _quantity_text(joint, words))


def _quantity_text(joint: JointEstimates, words: str) -> str:
    quantity = joint.context.quantity
    return words.format(f"({quantity})" if set(quantity) & set(",+×/-") else quantity)


def exp(joint: JointEstimates) -> JointEstimates:
    if joint.values.max() > 700:
        raise FateError(f"exp() of {joint.values.max():,.0f} is too large. Is this a logarithm?")
    curves = [
        replace(c.transformed(AsymptoticallyLinear.exp), link=Link("log")) for c in joint.curves
    ]
    context = replace(joint.context, quantity=_exponentiated(joint.context.quantity))
    logged = [re.fullmatch(r"(?:np\.)?log\(([^(),]*)\)", curve.outcome) for curve in curves]
    quantity, comma, qualifier = joint.context.quantity.partition(",")
    if all(logged) and quantity in _OF_LOGARITHMS and "×" not in qualifier:
        context = replace(context, quantity=_OF_LOGARITHMS[quantity] + comma + qualifier)
        curves = [
            replace(c, long_name=log[1]) for c, log in zip(curves, logged, strict=True) if log
        ]
    for outcome in dict.fromkeys(curve.outcome for curve in joint.curves):
        is_rescaled = (
            bool(set(joint.context.quantity) & set("×/")) or "log(" in joint.context.quantity
        )
        if (base := guesses.logarithm_base(outcome)) not in (None, "e") and not is_rescaled:
            context = _warned(
                context,
                f"{outcome} is a logarithm to base {base}, which exp() does not undo. For the "
                f"original scale, write (np.log({base}) * fit).exp().",
            )
    return JointEstimates(curves, context)


def _exponentiated(quantity: str) -> str:
    is_words = quantity.partition(",")[0] in _OF_LOGARITHMS
    return f"Exponentiated {quantity[0].lower()}{quantity[1:]}" if is_words else f"exp({quantity})"


def _warned(context: Context, text: str) -> Context:
    warn(text)
    return context.with_notes(text)


def log(joint: JointEstimates) -> JointEstimates:
    curves, notes = [], []
    for curve in joint.curves:
        if curve.piecewise_constant and curve.values.min() == 0 < curve.values.max():
            notes.append("Times at which the estimate is zero have no logarithm, and are left out.")
            curve = curve.at(curve.values > 0)
        if (curve.values <= 0).any():
            first = int(np.argmax(curve.values <= 0))
            raise FateError(
                f"log() needs a positive estimate, and it is {curve.values[first]:.3g} at "
                f"{captions(curve).time_text(first)}. Take a window() first, or for the "
                "ratio of two arms use ratio()."
            )
        curves.append(_log(curve, joint.context.subjects.dependence))
    context = replace(joint.context.with_notes(*notes), quantity=f"log({joint.context.quantity})")
    return JointEstimates(curves, context)


def _log(curve: Curve, dependence: Clusters) -> Curve:
    """A logarithm takes out some skew (Hall 1992), unless the curve was one to begin with.

    An outlier that inflates a mean inflates its error as much, which protects a t value. On the log
    scale the error grows less, so heavy tails cost degrees of freedom.
    """
    logarithm = curve.transformed(AsymptoticallyLinear.log)
    if not curve.link.is_ratio:
        errors = np.linalg.norm(logarithm.influence, axis=0) / len(logarithm.influence)
        distribution = logarithm.distribution.of_logarithm(errors)
        if curve.link.kind == "identity":
            distribution = distribution.with_kurtosis_of(dependence.units(logarithm.influence))
        logarithm = logarithm.transformed(lambda x: replace(x, distribution=distribution))
    return replace(logarithm, link=Link())


def reciprocal(joint: JointEstimates) -> JointEstimates:
    curves, notes = [], []
    for curve in joint.curves:
        denominator, denominator_notes = _as_denominator(joint, curve)
        link = Link("log") if curve.link.is_ratio else Link()
        curves.append(replace(denominator.transformed(lambda x: x**-1.0), link=link))
        notes += denominator_notes
    return JointEstimates(curves, joint.context.with_notes(*notes))


def _as_denominator(joint: JointEstimates, curve: Curve) -> tuple[Curve, list[str]]:
    """The curve without the times at which it is zero, and notes on dividing by it."""
    notes = []
    if (zero := curve.values == 0).all():
        raise FateError("The denominator is zero.")
    if zero.any():
        notes.append(f"Left out {count(zero.sum(), 'time')} at which the denominator is zero.")
    curve = curve.at(~zero)
    if not (joint.context.no_variance or curve.link.is_ratio):
        near_zero = np.abs(curve.values) < _DENOMINATOR_MIN_Z * joint.derived([curve]).process.se
        if near_zero.any():
            where = "" if curve.is_scalar else f" at {count(near_zero.sum(), 'time')}"
            notes.append(
                f"The denominator is within {_DENOMINATOR_MIN_Z} standard errors of zero{where}. "
                "There the quotient could be almost anything, and its interval is not valid."
            )
    return curve, notes


def combine(left: JointEstimates, sign: str, right: JointEstimates) -> JointEstimates:
    operation, name = _OPERATIONS[sign]
    rows = same_subjects(left.context.subjects, right.context.subjects)
    curves, notes = [], []
    for key, a, b in labels.matched_pairs(left.curves, right.curves):
        a, b, instant_notes = _with_instants_as_numbers(a, b)
        notes += instant_notes
        if sign == "/":
            b, denominator_notes = _as_denominator(right, b)
            notes += denominator_notes
        curve = replace(a.combined(b, rows, operation, sign), key=key)
        if sign in "×/" and a.link.is_ratio and b.link.is_ratio:
            curve = replace(curve, link=Link("log", factor=operation(a.link.factor, b.link.factor)))
        curves.append(curve)
        if len(curve.times) < max(len(a.times), len(b.times)):
            notes.append(f"The {name.lower()} is at the times that both estimates have.")
        if a.is_scalar and b.is_scalar and not (a.same_range_as(b) or instant_notes):
            notes.append("The two averages are over different stretches of time.")
    context = left.context.merged_with(right.context, name).with_notes(*notes)
    # A quotient of two means is never zero, so its summary has no use for that test.
    zero_is_null = sign == "-" or left.context.zero_is_null or curves[0].link.is_ratio
    return JointEstimates(curves, replace(context, zero_is_null=zero_is_null))


def _with_instants_as_numbers(a: Curve, b: Curve) -> tuple[Curve, Curve, list[str]]:
    """A window of one time serves at all the other's times, as in `fit - fit.window(0, 0)`."""
    if (
        a.is_scalar
        or b.is_scalar
        or a.labels.equals(b.labels)
        or not (a.is_instant or b.is_instant)
    ):
        return a, b, []
    instant, which = (b, "second") if b.is_instant else (a, "first")
    note = f"The {which} estimate is taken at {captions(instant).time_text(0)} throughout."
    number = instant.average(None, None)
    return (a, number, [note]) if b.is_instant else (number, b, [note])


def ratio(
    effect: JointEstimates,
    arms: Sequence[JointEstimates],
    contrasts: Sequence[Contrast],
    *,
    odds: bool,
) -> JointEstimates:
    """`exp(sum_a c_a log(mean_a))` for each contrast, with the labels of the effect's curves."""
    curves, notes, dependence = [], [], effect.context.subjects.dependence
    coefficients = {contrast.words: contrast.coefficients for contrast in contrasts}
    by_arm = [{(curve.outcome, curve.subset): curve for curve in arm.curves} for arm in arms]
    for difference in effect.curves:
        c = coefficients[difference.contrast]
        means = {a: by_arm[a][difference.outcome, difference.subset] for a in c}
        means = {a: mean.at(np.isin(mean.times, difference.times)) for a, mean in means.items()}
        if odds and any(mean.link.kind != "logit" for mean in means.values()):
            raise FateError(f"Odds need a 0/1 outcome, and {difference.outcome!r} is not one.")
        kept = _ratio_is_defined(arms[0], means, c, odds=odds)
        if not kept.all():
            notes.append(
                f"{captions(difference).title or difference.outcome}: left out "
                f"{count((~kept).sum(), 'time')} at which {_why_undefined(odds=odds)}."
            )
        logs = {a: _log(_mean_or_odds(means[a].at(kept), odds=odds), dependence) for a in c}
        numerator = _weighted_sum([(c[a], logs[a]) for a in c if c[a] > 0])
        denominator = _weighted_sum([(-c[a], logs[a]) for a in c if c[a] < 0])
        log_ratio = numerator.combined(denominator, slice(None), operator.sub, "-")
        curves.append(
            replace(
                log_ratio.transformed(AsymptoticallyLinear.exp),
                key=difference.key,
                contrast=difference.contrast,
                term=difference.term,
                link=Link("log"),
                long_name="",
            )
        )
    quantity = "Odds ratio" if odds else captions(curves[0]).ratio_name
    context = replace(effect.context, quantity=quantity).with_notes(*notes)
    for outcome in dict.fromkeys(curve.outcome for curve in curves):
        if base := guesses.logarithm_base(outcome):
            call = "fit.exp()" if base == "e" else f"(np.log({base}) * fit).exp()"
            context = _warned(
                context,
                f"{outcome} is a logarithm, so the ratio of its means depends on the unit. For the "
                f"ratio of geometric means, write {call}.",
            )
    return JointEstimates(curves, context)


def _weighted_sum(terms: Sequence[tuple[float, Curve]]) -> Curve:
    parts = [c.transformed(partial(operator.mul, weight), linear=True) for weight, c in terms]
    return reduce(lambda a, b: a.combined(b, slice(None), operator.add, "+"), parts)


def _why_undefined(*, odds: bool) -> str:
    if odds:
        return "an arm's share is 0 or 1, or the control's is within two standard errors of either"
    return "an arm's mean is about zero or less, or the control's within two standard errors of it"


def _ratio_is_defined(
    joint: JointEstimates,
    means: Mapping[int, Curve],
    coefficients: Mapping[int, float],
    *,
    odds: bool,
) -> Mask:
    first = next(iter(means.values()))
    kept = np.ones(len(first.times), dtype=bool)
    for arm, coefficient in coefficients.items():
        values, is_thin = means[arm].values, means[arm].distribution.few_events.applies
        least_z = _DENOMINATOR_MIN_Z if coefficient < 0 else _THIN_NUMERATOR_MIN_Z * is_thin
        needs_margin = np.any(least_z) and not joint.context.no_variance
        margin = least_z * joint.derived([means[arm]]).process.se if needs_margin else 0
        kept &= (np.minimum(values, 1 - values) if odds else values) > margin
    if not kept.any():
        raise FateError(
            f"{first.outcome!r} has no ratio: at every time {_why_undefined(odds=odds)}. "
            "Use the difference."
        )
    return kept


def _mean_or_odds(curve: Curve, *, odds: bool) -> Curve:
    return curve.transformed(lambda p: p / (-p + 1)) if odds else curve
