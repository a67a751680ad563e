"""The result of a fit with `onset()`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from fate._errors import FateError, Notes, listing
from fate.checks.balance import Balance, plot_balance
from fate.designs.onset.balance import balance, by_visit
from fate.designs.onset.fitted import OnsetFit
from fate.designs.onset.histories import FEWEST_STARTERS
from fate.designs.onset.starts import Onset, OnsetContrast
from fate.engine import assemble
from fate.estimates.joint import JointEstimates
from fate.formula.treatment import plain_level
from fate.report.options import PlotOptions
from fate.report.tables import TableReport
from fate.results.estimate import Estimate
from fate.results.result import FateResult


class OnsetResult(FateResult):
    """The effect on those who started, by time since their start."""

    @property
    def _fits(self) -> Sequence[OnsetFit]:
        return cast(Sequence[OnsetFit], self._fit.first)

    @property
    def _onset(self) -> Onset:
        return cast(Onset, self._fit.sample.subjects.treatment)

    @cached_property
    def _before(self) -> JointEstimates | None:
        """A time that the covariates fix, as `baseline(Y, lag=1)` does, has nothing to show."""
        lags = range(1 - len(self._onset.schedule.times), -1)
        curves, notes = [], Notes()
        for j, fitted in enumerate(self._fits):
            earlier = fitted.at_lags(lags) if lags else None
            if not (earlier and len(earlier.outcome.kept)):
                continue
            with suppress(FateError):  # no time has enough controls
                fit = replace(self._fit, fitted=[[earlier]])
                (curve,) = assemble.curves(fit, self._onset.contrasts(), notes)
                if len(varies := np.flatnonzero(curve.influence.any(axis=0))):
                    curves.append(replace(curve.at(varies), key=self._joint.curves[j].key))
        note = "Each time is set against the last visit before the start, where it is zero."
        context = replace(self._joint.context, quantity="Difference before the start")
        return JointEstimates(curves, context.with_notes(note, *notes.texts)) if curves else None

    def before(self) -> Estimate:
        if self._before is None:
            raise FateError(
                f"before() needs {FEWEST_STARTERS} starters with two visits before their start."
            )
        return Estimate(self._before)

    def _further_tests(self) -> dict[str, str]:
        result = f"{self._before.test():short}" if self._before else "none: too few earlier visits"
        return {"Test before the start (sup-t)": result}

    def cohorts(self) -> Estimate:
        onset, (effect,) = self._onset, self._onset.contrasts()
        axis, times = onset.schedule.axis, onset.schedule.times
        curves, notes, left_out = [], Notes(), []
        for fitted, whole in zip(self._fits, self._joint.curves, strict=True):
            fit = replace(self._fit, fitted=[[fitted]])
            for start in np.unique(onset.start[fitted.outcome.starters]).tolist():
                contrast = OnsetContrast(effect.coefficients, 1, effect.words, cohort=start)
                text, found = axis.text(times[start]), []
                if fitted.reported(contrast).any():
                    with suppress(FateError):  # no time has enough controls
                        found = assemble.curves(fit, [contrast], notes)
                label = text if axis.style != "plain" else plain_level(axis.labels(times)[start])
                words: dict[str, Any] = {
                    "key": whole.key | {"cohort": label},
                    "subset": f"started at {text}",
                }
                curves += [replace(curve, members=onset.start == start, **words) for curve in found]
                left_out += [] if found else [text]
        why = f"under {FEWEST_STARTERS} starters or clusters of them, or too few controls"
        if not curves:
            raise FateError(f"Every cohort has {why}. The fit itself pools them.")
        if left_out:
            starts = listing(dict.fromkeys(left_out), 8, quote=False)
            notes.add(f"Left out the cohorts that have {why}: {starts}.")
        context = self._joint.context.with_notes(*notes.texts)
        return Estimate(
            JointEstimates(curves, replace(context, quantity=f"{context.quantity}, by cohort"))
        )

    def balance(self) -> Balance:
        if (table := balance(self._fits[0])).empty:
            raise FateError("balance() compares the formula's covariates, and it has none.")
        return Balance(table, self._onset, "att", weighted=self._fit.plan.weighted)

    def diagnostics(self) -> Any:
        """The starters and their controls at each visit.

        Returns
        -------
        TableReport
            With `summary()` and `tidy()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> visits = datasets.simulate_cohort(300, onset=True).curves
        >>> fit = fate("casp ~ onset(hypertensive) | baseline(casp)", visits, id="id", time="wave")
        >>> list(fit.diagnostics().tidy())
        ['visit', 'starters', 'controls', 'effective_controls', 'largest_hazard']
        """
        note = (
            "The controls are untreated at that visit, and seen at the one before. Their effective "
            "number is (sum of weights) squared over the sum of squared weights."
        )
        table = by_visit(self._fits[0])
        return TableReport("Starters and controls", table, ["", ",", ",", ",.1f", ".3f"], note)

    def _plots(self, options: PlotOptions) -> dict[str, Callable[[Any], Any]]:
        from fate.designs.onset.plots import event_study  # loads matplotlib

        return super()._plots(options) | {
            "effect": lambda ax: event_study(self._joint, self._before, self._onset, options, ax),
            "balance": lambda ax: plot_balance(self.balance().tidy(), self._onset, ax),
        }
