"""Principal components, by the singular value decomposition (SVD)."""

import numpy as np

from fate._arrays import Floats


def principal_axes(centred: Floats) -> tuple[Floats, Floats]:
    """The singular values d and the axes V' in `centred = U diag(d) V'`, by decreasing d.

    `centred` is n × T, and the axes are the rows of a k × T array, where k = min(n, T). The SVD
    leaves an axis's sign open, so each is given the sign that makes its largest entry, in absolute
    value, positive. The principal component scores are `centred @ axes.T`.
    """
    if centred.shape[0] > centred.shape[1]:
        # If centred = QR, then R has the same d and V, and the n × T matrix U is never formed.
        centred = np.asarray(np.linalg.qr(centred, mode="r"))
    _, singular_values, axes = np.linalg.svd(centred, full_matrices=False)
    largest_entries = axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)]
    return singular_values, axes * np.sign(largest_entries)[:, None]
