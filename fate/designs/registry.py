"""The one list of designs. The first to claim a call, or an outcome, serves it."""

from __future__ import annotations

from typing import Any

from fate.data.curves.outcome import Outcome
from fate.data.sample.reader import Call
from fate.data.sample.sample import Sample
from fate.designs.dose.design import DoseDesign
from fate.designs.longitudinal.design import LongitudinalDesign
from fate.designs.pointwise.design import PointwiseDesign
from fate.designs.survival.design import SurvivalDesign
from fate.designs.within.design import WithinDesign
from fate.engine.protocol import Design

DESIGNS: tuple[Design[Any], ...] = (
    DoseDesign(),
    SurvivalDesign(),
    WithinDesign(),
    LongitudinalDesign(),
    PointwiseDesign(),
)


def design_for(
    call: Call, sample: Sample | None = None, outcome: Outcome | None = None
) -> Design[Any]:
    return next(design for design in DESIGNS if design.claim(call, sample, outcome))
