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
from fate._options import checked_alpha
from fate.curves import rounding
from fate.inference.bands import Band
from fate.report.look import Look
from fate.report.rows import Rows, table_rows
from fate.report.summary import bracketed, header
from fate.report.tables import WIDTH, Summary, Table
from fate.stacks.curve import Curve
from fate.stacks.numbers import formatter, p_text
from fate.stacks.stack import Stack


class Comparison(Summary):
    """A summary with a column for each estimate, which can also plot them together."""

    def __init__(
        self,
        title: str,
        parts: Sequence[Table],
        notes: Sequence[str],
        columns: Sequence[tuple[str, Stack]],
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

        names, stacks = zip(*self._columns, strict=True)
        pointwise = not band if pointwise is None else pointwise
        look = Look(alpha=checked_alpha(alpha), band=band, pointwise=pointwise, title=title)
        return curves.overlay(stacks, names, look, ax)


def side_by_side(stacks: Sequence[Stack], names: Sequence[str], at: Any) -> Comparison:
    columns = [
        (
            f"{name} {curve.title}".strip(),
            stack if len(stack.curves) == 1 else stack.derived([replace(curve, key={})]),
        )
        for name, stack in zip(names, stacks, strict=True)
        for curve in stack.curves
    ]
    curves = [stack.curves[0] for _, stack in columns]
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
    cells = [_cells(stack, first, chosen.times) for _, stack in columns]
    rows = [list(row) for row in zip([*labels, "Global test, p"], *cells, strict=True)]

    facts = [header(stack) for _, stack in columns]
    facts_by_column = [left | right for left, right in facts]
    always = ("Estimand", "Estimator", "Subjects")
    for name in dict.fromkeys(name for own in facts_by_column for name in own):
        values = [own.get(name, "") for own in facts_by_column]
        if name in always or len(set(values)) > 1:
            rows.append([name, *values])
    if len({stack.context.covariates for _, stack in columns}) > 1:
        rows.append(["Covariates", *(stack.context.covariates for _, stack in columns)])
    stub = max(len(row[0]) for row in rows)
    width = max(max(len(cell) for own in cells for cell in own), (WIDTH - stub) // len(columns) - 2)
    tables = -(-len(columns) // max(1, (WIDTH - stub) // (width + 1)))
    per_table = -(-len(columns) // tables)
    parts = []
    for start in range(0, len(columns), per_table):
        own = slice(start, start + per_table)
        headers = ["", *(name for name, _ in columns[own])]
        wrap = [stub, *[width] * (len(headers) - 1)]
        parts.append(
            Table(
                [[row[0], *row[1:][own]] for row in rows],
                "l" + "r" * (len(headers) - 1),
                headers,
                wrap=wrap,
            )
        )
    notes = [
        "95% pointwise intervals are in brackets. * marks where the column's own simultaneous "
        "band leaves out no effect. Each estimate's summary has its notes."
    ]
    if len({stack.average().curves[0].covered for _, stack in columns}) > 1:
        notes.append("The averages are over different stretches of time.")
    notes += [f"{name}: {e.context.no_variance}" for name, e in columns if e.context.no_variance]
    subjects = dict.fromkeys(
        f"{curve.outcome} ({curve.contrast})" if curve.contrast else curve.outcome
        for curve in curves
    )
    title = f"Comparison: {'; '.join(subjects)}" if len(subjects) == 1 else "Comparison"
    return Comparison(title, parts, notes, columns)


def _row_at(curve: Curve, first: Curve, time: float) -> Rows | None:
    """The curve's own row for one of the first's times, if it has that time."""
    with suppress(FateError):  # it has no visit of that name
        own = curve.axis.times_of(first.axis, np.array([time]), "")
        positions, times = curve.standing_for(own)
        if curve.reaches(own).all() and rounding.same(times, own, float(np.ptp(curve.times))).all():
            return Rows(positions, times, [])
    return None


def _cells(stack: Stack, first: Curve, times: Floats) -> list[str]:
    curve, tidy = stack.curves[0], stack.tidy()

    def texts(table: pd.DataFrame, scale: pd.DataFrame) -> list[str]:
        number = formatter(scale.estimate.to_numpy(), scale.std_error.to_numpy())
        if stack.context.no_variance:
            return list(map(number, table.estimate))
        stars = np.where(
            (table.band_low > curve.link.null) | (table.band_high < curve.link.null), "*", " "
        )
        intervals = bracketed(map(number, table.conf_low), map(number, table.conf_high))
        return [
            f"{number(e)}{s} {i}" for e, s, i in zip(table.estimate, stars, intervals, strict=True)
        ]

    if first.single:
        cells = texts(tidy, tidy)
    else:
        rows = [_row_at(curve, first, time) for time in times]
        found = [row.of(tidy) for row in rows if row]
        shown = iter(texts(pd.concat(found), tidy) if found else [])
        overall = stack.derived([curve.overall()[1]]).tidy()
        cells = [next(shown) if row else "" for row in rows]
        cells += texts(overall, overall if curve.level else tidy)
    if stack.context.no_variance:
        return [*cells, ""]
    return [*cells, p_text(stack.test().pvalue, 1 / stack.context.draws)]
