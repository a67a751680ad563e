"""A confidence set for the time at which a curve is highest.

That time is no smooth function of the curve, so the delta method fails, and so do the percentiles
of simulated peaks. Hsu's (1984) comparisons with the best keep each time t that no other clearly
exceeds, by the one-sided sup test of

    beta(s) - beta(t) <= 0    for all s.

The true peak is kept with probability `1 - alpha` or more, whatever the curve's shape.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import special

from fate._arrays import Floats, require_memory, safe_divide, sum_of_squares
from fate.inference import t_process
from fate.inference.distribution import to_gaussian
from fate.inference.process import GaussianProcess

_NUGGET = 1e-7  # a numerical tolerance: the draws have this much of their variance as noise
_EXCEEDANCES = 100  # a rule of thumb: enough draws are used to expect so many at level alpha
_FIRST_DRAWS = 125  # each later round doubles them
_UNDECIDED = 1e-3  # a rule of thumb: the rounds end when chance is this unlikely to mislead


class ComparisonsWithBest:
    def __init__(self, values: Floats, process: GaussianProcess, alpha: float) -> None:
        self._values, self._process, self._alpha = values, process, alpha
        self._units = process.unit_influence() / process.n
        self._bonferroni = -special.ndtri(alpha / max(len(values) - 1, 1))

    def first_and_last(self) -> tuple[int, int]:
        """The positions of the set's ends. Only the times outside them need a verdict."""
        peak = int(self._values.argmax())
        below_peak = -self._t_values(peak, self._errors(peak))
        z = to_gaussian(below_peak, np.minimum(self._process.df, self._process.df[peak]))
        possible = np.flatnonzero(z <= self._bonferroni).tolist()
        return self._first_kept(possible, peak), self._first_kept(reversed(possible), peak)

    def _first_kept(self, times: Iterable[int], peak: int) -> int:
        return next(time for time in times if time == peak or not self._is_exceeded(time))

    def _errors(self, time: int) -> Floats:
        """The standard error of each time's difference from this one."""
        variances = self._process.se**2 + self._process.se[time] ** 2
        of_difference = variances - 2 * self._units[:, time] @ self._units
        return np.sqrt(of_difference.clip(0) + _NUGGET * variances)

    def _t_values(self, time: int, errors: Floats) -> Floats:
        return np.asarray((self._values - self._values[time]) / np.maximum(errors, 1e-150))

    def _is_exceeded(self, time: int) -> bool:
        process, alpha, errors = self._process, self._alpha, self._errors(time)
        t, df = self._t_values(time, errors), np.minimum(process.df, process.df[time])
        z = float(to_gaussian(t.max(keepdims=True), df[t.argmax()])[0])
        if z <= -special.ndtri(alpha) or z > self._bonferroni:
            return z > self._bonferroni
        varies = (errors > 0) & (np.arange(len(t)) != time)
        if self._upcrossings(float(t.max()), float(df.min()), time, errors) < alpha:
            return True
        scale = np.divide(1, errors / self._unit, np.zeros(len(t), np.float32), where=varies)
        exceedances, used, size = 0, 0, self._draws.shape[1]
        while used < size:
            draws = self._draws[:, used : max(2 * used, _FIRST_DRAWS)]
            differences = (draws - draws[time]) * scale[:, None]
            maxima = t_process.maxima(iter([differences]), varies, df, process.shares, signed=True)
            exceedances, used = exceedances + int((maxima >= z).sum()), used + len(maxima)
            if not _UNDECIDED < special.bdtr(exceedances, used, alpha) < 1 - _UNDECIDED:
                break
        return (1 + exceedances) / (1 + used) < alpha

    def _upcrossings(self, t: float, df: float, time: int, errors: Floats) -> float:
        """Rice's bound on the p-value, which spares smooth curves most simulations.

        On each side of the time, it is the chance of starting above t, plus the expected number of
        crossings. Those grow with the angles between one standardised difference and the next.
        """
        variances = self._process.se**2 + self._process.se[time] ** 2
        exact = np.sqrt((errors**2 - _NUGGET * variances).clip(0))
        a, b = exact[:-1], exact[1:]
        cosines = safe_divide(a**2 + b**2 - self._steps**2, 2 * a * b)
        angles = np.delete(np.arccos(cosines.clip(-1, 1)), slice(max(time - 1, 0), time + 1))
        crossings = angles.sum() / (2 * np.pi) * (1 + t**2 / df) ** ((1 - df) / 2)
        return float(2 * special.stdtr(df, -t) + crossings)

    @cached_property
    def _steps(self) -> Floats:
        """The standard error of the change from each time to the next."""
        return np.sqrt(sum_of_squares(np.diff(self._units)))

    @property
    def _unit(self) -> float:
        """The draws are in this unit, so that single precision holds them."""
        return float(self._process.se.max())

    @cached_property
    def _draws(self) -> Floats:
        """Times × draws of the estimate's error."""
        rounds = int(np.ceil(np.log2(_EXCEEDANCES / self._alpha / _FIRST_DRAWS)))
        wanted = _FIRST_DRAWS * 2**rounds
        require_memory(1.0 * wanted * len(self._values), "Take a window() first.")
        process = self._process.with_draws(wanted)
        scale = (process.se / self._unit).astype(np.float32)[:, None]
        return np.hstack([block * scale for block in process.simulate()])
