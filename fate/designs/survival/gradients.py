"""The derivatives of the scores' sum in each Cox model, which give its nuisance correction.

For `gamma(t) = g U(t) - W × residual(t)`, in a model's hazard at a time s <= t, and with
`E(s) = g - W (B(s-) + 1{at risk} / (S(s-) G(s-)))`:

    the cause's       -E(s) (U(t) - (U(s-) - S(s-)))
    the competing     -E(s) (U(t) - U(s))
    censoring's       -W (residual(t) - D(s) - U(t) B(s))
"""

from collections.abc import Iterable

import numpy as np

from fate._arrays import Floats, Ints
from fate.designs.survival.cox import CoxFit, SurvivalModel
from fate.designs.survival.martingales import Martingales, Predictions
from fate.designs.survival.models import Models


class _Gradient:
    """The scores' gradient in one model. Only a Cox model has a nuisance correction."""

    def __init__(self, model: SurvivalModel | None, arms: Iterable[int], times: int) -> None:
        self._model, self._times = model if isinstance(model, CoxFit) else None, times
        if self._model:
            # By arm: the step's time × the score's time, and parts that depend on one of those.
            self._by_step = {arm: np.zeros((times, times)) for arm in arms}
            self._of_early = {arm: np.zeros((times, 1)) for arm in arms}
            self._of_late = {arm: np.zeros(times) for arm in arms}
            self._by_slope = np.zeros((self._model.x.shape[1], times))

    def add(self, arm: int, rows: Ints, early: Floats, late: Floats | None = None) -> None:
        """Adds scores whose derivative in the hazard at any s <= t is `early(s) late(t)`.

        `early` may be one column, and `late` is 1 by default.
        """
        if (model := self._model) is None:
            return
        early, late = early[:, : self._times], None if late is None else late[:, : self._times]
        risk, steps = model.risk[rows], model.steps[arm, : self._times, 0]
        weighted_x = model.x[rows].T * risk
        if late is None:
            self._of_early[arm][:, 0] += risk @ early
            self._by_slope += (weighted_x @ early * steps).cumsum(axis=1)
        elif early.shape[1] == 1:
            self._of_late[arm] += risk * early[:, 0] @ late
            self._by_slope += weighted_x * early[:, 0] @ late * steps.cumsum()
        else:
            self._by_step[arm] += (early.T * risk) @ late
            if len(weighted_x):
                self._by_slope += weighted_x @ ((early * steps).cumsum(axis=1) * late)

    def influence(self, times: slice) -> Floats | float:
        if self._model is None:
            return 0
        by_step = {
            arm: np.triu(
                both[:, times] + self._of_early[arm] + self._of_late[arm][times], -times.start
            )
            for arm, both in self._by_step.items()
        }
        return self._model.nuisance_correction(by_step, self._by_slope[:, times])


class Gradients:
    """The scores' gradients at the first `times` knots. The weights g and w are columns."""

    def __init__(self, models: Models, arms: Iterable[int], times: int) -> None:
        self._cause, self._competing, self._censoring = (
            _Gradient(model, arms, times)
            for model in (models.event, models.competing, models.censoring)
        )

    def _add_events(self, arm: int, rows: Ints, e: Floats, predictions: Predictions) -> None:
        u, s = predictions.cause_free, predictions.event_free
        self._cause.add(arm, rows, -e, u[:, 1:])
        if predictions.has_competing:
            self._cause.add(arm, rows, e * (u - s)[:, :-1])
            self._competing.add(arm, rows, -e, u[:, 1:])
            self._competing.add(arm, rows, e * u[:, 1:])

    def add_predictions(self, arm: int, rows: Ints, g: Floats, predictions: Predictions) -> None:
        self._add_events(arm, rows, g, predictions)

    def add_residuals(self, arm: int, rows: Ints, w: Floats, martingales: Martingales) -> None:
        at_risk = martingales.exposure.copy()
        at_risk[:, 1:] += martingales.b[:, :-1]
        self._add_events(arm, rows, -w * at_risk, martingales.predictions)
        self._censoring.add(arm, rows, -w, martingales.residuals)
        self._censoring.add(arm, rows, w * martingales.b, martingales.cause_free)
        if martingales.d is not None:
            self._censoring.add(arm, rows, w * martingales.d)

    def influence(self, times: slice) -> Floats | float:
        models = self._cause, self._competing, self._censoring
        return sum(model.influence(times) for model in models)
