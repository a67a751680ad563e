"""The tipping point: how differently an arm's leavers must have done to undo a finding."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from fate._arrays import Floats
from fate._errors import FateError
from fate._numbers import decimals_for, formatter, p_text
from fate._options import check_size, is_word
from fate.data.curves.panel import Panel
from fate.engine.fit import Fit
from fate.estimates.captions import captions
from fate.estimates.joint import JointEstimates
from fate.formula.treatment import find_level
from fate.inference.linear import AsymptoticallyLinear, total
from fate.nuisance.weights import Weight
from fate.report.rows import table_rows
from fate.report.summary import bracketed
from fate.report.tables import Printable, Summary, Table, statements

_ALPHA = 0.05
_MOST_SHIFTS = 10_000


class Tipping(Printable):
    """The effect, had one arm's values after leaving differed from their predictions by a shift.

    Attributes
    ----------
    point : float
        The shift nearest to zero at which the 95% interval reaches zero, in the outcome's units
        and with its sign. It is 0 if the interval already does.
    """

    def __init__(self, effect: JointEstimates, fit: Fit, arm: Any, shifts: Any, at: Any) -> None:
        subjects, (panel, *others) = fit.sample.subjects, fit.sample.panels
        if others:
            raise FateError("tipping() shifts one outcome, in its own units. Fit each on its own.")
        if effect.curves[0].term:
            raise FateError(
                f"tipping() sets one arm against the control. Fit again with "
                f"{subjects.treatment.name} as the treatment."
            )
        shifted_arm = 1 if arm is None else find_level(arm, subjects.levels, "tipping()")
        if len(subjects.levels) > 2 and (arm is None or shifted_arm == 0):
            raise FateError(
                f"With several arms, name the one whose leavers to shift, as in "
                f"arm={subjects.levels[1]!r}. To shift the control's, fit it beside one other arm."
            )
        self._arm = f"{subjects.treatment.name} = {subjects.levels[shifted_arm]}"
        curve, share = effect.curves[max(shifted_arm - 1, 0)], _share_left(fit, panel, shifted_arm)
        pair = [replace(curve, key={}, estimate=e) for e in (curve.estimate, share)]
        if is_word(at, "average"):
            self._where = f"averaged over {captions(curve).range_text(None, None)}"
            pair = [part.average(None, None) for part in pair]
        else:
            position = np.array([-1])
            if at is not None:
                position = table_rows(curve, at, 1).positions.round().astype(int)
            if len(position) > 1:
                raise FateError("at= is one time, or 'average'.")
            self._where = "" if curve.is_scalar else f"at {captions(curve).time_text(position[0])}"
            pair = [part.at(position) for part in pair]
        self._effect, self._share = effect.derived(pair[:1]), pair[1].values.item()
        self._slope = pair[1].estimate * (-1 if shifted_arm == 0 else 1)
        if not self._share:
            raise FateError(
                f"Nobody with {self._arm} had left {self._where}, so there is nothing to shift. "
                "Try a later time, or the other arm."
            )
        shift_to_zero = -self._effect.values.item() / self._slope.values.item()
        self.point = 0.0
        if self._p_value(0) < _ALPHA:
            fraction = brentq(lambda s: self._p_value(s * shift_to_zero) - _ALPHA, 0, 1)
            self.point = float(fraction * shift_to_zero)
        self._shifts = _default_shifts(shift_to_zero) if shifts is None else _checked(shifts)

    def _shifted(self, shift: float) -> JointEstimates:
        (curve,) = self._effect.curves
        return self._effect.derived([replace(curve, estimate=curve.estimate + self._slope * shift)])

    def _p_value(self, shift: float) -> float:
        return float(self._shifted(shift).pvalues.item())

    def tidy(self) -> pd.DataFrame:
        """The effect under each shift, as numbers.

        Returns
        -------
        DataFrame
            A row a `shift`, with `estimate`, `std_error`, `p_value`, `conf_low` and `conf_high`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> days, rentals = datasets.load_bike()
        >>> y = rentals.data_matrix[:, 11:14, 0].copy()
        >>> y[::5, -1] = float("nan")  # every fifth day stops early
        >>> fit = fate("rentals ~ bad_weather | season + temp", days, y)
        >>> fit.tipping(shifts=[0, 100]).tidy().estimate.round().tolist()
        [-67.0, -51.0]
        """
        columns = ["estimate", "std_error", "p_value", "conf_low", "conf_high"]
        rows = pd.concat([self._shifted(shift).tidy(_ALPHA)[columns] for shift in self._shifts])
        return rows.set_axis(pd.Index(self._shifts, name="shift")).reset_index()

    def summary(self) -> Summary:
        """The tipping point, and the effect under each shift.

        Returns
        -------
        Summary
            It prints as text, shows as HTML, and has `as_latex()`, `as_markdown()` and `as_csv()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> days, rentals = datasets.load_bike()
        >>> y = rentals.data_matrix[:, 11:14, 0].copy()
        >>> y[::5, -1] = float("nan")  # every fifth day stops early
        >>> fit = fate("rentals ~ bad_weather | season + temp", days, y)
        >>> fit.tipping().summary().as_text().splitlines()[0].strip()
        'Tipping point'
        """
        tidy, (curve,) = self.tidy(), self._effect.curves
        number = formatter(tidy.estimate.to_numpy(), tidy.std_error.to_numpy())
        lines = {
            "Effect": f"{curve.outcome}, {curve.contrast} {self._where}",
            "Shifted": f"the values after leaving of {self._share:.0%} with {self._arm}",
            "Tipping point": f"{self.point:+.3g}"
            if self.point
            else "none: not significant as it is",
        }
        columns = [
            [f"{shift:zg}" for shift in tidy["shift"]],
            map(number, tidy.estimate),
            map(number, tidy.std_error),
            bracketed(map(number, tidy.conf_low), map(number, tidy.conf_high)),
            map(p_text, tidy.p_value),
        ]
        headers = ["shift", "estimate", "std err", "95% CI", "p"]
        table = Table(list(zip(*columns, strict=True)), "lrrrr", headers, number.heading(""))
        note = (
            "A shift is how much higher than predicted the leavers' values were, in the outcome's "
            "units. Zero is missing at random. A missed visit before a later one is not shifted."
        )
        return Summary("Tipping point", [statements(lines), table], [note])

    def plot(self, *, ax: Any = None) -> Any:
        """Plot the effect and its interval against the shift.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> from fate import datasets, fate
        >>> days, rentals = datasets.load_bike()
        >>> y = rentals.data_matrix[:, 11:14, 0].copy()
        >>> y[::5, -1] = float("nan")  # every fifth day stops early
        >>> fit = fate("rentals ~ bad_weather | season + temp", days, y)
        >>> ax = fit.tipping().plot()
        """
        label = f"Effect on {self._effect.curves[0].outcome} {self._where}"
        return _plot(self.tidy(), self.point, label, f"leavers with {self._arm}", ax)


def _default_shifts(shift_to_zero: float) -> Floats:
    """Round shifts from zero to just past the one that takes the estimate itself to zero."""
    power = 10.0 ** -decimals_for(abs(shift_to_zero) / 8 or 1, 1)
    step = next(power * m for m in (1, 2, 2.5, 5, 10) if 8 * power * m >= abs(shift_to_zero))
    return np.arange(np.floor(abs(shift_to_zero) / step) + 2) * np.copysign(step, shift_to_zero)


def _checked(shifts: Any) -> Floats:
    check_size("shifts", shifts, _MOST_SHIFTS)
    values = pd.to_numeric(np.ravel(shifts), errors="coerce").astype(float)
    if not np.isfinite(values).all():
        raise FateError("shifts= should be numbers in the outcome's units, as in [0, -1, -2].")
    return np.asarray(values)


def _share_left(fit: Fit, panel: Panel, arm: int) -> AsymptoticallyLinear:
    """The share of the target population that would have left by each time, in this arm."""
    has_left: Floats = panel.has_left().astype(float)
    members, shares = fit.sample.weights * (fit.sample.arm == arm), []
    for split in fit.splits:
        tilt, model = split.weighting.tilt, split.weighting.propensity.linearisation
        weight = Weight.of(tilt.inverse_propensity, model, tilt.inverse_slope) * members
        shares.append(weight.mean(has_left) / weight.mean())
    return total(shares) / len(shares)


def _plot(tidy: pd.DataFrame, point: float, effect: str, shifted: str, ax: Any) -> Any:
    from fate.report import canvas  # loads matplotlib

    (panel,), rows = canvas.panels_for(ax, 1), tidy.sort_values("shift")
    canvas.reference_line(panel.axhline, 0)
    panel.plot(rows["shift"], rows.estimate, color=canvas.series_style(0).colour, label="Estimate")
    shade = {"color": canvas.series_style(0).colour, "alpha": 0.2, "linewidth": 0}
    panel.fill_between(rows["shift"], rows.conf_low, rows.conf_high, **shade, label="95% CI")
    if point:
        panel.axvline(
            point,
            color=canvas.series_style(1).colour,
            linewidth=1,
            label=f"Tipping point: {point:+.3g}",
        )
    panel.set(
        xlabel=canvas.label_text(f"Shift of the {shifted}"), ylabel=canvas.label_text(effect, 40)
    )
    return canvas.finish([panel])
