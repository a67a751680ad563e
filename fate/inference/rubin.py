"""Rubin's (1987) rules for one estimate from each of m imputed data sets.

    estimate = mean q_k,    covariance T = W + (1 + 1/m) B,

where W is the mean of the m covariances, and B the covariance of the q_k. The degrees of freedom
are Barnard and Rubin's (1999). With `lambda = (1 + 1/m) B / T` and the complete data's df d,

    1 / df = lambda² / (m - 1) + (d + 3) / ((d + 1) d (1 - lambda)).

The pooled influence curves are the mean of the m. What else T holds enters as further independent
rows: each imputation's departure from that mean, which completes W, and the rows of B.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from fate._arrays import Floats, safe_divide, sum_of_squares
from fate.inference.linear import AsymptoticallyLinear, independent_units
from fate.inference.units import Clusters


def pooled(estimates: Sequence[AsymptoticallyLinear], dependence: Clusters) -> AsymptoticallyLinear:
    m, n = len(estimates), len(estimates[0].influence)
    q = np.array([each.values for each in estimates])
    influence = np.mean([each.influence for each in estimates], axis=0, dtype=float)
    between = n * np.sqrt((1 + 1 / m) / (m - 1)) * (q - q.mean(axis=0))
    rows: dict[Hashable, Floats] = {("between imputations", m): between}
    for k, each in enumerate(estimates):
        rows["imputation", m, k] = dependence.units(each.influence - influence) / np.sqrt(m)
        for source, bias in each.bias.items():
            rows["imputation", m, k, source] = bias / np.sqrt(m)
    result = AsymptoticallyLinear(q.mean(axis=0), influence, bias=rows)

    total = sum_of_squares(independent_units([result], dependence)[0])
    missing_share = np.minimum(safe_divide(sum_of_squares(between), total), 1 - 1e-9)
    distributions = [each.distribution for each in estimates if each.distribution]
    d = np.mean([each.df for each in distributions], axis=0)
    df = 1 / (missing_share**2 / (m - 1) + (d + 3) / ((d + 1) * d * (1 - missing_share)))
    skew = np.mean([each.skew for each in distributions], axis=0)
    return replace(result, distribution=replace(distributions[0].not_binomial(), df=df, skew=skew))
