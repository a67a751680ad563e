"""The share of the target population that would have left by each time, in each arm."""

from __future__ import annotations

from fate._arrays import Floats
from fate.data.curves.panel import Panel
from fate.engine.fit import Fit
from fate.inference.linear import AsymptoticallyLinear, total
from fate.nuisance.weights import Weight


def share_left(fit: Fit, panel: Panel, arm: int) -> AsymptoticallyLinear:
    """Of the estimand's population, had all been in this arm."""
    has_left: Floats = panel.has_left().astype(float)
    members, shares = fit.sample.weights * (fit.sample.arm == arm), []
    for split in fit.splits:
        tilt, model = split.weighting.tilt, split.weighting.propensity.linearisation
        weight = Weight.of(tilt.inverse_propensity, model, tilt.inverse_slope) * members
        shares.append(weight.mean(has_left) / weight.mean())
    return total(shares) / len(shares)
