"""Group elastic nets of every node on all the others, solved together from cross-products.

The data are a matrix Z whose columns each belong to one node. `gram` is Z'Z / n, and `membership`
(columns × nodes) marks which. The coefficients are columns × columns, with a row for each predictor
and a column for each response. They are zero wherever both belong to the same node.
"""

import itertools

import numpy as np

from fate._arrays import Floats

L1_RATIO = 0.8  # the group lasso's share of the penalty; a rule of thumb
TOLERANCE = 1e-5
MAX_STEPS = 500


def block_norms(matrix: Floats, membership: Floats) -> Floats:
    """The Frobenius norm of each block, nodes × nodes."""
    return np.sqrt(membership.T @ matrix**2 @ membership)


def solve(gram: Floats, membership: Floats, penalties: Floats, start: Floats) -> Floats:
    """For each node j, minimise by accelerated proximal gradient steps from `start`

        |Z_j - sum_g Z_g B_gj|² / 2n + penalties[j] sum_g (r |B_gj| + (1 - r) |B_gj|² / 2),

    where g runs over the other nodes and r is `L1_RATIO`.
    """
    step = 1 / np.linalg.eigvalsh(gram)[-1]
    threshold = step * L1_RATIO * penalties
    ridge_shrinkage = (1 - np.eye(len(penalties))) / (1 + step * (1 - L1_RATIO) * penalties)
    coefficients, extrapolated, momentum_steps = start, start, 0
    for _ in range(MAX_STEPS):
        descended = extrapolated + step * (gram - gram @ extrapolated)
        soft_threshold = 1 - threshold / np.maximum(block_norms(descended, membership), threshold)
        previous = coefficients
        coefficients = descended * (membership @ (soft_threshold * ridge_shrinkage) @ membership.T)
        if np.abs(coefficients - extrapolated).max() < TOLERANCE * step:
            break
        change = coefficients - previous
        # Momentum starts afresh once it points uphill.
        uphill = np.vdot(extrapolated - coefficients, change) > 0
        momentum_steps = 0 if uphill else momentum_steps + 1
        extrapolated = coefficients + momentum_steps / (momentum_steps + 3) * change
    return coefficients


def entry_penalties(gram: Floats, membership: Floats, path: Floats, most: int) -> Floats:
    """Entry (g, j) is the last penalty on `path` before node g enters node j's regression, or 0.

    The penalties are relative to the smallest that keeps every predictor out, so `path` falls from
    1. A regression stops once `most` nodes have entered it.
    """
    cross_norms = block_norms(gram, membership)
    np.fill_diagonal(cross_norms, 0)
    # The floor keeps rounding error from linking nodes that are exactly uncorrelated.
    max_penalties = np.maximum(cross_norms.max(axis=0), TOLERANCE) / L1_RATIO
    most = min(most, int(membership.any(axis=0).sum()) - 1)
    entry, coefficients = np.zeros_like(cross_norms), np.zeros_like(gram)
    for previous_penalty, relative_penalty in itertools.pairwise(path):
        vacancies = np.where(cross_norms.any(axis=0), most - np.count_nonzero(entry, axis=0), 0)
        if not vacancies.any():
            break
        # A finished regression goes back to the top of the path, where it costs no more steps.
        penalties = max_penalties * np.where(vacancies, relative_penalty, 1)
        coefficients = solve(gram, membership, penalties, coefficients)
        entrant_norms = np.where(entry == 0, block_norms(coefficients, membership), 0)
        rank = np.argsort(np.argsort(-entrant_norms, axis=0, kind="stable"), axis=0)
        entry[(entrant_norms > 0) & (rank < vacancies)] = previous_penalty
    return entry
