"""Levels of a covariate that nobody is observed with at some time, as when a region skips a wave.

That time's regression then cannot predict their subjects: its coefficients can move along the null
space of the observed rows without changing any residual. `borrowing.py` chooses where they go.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from fate._arrays import Floats, Ints, Mask, columns_by_pattern
from fate._errors import listing
from fate._numbers import level_text
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.formula.matrix import DesignMatrix
from fate.learners.ols import gram_matrices

_ROUNDING = 1e-10  # a numerical tolerance, for a mean square of standardised columns
_FIRST_LOOK = 1000  # about so many subjects usually show that nothing is absent


@dataclass(frozen=True)
class Absence:
    """Some subjects of one regression, whom those observed at these times say nothing about."""

    regression: int  # the arm; or 0, if the arms share their slopes
    times: Ints  # positions on the grid
    subjects: Ints
    null_space: Floats  # the regression's coefficients × the directions that they are free in


@dataclass(frozen=True)
class AbsentLevels:
    """A regression's coefficients are its intercepts, and then the slopes of `covariates.basis`."""

    covariates: DesignMatrix
    shared: bool  # if so, there is one regression with an intercept for each arm
    arms: int
    times: int
    absences: list[Absence]

    @classmethod
    def find(
        cls, covariates: DesignMatrix, arm: Ints, panel: Panel, *, shared: bool
    ) -> AbsentLevels | None:
        if panel.complete or not covariates.names:
            return None
        arms, times, absences = int(arm.max()) + 1, len(panel.grid), list[Absence]()
        x, regression = covariates.basis, arm
        if shared:
            x, regression = np.hstack([np.eye(arms)[arm], x[:, 1:]]), np.zeros_like(arm)
        for number in range(regression.max() + 1):
            members = np.flatnonzero(regression == number)
            for at, directions in _null_spaces(x, members, panel.informative):
                unpredicted = members[np.square(x[members] @ directions).sum(axis=1) > _ROUNDING]
                at = at if panel.informative.shape[1] > 1 else np.arange(times)
                absences.append(Absence(number, at, unpredicted, directions))
        if not any(len(panel.reported_among(each.times)) for each in absences):
            return None
        return cls(covariates, shared, arms, times, absences)

    @property
    def mask(self) -> Mask:
        """n × T: who belongs to a level that is absent at each time."""
        absent = np.zeros((len(self.covariates.basis), self.times), dtype=bool)
        for each in self.absences:
            absent[np.ix_(each.subjects, each.times)] = True
        return absent

    def warning(self, sample: Sample, panel: Panel, *, borrowed: bool) -> str:
        if not borrowed:
            remedy = (
                "Nothing in this fit stands in for those subjects, so the estimate there is "
                "biased if they differ from the rest. Fit again without them, or without those "
                "times, and compare."
            )
        elif self.times > 1:
            remedy = (
                "The outcome model borrows that slope from the other times, and the band takes it "
                "to hold there too."
            )
        else:
            remedy = (
                "The outcome model takes that slope from any other arm that has it, and otherwise "
                "predicts those subjects to be like the rest."
            )
        return f"{panel.name}: nobody is observed with {self._listing(sample, panel)}. {remedy}"

    def _listing(self, sample: Sample, panel: Panel) -> str:
        """Names each level, with its times and arms."""
        times_by_arm: dict[str, dict[int, set[int]]] = {}
        for each in self.absences:
            for level in self._names(each, sample.arm):
                times = times_by_arm.setdefault(level, {}).setdefault(each.regression, set())
                times.update(panel.reported_among(each.times).tolist())
        clauses = []
        for level, by_arm in times_by_arm.items():
            in_all_arms = set.intersection(*by_arm.values())
            if not self.shared and len(by_arm) < self.arms:
                in_all_arms = set()
            if in_all_arms:
                clauses.append(f"{level}{_times_text(panel, in_all_arms)}")
            clauses += [
                f"{level} in arm {sample.subjects.levels[arm]!r}{_times_text(panel, others)}"
                for arm, times in by_arm.items()
                if (others := times - in_all_arms)
            ]
        more = f"; and {len(clauses) - 4:,} more" if len(clauses) > 4 else ""
        return "; ".join(clauses[:4]) + more

    def _names(self, absence: Absence, arm: Ints) -> list[str]:
        """The factors' levels that it holds whole, or else the terms that single it out."""
        in_regression = self.shared | (arm == absence.regression)
        is_absent = np.isin(np.arange(len(arm)), absence.subjects)
        names = []
        for label, factor in self.covariates.factors.items():
            others = factor.codes[in_regression & ~is_absent]
            for code in np.setdiff1d(factor.codes[is_absent], others):
                names.append(f"{label} = {level_text(factor.categories[code], quote=True)}")
        if names:
            return names
        covariates = self.covariates
        slopes = covariates.unscale[1:, 1:] @ absence.null_space[-len(covariates.names) :]
        sizes = np.square(slopes).sum(axis=1) * covariates.matrix.var(axis=0)
        terms = dict.fromkeys(covariates.terms[j].label for j in np.flatnonzero(sizes > _ROUNDING))
        return [f"certain values of {listing(terms, quote=False)}"]


def _null_spaces(x: Floats, members: Ints, observed: Mask) -> Iterator[tuple[Ints, Floats]]:
    """Times, and the directions that the members' rows span but those observed then do not."""
    times = np.arange(observed.shape[1])
    if len(members) > 2 * _FIRST_LOOK:
        some = members[:: len(members) // _FIRST_LOOK]
        times = times[_ranks(x[some], observed[some]) < x.shape[1]]
    if not len(times):
        return
    x, observed = x[members], observed[members]
    squares, directions = np.linalg.eigh(x.T @ x / len(x))
    never_spanned = directions[:, squares <= _ROUNDING]
    ranks = _ranks(x, observed[:, times])
    # With no more subjects than that rank, it is their number that is lacking, and no level.
    lacks_level = ranks < np.minimum(x.shape[1] - never_spanned.shape[1], observed.sum(0)[times])
    for at in columns_by_pattern(observed, times[lacks_level]):
        seen = x[observed[:, at[0]]]
        squares, directions = np.linalg.eigh(seen.T @ seen / len(x))
        free = directions[:, squares <= _ROUNDING]
        yield at, free @ null_space(never_spanned.T @ free) if never_spanned.size else free


def _ranks(x: Floats, observed: Mask) -> Ints:
    """The rank of the observed rows at each time."""
    return np.count_nonzero(
        np.linalg.eigvalsh(gram_matrices(x, observed) / len(x)) > _ROUNDING, axis=1
    )


def _times_text(panel: Panel, positions: set[int]) -> str:
    """These positions among the reported times in words, such as " at year 1984"."""
    if panel.axis.dimensions == 0:
        return ""
    if panel.axis.dimensions == 2:
        return f" at {len(positions):,} of the points"
    return f" at {panel.axis.runs_text(panel.times, np.array(sorted(positions)))}"
