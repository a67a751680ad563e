"""The logit's prior under separation, and its nuisance correction with folds."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import log_softmax

from tests.studies import FORMULA, quiet, study


def probabilities_under_the_weak_prior(x, labels):
    """The posterior mode of a multinomial logit, with coefficients for every class.

    With z the standardised covariates and h their leverages, two classes' log odds have the prior
    precision `sum(h z z') / 2² + 0.0001 I`. Here each class has twice that, independently.
    """
    q = np.linalg.qr(x - x.mean(axis=0))[0]
    z, leverage = q * np.sqrt(len(x)), (q**2).sum(axis=1)
    design, shape = sm.add_constant(z), (x.shape[1] + 1, labels.max() + 1)
    precision = 1e-4 * np.eye(shape[0])
    precision[1:, 1:] += (z.T * leverage) @ z / 2**2

    def loss(params):
        b = params.reshape(shape)
        log_likelihood = log_softmax(design @ b, axis=1)[np.arange(len(x)), labels].sum()
        return np.trace(b.T @ precision @ b) - log_likelihood

    mode = minimize(loss, np.zeros(shape).ravel()).x.reshape(shape)
    return np.exp(log_softmax(design @ mode, axis=1))


@pytest.mark.parametrize("arms", [2, 3])
def test_a_level_that_separates_the_arms_brings_in_the_weak_prior(arms):
    data, curves = study(120, 2, arms=arms)
    data["rare"] = data.index.isin(data.index[data.A == 1][:3]) * 1.0
    expected = probabilities_under_the_weak_prior(data[["x", "rare"]].to_numpy(), data.A)
    fit = quiet("Y ~ A | x + rare", data, curves)
    assert_allclose(fit.propensity, expected[:, 1] if arms == 2 else expected, 0, 1e-5)


def test_with_folds_the_correction_counts_each_subjects_information_once():
    """Each subject trains two of the three models."""
    (data, curves), fold = study(150, 1), np.arange(150) % 3
    x, a, y = sm.add_constant(data[["x", "z"]].to_numpy()), data.A.to_numpy(), curves[0].to_numpy()
    logits = [sm.Logit(a[fold != k], x[fold != k]).fit(disp=0) for k in range(3)]
    p = np.choose(fold, [logit.predict(x) for logit in logits])
    information = sum(np.linalg.inv(logit.cov_params()) for logit in logits) / 2
    scores = y * (a / p - (1 - a) / (1 - p))
    gradient = -(scores * (a - p)) @ x
    influence = scores + (a - p) * (x @ np.linalg.solve(information, gradient))
    fit = quiet(FORMULA, data, curves, estimator="ipw", normalize=False, clip=0, folds=fold)
    assert_allclose(fit.influence[0], influence - influence.mean(), 0, 1e-6)
