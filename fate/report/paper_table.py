"""The table for a paper: at each time, every arm's mean and each contrast."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fate._arrays import Floats
from fate._numbers import NumberFormat, formatter, p_text, percent
from fate.estimates import labels
from fate.estimates.captions import captions
from fate.estimates.curve import Curve
from fate.estimates.joint import JointEstimates
from fate.report.rows import table_rows
from fate.report.summary import bracketed, header
from fate.report.tables import Summary, Table

_HEADER_ROWS = (
    "Estimand",
    "Estimator",
    "Within units",
    "Units",
    "Subjects",
    "Subset",
    "Dropped",
    "Clusters",
)

Span = tuple[Any, Any]  # the arguments of `window`


@dataclass(frozen=True)
class _Reading:
    """One curve's numbers at the table's times, and then its overall value. NaN if it has none."""

    curve: Curve
    numbers: pd.DataFrame

    def row(self, j: int) -> dict[Any, float]:
        return self.numbers.iloc[j].dropna().to_dict()


def paper_table(
    effects: Sequence[tuple[JointEstimates, Sequence[JointEstimates]]],
    at: Any,
    alpha: float,
    attendance: Mapping[str, pd.DataFrame] | None = None,
) -> Summary:
    """Each effect comes with its arms' means, which are none if the treatment has no arms.

    `attendance` counts the dead and the leavers behind each mean, for the last effect's table.
    """
    *others, last = effects
    parts = [_tables(*each, at, alpha, {}) for each in others]
    parts.append(_tables(*last, at, alpha, attendance or {}))
    guide = " ".join(dict.fromkeys(sentence for _, sentences in parts for sentence in sentences))
    effect, tables = effects[0][0], [table for tables, _ in parts for table in tables]
    return Summary(effect.context.quantity, tables, [*filter(None, [guide]), *_notes(effect)])


def _tables(
    effect: JointEstimates,
    arms: Sequence[JointEstimates],
    at: Any,
    alpha: float,
    attendance: Mapping[str, pd.DataFrame],
) -> tuple[list[Table], list[str]]:
    """A table for each outcome, and the sentences that explain them."""
    tables, spans = [], []
    families = [effect.derived(term) for term in labels.by_term(effect.curves)] or [effect]
    for outcome in dict.fromkeys(curve.outcome for curve in effect.curves):
        of_outcome = [curve for curve in effect.curves if curve.outcome == outcome]
        longest = max(of_outcome, key=lambda curve: curve.times[-1] - curve.times[0])
        rows = table_rows(longest, at, len(of_outcome), _peak(effect, longest, alpha))
        span = _common_span(of_outcome)
        contrasts, means = (
            [
                each
                for joint in joints
                for each in _readings(joint, outcome, rows.times, span, alpha)
            ]
            for joints in (families, arms)
        )
        if attendance:
            means, contrasts = (
                [_with_attendance(each, rows.times, attendance) for each in readings]
                for readings in (means, contrasts)
            )
        texts = [""] if longest.is_scalar else [*rows.texts]
        if captions(longest).has_overall:
            texts.append(captions(longest).overall().name)
            spans.append(f"The {texts[-1]} is over {captions(longest).range_text(*span)}.")
        tables.append(_table(effect, texts, means, contrasts, alpha))
    return tables, [*_guide(effect, bool(arms), len(families) > 1, alpha), *spans]


def _with_attendance(
    reading: _Reading, times: Floats, attendance: Mapping[str, pd.DataFrame]
) -> _Reading:
    """The counts of the seen, the dead and the leavers take the room of a mean's error."""
    numbers = reading.numbers.drop(columns=["n"] if "z" in reading.numbers else ["n", "se"])
    if (counts := attendance.get(reading.curve.contrast)) is not None:
        counts = counts.reindex(times).reset_index(drop=True)
        numbers = numbers.join(counts.rename(columns={"seen": "n"}))
    return replace(reading, numbers=numbers)


def _common_span(curves: Sequence[Curve]) -> Span:
    """An arm may be followed longer than a contrast, and their overall values must agree."""
    if curves[0].axis.dimensions != 1:
        return None, None
    ends = max(curve.start for curve in curves), min(curve.times[-1] for curve in curves)
    start, stop = curves[0].axis.labels(ends)
    return start, stop


def _peak(effect: JointEstimates, curve: Curve, alpha: float) -> int | None:
    peaks = zip(effect.curves, effect.peaks(alpha, "sup-t"), strict=True)
    return next(peak for other, peak in peaks if other is curve)


def _readings(
    joint: JointEstimates, outcome: str, times: Floats, span: Span, alpha: float
) -> list[_Reading]:
    readings, numbers = [], _numbers(joint, alpha)
    for curve, of_curve in zip(joint.curves, joint.slices, strict=True):
        if curve.outcome != outcome:
            continue
        positions = np.array([captions(curve).table_positions(time[None])[0][0] for time in times])
        indices = np.arange(len(curve.times))
        rows = pd.DataFrame(
            {name: np.interp(positions, indices, numbers[name][of_curve]) for name in numbers}
        )
        if len(times):
            rows["n"] = curve.n_observed_at(times)
            rows[~captions(curve).has_time_near(times)] = np.nan
        if "z" in rows:
            rows["adjusted_p"] = joint.adjusted_pvalues(rows["z"].to_numpy())
            is_trivial = (rows["se"] == 0) & (rows["z"] == 0)  # as at the origin of a change
            rows.loc[is_trivial, ["low", "high", "z", "adjusted_p"]] = np.nan
        if captions(curve).has_overall:
            overall = pd.DataFrame(
                _numbers(joint.derived([captions(curve.window(*span)).overall().curve]), alpha)
            )
            rows = pd.concat([rows, overall], ignore_index=True)
        readings.append(_Reading(curve, rows))
    return readings


def _numbers(joint: JointEstimates, alpha: float) -> dict[str, Any]:
    numbers = {"estimate": joint.values}
    if not joint.context.no_variance:
        numbers["low"], numbers["high"] = joint.intervals(alpha).T
        numbers["se"] = joint.process.se
        if joint.context.zero_is_null:
            numbers["z"] = joint.z_values
    return numbers


def _table(
    effect: JointEstimates,
    times: Sequence[str],
    means: Sequence[_Reading],
    contrasts: Sequence[_Reading],
    alpha: float,
) -> Table:
    """A contrast of one arm with the control stands in that arm's row. Any other has its own."""
    first, treatment = contrasts[0].curve, effect.context.subjects.treatment
    lines: list[tuple[str, _Reading | None, _Reading | None]] = []
    names = treatment.condition_names
    if means and not first.term:
        lines += zip(names, means, [None, *contrasts], strict=True)
    else:
        lines += [(name, mean, None) for name, mean in zip(names, means, strict=False)]
        lines += [(_label(each.curve), None, each) for each in contrasts]
    rows = []
    for j, time in enumerate(times):
        number = _formatter(contrasts, j)
        for k, (name, mean, contrast) in enumerate(lines):
            of_mean = mean.row(j) if mean else {}
            of_contrast = contrast.row(j) if contrast else {}
            cells = _cells(of_mean, of_contrast, number, 1 / effect.context.draws)
            if mean is None and means:
                cells["n"] = ""
            rows.append({"time": "" if k else time, "arm": name} | cells)
    table = pd.DataFrame(rows)
    table["low"] = bracketed(table["low"], table.pop("high"))
    headings = {
        "time": "" if first.axis.dimensions == 2 else captions(first).time_heading,
        "arm": treatment.name if means else "",
        "n": captions(first).count_heading,
        "dead": "dead",
        "left": "left",
        "mean": captions(first).mean_heading
        + " (SE)" * any("se" in each.numbers for each in means),
        "estimate": "difference" if means else "estimate",
        "low": f"{percent(alpha)} CI",
        "p": "p",
        "adjusted_p": "adj. p",
    }
    if len(effect.index) == 1:
        del headings["adjusted_p"]
    shown = [name for name in headings if (table[name] != "").any()]
    align = "".join("l" if name in ("time", "arm") else "r" for name in shown)
    return Table(
        table[shown].to_numpy().tolist(),
        align,
        [str(headings[n]) for n in shown],
        _formatter(contrasts, 0).heading(first.outcome),
    )


def _formatter(contrasts: Sequence[_Reading], row: int) -> NumberFormat:
    """Gives all rows the same digits, except an area, which is on another scale."""

    def of(rows: pd.DataFrame) -> NumberFormat:
        return formatter(rows["estimate"].to_numpy(), np.asarray(rows.get("se", ())))

    numbers = pd.concat([each.numbers for each in contrasts])
    if captions(contrasts[0].curve).overall_may_be_area:
        is_area = numbers.index == numbers.index.max()
        of_curve = of(numbers[~is_area])
        if row < numbers.index.max():
            return of_curve
        return replace(of(numbers[is_area]), power=of_curve.power)
    return of(numbers)


def _label(curve: Curve) -> str:
    return curve.term if curve.term and "contrast" not in curve.key else curve.contrast


def _cells(
    mean: Mapping[str, float],
    contrast: Mapping[str, float],
    number: Callable[[float], str],
    resolution: float,
) -> dict[str, str]:
    cells = dict.fromkeys(["mean", "estimate", "low", "high", "p", "adjusted_p"], "")
    for name in ("n", "dead", "left"):
        n = mean.get(name, contrast.get(name))
        cells[name] = "" if n is None else f"{int(n):,}"
    if "estimate" in mean:
        cells["mean"] = number(mean["estimate"]) + (
            f" ({number(mean['se'])})" if "se" in mean else ""
        )
    cells |= {
        name: number(contrast[name]) for name in ("estimate", "low", "high") if name in contrast
    }
    if "z" in contrast:
        cells["p"] = p_text(2 * special.ndtr(-abs(contrast["z"])))
    if "adjusted_p" in contrast:
        cells["adjusted_p"] = p_text(contrast["adjusted_p"], resolution)
    return cells


def _guide(effect: JointEstimates, has_arms: bool, by_term: bool, alpha: float) -> list[str]:
    context, treatment, guide = effect.context, effect.context.subjects.treatment, []
    if has_arms and not effect.curves[0].term:
        guide.append(f"Differences are from {treatment.name} = {treatment.condition_names[0]}.")
    if len(effect.index) > 1 and context.zero_is_null and not context.no_variance:
        family = "all times" if len(effect.curves) == 1 else "all times and contrasts"
        guide.append(
            f"The {percent(alpha)} CI and p are each for their own row; adj. p allows for {family}"
            + (" of that term (sup-t)." if by_term else " (sup-t).")
        )
    return guide


def _notes(effect: JointEstimates) -> list[str]:
    method, data = header(effect)
    facts = [f"{name}: {text}." for name, text in (method | data).items() if name in _HEADER_ROWS]
    caveats = [note for curve in effect.curves for note in captions(curve).caveats()]
    context = effect.context
    return [" ".join(facts), *filter(None, [context.no_variance]), *context.notes, *caveats]
