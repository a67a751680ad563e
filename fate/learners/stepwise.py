"""Forward selection of basis functions and their products, in the manner of MARS (Friedman 1991).

A forest, boosting or a network shrinks its predictions, in the outcome model and the propensity
alike, and the product of the two errors is the estimate's bias. Least squares on the terms chosen
here shrinks nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from sklearn.preprocessing import StandardScaler

from fate._arrays import Floats, Ints, safe_divide, sum_of_squares
from fate.inference.units import cluster_sums
from fate.learners.basis_functions import BasisFunction, BasisFunctions

# These are rules of thumb. The named learners, which use them, were tuned as a whole on the kinds
# of confounding in benchmarks/learners.py.
_MOST_SUBJECTS = 20_000  # for the search; the terms are then fitted to everybody
_MOST_COLUMNS = 20
_MOST_TERMS = 40
_SUBJECTS_PER_TERM = 10
_ENTRY_LEVEL = 0.1  # of the test that lets a term in, before Bonferroni's correction
# A covariate's basis functions are highly correlated, so that correction counts them as few tests.
_TESTS_PER_COVARIATE = 5
_TESTS_PER_PAIR = 10  # for the products of two covariates' functions
_ROBUST_LEVEL = 0.05  # of a second test, with a sandwich variance
_MOST_CANDIDATES = 10  # that are put to the second test at each step
_WINSORISED_SHARE = 0.005  # of the subjects, at either end of each covariate
_EXTRAPOLATION_IQRS = 2  # how far the linear terms go on beyond the winsorising limits


def chosen_terms(x: Floats, y: Floats, clusters: Ints) -> Callable[[Floats], Floats]:
    """A function from covariates to themselves and the terms that clearly predict `y` (n × k).

    The terms are functions of the winsorised covariates, so they are constant beyond the values
    seen, as a tree is. The covariates themselves stay linear for two more interquartile ranges,
    which is enough to predict for another arm, but keeps a skewed covariate's outliers in bounds.
    """
    low, high = _winsorising_limits(x)
    margin = _EXTRAPOLATION_IQRS * np.subtract(*np.quantile(x, [0.75, 0.25], axis=0))
    rows = np.linspace(0, len(x) - 1, min(len(x), _MOST_SUBJECTS)).astype(int)
    x, y = x[rows].clip(low - margin, high + margin), y[rows] - y[rows].mean(axis=0)
    most_slopes = len(rows) // _SUBJECTS_PER_TERM
    winsorised = x.clip(low, high)
    columns = _screened_columns(winsorised, y, min(_MOST_COLUMNS, most_slopes // 2))
    terms: list[tuple[BasisFunction, BasisFunction]] = []
    if len(columns) and y.any():
        cluster = np.unique(clusters[rows], return_inverse=True)[1]
        selection = _ForwardSelection(
            winsorised[:, columns], x[:, columns], y / np.linalg.norm(y), cluster
        )
        most_terms = min(_MOST_TERMS, most_slopes - len(columns))
        while len(terms) < most_terms and (term := selection.step()):
            terms.append(term)

    def expand(x: Floats) -> Floats:
        screened = x.clip(low, high)[:, columns]
        products = [parent(screened) * function(screened) for parent, function in terms]
        return np.column_stack([x.clip(low - margin, high + margin), *products])

    return expand


def _winsorising_limits(x: Floats) -> Floats:
    """Each column's lower and upper limit (2 × p). A rare level's indicator keeps both values."""
    ordered = np.sort(x, axis=0)
    n_in_tail = int(np.ceil(_WINSORISED_SHARE * len(x))) if len(x) > 2 else 0
    quantiles, extremes = ordered[[n_in_tail, -1 - n_in_tail]], ordered[[0, -1]]
    return np.where(quantiles[0] < quantiles[1], quantiles, extremes)


def _screened_columns(x: Floats, y: Floats, most: int) -> Ints:
    """The columns whose best single basis function explains the most of the centred `y`."""
    if x.shape[1] <= most:
        return np.arange(x.shape[1])

    def explained_ss(column: Floats) -> float:
        functions, ones = BasisFunctions(column[:, None]), np.ones(len(x))
        totals = functions.inner_products(ones[:, None])[:, 0]
        centred_ss = functions.squared_norms(ones) - totals**2 / len(x)
        return float(safe_divide(sum_of_squares(functions.inner_products(y).T), centred_ss).max())

    return np.sort(np.argsort([-explained_ss(column) for column in x.T], kind="stable")[:most])


@dataclass
class _Parent:
    """A factor whose product with each basis function is a candidate term, as in MARS.

    It is the constant, a covariate's linear function, or a function in a term already chosen.
    """

    function: BasisFunction
    values: Floats
    critical_value: float  # for a candidate's chi-square statistic
    cross_products: Floats  # of each candidate with the outcome's residuals
    residual_ss: Floats  # each candidate's sum of squares, after regression on the current model
    tolerance: Floats  # a candidate with no more `residual_ss` than this cannot enter


class _ForwardSelection:
    """A regression of y on the `linear` terms, to which functions of x are added one at a time."""

    def __init__(self, x: Floats, linear: Floats, y: Floats, clusters: Ints) -> None:
        self.x, self.clusters, self.functions = x, clusters, BasisFunctions(x)
        linear = StandardScaler().fit_transform(linear)
        self.orthonormal = linalg.orth(np.column_stack([np.ones(len(x)), linear]))
        self.residuals = y - self.orthonormal @ (self.orthonormal.T @ y)
        self.parents: dict[int | None, _Parent] = {}
        for index in (None, *self.functions.linear):
            self._add_parent(index)

    def _add_parent(self, index: int | None) -> None:
        """Make a parent of the basis function with this index, or of the constant for None."""
        functions, p = self.functions, self.x.shape[1]
        function = (lambda x: np.ones(len(x))) if index is None else functions[index]
        values = function(self.x)
        total_ss = functions.squared_norms(values)
        projections = functions.inner_products(values[:, None] * self.orthonormal)
        n_tests = _TESTS_PER_COVARIATE * p if index is None else _TESTS_PER_PAIR * p * p
        tolerance = 1e-6 * total_ss
        if index is not None:  # a product takes two different covariates
            tolerance[functions.column == functions.column[index]] = np.inf
        self.parents[index] = _Parent(
            function,
            values,
            critical_value=special.chdtri(self.residuals.shape[1], _ENTRY_LEVEL / n_tests),
            cross_products=functions.inner_products(values[:, None] * self.residuals),
            residual_ss=total_ss - sum_of_squares(projections.T),
            tolerance=tolerance,
        )

    def step(self) -> tuple[BasisFunction, BasisFunction] | None:
        """Add the term whose Hotelling statistic most exceeds its critical value, if any does.

        For a candidate z that is made orthogonal to the model, and residuals R with covariance S,
        the statistic is z'R S⁻¹ R'z / z'z, divided by the clusters' design effect.
        """
        eigenvalues, eigenvectors = np.linalg.eigh(self.residuals.T @ self.residuals)
        if eigenvalues[-1] < 1e-12:
            return None
        df_resid = len(self.x) - self.orthonormal.shape[1]
        whiten = eigenvectors / np.sqrt(np.maximum(eigenvalues, 1e-6 * eigenvalues[-1]))
        design_effect = sum_of_squares(cluster_sums(self.residuals @ whiten, self.clusters)).mean()
        whiten *= np.sqrt(df_resid / max(design_effect, 1))

        def statistics(parent: _Parent) -> Floats:
            residual_ss = np.where(parent.residual_ss > parent.tolerance, parent.residual_ss, 0)
            return safe_divide(sum_of_squares((parent.cross_products @ whiten).T), residual_ss)

        parents = list(self.parents.values())
        excess = np.array([statistics(parent) - parent.critical_value for parent in parents])
        for _ in range(_MOST_CANDIDATES):
            j, index = divmod(int(excess.argmax()), excess.shape[1])
            if excess[j, index] <= 0:
                break
            candidate = parents[j].values * self.functions[index](self.x)
            candidate -= self.orthonormal @ (self.orthonormal.T @ candidate)
            if self._robust_pvalue(candidate) < _ROBUST_LEVEL:
                self._add_term(candidate / np.linalg.norm(candidate), index)
                return parents[j].function, self.functions[index]
            # The other functions of its family would owe their statistics to the same few subjects.
            excess[j, self.functions.family == self.functions.family[index]] = 0
        return None

    def _robust_pvalue(self, term: Floats) -> float:
        """The score test with a sandwich variance, which a few subjects or clusters cannot pass."""
        scores = cluster_sums(term[:, None] * self.residuals, self.clusters)
        return float(special.chdtrc(scores.shape[1], (linalg.orth(scores).sum(axis=0) ** 2).sum()))

    def _add_term(self, term: Floats, index: int) -> None:
        """A Gram-Schmidt step, for a `term` of unit length that is orthogonal to the model."""
        slopes, parents = term @ self.residuals, self.parents.values()
        self.orthonormal = np.column_stack([self.orthonormal, term])
        self.residuals = self.residuals - np.outer(term, slopes)
        products = np.column_stack([parent.values * term for parent in parents])
        projections = self.functions.inner_products(products)
        for parent, projection in zip(parents, projections.T, strict=True):
            parent.cross_products -= np.outer(projection, slopes)
            parent.residual_ss -= projection**2
        if index not in self.parents:
            self._add_parent(index)
