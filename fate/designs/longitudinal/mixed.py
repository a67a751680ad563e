"""A mixed model for repeated measures: generalised least squares, with a covariance by REML.

The mean in arm a is `level_a(t) + x' slopes_a(t)`. The likelihood stays right when people leave
because of their earlier values, as long as that mean and the covariance are right.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fate._arrays import Floats, Ints, require_memory, row_products
from fate.designs.longitudinal.basis import EffectiveDf, TimeBasis
from fate.designs.longitudinal.covariance import Covariance
from fate.designs.longitudinal.innovations import Block, Visits, gram, stacked_product
from fate.learners.ols import shrinkage
from fate.nuisance.borrowing import Borrowing

_MOST_STEPS = 25
_TOLERANCE = 1e-3
# Rules of thumb:
_VISITS_FOR_COVARIANCE = 40_000  # a larger study's covariance comes from evenly spaced subjects,
_SUBJECTS_FOR_COVARIANCE = 1000  # unless it has no more subjects than this
_SUBJECTS_PER_EFFECT = 50  # with fewer per random effect in some arm, the arms share a covariance
_RIDGE_IN_VISITS = 0.1  # on polynomial slopes, which a rare level could leave undetermined


@dataclass(frozen=True)
class CovarianceFit:
    by_arm: list[Covariance]
    group: Ints  # arms with the same number share their covariance
    influence: Floats  # n × parameters: psi_s / n, on the covariance of the subject's arm


class MixedModel:
    """`y` has an entry a visit, and `x` (n × p) is centred. `order` sorts the subjects by label."""

    def __init__(
        self,
        visits: Visits,
        y: Floats,
        x: Floats,
        *,
        basis: TimeBasis,
        weights: Floats,
        order: Ints,
        shared: bool,
        borrowing: Borrowing | None = None,
    ) -> None:
        self._borrowing = borrowing
        self.visits, self.y, self.x, self.basis, self.weights = visits, y, x, basis, weights
        self.arms, self.shared = int(visits.arm.max()) + 1, shared
        self.slope_curves = basis.curves @ basis.slopes
        self.levels = levels = basis.curves.shape[1]
        slopes = x.shape[1] * basis.slopes.shape[1]
        self.size = self.arms * levels + slopes * (1 if shared else self.arms)
        require_memory(4.0 * self.size**2, "Use fewer covariates, or dropout='baseline'.")
        self.columns = [  # each arm's coefficients
            np.r_[
                arm * levels + np.arange(levels),
                self.arms * levels + (0 if shared else arm * slopes) + np.arange(slopes),
            ]
            for arm in range(self.arms)
        ]
        times = len(basis.curves)
        arm_and_time = visits.arm[visits.subject] * times + visits.cell
        self._visits_by_time = np.bincount(arm_and_time, None, self.arms * times).reshape(-1, times)
        self.covariance_fit: CovarianceFit | None = None
        self._fit_covariance(self._subsample(order))
        self._fit_mean((block, self.regressors(block)) for block in self.blocks())
        self._curves = self._coefficient_curves()

    def blocks(self, subjects: Ints | None = None, width: int = 0) -> Iterator[Block]:
        """`width` is the most columns that the caller will hold for each visit."""
        batches = self.visits.batches(max(width, len(self.columns[0])), subjects)
        return (self.visits.block(rows, self.covariance) for rows in batches)

    def regressors(self, block: Block) -> Floats:
        """`L⁻¹` times the design matrix of the block's arm: its level, and then its slopes."""
        level = block.innovations(self.basis.curves[block.cell])
        slopes = row_products(self.x[block.rows, None], stacked_product(level, self.basis.slopes))
        return np.concatenate([level, slopes], axis=2)

    def residuals(self, block: Block, regressors: Floats) -> Floats:
        fitted = stacked_product(regressors, self.coefficients[self.columns[block.arm]])
        return block.innovations(self.y[block.entries]) - fitted

    def level(self, arm: int) -> Floats:
        """K: the curve at x = 0."""
        return np.asarray(self._curves[arm, 0])

    def slopes(self, arm: int) -> Floats:
        """p × K: each covariate's coefficient curve."""
        return np.asarray(self._curves[arm, 1:])

    def _coefficient_curves(self) -> Floats:
        """Arms × (1 + p) × K, with the slopes that absent levels borrow."""
        basis, curves = self.basis, np.empty((self.arms, 1 + self.x.shape[1], self.levels))
        for arm, columns in enumerate(self.columns):
            level, slopes = np.split(self.coefficients[columns], [self.levels])
            curves[arm] = np.vstack(
                [level, slopes.reshape(-1, basis.slopes.shape[1]) @ basis.slopes.T]
            )
        if self._borrowing:
            on_grid = np.zeros(self._borrowing.shape)
            for arm in range(self.arms):
                regression, columns = self._place_in_borrowing(arm)
                on_grid[regression][:, columns] = basis.curves @ curves[arm].T
            change = self._borrowing.change(on_grid)
            for arm in range(self.arms):
                regression, columns = self._place_in_borrowing(arm)
                curves[arm] += basis.project(change[regression][:, columns].T)
        return curves

    def _place_in_borrowing(self, arm: int) -> tuple[int, Ints]:
        """The arm's regression, and the places of its level and slopes among the coefficients."""
        slopes = np.arange(self.x.shape[1])
        return (0, np.r_[arm, self.arms + slopes]) if self.shared else (arm, np.r_[0, 1 + slopes])

    def through_borrowing(self, arm: int, in_curves: Floats) -> Floats | float:
        """What borrowing adds to k gradients in the coefficients.

        `in_curves` has those gradients in this arm's level and slopes: (1 + p) × K × k.
        """
        if not self._borrowing:
            return 0
        (regression, columns), k = self._place_in_borrowing(arm), in_curves.shape[2]
        in_change = np.zeros((*self._borrowing.shape, k))
        projection = self.basis.project(np.eye(len(self.basis.curves)))
        in_change[regression][:, columns] = (projection @ in_curves).swapaxes(0, 1)
        gradient = np.zeros((self.size, k))
        for lender, on_grid in enumerate(self._borrowing.gradient(in_change)):
            in_slopes = self.slope_curves.T @ on_grid[:, columns[1:]].swapaxes(0, 1)
            gradient[self.columns[lender][self.levels :]] = in_slopes.reshape(-1, k)
        return gradient

    def leverage(self, block: Block, x: Floats, *, level: bool = True) -> Floats:
        """b × m × m: each subject's block of the hat matrix, or the slopes' part of it."""
        columns = self.columns[block.arm]
        inverse = self.inverse_information[np.ix_(columns, columns)]
        if not level:
            inverse[: self.levels, : self.levels] -= self._level_inverse[block.arm]
        hat = stacked_product(x, inverse) @ x.transpose(0, 2, 1)
        return hat * self.weights[block.rows, None, None]

    def _fit_mean(self, blocks: Iterable[tuple[Block, Floats]]) -> None:
        """Solves the normal equations `X'WX b = X'WY`. Each block comes with its regressors."""
        information, moment = np.zeros((self.size, self.size)), np.zeros(self.size)
        for block, x in blocks:
            columns, weights = self.columns[block.arm], self.weights[block.rows, None]
            information[np.ix_(columns, columns)] += gram(x, weights, x)
            moment[columns] += gram(x, weights, block.innovations(self.y[block.entries]))
        information += self._penalty(information)
        self.inverse_information = np.linalg.inv(information)
        self.coefficients = self.inverse_information @ moment
        levels = (columns[: self.levels] for columns in self.columns)
        self._level_inverse = [np.linalg.inv(information[np.ix_(j, j)]) for j in levels]

    def _penalty(self, information: Floats) -> Floats:
        """Light smoothing for a spline level, and a ridge where a slope has few subjects."""
        basis, on_levels, slope_information, counts = self.basis, [], [], self._visits_by_time
        for columns, seen in zip(self.columns, counts, strict=True):
            level = information[np.ix_(columns[: self.levels], columns[: self.levels])]
            if basis.smooth:
                df = seen.sum() ** 0.5 / 2 + 2  # a rule of thumb
                penalty = EffectiveDf(level, basis.roughness).penalty_for(df)
                on_levels.append(penalty * basis.roughness)
            else:
                # A ridge on a level would compete with that on the slopes. Only a time that the
                # covariance's subsample lacks needs one.
                on_levels.append(np.diag(1.0 * (np.diag(level) == 0)))
            slope_information.append(np.diag(basis.slopes.T @ level @ basis.slopes) + 1e-9)
        if self.shared:
            slope_information, counts = [np.sum(slope_information, 0)], counts.sum(axis=0)[None]
        ridges = np.array(slope_information) * [self._ridge(seen) for seen in counts]
        return np.asarray(block_diag(*on_levels, np.diag(np.tile(ridges, self.x.shape[1]).ravel())))

    def _ridge(self, seen: Ints) -> Floats:
        """The ridge, as a share of a slope's information. `seen` counts each time's visits."""
        if self.basis.smooth or self.slope_curves.shape[1] < len(seen):
            return np.array([_RIDGE_IN_VISITS / seen.sum()])
        levels = self.arms if self.shared else 1
        return shrinkage(np.maximum(seen, 1.0), levels, self.x.shape[1], once=True) + 1e-10

    def _subsample(self, order: Ints) -> Ints:
        """The subjects to whom the covariance is fitted."""
        order = order[self.visits.sizes[order] > 0]
        enough = _VISITS_FOR_COVARIANCE / self.visits.sizes[order].mean()
        per_arm = max(enough, _SUBJECTS_FOR_COVARIANCE) / self.arms
        by_arm = (order[self.visits.arm[order] == arm] for arm in range(self.arms))
        return np.concatenate([rows[:: int(np.ceil(len(rows) / per_arm))] for rows in by_arm])

    def _fit_covariance(self, subjects: Ints) -> None:
        """Alternates the mean's fit with a step for the covariance (Goldstein 1989)."""
        start = Covariance.start(self.basis.effects, self._standard_deviations())
        smallest_arm = np.bincount(self.visits.arm[subjects]).min()
        separate = not self.shared and smallest_arm >= _SUBJECTS_PER_EFFECT * len(start.of_effects)
        group = np.arange(self.arms) if separate else np.zeros(self.arms, int)
        fits, size = [start] * (group.max() + 1), start.of_effects.size + 1
        self.covariance = np.array([start.matrix] * self.arms)
        scores = np.zeros((len(self.x), size))
        for _ in range(_MOST_STEPS):
            blocks = [(block, self.regressors(block)) for block in self.blocks(subjects)]
            self._fit_mean(blocks)
            information = np.zeros((len(fits), size, size))
            for block, x in blocks:
                of_block, scores[block.rows] = self._scoring(fits[group[block.arm]], block, x)
                information[group[block.arm]] += of_block
            for g, matrix in enumerate(information):
                rows = subjects[group[self.visits.arm[subjects]] == g]
                inverse = np.linalg.inv(matrix + np.diag(1e-7 * np.diag(matrix) + 1e-9))
                scores[rows] = scores[rows] @ inverse
                fits[g] = fits[g].stepped(scores[rows].sum(axis=0))
            self.covariance_fit = CovarianceFit([fits[g] for g in group], group, scores)
            previous, self.covariance = self.covariance, np.array([fits[g].matrix for g in group])
            sd = np.sqrt(np.diagonal(previous, axis1=1, axis2=2))
            if (abs(self.covariance - previous) < _TOLERANCE * sd[:, None] * sd[..., None]).all():
                break

    def _scoring(self, covariance: Covariance, block: Block, x: Floats) -> tuple[Floats, Floats]:
        """For REML, `e e'` has the expectation `I - H`, where maximum likelihood would take I."""
        e = self.residuals(block, x)
        expected = block.is_visit[:, None] * np.eye(e.shape[1]) - self.leverage(block, x)
        excess = e[:, :, None] * e[:, None] - expected
        return covariance.scoring(block, excess, self.weights[block.rows])

    def _standard_deviations(self) -> Floats:
        """The outcome's spread about its mean at each time. Pooled visits have one for all."""
        cell, times = self.visits.cell, len(self.basis.curves)
        seen = np.maximum(np.bincount(cell, minlength=times), 1)
        squares = (self.y - (np.bincount(cell, self.y, times) / seen)[cell]) ** 2
        overall = squares.mean() or 1
        if self.basis.smooth:
            return np.full(times, np.sqrt(overall))
        variances = np.bincount(cell, squares, times) / seen
        return np.sqrt(np.where(variances > 1e-16 * overall, variances, overall))
