"""One outcome's comparison within units."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fate._arrays import Floats, Mask, blocks, first_rows, zero_filled
from fate._errors import FateError, count, listing
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.data.sample.treatment import Contrast
from fate.designs.within.strata import BlockMeans, Strata, block_of, split_by_stratum
from fate.engine.protocol import Description, Fitted, Nuisances
from fate.inference.linear import AsymptoticallyLinear
from fate.nuisance.projection import Projection

_BLOCK_CELLS = 2**20


class WithinFit(Fitted[Panel]):
    averages_scores = False
    why_undetermined = (
        "too few units have each of the arms, or the covariates leave the treatment nothing to "
        "vary by"
    )
    advice_if_undetermined = (
        "A comparison needs two units that have both its arms at the same times, so count time "
        "from the start of each recording. To compare different units, use cluster= for within=."
    )

    def estimate(
        self, contrast: Contrast, projection: Projection
    ) -> Iterator[Sequence[AsymptoticallyLinear]]:
        sample, panel = self.split.sample, self.outcome
        if projection.checksum is not None:
            _check_traits(sample, projection.terms)
        # statsmodels factors the regressors again for each block, so it has more times than those.
        regressors = sample.outcome_covariates.basis.shape[1] + sample.arms * projection.size
        cells = max(_BLOCK_CELLS, 2 * regressors * sample.n)
        for same_gaps in panel.runs_with_the_same_gaps():
            observed, run = panel.observed[:, same_gaps.start], panel.values[:, same_gaps]
            strata = Strata(sample, projection.terms, observed)
            for times in blocks(run.shape[1], sample.n, cells):
                y = np.ascontiguousarray(run[:, times])
                y = y if observed.all() else zero_filled(y)
                yield strata.estimate(y, contrast, self.variance)

    def nuisances(self) -> Nuisances:
        adjusted = self.split.sample.adjusted
        return Nuisances({"outcome": self.split.plan.learners.outcome} if adjusted else {})

    def regression_rows(self, observed: Mask) -> tuple[Floats, Callable[[Floats], Floats]]:
        means = BlockMeans(self.split.sample, observed)
        return means.weights, means.demeaned

    def expected_amounts(self) -> Floats | None:
        """The unit's mean, and what the covariates predict about it."""
        sample = self.split.sample
        if (amounts := sample.subjects.treatment.amounts) is None:
            return None
        means = BlockMeans(sample, np.ones(sample.n, bool))
        columns = np.column_stack([amounts, sample.outcome_covariates.basis])
        demeaned = means.demeaned(columns)
        if not _treatments_by_stratum(sample)[0]:
            demeaned = columns
        slopes = np.linalg.lstsq(demeaned[:, 1:], demeaned[:, 0], rcond=1e-9)[0]
        return np.asarray(amounts - demeaned[:, 0] + demeaned[:, 1:] @ slopes)

    def describe(self) -> Description:
        sample, treatment = self.split.sample, self.split.sample.subjects.treatment
        within, between = _treatments_by_stratum(sample)
        estimator = {"Estimator": "least squares"}
        for name, factors in (("Within units", within), ("Between units", between)):
            if factors:
                estimator[name] = ", ".join(factors)
        is_slope = treatment.amounts is not None and len(treatment.contrasts()) == 1
        return Description(
            estimator=estimator,
            models={"outcome": "OLS"} if sample.adjusted else {},
            standard_errors="CR2",
            effect="Variance-weighted slope" if is_slope else "Treatment effect",
            missing_given=["the unit"],
            notes=[*_notes_on_lacking_arms(sample), *_notes_on_covariates(sample)],
            has_folds=False,
        )


def _varies_within_blocks(sample: Sample, columns: Floats) -> bool:
    first = first_rows(block_of(sample))
    tolerance = 1e-9 * np.abs(columns).max(axis=0)
    return bool((np.abs(columns - columns[first][block_of(sample)]) > tolerance).any())


def _check_traits(sample: Sample, terms: Floats) -> None:
    if _varies_within_blocks(sample, terms):
        raise FateError(
            "With within=, by() and project() take a trait of the unit, and this varies between a "
            "unit's recordings. Cross it with the treatment, as in 'Y ~ A * B', or use its mean "
            "in each unit."
        )


def _treatments_by_stratum(sample: Sample) -> tuple[list[str], list[str]]:
    """The names of those that vary within some unit, and of those that do not."""
    within, between = list[str](), list[str]()
    for name, values in sample.subjects.treatment.factor_values().items():
        (within if _varies_within_blocks(sample, values[:, None]) else between).append(name)
    return within, between


def _notes_on_lacking_arms(sample: Sample) -> list[str]:
    """Counts the units that lack an arm which others like them have."""
    block, treatment = block_of(sample), sample.subjects.treatment
    if treatment.amounts is not None:
        has_one = np.bincount(np.unique([block, treatment.amounts], axis=1)[0].astype(int)) == 1
        is_mixed = 0 < has_one.sum() < len(has_one)
        text = f"{treatment.name} does not vary in {count(has_one.sum(), 'unit')}"
        return [f"{text}, which adds nothing to its effect."] if is_mixed else []
    # Two arms are linked if a chain of units joins them. Their rows here are then the same.
    constant = split_by_stratum(sample, treatment.regressors)[1]
    linked = constant @ constant.T > 1e-6
    has_arm = np.zeros((block.max() + 1, sample.arms), dtype=bool)
    has_arm[block, sample.arm] = True
    notes = []
    if (lacking := (has_arm @ linked & ~has_arm).any(axis=1)).any():
        notes.append(
            f"Units with no recording in some arm: {lacking.sum():,} of {len(lacking):,}. "
            "Such a unit compares the arms that it has, and with one arm adds only to the means."
        )
    within, between = _treatments_by_stratum(sample)
    groups = np.unique(linked, axis=0)
    if within and not between and len(groups) > 1:
        levels = np.array(list(map(str, treatment.levels)))
        sets = listing((f"({', '.join(levels[group])})" for group in groups[::-1]), quote=False)
        notes.append(
            f"No unit has arms from two of the sets {sets}, so those are compared between the "
            "units' means."
        )
    return notes


def _notes_on_covariates(sample: Sample) -> list[str]:
    covariates, notes = sample.outcome_covariates, []
    by_term = covariates.columns_by_term()
    constant = [
        term.label
        for term, columns in by_term.items()
        if not _varies_within_blocks(sample, covariates.matrix[:, columns])
    ]
    compares_blocks = split_by_stratum(sample, sample.subjects.treatment.regressors)[1].shape[1] > 1
    if constant and not compares_blocks:
        notes.append(
            f"{listing(constant)}: constant within units, so the units' own levels already hold it."
        )
    if len(constant) < len(by_term) or (by_term and compares_blocks):
        notes.append(
            "Covariates are adjusted for linearly, with no propensity. Unless the treatment was "
            "randomised, that model must be right."
        )
    return notes
