"""The scale on which an estimate is close to normal: its own, its logarithm's or its logit's.

An estimate always holds its natural values and errors. Its link only bends intervals and tests.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from fate._arrays import Floats, Mask, safe_divide
from fate._errors import FateError

_NEAREST = 0.8  # standard errors from 0 or 1, within which a logit's interval would be all of them


@dataclass(frozen=True)
class Link:
    """The estimate is `offset + factor × p`, for a p that is positive or a probability."""

    kind: Literal["identity", "log", "logit"] = "identity"
    offset: float = 0
    factor: float = 1

    @property
    def null(self) -> float:
        """What no effect looks like."""
        return self.offset + self.factor if self.kind == "log" else 0

    @property
    def is_ratio(self) -> bool:
        return self.kind == "log" and self.offset == 0 and self.factor > 0

    def then(self, factor: float, offset: float) -> Link:
        """Of `factor × estimate + offset`."""
        if self.kind == "identity" or not factor:
            return Link()
        return replace(self, offset=self.offset * factor + offset, factor=self.factor * factor)

    def _p(self, values: Floats) -> Floats:
        return (values - self.offset) / self.factor

    def _inside(self, p: Floats, se: Floats) -> Mask:
        return np.asarray(np.minimum(p, 1 - p) * abs(self.factor) > _NEAREST * se)

    def moved(self, values: Floats, se: Floats, df: Floats, step: Floats) -> Floats:
        """The limit that a `step` from the estimate reaches, when taken on the link's scale."""
        if self.kind == "identity":
            return values + step
        p, step = self._p(values), step / self.factor
        if self.kind == "log":
            return self.offset + self.factor * p * np.exp(
                np.where(step > 700 * p, np.inf, step / p)
            )
        inside = self._inside(p, se)
        q = np.where(inside, p, 0.5)
        bent = special.expit(special.logit(q) + step / (q * (1 - q)))
        # With hardly an event the error is badly known, so reach at least as far as Wilson would.
        squared = np.square(safe_divide(step.clip(-1e9, 1e9), se / abs(self.factor)))
        reach = np.maximum(np.abs(step), squared / (df + 1 + squared))
        edge = (p.clip(0, 1) + np.copysign(reach, step)).clip(0, 1)
        return self.offset + self.factor * np.where(inside, bent, edge)

    def distance(self, values: Floats, se: Floats, df: Floats, null: Floats) -> Floats:
        """The step that `moved` would take from the estimate to the null, reversed."""
        if self.kind == "identity":
            return values - null
        p, p0 = self._p(values), self._p(null)
        if self.kind == "log":
            if (p0 <= 0).any():
                raise FateError(
                    f"A ratio is never {null[p0 <= 0][0]:g}. No effect is {self.null:g}."
                )
            return self.factor * p * np.log(p / p0)
        inside = self._inside(p, se) & (p0 > 0) & (p0 < 1)
        q, q0 = np.where(inside, p, 0.5), np.where(inside, p0, 0.5)
        bent = (special.logit(q) - special.logit(q0)) * q * (1 - q)
        plain = p.clip(0, 1) - p0
        wilson = np.sqrt((df + 1) * np.abs(plain) / np.maximum(1 - np.abs(plain), 1e-12))
        edge = np.copysign(np.minimum(np.abs(plain), wilson * se / abs(self.factor)), plain)
        return self.factor * np.where(
            inside, bent, np.where(self._inside(p, se) | (se == 0), plain, edge)
        )
