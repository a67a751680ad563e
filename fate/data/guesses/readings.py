"""Curves that may be no readings at all."""

import numpy as np
import pandas as pd

from fate._errors import Notes, count, listing
from fate.data.curves.panel import Panel
from fate.data.curves.records import Table
from fate.formula.guesses import BEYOND_CHANCE

# A rule of thumb: curves are cut off from zero if their means' lower quartile is this part of their
# median, and the typical one has too many other values to be all zeros by chance.
_PART_OF_MEDIAN = 0.2


def warn_of_empty_curves(panel: Panel, subjects: pd.Index, notes: Notes) -> None:
    """A device that is not worn records zeros all day."""
    record = panel.record
    if isinstance(record, Table):
        if len(record.grid) < BEYOND_CHANCE:
            return
        probed = record.values[:, :: len(record.grid) // 3]  # which rules most curves out
        rows = np.flatnonzero((probed == 0).any(axis=1) & ~(np.abs(probed) > 0).any(axis=1))
        empty = rows[~(np.abs(record.values[rows]) > 0).any(axis=1)]
    else:
        sizes = np.bincount(record.subject, minlength=record.n)
        nonzero = np.bincount(record.subject, record.values != 0, record.n)
        empty = np.flatnonzero((sizes >= BEYOND_CHANCE) & (nonzero == 0))
    if not 0 < len(empty) < len(record) / 2 or panel.binary:
        return
    others = np.delete(np.arange(len(record)), empty)
    visits = record.take(others[:: len(others) // 1000 + 1]).visits()
    means = pd.Series(visits.values).groupby(visits.subject).mean()
    is_no_chance = (
        pd.Series(visits.values != 0).groupby(visits.subject).sum().median() >= BEYOND_CHANCE
    )
    if is_no_chance and means.quantile(0.25) > _PART_OF_MEDIAN * means.median() > 0:
        notes.warn(
            f"{panel.name} is zero throughout in {count(len(empty), 'curve')} "
            f"({listing(subjects[empty], 3)}), far from the others. They were used as they are: if "
            "nothing was recorded, as when a device is not worn, set them to NaN."
        )
