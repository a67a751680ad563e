"""The scale on which an estimate is close to normal: its own, its logarithm's or its logit's.

An estimate always holds its values and standard errors on the natural scale. With a link g, its
limits are `g⁻¹(g(p) ± g'(p) × half-width)`, and its tests invert those limits. On its own scale, a
difference of proportions has a score interval. Where events are few, the half-width is first
widened, and a probability then stays on its own scale. `few_events.py` has both rules.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from fate._arrays import Floats, Mask
from fate._errors import FateError
from fate.inference.distribution import SamplingDistribution
from fate.inference.few_events import step_at_boundary, step_at_boundary_for

# Within this many standard errors of 0 or 1, a logit interval would cover nearly all of [0, 1], so
# Wilson's limit is used instead. A rule of thumb.
_MIN_SE_FROM_BOUNDARY = 0.8


@dataclass(frozen=True)
class Link:
    """The estimate is `offset + factor × p`, for a p that is positive or a probability."""

    kind: Literal["identity", "log", "logit"] = "identity"
    offset: float = 0
    factor: float = 1

    @property
    def null(self) -> float:
        """The value that means no effect: 1 for a ratio, and otherwise 0."""
        return self.offset + self.factor if self.kind == "log" else 0

    @property
    def is_ratio(self) -> bool:
        return self.kind == "log" and self.offset == 0 and self.factor > 0

    def affine(self, factor: float, offset: float) -> Link:
        """The link of `factor × estimate + offset`."""
        if self.kind == "identity" or not factor:
            return Link()
        return replace(self, offset=self.offset * factor + offset, factor=self.factor * factor)

    def remaining_skew(self, distribution: SamplingDistribution) -> Floats:
        """What intervals must still adjust for. A logit or a score interval allows for it all."""
        skew = np.where(distribution.few_events.applies, 0, distribution.skew_to_adjust_for)
        if self.kind == "identity":
            return np.where(distribution.binomial.applies, 0, skew)
        return np.zeros_like(skew) if self.kind == "logit" else skew

    def _p(self, values: Floats) -> Floats:
        return (values - self.offset) / self.factor

    def _is_interior(self, p: Floats, se: Floats) -> Mask:
        return np.asarray(np.minimum(p, 1 - p) * abs(self.factor) > _MIN_SE_FROM_BOUNDARY * se)

    def limit(
        self, values: Floats, se: Floats, distribution: SamplingDistribution, half_width: Floats
    ) -> Floats:
        """The confidence limit for this half-width, which is negative for a lower limit."""
        half_width = distribution.few_events.widened(half_width, se)
        if self.kind == "identity":
            return values + distribution.binomial.score_step(half_width)
        p, step = self._p(values), half_width / self.factor
        if self.kind == "log":
            log_step = np.where(step > 700 * p, np.inf, step / p)  # exp overflows beyond 700
            return self.offset + self.factor * p * np.exp(log_step)
        interior = self._is_interior(p, se)
        q = np.where(interior, p, 0.5)
        logit_limit = special.expit(special.logit(q) + step / (q * (1 - q)))
        boundary_step = step_at_boundary(step, se / abs(self.factor), distribution.df)
        boundary_limit = (p.clip(0, 1) + boundary_step).clip(0, 1)
        limit = np.where(interior, logit_limit, boundary_limit)
        limit = np.where(distribution.few_events.applies, (p + step).clip(0, 1), limit)
        return self.offset + self.factor * limit

    def distance(
        self, values: Floats, se: Floats, distribution: SamplingDistribution, null: Floats
    ) -> Floats:
        """The half-width whose `limit` is the null, with the sign of `values - null`."""
        distance = self._distance(values, se, distribution, null)
        return -distribution.few_events.unwidened(-distance, se)

    def _distance(
        self, values: Floats, se: Floats, distribution: SamplingDistribution, null: Floats
    ) -> Floats:
        if self.kind == "identity":
            return -distribution.binomial.wald_step(null - values)
        p, p0 = self._p(values), self._p(null)
        if self.kind == "log":
            if (p0 <= 0).any():
                raise FateError(
                    f"A ratio is never {null[p0 <= 0][0]:g}. No effect is {self.null:g}."
                )
            return self.factor * p * np.log(p / p0)
        interior = self._is_interior(p, se)
        has_logits = interior & (p0 > 0) & (p0 < 1)
        q, q0 = np.where(has_logits, p, 0.5), np.where(has_logits, p0, 0.5)
        logit_distance = (special.logit(q) - special.logit(q0)) * q * (1 - q)
        difference = p.clip(0, 1) - p0
        boundary_distance = step_at_boundary_for(difference, se / abs(self.factor), distribution.df)
        natural_distance = np.where(interior | (se == 0), difference, boundary_distance)
        distance = np.where(has_logits, logit_distance, natural_distance)
        return self.factor * np.where(distribution.few_events.applies, p - p0, distance)
