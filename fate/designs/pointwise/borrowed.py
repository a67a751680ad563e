"""The outcome models with the slopes that absent levels borrow, and the error that those bring."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fate._arrays import Floats
from fate.designs.pointwise.regression import Coefficients, Regression
from fate.inference.linear import AsymptoticallyLinear, nuisance_correction
from fate.learners.ols import LinearFit
from fate.nuisance.borrowing import Borrowing

Fits = Sequence[Sequence[LinearFit]]  # by arm and fold


def with_borrowed_slopes(fits: Fits, borrowing: Borrowing) -> Fits:
    regressions, by_fold = borrowing.shape[0], []
    for by_arm in zip(*fits, strict=True):
        change = borrowing.change(np.array([fit.coefficients.T for fit in by_arm[:regressions]]))
        by_fold.append(
            [
                replace(fit, coefficients=fit.coefficients + change[arm % regressions].T)
                for arm, fit in enumerate(by_arm)
            ]
        )
    return list(zip(*by_fold, strict=True))


class BorrowedError:
    """A borrowed slope carries the noise of the outcomes at the times that it comes from.

    `at_time` gives one time's regression, and its residuals as the variance takes them.
    """

    def __init__(
        self,
        fits: Fits,
        borrowing: Borrowing,
        at_time: Callable[[int], tuple[Regression, Floats]],
    ) -> None:
        self._fits, self._borrowing = fits, borrowing
        roughness = np.zeros((len(fits[0][0].basis), borrowing.roughness.shape[1]))
        for time in borrowing.lending_times.tolist():
            mu, residuals = at_time(time)
            for number in range(borrowing.shape[0]):
                rows = borrowing.roughness[borrowing.rows(number, time)]
                directions = np.unique(rows.indices)
                influence = self._on_coefficients(number, time, mu, residuals)
                roughness[:, directions] += influence @ rows[:, directions].toarray()
        self._on_steps = borrowing.steps(roughness.T).T  # n × the directions of the null space

    def _on_coefficients(self, number: int, time: int, mu: Regression, residuals: Floats) -> Floats:
        """n × p: each subject's `(X'WX)⁻¹ x w e`, averaged over the folds that they train."""
        fits = [fit.at(slice(time, time + 1)) for fit in self._fits[number]]
        scores = fits[0].basis * mu.weights * residuals * (mu.shared or mu.in_arm[:, [number]])
        inverses = mu.folds.others(np.array([fit.inverse[0] for fit in fits])) / len(fits)
        by_fold = zip(mu.folds.members, inverses, strict=True)
        return mu.folds.gathered([scores[rows] @ inverse for rows, inverse in by_fold])

    def nuisance_correction(
        self, c: Coefficients, by_contrast: Floats, times: slice
    ) -> AsymptoticallyLinear:
        """The correction of a mean of scores, whose derivative in the contrast is `by_contrast`."""
        borrowing, positions = self._borrowing, range(self._borrowing.shape[1])[times]
        influence = np.zeros((len(self._on_steps), len(positions)))
        for arm, c_a in c.items():
            by_fold = [fit.at(times).gradient(slice(None), by_contrast) for fit in self._fits[arm]]
            gradient = np.broadcast_to(
                c_a * np.mean(by_fold, axis=0), (borrowing.shape[2], len(positions))
            )
            for j, time in enumerate(positions):
                free = borrowing.null_space[borrowing.rows(arm % borrowing.shape[0], time)]
                if len(directions := np.unique(free.indices)):
                    by_step = gradient[:, j] @ free[:, directions].toarray()
                    influence[:, j] += self._on_steps[:, directions] @ by_step
        return nuisance_correction(influence)
