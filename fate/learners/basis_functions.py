"""The functions of one covariate from which `stepwise` builds its terms.

For a covariate x they are the first three powers of standardised x, the hinges |x - c| / sd(x), and
the steps, which are 1 where x > c and -1 elsewhere. The knots c lie at evenly spaced quantiles.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fate._arrays import Floats

type BasisFunction = Callable[[Floats], Floats]  # from the covariates (n × p) to one column

# These are rules of thumb.
_MOST_STEPS, _MOST_HINGES = 255, 7  # for each covariate
_FEWEST_BEYOND_KNOT = 10  # subjects on either side of a knot


class BasisFunctions:
    """The basis functions of the columns of x: all the continuous ones first, and then the steps.

    For each function, `column` gives its covariate. `family` has one label for a covariate's
    continuous functions, and another for its steps. `linear` holds each linear function's index.
    """

    def __init__(self, x: Floats) -> None:
        continuous = [_continuous_functions(j, covariate) for j, covariate in enumerate(x.T)]
        step_knots = [_knots(covariate, _MOST_STEPS) for covariate in x.T]
        n_continuous = np.array([len(functions) for functions in continuous])
        n_steps = np.array([len(knots) for knots in step_knots])
        self._continuous = [function for functions in continuous for function in functions]
        self._continuous_values = np.array([function(x) for function in self._continuous])
        self._step_knots = np.concatenate(step_knots)
        self.family = np.repeat(np.arange(2 * x.shape[1]), np.append(n_continuous, n_steps))
        self.column = self.family % x.shape[1]
        self.linear = np.cumsum(n_continuous) - n_continuous
        # A covariate's knots cut it into bins. The bins are numbered through all the covariates.
        n_bins = n_steps + 1
        first_bin = np.cumsum(n_bins) - n_bins
        bins = first_bin + np.column_stack(list(map(np.searchsorted, step_knots, x.T, strict=True)))
        subject = np.repeat(np.arange(len(x)), x.shape[1])
        self._bin_indicators = sparse.csr_array((np.ones(x.size), (bins.ravel(), subject)))

    def __getitem__(self, index: int) -> BasisFunction:
        if index < len(self._continuous):
            return self._continuous[index]
        j, knot = self.column[index], self._step_knots[index - len(self._continuous)]
        return lambda x: np.where(x[:, j] > knot, 1.0, -1.0)

    def inner_products(self, values: Floats) -> Floats:
        """Each function's inner product with each column of `values` (n × k).

        For a step it is the total less twice the sum below the knot, so one cumulative sum over
        the bins gives them all.
        """
        total, column = values.sum(axis=0), self.column[len(self._continuous) :]
        cumulative = np.cumsum(self._bin_indicators @ values, axis=0)
        # Each earlier covariate has one more bin than knots, and has added one total to the sum.
        below_knot = cumulative[np.arange(len(column)) + column] - column[:, None] * total
        return np.vstack([self._continuous_values @ values, total - 2 * below_knot])

    def squared_norms(self, factor: Floats) -> Floats:
        """The sum of squares of each function's product with `factor` (n)."""
        of_steps = np.full(len(self._step_knots), factor @ factor)
        return np.append(self._continuous_values**2 @ factor**2, of_steps)


def _knots(values: Floats, most: int) -> Floats:
    """Midpoints of neighbouring values, at evenly spaced quantiles. A binary covariate has none."""
    ordered, distinct = np.sort(values), np.unique(values)
    if len(distinct) <= 2 or len(values) < 2 * _FEWEST_BEYOND_KNOT:
        return np.empty(0)
    first_rank, last_rank = _FEWEST_BEYOND_KNOT - 1, len(values) - _FEWEST_BEYOND_KNOT - 1
    ranks = np.linspace(first_rank, last_rank, most + 2)[1:-1].astype(int)
    below = np.unique(np.searchsorted(distinct, ordered[ranks]))
    below = below[below < len(distinct) - 1]
    return np.asarray((distinct[below] + distinct[below + 1]) / 2)


def _continuous_functions(j: int, values: Floats) -> list[BasisFunction]:
    """The powers and hinges of column j. If it has no knots, it has only the linear function."""
    centre, scale, knots = values.mean(), values.std() or 1, _knots(values, _MOST_HINGES)

    def power(k: int) -> BasisFunction:
        return lambda x: ((x[:, j] - centre) / scale) ** k

    def hinge(knot: float) -> BasisFunction:
        return lambda x: np.abs(x[:, j] - knot) / scale

    return [power(1), power(2), power(3), *map(hinge, knots)] if len(knots) else [power(1)]
