"""Gaps on a schedule that a function of each subject's curve cannot allow for."""

import numpy as np

from fate._arrays import Floats, safe_divide, zero_filled
from fate._errors import Notes, count
from fate.data.curves.records import Record, Table
from fate.data.curves.schedule import MOST_WAVES, has_exact_waves
from fate.formula.guesses import BEYOND_CHANCE
from fate.formula.translate import Functional

_CLEAR_Z = 3  # a rule of thumb: beyond this, leaving follows the last reading


def review_gaps(
    functional: Functional, readings: Record, limits: tuple[float, float], name: str, notes: Notes
) -> None:
    if (isinstance(readings, Table) and readings.complete) or not has_exact_waves(readings):
        return
    table, function = readings.table(), functional.function
    values = table.values[:, (limits[0] <= table.grid) & (table.grid <= limits[1])]
    seen = ~np.isnan(values)
    seen_later = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    skipped = (~seen & seen_later & np.logical_or.accumulate(seen, axis=1)).any(axis=1).sum()
    if skipped and function.startswith(("peak", "trough")):
        tell = notes.warn if len(table.grid) <= MOST_WAVES else notes.add
        tell(
            f"{name} may have been missed in {count(skipped, 'curve')} with gaps. The fit of the "
            f"curve itself allows for gaps, and has {function.removesuffix('_time')}()."
        )
    elif skipped and function != "derivative":
        notes.add(f"{name} bridges the gaps of {count(skipped, 'curve')} by straight lines.")
    leaves = (seen[:, :-1] & ~seen_later[:, 1:]) * 1.0
    if leaves.sum() >= BEYOND_CHANCE and abs(_leaving_z(values[:, :-1], leaves)) > _CLEAR_Z:
        method = "average" if function == "auc" else function.removesuffix("_time")
        notes.warn(
            f"Leaving follows the last value of {functional.of.label}, which {name} cannot allow "
            f"for. Fit {functional.of.label} itself, and ask the result for its {method}()."
        )


def _leaving_z(values: Floats, leaves: Floats) -> float:
    """The score test that leaving after a visit is unrelated to its reading, over all visits."""
    seen = ~np.isnan(values)
    sizes = seen.sum(axis=0) * 1.0
    centred = zero_filled(values - safe_divide(zero_filled(values).sum(axis=0), sizes))
    standardised = safe_divide(centred, np.sqrt(safe_divide(np.square(centred).sum(axis=0), sizes)))
    hazard = safe_divide(leaves.sum(axis=0), sizes)
    variance = (sizes * hazard * (1 - hazard)).sum()
    return float(safe_divide((standardised * leaves).sum(), np.sqrt(variance)))
