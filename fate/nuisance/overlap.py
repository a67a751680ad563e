"""Whether every kind of subject could have been in every arm, and observed at every time."""

from collections.abc import Sequence
from math import comb

import numpy as np

from fate._arrays import Floats, Mask
from fate._errors import FateError, Notes, count, listing
from fate._numbers import level_text
from fate.data.sample.sample import Sample
from fate.formula.matrix import DesignMatrix
from fate.learners.logit import Classes
from fate.learners.protocols import Folds
from fate.nuisance.folds import cell_sizes
from fate.nuisance.missingness import ProbabilityFit
from fate.nuisance.plan import Plan

_EXTREME = 1 / 20  # a propensity below this multiple of the arm's share is near zero


def refuse_separation(sample: Sample) -> None:
    """Raise if the covariates determine who is in some arm, naming a smallest set that does."""
    covariates = sample.propensity_covariates
    if _separable_by_chance(sample, covariates) or not _determines(sample, covariates):
        return
    for term in reversed(covariates.columns_by_term()):
        if (smaller := covariates.without([term])).names and _determines(sample, smaller):
            covariates = smaller
    raise FateError(
        f"There is no overlap: the treatment {sample.subjects.treatment.name!r} is determined by "
        f"{listing((term.label for term in covariates.columns_by_term()), 8)}, so no subject has a "
        f"counterpart in another arm ({sample.describe_sizes()}). Take out what is a consequence "
        "or a copy of the treatment, or use fewer covariates; if those truly decide it, the effect "
        "cannot be estimated by adjustment."
    )


def _separable_by_chance(sample: Sample, covariates: DesignMatrix) -> bool:
    """Whether so many covariates separate the arms in over 1 in 1,000 trials of this size.

    Cover (1965) counts the ways in which a plane can split n points.
    """
    n, columns = sample.subjects.clusters, len(covariates.names)
    fewest = min(sample.subjects.clusters_among(sample.arm == arm) for arm in range(sample.arms))
    if fewest == n:  # every cluster holds every arm
        n, fewest = sample.n, int(sample.sizes.min())
    if n > 200 or columns >= n - 1:
        return False
    return 2000 * sum(comb(n - 1, k) for k in range(columns + 1)) > comb(n, fewest)


def _determines(sample: Sample, covariates: DesignMatrix) -> bool:
    in_arm = np.eye(sample.arms)[sample.arm]
    probabilities = Classes(
        "logit", in_arm, covariates.basis, sample.weights
    ).limiting_probabilities()
    certain = probabilities[np.arange(sample.n), sample.arm] > 0.999
    return bool((np.bincount(sample.arm, certain) >= 0.95 * sample.sizes).any())


def note_sparse_levels(sample: Sample, folds: Folds, separated: bool, notes: Notes) -> None:
    """One warning for the levels that some training set lacks in some arm."""
    sparse = []
    factors = {**sample.outcome_covariates.factors, **sample.propensity_covariates.factors}
    for label, factor in factors.items():
        size = len(factor.categories)
        cells = cell_sizes(
            folds, factor.codes.astype(int) * sample.arms + sample.arm, size * sample.arms
        )
        cells = cells.reshape(folds.count, size, sample.arms)
        absent = ((cells > 0).sum(axis=0) < min(2, folds.count)).any(axis=1)
        for j in np.flatnonzero(absent | (cells.sum(axis=(0, 2)) == 1)):
            shown = level_text(factor.categories[j], quote=True)
            sparse.append(f"{label} = {shown} ({' + '.join(map(str, cells[:, j].sum(axis=0)))})")
    if sparse:
        where = "an arm, or from its training folds" if folds.count > 1 else "an arm"
        notes.warn(
            f"Some levels are absent from {where} (subjects by arm): "
            f"{listing(sparse, 6, quote=False)}. The models extrapolate to them. Merge rare "
            "levels, or leave their subjects out."
        )
    elif separated:
        where = " in a training fold" if folds.count > 1 else ""
        notes.warn(
            f"The covariates separate the arms{where}, so the propensity "
            "model was fitted with a weak penalty. In a trial, give the known probability "
            "as propensity_model=; otherwise use fewer covariates, or check fit.diagnostics()."
        )


def note_overlap(
    sample: Sample,
    plan: Plan,
    propensity: Floats,
    clipped: Mask,
    floors: Floats,
    notes: Notes,
) -> None:
    limits = np.maximum(np.minimum(_EXTREME * sample.shares, 0.01), floors)
    extreme = propensity < limits
    if sample.arms == 2:
        extreme &= [plan.estimand in ("ate", "att"), plan.estimand in ("ate", "atc")]
    n_extreme = extreme.sum(axis=0)
    clipping = f"{clipped.sum():,} clipped" if clipped.any() else "none clipped"
    # A handful is no alarm, unless one of them is in the unlikely arm and gets the huge weight.
    if _is_handful(n_extreme.sum(), sample) and not extreme[np.arange(sample.n), sample.arm].any():
        if clipped.any():
            notes.add(f"The propensity was clipped for {count(clipped.sum(), 'subject')}.")
        return
    if sample.arms > 2:
        where = f"{count(n_extreme.sum(), 'propensity value')} are near 0"
        advice = "Consider leaving out subjects who could hardly have been in every arm."
    else:
        sides = []
        if n_extreme[1]:
            sides.append(f"{n_extreme[1]:,} near 0 (under {limits[1]:.2g})")
        if n_extreme[0]:
            sides.append(f"{n_extreme[0]:,} near 1 (over {1 - limits[0]:.3g})")
        where = f"of the propensities, {' and '.join(sides)}"
        supported = (
            "overlap"
            if n_extreme.all() or plan.estimand != "ate"
            else "att"
            if n_extreme[1]
            else "atc"
        )
        advice = f"The data support estimand='{supported}' better."
    notes.warn(
        f"Weak overlap: {where}; {clipping}. The estimate leans on the outcome model there, and "
        f"the band may be too narrow. {advice}"
    )


def note_known_propensity(sample: Sample, propensity: Floats, notes: Notes) -> None:
    """Warn if the arms' sizes are far from what the known probabilities promise."""
    excess = (np.eye(sample.arms)[sample.arm] - propensity) * sample.weights[:, None]
    for arm in reversed(range(sample.arms)):
        by_cluster = np.bincount(sample.subjects.cluster, excess[:, arm])
        if abs(by_cluster.sum()) > 4 * np.linalg.norm(by_cluster):
            notes.warn(
                f"The known propensities put {sample.weights @ propensity[:, arm] / sample.n:.0%} "
                f"of subjects in arm {sample.subjects.levels[arm]!r}, but {sample.shares[arm]:.0%} "
                "are. Check that they are for the right arm."
            )
            return


def _is_handful(subjects: int, sample: Sample) -> bool:
    return subjects < max(5, 0.01 * sample.n)


def note_unobservable(
    sample: Sample, name: str, fits: Sequence[ProbabilityFit], notes: Notes
) -> None:
    if clipped := len({subject for fit in fits for subject in fit.clipped}):
        notes.add(
            f"{name}: the probability of being observed was clipped for "
            f"{count(clipped, 'subject')}."
        )
    if not _is_handful(unlikely := len({i for fit in fits for i in fit.unlikely}), sample):
        notes.warn(
            f"{name}: at some times, {count(unlikely, 'subject')} had almost no probability of "
            "being observed. The estimate there extrapolates from the others, and its band does "
            "not allow for that. Consider a window() that ends earlier."
        )
