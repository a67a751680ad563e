"""What the user asked of a plot. It is a module of its own so that it needs no matplotlib."""

from dataclasses import dataclass
from typing import Any

from fate.inference.bands import Band

SUBJECTS_SHOWN = 12


@dataclass(frozen=True, kw_only=True)
class PlotOptions:
    alpha: float
    band: Band | None
    pointwise: bool
    color: Any = None
    label: str | None = None
    title: str | None = None
    counts: bool | None = None
    subjects: int | None = SUBJECTS_SHOWN
