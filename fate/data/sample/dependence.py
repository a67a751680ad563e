"""The columns that say which subjects are alike: `cluster`, `strata` and `serial`."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError, Notes, count, listing
from fate.data.times.axis import Axis
from fate.inference.units import Clusters, Series, Strata

_SHORTEST_SERIES = 20


def dependence(given: Mapping[str, pd.Series], kept: Ints, order: Ints, notes: Notes) -> Clusters:
    """`given` has everybody's values by option, and `order` sorts the kept subjects by label."""

    def numbered(codes: Ints) -> Ints:
        found = np.empty(len(kept), dtype=int)
        found[order] = pd.factorize(codes[kept[order]])[0]
        return found

    if "serial" in given:
        if len(given) > 1:
            raise FateError(
                "serial= already allows for subjects who are near in time, and takes no cluster= "
                "or strata= beside it. Use one of them."
            )
        times = Axis.read(given["serial"], "serial=")[1]
        cluster = numbered(pd.factorize(times)[0])
        if (distinct := cluster.max() + 1) < _SHORTEST_SERIES:
            raise FateError(
                f"serial= has {count(distinct, 'different time')}, and a series needs "
                f"{_SHORTEST_SERIES}. For a few periods, use cluster=."
            )
        return Series(cluster, times[kept][np.unique(cluster, return_index=True)[1]])
    everybody = np.arange(len(next(iter(given.values()))) if given else kept.max() + 1)
    codes = pd.factorize(given["cluster"])[0] if "cluster" in given else everybody
    if "strata" not in given:
        return Clusters(numbered(codes))
    layers, names = pd.factorize(given["strata"])
    known, nested = (codes >= 0) & (layers >= 0), layers * (codes.max() + 1) + codes
    sizes = np.bincount(layers[known][np.unique(nested[known], return_index=True)[1]])
    cluster = numbered(nested)
    stratum, used = pd.factorize(layers[kept][np.unique(cluster, return_index=True)[1]])
    if (alone := sizes[used] == 1).all():
        raise FateError(
            "Each stratum has one cluster, so none shows a variance. Use cluster= alone."
        )
    if alone.any():
        notes.add(
            f"A stratum with one cluster is compared with the overall mean, which errs on the "
            f"wide side: {listing(names[used[alone]])}."
        )
    return Strata(cluster, stratum, sizes[used])
