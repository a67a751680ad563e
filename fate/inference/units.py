"""From subjects to independent units. Bands and tests see only those."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from fate._arrays import Floats, Ints


def independent(values: Floats, cluster: Ints) -> Floats:
    """The subjects' rows summed within clusters, in the clusters' order.

    `cluster` numbers them from 0. Without clustering, each subject is one.
    """
    subjects = np.arange(len(cluster))
    if np.array_equal(cluster, subjects):
        return values
    members = sparse.csr_array((np.ones(len(cluster), values.dtype), (cluster, subjects)))
    return np.asarray(members @ values)
