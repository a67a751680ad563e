"""The pattern of the gaps: which times can share a model, and what predicts leaving."""

from __future__ import annotations

import numpy as np
from scipy import special

from fate._arrays import Floats, Ints, Mask, columns_by_pattern
from fate.data.sample.sample import Sample

_MOST_PATTERNS = 12  # up to this many patterns of gaps, each has its own model
_FIRST_BLOCKS = 6  # otherwise neighbouring times share one, split while its visitors shift
_MOST_BLOCKS = 24
_VISITS_PER_BLOCK = 500
_LEAVERS_PER_STEP = 20


def departures(observed: Mask) -> list[tuple[int, int]] | None:
    """If people leave at several waves and for good, the steps in which to model that.

    A step is the wave from which its chance of staying counts, and the wave to stay until. Many
    waves are grouped, and a group's chance counts from when half of its leavers have left.
    """
    losses = -np.diff(observed.sum(axis=0), prepend=len(observed))
    waves = np.flatnonzero(losses)
    if len(waves) < 2 or losses.min() < 0 or (observed[:, :-1] < observed[:, 1:]).any():
        return None
    steps = min(losses.sum() // _LEAVERS_PER_STEP, _MOST_BLOCKS)
    if len(waves) <= max(steps, _MOST_PATTERNS):
        return [(wave, wave) for wave in waves.tolist()]
    groups = _even_parts(waves, losses, steps)
    return [(_even_parts(group, losses, 2)[-1][0], group[-1]) for group in groups]


def shared_times(observed: Mask, known: Floats) -> list[tuple[Ints, bool]]:
    """Sets of times, and whether the same subjects are observed at all times of a set.

    `known` (n × p) holds the model's covariates.
    """
    counts = observed.sum(axis=0)
    gappy = np.flatnonzero(counts < len(observed))
    if len(alike := columns_by_pattern(observed, gappy, _MOST_PATTERNS)) <= _MOST_PATTERNS:
        return [(columns, True) for columns in alike]
    first = min(counts[gappy].sum() // _VISITS_PER_BLOCK, _FIRST_BLOCKS)

    def rated(columns: Ints) -> tuple[float, Ints]:
        return _shift(observed, _even_parts(columns, counts, 2), known), columns

    found = [rated(columns) for columns in _even_parts(gappy, counts, first)]
    clear = special.chdtri(max(known.shape[1], 1), 0.001)
    while 0 < len(found) < _MOST_BLOCKS:
        found.sort(key=lambda block: block[0])
        if found[-1][0] < clear:
            break
        found += [rated(half) for half in _even_parts(found.pop()[1], counts, 2)]
    return [(columns, False) for _, columns in sorted(found, key=lambda block: block[1][0])]


def _even_parts(columns: Ints, sizes: Ints, parts: int) -> list[Ints]:
    """Consecutive columns, cut so that the parts' sizes are about equal."""
    reached = np.cumsum(sizes[columns]) - sizes[columns] / 2
    part = (reached * max(parts, 1) / max(sizes[columns].sum(), 1)).astype(int)
    return [columns[part == j] for j in np.unique(part)]


def _shift(observed: Mask, halves: list[Ints], known: Floats) -> float:
    """The score statistic for whether the two halves' visitors differ in their covariates."""
    if len(halves) < 2 or not known.shape[1]:
        return 0.0
    early, late = (observed[:, columns].sum(axis=1) for columns in halves)
    centre = (early + late) @ known / (early + late).sum()
    scores = (early / early.sum() - late / late.sum())[:, None] * (known - centre)
    total = np.ones(len(scores)) @ scores
    return float(total @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ total)


def history_predicts_leaving(sample: Sample, values: Floats, observed: Mask) -> bool:
    """Whether those about to leave differ in their last value, given the covariates and arm."""
    known = np.column_stack(
        [sample.propensity_covariates.basis, sample.arm[:, None] == np.arange(1, sample.arms)]
    )
    last_seen = observed.shape[1] - 1 - observed[:, ::-1].argmax(axis=1)
    score = np.zeros(sample.n)
    for wave in range(observed.shape[1] - 1):
        rows = np.flatnonzero(observed[:, wave])
        pair = np.column_stack([values[rows, wave], last_seen[rows] == wave])
        if pair[:, 1].any() and np.ptp(pair[:, 0]) > 0:
            spread = pair[:, 0].std()
            pair -= known[rows] @ np.linalg.lstsq(known[rows], pair, rcond=None)[0]
            if pair[:, 0].std() > 1e-8 * spread:
                score[rows] += pair[:, 0] * pair[:, 1] / pair[:, 0].std()
    return bool(abs(score.sum()) > 3 * np.linalg.norm(np.bincount(sample.units.cluster, score)))
