"""Several estimates side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from fate._boundary import public
from fate._errors import FateError
from fate.report.comparison import Comparison, side_by_side
from fate.results.estimate import Estimate, joint_of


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
    """
    if len(estimates) == 1 and isinstance(estimates[0], list | tuple):
        estimates = tuple(estimates[0])
    if not estimates or not all(isinstance(estimate, Estimate) for estimate in estimates):
        raise FateError("compare() takes estimates, as in compare(a, b, names=['DR', 'IPW']).")
    names = [f"({j + 1})" for j in range(len(estimates))] if names is None else names
    if isinstance(names, str) or len(names) != len(estimates):
        raise FateError(f"names= needs one name for each of the {len(estimates)} estimates.")
    return side_by_side([joint_of(estimate) for estimate in estimates], names, at)
