"""The columns that say which subjects are alike: `cluster`, `strata` and `serial`."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fate._arrays import Ints, first_rows
from fate._errors import FateError, Notes, count, listing
from fate.data.times.axis import Axis
from fate.inference.units import Clusters, Series, Strata

_SHORTEST_SERIES = 20  # a rule of thumb: the fewest distinct times that serial= accepts


def dependence(columns: Mapping[str, pd.Series], kept: Ints, order: Ints, notes: Notes) -> Clusters:
    """The independent units of the kept subjects.

    `columns` maps each option that was set to its values for all the subjects. `order` sorts the
    kept subjects by label. Clusters are numbered in that order, so that the order of the rows does
    not matter.
    """

    def renumbered(codes: Ints) -> Ints:
        numbers = np.empty(len(kept), dtype=int)
        numbers[order] = pd.factorize(codes[kept[order]])[0]
        return numbers

    if "serial" in columns:
        if len(columns) > 1:
            raise FateError(
                "serial= already allows for subjects who are near in time, and takes no cluster= "
                "or strata= beside it. Use one of them."
            )
        times = Axis.read(columns["serial"], "serial=")[1]
        cluster = renumbered(pd.factorize(times)[0])
        if (n_times := cluster.max() + 1) < _SHORTEST_SERIES:
            raise FateError(
                f"serial= has {count(n_times, 'different time')}, and a series needs "
                f"{_SHORTEST_SERIES}. For a few periods, use cluster=."
            )
        return Series(cluster, times[kept][first_rows(cluster)])
    subject_codes = np.arange(len(next(iter(columns.values()))) if columns else kept.max() + 1)
    codes = pd.factorize(columns["cluster"])[0] if "cluster" in columns else subject_codes
    if "strata" not in columns:
        return Clusters(renumbered(codes))
    stratum_codes, stratum_labels = pd.factorize(columns["strata"])
    complete = (codes >= 0) & (stratum_codes >= 0)
    # A label that occurs in two strata makes two clusters.
    nested_codes = stratum_codes * (codes.max() + 1) + codes
    # A stratum's clusters are counted in all the data, including those that have no kept subject.
    n_clusters = np.bincount(stratum_codes[complete][first_rows(nested_codes[complete])])
    cluster = renumbered(nested_codes)
    stratum, used_strata = pd.factorize(stratum_codes[kept][first_rows(cluster)])
    if (singleton := n_clusters[used_strata] == 1).all():
        raise FateError(
            "Each stratum has one cluster, so none shows a variance. Use cluster= alone."
        )
    if singleton.any():
        notes.add(
            f"A stratum with one cluster is compared with the overall mean, which errs on the "
            f"wide side: {listing(stratum_labels[used_strata[singleton]])}."
        )
    return Strata(cluster, stratum, n_clusters[used_strata])
