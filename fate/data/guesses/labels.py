"""Labels that may not mean what they were taken for: a treatment's arms, and years."""

from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import Notes, listing
from fate.data.curves.panel import Panel
from fate.data.sample.sample import Sample
from fate.data.times.years import wraps_round_a_century
from fate.formula import columns, guesses


def warn_of_control(sample: Sample, control: Any, notes: Notes) -> None:
    treatment = sample.subjects.treatment
    if sample.arms < 2 or len(treatment.factor_names) > 1:
        return
    name, (first, *others) = treatment.name, treatment.levels
    if no_answers := [level for level in treatment.levels if guesses.is_no_answer(level)]:
        notes.warn(
            f"{name} has an arm called {listing(no_answers)}. If that stands for a missing value, "
            "set it to NaN."
        )
    if control is not None or "(" in str(name):
        return
    if negations := [level for level in others if guesses.negates(level, first)]:
        notes.warn(
            f"The control is {first!r}, which comes first in the order of {name}. If "
            f"{negations[0]!r} is, pass control={negations[0]!r}: the effect's sign depends on it."
        )
    codes = [level for level in treatment.levels if not isinstance(level, str) and level < 0]
    of_codes, of_others = np.split(sample.sizes, [len(codes)])
    real_levels_follow = len(of_others) > 1 and treatment.levels[len(codes)] in (0, 1)
    if codes and real_levels_follow and 2 * of_codes.max() < of_others.min():
        notes.warn(
            f"{name} is {listing(codes)} for only {of_codes.sum():,} subjects, and {first} became "
            "the control. If that stands for a missing value, pass "
            f"subset='{columns.in_formula(name)} >= 0'. If not, name the control with control=."
        )


def warn_of_two_digit_years(panel: Panel, notes: Notes) -> None:
    times = _distinct_times(panel)
    if panel.axis.kind == "number" and wraps_round_a_century(times):
        notes.warn(
            f"The times of {panel.name} run from {times[0]:g} to {times[-1]:g}, with none in the "
            "middle. If they are years, that puts 2000 before 1999: give them four digits."
        )


def warn_of_dates_as_numbers(panel: Panel, notes: Notes) -> None:
    """From 20191231 to 20200101 is a day, and not 8,870 of them."""
    if panel.axis.kind != "number" or not 190001 <= panel.offered[0] <= panel.offered[-1] < 21e6:
        return
    times = _distinct_times(panel)
    digits = pd.Series(times.astype(int).astype(str))
    for size, layout in ((6, "%Y%m"), (8, "%Y%m%d")):
        dates = pd.to_datetime(
            digits.where(digits.str.len() == size), format=layout, errors="coerce"
        )
        if dates.notna().all() and not (times % 1).any() and np.ptp(times // 100):
            notes.warn(
                f"The times of {panel.name}, such as {digits[0]}, were spaced as plain numbers. If "
                "they are dates, convert them with pd.to_datetime(times.astype(str), "
                f"format={layout!r})."
            )


def _distinct_times(panel: Panel) -> Floats:
    return panel.offered if panel.shared_times else np.unique(panel.record.visits().time)
