"""`Estimate`: the public interface to `JointEstimates`, with pandas' labels on its numbers."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, check_choice, listing
from fate._options import check_integer, checked_alpha, is_number, unused_option
from fate.data.curves.read import to_fdata
from fate.data.curves.records import Table
from fate.estimates import arithmetic, labels
from fate.estimates.extremes import extremes
from fate.estimates.hypothesis import GlobalTest
from fate.estimates.joint import INTERVALS, JointEstimates
from fate.formula.functionals import HIGHEST_ORDER
from fate.inference.bands import Band, Side
from fate.inference.hypotheses import Method, studentise
from fate.report.options import SUBJECTS_SHOWN, PlotOptions
from fate.report.summary import summarise
from fate.report.tables import Printable, Summary
from fate.report.tables import Table as TextTable

if TYPE_CHECKING:
    from skfda import FDataGrid

_MOST_INTERVALS = 1000
_UFUNCS: dict[str, Callable[..., Estimate]] = {
    "log": lambda estimate: estimate.log(),
    "log2": lambda estimate: estimate.log() / np.log(2),
    "log10": lambda estimate: estimate.log() / np.log(10),
    "exp": lambda estimate: estimate.exp(),
    "negative": operator.neg,
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
}
_METHODS_OF_A_FIT = (
    "arm", "before", "by", "coefficients", "cohorts", "composite", "median", "pairwise", "project",
    "predict", "quantile", "ratio", "standardized", "survival", "table", "update",
)  # fmt: skip


class Estimate(Printable):
    """One or several estimated curves, with inference. It never changes once made.

    An effect, an arm's mean, a subgroup's effect, an average and a difference are all estimates.
    They come from `fate` and from the methods below, and are not constructed directly.
    """

    def __init__(self, joint: JointEstimates) -> None:
        self._joint = joint

    if not TYPE_CHECKING:  # so that type checkers still see a misspelt name

        def __getattr__(self, name: str) -> Any:
            if name in _METHODS_OF_A_FIT:
                raise AttributeError(
                    f"{name}() is a method of the fit itself. Ask for it first, as in "
                    f"fit.{name}(...).window(start, stop)."
                )
            return object.__getattribute__(self, name)

    def _with_contrasts_of(self, other: Estimate) -> JointEstimates:
        return self._joint

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(values, index=self._joint.index.copy(), name=name, copy=True)

    def _limits(self, limits: Floats) -> pd.DataFrame:
        return pd.DataFrame(limits, self._joint.index.copy(), ["lower", "upper"])

    @property
    def params(self) -> pd.Series:
        """The estimate, indexed by time after any of outcome, contrast, group and term."""
        return self._series(self._joint.values, "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._series(self._joint.process.se, "std_error")

    @property
    def tvalues(self) -> pd.Series:
        """The estimate over its standard error; for a ratio, those of its logarithm."""
        return self._series(studentise(self._joint.process, self._joint.distance_from_null()), "t")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, each for its own time, with no allowance for the others."""
        return self._series(self._joint.pvalues, "p_value")

    @property
    def df(self) -> pd.Series:
        """The degrees of freedom of the t distribution behind each interval, band and p-value."""
        return self._series(self._joint.process.df, "df")

    @property
    def influence(self) -> pd.DataFrame:
        """One influence curve per subject, including weights and small-sample factors."""
        subjects, times = self._joint.context.subjects.labels.copy(), self._joint.index.copy()
        return pd.DataFrame(self._joint.influence, subjects, times, copy=True)

    @property
    def grid(self) -> Any:
        """All times of the stacked curves, in the user's units. A surface has two grids."""
        return self._joint.curves[0].grid(self._joint.index)

    @property
    def nobs(self) -> int:
        """The number of subjects used."""
        return len(self._joint.context.subjects.labels)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`.

        Returns
        -------
        DataFrame
            A row and a column for each of `params`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.cov_params().shape
        (24, 24)
        """
        return pd.DataFrame(
            self._joint.process.covariance(), self._joint.index.copy(), self._joint.index.copy()
        )

    def conf_int(self, alpha: float = 0.05, *, alternative: Side = "two-sided") -> pd.DataFrame:
        """Pointwise t intervals. Each covers only its own time; for all at once, see `conf_band`.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.
        alternative : {"two-sided", "greater", "less"}
            `"greater"` gives a lower limit alone, and `"less"` an upper one.

        Returns
        -------
        DataFrame
            `lower` and `upper`, indexed like `params`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.conf_int().loc[17].round().tolist()
        [-85.0, -22.0]
        """
        return self._limits(self._joint.intervals(checked_alpha(alpha), alternative))

    def conf_band(
        self,
        alpha: float = 0.05,
        method: Band = "sup-t",
        *,
        intervals: int = INTERVALS,
        alternative: Side = "two-sided",
    ) -> pd.DataFrame:
        """A band that holds all stacked curves at all times, with probability `1 - alpha`.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.
        method : {"sup-t", "multiplier", "fast-fair", "gp-quantile"}
            `"sup-t"` simulates the largest studentised deviation, and `"multiplier"` does so by
            the Gaussian multiplier bootstrap. `"fast-fair"` is the band of Liebl and Reimherr
            (2023), for smooth curves. `"gp-quantile"` is the recipe of Testa et al. (2026): it
            is pointwise, and does not hold the whole curve.
        intervals : int
            For `"fast-fair"`: how many equal stretches share the error rate.
        alternative : {"two-sided", "greater", "less"}
            `"greater"` gives a lower limit alone. The curve is non-inferior at all times if that
            limit is above the margin at all times.

        Returns
        -------
        DataFrame
            `lower` and `upper`, indexed like `params`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.conf_band().loc[17].round(-1).tolist()
        [-100.0, -10.0]
        """
        check_choice("band", method, Band)
        check_integer("intervals", intervals, 1, _MOST_INTERVALS)
        if intervals != INTERVALS and method != "fast-fair":
            raise unused_option("intervals=", "only the 'fast-fair' band has them")
        return self._limits(self._joint.band(checked_alpha(alpha), method, intervals, alternative))

    def test(
        self, method: Method = "sup", null: Any = None, *, alternative: Side = "two-sided"
    ) -> GlobalTest:
        """Test that the estimate equals `null` at all times.

        Parameters
        ----------
        method : {"sup", "l2"}
            `"sup"` rejects exactly when the sup-t band leaves the null somewhere. `"l2"`
            integrates the squared difference, and suits one that is small but widespread.
        null : float, array, Series, FData or callable
            A number, a value per time, a Series by time, or a function of time. The default is
            no effect: 0, or 1 for a ratio.
        alternative : {"two-sided", "greater", "less"}
            `"greater"` rejects if the estimate is above the null at some time, as the one-sided
            band does. For a single time or an average, that is a test of non-inferiority.

        Returns
        -------
        GlobalTest
            With `statistic` and `pvalue`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.test().pvalue < 0.05
        True
        >>> fit.average().test(null=-30).pvalue < 0.05
        False
        """
        return self._joint.test(method, null, alternative)

    def test_equal(self, method: Method = "sup") -> GlobalTest:
        """Test that the stacked curves are the same, through all their pairwise differences.

        With several levels, curves are compared on the last: subgroups within each outcome, say.
        For a fit with several arms, it compares their effects and so leaves the control out. For
        whether any arms differ, use ``pairwise().test()``.

        Parameters
        ----------
        method : {"sup", "l2"}
            As in `test`.

        Returns
        -------
        GlobalTest
            With `statistic` and `pvalue`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | workingday + temp", *datasets.load_bike())
        >>> fit.by("workingday").test_equal().pvalue < 0.05
        False
        """
        return self._joint.test_equal(method)

    def significant(self, alpha: float = 0.05, band: Band = "sup-t") -> pd.DataFrame:
        """The stretches of time where the band leaves out no effect.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.
        band : {"sup-t", "multiplier", "fast-fair", "gp-quantile"}
            The kind of band, as in `Estimate.conf_band`.

        Returns
        -------
        DataFrame
            A row a stretch, with its `start`, `stop` and `sign` (1 or -1). `peak` is its largest
            effect, at `peak_time`. Its `p_value` allows for all times.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.significant()[["start", "stop", "sign", "peak_time"]]
           start  stop  sign  peak_time
        0   10.0  23.0    -1       13.0
        """
        joint, limits, rows = self._joint, self.conf_band(alpha, band).to_numpy(), []
        z_values = joint.z_values
        for at, curve in zip(joint.slices, joint.curves, strict=True):
            for first, last, sign in curve.significant_runs(*limits[at].T):
                peak = curve.peak(first, last)
                start, stop, peak_time = curve.labels[[first, last, peak]]
                (p,) = joint.adjusted_pvalues(z_values[at][[peak]])
                rows.append(
                    [*curve.key.values(), start, stop, sign, peak_time, curve.values[peak], p]
                )
        columns = ["start", "stop", "sign", "peak_time", "peak", "p_value"]
        return pd.DataFrame(rows, columns=[*joint.curves[0].key, *columns])

    def intervalwise_pvalues(self) -> pd.Series:
        """The adjusted p-values of Pini and Vantini (2017), within each curve.

        On any interval without an effect, the probability that one falls below alpha is at most
        alpha.

        Returns
        -------
        Series
            Indexed like `params`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> bool(fit.intervalwise_pvalues()[17] < 0.05)
        True
        """
        return self._series(self._joint.intervalwise_pvalues, "p_adjusted")

    def window(self, start: Any, stop: Any) -> Estimate:
        """The estimate over part of its times. The band then covers that window alone.

        Parameters
        ----------
        start, stop : time or None
            The first and last time, both included. None is the curve's own end. A surface takes a
            range on each coordinate instead, as in ``window((1, 5), None)``.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.window(7, 9).params.round().tolist()
        [10.0, 16.0, -7.0]
        """
        return Estimate(self._joint.window(start, stop))

    def average(self, start: Any = None, stop: Any = None) -> Estimate:
        """The average over time, by the trapezoid rule and over no hole.

        A ratio's average is its geometric mean.

        Parameters
        ----------
        start, stop : time, optional
            The range, as in `window`. The default is the whole curve.

        Returns
        -------
        Estimate
            One value for each curve, whose time is the range's midpoint.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.average(7, 19).params.round().tolist()
        [-41.0]
        """
        return Estimate(self._joint.average(start, stop))

    def cumulative(self) -> Estimate:
        """The integral from the first time to each later one.

        Holes add nothing, and dates count in days. After ``Surv()``, it is the restricted mean
        time.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> round(fit.cumulative().params.iloc[-1])  # rentals lost in a day
        -587
        """
        return Estimate(self._joint.cumulative())

    def derivative(self, order: int = 1) -> Estimate:
        """How fast the estimate changes with time, by finite differences across no hole.

        Dates count in days.

        Parameters
        ----------
        order : {1, 2, 3}
            1 is the slope, and 2 the curvature.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> round(fit.arm(0).derivative().params[7])  # more rentals with each hour
        101
        """
        check_integer("order", order, 1, HIGHEST_ORDER)
        return Estimate(self._joint.derivative(order))

    def peak(self, alpha: float = 0.05) -> pd.DataFrame:
        """How high each curve gets, and when.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.

        Returns
        -------
        DataFrame
            A row a curve. `time_low` and `time_high` are the first and last time that no other
            clearly exceeds, so they hold the true peak's `time`. `conf_low` and `conf_high` are the
            highest points of the band's two limits, so they hold its height, the `estimate`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.arm(0).peak()[["time", "time_low", "time_high"]]
           time  time_low  time_high
        0  17.0      17.0       17.0
        """
        return extremes(self._joint, checked_alpha(alpha), 1)

    def trough(self, alpha: float = 0.05) -> pd.DataFrame:
        """How low each curve gets, and when.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.

        Returns
        -------
        DataFrame
            As in `peak`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.trough()[["time", "time_low", "time_high"]]
           time  time_low  time_high
        0  13.0      12.0       18.0
        """
        return extremes(self._joint, checked_alpha(alpha), -1)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Estimate:
        """numpy's logarithms and exponential, and arithmetic with a numpy number on the left."""
        if method != "__call__" or options or ufunc.__name__ not in _UFUNCS:
            raise FateError(
                f"np.{ufunc.__name__} has no meaning for an estimate, but np.log and np.exp have. "
                "For the numbers alone, apply it to .params."
            )
        if len(inputs) == 2 and not isinstance(inputs[0], Estimate):
            inputs = _checked_number(np.asarray(inputs[0])[()], "+"), self
        return _UFUNCS[ufunc.__name__](*inputs)

    def _combined(
        self, other: Any, sign: str, as_affine: Callable[[float], tuple[float, float]]
    ) -> Estimate:
        """For a number, the result is `factor × estimate + offset`, with both from `as_affine`."""
        if isinstance(other, Estimate):
            return Estimate(arithmetic.combine(self._joint, sign, other._joint))
        number = _checked_number(other, sign)
        return Estimate(
            arithmetic.affine(self._joint, *as_affine(number), f"{{}} {sign} {number:g}")
        )

    def __add__(self, other: Estimate | float) -> Estimate:
        return self._combined(other, "+", lambda number: (1, number))

    def __sub__(self, other: Estimate | float) -> Estimate:
        return self._combined(other, "-", lambda number: (1, -number))

    def __mul__(self, other: Estimate | float) -> Estimate:
        return self._combined(other, "×", lambda number: (number, 0))

    def __truediv__(self, other: Estimate | float) -> Estimate:
        return self._combined(other, "/", lambda number: (1 / number, 0))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Estimate:
        return Estimate(arithmetic.affine(self._joint, -1, 0, "-{}"))

    def __rsub__(self, other: float) -> Estimate:
        number = _checked_number(other, "-")
        return Estimate(arithmetic.affine(self._joint, -1, number, f"{number:g} - {{}}"))

    def __rtruediv__(self, other: float) -> Estimate:
        number, inverse = _checked_number(other, "×"), arithmetic.reciprocal(self._joint)
        return Estimate(arithmetic.affine(inverse, number, 0, f"{number:g} / {{}}"))

    def log(self) -> Estimate:
        """The natural logarithm, with its errors by the delta method.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> round(float(fit.ratio().log().params[17]), 2)
        -0.16
        """
        return Estimate(arithmetic.log(self._joint))

    def exp(self) -> Estimate:
        """The exponential. The intervals are mapped back too, and no effect becomes 1.

        Returns
        -------
        Estimate

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("log1p(rentals) ~ bad_weather | season + temp", *datasets.load_bike())
        >>> round(float(fit.exp().params[17]), 2)  # a ratio of geometric means
        0.78
        """
        return Estimate(arithmetic.exp(self._joint))

    def __getitem__(self, name: Any) -> Estimate:
        """The curves with this label on any level, or with all the labels of a tuple.

        A list picks several. Among coefficients, a term's name picks all of its columns.
        """
        return Estimate(self._joint.derived(labels.pick(self._joint.curves, name)))

    __iter__ = None  # labels are not positions

    def tidy(self, alpha: float = 0.05, band: Band = "sup-t") -> pd.DataFrame:
        """All the numbers, in a table with one row for each curve and time.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.
        band : {"sup-t", "multiplier", "fast-fair", "gp-quantile"}
            The kind of band, as in `Estimate.conf_band`.

        Returns
        -------
        DataFrame
            The index levels, `estimate`, `std_error`, `p_value`, `conf_low` and `conf_high`
            (pointwise), `band_low` and `band_high`, `n_observed` and `df`. Times that were written
            in words are given so in a last column, `visit`. Without a valid variance, the inference
            columns are NaN.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.tidy().loc[17, ["time", "estimate", "std_error"]].round().tolist()
        [17.0, -53.0, 16.0]
        """
        return self._joint.tidy(checked_alpha(alpha), band)

    def summary(self, alpha: float = 0.05, band: Band = "sup-t", at: Any = None) -> Summary:
        """The estimate at some times, with its band, a global test, and how it was fitted.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.
        band : {"sup-t", "multiplier", "fast-fair", "gp-quantile"}
            The kind of band, as in `Estimate.conf_band`.
        at : list, optional
            The rows' times. On a curve that is not smoothed, the nearest stand for them.

        Returns
        -------
        Summary
            It prints as text, shows as HTML, and has `as_latex()`, `as_markdown()` and `as_csv()`.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> summary = fit.summary(at=[8, 12, 17])
        >>> summary.as_text().splitlines()[0].strip()
        'Treatment effect'
        """
        alpha = checked_alpha(alpha)
        further = self._further_tests(), self._further_tables(alpha, at)
        return summarise(self._joint, alpha, band, at, *further)

    def _further_tests(self) -> dict[str, str]:
        """Any lines that a design adds under the summary's global test."""
        return {}

    def _further_tables(self, alpha: float, at: Any) -> list[TextTable]:
        """Any tables that a design adds at the summary's end."""
        return []

    def plot(
        self,
        kind: str = "effect",
        *,
        alpha: float = 0.05,
        band: Band | None = "sup-t",
        ax: Any = None,
        pointwise: bool | None = None,
        color: Any = None,
        label: str | None = None,
        title: str | None = None,
        counts: bool | None = None,
        n: int | None = SUBJECTS_SHOWN,
    ) -> Any:
        """Plot the estimate with matplotlib.

        Parameters
        ----------
        kind : str
            `"effect"` is the estimate with its band; single values by subgroup make a forest plot.
            `"pvalues"` shows the interval-wise p-values. A fit also has `"arms"`, each with its
            band; `"curves"`, some subjects' own; `"attendance"`, the share who have not left;
            `"residuals"`, `"overlap"` and `"balance"`; and with a dose, `"surface"`.
        alpha, band
            As in `conf_band`. `band=None` leaves the band out.
        ax : Axes or array of Axes, optional
            Where to draw: one for each panel, or one to overlay stacked curves or earlier plots.
        pointwise : bool, optional
            Whether to draw the pointwise intervals. By default they are drawn, unless beside
            other curves with a band.
        color, label, title : optional
            As in matplotlib.
        counts : bool, optional
            Whether to put the numbers observed under the axis. Survival arms have them by default.
        n : int or None
            For `"curves"`: how many subjects of each arm to draw. None is all.

        Returns
        -------
        Axes or array of Axes
            An array if there are several panels.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> ax = fit.plot()
        >>> ax.get_xlabel()
        'hour'
        """
        if n is not None:
            check_integer("n", n, 1)
        if n != SUBJECTS_SHOWN and kind != "curves":
            raise unused_option("n=", "only the 'curves' plot draws subjects")
        overlaid = kind == "arms" or label is not None
        options = PlotOptions(
            alpha=checked_alpha(alpha),
            band=band,
            pointwise=not (band and overlaid) if pointwise is None else pointwise,
            color=color,
            label=label,
            title=title,
            counts=counts,
            subjects=n,
        )
        plots_by_kind = self._plots(options)
        if not isinstance(kind, str) or kind not in plots_by_kind:
            raise FateError(
                f"kind={kind!r} is not a plot here. Choose from {listing(plots_by_kind, 9)}."
            )
        if kind in ("effect", "pvalues", "arms"):
            return plots_by_kind[kind](ax)
        if color is not None or label is not None or counts:
            raise unused_option("color=, label= or counts=", f"the {kind!r} plot has its own")
        panels = plots_by_kind[kind](ax)
        if title is not None:
            np.ravel(panels)[0].set_title(title, loc="left", fontsize="medium")
        return panels

    def _plots(self, options: PlotOptions) -> dict[str, Callable[[Any], Any]]:
        from fate.report import curves, maps  # loads matplotlib

        if self._joint.curves[0].axis.dimensions == 2:
            return {"effect": lambda ax: maps.surfaces([self._joint], options, ax)}
        return {
            "effect": lambda ax: curves.effect(self._joint, options, ax),
            "pvalues": lambda ax: curves.pvalues(self._joint, options, ax),
        }

    def to_fdata(self) -> FDataGrid:
        """The stacked curves, as scikit-fda holds curves.

        Returns
        -------
        FDataGrid
            A sample for each curve, NaN where it has a hole.

        Examples
        --------
        >>> from fate import datasets, fate
        >>> fit = fate("rentals ~ bad_weather | season + temp", *datasets.load_bike())
        >>> fit.to_fdata().data_matrix.shape
        (1, 24, 1)
        """
        first = self._joint.curves[0]
        if len({(c.axis.kind, c.axis.origin) for c in self._joint.curves}) > 1:
            raise FateError("These curves are on different kinds of time. Pick one with [name].")
        grid = np.unique(self._joint.times)
        values = np.full((len(self._joint.curves), len(grid)), np.nan)
        for row, curve in zip(values, self._joint.curves, strict=True):
            row[np.searchsorted(grid, curve.times)] = curve.values
        names = [", ".join(map(str, c.key.values())) or c.outcome for c in self._joint.curves]
        outcomes = ", ".join(dict.fromkeys(curve.outcome for curve in self._joint.curves))
        long_name = first.long_name if outcomes == first.outcome else ""
        return to_fdata(Table(values, grid, first.axis), outcomes, names, long_name)


def joint_of(estimate: Estimate, like: Estimate | None = None) -> JointEstimates:
    """An estimate's numbers. Where the data chose its contrasts, those of `like` are used."""
    return estimate._joint if like is None else estimate._with_contrasts_of(like)


def _checked_number(value: Any, sign: str) -> float:
    if not is_number(value) or not np.isfinite(value) or (sign == "/" and not value):
        raise FateError(
            "An estimate combines with another estimate, or with one finite number (as a divisor, "
            "not zero). To compare it with a curve of your own, use test(null=)."
        )
    return float(value)
