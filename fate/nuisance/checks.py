"""Whether the data can support the request, and what the user should doubt if it can."""

from __future__ import annotations

from collections.abc import Sequence
from math import comb

import numpy as np

from fate._arrays import Floats, Ints, Mask
from fate._errors import FateError, Notes, count, listing
from fate._options import LEARNERS_FOLDS, Options, is_word, unused_option
from fate.data.sample.sample import Sample
from fate.formula.matrix import DesignMatrix
from fate.learners.logit import Classes
from fate.learners.ols import LeastSquares
from fate.learners.protocols import Folds
from fate.learners.resolve import Learners, is_flexible
from fate.learners.supplied import Known, Supplied
from fate.nuisance.folds import cell_sizes
from fate.nuisance.missingness import Factor

_EXTREME = 1 / 20  # a propensity below this multiple of the arm's share is near zero


def _models_attendance(sample: Sample) -> bool:
    return any(panel.pooled or not panel.complete for panel in sample.panels)


def needs_folds(sample: Sample, learners: Learners) -> bool:
    """Whether any model is fitted to covariates."""
    gaps = _models_attendance(sample)
    weighting = (
        (sample.arms > 1 or bool(sample.dose)) and not isinstance(learners.propensity, Known)
    ) or (gaps and not isinstance(learners.dropout, Known))
    return (
        bool(sample.outcome_covariates.names) and not isinstance(learners.outcome, Supplied)
    ) or (bool(sample.propensity_covariates.names) and weighting)


def check_options(sample: Sample, options: Options, learners: Learners, folded: bool) -> None:
    """Refuse options that have no valid statistics together, or that would do nothing."""
    gaps = _models_attendance(sample)
    history = options.dropout == "history"
    if sample.arms == 1 and not sample.dose:
        if options.estimand != "ate":
            raise unused_option("estimand=", "the formula has no treatment")
        if not is_word(options.propensity_model, "logit"):
            raise unused_option(
                "propensity_model=", "with no treatment, dropout_model takes its place"
            )
    if sample.arms > 2 and options.estimand != "ate":
        raise FateError(
            f"estimand={options.estimand!r} is defined for two arms, and there are {sample.arms}. "
            "Use 'ate', or keep two arms of the data."
        )
    if not gaps and history:
        raise unused_option("dropout='history'", "no outcome value is missing")
    if not gaps and not is_word(options.dropout_model, "logit") and options.estimator != "or":
        raise unused_option("dropout_model=", "no outcome value is missing")
    if history and all(len(panel.grid) == 1 for panel in sample.panels):
        raise unused_option("dropout='history'", "a single value has no history")
    if history and isinstance(learners.dropout, Known) and options.estimator != "or":
        raise FateError(
            "Under dropout='history' the chance of staying changes with each wave's outcomes, so "
            "one known number a subject cannot stand for it. Pass a model, or use 'baseline'."
        )
    estimated = (sample.arms > 1 and not isinstance(learners.propensity, Known)) or (
        gaps and not isinstance(learners.dropout, Known)
    )
    if (
        (sample.dose or not estimated)
        and options.estimator != "or"
        and options.clip not in ("auto", 0)
    ):
        raise unused_option(
            "clip=", "no probability is estimated, and known ones are never clipped"
        )
    if not isinstance(options.clip, str) and options.clip * sample.arms >= 1:
        raise FateError(f"clip={options.clip} is too high for {sample.arms} arms' probabilities.")
    for option, learner, design, used in (
        ("outcome_model=", learners.outcome, sample.outcome_covariates, options.estimator != "ipw"),
        (
            "propensity_model=",
            learners.propensity,
            sample.propensity_covariates,
            options.estimator != "or",
        ),
    ):
        if used and is_flexible(learner) and not design.names:
            raise unused_option(option, "the formula gives that model no covariates")
    if not folded and (options.fold_labels or options.folds not in (1, LEARNERS_FOLDS, "auto")):
        raise unused_option(
            "folds=", "no model is fitted to covariates, so nothing is cross-fitted"
        )
    if options.repeats > 1 and (not folded or options.fold_labels or options.folds == 1):
        raise unused_option("repeats=", "there is no random split into folds to repeat")


def check_sizes(
    sample: Sample, options: Options, learners: Learners, folds: int, *, once: bool
) -> None:
    units = sample.units
    clusters = np.array([units.clusters_among(sample.arm == arm) for arm in range(sample.arms)])
    fewest, level = clusters.min(), units.levels[clusters.argmin()]
    noun = "cluster" if units.clusters < sample.n else "subject"
    if fewest < max(folds, 2):
        way_out = f"Use folds={fewest} or fewer." if fewest > 1 else "A variance needs two."
        if noun == "cluster":
            way_out += " If clusters are numbered within strata, combine the two labels."
        raise FateError(
            f"Arm {level!r} has {count(fewest, noun)}, too few for {count(folds, 'fold')} "
            f"(subjects: {sample.describe_sizes()}). {way_out}"
        )
    if not isinstance(learners.outcome, LeastSquares) or options.estimator == "ipw":
        return
    slopes = len(sample.outcome_covariates.names)
    sizes = np.array([np.bincount(sample.arm, p.observed.any(axis=1)) for p in sample.panels])
    together = int(sizes.sum(axis=1).min())
    if together <= sample.arms + slopes and (once or learners.outcome.shared):
        raise FateError(
            f"The outcome model has {count(sample.arms + slopes, 'column')} even if the arms share "
            f"their slopes, and only {count(together, 'subject')} have an outcome "
            f"({sample.describe_sizes()}). Use fewer covariates."
        )
    if sizes.min() <= slopes + 1 and not (once or learners.outcome.shared):
        raise FateError(
            f"Each arm's OLS has {count(slopes + 1, 'column')}, and an arm has only "
            f"{count(int(sizes.min()), 'subject')} with an outcome ({sample.describe_sizes()}). "
            "Use fewer covariates, outcome_model='ancova' or 'ridge', or estimator='ipw'."
        )


def refuse_separation(sample: Sample) -> None:
    """Raise if the covariates determine who is in some arm, naming a smallest set that does."""
    design = sample.propensity_covariates
    if _separable_by_chance(sample, design) or not _determines(sample, design):
        return
    for term in reversed(design.columns_by_term()):
        if (smaller := design.without([term])).names and _determines(sample, smaller):
            design = smaller
    raise FateError(
        f"There is no overlap: the treatment {sample.units.treatment!r} is determined by "
        f"{listing((term.label for term in design.columns_by_term()), 8)}, so no subject has a "
        f"counterpart in another arm ({sample.describe_sizes()}). Take out what is a consequence "
        "or a copy of the treatment, or use fewer covariates; if those truly decide it, the effect "
        "cannot be estimated by adjustment."
    )


def _separable_by_chance(sample: Sample, design: DesignMatrix) -> bool:
    """Whether so many covariates split one in a thousand randomised studies of this size.

    Cover (1965) counts the ways in which a plane can split n points.
    """
    n, columns = sample.units.clusters, len(design.names)
    fewest = min(sample.units.clusters_among(sample.arm == arm) for arm in range(sample.arms))
    if fewest == n:  # every cluster holds every arm
        n, fewest = sample.n, sample.sizes.min()
    if n > 200 or columns >= n - 1:
        return False
    return 2000 * sum(comb(n - 1, k) for k in range(columns + 1)) > comb(n, fewest)


def _determines(sample: Sample, design: DesignMatrix) -> bool:
    shares = np.eye(sample.arms)[sample.arm]
    chances = Classes("logit", shares, design.basis, sample.weights).limiting_probabilities()
    certain = chances[np.arange(sample.n), sample.arm] > 0.999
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
        thin = ((cells > 0).sum(axis=0) < min(2, folds.count)).any(axis=1)
        for j in np.flatnonzero(thin | (cells.sum(axis=(0, 2)) == 1)):
            level = factor.categories[j]
            shown = f"{level:g}" if isinstance(level, float) else listing([level])
            sparse.append(f"{label} = {shown} ({' + '.join(map(str, cells[:, j].sum(axis=0)))})")
    if sparse:
        where = "an arm" + ", or from its training folds" * (folds.count > 1)
        notes.warn(
            f"Some levels are absent from {where} (subjects by arm): "
            f"{listing(sparse, 6, quote=False)}. The models extrapolate to them. Merge rare "
            "levels, or leave their subjects out."
        )
    elif separated:
        notes.warn(
            f"The covariates separate the arms{' in a training fold' * (folds.count > 1)}, so the "
            "propensity model was fitted with a weak penalty. In a trial, give the known chance "
            "as propensity_model=; otherwise use fewer covariates, or check fit.diagnostics()."
        )


def note_overlap(
    sample: Sample,
    options: Options,
    propensity: Floats,
    clipped: Mask,
    floors: Floats,
    notes: Notes,
) -> None:
    limits = np.maximum(np.minimum(_EXTREME * sample.shares, 0.01), floors)
    extreme = propensity < limits
    if sample.arms == 2:
        extreme &= [options.estimand in ("ate", "att"), options.estimand in ("ate", "atc")]
    near = extreme.sum(axis=0)
    done = f"{clipped.sum():,} clipped" if clipped.any() else "none clipped"
    # A handful is no alarm, unless one of them is in the unlikely arm and gets the huge weight.
    if _handful(near.sum(), sample) and not extreme[np.arange(sample.n), sample.arm].any():
        if clipped.any():
            notes.add(f"The propensity was clipped for {count(clipped.sum(), 'subject')}.")
        return
    if sample.arms > 2:
        where = f"{count(near.sum(), 'propensity value')} are near 0"
        advice = "Consider leaving out subjects who could hardly have been in every arm."
    else:
        sides = [f"{near[1]:,} near 0 (under {limits[1]:.2g})"] * bool(near[1])
        sides += [f"{near[0]:,} near 1 (over {1 - limits[0]:.3g})"] * bool(near[0])
        where = f"of the propensities, {' and '.join(sides)}"
        supported = (
            "overlap" if near.all() or options.estimand != "ate" else "att" if near[1] else "atc"
        )
        advice = f"The data support estimand='{supported}' better."
    notes.warn(
        f"Weak overlap: {where}; {done}. The estimate leans on the outcome model there, and the "
        f"band may be too narrow. {advice}"
    )


def note_known_propensity(sample: Sample, propensity: Floats, notes: Notes) -> None:
    """Warn if the arms' sizes are far from what the known probabilities promise."""
    excess = (np.eye(sample.arms)[sample.arm] - propensity) * sample.weights[:, None]
    for arm in reversed(range(sample.arms)):
        by_cluster = np.bincount(sample.units.cluster, excess[:, arm])
        if abs(by_cluster.sum()) > 4 * np.linalg.norm(by_cluster):
            notes.warn(
                f"The known propensities put {sample.weights @ propensity[:, arm] / sample.n:.0%} "
                f"of subjects in arm {sample.units.levels[arm]!r}, but {sample.shares[arm]:.0%} "
                "are. Check that they are for the right arm."
            )
            return


def _handful(subjects: int, sample: Sample) -> bool:
    return subjects < max(5, 0.01 * sample.n)


def note_stayers(sample: Sample, name: str, staying: Floats, subject: Ints, notes: Notes) -> None:
    """`staying` is each visit's weight for having stayed, and `subject` whose visit it is."""
    heavy = staying > np.maximum(4, sample.sizes[sample.arm[subject]] / 10)
    if len(found := np.unique(subject[heavy])):
        notes.add(
            f"{name}: {count(len(found), 'subject')} ({listing(sample.units.labels[found], 3)}) "
            f"stayed against the odds, with a weight of up to {staying.max():.0f}. That widens the "
            "late band. estimator='or' uses no weights, but needs the mixed model to be right."
        )


def note_attendance(sample: Sample, name: str, factors: Sequence[Factor], notes: Notes) -> None:
    if clipped := len({i for factor in factors for i in factor.clipped}):
        notes.add(
            f"{name}: the chance of being observed was clipped for {count(clipped, 'subject')}."
        )
    if not _handful(unlikely := len({i for f in factors for i in f.unlikely}), sample):
        notes.warn(
            f"{name}: at some times, {count(unlikely, 'subject')} had almost no chance of being "
            "observed. The estimate there extrapolates from the others, and its band does not "
            "allow for that. Consider a window() that ends earlier."
        )


def history_predicts_leaving(sample: Sample, values: Floats, observed: Mask) -> bool:
    """Whether those about to leave differ in their last value, given the covariates and arm."""
    known = np.column_stack(
        [sample.propensity_covariates.basis, sample.arm[:, None] == np.arange(1, sample.arms)]
    )
    last_seen = observed.shape[1] - 1 - observed[:, ::-1].argmax(axis=1)
    score = np.zeros(sample.n)
    for wave in range(observed.shape[1] - 1):
        rows = np.flatnonzero(observed[:, wave])
        pair = np.column_stack([values[rows, wave], last_seen[rows] == wave])
        if pair[:, 1].any() and np.ptp(pair[:, 0]) > 0:
            spread = pair[:, 0].std()
            pair -= known[rows] @ np.linalg.lstsq(known[rows], pair, rcond=None)[0]
            if pair[:, 0].std() > 1e-8 * spread:
                score[rows] += pair[:, 0] * pair[:, 1] / pair[:, 0].std()
    return bool(abs(score.sum()) > 3 * np.linalg.norm(np.bincount(sample.units.cluster, score)))
