"""The table that sets several estimates side by side."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._boundary import public
from fate._errors import FateError
from fate._numbers import NumberFormat, formatter, p_text
from fate._options import checked_alpha
from fate.data.times import rounding
from fate.estimates.captions import captions
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.inference.bands import Band
from fate.report.options import PlotOptions
from fate.report.rows import TableRows, table_rows
from fate.report.summary import bracketed, header
from fate.report.tables import WIDTH, Summary, Table
from fate.results.estimate import Estimate, joint_of

Cell = tuple[str, str]  # an estimate and its interval


@public
def compare(*estimates: Estimate, names: Sequence[str] | None = None, at: Any = None) -> Comparison:
    """One table with a column for each estimate, as text, HTML, Markdown or LaTeX.

    Parameters
    ----------
    *estimates : Estimate
        Fits, or anything derived from them, on the same kind of time. Stacked curves get a column
        each.
    names : list of str, optional
        The columns' headings. The default numbers them.
    at : list, optional
        The rows' times, as in `Estimate.summary`.

    Returns
    -------
    Summary
        Estimates with their intervals and averages, the global tests and how each was fitted. Its
        `plot()` overlays them.

    Examples
    --------
    >>> from fate import compare, datasets, fate
    >>> days, rentals = datasets.load_bike()
    >>> crude = fate("rentals ~ bad_weather", days, rentals)
    >>> adjusted = fate("rentals ~ bad_weather | season + temp", days, rentals)
    >>> table = compare(crude, adjusted, names=["Crude", "Adjusted"], at=[8, 17])
    >>> "Adjusted" in table.as_markdown()
    True
    """
    if len(estimates) == 1 and isinstance(estimates[0], list | tuple):
        estimates = tuple(estimates[0])
    if not estimates or not all(isinstance(estimate, Estimate) for estimate in estimates):
        raise FateError("compare() takes estimates, as in compare(a, b, names=['DR', 'IPW']).")
    names = [f"({j + 1})" for j in range(len(estimates))] if names is None else names
    if isinstance(names, str) or len(names) != len(estimates):
        raise FateError(f"names= needs one name for each of the {len(estimates)} estimates.")
    return _side_by_side([joint_of(estimate) for estimate in estimates], names, at)


class Comparison(Summary):
    """A summary with a column for each estimate, which can also plot them together."""

    def __init__(
        self,
        title: str,
        parts: Sequence[Table],
        notes: Sequence[str],
        columns: Sequence[tuple[str, JointEstimates]],
    ) -> None:
        super().__init__(title, parts, notes)
        self._columns = columns

    def plot(
        self,
        *,
        alpha: float = 0.05,
        band: Band | None = "sup-t",
        pointwise: bool | None = None,
        title: str | None = None,
        ax: Any = None,
    ) -> Any:
        """Overlay the estimates, each with its band.

        Parameters
        ----------
        alpha : float
            The error rate: 0.05 gives 95%.
        band : {"sup-t", "multiplier", "fast-fair", "gp-quantile", None}
            The kind of band, as in `Estimate.conf_band`. None leaves it out.
        pointwise : bool, optional
            Whether to draw the pointwise intervals. By default they are drawn only if there is no
            band.
        title : str, optional
            As in matplotlib.
        ax : Axes, optional
            Where to draw. The default is a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> from fate import compare, datasets, fate
        >>> days, rentals = datasets.load_bike()
        >>> crude = fate("rentals ~ bad_weather", days, rentals)
        >>> adjusted = fate("rentals ~ bad_weather | season + temp", days, rentals)
        >>> ax = compare(crude, adjusted).plot()
        """
        from fate.report import curves

        names, joints = zip(*self._columns, strict=True)
        pointwise = not band if pointwise is None else pointwise
        options = PlotOptions(
            alpha=checked_alpha(alpha), band=band, pointwise=pointwise, title=title
        )
        return curves.overlay(joints, names, options, ax)


def _side_by_side(joints: Sequence[JointEstimates], names: Sequence[str], at: Any) -> Comparison:
    columns = [
        (
            f"{name} {captions(curve).title}".strip(),
            joint if len(joint.curves) == 1 else joint.derived([replace(curve, key={})]),
        )
        for name, joint in zip(names, joints, strict=True)
        for curve in joint.curves
    ]
    curves = [joint.curves[0] for _, joint in columns]
    # The curve with the most times decides the rows.
    reference = max(curves, key=lambda curve: len(curve.times))
    if any(
        c.is_scalar != reference.is_scalar
        or not (
            c.is_scalar
            or (c.axis.kind == reference.axis.kind and c.axis.shares_unit(reference.axis))
        )
        for c in curves
    ):
        raise FateError(
            "compare() needs all curves on the same kind of time, or all single values."
        )
    rows = table_rows(reference, at, 1)
    labels = (
        ["estimate"]
        if reference.is_scalar
        else [*map(captions(reference).with_unit, rows.texts), captions(reference).overall().name]
    )
    cells = [_cells(joint, reference, rows.times) for _, joint in columns]
    headings = [_format(joint.tidy()).heading(name) for name, joint in columns]
    footer = _header_rows([joint for _, joint in columns])
    legend = "95% pointwise intervals are in brackets."
    if any(joint.context.zero_is_null for _, joint in columns):
        footer.insert(0, ["Global test, p", *(_global_p(joint) for _, joint in columns)])
        legend += " * marks where the column's own simultaneous band shows an effect."
    parts = _tables(headings, labels, cells, footer)
    notes = [f"{legend} Each estimate's summary has its notes."]
    if len({joint.average().curves[0].integration_limits for _, joint in columns}) > 1:
        notes.append("The averages are over different stretches of time.")
    notes += [f"{name}: {e.context.no_variance}" for name, e in columns if e.context.no_variance]
    topics = dict.fromkeys(
        f"{curve.outcome} ({curve.contrast})" if curve.contrast else curve.outcome
        for curve in curves
    )
    title = f"Comparison: {'; '.join(topics)}" if len(topics) == 1 else "Comparison"
    return Comparison(title, parts, notes, columns)


def _global_p(joint: JointEstimates) -> str:
    if joint.context.no_variance or not joint.context.zero_is_null:
        return ""
    return p_text(joint.test().pvalue, 1 / joint.context.draws)


def _header_rows(joints: Sequence[JointEstimates]) -> list[list[str]]:
    """The summaries' header rows in which the columns differ, and three that always show."""
    headers = [
        {
            "Quantity": joint.context.quantity,
            **left,
            **right,
            "Covariates": joint.context.covariates,
        }
        for joint, (left, right) in zip(joints, map(header, joints), strict=True)
    ]
    names = dict.fromkeys(name for fields in headers for name in fields)
    rows = [[name, *(fields.get(name, "") for fields in headers)] for name in names]
    always = ("Estimand", "Estimator", "Subjects")
    return [row for row in rows if row[0] in always or len(set(row[1:])) > 1]


def _tables(
    names: Sequence[str],
    labels: Sequence[str],
    cells: Sequence[Sequence[Cell]],
    footer: Sequence[Sequence[str]],
) -> list[Table]:
    """Intervals stand beside their estimates if all fit, and else under them, in several tables."""
    label_width = max(len(label) for label in [*labels, *(row[0] for row in footer)])
    room = WIDTH - label_width
    texts = [[" ".join(cell).strip() for cell in column] for column in cells]
    if sum(max(map(len, column)) + 1 for column in texts) > room:
        texts = [[text.strip() for cell in column for text in cell] for column in cells]
        labels = [text for label in labels for text in (label, "")]
    rows = [*filter(any, zip(labels, *texts, strict=True)), *footer]
    width = max(*(len(text) for column in texts for text in column), 12, room // len(names) - 2)
    n_tables = math.ceil(len(names) / max(1, room // (width + 1)))
    tables = []
    for columns in (part.tolist() for part in np.array_split(np.arange(len(names)), n_tables)):
        body = [[row[0], *(row[j + 1] for j in columns)] for row in rows]
        headers, wrap = ["", *(names[j] for j in columns)], [label_width, *[width] * len(columns)]
        tables.append(Table(body, "l" + "r" * len(columns), headers, wrap=wrap))
    return tables


def _row_at(curve: Curve, reference: Curve, time: float) -> TableRows | None:
    """The curve's row for one of the reference curve's times, if it has that time."""
    with suppress(FateError):  # it has no visit of that name
        wanted = curve.axis.times_of(reference.axis, np.array([time]), "")
        positions, times = captions(curve).table_positions(wanted)
        if (
            captions(curve).has_time_near(wanted).all()
            and rounding.same(times, wanted, float(np.ptp(curve.times))).all()
        ):
            return TableRows(positions, times, [])
    return None


def _format(tidy: pd.DataFrame) -> NumberFormat:
    return formatter(tidy.estimate.to_numpy(), tidy.std_error.to_numpy())


def _cells(joint: JointEstimates, reference: Curve, times: Floats) -> list[Cell]:
    curve, tidy = joint.curves[0], joint.tidy()

    def texts(table: pd.DataFrame, digits_from: pd.DataFrame) -> list[Cell]:
        number = replace(_format(digits_from), power=_format(tidy).power)
        if joint.context.no_variance:
            return [(number(estimate), "") for estimate in table.estimate]
        excludes_null = (table.band_low > curve.link.null) | (table.band_high < curve.link.null)
        stars = np.where(excludes_null & joint.context.zero_is_null, "*", " ")
        estimates = [number(e) + star for e, star in zip(table.estimate, stars, strict=True)]
        intervals = bracketed(map(number, table.conf_low), map(number, table.conf_high))
        return list(zip(estimates, intervals, strict=True))

    if reference.is_scalar:
        return texts(tidy, tidy)
    rows = [_row_at(curve, reference, time) for time in times]
    available = [row.of(tidy) for row in rows if row]
    shown = iter(texts(pd.concat(available), tidy) if available else [])
    overall = joint.derived([captions(curve).overall().curve]).tidy()
    overall_cells = texts(overall, overall if captions(curve).overall_may_be_area else tidy)
    return [*(next(shown) if row else ("", "") for row in rows), *overall_cells]
