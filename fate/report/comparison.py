"""The table that sets several estimates side by side."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fate._arrays import Ints
from fate._errors import FateError
from fate.curves import rounding
from fate.report.summary import header, table_rows
from fate.report.tables import WIDTH, Summary, Table
from fate.stacks.curve import Curve
from fate.stacks.numbers import formatter, p_text
from fate.stacks.stack import Stack


def side_by_side(stacks: Sequence[Stack], names: Sequence[str], at: Any) -> Summary:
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
    positions = table_rows(first, at, 1).positions
    texts = first.texts
    labels = (
        ["estimate"]
        if first.single
        else [*(first.called(texts[j]) for j in positions), first.overall()[0]]
    )
    cells = [_cells(stack, first, positions) for _, stack in columns]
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
        "Standard errors are in brackets. * marks where the column's own 95% simultaneous band "
        "leaves out no effect. Each estimate's summary has its notes."
    ]
    if len({stack.average().curves[0].covered for _, stack in columns}) > 1:
        notes.append("The averages are over different stretches of time.")
    notes += [f"{name}: {e.context.no_variance}" for name, e in columns if e.context.no_variance]
    subjects = dict.fromkeys(
        f"{curve.outcome} ({curve.contrast})" if curve.contrast else curve.outcome
        for curve in curves
    )
    return Summary(
        f"Comparison: {'; '.join(subjects)}" if len(subjects) == 1 else "Comparison", parts, notes
    )


def _same_times(curve: Curve, first: Curve, positions: Ints) -> Ints:
    """Where the curve has these times of the first one, or -1."""
    found = np.full(len(positions), -1)
    for j, time in enumerate(first.times[positions]):
        with suppress(FateError):  # it has no visit of that name
            (found[j],) = rounding.find(
                curve.axis.times_of(first.axis, time[None], ""), curve.times
            )
    return found


def _cells(stack: Stack, first: Curve, positions: Ints) -> list[str]:
    curve, tidy = stack.curves[0], stack.tidy()
    number = formatter(curve.values, tidy.std_error.to_numpy())

    width = len(number(tidy.std_error.max())) + 2

    def cell(row: dict[str, float]) -> str:
        if np.isnan(row["std_error"]):
            return number(row["estimate"])
        star = (
            "*" if row["band_low"] > curve.link.null or row["band_high"] < curve.link.null else " "
        )
        return f"{number(row['estimate'])}{star} " + f"({number(row['std_error'])})".rjust(width)

    if first.single:
        cells = [cell(tidy.iloc[0])]
    else:
        cells = [cell(tidy.iloc[j]) if j >= 0 else "" for j in _same_times(curve, first, positions)]
        cells.append(cell(stack.derived([curve.overall()[1]]).tidy().iloc[0]))
    if stack.context.no_variance:
        return [*cells, ""]
    return [*cells, p_text(stack.test().pvalue, 1 / stack.context.draws)]
