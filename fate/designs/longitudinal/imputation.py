"""Whole curves for a learner to train on: each gap gets its conditional mean in a mixed model.

With the model's mean m and covariance V, and a subject's visits s, that is

    F = m + V[:, s] V[s, s]⁻¹ (y - m[s]),

held within the range of the observed values.
"""

import numpy as np

from fate._arrays import Floats
from fate.designs.longitudinal.innovations import Block
from fate.designs.longitudinal.mixed import MixedModel


class Imputation:
    def __init__(self, model: MixedModel) -> None:
        self.model, visits, y = model, model.visits, model.y
        means = np.zeros((len(visits.arm), len(model.basis.curves)))
        for block in model.blocks(width=means.shape[1]):
            arm, e = block.arm, model.residuals(block, model.regressors(block))
            on_basis = model.level(arm) + model.x[block.rows] @ model.slopes(arm)
            means[block.rows] = on_basis @ model.basis.curves.T
            means[block.rows] += np.einsum("bj,bjt->bt", e, self.covariances(block))
        self.filled = means.clip(y.min(), y.max())  # F: n × T
        self.is_imputed = self.filled == means  # whether F moves with the model
        self.filled[visits.subject, visits.cell] = y
        self.is_imputed[visits.subject, visits.cell] = False

    def covariances(self, block: Block) -> Floats:
        """b × m × T: of each innovation with the outcome at each time, `L⁻¹ V[s, :]`."""
        return block.innovations(self.model.covariance[block.arm][block.cell])
