"""Who has left by each time, and what share of the population that is in each arm."""

from __future__ import annotations

import numpy as np

from fate._arrays import Floats, Mask
from fate.data.curves.panel import Panel
from fate.inference.linear import AsymptoticallyLinear, total
from fate.nuisance.crossfit import CrossFit
from fate.nuisance.weights import Weight


def has_left(panel: Panel) -> Mask:
    """n × the reported times. A subject has left after their last visit.

    On irregular visits that shows only with time: a leaver's silence to the end is longer than
    nineteen in twenty gaps between visits, and counts from one usual gap after their last.
    """
    observed = np.broadcast_to(panel.observed, panel.values.shape)
    last = np.where(observed, panel.grid, -np.inf).max(axis=1, keepdims=True)
    if not panel.pooled:
        return np.asarray(panel.times > last)
    subject, cell = np.nonzero(observed)
    gaps = np.diff(panel.grid[cell])[np.diff(subject) == 0]
    usual, long = np.quantile(gaps, [0.5, 0.95]) if len(gaps) else (np.inf, np.inf)
    return np.asarray((last < panel.grid[-1] - long) & (panel.times > last + usual))


def share_left(fit: CrossFit, panel: Panel, arm: int) -> AsymptoticallyLinear:
    """Of the estimand's population, had all been in this arm."""
    left: Floats = has_left(panel) * 1.0
    members, shares = fit.sample.weights * (fit.sample.arm == arm), []
    for split in fit.splits:
        weight = Weight.of(split.tilt.own, split.propensity.linear, split.tilt.own_slope) * members
        shares.append(weight.mean(left) / weight.mean())
    return total(shares) / len(shares)
