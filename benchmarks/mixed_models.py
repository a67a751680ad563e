"""The mixed models that a trial statistician would fit, each with a simultaneous band."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import BSpline
from statsmodels.regression.mixed_linear_model import MixedLM


def _band(estimate, covariance, df):
    se = np.sqrt(np.diag(covariance))
    rng = np.random.default_rng(0)
    draws = rng.multivariate_normal(0 * se, covariance, 10_000, check_valid="ignore") / se
    reach = se * stats.t.isf(stats.norm.sf(np.quantile(np.abs(draws).max(axis=1), 0.95)), df)
    return pd.DataFrame({"lower": estimate - reach, "upper": estimate + reach})


def mmrm(study):
    """Arm and covariate at each visit, and an unstructured covariance by REML's EM algorithm."""
    y, x = study.curves, np.column_stack([np.ones(len(study.data)), study.data.A, study.data.x])
    (n, visits), p, seen = y.shape, x.shape[1], ~np.isnan(study.curves)
    patterns = [(o, (seen == o).all(axis=1)) for o in np.unique(seen, axis=0) if o.any()]
    sigma = np.diag(np.nanvar(y, axis=0))
    for _ in range(500):
        precisions = np.zeros((len(patterns), visits, visits))
        information, moment = np.zeros((visits * p, visits * p)), np.zeros((visits, p))
        for precision, (own, rows) in zip(precisions, patterns, strict=True):
            precision[np.ix_(own, own)] = np.linalg.inv(sigma[np.ix_(own, own)])
            information += np.kron(precision, x[rows].T @ x[rows])
            moment += precision @ np.nan_to_num(y[rows]).T @ x[rows]
        spread = np.linalg.inv(information)
        beta = (spread @ moment.ravel()).reshape(visits, p)
        residuals, step = np.nan_to_num(y - x @ beta.T), np.zeros((visits, visits))
        for precision, (_, rows) in zip(precisions, patterns, strict=True):
            lost = np.einsum(
                "spuq,pq->su", spread.reshape(visits, p, visits, p), x[rows].T @ x[rows]
            )
            products = residuals[rows].T @ residuals[rows] + lost
            step += sigma @ (precision @ products @ precision - rows.sum() * precision) @ sigma / n
        sigma = sigma + step
        if np.abs(step).max() < 1e-5:
            break
    return _band(beta[:, 1], spread[1::p, 1::p], seen.sum(axis=0) - p)


def spline_model(study):
    """statsmodels' MixedLM: a random level and slope, and a six-column spline for each term."""
    long = study.curves.merge(study.data, on="id")
    spline = BSpline(np.r_[0, 0, 0, np.linspace(0, 1, 4), 1, 1, 1], np.eye(6), 3)
    basis, ones = spline(long.t), np.ones(len(long))
    design = np.hstack([basis * np.asarray(c, float)[:, None] for c in (long.A, ones, long.x)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = MixedLM(long.Y.to_numpy(), design, long.id, np.column_stack([ones, long.t])).fit()
    at = spline(study.options["grid"])
    return _band(at @ fit.fe_params[:6], at @ fit.cov_params()[:6, :6] @ at.T, len(study.data) - 3)
