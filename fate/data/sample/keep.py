"""Who is left out of the fit, and why."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Ints, Mask
from fate._errors import FateError, Notes, count, listing

ZERO_WEIGHT = "zero weight"


class Exclusions:
    """A mask of subjects for each reason to leave some out."""

    def __init__(self, labels: pd.Index) -> None:
        self._labels = labels
        self._masks: dict[str, Mask] = {}

    def add(self, reason: str, mask: Any, among: Ints | slice = slice(None)) -> None:
        if np.any(mask):
            marked = self._masks.setdefault(reason, np.zeros(len(self._labels), dtype=bool))
            marked[among] |= np.asarray(mask)

    def _any(self, masks: Mapping[str, Mask]) -> Mask:
        return np.asarray(np.any([np.zeros(len(self._labels), bool), *masks.values()], axis=0))

    def kept(self, missing: str) -> Ints:
        """The subjects in use so far."""
        lacking = {reason: mask for reason, mask in self._masks.items() if reason != ZERO_WEIGHT}
        if lacking and missing == "raise":
            who = self._labels[self._any(lacking)]
            raise FateError(
                f"{count(len(who), 'subject')} ({listing(who, 3)}) lack a value "
                f"({_tally(lacking)}). Fill those in, or use missing='drop'."
            )
        kept = np.flatnonzero(~self._any(self._masks))
        if len(kept) < 2:
            raise FateError(
                f"Fewer than two of the {count(len(self._labels), 'subject')} can be used"
                + (f" ({_tally(self._masks)})." if self._masks else ".")
            )
        return kept

    def sentence(self) -> str:
        out = self._any(self._masks).sum()
        return f"Dropped {count(out, 'subject')} ({_tally(self._masks)})." if out else ""

    def table(self, unmatched: Mapping[str, list[Any]], notes: Notes) -> pd.DataFrame:
        """The reasons by label. `unmatched` holds, by reason, labels that are no subject's."""
        out = self._any(self._masks)
        reasons = np.full(len(out), "", dtype=object)
        for reason, mask in self._masks.items():
            reasons[mask] += ", " + reason
        if out.any():
            notes.add(f"{self.sentence()} See fit.dropped.")
        index, why = self._labels[out], [reason[2:] for reason in reasons[out]]
        if others := [label for labels in unmatched.values() for label in labels]:
            why += [reason for reason, labels in unmatched.items() for _ in labels]
            labels = [*index, *others]
            index = pd.Index(labels, tupleize_cols=len({np.size(x) for x in labels}) == 1)
            if index.nlevels == self._labels.nlevels:
                index = index.set_names(self._labels.names)
        return pd.DataFrame({"reason": why}, index=index)


def _tally(masks: Mapping[str, Mask]) -> str:
    return "; ".join(f"{reason}: {mask.sum():,}" for reason, mask in masks.items())
