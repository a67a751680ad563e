"""Which variables predict which: the graph that the convolutions pass messages along."""

from collections.abc import Sequence

import numpy as np

from fate._arrays import Floats
from fate._principal_components import principal_axes
from fate.learners._fungcn._elastic_net import entry_penalties

# The elastic nets' penalties, relative to the largest. Their range and number are rules of thumb.
PATH = np.geomspace(1, 0.005, 100)


def edge_weights(
    nodes: Sequence[Floats], weights: Floats, *, k_graph: int, max_selected: int, pruning: float
) -> Floats:
    """The symmetric, pruned weights between nodes, each given as centred columns (n × any)."""
    root_weights = np.sqrt(weights / weights.sum())[:, None]
    scores = [_scores(root_weights * node, k_graph) for node in nodes]
    membership = np.repeat(np.eye(len(nodes)), [block.shape[1] for block in scores], axis=0)
    stacked = np.hstack(scores)
    # An edge's weight is the mean of two entry penalties, each at most 1. If either is below
    # 2 pruning - 1, the edge is pruned, so the path can stop there.
    path = PATH[: np.count_nonzero(2 * pruning - 1 <= PATH) + 1]
    entry = entry_penalties(stacked.T @ stacked, membership, path, max_selected)
    # Even pure noise has a best predictor, which enters at 1. Taking the mean, not the larger,
    # asks the other node to agree.
    edges = (entry + entry.T) / 2
    return np.where(edges >= pruning, edges, 0.0)


def normalised(edges: Floats) -> Floats:
    """D^-1/2 A D^-1/2, where A is the graph with self-loops."""
    with_loops = edges + np.eye(len(edges))
    root_degrees = np.sqrt(with_loops.sum(axis=1))
    return with_loops / np.outer(root_degrees, root_degrees)


def _scores(node: Floats, components: int) -> Floats:
    """Principal component scores of total variance 1. A constant node has none."""
    if not node.any():
        return node[:, :0]
    _, axes = principal_axes(node)
    scores = node @ axes[:components].T
    return scores / np.linalg.norm(scores)
