"""Folds that keep clusters whole and are balanced by arm."""

from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError, count
from fate.data.sample.sample import Sample
from fate.inference.units import Series
from fate.learners.protocols import Folds


def random_folds(sample: Sample, size: int, rng: np.random.Generator) -> Folds:
    """Assign the shuffled clusters to the folds in rotation, stratified by arm.

    Arms are ordered by size, then by first appearance, so relabelling them changes nothing.
    A cluster with several arms counts for the rarest.
    """
    cluster = sample.subjects.cluster
    if isinstance(series := sample.subjects.dependence, Series):  # neighbours must share a fold
        rank = np.argsort(np.argsort(series.times))
        return _checked(Folds((rank * size // len(rank))[cluster], size), sample)
    position = rng.permutation(sample.subjects.clusters)
    first_seen = [np.argmax(sample.arm[sample.order] == arm) for arm in range(sample.arms)]
    rank_of_arm = np.argsort(np.lexsort(np.array([first_seen, sample.sizes])))
    stratum = np.full(len(position), sample.arms)
    np.minimum.at(stratum, cluster, rank_of_arm[sample.arm])
    labels = np.empty(len(position), dtype=int)
    labels[np.argsort(stratum * len(position) + position)] = np.arange(len(position)) % size
    return _checked(Folds(labels[cluster], size), sample)


def given_folds(labels: Any, sample: Sample) -> Folds:
    if labels.ndim != 1 or labels.isna().any():
        raise FateError("folds= needs one label for each subject, with none missing.")
    codes, distinct = pd.factorize(labels, sort=True)
    fold_of = np.empty(sample.subjects.clusters, dtype=int)
    fold_of[sample.subjects.cluster] = codes
    if (is_split := fold_of[sample.subjects.cluster] != codes).any():
        clusters = len(np.unique(sample.subjects.cluster[is_split]))
        raise FateError(
            f"folds= splits {count(clusters, 'cluster')} between folds. Give all subjects of a "
            "cluster one label, or pass a number of folds."
        )
    return _checked(Folds(codes, len(distinct)), sample)


def _checked(folds: Folds, sample: Sample) -> Folds:
    present = cell_sizes(folds, sample.arm, sample.arms) > 0
    if folds.count > 1 and (lone := present.sum(axis=0) < 2).any():
        raise FateError(
            f"All subjects of arm {sample.subjects.levels[lone.argmax()]!r} are in one fold, which "
            "leaves none to train on. Use folds that each hold every arm, or folds=1."
        )
    return folds


def cell_sizes(folds: Folds, groups: Ints, size: int) -> Ints:
    """The number of subjects in each fold and group."""
    return np.bincount(folds.labels * size + groups, minlength=folds.count * size).reshape(-1, size)
