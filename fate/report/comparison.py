"""The table that sets several estimates side by side."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError
from fate._numbers import formatter, p_text
from fate._options import checked_alpha
from fate.data.times import rounding
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.inference.bands import Band
from fate.report.options import PlotOptions
from fate.report.rows import Rows, table_rows
from fate.report.summary import bracketed, header
from fate.report.tables import WIDTH, Summary, Table

Cell = tuple[str, str]  # an estimate and its interval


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
        """Overlay the estimates, each with its band, and return the matplotlib Axes."""
        from fate.report import curves

        names, joints = zip(*self._columns, strict=True)
        pointwise = not band if pointwise is None else pointwise
        options = PlotOptions(
            alpha=checked_alpha(alpha), band=band, pointwise=pointwise, title=title
        )
        return curves.overlay(joints, names, options, ax)


def side_by_side(joints: Sequence[JointEstimates], names: Sequence[str], at: Any) -> Comparison:
    columns = [
        (
            f"{name} {curve.title}".strip(),
            joint if len(joint.curves) == 1 else joint.derived([replace(curve, key={})]),
        )
        for name, joint in zip(names, joints, strict=True)
        for curve in joint.curves
    ]
    curves = [joint.curves[0] for _, joint in columns]
    first = max(curves, key=lambda curve: len(curve.times))
    if any(
        c.single != first.single
        or not (c.single or (c.axis.kind == first.axis.kind and c.axis.shares_unit(first.axis)))
        for c in curves
    ):
        raise FateError(
            "compare() needs all curves on the same kind of time, or all single values."
        )
    chosen = table_rows(first, at, 1)
    labels = (
        ["estimate"] if first.single else [*map(first.called, chosen.texts), first.overall()[0]]
    )
    cells = [_cells(joint, first, chosen.times) for _, joint in columns]
    tested = [joint.context.zero_is_null for _, joint in columns]
    below = [["Global test, p", *(_global_p(joint) for _, joint in columns)]] * any(tested)
    below += _facts([joint for _, joint in columns])
    parts = _laid_out([name for name, _ in columns], labels, cells, below)
    notes = [
        "95% pointwise intervals are in brackets."
        + " * marks where the column's own simultaneous band shows an effect." * any(tested)
        + " Each estimate's summary has its notes."
    ]
    if len({joint.average().curves[0].covered for _, joint in columns}) > 1:
        notes.append("The averages are over different stretches of time.")
    notes += [f"{name}: {e.context.no_variance}" for name, e in columns if e.context.no_variance]
    subjects = dict.fromkeys(
        f"{curve.outcome} ({curve.contrast})" if curve.contrast else curve.outcome
        for curve in curves
    )
    title = f"Comparison: {'; '.join(subjects)}" if len(subjects) == 1 else "Comparison"
    return Comparison(title, parts, notes, columns)


def _global_p(joint: JointEstimates) -> str:
    if joint.context.no_variance or not joint.context.zero_is_null:
        return ""
    return p_text(joint.test().pvalue, 1 / joint.context.draws)


def _facts(joints: Sequence[JointEstimates]) -> list[list[str]]:
    """A row for each way in which the columns differ, and for a few in which they need not."""
    facts = [
        {
            "Quantity": joint.context.quantity,
            **left,
            **right,
            "Covariates": joint.context.covariates,
        }
        for joint, (left, right) in zip(joints, map(header, joints), strict=True)
    ]
    names = dict.fromkeys(name for own in facts for name in own)
    rows = [[name, *(own.get(name, "") for own in facts)] for name in names]
    always = ("Estimand", "Estimator", "Subjects")
    return [row for row in rows if row[0] in always or len(set(row[1:])) > 1]


def _laid_out(
    names: Sequence[str],
    labels: Sequence[str],
    cells: Sequence[Sequence[Cell]],
    below: Sequence[Sequence[str]],
) -> list[Table]:
    """Intervals stand beside their estimates if all fit, and else under them, in several tables."""
    stub = max(len(label) for label in [*labels, *(row[0] for row in below)])
    beside = [[" ".join(cell).strip() for cell in own] for own in cells]
    if stub + sum(max(map(len, own)) + 1 for own in beside) <= WIDTH:
        texts = beside
    else:
        texts = [[text.strip() for cell in own for text in cell] for own in cells]
        labels = [text for label in labels for text in (label, "")]
    rows = [*filter(any, zip(labels, *texts, strict=True)), *below]
    width = max(*(len(text) for own in texts for text in own), 12, (WIDTH - stub) // len(names) - 2)
    tables = -(-len(names) // max(1, (WIDTH - stub) // (width + 1)))
    parts = []
    for own in np.array_split(np.arange(len(names)), tables):
        part = [[row[0], *(row[j + 1] for j in own)] for row in rows]
        headers, wrap = ["", *(names[j] for j in own)], [stub, *[width] * len(own)]
        parts.append(Table(part, "l" + "r" * len(own), headers, wrap=wrap))
    return parts


def _row_at(curve: Curve, first: Curve, time: float) -> Rows | None:
    """The curve's own row for one of the first's times, if it has that time."""
    with suppress(FateError):  # it has no visit of that name
        own = curve.axis.times_of(first.axis, np.array([time]), "")
        positions, times = curve.standing_for(own)
        if curve.reaches(own).all() and rounding.same(times, own, float(np.ptp(curve.times))).all():
            return Rows(positions, times, [])
    return None


def _cells(joint: JointEstimates, first: Curve, times: Floats) -> list[Cell]:
    curve, tidy = joint.curves[0], joint.tidy()

    def texts(table: pd.DataFrame, scale: pd.DataFrame) -> list[Cell]:
        number = formatter(scale.estimate.to_numpy(), scale.std_error.to_numpy())
        if joint.context.no_variance:
            return [(number(estimate), "") for estimate in table.estimate]
        clear = (table.band_low > curve.link.null) | (table.band_high < curve.link.null)
        stars = np.where(clear & joint.context.zero_is_null, "*", " ")
        estimates = [number(e) + star for e, star in zip(table.estimate, stars, strict=True)]
        intervals = bracketed(map(number, table.conf_low), map(number, table.conf_high))
        return list(zip(estimates, intervals, strict=True))

    if first.single:
        return texts(tidy, tidy)
    rows = [_row_at(curve, first, time) for time in times]
    found = [row.of(tidy) for row in rows if row]
    shown = iter(texts(pd.concat(found), tidy) if found else [])
    overall = joint.derived([curve.overall()[1]]).tidy()
    last = texts(overall, overall if curve.level else tidy)
    return [*(next(shown) if row else ("", "") for row in rows), *last]
