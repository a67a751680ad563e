"""The augmentation of some subjects in one arm, at all times. Arrays are subjects × times.

The sum in this folder's `__init__.py` splits into two that do not depend on t:

    residual(t) = U(t) B(t) + D(t),    B = sum dM / (S G),    D = sum (dM1 - U / S × dM) / G.

With one kind of event D is zero, so whatever is for competing events alone is an extra term.
"""

from dataclasses import dataclass

import numpy as np

from fate._arrays import Floats, Ints
from fate.designs.survival.models import Models

_LEAST_SURVIVAL = 1e-7  # a numerical floor, for differences of terms in 1 / S


@dataclass(frozen=True)
class Predictions:
    """The models' curves. Column 0 is before time 0, so that `[:, :-1]` is at `u-`."""

    event_free: Floats  # S
    cause_free: Floats  # U: no event of the cause so far, though perhaps a competing one

    @classmethod
    def of(cls, models: Models, arm: int, rows: slice) -> Predictions:
        of_cause = models.event.survival(arm, rows)
        if models.competing is None:
            return cls(of_cause, of_cause)
        of_others = models.competing.survival(arm, rows)
        falls = np.diff(of_cause, prepend=1)
        falls[:, 1:] *= of_others[:, :-1]
        return cls(of_cause * of_others, 1 + falls.cumsum(axis=1))

    @property
    def has_competing(self) -> bool:
        return self.cause_free is not self.event_free

    def take(self, rows: Ints) -> Predictions:
        event_free = self.event_free[rows]
        return Predictions(event_free, self.cause_free[rows] if self.has_competing else event_free)


class Martingales:
    def __init__(self, models: Models, arm: int, rows: Ints, predictions: Predictions) -> None:
        self.predictions, self.cause_free = predictions, predictions.cause_free[:, 1:]
        before, survival = predictions.event_free[:, :-1], predictions.event_free[:, 1:]
        last, has_event = models.exits.last[rows], models.exits.ended[rows]
        ended = np.flatnonzero(has_event | models.has_competing_event[rows])
        self._inverse_g = 1 / models.uncensored(arm, rows)
        # 1{at risk} / (S(u-) G(u-)), of which dM / (S G) is the share 1 - 1{survives} S(u-) / S(u).
        self.exposure = (np.arange(models.exits.size) <= last[:, None]) * self._inverse_g / before
        steps = self.exposure * (1 - before / survival)
        steps[ended, last[ended]] = self.exposure[ended, last[ended]]
        self.b = steps.cumsum(axis=1)
        self.residuals = self.cause_free * self.b
        self.d: Floats | None = None
        if predictions.has_competing:
            steps = self.exposure * np.diff(predictions.cause_free) - self.cause_free * steps
            steps[has_event, last[has_event]] += self._inverse_g[has_event, last[has_event]]
            self.d = steps.cumsum(axis=1)
            self.residuals += self.d

    def expected_squares(self) -> Floats:
        """The residuals' variance under the models. With `d` a term's step at u, it is

        sum_(u <= t) d((U(u) - U(t))² / S(u) - U(u)) / G(u-).
        """

        def summed(values: Floats) -> Floats:
            return np.asarray((np.diff(values) * self._inverse_g).cumsum(axis=1))

        u, u_at_t = self.predictions.cause_free, self.cause_free
        if not self.predictions.has_competing:
            return u_at_t**2 * summed(1 / u)
        inverse = 1 / np.maximum(self.predictions.event_free, _LEAST_SURVIVAL)
        squares = u_at_t * (u_at_t * summed(inverse) - 2 * summed(u * inverse))
        return squares + summed(u * (u * inverse - 1))
