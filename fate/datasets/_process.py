"""Gaussian processes on [0, 1] with the paper's Matérn covariance."""

from functools import lru_cache

import numpy as np
from scipy.linalg import toeplitz
from scipy.special import gamma, kv

from fate._arrays import Floats

LENGTH_SCALE = 0.25
SIGNAL_SMOOTHNESS = 3.5
NOISE_SMOOTHNESS = 2.5


def draw_curves(rng: np.random.Generator, n: int, points: int, smoothness: float) -> Floats:
    """`n` independent curves of mean zero and variance one, at `points` even times."""
    return rng.standard_normal((n, points)) @ covariance_root(points, smoothness)


@lru_cache(maxsize=8)
def covariance_root(points: int, smoothness: float) -> Floats:
    """The symmetric square root of the Matérn correlation matrix."""
    lag = np.sqrt(2 * smoothness) * np.linspace(0, 1, points)[1:] / LENGTH_SCALE
    correlation = (
        lag**smoothness * kv(smoothness, lag) / (gamma(smoothness) * 2 ** (smoothness - 1))
    )
    # Cholesky fails on fine grids, where the matrix is singular to rounding. The symmetric root
    # does not depend on the eigenvectors' signs, so a seed draws the same curves on any machine.
    values, vectors = np.linalg.eigh(toeplitz(np.r_[1.0, correlation]))
    root = (vectors * np.sqrt(values.clip(min=0))) @ vectors.T
    root.setflags(write=False)
    return root
