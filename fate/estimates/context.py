"""What an estimate carries besides its numbers: its subjects, settings and description."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fate._arrays import Ints
from fate._errors import FateError, listing
from fate.data.sample.sample import AnalysisSet

_REFUSAL = "Estimates can be combined only if they are on the same subjects, but {}."


@dataclass(frozen=True)
class Context:
    subjects: AnalysisSet
    draws: int
    seed: int
    quantity: str  # such as "Effect" or "Adjusted mean"
    method: dict[str, str]  # the summary header's left column
    data: dict[str, str]  # the summary header's right column
    covariates: str
    notes: tuple[str, ...]
    arguments: dict[str, str]  # the call's arguments that say what kind of estimate it is
    no_variance: str | None = None  # the reason, if the estimate has no valid variance
    zero_is_null: bool = True  # False for a mean, whose plot has no use for a line at zero

    def with_notes(self, *notes: str) -> Context:
        return replace(self, notes=tuple(dict.fromkeys([*self.notes, *notes])))

    def merged_with(self, other: Context, quantity: str) -> Context:
        """The context of a quantity that combines two estimates."""

        def merged(first: dict[str, str], second: dict[str, str]) -> dict[str, str]:
            return {
                name: text if second.get(name, text) == text else f"{text} / {second[name]}"
                for name, text in first.items()
            }

        return replace(
            self.with_notes(*other.notes),
            quantity=quantity,
            method=merged(self.method, other.method),
            data=merged(self.data, other.data),
            no_variance=self.no_variance or other.no_variance,
            zero_is_null=True,
        )


def same_subjects(first: AnalysisSet, second: AnalysisSet) -> Ints | slice:
    """The row in `second` of each subject of `first`. Raises unless both have the same subjects."""
    if first is second:
        return slice(None)
    rows = same_labels(first, second)
    # Equal labels may be mere row numbers, so the data must agree too, in most shared columns.
    shared = first.table.columns.intersection(second.table.columns)
    differing = [
        name for name in shared
        if not first.table[name].equals(second.table[name].iloc[rows].reset_index(drop=True))
    ]  # fmt: skip
    a, b = first.treatment, second.treatment
    if type(a) is type(b) and a.name == b.name and not _same_groups(a.arm, b.arm[rows]):
        differing = list(shared) or [a.name]
    if 2 * len(differing) > len(shared):
        raise FateError(_REFUSAL.format(f"their data differ in {listing(differing, 3)}"))
    same_clusters(first, second, rows)
    return rows


def same_labels(first: AnalysisSet, second: AnalysisSet) -> Ints:
    if first.labels.equals(second.labels):
        return np.arange(len(first.labels))
    comparable = len(first.labels) == len(second.labels) and second.labels.is_unique
    if not (comparable and first.labels.is_unique and first.labels.isin(second.labels).all()):
        sizes = f"these have {len(first.labels):,} and {len(second.labels):,} with other labels"
        raise FateError(
            _REFUSAL.format(sizes) + " Fit both on the same rows; for subgroups, use by()."
        )
    return second.labels.get_indexer(first.labels)


def same_clusters(first: AnalysisSet, second: AnalysisSet, rows: Ints) -> None:
    same_dependence = type(first.dependence) is type(second.dependence)
    if not same_dependence or not _same_groups(first.cluster, second.cluster[rows]):
        raise FateError(
            _REFUSAL.format("these are clustered differently")
            + " Give both the same cluster=, strata= and serial=."
        )


def _same_groups(a: Ints, b: Ints) -> bool:
    return np.array_equal(pd.factorize(a)[0], pd.factorize(b)[0])
