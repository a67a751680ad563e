"""Several curves in one estimate: their index, and picking and pairing them by label."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, groupby
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats
from fate._errors import FateError, listing
from fate.estimates.curve import Curve
from fate.formula.columns import fold_case
from fate.formula.treatment import is_level


def index(curves: Sequence[Curve]) -> pd.Index:
    if len({curve.labels.nlevels for curve in curves}) > 1:
        raise FateError("A surface shares no index with other outcomes. Fit it on its own.")
    times = curves[0].labels.append([curve.labels for curve in curves[1:]])
    if not curves[0].key:
        return times
    position = np.repeat(np.arange(len(curves)), [len(curve.times) for curve in curves])
    columns = [
        pd.Index([c.key[level] for c in curves], tupleize_cols=False)[position]
        for level in curves[0].key
    ]
    # Levels in order of appearance keep the index sorted, so that pandas can slice it.
    coordinates = (times.get_level_values(j) for j in range(times.nlevels))
    factorised = [
        *map(pd.factorize, columns),
        *(pd.factorize(t, sort=t.dtype != object) for t in coordinates),
    ]
    codes, levels = zip(*factorised, strict=True)
    return pd.MultiIndex(levels, codes, names=[*curves[0].key, *curves[0].labels.names])


def _split_name(curves: Sequence[Curve], name: Any) -> tuple[Any, ...]:
    """The labels in `fit[name]`. A tuple holds several, unless it is a factorial trial's arm."""
    if isinstance(name, tuple):
        for value in (value for curve in curves for value in curve.key.values()):
            if isinstance(value, tuple) and is_level(name, value):
                return (value,)
        return name
    return (name,)


def _select(curves: Sequence[Curve], label: Any) -> tuple[Curve, ...]:
    """The curves that have this label, without the index level that it is on."""

    def matches(value: Any) -> bool:
        return fold_case(value) == fold_case(label) or (
            np.ndim(label) == 0 and bool(value == label)
        )

    levels = [level for level in curves[0].key if any(matches(c.key[level]) for c in curves)]
    # True equals 1, so a level on which the label also has the same spelling comes first.
    levels.sort(key=lambda level: all(str(c.key[level]) != str(label) for c in curves))
    if not levels:
        if of_term := tuple(curve for curve in curves if _belongs_to_term(curve, label)):
            return of_term
        if not curves[0].key and label == curves[0].outcome:
            return tuple(curves)
        known_labels = dict.fromkeys(value for curve in curves for value in curve.key.values())
        raise FateError(
            f"No curve is labelled {label!r}. "
            + (
                f"The labels are {listing(known_labels, 12)}."
                if known_labels
                else "This is a single curve; for times, use window()."
            )
        )
    level = levels[0]  # a label on several levels picks from the first, and then from the next
    chosen = [c for c in curves if np.ndim(label) == 0 and c.key[level] == label]
    return tuple(
        replace(curve, key={name: value for name, value in curve.key.items() if name != level})
        for curve in chosen or [c for c in curves if matches(c.key[level])]
    )


def _belongs_to_term(curve: Curve, label: Any) -> bool:
    """Whether it is a coefficient of this term, as `C(region)[T.west]` is of `region`."""
    if not curve.is_coefficient:
        return False
    term = re.sub(r"\[.*?\](?=:|$)", "", curve.subset).replace(" ", "")
    variables = re.sub(r"[\w.]+\(`?([^,()`]+)[^:]*", r"\1", term)
    return str(label).replace(" ", "") in (term, variables)


def pick(curves: Sequence[Curve], name: Any) -> list[Curve]:
    """The curves of `estimate[name]`. Those of a list keep all their labels, and take its order."""
    if not isinstance(name, list):
        for label in _split_name(curves, name):
            curves = _select(curves, label)
        return list(curves)
    if not name:
        raise FateError("Name at least one curve, as in estimate[['a', 'b']].")
    by_estimate = {id(curve.estimate): curve for curve in curves}
    chosen = dict.fromkeys(id(curve.estimate) for each in name for curve in pick(curves, each))
    return [by_estimate[identity] for identity in chosen]


def by_term(curves: Sequence[Curve]) -> list[list[Curve]]:
    """The curves of each outcome's each factorial term; or nothing, unless they are just those."""
    key = curves[0].key
    if not (curves[0].term and "term" in key and set(key) <= {"outcome", "term", "contrast"}):
        return []
    return [list(run) for _, run in groupby(curves, lambda curve: (curve.outcome, curve.term))]


def matched_pairs(
    left: Sequence[Curve], right: Sequence[Curve]
) -> list[tuple[dict[str, Any], Curve, Curve]]:
    """The pairs of curves to combine, with each result's labels. A lone curve pairs with all."""
    if len(right) == 1:
        return [(curve.key, curve, right[0]) for curve in left]
    if len(left) == 1:
        return [(curve.key, left[0], curve) for curve in right]
    pairs = [(a.key, a, b) for a in left for b in right if a.key == b.key]
    if not len(pairs) == len(left) == len(right):
        raise FateError("The two estimates stack different curves. Pick one of each with [name].")
    return pairs


def pairs_to_compare(curves: Sequence[Curve]) -> tuple[str, list[tuple[Curve, Curve]]]:
    """The last index level, and all pairs of curves whose labels differ on that level alone."""
    *outer, level = list(curves[0].key) or [""]
    pairs = [(a, b) for a, b in combinations(curves, 2) if all(a.key[n] == b.key[n] for n in outer)]
    if not pairs:
        raise FateError(
            "test_equal() compares stacked curves, as from by(), and this is one curve."
        )
    return level, pairs


def l2_weights(curves: Sequence[Curve], errors: Sequence[Floats]) -> Floats:
    """Trapezoid weights. Curves in different units count equally, each over its own variance."""
    weights = [curve.trapezoid_weights for curve in curves]
    if len({curve.outcome for curve in curves}) > 1 or curves[0].is_coefficient:
        weights = [w / (w @ se**2 or 1) for w, se in zip(weights, errors, strict=True)]
    return np.concatenate(weights)


def null_values(null: Any, curves: Sequence[Curve], labels: pd.Index) -> Floats:
    """The null hypothesis at each of the estimate's times."""
    if hasattr(null, "conf_band"):
        raise FateError("An estimate is uncertain, so it is no null curve. Use (a - b).test().")
    sizes = [len(curve.times) for curve in curves]
    if len(curves) > 1 and isinstance(null, pd.Series) and null.index.nlevels > 1:
        null = null.reindex(labels).to_numpy() if null.index.is_unique else null
    by_curve = [null] * len(curves)
    if isinstance(null, list | tuple | np.ndarray) and np.shape(null) == (sum(sizes),):
        by_curve = np.split(np.asarray(null), np.cumsum(sizes)[:-1])
    pairs = zip(curves, by_curve, strict=True)
    return np.concatenate([curve.null_values(curve_null) for curve, curve_null in pairs])
