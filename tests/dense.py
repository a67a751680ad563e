"""The small-sample formulas with n × n matrices, written from the equations for the tests."""

import numpy as np
from scipy import stats


def residual_maker(design):
    """I - H."""
    return np.eye(len(design)) - design @ np.linalg.pinv(design)


def membership(cluster, n):
    """Subjects × clusters. With no clusters, each subject is one."""
    return np.eye(n) if cluster is None else 1.0 * (np.c_[cluster] == np.unique(cluster))


def cr2_matrix(design, cluster=None, weights=None):
    """The blocks `(I - H_gg)^(-1/2)`, taken on the scale where the weights are equal."""
    members = membership(cluster, len(design))
    root = np.sqrt(np.ones(len(design)) if weights is None else np.asarray(weights))[:, None]
    values, vectors = np.linalg.eigh(residual_maker(design * root) * (members @ members.T))
    return (vectors / np.sqrt(values)) @ vectors.T * root.T / root


def bell_mccaffrey_df(design, outcome_weights, cluster=None):
    adjusted = cr2_matrix(design, cluster) @ outcome_weights
    by_cluster = membership(cluster, len(design)) * adjusted[:, None]
    covariance = by_cluster.T @ residual_maker(design) @ by_cluster
    return np.trace(covariance) ** 2 / np.square(covariance).sum()


def skewness_of_sum(outcome_weights, residuals):
    """Of `w'Y`, if the noise is independent and has the residuals' skewness."""
    w = np.asarray(outcome_weights)
    return stats.skew(residuals) * (w**3).sum() / (w**2).sum() ** 1.5


def skewness_shown(estimate, divisor=12):
    """The k for which one side of the interval is `k (2c² + 1) / divisor` standard errors longer.

    The divisor is 12 for a contrast, and 6 for one arm's mean.
    """
    limits, c = estimate.conf_int(), stats.t.isf(0.025, estimate.df)
    excess = (limits.upper + limits.lower - 2 * estimate.params) / estimate.bse
    return (divisor * excess / (2 * c**2 + 1)).to_numpy()
