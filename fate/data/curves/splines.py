"""Each subject's cubic smoothing spline, with one penalty chosen by average GCV.

The curve that minimises `sum (y - f)² + λ ∫ f''²` is the natural cubic spline with knots at the
visits. It is also the posterior mean of a line plus an integrated Wiener process seen with noise
(Wahba 1978), so a Kalman smoother gives its values and leverages. That takes time linear in the
visits, runs over all subjects at once, and stays accurate when two visits nearly coincide, where
the B-spline normal equations do not.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded
from scipy.optimize import minimize_scalar

from fate._arrays import Floats, Ints, blocks
from fate.data.curves.records import Visits

FEWEST_FOR_GCV = 4


@dataclass(frozen=True)
class Smoothing:
    """How visits became curves.

    Attributes
    ----------
    method : {None, "subject", "pooled"}
    penalty : float or None
        The λ that was used, on time rescaled to [0, 1].
    df : float or None
        Effective degrees of freedom: the mean over subjects, or the effect's if pooled.
    chosen_by : {None, "user", "gcv", "reml"}
        After `"reml"`, the penalty is divided by three.
    at_edge : {None, "rough", "smooth"}
        The end of the search at which the criterion was least, if it was at one.
    """

    method: str | None = None
    penalty: float | None = None
    df: float | None = None
    chosen_by: str | None = None
    at_edge: str | None = None


class SubjectSplines:
    """The splines through tidied visits."""

    def __init__(self, visits: Visits) -> None:
        self._visits = visits
        self._start, self._span = visits.time.min(), np.ptp(visits.time) or 1.0
        self._time = (visits.time - self._start) / self._span
        self._sizes = np.bincount(visits.subject, minlength=visits.n)
        self._first = np.cumsum(self._sizes) - self._sizes

    def _batches(self, fewest: int) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
        """Positions, times, values and 0/1 presence, as visits × subjects, padded at the end."""
        bucket = np.ceil(2 * np.log2(np.maximum(self._sizes, 1)))
        for size in np.unique(bucket[self._sizes >= fewest]):
            members = np.flatnonzero((bucket == size) & (self._sizes >= fewest))
            steps = np.arange(self._sizes[members].max())[:, None]
            for part in blocks(len(members), 1, min(4096, 2**21 // len(steps))):
                first, sizes = self._first[members[part]], self._sizes[members[part]]
                at = first + np.minimum(steps, sizes - 1)
                values = self._visits.values[at] - self._visits.values[first]
                yield at, self._time[at] - self._time[first], values, (steps < sizes) * 1.0

    def gcv(self, penalty: float) -> float:
        """The mean over subjects of `m RSS / (m - df)²`."""
        total = 0.0
        for _, time, values, present in self._batches(FEWEST_FOR_GCV):
            residual, freedom = _smooth(time, values, present, penalty)
            total += np.sum(present.sum(axis=0) * (residual**2).sum(axis=0) / freedom**2)
        return total / np.count_nonzero(self._sizes >= FEWEST_FOR_GCV)

    def choose(self) -> tuple[float, str | None]:
        """The penalty of least GCV, and the edge of the search that it lies on, if any."""
        gaps = np.diff(self._time)[np.diff(self._visits.subject) == 0]
        # From nearly interpolating to nearly a straight line.
        low = np.floor(3 * np.log10(np.median(gaps)) - 3)
        powers = np.arange(low, np.ceil(np.log10(self._sizes.max())) + 1.5)
        scores = [self.gcv(10.0**power) for power in powers]
        best = int(np.argmin(scores))
        if best in (0, len(powers) - 1):
            return float(10.0 ** powers[best]), "smooth" if best else "rough"
        found = minimize_scalar(
            lambda power: self.gcv(10.0**power),
            bounds=(powers[best - 1], powers[best + 1]),
            method="bounded",
            options={"xatol": 2e-4},
        )
        # Rounded, so that the last digits of the times cannot move it.
        return float(10.0 ** round(found.x, 3)), None

    def fit(
        self, grid: Floats, penalty: float | str, extrapolate: str | None = None
    ) -> tuple[Floats, Smoothing]:
        """The curves on `grid` (n × T), NaN outside each subject's visits unless extrapolated."""
        chosen_by, edge = "user", None
        if not isinstance(penalty, str):
            value = float(penalty)
        elif self._sizes.max() >= FEWEST_FOR_GCV:
            chosen_by, (value, edge) = "gcv", self.choose()
        else:
            chosen_by, value = "", 0.0
        fitted, spent = self._visits.values.copy(), float(self._sizes.sum())
        for at, time, values, present in self._batches(3) if value else []:
            residual, freedom = _smooth(time, values, present, value)
            fitted[at[present > 0]] -= residual[present > 0]
            spent -= freedom.sum()
        df = float(spent / np.count_nonzero(self._sizes))
        curves = self._evaluate(fitted, (grid - self._start) / self._span, extrapolate)
        return curves, Smoothing("subject", value, df, chosen_by or None, edge)

    def _evaluate(self, fitted: Floats, grid: Floats, extrapolate: str | None) -> Floats:
        """Natural cubic splines through the fitted values, from one tridiagonal system."""
        time, subject = self._time, self._visits.subject
        joined = np.append(np.diff(subject) == 0, False)  # is the next visit the same subject's?
        step = np.where(joined, np.append(np.diff(time), 1), 1.0)
        chord = np.where(joined, np.append(np.diff(fitted), 0), 0.0) / step
        inner = joined & np.roll(joined, 1)
        beside = step / 6 * (inner & np.roll(inner, -1))
        diagonal = np.where(inner, (step + np.roll(step, 1)) / 3, 1.0)
        bend = solve_banded(
            (1, 1), [np.roll(beside, 1), diagonal, beside], (chord - np.roll(chord, 1)) * inner
        )
        jerk = (np.roll(bend, -1) - bend) / step * joined
        slope = (chord - step * (bend / 2 + step * jerk / 6)) * joined
        slope = np.where(~joined & np.roll(joined, 1), np.roll(chord + step * bend / 6, 1), slope)

        curves = np.full((self._visits.n, len(grid)), np.nan)
        seen = np.flatnonzero(self._sizes)
        reached = np.searchsorted(grid, time - 1e-12)  # the first grid point at or after a visit
        for part in blocks(len(seen), len(grid)):
            rows = seen[part]
            first = self._first[rows, None]
            last = first + self._sizes[rows, None] - 1
            own = slice(first[0, 0], last[-1, 0] + 1)
            cell = np.searchsorted(rows, subject[own]) * (len(grid) + 1) + reached[own]
            passed = np.bincount(cell, minlength=len(rows) * (len(grid) + 1))
            passed = passed.reshape(len(rows), -1).cumsum(axis=1)[:, :-1]
            knot = first + np.maximum(passed - 1, 0)
            ahead = grid - time[knot]
            inside = (passed > 0) & (grid <= time[last] + 1e-12)
            cubic = ahead**2 * (bend[knot] / 2 + ahead * jerk[knot] / 6)
            line = ahead * slope[knot]
            outside = {None: np.nan, "constant": 0.0, "linear": line}[extrapolate]
            curves[rows] = fitted[knot] + np.where(inside, line + cubic, outside)
        return curves


def _smooth(time: Floats, values: Floats, present: Floats, penalty: float) -> tuple[Floats, Floats]:
    """Residuals (visits × subjects) and residual degrees of freedom (subjects).

    With V the covariance of the Wiener process plus noise, the filter and the disturbance
    smoother (de Jong 1989) give V⁻¹z for z = y, 1 and t, and the diagonal of V⁻¹. The line is
    then fitted by generalised least squares.
    """
    m, n = time.shape
    series = np.stack([values, np.ones_like(time), time], axis=1)
    steps = np.diff(time, axis=0, append=time[-1:])
    level, slope = np.zeros((2, 3, n))
    p00, p01, p11 = np.zeros((3, n))
    solved, precision, gains = np.empty((m, 3, n)), np.empty((m, n)), np.empty((m, 2, n))
    for j, h in enumerate(steps):
        precision[j] = f = present[j] / (p00 + 1)
        solved[j] = scaled = (series[j] - level) * f
        gains[j] = (p00 + h * p01) * f, p01 * f
        slope = slope + p01 * scaled
        level = level + p00 * scaled + h * slope
        p00, p01, p11 = p00 * f, p01 * f, p11 - p01 * p01 * f
        noise = h / penalty
        p00 = p00 + h * (2 * p01 + h * (p11 + noise / 3))
        p01 = p01 + h * (p11 + noise / 2)
        p11 = p11 + noise

    r0, r1 = np.zeros((2, 3, n))
    n00, n01, n11, trace = np.zeros((4, n))
    for j in reversed(range(m)):
        h, (k0, k1) = steps[j], gains[j]
        solved[j] -= k0 * r0 + k1 * r1
        r0, r1 = solved[j] + r0, h * r0 + r1
        a, b = k0 * n00 + k1 * n01, k0 * n01 + k1 * n11
        diagonal = precision[j] + k0 * a + k1 * b
        trace += diagonal
        n11 = n11 + h * (2 * n01 + h * n00)
        n01 = n01 + h * (n00 - a) - b
        n00 = n00 + diagonal - 2 * a

    # Make t orthogonal to 1 in the metric V⁻¹, then project each out in turn.
    residual, one, tilt = solved[:, 0], solved[:, 1], solved[:, 2]
    centre = tilt.sum(axis=0) / one.sum(axis=0)
    for z, solved_z in ((1.0, one), (time - centre, tilt - centre * one)):
        norm = (z * solved_z).sum(axis=0)
        residual = residual - solved_z * (z * residual).sum(axis=0) / norm
        trace -= (solved_z**2).sum(axis=0) / norm
    return residual, trace
