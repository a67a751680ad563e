"""Newton's method with step halving, for the likelihoods that statsmodels does not maximise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fate._arrays import Floats

_MOST_HALVINGS = 50


@dataclass(frozen=True)
class Likelihood:
    """A concave log-likelihood at a point. Any leading axes hold separate models."""

    value: Floats | float
    gradient: Floats  # ... × p
    information: Floats  # ... × p × p: minus the second derivative

    @property
    def newton_step(self) -> Floats:
        return np.linalg.solve(self.information, self.gradient[..., None])[..., 0]


@dataclass(frozen=True)
class Maximum:
    params: Floats
    information: Floats  # from before the last, negligible step
    converged: bool


def maximise(
    likelihood: Callable[[Floats], Likelihood],
    start: Floats,
    *,
    most_steps: int = 40,
    tolerance: float = 1e-9,
    halving: bool = True,
) -> Maximum:
    """The `tolerance` on the last step is absolute, so the columns should be standardised."""
    params, current = start, likelihood(start)
    for _ in range(most_steps):
        step = current.newton_step
        if np.abs(step).max(initial=0) <= tolerance:
            return Maximum(params + step, current.information, True)
        acceptable = current.value - 1e-9 * (1 + np.abs(current.value))  # allows for rounding
        for _ in range(_MOST_HALVINGS):
            current = likelihood(params + step)
            improved = np.asarray(current.value >= acceptable)
            if improved.all() or not halving:
                break
            step = np.where(improved[..., None], step, step / 2)
        params = params + step
    return Maximum(params, current.information, False)
