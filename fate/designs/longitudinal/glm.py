"""The nuisance correction of a logit or Poisson outcome model, which is fitted to filled curves.

At each time t, its coefficients b_t solve `sum_i x_i (F_it - mu_it) = 0`, with information I_t. The
filled values F (`imputation.py`) depend on the coefficients c of their own mixed model. So

    (dU/db)' psi_b,i = sum_t a_it (F_it - mu_it) + (sum_j sum_t a_jt dF_jt/dc)' psi_c,i,

where `a_it = x_i' I_t⁻¹ dU/db_t` is a filled value's weight in the estimate. That mixed model's
covariance is taken as known.
"""

import numpy as np

from fate._arrays import Floats, Ints
from fate.designs.longitudinal.gee import PenalisedGEE
from fate.designs.longitudinal.imputation import Imputation
from fate.designs.longitudinal.innovations import Block, gram
from fate.learners.glm import GlmFit


class GlmCorrection:
    """`d` is arms × coefficients × times. All is in the units of `(Y - origin) / unit`."""

    def __init__(
        self, gee: PenalisedGEE, d: Floats, fits: list[GlmFit], imputation: Imputation
    ) -> None:
        models, linear = gee.models, imputation.model
        self._fits, self._imputation = fits, imputation
        self.width = len(models.panel.grid) * d.shape[2]  # numbers held for each subject
        self._means = [(fit.predict(slice(None)) - models.origin) / models.unit for fit in fits]
        # I⁻¹ dU/db, by arm: T × p × times. Where the arms share their slopes, they share b.
        gradients = (_gradient(gee, d, arm, fit, self.width) for arm, fit in enumerate(fits))
        self._solved = [fit.inverse @ each for fit, each in zip(fits, gradients, strict=True)]
        if linear.shared:
            self._solved = [np.sum(self._solved, axis=0)] * len(fits)

        by_c = np.zeros((linear.size, d.shape[2]))  # sum a dF/dc
        for block in linear.blocks(width=self.width):
            a = self._filled_weights(block.arm, block.rows)
            a *= imputation.is_imputed[block.rows, :, None]
            columns = np.column_stack([np.ones(len(a)), linear.x[block.rows]])
            in_curves = linear.basis.curves.T @ np.tensordot(columns.T, a, 1)
            by_level, by_slopes = in_curves[0], linear.basis.slopes.T @ in_curves[1:]
            by_c += linear.through_borrowing(block.arm, in_curves)
            by_c[linear.columns[block.arm]] += np.vstack([by_level, *by_slopes]) - gram(
                linear.regressors(block), block.is_visit * 1.0, imputation.covariances(block) @ a
            )
        self._d_linear = linear.inverse_information @ by_c

    def _filled_weights(self, arm: int, rows: Ints) -> Floats:
        """a: b × T × times."""
        x = self._fits[arm].basis[rows] * self._imputation.model.weights[rows, None]
        return np.tensordot(x, self._solved[arm], (1, 1))

    def of(self, block: Block) -> tuple[Floats, Floats, Floats]:
        """The subjects' corrections, their innovations' weights in them, and their leverages.

        The leverages are those of the linear model's slopes, as a GLM's are with no gaps.
        """
        imputation, arm, rows = self._imputation, block.arm, block.rows
        linear = imputation.model
        in_linear = linear.visits.block(rows, linear.covariance)
        x, a = linear.regressors(in_linear), self._filled_weights(arm, rows)
        through_c = x @ self._d_linear[linear.columns[arm]] * linear.weights[rows, None, None]
        correction = np.einsum("bt,btk->bk", imputation.filled[rows] - self._means[arm][rows], a)
        correction += np.einsum("bj,bjk->bk", linear.residuals(in_linear, x), through_c)
        weights = imputation.covariances(in_linear) @ a + through_c
        # From the linear model's innovations to the visits, and on to the block's own innovations.
        weights = (in_linear.whitener @ block.cholesky).transpose(0, 2, 1) @ weights
        return correction, weights, linear.leverage(in_linear, x, level=False)


def _gradient(gee: PenalisedGEE, d: Floats, arm: int, fit: GlmFit, width: int) -> Floats:
    """dU/db through one arm's predictions: T × p × times.

    A prediction comes off the subject's own visits, and goes into the target population's mean.
    """
    mixed, terms = gee.models.mixed, gee.projection.terms
    size, slope = len(mixed.basis.curves), fit.variance()
    # Predictions enter as their projection on the time basis.
    smoother = mixed.basis.curves @ mixed.basis.project(np.eye(size)).T
    gradient = np.zeros((size, fit.basis.shape[1], d.shape[2]))
    by_mean = np.zeros((terms.shape[1], size, d.shape[2]))
    members = np.flatnonzero(mixed.visits.arm == arm)
    for block in mixed.blocks(members, width=width):
        z, _, w, _ = gee.rows(block)
        direct = z @ d[arm] * w[..., None]
        by_mu = block.innovations(smoother[block.cell]).transpose(0, 2, 1) @ direct
        by_mean += np.tensordot(terms[block.rows].T, by_mu, 1)
        by_eta = by_mu * slope[block.rows, :, None]
        gradient -= np.tensordot(fit.predictor[block.rows].T, by_eta, 1).swapaxes(0, 1)
    for v, of_term in zip(gee.mean_weights, by_mean, strict=True):
        gradient += (slope.T * v @ fit.predictor)[:, :, None] * of_term[:, None]
    return gradient
