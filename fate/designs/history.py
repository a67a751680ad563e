"""Waves with drop-out that depends on earlier outcomes (Bang and Robins 2005).

With `m_s` the prediction of Y(t) from the waves before s, and `m_(t+1) = Y(t)`,

    gamma_a(t) = share × m_0 + sum_(s <= t) weight_s × (m_(s+1) - m_s),

where `weight_s` is `1{A = a}` over the chance of being in that arm and staying until wave s. Each
summand is a complete curve's correction, with the next wave's prediction as its outcome.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from fate._arrays import Floats
from fate.designs.complete import normalised_mean
from fate.fitting.models import Models
from fate.fitting.weights import Weight
from fate.inference.estimated import Estimated, total
from fate.inference.footing import Footing


def contrast(waves: Iterable[Models], signs: Mapping[int, float], v: Floats) -> Estimated:
    found: Estimated | float = 0
    handed, footings = None, []
    for wave, models in enumerate(waves):
        share = Weight.zero(len(v)) if wave else models.population
        step = total(normalised_mean(models, arm, share, s * v) for arm, s in signs.items())
        if handed is not None:  # this wave's predictions were the outcome of the step before
            for arm, outcome in enumerate(models.outcome):
                step += outcome.term(handed * (models.sample.arm == arm)[:, None])
        handed, step = step.load, models.small_sample(step)
        footings += [step.footing.at(slice(1))] if step.footing else []  # a time's last step
        found += replace(step, footing=None) @ np.eye(models.values.shape[1])[wave:]
    return replace(total([found]), footing=Footing.joined(footings))
