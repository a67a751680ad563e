"""From the fitted models to the labelled curves of an estimate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fate._arrays import Mask, require_memory
from fate._errors import FateError, Notes, count, listing
from fate.data.curves.outcome import Outcome
from fate.data.sample.subsets import Subset
from fate.data.sample.treatment import Contrast
from fate.engine.fit import Fit
from fate.engine.protocol import Fitted
from fate.engine.run import estimate, groups_of, is_of_shares
from fate.engine.smoother_bias import warn_of_smoother_bias
from fate.estimates.captions import captions
from fate.estimates.curve import Curve
from fate.estimates.surface import Surface
from fate.inference.linear import AsymptoticallyLinear
from fate.inference.links import Link


def estimate_effect(fit: Fit) -> list[Curve]:
    """The curves of the treatment's own contrasts. Any notes on them go to the fit's."""
    effect = curves(fit, fit.sample.subjects.treatment.contrasts(), fit.notes)
    warn_of_smoother_bias(fit, effect)
    return effect


def curves(fit: Fit, contrasts: Sequence[Contrast], notes: Notes) -> list[Curve]:
    """A curve for each outcome and contrast, at the times where the data determine it."""
    return [
        _determined(curve.at(by_split[0].reported(contrast)), by_split[0], notes)
        for by_split in fit.fitted
        for contrast in contrasts
        for curve in _curves(fit, by_split, contrast, _key(contrast, contrasts))
    ]


def _determined(curve: Curve, fitted: Fitted[Any], notes: Notes) -> Curve:
    if not (lacking := np.isnan(curve.values)).any():
        return curve
    if lacking.all():
        raise FateError(
            f"{curve.outcome!r} has no estimate with a variance: {fitted.why_undetermined}. "
            + fitted.advice_if_undetermined
        )
    times = count(lacking.sum(), "time")
    notes.add(f"{curve.outcome}: left out {times} at which {fitted.why_undetermined}.")
    return curve.at(~lacking)


def _key(contrast: Contrast, contrasts: Sequence[Contrast]) -> dict[str, Any]:
    """The labels that tell it from the others."""
    key = {"term": contrast.term} if contrast.term else {}
    if len({other.term for other in contrasts}) < len(contrasts):
        key["contrast"] = contrast.label
    return key


def _curves(
    fit: Fit,
    by_split: Sequence[Fitted[Any]],
    contrast: Contrast,
    key: dict[str, Any],
    subset: Subset | None = None,
) -> list[Curve]:
    """A curve for each of the subset's columns, or one for everybody."""
    outcome: Outcome = by_split[0].outcome
    if len(fit.fitted) > 1:
        key = {"outcome": outcome.name} | key
    level = "" if subset is None else "covariate" if subset.level in key else subset.level
    is_share = is_of_shares(outcome, contrast, subset) and len(contrast.coefficients) == 1
    curves = []
    for j, coefficient in enumerate(estimate(fit, by_split, contrast, subset)):
        members = np.isin(groups_of(fit, subset, j), contrast.arms)
        labels = key if subset is None else key | {level: subset.labels[j]}
        curve = replace(
            curve_of(outcome, coefficient, members, labels),
            contrast=contrast.words,
            term=contrast.term,
            subset="" if subset is None else subset.words[j],
            link=Link("logit" if is_share else "identity"),
        )
        curves.append(by_split[0].labelled(curve, contrast))
    return curves


def curve_of(
    outcome: Outcome, estimate: AsymptoticallyLinear, members: Mask, key: dict[str, Any]
) -> Curve:
    """An estimate on the outcome's domain."""
    return (Surface if outcome.axis.dimensions == 2 else Curve)(
        key=key,
        outcome=outcome.name,
        long_name=outcome.long_name,
        contrast="",
        axis=outcome.axis,
        times=outcome.estimated_times,
        stretch=outcome.stretch,
        estimate=estimate,
        members=members,
        seen=outcome.seen,
        smooth=bool(outcome.smoothing.method),
        is_scalar=outcome.axis.dimensions == 0,
    )


def in_subset(
    fit: Fit, subset: Subset, means: Sequence[Contrast] = ()
) -> tuple[list[Curve], list[str]]:
    """The effect's coefficients on the subset's columns where they have support, and notes.

    A group with support at no time is left out. A projection needs all its terms. Any `means` are
    reported in place of the effect.
    """
    treatment, grouped, notes = fit.sample.subjects.treatment, subset.level == "group", Notes()
    _check_subset(fit, subset, of_means=bool(means))
    contrasts = means or treatment.contrasts()
    times = sum(len(outcome.estimated_times) for outcome in fit.sample.outcomes) * len(contrasts)
    require_memory(2.0 * subset.matrix.size * times, "Use fewer groups or terms, or fewer times.")
    if grouped and not means:
        contrasts = treatment.contrasts_within(subset.matrix, notes)
    reported, left_out = [], []
    for outcome, by_split in zip(fit.sample.outcomes, fit.fitted, strict=True):
        support = _support(fit, outcome, subset)
        for contrast in contrasts:
            enough = np.asarray(support[:, contrast.arms].all(axis=1))
            coefficients = _curves(fit, by_split, contrast, _key(contrast, contrasts), subset)
            for j, curve in enumerate(coefficients):
                observed = enough[j] if grouped else np.asarray(enough.all(axis=0))
                kept = outcome.reportable(observed & ~np.isnan(curve.values))
                reason = outcome.lack_of_support
                if np.isnan(curve.values[observed]).any():
                    reason = by_split[0].why_undetermined
                if not kept.any():
                    if not grouped:
                        raise FateError(
                            f"No time is left for {captions(curve).title}: in some level, "
                            f"{reason}. Merge small levels, or fit again without their subjects."
                        )
                    left_out.append(f"{captions(curve).title} is left out: {reason}.")
                    continue
                if not kept.all():
                    notes.add(
                        f"{captions(curve).title if grouped else outcome.name}: left out "
                        f"{count((~kept).sum(), 'time')} at which {reason}."
                    )
                reported.append(curve.at(np.flatnonzero(kept)))
    if not reported:
        raise FateError(f"No group can be reported. {' '.join(left_out[:3])} Merge some groups.")
    return reported, [*left_out, *notes.texts]


def _check_subset(fit: Fit, subset: Subset, *, of_means: bool) -> None:
    modelled = {name for term in fit.sample.outcome_covariates.terms for name in term.variables}
    unmodelled = [name for name in subset.variables if name not in modelled]
    regression = fit.plan.estimator == "or"
    if unmodelled and regression and not fit.plan.learners.outcome.is_given:
        raise FateError(
            f"Outcome regression cannot see how the effect varies with {listing(unmodelled)}, "
            "which its model lacks. Add that to the formula, or use estimator='dr'."
        )
    if regression and fit.shares_slopes and fit.sample.arms > 1 and not of_means:
        raise FateError(
            "With slopes that the arms share, outcome regression gives everybody the same "
            "effect. Use estimator='dr'."
        )
    for split in fit.splits:
        tilted = subset.matrix * np.sqrt(split.weighting.applied_tilt.target_weight)[:, None]
        if np.linalg.matrix_rank(tilted / np.linalg.norm(subset.matrix, axis=0)) < tilted.shape[1]:
            raise FateError("These terms do not vary in the estimand's population. Drop some.")


def _support(fit: Fit, outcome: Outcome, subset: Subset) -> Mask:
    """Levels × arms × times: where each level of each of the subset's factors has support."""
    sample, by_factor = fit.sample, []
    support = outcome.support if subset.level == "group" else outcome.support_for_slopes
    for codes in subset.factors or [np.zeros(sample.n, dtype=int)]:
        cell, cells = codes * sample.arms + sample.arm, (codes.max() + 1) * sample.arms
        enough = support(cell, cells, sample.subjects.cluster)
        by_factor.append(enough.reshape(-1, sample.arms, enough.shape[1]))
    return np.concatenate(by_factor) & np.ones(len(outcome.kept), dtype=bool)
