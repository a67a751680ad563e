"""R's functions that formulaic lacks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from scipy.interpolate import CubicSpline

from fate._arrays import Floats
from fate.formula.logic import as_typed, ifelse, number
from fate.formula.treatment import find_level, whole


@dataclass(frozen=True)
class CurveCovariate:
    """Complete curves (n × T) and the weights (T) that integrate them."""

    values: Floats
    spacing: Floats


def ns(x: Any, df: int = 1, knots: Sequence[float] | None = None) -> dict[str, Floats]:
    """The span of R's `splines::ns`: natural cubic splines with knots at quantiles."""
    x = np.asarray(x, dtype=float)
    inner = np.quantile(x, np.arange(1, df) / df) if knots is None else np.asarray(knots)
    points = np.unique([x.min(), *inner, x.max()])
    basis = CubicSpline(points, np.eye(len(points)), bc_type="natural")(x)
    return {str(j): basis[:, j] for j in range(1, len(points))}


def fpc(curves: CurveCovariate, components: int = 3) -> dict[str, Floats]:
    """Scores on the leading functional principal components."""
    most = min(curves.values.shape)
    if not isinstance(components, int) or not 1 <= components <= most:
        raise ValueError(f"these curves have between 1 and {most} components")
    centred = (curves.values - curves.values.mean(axis=0)) * np.sqrt(curves.spacing)
    _, sizes, directions = np.linalg.svd(np.linalg.qr(centred, mode="r"), full_matrices=False)
    scores = {}
    for j, direction in enumerate(directions[:components]):
        # A component of size zero is rounding noise: make it a constant, which is dropped.
        sign = np.sign(direction[np.abs(direction).argmax()]) * (sizes[j] > 1e-10 * sizes[0])
        scores[str(j + 1)] = centred @ (sign * direction)
    return scores


def relevel(x: Any, ref: Any) -> pd.Series:
    """Ordered, like `factor` with levels, so that a treatment's control follows the request."""
    x = pd.Series(getattr(x, "__wrapped__", x)).astype("category")
    levels = list(x.cat.categories)
    first = levels.pop(find_level(ref, [whole(level) for level in levels], "relevel()"))
    return x.cat.reorder_categories([first, *levels], ordered=True)


def factor(
    x: Any, levels: Sequence[Any] | None = None, labels: Sequence[Any] | None = None
) -> pd.Series:
    x = pd.Series(getattr(x, "__wrapped__", x))
    if levels is None and labels is None:
        return x.astype("category")
    levels = np.unique(x.dropna()).tolist() if levels is None else levels
    x = as_typed(number(x), levels) if x.dtype.kind == "f" else x
    x = x.where(x.isin(levels)).astype(pd.CategoricalDtype(levels, ordered=True))
    return x if labels is None else x.cat.rename_categories(labels)


def _of_present(
    function: Callable[..., Any], x: Any, *arguments: Any, na_rm: bool = True, **options: Any
) -> Any:
    """Missing values are always left out: a NaN here would make every comparison false."""
    x = np.asarray(number(x), dtype=float)
    return function(x[~np.isnan(x)], *arguments, **options)


def cut(
    x: Any, breaks: Any = None, labels: Any = None, right: bool = True, **options: Any
) -> pd.Series:
    """R's `cut`, which sorts its breaks. pandas' `bins=` and `include_lowest=` work too."""
    breaks = options.pop("bins", breaks)
    if np.ndim(breaks) and not isinstance(breaks, pd.IntervalIndex):
        breaks = sorted(breaks)
        x = as_typed(x, breaks)
        if not right and options.pop("include_lowest", False):  # in R, it closes the open end
            x = np.where(x == breaks[-1], (breaks[-2] + breaks[-1]) / 2, x)
    groups = pd.Series(pd.cut(x, breaks, right=right, labels=labels, **options))
    return groups + 1 if labels is False else groups


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _as_numeric(x: Any) -> Any:
    return number(x).astype(float)


FUNCTIONS: dict[str, Callable[..., Any] | Any] = {
    **TRANSFORMS,
    "Inf": np.inf,
    "NA": np.nan,
    "abs": np.abs,
    "as_factor": factor,
    "as_numeric": _as_numeric,
    "c": lambda *values: list(values),
    "cos": np.cos,
    "cut": cut,
    "exp10": partial(np.power, 10.0),
    "factor": factor,
    "fpc": fpc,
    "ifelse": ifelse,
    "is_na": pd.isna,
    "log": _log,
    "log1p": np.log1p,
    "max": partial(_of_present, np.max),
    "mean": partial(_of_present, np.mean),
    "median": partial(_of_present, np.median),
    "min": partial(_of_present, np.min),
    "ns": ns,
    "pd": pd,
    "pi": np.pi,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "quantile": partial(_of_present, np.quantile),
    "relevel": relevel,
    "round": np.round,
    "sd": partial(_of_present, np.std, ddof=1),
    "sin": np.sin,
    "sqrt": np.sqrt,
}
