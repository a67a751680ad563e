"""The result of a fit with `Surv()`."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, Notes
from fate._numbers import decimals_for
from fate._options import checked_alpha, is_number
from fate.data.sample.treatment import Contrast
from fate.designs.survival.fitted import SurvivalFit
from fate.engine import assemble
from fate.engine.fit import Fit
from fate.estimates.joint import JointEstimates
from fate.results.result import FateResult

_TIE = 1e-9  # a numerical tolerance


class SurvivalResult(FateResult):
    """The difference between the arms' survival curves, or their cumulative incidences."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._by_split = cast(list[SurvivalFit], fit.fitted[0])
        first, context = self._by_split[0], self._joint.context
        medians = [self._time_to(0.5, arm) for arm in range(fit.sample.arms)]
        if first.outcome.status.has_cause and np.isnan(medians).all():
            return
        decimals = max(0, decimals_for(first.outcome.knots[-1], 3))
        texts = ["not reached" if np.isnan(m) else f"{m:.{decimals}f}" for m in medians]
        rows = list(context.data.items())
        rows.insert(list(context.data).index("Dropped"), ("Median", first.by_arm(texts)))
        self._joint = JointEstimates(self._joint.curves, replace(context, data=dict(rows)))

    def _need_values(self, what: str) -> None:
        raise FateError(f"{what} works in an outcome's own units, so not for censored times.")

    def _time_to(self, q: float, arm: int) -> float:
        outcome = self._by_split[0].outcome
        risk = np.mean([fitted.risks[arm] for fitted in self._by_split], axis=0)
        followed = outcome.knots <= outcome.exits[self._fit.sample.arm == arm].max()
        return _crossing(outcome.knots[followed], risk[followed], q)

    def quantile(self, q: float, alpha: float = 0.05) -> pd.DataFrame:
        if not is_number(q) or not 0 < q < 1:
            raise FateError(f"q={q!r} should be the share who have had the event, such as 0.25.")
        rows, has_cause = [], self._by_split[0].outcome.status.has_cause
        fit, context = self._at_all_knots(), self._joint.context
        for arm in range(fit.sample.arms):
            limits = [np.nan, np.nan]
            if not context.no_variance:
                curve = JointEstimates(
                    assemble.curves(fit, [Contrast({arm: 1.0}, None, "")], Notes()), context
                )
                lower, upper = curve.intervals(checked_alpha(alpha)).T
                risks = (upper, lower) if has_cause else (1 - lower, 1 - upper)
                limits = [_crossing(curve.times, risk, q) for risk in risks]
            rows.append([self._time_to(q, arm), *limits])
        treatment = fit.sample.subjects.treatment
        arms = pd.Index(treatment.levels, name=treatment.name, tupleize_cols=False)
        return pd.DataFrame(rows, arms, ["estimate", "conf_low", "conf_high"])

    def _at_all_knots(self) -> Fit:
        """The same models, reported over the whole follow-up whatever `grid=` was."""
        fit, by_split = copy(self._fit), list(map(copy, self._by_split))
        knots = by_split[0].outcome.knots
        outcome = replace(
            by_split[0].outcome,
            offered=knots,
            kept=np.arange(len(knots)),
            stretch=np.zeros(len(knots), int),
        )
        for fitted in by_split:
            fitted.outcome = outcome
        fit.fitted = [by_split]
        return fit


def _crossing(times: Floats, risk: Floats, q: float) -> float:
    """When a step function first reaches q. If it rests there, the middle of that step, as in R."""
    reached, passed = risk >= q - _TIE, risk > q + _TIE
    if not reached.any():
        return np.nan
    return float(times[reached.argmax()] + times[passed.argmax() if passed.any() else -1]) / 2
