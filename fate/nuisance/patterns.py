"""The pattern of the gaps: which times can share a model."""

import numpy as np
from scipy import special

from fate._arrays import Floats, Ints, Mask, columns_by_pattern

# Rules of thumb.
_MOST_PATTERNS = 12  # up to this many patterns of gaps, each has its own model
_FIRST_BLOCKS = 6  # with more, the times are first cut into at most this many blocks,
_VISITS_PER_BLOCK = 500  # of at least this many visits
_SPLIT_LEVEL = 0.001  # the level of the test that splits a block in two
_MOST_BLOCKS = 24  # where the splitting stops
_LEAVERS_PER_STEP = 20  # where waves of drop-out are grouped


def departures(observed: Mask) -> list[tuple[int, int]] | None:
    """The steps in which to model drop-out, if it is monotone and happens at several waves.

    A step `(first, last)` models the probability of staying until wave `last`, which is a factor
    of r from wave `first` on. In a group of waves, `first` is when half of its leavers have left.
    """
    leavers = -np.diff(observed.sum(axis=0), prepend=len(observed))
    waves = np.flatnonzero(leavers)
    if len(waves) < 2 or leavers.min() < 0 or (observed[:, :-1] < observed[:, 1:]).any():
        return None
    steps = min(leavers.sum() // _LEAVERS_PER_STEP, _MOST_BLOCKS)
    if len(waves) <= max(steps, _MOST_PATTERNS):
        return [(wave, wave) for wave in waves.tolist()]
    groups = _even_parts(waves, leavers, steps)
    return [(_even_parts(group, leavers, 2)[-1][0], group[-1]) for group in groups]


def shared_times(observed: Mask, covariates: Floats) -> list[tuple[Ints, bool]]:
    """Sets of times that share a model, and whether all times of a set have the same gaps.

    With many patterns the sets are blocks of neighbouring times. A block is halved as long as the
    subjects observed in its two halves differ significantly in their `covariates` (n × p).
    """
    counts = observed.sum(axis=0)
    with_gaps = np.flatnonzero(counts < len(observed))
    if len(patterns := columns_by_pattern(observed, with_gaps, _MOST_PATTERNS)) <= _MOST_PATTERNS:
        return [(columns, True) for columns in patterns]
    n_blocks = min(int(counts[with_gaps].sum()) // _VISITS_PER_BLOCK, _FIRST_BLOCKS)

    def with_statistic(columns: Ints) -> tuple[float, Ints]:
        return _score_statistic(observed, _even_parts(columns, counts, 2), covariates), columns

    blocks = [with_statistic(columns) for columns in _even_parts(with_gaps, counts, n_blocks)]
    critical = special.chdtri(max(covariates.shape[1], 1), _SPLIT_LEVEL)
    while 0 < len(blocks) < _MOST_BLOCKS:
        blocks.sort(key=lambda block: block[0])
        if blocks[-1][0] < critical:
            break
        blocks += [with_statistic(half) for half in _even_parts(blocks.pop()[1], counts, 2)]
    return [(columns, False) for _, columns in sorted(blocks, key=lambda block: block[1][0])]


def _even_parts(columns: Ints, sizes: Ints, parts: int) -> list[Ints]:
    """Consecutive columns, cut so that the parts' sizes are about equal."""
    midpoints = np.cumsum(sizes[columns]) - sizes[columns] / 2
    part = (midpoints * max(parts, 1) / max(int(sizes[columns].sum()), 1)).astype(int)
    return [columns[part == j] for j in np.unique(part)]


def _score_statistic(observed: Mask, halves: list[Ints], covariates: Floats) -> float:
    """The score statistic for equal covariate means among the visits of the two halves."""
    if len(halves) < 2 or not covariates.shape[1]:
        return 0.0
    early, late = (observed[:, columns].sum(axis=1) for columns in halves)
    centre = (early + late) @ covariates / (early + late).sum()
    scores = (early / early.sum() - late / late.sum())[:, None] * (covariates - centre)
    total = np.ones(len(scores)) @ scores
    return float(total @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ total)
