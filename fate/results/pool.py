"""One estimate from the same estimate on several imputed data sets."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from fate._boundary import public
from fate._errors import FateError
from fate.data.sample.sample import AnalysisSet
from fate.estimates.context import same_clusters, same_labels
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.inference import rubin
from fate.results.estimate import Estimate, joint_of


@public
def pool(fits: Iterable[Estimate]) -> Estimate:
    """Combine the same estimate from several imputed data sets, by Rubin's rules.

    Parameters
    ----------
    fits : list of Estimate
        One for each imputation, on the same subjects: the fits, or the same `arm()`, `ratio()`,
        `by()` or `average()` of each. Ratios are pooled on the log scale.

    Returns
    -------
    Estimate
        With a band, and Barnard and Rubin's degrees of freedom.

    Examples
    --------
    >>> from fate import datasets, fate, pool
    >>> days, rentals = datasets.load_bike()
    >>> imputed = [days.assign(temp=days.temp.mask(days.index < 5, t)) for t in (0.2, 0.3)]
    >>> fits = [fate("rentals ~ bad_weather | temp", each, rentals) for each in imputed]
    >>> round(pool(fits).params[17])
    -44
    """
    estimates = list(fits) if isinstance(fits, Iterable) else []
    if len(estimates) < 2 or not all(isinstance(each, Estimate) for each in estimates):
        raise FateError("pool() takes a list of two or more fits, one for each imputed data set.")
    joints = [joint_of(each, like=estimates[0]) for each in estimates]
    first = joints[0].context
    for joint in joints:
        if joint.context.no_variance:
            raise FateError(joint.context.no_variance)
        for name, value in joint.context.arguments.items():
            if first.arguments.get(name, value) != value:
                raise FateError(
                    f"pool() takes the same analysis of each data set, and these differ in "
                    f"{name}=: {first.arguments[name]} and {value}. Make each with the same call. "
                    "To set different analyses side by side, use compare()."
                )
        if _what(joint) != _what(joints[0]):
            raise FateError(
                "pool() takes the same estimate from each data set, and these differ in their "
                "outcomes, contrasts, groups or quantity. Make each with the same call. If an "
                "imputed treatment chose the contrasts, pool the fits themselves."
            )
    by_curve = list(zip(*(_in_order(joint, first.subjects) for joint in joints), strict=True))
    curves = [_pooled(each, first.subjects) for each in by_curve]
    notes = [note for note in first.notes if all(note in j.context.notes for j in joints)]
    if any(len(joint.times) > sum(len(curve.times) for curve in curves) for joint in joints):
        notes.append("The pooled estimate is at the times that every imputation has.")
    if others := [note for j in joints for note in j.context.notes if note not in notes]:
        notes.append(f"Some imputations have notes of their own. The first: {others[0]}")
    if len({joint.context.covariates for joint in joints}) > 1:
        notes.append("The imputations' covariates have different names. The first's are shown.")
    notes.append("Pooled by Rubin's rules. The band holds if the imputation model is right.")
    data = first.data | {"Imputations": f"{len(joints):,}"}
    return Estimate(JointEstimates(curves, replace(first, data=data, notes=tuple(notes))))


def _what(joint: JointEstimates) -> object:
    curves = [(c.key, c.outcome, c.contrast, c.subset, c.link, c.axis) for c in joint.curves]
    return joint.context.quantity, joint.context.method.get("Estimand"), curves


def _in_order(joint: JointEstimates, subjects: AnalysisSet) -> list[Curve]:
    """The curves, with their subjects in the order of `subjects`."""
    rows = same_labels(subjects, joint.context.subjects)
    same_clusters(subjects, joint.context.subjects, rows)
    return [replace(c.reordered(rows), members=c.members[rows]) for c in joint.curves]


def _pooled(curves: Sequence[Curve], subjects: AnalysisSet) -> Curve:
    times = reduce(np.intersect1d, [curve.times for curve in curves])
    if 2 * len(times) < len(curves[0].times):
        raise FateError("The imputations are not at the same times. Fit all with one grid=.")
    first, *others = (curve.at(np.isin(curve.times, times)).on_link_scale() for curve in curves)
    pooled = first.merged_with(others, partial(rubin.pooled, dependence=subjects.dependence))
    if (link := curves[0].link).kind != "log":
        return pooled
    return replace(pooled.transformed(lambda x: x.exp() * link.factor + link.offset), link=link)
