"""Least squares at each time, among those observed then, with HC2 or CR2 errors."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from fate._arrays import Floats, Mask, zero_filled
from fate.data.sample.predictors import covariates_at
from fate.data.sample.sample import Sample
from fate.engine.protocol import Fitted
from fate.engine.run import snap_exact_times
from fate.formula.matrix import DesignMatrix, Term, with_intercept
from fate.inference.linear import AsymptoticallyLinear, collected
from fate.inference.variance import LeverageCorrection, Support, Variance
from fate.learners.sandwich import SandwichRegression


class RegressionByTime:
    """Least squares on the treatment and the covariates; or in one arm, on the covariates alone."""

    def __init__(self, fitted: Fitted[Any], arm: int | None) -> None:
        self._fitted, self._arm, self._sample = fitted, arm, fitted.split.sample
        sample, self._treatment = self._sample, self._sample.subjects.treatment.named_columns()
        self._variance = LeverageCorrection(sample.subjects.dependence, sample.arm, sample.weights)
        self.members: Mask = np.ones(sample.n, dtype=bool)
        if arm is not None and not fitted.nuisances().shared_slopes:
            self.members, self._treatment = sample.arm == arm, {}
        reported = self._treatment if arm is None else {}
        self._names = [*reported, *sample.outcome_covariates.names]
        self.terms = with_intercept(self._names)

    def coefficients(self) -> list[AsymptoticallyLinear]:
        """A curve for each of `terms`. It is NaN where it has no variance."""
        of_ones = [1.0] + [0.0] * len(self._names)
        return self._finished(self._coefficient_blocks(), self._combinations, of_ones)

    def predictions(self, treatment: Floats, covariates: Floats) -> list[AsymptoticallyLinear]:
        """The mean curve for each row of these columns. Any fixed effects are at their mean."""

        def combinations(x: DesignMatrix) -> list[Floats]:
            names = [*self._sample.subjects.treatment.named_columns(), *self._covariate_names]
            rows = np.hstack([treatment, covariates])[:, list(map(names.index, x.names))]
            return list(x.unscale[0] + rows @ x.unscale[1:])

        blocks = (fit.predictions(combinations(fit.x)) for fit in self._by_block())
        return self._finished(blocks, combinations, [1.0] * len(covariates))

    def fitted_values(self) -> Floats:
        """Subjects × times. With fixed effects, whoever is unobserved has none."""
        return np.hstack([fit.fitted_values() for fit in self._by_block()])

    @property
    def _covariate_names(self) -> Sequence[str]:
        return self._sample.outcome_covariates.names

    def _coefficient_blocks(self) -> Iterator[list[AsymptoticallyLinear]]:
        for fit in self._by_block():
            yield list(map(fit.estimate, self._combinations(fit.x)))

    def _finished(
        self,
        blocks: Iterable[Sequence[AsymptoticallyLinear]],
        combinations: Callable[[DesignMatrix], Sequence[Floats | None]],
        of_ones: Sequence[float],
    ) -> list[AsymptoticallyLinear]:
        panel, sample = self._fitted.outcome, self._sample
        support = Support(
            group=np.where(self.members, sample.arm, sample.arms),
            arms=range(sample.arms),
            observed=panel.seen,
        )
        curves = [self._variance.finished(c, support) for c in collected(blocks, len(panel.grid))]
        whole = combinations(self._design_matrix(sample.outcome_covariates))
        for curve, combination, if_ones in zip(curves, whole, of_ones, strict=True):
            scale = 1 if combination is None else float(np.linalg.norm(combination))
            snap_exact_times(curve, panel, if_ones, scale)
        return curves

    def _by_block(self) -> Iterator[_BlockFit]:
        panel, sample = self._fitted.outcome, self._sample
        for times in panel.runs_with_the_same_gaps(singly=bool(sample.curve_covariates)):
            x = self._design_matrix(covariates_at(sample, panel, times.start))
            seen = np.broadcast_to(panel.observed, panel.values.shape)[:, times.start]
            rows = self._fitted.regression_rows(seen & self.members)
            yield _BlockFit(x, panel.values[:, times], *rows, sample, self._variance)

    def _design_matrix(self, covariates: DesignMatrix) -> DesignMatrix:
        return DesignMatrix.of(
            np.column_stack([*self._treatment.values(), covariates.matrix]),
            [*self._treatment, *covariates.names],
            [*map(Term, self._treatment), *covariates.terms],
        )

    def _combinations(self, x: DesignMatrix) -> list[Floats | None]:
        """Each term's coefficient in those of the basis. With shared slopes, the arm's level."""
        intercept, *slopes = x.unscale
        if self._arm and self._treatment:
            intercept = intercept + x.unscale[self._arm]
        by_name = dict(zip(x.names, slopes, strict=True))
        return [intercept, *map(by_name.get, self._names)]


class _BlockFit:
    """The regression at consecutive times that have the same subjects observed."""

    def __init__(
        self,
        x: DesignMatrix,
        y: Floats,
        weights: Floats,
        net_of_levels: Callable[[Floats], Floats],
        sample: Sample,
        variance: Variance,
    ) -> None:
        self.x, self._y, self._weights, self._variance = x, y, weights, variance
        self._net_of_levels, self._sample = net_of_levels, sample
        self._regression = self._least_squares(net_of_levels(x.basis))
        self._solution = self._regression.fit(net_of_levels(zero_filled(y)))

    def _least_squares(self, basis: Floats) -> SandwichRegression:
        cluster = self._sample.subjects.dependence.for_leverage
        return SandwichRegression(basis, self._weights, cluster, self._sample.order)

    @property
    def _has_fixed_effects(self) -> bool:
        return not np.allclose(self._net_of_levels(self.x.basis[:, :1]), 1)

    def estimate(self, combination: Floats | None) -> AsymptoticallyLinear:
        if combination is None or not self._regression.determines(combination):
            return self._regression.undetermined(self._solution[1])
        return self._regression.estimate(combination, *self._solution, self._variance)

    def fitted_values(self) -> Floats:
        fitted = self.x.basis @ self._solution[0]
        if not self._has_fixed_effects:
            return np.asarray(fitted)
        return np.asarray(self._y - self._net_of_levels(zero_filled(self._y - fitted)))

    def predictions(self, combinations: Sequence[Floats]) -> list[AsymptoticallyLinear]:
        """With fixed effects: their mean, and the slopes times the row's distance from the mean."""
        if not self._has_fixed_effects:
            return list(map(self.estimate, combinations))
        centre, coefficients = np.average(self.x.basis, 0, self._weights), self._solution[0]
        level = self._least_squares(self.x.basis[:, :1])
        less_slopes = zero_filled(self._y - (self.x.basis - centre) @ coefficients)
        mean = level.estimate(np.ones(1), *level.fit(less_slopes), self._variance)
        return [mean + self.estimate(combination - centre) for combination in combinations]
