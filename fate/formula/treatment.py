"""The treatment's values as arms, with the control first."""

import difflib
import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError, Notes, count, listing, plain
from fate.formula import columns, guesses

MOST_ARMS = 10
_MOST_COMBINATIONS = 36  # in `A * B`, which reports terms and not each arm
_YES_NO_LABELS = ({"no", "yes"}, {"false", "true"})


def labels(column: pd.Series) -> pd.Series:
    """The cleaned treatment, with one spelling for each arm."""
    column = columns.clean(column)
    if columns.is_categorical(column):
        if column.cat.categories.dtype == bool:
            return column.cat.as_ordered()
        text = labels(columns.unfactored(column))
        if not column.cat.ordered:
            return text
        order = text.groupby(column.cat.codes.to_numpy()).first().dropna().unique()
        return text.astype(pd.CategoricalDtype(order, ordered=True))
    if not columns.is_text(column):
        return column
    if (parsed := pd.to_numeric(column, errors="coerce")).count() == column.count():
        return parsed
    if column.nunique() > MOST_ARMS or parsed.nunique() > 1:
        columns.refuse_numbers_as_text(column, " If they are arms, give each a name.")
    return columns.merge_spellings(column)[0]


def plain_level(level: Any) -> Any:
    """A level as the user would type it: 2, not np.float64(2.0)."""
    level = plain(level)
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _natural_sort_key(label: str) -> list[Any]:
    """A sort key under which "6-10" comes before "11+"."""
    return [int(part) if j % 2 else part for j, part in enumerate(re.split(r"(\d+)", label))]


def arms(column: pd.Series, name: str, control: Any, dropped: str) -> tuple[Ints, tuple[Any, ...]]:
    """Each subject's arm as 0, 1, ..., and the arms' labels. Arm 0 is the control.

    `dropped` is a sentence on the subjects who were left out, if any were.
    """
    codes, distinct = pd.factorize(column, sort=True)
    levels = [plain_level(level) for level in distinct]
    if len(levels) == 1:
        raise FateError(
            f"The treatment {name!r} has one arm only: all {count(len(codes), 'subject')} in use "
            f"have {levels[0]!r}. {dropped or 'For a mean curve, write Y ~ 1.'}"
        )
    if len(levels) > MOST_ARMS:
        raise _too_many_arms(name, levels)
    _refuse_mistyped_arm(name, levels, np.bincount(codes))
    if control is not None:
        control_position = find_level(control, levels, "control=")
    else:
        control_position = _default_control(levels, name, ordered=not columns.is_text(column))
    others = [j for j in range(len(levels)) if j != control_position]
    if columns.is_text(column):
        others.sort(key=lambda j: _natural_sort_key(levels[j]))
    order = [control_position, *others]
    return np.argsort(order)[codes], tuple(levels[j] for j in order)


def controls(control: Any, names: Sequence[str]) -> Sequence[Any]:
    """The `control` argument, as one entry for each treatment."""
    if len(names) == 1 or control is None:
        return [control] * len(names)
    if not isinstance(control, tuple | list) or len(control) != len(names):
        raise FateError(
            f"control={control!r} should be a tuple with a level for each of {listing(names)}."
        )
    return control


def crossed(
    treatments: Sequence[tuple[Ints, tuple[Any, ...]]], name: str, notes: Notes, *, by_term: bool
) -> tuple[Ints, tuple[Any, ...]]:
    """The `arms` of several treatments as one: a tuple for each combination that occurs.

    To be reported `by_term`, as main effects and interactions, all of them must occur.
    """
    codes, levels_by_treatment = zip(*treatments, strict=True)
    if len(treatments) == 1:
        return treatments[0]
    combinations, arm = np.unique(np.column_stack(codes), axis=0, return_inverse=True)
    levels = tuple(
        tuple(levels_by_treatment[k][j] for k, j in enumerate(row)) for row in combinations
    )
    if len(levels) > (most := _MOST_COMBINATIONS if by_term else MOST_ARMS):
        raise FateError(
            f"The treatments {name!r} have {len(levels):,} combinations, and a fit takes "
            f"{most} arms at most. Merge levels, or put one of them among the covariates."
        )
    empty = [level for level in itertools.product(*levels_by_treatment) if level not in levels]
    if empty and by_term:
        raise FateError(
            f"A main effect averages over every combination of {name}, and there is none of "
            f"{listing(empty)}. Write {name} to compare those that occur, or merge levels."
        )
    if combinations[0].any():
        raise FateError(
            f"No subject has {name} = {empty[0]}, which would be the control. Name one of "
            f"{listing(levels, MOST_ARMS)} with control=."
        )
    _refuse_mistyped_arm(name, levels, np.bincount(arm.ravel()))
    if empty:
        notes.add(
            f"{name}: no arm for {count(len(empty), 'combination')} that no subject has: "
            f"{listing(empty)}."
        )
    return arm.ravel(), levels


def _too_many_arms(name: str, levels: Sequence[Any]) -> FateError:
    start = f"The treatment {name!r} has {len(levels):,} different values"
    if not isinstance(middle := levels[len(levels) // 2 - 1], int | float):
        return FateError(
            f"{start}, such as {listing(levels)}. Merge them into {MOST_ARMS} at most."
        )
    term = name if "(" in name and name.endswith(")") else columns.in_formula(name)
    return FateError(
        f"{start}, so it looks continuous. Write dose({term}) for the effect of one more unit, "
        f"or cut it into at most {MOST_ARMS} arms, as in I({term} > {middle}). For a plain "
        f"function-on-scalar regression, write 'Y ~ 1 | {term}' and ask for coefficients()."
    )


def _refuse_mistyped_arm(name: str, levels: Sequence[Any], sizes: Ints) -> None:
    """Refuse an arm of one subject, or of a few whose label is another's but for punctuation."""
    unpunctuated = [re.sub(r"[\W_]", "", columns.fold_case(level)) for level in levels]
    for j in np.flatnonzero(sizes < 5).tolist():
        large_arms = {
            unpunctuated[k]: levels[k] for k, size in enumerate(sizes) if size >= 10 * sizes[j]
        }
        is_text = isinstance(levels[j], str)
        if sizes[j] == 1 or (is_text and unpunctuated[j] in large_arms):
            matches = difflib.get_close_matches(unpunctuated[j], large_arms, n=1) if is_text else []
            raise FateError(
                f"The treatment {name!r} is {levels[j]!r} for {count(sizes[j], 'subject')} only, "
                "too few for an arm. "
                + (
                    f"If that is a slip for {large_arms[matches[0]]!r}"
                    if matches
                    else "If that is a slip"
                )
                + ", correct it; otherwise set it to missing."
            )


def _default_control(levels: Sequence[Any], name: str, ordered: bool) -> int:
    folded = [columns.fold_case(level) for level in levels]
    if set(folded) in _YES_NO_LABELS:
        return folded.index("no" if "no" in folded else "false")
    control_like = [j for j, label in enumerate(folded) if label in ("control", "placebo")]
    if len(control_like) == 1:
        return control_like[0]
    if ordered and isinstance(levels[0], str) and guesses.cannot_be_control(levels[0], levels[1:]):
        raise FateError(
            f"The order of {name!r} would make {levels[0]!r} the control, which its labels "
            f"contradict: {listing(levels, MOST_ARMS)}. (pandas.read_stata orders every labelled "
            "column by its codes.) Name the control with control=."
        )
    if ordered:
        return 0
    raise FateError(
        f"Which arm of {name!r} is the control? Its arms are {listing(levels, MOST_ARMS)}. Name "
        "it with control=, which decides the effect's sign."
    )


def is_level(label: Any, level: Any) -> bool:
    """Whether the user's label names this level, in any spelling."""
    if isinstance(label, tuple | list) and isinstance(level, tuple):
        return len(label) == len(level) and all(map(is_level, label, level, strict=True))
    both_scalar = (
        not isinstance(label, tuple) and not isinstance(level, tuple) and np.ndim(label) == 0
    )
    same = both_scalar and label is not pd.NA and label == level
    return bool(same) or columns.fold_case(label) == columns.fold_case(level)


def find_level(level: Any, levels: Sequence[Any], asked_by: str) -> int:
    """The position of an arm that the user names, in any spelling."""
    for j, candidate in enumerate(levels):
        if is_level(level, candidate):
            return j
    if isinstance(level, float) and abs(level) < 2**24 and float(np.float32(level)) in levels:
        return levels.index(float(np.float32(level)))  # as a 32-bit file stores 0.1
    raise FateError(
        f"{asked_by} names {plain(level)!r}, but the levels are {listing(levels, MOST_ARMS)}."
    )
