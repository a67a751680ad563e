"""The result of a fit with `Surv()`."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, Notes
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

    @property
    def _by_split(self) -> Sequence[SurvivalFit]:
        return cast(Sequence[SurvivalFit], self._fit.fitted[0])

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
            rows.append([time_to_risk(self._by_split, q, arm), *limits])
        treatment = fit.sample.subjects.treatment
        arms = pd.Index(treatment.levels, name=treatment.name, tupleize_cols=False)
        return pd.DataFrame(rows, arms, ["estimate", "conf_low", "conf_high"])

    def _at_all_knots(self) -> Fit:
        """The fit, reported over the whole follow-up whatever `grid=` was."""
        by_split = list(map(copy, self._by_split))
        knots = by_split[0].outcome.knots
        outcome = replace(
            by_split[0].outcome,
            offered=knots,
            kept=np.arange(len(knots)),
            stretch=np.zeros(len(knots), int),
        )
        for fitted in by_split:
            fitted.outcome = outcome
        return replace(self._fit, fitted=[by_split])


def time_to_risk(by_split: Sequence[SurvivalFit], q: float, arm: int) -> float:
    """When an arm's risk reaches q; or NaN if it does not within that arm's follow-up."""
    outcome, sample = by_split[0].outcome, by_split[0].split.sample
    risk = np.mean([fitted.risks[arm] for fitted in by_split], axis=0)
    followed = outcome.knots <= outcome.exits[sample.arm == arm].max()
    return _crossing(outcome.knots[followed], risk[followed], q)


def _crossing(times: Floats, risk: Floats, q: float) -> float:
    """When a step function first reaches q. If it rests there, the middle of that step, as in R."""
    reached, passed = risk >= q - _TIE, risk > q + _TIE
    if not reached.any():
        return np.nan
    return float(times[reached.argmax()] + times[passed.argmax() if passed.any() else -1]) / 2
