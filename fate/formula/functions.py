"""R's functions that formulaic lacks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from fate._arrays import Floats
from fate._principal_components import principal_axes
from fate.formula.factor_values import unwrapped
from fate.formula.logic import as_typed, ifelse, number
from fate.formula.splines import natural_spline_basis
from fate.formula.treatment import find_level, plain_level

# A numerical tolerance: a singular value below this fraction of the largest is rounding error.
_RANK_TOLERANCE = 1e-10


@dataclass(frozen=True)
class CurveCovariate:
    """Complete curves (n × T) and the weights (T) that integrate them."""

    values: Floats
    trapezoid_weights: Floats


def ns(
    x: Any, df: int = 1, knots: Sequence[float] | None = None, *, learn_from: slice = slice(None)
) -> dict[str, Floats]:
    """The span of R's `splines::ns`: natural cubic splines with knots at quantiles.

    They are straight beyond the range of the rows that they `learn_from`.
    """
    x = np.asarray(x, dtype=float)
    own = x[learn_from]
    interior_knots = np.quantile(own, np.arange(1, df) / df) if knots is None else np.asarray(knots)
    spline = natural_spline_basis(np.unique([own.min(), *interior_knots, own.max()]))
    inside = x.clip(spline.x[0], spline.x[-1])
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    return {str(j + 1): basis[:, j] for j in range(basis.shape[1])}


def fpc(curves: CurveCovariate, components: int = 3) -> dict[str, Floats]:
    """Scores on the leading functional principal components.

    Score j of a curve X is `∫ (X(t) - mean(t)) φ_j(t) dt`, where φ_j is the j-th eigenfunction of
    the sample covariance. Scaling each time by the root of its quadrature weight makes this an
    ordinary principal component analysis.
    """
    max_components = min(curves.values.shape)
    if not isinstance(components, int) or not 1 <= components <= max_components:
        raise ValueError(f"these curves have between 1 and {max_components} components")
    centred = (curves.values - curves.values.mean(axis=0)) * np.sqrt(curves.trapezoid_weights)
    singular_values, axes = principal_axes(centred)
    scores = {}
    for j, axis in enumerate(axes[:components]):
        # A component without variance gets constant scores, which the design matrix then drops.
        has_variance = singular_values[j] > _RANK_TOLERANCE * singular_values[0]
        scores[str(j + 1)] = centred @ axis if has_variance else np.zeros(len(centred))
    return scores


def first_score(curves: CurveCovariate, components: int = 3) -> pd.Series:
    if components != 1:
        raise ValueError("inside another term, write fpc(curves, 1), which is one column")
    return pd.Series(fpc(curves, 1)["1"])


def relevel(x: Any, ref: Any) -> pd.Series:
    """R's `relevel`. The result is ordered, so that `ref` becomes a treatment's control."""
    x = pd.Series(unwrapped(x)).astype("category")
    levels = list(x.cat.categories)
    reference = levels.pop(find_level(ref, [plain_level(level) for level in levels], "relevel()"))
    return x.cat.reorder_categories([reference, *levels], ordered=True)


def factor(
    x: Any, levels: Sequence[Any] | None = None, labels: Sequence[Any] | None = None
) -> pd.Series:
    x = pd.Series(unwrapped(x))
    if levels is None and labels is None:
        return x.astype("category")
    levels = np.unique(x.dropna()).tolist() if levels is None else levels
    x = as_typed(number(x), levels) if x.dtype.kind == "f" else x
    x = x.where(x.isin(levels)).astype(pd.CategoricalDtype(levels, ordered=True))
    return x if labels is None else x.cat.rename_categories(labels)


def _of_present(
    function: Callable[..., Any], x: Any, *arguments: Any, na_rm: bool = True, **options: Any
) -> Any:
    """A summary of the values that are not missing, whatever `na.rm` says.

    A summary of NaN would make every comparison with it false.
    """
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


SUMMARIES = ("max", "mean", "median", "min", "quantile", "sd")  # of all subjects together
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
