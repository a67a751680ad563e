"""Draws the treatment again, as the study drew it. Each draw is a sham.

The unit of assignment is the cluster if every cluster was treated whole, and otherwise the subject.
Blocks count as clusters do, and crossed treatments may each have their own unit.

    The study                        Equal propensities    Propensities that vary
    Subjects, or whole clusters      Permutation           IndependentDraws
    Arms that vary within clusters   Permutation, within   ConditionalPermutation
    A series                         CyclicShift           CyclicShift, unless they are known

A numeric treatment is its expected value plus a residual. The residuals are exchangeable, so they
follow the first column. Sampling weights and a survey's strata say how the subjects were sampled,
and not how they were treated, so they stay with their subjects and play no part in the draw.
"""

from collections.abc import Sequence

import numpy as np

from fate._arrays import Floats, Ints, first_rows
from fate._errors import count
from fate.checks.assignment import (
    ConditionalPermutation,
    CyclicShift,
    IndependentDraws,
    Mechanism,
    Permutation,
    SplitPlot,
)
from fate.data.curves.ids import combined
from fate.data.sample.sample import Sample
from fate.data.sample.treatment import Treatment
from fate.engine.fit import Fit
from fate.inference.units import Series, cluster_sums


class Nesting:
    """Everybody, the clusters, any blocks, and the subjects: each inside the last.

    All are numbered in the order of their labels, so that the order of the rows does not matter.
    """

    def __init__(self, sample: Sample) -> None:
        subjects = sample.subjects
        blocks = [subjects.blocks.number] if subjects.blocks else []
        self.levels = [np.zeros(sample.n, int), subjects.cluster, *blocks, np.argsort(sample.order)]

    def depth_of(self, values: Floats | Ints) -> int:
        """The coarsest level at which these values were assigned."""
        return next(
            depth
            for depth, level in enumerate(self.levels)
            if depth and (values == values[first_rows(level)][level]).all()
        )

    def blocks(self, depth: int) -> Ints:
        """The group that each unit at this depth is inside."""
        return self.levels[depth - 1][first_rows(self.levels[depth])]


class Shams:
    """A fit's sham treatments, by number. Each depends only on its number and the fit's seed.

    Attributes
    ----------
    mechanism : Mechanism
    enumerated : bool
        Whether the shams are all the assignments, the observed one among them.
    within_clusters : bool
        Whether the treatment varies within clusters, and so is permuted within them.
    within_blocks : bool
        Whether it varies within blocks too, and so is permuted within those.
    between_clusters : float
        The share of its variance that lies between clusters, which every sham keeps and the
        estimator uses.
    """

    def __init__(self, fit: Fit, shams: int) -> None:
        sample, subjects = fit.sample, fit.sample.subjects
        self._treatment, self._seed = subjects.treatment, fit.plan.seed
        amounts, nesting = subjects.treatment.amounts, Nesting(sample)
        assigned = subjects.treatment.assignment
        depth = nesting.depth_of(assigned if amounts is None else amounts)
        self.within_clusters, self.within_blocks = depth > 1, depth > 2
        self._unit, block = nesting.levels[depth], nesting.blocks(depth)
        first_in_unit = first_rows(self._unit)

        codes, propensity, columns = (
            assigned[first_in_unit],
            None,
            np.eye(assigned.max() + 1)[assigned],
        )
        if amounts is not None:
            expected = fit.expected_amounts if sample.propensity_covariates.names else 0 * amounts
            self._expected = _group_means(expected.reshape(sample.n, -1), self._unit)
            residuals = amounts.reshape(sample.n, -1)[first_in_unit] - self._expected
            self._residuals, codes = np.unique(residuals, axis=0, return_inverse=True)
            codes, columns = codes.ravel(), residuals[self._unit]
        elif (probabilities := _varying_probabilities(fit)) is not None:
            propensity = _group_means(probabilities, self._unit)

        # A shift would part the arms from known propensities, which are not fitted again.
        can_shift = propensity is None or not fit.plan.learners.propensity.is_given
        self.mechanism: Mechanism
        if isinstance(subjects.dependence, Series) and can_shift and not self.within_clusters:
            self.mechanism = CyclicShift(codes, subjects.dependence.times)
        elif propensity is None and (split_plot := _split_plot(subjects.treatment, nesting)):
            self.mechanism, self._unit = split_plot, np.arange(sample.n)
        elif propensity is None:
            self.mechanism = Permutation(codes, block)
        elif self.within_clusters:
            self.mechanism = ConditionalPermutation(codes, block, propensity)
        else:
            self.mechanism = IndependentDraws(propensity)
        self.between_clusters = 0.0
        if self.within_clusters and not subjects.blocks and isinstance(self.mechanism, Permutation):
            cluster_means = _group_means(columns, subjects.cluster)[subjects.cluster]
            self.between_clusters = cluster_means.var(axis=0).sum() / columns.var(axis=0).sum()
        self._assignments = self.mechanism.all_assignments(shams)
        self.enumerated = self._assignments is not None
        self.count = shams if self._assignments is None else len(self._assignments)

    def treatment(self, number: int) -> Treatment:
        if self._assignments is None:
            codes = self.mechanism.draw(np.random.default_rng([self._seed, 5, number]))
        else:
            codes = self._assignments[number]
        if self._treatment.amounts is None:
            return self._treatment.reassigned(codes[self._unit])
        amounts = (self._expected + self._residuals[codes])[self._unit]
        return self._treatment.with_amounts(amounts.reshape(self._treatment.amounts.shape))


def _split_plot(treatment: Treatment, nesting: Nesting) -> SplitPlot | None:
    """The split-plot mechanism; or None if all treatments share a unit, or an arm is empty."""
    by_depth: dict[int, list[Ints]] = {}
    for values in treatment.factor_values().values():
        by_depth.setdefault(nesting.depth_of(values), []).append(values.astype(int))
    if len(by_depth) == 1:
        return None
    codes = {depth: combined(*factors) for depth, factors in by_depth.items()}
    arm = np.full([each.max() + 1 for each in codes.values()], -1)
    arm[tuple(codes.values())] = treatment.arm
    parts = []
    for depth, each in codes.items():
        unit = nesting.levels[depth]
        parts.append((Permutation(each[first_rows(unit)], nesting.blocks(depth)), unit))
    return SplitPlot(parts, arm) if arm.min() >= 0 else None


def _varying_probabilities(fit: Fit) -> Floats | None:
    """Each subject's probability of each assignment, unless all subjects have the same."""
    if not (learner := fit.plan.learners.propensity):
        return fit.first[0].assignment_probabilities()
    if learner.is_given:
        return fit.propensity if np.ptp(learner.values, axis=0).max() > 1e-12 else None
    return fit.propensity if fit.sample.propensity_covariates.names else None


def _group_means(values: Floats, group: Ints) -> Floats:
    return np.asarray(cluster_sums(values, group) / np.bincount(group)[:, None])


def _is_known(fit: Fit) -> bool:
    return bool(fit.plan.learners.propensity.is_given)


def has_fitted_model(fit: Fit) -> bool:
    """Whether the shams come from a model of the treatment, given covariates."""
    if fit.sample.subjects.treatment.amounts is not None:
        return bool(fit.sample.propensity_covariates.names)
    return not _is_known(fit) and _varying_probabilities(fit) is not None


def _counted(number: int, noun: str, columns: Sequence[str]) -> str:
    return f"the {count(number, noun)}" + (f" ({', '.join(columns)})" if columns else "")


def groups_text(fit: Fit, *, finest: bool = False) -> str:
    """The clusters, as in "the 12 clusters (site)"; or the blocks, if they are asked for."""
    subjects = fit.sample.subjects
    if isinstance(subjects.dependence, Series):
        return _counted(subjects.clusters, "time", subjects.columns["serial"])
    if subjects.blocks and (finest or "cluster" not in subjects.columns):
        return _counted(len(subjects.blocks.labels), "unit", subjects.blocks.columns)
    return _counted(subjects.clusters, "cluster", subjects.columns.get("cluster", ()))


def mechanism_text(fit: Fit, shams: Shams) -> str:
    """How the shams were drawn, in words."""
    sample, name = fit.sample, fit.sample.subjects.treatment.name
    covariates = ", ".join(term.label for term in sample.propensity_covariates.columns_by_term())
    if by_model := fit.first[0].describe().covariates:  # the treatment's model comes last
        covariates = by_model[-1]
    propensity = "the known propensity" if _is_known(fit) else f"its propensity given {covariates}"
    has_residuals = covariates and sample.subjects.treatment.amounts is not None
    moved = f"{name}'s residuals on {covariates}," if has_residuals else f"{name},"
    units = f"the {count(sample.n, 'subject')}"
    if sample.subjects.clusters < sample.n:
        units = f"{groups_text(fit)}, kept whole"
    if isinstance(shams.mechanism, CyclicShift):
        return f"{moved} shifted cyclically along {groups_text(fit)}"
    if isinstance(shams.mechanism, IndependentDraws):
        return f"{moved} drawn from {propensity}, for each of {units}"
    if isinstance(shams.mechanism, ConditionalPermutation):
        return f"{moved} permuted within {groups_text(fit)}, with odds from {propensity}"
    if isinstance(shams.mechanism, SplitPlot):
        where = groups_text(fit, finest=shams.within_blocks)
        return (
            f"each treatment of {name}, permuted within {where} if it varies there, else among them"
        )
    if shams.within_clusters:
        return f"{moved} permuted within {groups_text(fit, finest=shams.within_blocks)}"
    return f"{moved} permuted among {units}"
