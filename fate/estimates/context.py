"""What an estimate carries besides its numbers: its subjects, settings and description."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError, listing
from fate.data.sample.sample import Units


@dataclass(frozen=True)
class Context:
    units: Units
    draws: int
    seed: int
    quantity: str  # such as "Effect" or "Adjusted mean"
    method: dict[str, str]  # the summary header's left column
    data: dict[str, str]  # and its right one
    covariates: str
    notes: tuple[str, ...]
    no_variance: str | None = None  # why, if there is no valid one
    zero_is_null: bool = True  # False for a mean, whose plot has no use for a line at zero

    def noting(self, *notes: str) -> Context:
        return replace(self, notes=tuple(dict.fromkeys([*self.notes, *notes])))

    def beside(self, other: Context, quantity: str) -> Context:
        def merged(ours: dict[str, str], theirs: dict[str, str]) -> dict[str, str]:
            return {
                name: text if theirs.get(name, text) == text else f"{text} / {theirs[name]}"
                for name, text in ours.items()
            }

        return replace(
            self.noting(*other.notes),
            quantity=quantity,
            method=merged(self.method, other.method),
            data=merged(self.data, other.data),
            no_variance=self.no_variance or other.no_variance,
            zero_is_null=True,
        )


def same_subjects(ours: Units, theirs: Units) -> Ints | slice:
    """Where each of our subjects stands among theirs. Raises unless they are the same people."""
    if ours is theirs:
        return slice(None)
    refusal = "Estimates can be combined only if they are on the same subjects, but {}."
    rows = np.arange(len(ours.labels))
    if not ours.labels.equals(theirs.labels):
        comparable = len(ours.labels) == len(theirs.labels) and theirs.labels.is_unique
        if not comparable or not ours.labels.is_unique or not ours.labels.isin(theirs.labels).all():
            raise FateError(
                refusal.format(
                    f"these have {len(ours.labels):,} and {len(theirs.labels):,} with other labels"
                )
                + " Fit both on the same rows; for subgroups, use by()."
            )
        rows = theirs.labels.get_indexer(ours.labels)
    # Row numbers prove nothing, so the tables themselves must agree.
    shared = ours.table.columns.intersection(theirs.table.columns)
    differing = [
        name for name in shared
        if not ours.table[name].equals(theirs.table[name].iloc[rows].reset_index(drop=True))
    ]  # fmt: skip
    if ours.treatment == theirs.treatment and not _same_groups(ours.arm, theirs.arm[rows]):
        differing = list(shared) or [ours.treatment]
    if 2 * len(differing) > len(shared):
        raise FateError(refusal.format(f"their data differ in {listing(differing, 3)}"))
    alike = type(ours.dependence) is type(theirs.dependence)
    if not alike or not _same_groups(ours.cluster, theirs.cluster[rows]):
        raise FateError(
            refusal.format("these are clustered differently")
            + " Give both the same cluster=, strata= and serial=."
        )
    return rows


def _same_groups(a: Ints, b: Ints) -> bool:
    return np.array_equal(pd.factorize(a)[0], pd.factorize(b)[0])
