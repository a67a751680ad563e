"""Arithmetic on estimates. The delta method is `AsymptoticallyLinear`'s; this keeps the labels."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fate._errors import FateError, count
from fate.estimates import labels
from fate.estimates.context import same_subjects
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.links import Link

_OPERATIONS: dict[str, tuple[Callable[[Any, Any], Any], str]] = {
    "+": (operator.add, "Sum"),
    "-": (operator.sub, "Difference"),
    "×": (operator.mul, "Product"),
    "/": (operator.truediv, "Quotient"),
}
_CLEAR = 2  # standard errors by which a denominator should differ from zero


def affine(joint: JointEstimates, factor: float, offset: float, words: str) -> JointEstimates:
    """`factor × estimate + offset`. `words` has {} for the quantity."""
    curves = [
        replace(
            curve.transformed(lambda x: x * factor + offset, linear=True),
            link=curve.link.affine(factor, offset),
        )
        for curve in joint.curves
    ]
    return joint.derived(curves, _named(joint, words))


def _named(joint: JointEstimates, words: str) -> str:
    quantity = joint.context.quantity
    return words.format(f"({quantity})" if set(quantity) & set(",+×/-") else quantity)


def exp(joint: JointEstimates) -> JointEstimates:
    if joint.values.max() > 700:
        raise FateError(f"exp() of {joint.values.max():,.0f} is too large. Is this a logarithm?")
    curves = [
        replace(c.transformed(AsymptoticallyLinear.exp), link=Link("log")) for c in joint.curves
    ]
    return joint.derived(curves, f"exp({joint.context.quantity})")


def log(joint: JointEstimates) -> JointEstimates:
    for curve in joint.curves:
        if (low := curve.values <= 0).any():
            raise FateError(
                f"log() needs a positive estimate, and it is {curve.values[low][0]:.3g} at "
                f"{curve.called(curve.texts[low.argmax()])}. Take a window() first, or for the "
                "ratio of two arms use ratio()."
            )
    return joint.derived(list(map(_log, joint.curves)), f"log({joint.context.quantity})")


def _log(curve: Curve) -> Curve:
    """A logarithm takes out some skew (Hall 1992), unless the curve was one to begin with."""
    found = curve.transformed(AsymptoticallyLinear.log)
    if not curve.link.is_ratio:
        spread = 1.5 * np.linalg.norm(found.influence, axis=0) / len(found.influence)
        skew = found.distribution.skew - found.distribution.skew.clip(0, spread)
        distribution = replace(found.distribution, skew=skew)
        found = found.transformed(lambda x: replace(x, distribution=distribution))
    return replace(found, link=Link())


def reciprocal(joint: JointEstimates) -> JointEstimates:
    curves, notes = zip(*(_as_denominator(joint, curve) for curve in joint.curves), strict=True)
    found = [
        replace(c.transformed(lambda x: x**-1.0), link=Link("log") if c.link.is_ratio else Link())
        for c in curves
    ]
    return JointEstimates(found, joint.context.noting(*(note for own in notes for note in own)))


def _as_denominator(joint: JointEstimates, curve: Curve) -> tuple[Curve, list[str]]:
    notes = []
    if (zero := curve.values == 0).all():
        raise FateError("The denominator is zero.")
    if zero.any():
        notes.append(f"Left out {count(zero.sum(), 'time')} at which the denominator is zero.")
    curve = curve.at(~zero)
    if not (joint.context.no_variance or curve.link.is_ratio):
        near = np.abs(curve.values) < _CLEAR * joint.derived([curve]).process.se
        if near.any():
            notes.append(
                f"The denominator is within {_CLEAR} standard errors of zero"
                + f" at {count(near.sum(), 'time')}" * (not curve.single)
                + ". There the quotient could be almost anything, and its interval is not valid."
            )
    return curve, notes


def combine(ours: JointEstimates, sign: str, theirs: JointEstimates) -> JointEstimates:
    operation, name = _OPERATIONS[sign]
    rows = same_subjects(ours.context.units, theirs.context.units)
    curves, notes = [], []
    for key, a, b in labels.matched(ours.curves, theirs.curves):
        if sign == "/":
            b, doubts = _as_denominator(theirs, b)
            notes += doubts
        curve = replace(a.combined(b, rows, operation, sign), key=key)
        if sign in "×/" and a.link.is_ratio and b.link.is_ratio:
            curve = replace(curve, link=Link("log", factor=operation(a.link.factor, b.link.factor)))
        curves.append(curve)
        if len(curve.times) < max(len(a.times), len(b.times)):
            notes.append(f"The {name.lower()} is at the times that both estimates have.")
        if a.single and b.single and not a.covers_like(b):
            notes.append("The two averages are over different stretches of time.")
    context = ours.context.beside(theirs.context, name).noting(*notes)
    # A quotient of two means is never zero, so its summary has no use for that test.
    effect = sign == "-" or ours.context.zero_is_null or curves[0].link.is_ratio
    return JointEstimates(curves, replace(context, zero_is_null=effect))


def ratio(effect: JointEstimates, arms: list[JointEstimates], *, odds: bool) -> JointEstimates:
    """Each arm's mean over the control's, with the labels of the effect's curves."""
    curves, notes, like = [], [], iter(effect.curves)
    for own in zip(*(arm.curves for arm in arms), strict=True):
        if odds and own[0].link.kind != "logit":
            raise FateError(f"Odds need a 0/1 outcome, and {own[0].outcome!r} is not one.")
        for treated in own[1:]:
            label, kept = next(like), _defined(arms[0], treated, own[0], odds=odds)
            if not kept.all():
                notes.append(
                    f"{label.title or label.outcome}: left out {count((~kept).sum(), 'time')} at "
                    f"which {_UNDEFINED[odds]}."
                )
            a, b = (_log_of(curve.at(kept), odds=odds) for curve in (treated, own[0]))
            found = a.combined(b, slice(None), operator.sub, "-").transformed(
                AsymptoticallyLinear.exp
            )
            curves.append(replace(found, key=label.key, contrast=label.contrast, link=Link("log")))
    quantity = "Odds ratio" if odds else "Survival ratio" if curves[0].level else "Ratio of means"
    return JointEstimates(curves, replace(effect.context, quantity=quantity).noting(*notes))


_UNDEFINED = {
    False: "an arm's mean is zero or less, or the control's is within two standard errors of zero",
    True: "an arm's share is 0 or 1, or the control's is within two standard errors of either",
}


def _defined(joint: JointEstimates, treated: Curve, control: Curve, *, odds: bool) -> Any:
    se = 0 if joint.context.no_variance else joint.derived([control]).process.se
    top, bottom = (
        np.minimum(c.values, 1 - c.values) if odds else c.values for c in (treated, control)
    )
    if not (kept := (top > 0) & (bottom > _CLEAR * se)).any():
        raise FateError(
            f"{control.outcome!r} has no ratio: at every time {_UNDEFINED[odds]}. "
            "Use the difference."
        )
    return kept


def _log_of(curve: Curve, *, odds: bool) -> Curve:
    return _log(curve.transformed(lambda p: p / (-p + 1)) if odds else curve)
