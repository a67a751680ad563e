"""What an estimate's summary says."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, listing
from fate._numbers import df_text, formatter, p_statement, p_text, percent
from fate.estimates import labels
from fate.estimates.captions import Overall, captions
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.inference.bands import Band
from fate.inference.hypotheses import studentise
from fate.inference.links import Link
from fate.inference.units import variance_shares
from fate.report.rows import TableRows, table_rows
from fate.report.tables import Summary, Table, statements, two_columns

# Rules of thumb for when to add a note. They change no number.
_FEW_DF = 10  # median degrees of freedom
_SKEWED = 0.15  # median absolute skewness
_ROUGH = 0.5  # median `sqrt(2 - 2 corr)` of neighbouring times, so a correlation of 0.875


def band_name(band: Band, alpha: float) -> str:
    return f"{percent(alpha)} {'pointwise GP' if band == 'gp-quantile' else 'simultaneous'} band"


def summarise(
    joint: JointEstimates,
    alpha: float,
    band: Band,
    at: Any,
    further_tests: dict[str, str],
    further_tables: Sequence[Table],
) -> Summary:
    context, curves = joint.context, joint.curves
    if at is None and not context.no_variance and (terms := labels.by_term(curves)):
        by_term = list(map(joint.derived, terms))
        return _analysis_of_variance(joint, by_term, alpha, band, further_tables)
    tidy = joint.tidy(alpha, band)
    overalls = [captions(curve).overall() for curve in curves]
    averages = joint.derived([overall.curve for overall in overalls])
    overall_rows = pd.DataFrame({"estimate": averages.values})
    if not context.no_variance:
        overall_rows[["conf_low", "conf_high"]] = averages.intervals(alpha)
        overall_rows["std_error"] = averages.process.se
    parts, peaks = [two_columns(*header(joint))], joint.peaks(alpha, band)
    tables = [
        _estimates_table(
            curve,
            tidy.iloc[joint.slices[j]],
            table_rows(curve, at, len(curves), peaks[j]),
            overalls[j],
            overall_rows.iloc[j],
            alpha=alpha,
            band=band,
            show_band=len(tidy) > 1 and curve.axis.dimensions < 2,
        )
        for j, curve in enumerate(curves)
    ]
    if len(curves) > 1 and all(curve.is_scalar for curve in curves):
        rows = [[table.title, *table.rows[0][1:]] for table in tables]
        tables = [Table(rows, tables[0].align, tables[0].headers)]
    parts += tables
    notes = [*filter(None, [context.no_variance]), *context.notes]
    if any(curve.has_holes for curve in curves):
        notes.append("Times left out make holes, which averages and cumulative sums skip.")
    if len({(c.outcome, c.integration_limits) for c in averages.curves}) > len(
        {c.outcome for c in curves}
    ):
        notes.append("The averages are over different stretches of time, so do not compare them.")
    if not context.no_variance:
        lines = _overall_lines(joint, overalls, averages.pvalues)
        if context.zero_is_null:
            lines |= _test_lines(joint, tidy, alpha, band) | further_tests
        if lines:
            parts.append(statements(lines))
        notes += _inference_notes(joint, band)
    return Summary(context.quantity, [*parts, *further_tables], notes)


def _analysis_of_variance(
    joint: JointEstimates,
    terms: Sequence[JointEstimates],
    alpha: float,
    band: Band,
    further_tables: Sequence[Table],
) -> Summary:
    """A row for each term, with its own global test, and the estimate where that is strongest."""
    rows, lines, resolution = [], {}, 1 / joint.context.draws
    is_scalar = all(curve.is_scalar for curve in joint.curves)
    for term in terms:
        first, test, tidy = term.curves[0], term.test(), term.tidy(alpha, band)
        name = f"{first.outcome}, {first.term}" if "outcome" in first.key else first.term
        if len(term.curves) > 1:  # the row is of its strongest contrast
            name += f" [{tidy['contrast'].iloc[term.strongest]}]"
        t = studentise(term.process, term.distance_from_null())
        peak, times = (
            term.strongest,
            [text for curve in term.curves for text in captions(curve).texts],
        )
        number = formatter(term.values, term.process.se)
        rows.append([
            number.heading(name), "" if first.is_scalar else times[peak], number(term.values[peak]),
            number(term.process.se[peak]), f"{abs(t[peak]):.2f}", df_text(term.process.df[peak]),
            p_text(test.pvalue, resolution),
        ])  # fmt: skip
        for at, curve in zip(term.slices, term.curves, strict=True):
            low, high = tidy.band_low.iloc[at], tidy.band_high.iloc[at]
            if ((low > curve.link.null) | (high < curve.link.null)).any():
                lines[captions(curve).title] = captions(curve).verdict(low, high)
    lines["All terms at once (sup-t)"] = f"{joint.test():short}"
    headers = ["term", "" if is_scalar else "max at", "estimate", "std err", "|t|", "df", "p"]
    parts = [two_columns(*header(joint)), Table(rows, "lrrrrrr", headers), statements(lines)]
    guide = (
        f"Each term has its own test and {percent(alpha)} band, for all times and its contrasts. "
        f"Its row shows where it is strongest, and fit[{terms[0].curves[0].term!r}] has all of one."
    )
    notes = [*joint.context.notes, guide, *_inference_notes(joint, band)]
    return Summary(joint.context.quantity, [*parts, *further_tables], notes)


def header(joint: JointEstimates) -> tuple[dict[str, str], dict[str, str]]:
    """The header's left column, on the method, and its right one, on the data."""
    curves, context, df = joint.curves, joint.context, {}
    if not context.no_variance and joint.process.has_variance.any():
        df["Df"] = _df_range_text(joint.process.df[joint.process.has_variance])
    return _method_column(curves, context.method), _data_column(curves, context.data) | df


def _method_column(curves: tuple[Curve, ...], method: dict[str, str]) -> dict[str, str]:
    header = {
        "Outcome": ", ".join(dict.fromkeys(curve.outcome for curve in curves)),
        "Contrast": "; ".join(dict.fromkeys(curve.contrast for curve in curves)),
    }
    has_several = "contrast" in curves[0].key or (curves[0].term and "term" in curves[0].key)
    if has_several and "Contrast" in method and len({c.contrast for c in curves}) > 1:
        header["Contrast"] = method["Contrast"]
    if curves[0].key.keys().isdisjoint(["group", "row"]) and not curves[0].is_coefficient:
        header["For"] = curves[0].subset
        if curves[0].subset and len(curves) == 1 and not curves[0].members.all():
            header["For"] += f", n={curves[0].members.sum():,}"
    other_rows = {name: text for name, text in method.items() if name not in header}
    return {name: text for name, text in (header | other_rows).items() if text}


def _data_column(curves: tuple[Curve, ...], data: dict[str, str]) -> dict[str, str]:
    distinct = list(dict.fromkeys(captions(curve).grid_text for curve in curves))
    return {**data, "Grid": "; ".join(distinct) if len(distinct) < 3 else "differs by curve"}


def bracketed(low: Iterable[str], high: Iterable[str]) -> list[str]:
    """Intervals whose ends line up."""
    ends = [list(low), list(high)]
    low_width, high_width = (max(map(len, side)) for side in ends)
    return [
        f"[{a:>{low_width}}, {b:>{high_width}}]" if a else "" for a, b in zip(*ends, strict=True)
    ]


def _estimates_table(
    curve: Curve,
    tidy: pd.DataFrame,
    rows: TableRows,
    overall: Overall,
    overall_row: pd.Series,
    *,
    alpha: float,
    band: Band,
    show_band: bool,
) -> Table:
    number = overall_number = formatter(curve.values, tidy["std_error"].to_numpy())
    # An area is on another scale, and so is an average whose errors cancel. They need other digits.
    typical_error = np.median(tidy["std_error"].fillna(0))
    if overall.area_text or 30 * overall_row.get("std_error", np.nan) < typical_error:
        own = formatter(overall.curve.values, np.array([overall_row.get("std_error", np.nan)]))
        overall_number = replace(own, power=number.power)
    formats = [number] * len(rows.positions) + [overall_number]
    shown = rows.of(tidy).assign(n_observed=curve.n_observed_at(rows.times))
    names = [curve.outcome] if curve.is_scalar else rows.texts
    if captions(curve).has_overall:
        shown, names = pd.concat([shown, overall_row.to_frame().T]), [*names, overall.name]

    def texts(name: str) -> list[str]:
        pairs = zip(formats, shown[name], strict=False)
        return [text(value) if pd.notna(value) else "" for text, value in pairs]

    # The trailing spaces keep these keys apart from a time axis with the same name.
    columns = {
        captions(curve).time_heading if len(rows.times) and not curve.is_scalar else "": names,
        "estimate ": texts("estimate"),
    }
    if tidy["std_error"].notna().all():
        columns["std err "] = texts("std_error")
        name = f"{percent(alpha)} pointwise CI" if show_band else f"{percent(alpha)} CI"
        columns[name] = bracketed(texts("conf_low"), texts("conf_high"))
        if show_band:
            columns[band_name(band, alpha)] = bracketed(texts("band_low"), texts("band_high"))
    if len(rows.times):
        columns[f"{captions(curve).count_heading} "] = [
            f"{int(n):,}" if pd.notna(n) else "" for n in shown["n_observed"]
        ]
    headers = [name.strip() for name in columns]
    return Table(
        list(zip(*columns.values(), strict=True)),
        "l" + "r" * (len(columns) - 1),
        headers,
        number.heading(captions(curve).title),
    )


def _overall_lines(
    joint: JointEstimates, overalls: Sequence[Overall], pvalues: Floats
) -> dict[str, str]:
    """The range of times and the p-value of each table's last row."""
    lines = {}
    for curve, overall, p in zip(joint.curves, overalls, pvalues, strict=True):
        if captions(curve).has_overall:
            name = overall.name[0].upper() + overall.name[1:]
            label = f"{name}, {captions(curve).title}" if captions(curve).title else name
            text = f"{overall.area_text} over {captions(curve).range_text(None, None)}".lstrip()
            lines[label] = f"{text}; {p_statement(p)}" if joint.context.zero_is_null else text
    return lines


def _test_lines(
    joint: JointEstimates, tidy: pd.DataFrame, alpha: float, band: Band
) -> dict[str, str]:
    curves = joint.curves
    if len(tidy) == 1:
        return {
            f"Test of {captions(curves[0]).null_text}": f"{joint.test():short}".replace("max ", "")
        }
    lines = {f"Global test of {captions(curves[0]).null_text} (sup-t)": f"{joint.test():short}"}
    if "group" in curves[0].key and len({curve.key["group"] for curve in curves}) > 1:
        try:
            lines["Test of equal groups"] = f"{joint.test_equal():short}"
        except FateError:
            lines["Test of equal groups"] = "none: the groups cover different times"
    name = "Pointwise band" if band == "gp-quantile" else "Band"
    for at, curve in zip(joint.slices, curves, strict=True):
        label = f"{name}, {captions(curve).title}" if captions(curve).title else name
        lines[label] = captions(curve).verdict(tidy.band_low.iloc[at], tidy.band_high.iloc[at])
    return lines


def _df_range_text(df: Floats) -> str:
    return " to ".join(dict.fromkeys(map(df_text, (float(df.min()), float(df.max())))))


def _inference_notes(joint: JointEstimates, band: Band) -> list[str]:
    """Notes on the inference itself, which hold for whatever was derived from the fit."""
    process, notes = (
        joint.process,
        [note for curve in joint.curves for note in captions(curve).caveats()],
    )
    if band == "gp-quantile":
        notes.append(
            "The GP band is the paper's, and is pointwise: it holds each time's true value with "
            "the stated probability, but the whole curve far less often."
        )
    elif band != "sup-t":
        notes.append(f"The band is the {band} one; the global test goes with the sup-t band.")
    if (
        band == "fast-fair"
        and len(process.se) > 1
        and np.median(process.neighbour_distances) > _ROUGH
    ):
        notes.append(
            "The fast and fair band assumes smooth curves. These are rough, so it is wider than "
            "it need be; the sup-t band is not."
        )
    if any(
        c.link == Link("logit") and abs(c.values - 0.5).max() > 0.5 + 1e-9 for c in joint.curves
    ):
        notes.append(
            "Where events are very few, or nearly all have one, the adjusted share can fall just "
            "outside 0 to 1, as it does here. Its intervals stay inside."
        )
    return notes + (_small_sample_notes(joint) if process.has_variance.any() else [])


def _small_sample_notes(joint: JointEstimates) -> list[str]:
    process, notes = joint.process, []
    skews = np.concatenate([curve.distribution.skew for curve in joint.curves])
    skews = np.where(process.skew != 0, np.abs(skews), 0)  # unless a link allows for them
    df, skew = process.df[process.has_variance], np.median(skews[process.has_variance])
    if np.median(df) < _FEW_DF or skew > _SKEWED:
        asymmetry = ", and is longer on one side" if skew > _SKEWED else ""
        notes.append(
            "A few subjects or clusters carry the estimate (degrees of freedom: "
            f"{_df_range_text(df)}; skewness: {skew:.2f}). The band allows for that{asymmetry}."
        )
    shares = variance_shares([curve.influence for curve in joint.curves])
    if shares.max() > max(0.5, 10 / len(shares)):
        label = listing(joint.context.subjects.labels[[shares.argmax()]])
        notes.append(f"Check subject {label}, who has {shares.max():.0%} of the variance.")
    return notes
