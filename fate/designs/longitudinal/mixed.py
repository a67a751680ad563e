"""A mixed model for repeated measures: generalised least squares, with a covariance by REML.

The mean in arm a is `level_a(t) + x' slopes_a(t)`. The likelihood stays right when people leave
because of their earlier values, as long as that mean and the covariance are right.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from fate._arrays import Floats, Ints, require_memory, row_products
from fate.designs.longitudinal.basis import TimeBasis
from fate.designs.longitudinal.covariance import Covariance
from fate.designs.longitudinal.innovations import Block, Visits, gram
from fate.designs.longitudinal.splines import Spectrum
from fate.learners.ols import shrinkage

_MOST_STEPS = 25
_TOLERANCE = 1e-3
_VISITS_FOR_COVARIANCE = 40_000  # a larger study's comes from evenly spaced subjects
_SUBJECTS_PER_EFFECT = 50  # with fewer in some arm, the arms share one covariance


@dataclass(frozen=True)
class Spread:
    """The fitted covariances, and how each subject moves their own arm's."""

    by_arm: list[Covariance]
    group: Ints  # arms with one number share theirs
    influence: Floats  # n × parameters


class MixedModel:
    """`y` has an entry a visit, and `x` (n × p) is centred. `order` sorts the subjects by label."""

    def __init__(
        self,
        visits: Visits,
        y: Floats,
        x: Floats,
        *,
        shapes: TimeBasis,
        weights: Floats,
        order: Ints,
        shared: bool,
    ) -> None:
        self.visits, self.y, self.x, self.shapes, self.weights = visits, y, x, shapes, weights
        self.arms, self.shared = int(visits.arm.max()) + 1, shared
        self.slope_curves = shapes.curves @ shapes.slopes
        self.levels = levels = shapes.curves.shape[1]
        slopes = x.shape[1] * shapes.slopes.shape[1]
        self.size = self.arms * levels + slopes * (1 if shared else self.arms)
        require_memory(4.0 * self.size**2, "Use fewer covariates, or dropout='baseline'.")
        self.columns = [  # each arm's coefficients
            np.r_[
                arm * levels + np.arange(levels),
                self.arms * levels + arm * slopes * (not shared) + np.arange(slopes),
            ]
            for arm in range(self.arms)
        ]
        self.spread: Spread | None = None
        self._fit_covariance(self._some(order))
        self._fit_mean(self.blocks())

    def blocks(self, who: Ints | None = None, width: int = 0) -> Iterator[Block]:
        return self.visits.blocks(self.covariance, max(width, len(self.columns[0])), who)

    def design(self, block: Block) -> Floats:
        """The innovations of the columns of the block's own arm."""
        level = block.innovations(self.shapes.curves[block.cell])
        return np.concatenate([level, self.slope_design(block, self.x)], axis=2)

    def slope_design(self, block: Block, x: Floats) -> Floats:
        return row_products(x[block.rows, None], block.innovations(self.slope_curves[block.cell]))

    def residuals(self, block: Block, design: Floats) -> Floats:
        fitted = design @ self.coefficients[self.columns[block.arm]]
        return block.innovations(self.y[block.at]) - fitted

    def level(self, arm: int) -> Floats:
        """K: the curve at x = 0."""
        return self.coefficients[self.columns[arm][: self.levels]]

    def slopes(self, arm: int) -> Floats:
        """p × K: each covariate's coefficient curve."""
        own = self.coefficients[self.columns[arm][self.levels :]]
        return own.reshape(-1, self.shapes.slopes.shape[1]) @ self.shapes.slopes.T

    def leverage(self, block: Block, design: Floats, *, level: bool = True) -> Floats:
        """b × m × m: each subject's own block of the hat matrix, or the slopes' part of it."""
        inverse = self.inverse[np.ix_(*2 * [self.columns[block.arm]])]
        if not level:
            inverse[: self.levels, : self.levels] -= self._level_inverse[block.arm]
        return design @ inverse @ design.transpose(0, 2, 1) * self.weights[block.rows, None, None]

    def _fit_mean(self, blocks: Iterator[Block] | list[Block]) -> list[Floats]:
        """Returns the designs of a list of blocks, which the covariance's step reads again."""
        information, moment, designs = np.zeros((self.size, self.size)), np.zeros(self.size), []
        for block in blocks:
            own, design = self.columns[block.arm], self.design(block)
            weights = self.weights[block.rows, None]
            information[np.ix_(own, own)] += gram(design, weights, design)
            moment[own] += gram(design, weights, block.innovations(self.y[block.at]))
            designs += [design] * isinstance(blocks, list)
        information += self._penalty(information)
        self.inverse = np.linalg.inv(information)
        self.coefficients = self.inverse @ moment
        levels = (own[: self.levels] for own in self.columns)
        self._level_inverse = [np.linalg.inv(information[np.ix_(own, own)]) for own in levels]
        return designs

    def _penalty(self, information: Floats) -> Floats:
        """Little smoothing for the levels, and a ridge where a slope has few subjects."""
        levels, ridges = [], []
        for arm, own in enumerate(self.columns):
            level = information[np.ix_(*2 * [own[: self.levels]])]
            seen = self.visits.cell[self.visits.arm[self.visits.subject] == arm]
            levels.append(1e-10 * np.diag(np.diag(level) + np.diag(level).min(initial=1)))
            if self.shapes.smooth:
                penalty = Spectrum(level, self.shapes.roughness).penalty_for(
                    len(seen) ** 0.5 / 2 + 2
                )
                levels[-1] = penalty * self.shapes.roughness
            sizes = np.diag(self.shapes.slopes.T @ level @ self.shapes.slopes)
            ridges.append((sizes + 1e-9, np.bincount(seen, minlength=len(self.slope_curves))))
        if self.shared:
            ridges = [tuple(map(sum, zip(*ridges, strict=True)))]  # type: ignore[list-item]
        slopes = [np.diag(np.tile(s * self._ridge(seen), self.x.shape[1])) for s, seen in ridges]
        return np.asarray(block_diag(*levels, *[own for own in slopes if own.size]))

    def _ridge(self, seen: Ints) -> Floats | float:
        """As a share of the information on a slope. `seen` counts the visits at each time."""
        if self.shapes.smooth or self.slope_curves.shape[1] < len(seen):
            return float(0.1 / seen.sum())  # keeps a rare level's polynomial finite
        levels = self.arms if self.shared else 1
        return shrinkage(np.maximum(seen, 1.0), levels, self.x.shape[1], once=True) + 1e-10

    def _some(self, order: Ints) -> Ints:
        order = order[self.visits.sizes[order] > 0]
        most = max(_VISITS_FOR_COVARIANCE / self.visits.sizes[order].mean(), 1000) / self.arms
        members = (order[self.visits.arm[order] == arm] for arm in range(self.arms))
        return np.concatenate([own[:: int(np.ceil(len(own) / most))] for own in members])

    def _fit_covariance(self, who: Ints) -> None:
        """Alternates the mean's fit with a step for the covariance (Goldstein 1989)."""
        start = Covariance.start(self.shapes.effects, self._scale())
        fewest = np.bincount(self.visits.arm[who]).min()
        apart = not self.shared and fewest >= _SUBJECTS_PER_EFFECT * len(start.spread)
        group = np.arange(self.arms) * apart
        fits = [start] * (group.max() + 1)
        self.covariance = np.array([start.matrix] * self.arms)
        for _ in range(_MOST_STEPS):
            blocks, size = list(self.blocks(who)), start.spread.size + 1
            information, scores = np.zeros((len(fits), size, size)), np.zeros((len(self.x), size))
            for block, design in zip(blocks, self._fit_mean(blocks), strict=True):
                z, own = self.residuals(block, design), group[block.arm]
                expected = block.real[:, None] * np.eye(z.shape[1]) - self.leverage(block, design)
                excess, weights = z[:, :, None] * z[:, None] - expected, self.weights[block.rows]
                more, scores[block.rows] = fits[own].scoring(block, excess, weights)
                information[own] += more
            for own, matrix in enumerate(information):
                rows = who[group[self.visits.arm[who]] == own]
                inverse = np.linalg.inv(matrix + np.diag(1e-7 * np.diag(matrix) + 1e-9))
                scores[rows] = scores[rows] @ inverse
                fits[own] = fits[own].stepped(scores[rows].sum(axis=0))
            self.spread = Spread([fits[own] for own in group], group, scores)
            before, self.covariance = self.covariance, np.array([fits[g].matrix for g in group])
            sizes = np.sqrt(np.diagonal(before, axis1=1, axis2=2))
            if (
                np.abs(self.covariance - before) < _TOLERANCE * sizes[:, None] * sizes[..., None]
            ).all():
                break

    def _scale(self) -> Floats:
        """The outcome's spread about its mean at each time, which pooled visits share."""
        cell, times = self.visits.cell, len(self.shapes.curves)
        seen = np.maximum(np.bincount(cell, minlength=times), 1)
        squares = (self.y - (np.bincount(cell, self.y, times) / seen)[cell]) ** 2
        variances = np.bincount(cell, squares, times) / seen
        typical = squares.mean() or 1
        own = (variances > 1e-16 * typical) & (not self.shapes.smooth)
        return np.sqrt(np.where(own, variances, typical))
