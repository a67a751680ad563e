"""What the user asked of a plot. It stands apart so that asking loads no matplotlib."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from fate.inference.bands import Band


@dataclass(frozen=True, kw_only=True)
class PlotOptions:
    alpha: float
    band: Band | None
    pointwise: bool
    color: Any = None
    label: str | None = None
    title: str | None = None
    counts: bool | None = None
