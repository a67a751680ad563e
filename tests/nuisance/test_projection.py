import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose

from tests.studies import quiet, study


def test_a_cross_fitted_subgroups_influence_is_centred_on_its_own_members():
    """Outcome regression is linear in Y, through each fold's least squares matrices."""
    data, curves = study(90, 1)
    x, y, a = sm.add_constant(data.x.to_numpy()), curves[0].to_numpy(), data.A.to_numpy()
    fold, v = np.arange(90) % 3, (data.x > 0).to_numpy() / (data.x > 0).sum()
    smoothers = np.zeros((2, 90, 90))
    for arm, k in np.ndindex(2, 3):
        trained = (a == arm) & (fold != k)
        smoothers[arm][np.ix_(fold == k, trained)] = x[fold == k] @ np.linalg.pinv(x[trained])
    to_effects, residuals = smoothers[1] - smoothers[0], y - (smoothers @ y)[a, np.arange(90)]
    terms = v * (to_effects @ y - v @ to_effects @ y) + v @ to_effects * residuals
    subgroup = quiet("Y ~ A | x", data, curves, estimator="or", folds=fold).by("x > 0")[True]
    assert_allclose(subgroup.influence[0], 90 * (terms - v * terms.sum()), atol=1e-9)
