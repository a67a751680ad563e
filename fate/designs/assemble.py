"""From the fitted models to the curves of an estimate."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fate._arrays import Ints, Mask, require_memory, sum_of_squares
from fate._errors import FateError, count, listing
from fate.data.curves.panel import Panel
from fate.data.curves.support import counts, unbroken
from fate.data.sample.subsets import Subset
from fate.data.times.plane import Plane
from fate.designs.average import estimate
from fate.designs.dose.treatment import Dose
from fate.designs.survival.censored_times import CensoredTimes
from fate.designs.survival.step_curve import StepCurve
from fate.estimates.curve import Curve
from fate.estimates.surface import Surface
from fate.formula.indicator import MISSING
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.links import Link
from fate.learners.supplied import Supplied
from fate.nuisance.crossfit import CrossFit

_FEWEST_DF = 5


@dataclass(frozen=True)
class Contrast:
    """A contrast of arms: each one's sign, its label in a stack, and its description."""

    signs: dict[int, float]
    label: Any
    words: str

    def arms(self, fit: CrossFit) -> list[int]:
        return [0] if fit.sample.dose else list(self.signs)


def contrasts(fit: CrossFit) -> list[Contrast]:
    """Each arm against the control, or the mean if there is no treatment."""
    if dose := fit.sample.dose:
        pairs = [(dose.control + 1, "one more unit")]
        if dose.df > 1:
            pairs = [(amount, f"{amount:g} vs {dose.control:g}") for amount in dose.shown]
        return [
            Contrast(
                dict(enumerate((dose.columns(d) - dose.columns(dose.control))[0])),
                d,
                f"{dose.name}: {words}",
            )
            for d, words in pairs
        ]
    units = fit.sample.units
    control, *others = units.levels
    return [
        Contrast({0: -1.0, arm: 1.0}, level, f"{units.treatment}: {level} vs {control}")
        for arm, level in enumerate(others, 1)
    ] or [Contrast({0: 1.0}, None, "")]


def curves(fit: CrossFit, wanted: Sequence[Contrast]) -> list[Curve]:
    found = []
    for outcome, panel in enumerate(fit.sample.panels):
        for contrast in wanted:
            (estimated,) = estimate(fit, outcome, contrast.signs)
            found.append(_curve(fit, panel, contrast, len(wanted) > 1, estimated))
    return found


def between_splits(fit: CrossFit, curve: Curve) -> list[str]:
    """A note on how far the first curve moves from one split into folds to the next."""
    if len(fit.splits) == 1:
        return []
    signs, splits = contrasts(fit)[0].signs, range(len(fit.splits))
    each = [estimate(fit, 0, signs, splits=slice(j, j + 1))[0].values for j in splits]
    moves = np.std(each, axis=0, ddof=1).mean()
    error = (
        np.sqrt(sum_of_squares(fit.sample.units.dependence.units(curve.influence))).mean()
        / fit.sample.n
    )
    return [
        f"From one of the {len(each)} splits to the next, the estimate moves by {moves:.2g} (a "
        f"standard deviation), or {moves / (error or np.inf):.0%} of its standard error."
    ]


def within(fit: CrossFit, subset: Subset) -> tuple[list[Curve], list[str]]:
    """The effect's coefficients on the subset's columns, and notes on them."""
    wanted, found, notes = contrasts(fit), [], list[str]()
    _check_subset(fit, subset)
    times = sum(len(panel.scored) for panel in fit.sample.panels) * len(wanted)
    require_memory(2.0 * subset.matrix.size * times, "Use fewer groups or terms, or fewer times.")
    grouped = subset.level == "group"
    if grouped and (dose := fit.sample.dose) and dose.df > 1:
        wanted = _shared_doses(dose, subset, wanted, notes)
    for outcome, panel in enumerate(fit.sample.panels):
        support = _support(fit, panel, subset)
        for contrast in wanted:
            enough = np.asarray(support[:, contrast.arms(fit)].all(axis=1))
            coefficients = estimate(fit, outcome, contrast.signs, subset.matrix)
            for j, estimated in enumerate(coefficients):
                members = subset.matrix[:, j] > 0 if grouped else None
                curve = _curve(fit, panel, contrast, len(wanted) > 1, estimated, members)
                key = curve.key | {subset.level: subset.labels[j]}
                curve = replace(curve, key=key, subset=subset.words[j])
                if not (kept := enough[j] if grouped else enough.all(axis=0)).any():
                    if grouped and MISSING in str(subset.labels[j]):
                        notes.append(f"{curve.title} is left out: it has too few in an arm.")
                        continue
                    raise FateError(
                        f"At no time are enough subjects of each arm observed for {curve.title}. "
                        + "It needs a time after each arm's fifth event, with ten at risk. "
                        * fit.sample.survival
                        + "Merge small groups or levels, or fit again without their subjects."
                    )
                kept = unbroken(np.asarray(kept)) if panel.pooled else kept
                if not kept.all():
                    notes.append(
                        f"{curve.title if grouped else panel.name}: left out "
                        f"{count((~kept).sum(), 'time')} with too few observed in a group."
                    )
                found.append(curve.at(np.flatnonzero(kept)))
    return found, notes


def _shared_doses(
    dose: Dose, subset: Subset, wanted: list[Contrast], notes: list[str]
) -> list[Contrast]:
    """The contrasts whose doses are in the bulk of every group's own."""
    bulks = np.array([replace(dose, values=dose.values[own > 0]).bulk for own in subset.matrix.T])
    low, high = bulks[:, 0].max(), bulks[:, 1].min()
    kept = [
        one
        for one in wanted
        if low <= min(one.label, dose.control) <= max(one.label, dose.control) <= high
    ]
    if not kept:
        raise FateError(
            f"These groups have too different values of {dose.name!r} to share a contrast against "
            f"{dose.control:g}. Merge groups, or fit each on its own."
        )
    if len(kept) < len(wanted):
        notes.append(f"Only doses from {low:g} to {high:g} are common in every group, and shown.")
    return kept


def _check_subset(fit: CrossFit, subset: Subset) -> None:
    modelled = {name for term in fit.sample.outcome_covariates.terms for name in term.variables}
    blind = [name for name in subset.variables if name not in modelled]
    if blind and fit.options.estimator == "or" and not isinstance(fit.learners.outcome, Supplied):
        raise FateError(
            f"Outcome regression cannot see how the effect varies with {listing(blind)}, which "
            "its model lacks. Add that to the formula, or use estimator='dr'."
        )
    if fit.options.estimator == "or" and fit.shares_slopes and fit.sample.arms > 1:
        raise FateError(
            "With slopes that the arms share, outcome regression gives everybody the same "
            "effect. Use estimator='dr'."
        )
    for split in fit.splits:
        tilted = subset.matrix * np.sqrt(split.applied_tilt.g)[:, None]
        if np.linalg.matrix_rank(tilted / np.linalg.norm(subset.matrix, axis=0)) < tilted.shape[1]:
            raise FateError("These terms do not vary in the estimand's population. Drop some.")


def _support(fit: CrossFit, panel: Panel, subset: Subset) -> Mask:
    """Levels × arms × times: where each level of each of the subset's factors has support."""
    sample, found = fit.sample, []
    for codes in subset.factors or [np.zeros(sample.n, dtype=int)]:
        cell, cells = codes * sample.arms + sample.arm, (codes.max() + 1) * sample.arms
        enough = panel.support(cell, cells, sample.units.cluster)
        found.append(enough.reshape(-1, sample.arms, enough.shape[1]))
    return np.concatenate(found) & np.ones(len(panel.kept), dtype=bool)


def _curve(
    fit: CrossFit,
    panel: Panel,
    contrast: Contrast,
    several: bool,
    estimated: AsymptoticallyLinear,
    members: Mask | bool | None = True,
) -> Curve:
    sample, cluster, arms = fit.sample, fit.sample.units.cluster, contrast.arms(fit)
    key: dict[str, Any] = {"outcome": panel.name} if len(sample.panels) > 1 else {}
    if several:
        key["contrast"] = contrast.label
    groups = np.where(True if members is None else members, sample.arm, sample.arms)
    if not (fit.once or panel.followed) and (distribution := estimated.distribution):
        # Out-of-fold weights are noisy, which the load's own degrees of freedom overstate.
        clusters = cluster if sample.units.clusters < sample.n else None
        fewest = counts(panel.seen, groups, sample.arms + 1, clusters)[arms].min(axis=0)
        df = np.maximum(distribution.df, np.minimum(_FEWEST_DF, fewest - 1))
        estimated = replace(estimated, distribution=replace(distribution, df=df))
    if distribution := estimated.distribution:
        factor, most = sample.units.dependence.allowance(distribution.variance_shares, groups)
        estimated = replace(
            estimated, distribution=replace(distribution, df=np.minimum(distribution.df, most))
        )
        if factor != 1:
            estimated.influence[:] *= factor
    if shares := panel.binary and members is not None and not sample.dose:
        estimated = _allowing_for_no_events(fit, panel, contrast, groups, estimated)
    curve = (Surface if isinstance(panel.record.axis, Plane) else Curve)(
        key=key,
        outcome=panel.name,
        contrast=contrast.words,
        axis=panel.record.axis,
        times=panel.scored,
        stretch=panel.stretch,
        estimate=estimated,
        members=np.isin(groups, arms),
        seen=panel.seen,
        smooth=bool(panel.smoothing.method),
        single=panel.record.axis.kind == "scalar",
        link=Link("logit" if shares and len(arms) == 1 else "identity"),
    )
    if isinstance(panel, CensoredTimes):
        return StepCurve.of(curve, reported_times=panel.times, exits=panel.exits)
    return curve


def _allowing_for_no_events(
    fit: CrossFit, panel: Panel, contrast: Contrast, groups: Ints, estimated: AsymptoticallyLinear
) -> AsymptoticallyLinear:
    """An arm with no events shows no variance. It gets the error that Wilson's limit implies."""
    bias = dict(estimated.bias)
    for arm, sign in contrast.signs.items():
        alike, size = panel.unanimous(members := groups == arm)
        if alike.any():
            source = fit.token, panel.name, zlib.crc32(members.tobytes())
            bias[source] = (sign * fit.sample.n * alike * 2 / (size + 4))[None]
    return replace(estimated, bias=bias)
