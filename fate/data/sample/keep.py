"""Who is left out of the fit, and why."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Ints, Mask
from fate._errors import FateError, Notes, count, listing

ZERO_WEIGHT = "zero weight"


class Exclusions:
    """A mask of subjects for each reason to leave some out."""

    def __init__(self, labels: pd.Index, noun: str, in_subset: pd.Series) -> None:
        """Whoever `subset=` leaves out is not counted as dropped, unless it is missing for them."""
        self._labels, self._noun = labels, noun
        self._selected = in_subset.to_numpy(bool, na_value=False)
        self._masks: dict[str, Mask] = {}
        if in_subset.isna().any():
            self._masks["missing subset"] = in_subset.isna().to_numpy()

    def add(self, reason: str, mask: Any, among: Ints | slice = slice(None)) -> None:
        if (mask := np.asarray(mask) & self._selected[among]).any():
            marked = self._masks.setdefault(reason, np.zeros(len(self._labels), dtype=bool))
            marked[among] |= mask

    def _union(self, masks: Mapping[str, Mask]) -> Mask:
        return np.asarray(np.any([np.zeros(len(self._labels), bool), *masks.values()], axis=0))

    def kept(self, missing: str) -> Ints:
        """The subjects in use so far."""
        incomplete = {
            reason: mask for reason, mask in self._masks.items() if reason.startswith("missing")
        }
        if incomplete and missing == "raise":
            labels = self._labels[self._union(incomplete)]
            raise FateError(
                f"{count(len(labels), self._noun)} ({listing(labels, 3)}) lack a value "
                f"({_tally(incomplete)}). Fill those in, or use missing='drop'."
            )
        kept = np.flatnonzero(self._selected & ~self._union(self._masks))
        if len(kept) < 2:
            raise FateError(
                f"Fewer than two of the {count(self._selected.sum(), self._noun)} can be used"
                + (f" ({_tally(self._masks)})." if self._masks else ".")
            )
        return kept

    def sentence(self) -> str:
        n_dropped = self._union(self._masks).sum()
        return (
            f"Dropped {count(n_dropped, self._noun)} ({_tally(self._masks)})." if n_dropped else ""
        )

    def table(self, unmatched: Mapping[str, list[Any]], notes: Notes) -> pd.DataFrame:
        """The reasons by label. `unmatched` holds, by reason, labels that are no subject's."""
        dropped = self._union(self._masks)
        reasons = np.full(len(dropped), "", dtype=object)
        for reason, mask in self._masks.items():
            reasons[mask] += ", " + reason
        if dropped.any():
            notes.add(f"{self.sentence()} See fit.dropped.")
        index, reason_column = self._labels[dropped], [reason[2:] for reason in reasons[dropped]]
        if unmatched_labels := [label for labels in unmatched.values() for label in labels]:
            reason_column += [reason for reason, labels in unmatched.items() for _ in labels]
            labels = [*index, *unmatched_labels]
            index = pd.Index(labels, tupleize_cols=len({np.size(x) for x in labels}) == 1)
            if index.nlevels == self._labels.nlevels:
                index = index.set_names(self._labels.names)
        return pd.DataFrame({"reason": reason_column}, index=index)


def _tally(masks: Mapping[str, Mask]) -> str:
    return "; ".join(f"{reason}: {mask.sum():,}" for reason, mask in masks.items())
