"""Each subject's cubic smoothing spline, with one penalty chosen by average GCV.

The curve that minimises `sum (y - f)² + λ ∫ f''²` is the natural cubic spline with knots at the
visits. It is also the posterior mean of a line plus an integrated Wiener process seen with noise
(Wahba 1978), so a Kalman smoother gives its values and leverages. That takes time linear in the
visits, runs over all subjects at once, and stays accurate when two visits nearly coincide, where
the B-spline normal equations do not.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy.linalg import solve_banded
from scipy.optimize import minimize_scalar

from fate._arrays import Floats, Ints, blocks
from fate.data.curves.records import Visits

# With fewer visits, a subject's GCV is undefined or does not depend on the penalty.
FEWEST_FOR_GCV = 4
# Rules of thumb for the range of log10(λ) that is searched. It starts this far below log10(h³),
# for the median gap h between visits, where the splines nearly interpolate. It ends this far above
# log10(m), for the largest number of visits m, where they are nearly straight lines.
_DECADES_BELOW, _DECADES_ABOVE = 3, 1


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
        """The subjects with `fewest` visits or more, in batches with similar numbers of visits.

        A batch is four arrays of visits × subjects, padded at the end: the visits' positions in the
        record, their times and values less the subject's first, and 1 for a visit or 0 for padding.
        """
        size_classes = np.ceil(2 * np.log2(np.maximum(self._sizes, 1)))
        for size_class in np.unique(size_classes[self._sizes >= fewest]):
            members = np.flatnonzero((size_classes == size_class) & (self._sizes >= fewest))
            visit_number = np.arange(self._sizes[members].max())[:, None]
            for block in blocks(len(members), 1, min(4096, 2**21 // len(visit_number))):
                first, sizes = self._first[members[block]], self._sizes[members[block]]
                positions = first + np.minimum(visit_number, sizes - 1)
                values = self._visits.values[positions] - self._visits.values[first]
                time = self._time[positions] - self._time[first]
                yield positions, time, values, (visit_number < sizes).astype(float)

    def gcv(self, penalty: float) -> float:
        """The mean over subjects of `m RSS / (m - df)²`, for m visits and df = tr(smoother)."""
        total = 0.0
        for _, time, values, present in self._batches(FEWEST_FOR_GCV):
            residual, df_resid = _kalman_residuals(time, values, present, penalty)
            total += np.sum(present.sum(axis=0) * (residual**2).sum(axis=0) / df_resid**2)
        return total / np.count_nonzero(self._sizes >= FEWEST_FOR_GCV)

    def choose(self) -> tuple[float, str | None]:
        """The penalty of least GCV, and the edge of the search that it lies on, if any."""
        gaps = np.diff(self._time)[np.diff(self._visits.subject) == 0]
        low = np.floor(3 * np.log10(np.median(gaps)) - _DECADES_BELOW)
        high = np.ceil(np.log10(self._sizes.max())) + _DECADES_ABOVE
        log_penalties = np.arange(low, high + 1)
        criteria = [self.gcv(10.0**log_penalty) for log_penalty in log_penalties]
        best = int(np.argmin(criteria))
        if best in (0, len(log_penalties) - 1):
            return float(10.0 ** log_penalties[best]), "rough" if best == 0 else "smooth"
        optimum = minimize_scalar(
            lambda log_penalty: self.gcv(10.0**log_penalty),
            bounds=(log_penalties[best - 1], log_penalties[best + 1]),
            method="bounded",
            options={"xatol": 2e-4},
        )
        # Rounded, so that the last digits of the times cannot move it.
        return float(10.0 ** round(optimum.x, 3)), None

    def fit(
        self, grid: Floats, penalty: float | str, extrapolate: str | None = None, order: int = 0
    ) -> tuple[Floats, Smoothing]:
        """The curves on `grid` (n × T), NaN outside each subject's visits unless extrapolated.

        With an `order`, they are the curves' derivatives, and are not extrapolated.
        """
        edge = None
        if not isinstance(penalty, str):
            chosen_by, used_penalty = "user", float(penalty)
        elif self._sizes.max() >= FEWEST_FOR_GCV:
            chosen_by, (used_penalty, edge) = "gcv", self.choose()
        else:
            chosen_by, used_penalty = None, 0.0
        fitted, df = self.at_visits(used_penalty)
        curves = self._evaluate(fitted, (grid - self._start) / self._span, extrapolate, order)
        curves /= self._span**order
        return curves, Smoothing("subject", used_penalty, df, chosen_by, edge)

    def at_visits(self, penalty: float) -> tuple[Floats, float]:
        """The fitted value of each visit, and the subjects' mean degrees of freedom."""
        fitted, total_df = self._visits.values.copy(), float(self._sizes.sum())
        if penalty:  # with no penalty, or fewer than three visits, the spline interpolates
            for positions, time, values, present in self._batches(3):
                residual, df_resid = _kalman_residuals(time, values, present, penalty)
                fitted[positions[present > 0]] -= residual[present > 0]
                total_df -= float(df_resid.sum())
        return fitted, float(total_df / np.count_nonzero(self._sizes))

    def _evaluate(
        self, fitted: Floats, grid: Floats, extrapolate: str | None, order: int
    ) -> Floats:
        """The natural cubic splines through the fitted values, on the grid.

        Let h_j be the gap from visit j to the next, and c_j the slope of the chord between them.
        The second derivatives d2 are zero at a subject's first and last visits, and otherwise solve

            h_{j-1} d2_{j-1} / 6 + (h_{j-1} + h_j) d2_j / 3 + h_j d2_{j+1} / 6 = c_j - c_{j-1}.

        All the subjects' equations are stacked into one tridiagonal system. The third derivative d3
        is constant from each visit to the next.
        """
        time, subject = self._time, self._visits.subject
        has_next = np.append(np.diff(subject) == 0, False)
        h = np.where(has_next, np.append(np.diff(time), 1), 1.0)
        chord = np.where(has_next, np.append(np.diff(fitted), 0), 0.0) / h
        interior = has_next & np.roll(has_next, 1)
        off_diagonal = np.where(interior & np.roll(interior, -1), h / 6, 0.0)
        diagonal = np.where(interior, (h + np.roll(h, 1)) / 3, 1.0)
        chord_change = np.where(interior, chord - np.roll(chord, 1), 0.0)
        d2 = solve_banded((1, 1), [np.roll(off_diagonal, 1), diagonal, off_diagonal], chord_change)
        d3 = np.where(has_next, (np.roll(d2, -1) - d2) / h, 0.0)
        slope = np.where(has_next, chord - h * (d2 / 2 + h * d3 / 6), 0.0)
        ends_curve = ~has_next & np.roll(has_next, 1)
        slope = np.where(ends_curve, np.roll(chord + h * d2 / 6, 1), slope)
        d3 = np.where(ends_curve, np.roll(d3, 1), d3)

        curves = np.full((self._visits.n, len(grid)), np.nan)
        with_visits = np.flatnonzero(self._sizes)
        next_grid_point = np.searchsorted(grid, time - 1e-12)  # at or after each visit
        for block in blocks(len(with_visits), len(grid)):
            rows = with_visits[block]
            first = self._first[rows, None]
            last = first + self._sizes[rows, None] - 1
            visits = slice(first[0, 0], last[-1, 0] + 1)
            # Count each subject's visits up to each grid point, to find the knot on its left.
            cell = (
                np.searchsorted(rows, subject[visits]) * (len(grid) + 1) + next_grid_point[visits]
            )
            n_earlier = np.bincount(cell, minlength=len(rows) * (len(grid) + 1))
            n_earlier = n_earlier.reshape(len(rows), -1).cumsum(axis=1)[:, :-1]
            knot = first + np.maximum(n_earlier - 1, 0)
            offset = grid - time[knot]
            inside = (n_earlier > 0) & (grid <= time[last] + 1e-12)
            if order:
                by_power = slope[knot], d2[knot], d3[knot]
                terms = (c * offset**k / factorial(k) for k, c in enumerate(by_power[order - 1 :]))
                curves[rows] = np.where(inside & (last > first), sum(terms), np.nan)
                continue
            cubic = offset**2 * (d2[knot] / 2 + offset * d3[knot] / 6)
            line = offset * slope[knot]
            outside = {None: np.nan, "constant": 0.0, "linear": line}[extrapolate]
            curves[rows] = fitted[knot] + np.where(inside, line + cubic, outside)
        return curves


def _kalman_residuals(
    time: Floats, values: Floats, present: Floats, penalty: float
) -> tuple[Floats, Floats]:
    """Residuals (visits × subjects) and residual degrees of freedom (subjects).

    A subject's values are a line, plus an integrated Wiener process of intensity 1 / λ, plus noise
    of variance 1. With V the covariance of the last two and X = (1, t), the residuals are Qy and
    their degrees of freedom are the trace of Q, where

        Q = V⁻¹ - V⁻¹ X (X' V⁻¹ X)⁻¹ X' V⁻¹.

    The Kalman filter and the disturbance smoother (de Jong 1989) give the diagonal of V⁻¹, and
    `solved` = V⁻¹z for z = y, 1 and t. The state is (level, slope). In the usual notation, p00, p01
    and p11 are the entries of its covariance P, and (k0, k1) is the gain K. The smoother's weighted
    sum of later innovations is (r0, r1), whose covariance N has entries n00, n01 and n11.
    """
    m, n = time.shape
    series = np.stack([values, np.ones_like(time), time], axis=1)
    gaps = np.diff(time, axis=0, append=time[-1:])
    level, slope = np.zeros((2, 3, n))
    p00, p01, p11 = np.zeros((3, n))
    solved, precision, gains = np.empty((m, 3, n)), np.empty((m, n)), np.empty((m, 2, n))
    # The Kalman filter, forwards.
    for j, h in enumerate(gaps):
        precision[j] = inverse_variance = present[j] / (p00 + 1)
        solved[j] = scaled_innovation = (series[j] - level) * inverse_variance
        gains[j] = (p00 + h * p01) * inverse_variance, p01 * inverse_variance
        slope = slope + p01 * scaled_innovation
        level = level + p00 * scaled_innovation + h * slope
        p11 = p11 - p01 * p01 * inverse_variance
        p00, p01 = p00 * inverse_variance, p01 * inverse_variance
        slope_variance = h / penalty
        p00 = p00 + h * (2 * p01 + h * (p11 + slope_variance / 3))
        p01 = p01 + h * (p11 + slope_variance / 2)
        p11 = p11 + slope_variance

    # The disturbance smoother, backwards.
    r0, r1 = np.zeros((2, 3, n))
    n00, n01, n11, trace = np.zeros((4, n))
    for j in reversed(range(m)):
        h, (k0, k1) = gaps[j], gains[j]
        solved[j] -= k0 * r0 + k1 * r1
        r0, r1 = solved[j] + r0, h * r0 + r1
        nk0, nk1 = k0 * n00 + k1 * n01, k0 * n01 + k1 * n11
        diagonal = precision[j] + k0 * nk0 + k1 * nk1
        trace += diagonal
        n11 = n11 + h * (2 * n01 + h * n00)
        n01 = n01 + h * (n00 - nk0) - nk1
        n00 = n00 + diagonal - 2 * nk0

    # Make t orthogonal to 1 in the metric V⁻¹, then project each out in turn.
    residual, solved_1, solved_t = solved[:, 0], solved[:, 1], solved[:, 2]
    centre = solved_t.sum(axis=0) / solved_1.sum(axis=0)
    for z, solved_z in ((1.0, solved_1), (time - centre, solved_t - centre * solved_1)):
        norm = (z * solved_z).sum(axis=0)
        residual = residual - solved_z * (z * residual).sum(axis=0) / norm
        trace -= (solved_z**2).sum(axis=0) / norm
    return residual, trace
