"""What an estimate's summary says."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints
from fate._errors import FateError, listing
from fate.diagnostics.overlap import variance_shares
from fate.inference.bands import Band
from fate.report.tables import Summary, Table, statements, two_columns
from fate.stacks.curve import Curve
from fate.stacks.numbers import formatter, percent, time_texts
from fate.stacks.stack import Stack
from fate.stacks.surface import Surface

_FEW_DF = 10
_SKEWED = 0.15
_ROUGH = 0.5  # neighbouring times this far apart are correlated by less than 0.875


class Rows(NamedTuple):
    positions: Ints
    times: Floats
    texts: list[str]


def band_name(band: Band, alpha: float) -> str:
    return f"{percent(alpha)} {'pointwise GP' if band == 'gp-quantile' else 'simultaneous'} band"


def summarise(stack: Stack, alpha: float, band: Band, at: Any) -> Summary:
    context, curves = stack.context, stack.curves
    tidy = stack.tidy(alpha, band)
    names, overall = zip(*(curve.overall() for curve in curves), strict=True)
    averages = stack.derived(overall)
    average = pd.DataFrame({"estimate": averages.values}, names)
    if not context.no_variance:
        average[["conf_low", "conf_high"]] = averages.intervals(alpha)
        average["std_error"] = averages.process.se
    parts = [two_columns(*header(stack))]
    tables = [
        _rows(
            curve,
            tidy.iloc[own],
            average.iloc[j],
            table_rows(curve, at, len(curves)),
            alpha,
            band,
            len(tidy) > 1 and not isinstance(curve, Surface),
        )
        for j, (own, curve) in enumerate(zip(stack.slices, curves, strict=True))
    ]
    if len(curves) > 1 and all(curve.single for curve in curves):
        rows = [
            [curve.title, *table.rows[0][1:]] for curve, table in zip(curves, tables, strict=True)
        ]
        tables = [Table(rows, tables[0].align, tables[0].headers)]
    parts += tables
    notes = [*filter(None, [context.no_variance]), *context.notes]
    if any(curve.holes for curve in curves):
        notes.append("Times left out make holes, which averages and cumulative sums skip.")
    if len({(c.outcome, c.covered) for c in averages.curves}) > len({c.outcome for c in curves}):
        notes.append("The averages are over different stretches of time, so do not compare them.")
    if not context.no_variance:
        if context.zero_is_null:
            parts.append(statements(_findings(stack, tidy, alpha, band)))
        notes += _doubts(stack, band)
    return Summary(context.quantity, parts, notes)


def header(stack: Stack) -> tuple[dict[str, str], dict[str, str]]:
    curves, context, df = stack.curves, stack.context, {}
    if not context.no_variance and stack.process.random.any():
        df["Df"] = df_text(stack.process.df[stack.process.random])
    return _method(curves, context.method), _grid(curves, context.data) | df


def _method(curves: tuple[Curve, ...], method: dict[str, str]) -> dict[str, str]:
    header = {
        "Outcome": ", ".join(dict.fromkeys(curve.outcome for curve in curves)),
        "Contrast": "; ".join(dict.fromkeys(curve.contrast for curve in curves)),
    }
    if "contrast" in curves[0].key and "Contrast" in method:
        header["Contrast"] = method["Contrast"]
    if not {"group", "term"} & set(curves[0].key):
        header["For"] = curves[0].subset
        if curves[0].subset and len(curves) == 1 and not curves[0].members.all():
            header["For"] += f", n={curves[0].members.sum():,}"
    rest = {name: text for name, text in method.items() if name not in header}
    return {name: text for name, text in (header | rest).items() if text}


def _grid(curves: tuple[Curve, ...], data: dict[str, str]) -> dict[str, str]:
    distinct = list(dict.fromkeys(curve.extent for curve in curves))
    return {**data, "Grid": "; ".join(distinct) if len(distinct) < 3 else "differs by curve"}


def _round_times(first: float, last: float, most: int) -> Floats:
    """Both ends, and at most `most` steps of a round size between them."""
    power = 10 ** np.floor(np.log10((last - first) / most))
    step = next(power * m for m in (1, 2, 3, 4, 5, 10) if power * m * most >= last - first)
    inner = np.arange(np.ceil(first / step + 0.4), last / step - 0.4) * step
    return np.concatenate([[first], inner, [last]])


def table_rows(curve: Curve, at: Any, stacked: int) -> Rows:
    """The rows to print: at the times asked for, or at evenly spread ones."""
    most = 12 if stacked == 1 else 8 if stacked == 2 else 6
    if isinstance(curve, Surface):
        if at is not None:
            raise FateError("A surface's table has no rows to pick. Use window(), or tidy().")
        return Rows(np.empty(0, int), np.empty(0), [])
    if at is not None and not curve.single:
        wanted = curve.axis.times(at, "at=")
        nearest = np.abs(curve.times - wanted[:, None]).argmin(axis=1)
        far = np.abs(curve.times[nearest] - wanted) > curve.spacing[nearest] + 1e-9
        if curve.level:
            far = (wanted < curve.times[0]) | (wanted > curve.times[-1])
        if far.any():
            raise FateError(
                f"The estimate has no time near {listing(np.atleast_1d(at)[far])}: it runs from "
                f"{curve.texts[0]} to {curve.texts[-1]}, less any holes."
            )
    elif len(curve.times) <= most:
        wanted = curve.times
    else:
        wanted = _round_times(curve.times[0], curve.times[-1], most - 1)
    positions, times = curve.standing_for(wanted)
    texts = [curve.texts[j] for j in positions] if len(curve.times) <= most else []
    if not texts or curve.level:
        order = np.argsort(times)
        own = curve.axis.texts(times[order]) or time_texts(curve.axis.labels(times[order]))
        texts = [own[j] for j in np.argsort(order)]
    return Rows(positions, times, texts)


def bracketed(low: Iterable[str], high: Iterable[str]) -> list[str]:
    """Intervals whose ends line up."""
    ends = [list(low), list(high)]
    first, second = (max(map(len, side)) for side in ends)
    return [f"[{a:>{first}}, {b:>{second}}]" if a else "" for a, b in zip(*ends, strict=True)]


def _rows(
    curve: Curve,
    tidy: pd.DataFrame,
    average: pd.Series,
    rows: Rows,
    alpha: float,
    band: Band,
    banded: bool,
) -> Table:
    number = formatter(curve.values, tidy["std_error"].to_numpy())
    shown = tidy.iloc[rows.positions].assign(n_observed=curve.observed_at(rows.times))
    labels = [curve.outcome] if curve.single else rows.texts
    if (
        len(curve.times) > 1 or curve.level or not labels
    ) and not curve.covered:  # unless a running total
        shown, labels = pd.concat([shown, average.to_frame().T]), [*labels, str(average.name)]
    # An area has its own scale, and so its own digits.
    own = formatter(np.array([average["estimate"]]), np.array([average.get("std_error", np.nan)]))
    formats = [number] * len(rows.positions) + [own if average.name == "RMST" else number]

    def texts(name: str) -> list[str]:
        pairs = zip(formats, shown[name], strict=False)
        return [text(value) if pd.notna(value) else "" for text, value in pairs]

    columns = {
        curve.axis.name if len(rows.times) and not curve.single else "": labels,
        "estimate ": texts("estimate"),
    }
    if tidy["std_error"].notna().all():
        columns["std err "] = texts("std_error")
        name = f"{percent(alpha)} {'pointwise ' * banded}CI"
        columns[name] = bracketed(texts("conf_low"), texts("conf_high"))
        if banded:
            columns[band_name(band, alpha)] = bracketed(texts("band_low"), texts("band_high"))
    if len(rows.times):
        columns[f"{curve.counted} "] = [
            f"{int(n):,}" if pd.notna(n) else "" for n in shown["n_observed"]
        ]
    headers = [name.strip() for name in columns]
    return Table(
        list(zip(*columns.values(), strict=True)),
        "l" + "r" * (len(columns) - 1),
        headers,
        curve.title,
    )


def _findings(stack: Stack, tidy: pd.DataFrame, alpha: float, band: Band) -> dict[str, str]:
    curves = stack.curves
    if len(tidy) == 1:
        return {f"Test of {curves[0].null_text}": f"{stack.test():short}".replace("max ", "")}
    lines = {f"Global test of {curves[0].null_text} (sup-t)": f"{stack.test():short}"}
    if "group" in curves[0].key and len({curve.key["group"] for curve in curves}) > 1:
        try:
            lines["Test of equal groups"] = f"{stack.test_equal():short}"
        except FateError:
            lines["Test of equal groups"] = "none: the groups cover different times"
    name = "Pointwise band" if band == "gp-quantile" else "Band"
    for own, curve in zip(stack.slices, curves, strict=True):
        label = f"{name}, {curve.title}" if curve.title else name
        lines[label] = curve.verdict(tidy.band_low.iloc[own], tidy.band_high.iloc[own])
    return lines


def df_text(df: Floats) -> str:
    return " to ".join(dict.fromkeys(f"{end:,.{int(end < 10)}f}" for end in (df.min(), df.max())))


def _doubts(stack: Stack, band: Band) -> list[str]:
    """Notes on the inference itself, which hold for whatever was derived from the fit."""
    process, notes = stack.process, []
    if band == "gp-quantile":
        notes.append(
            "The GP band is the paper's, and is pointwise: it holds each time's true value with "
            "the stated chance, but the whole curve far less often."
        )
    elif band != "sup-t":
        notes.append(f"The band is the {band} one; the global test goes with the sup-t band.")
    if band == "fast-fair" and len(process.se) > 1 and np.median(process.distances) > _ROUGH:
        notes.append(
            "The fast and fair band assumes smooth curves. These are rough, so it is wider than "
            "it need be; the sup-t band is not."
        )
    return notes + (_small_sample_notes(stack) if process.random.any() else [])


def _small_sample_notes(stack: Stack) -> list[str]:
    process, notes = stack.process, []
    df, skew = process.df[process.random], np.median(np.abs(process.skew[process.random]))
    if np.median(df) < _FEW_DF or skew > _SKEWED:
        notes.append(
            f"A few subjects or clusters carry the estimate (degrees of freedom: {df_text(df)}; "
            f"skewness: {skew:.2f}). The band allows for that"
            + ", and is longer on one side" * int(skew > _SKEWED)
            + "."
        )
    shares = variance_shares([curve.influence for curve in stack.curves])
    if shares.max() > max(0.5, 10 / len(shares)):
        label = listing(stack.context.units.labels[[shares.argmax()]])
        notes.append(f"Check subject {label}, who has {shares.max():.0%} of the variance.")
    return notes
