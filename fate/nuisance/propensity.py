"""The built-in propensity: statsmodels' `Logit`, `Probit` or `MNLogit`, or with weights `GLM`.

It is fitted to the subjects' own rows and the formula's own columns, so `propensity_fit` is the
fit behind the estimate. `learners/logit.py` takes over where statsmodels has no answer: under
separation, with covariates on wild scales, and for weights with three or more arms.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.discrete.discrete_model import Logit, MNLogit, Probit
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.tools import sm_exceptions

from fate._arrays import Floats, Ints, take_rows
from fate._errors import FateError
from fate.data.sample.sample import Sample
from fate.learners.logit import MOST_STEPS, LogitOrProbit, Solution, is_regular
from fate.learners.protocols import Task

_AT_MAXIMUM = 1e-8  # the largest Newton step that may be left, on the standardised basis
_AS_INFINITE = 1e12  # a ridge that leaves a slope at zero
# What statsmodels says when it finds no maximum. `solve` checks for that itself, and acts on it.
_NO_MAXIMUM = (
    sm_exceptions.ConvergenceWarning,
    sm_exceptions.HessianInversionWarning,
    sm_exceptions.PerfectSeparationWarning,
)


@dataclass(frozen=True, kw_only=True)
class PropensityModel(LogitOrProbit):
    sample: Sample

    @property
    def _weighted(self) -> bool:
        return bool(np.ptp(self.sample.weights) > 0)

    @property
    def _in_statsmodels(self) -> bool:
        return self.sample.arms == 2 or not self._weighted

    def solve(self, task: Task, rows: Ints, start: Floats | None = None) -> Solution:
        classes = self.classes(task, rows)
        if self._in_statsmodels:
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                result = self._statsmodels_fit(rows, start)
                unscale = self.sample.propensity_covariates.unscale
                params = np.linalg.solve(unscale, result.params.to_numpy()).T.ravel()
                likelihood = classes.likelihood(params)
                at_maximum = np.abs(likelihood.newton_step).max() <= _AT_MAXIMUM
                if at_maximum and is_regular(likelihood.information):
                    return Solution(params, likelihood.information, statsmodels_result=result)
        return classes.solve(start)

    def on_whole_sample(self, task: Task) -> Any:
        """statsmodels' result, for a fit that has none of its own, as with folds."""
        if not self._in_statsmodels:
            raise FateError(
                "statsmodels has no weighted multinomial result to return. See fit.propensity."
            )
        everybody = np.arange(self.sample.n)
        solution = self.solve(task, everybody)
        if solution.separated:
            raise FateError(
                "A level of a covariate separates the arms, so the propensity model has no finite "
                "coefficients. Merge the levels that the summary names, or see fit.propensity."
            )
        return solution.statsmodels_result or self._statsmodels_fit(everybody, solution.params)

    def _statsmodels_fit(self, rows: Ints, start: Floats | None) -> Any:
        """`start` is on the basis. A fit to everybody has errors for the clusters and weights."""
        sample, covariates = self.sample, self.sample.propensity_covariates
        if start is None:
            start = np.zeros((sample.arms - 1) * len(covariates.unscale))
        start = (start.reshape(sample.arms - 1, -1) @ covariates.unscale.T).ravel()
        settings: dict[str, Any] = {"method": "newton", "maxiter": MOST_STEPS, "disp": False}
        if len(rows) == sample.n and sample.subjects.clusters < sample.n:
            settings |= {
                "cov_type": "cluster",
                "cov_kwds": {"groups": sample.subjects.cluster[rows]},
            }
        elif len(rows) == sample.n and self._weighted:
            settings |= {"cov_type": "HC0"}
        with warnings.catch_warnings():
            for category in _NO_MAXIMUM:
                warnings.simplefilter("ignore", category)
            # The sandwich is the right variance for sampling weights.
            warnings.filterwarnings(
                "ignore", "cov_type not fully supported", sm_exceptions.SpecificationWarning
            )
            result = self._statsmodels_model(rows).fit(start, **settings)
            return _with_arms_named(result, sample.subjects.levels) if sample.arms > 2 else result

    def _statsmodels_model(self, rows: Ints) -> Any:
        sample, covariates = self.sample, self.sample.propensity_covariates
        name, levels = sample.subjects.treatment.name, sample.subjects.levels
        labels, arm = sample.subjects.labels[rows], sample.arm[rows]
        columns = np.ones((len(rows), len(covariates.unscale)), order="F")
        columns[:, 1:] = take_rows(covariates.matrix, rows)
        exog = pd.DataFrame(columns, labels, covariates.coefficient_names, copy=False)
        if sample.arms > 2:
            # MNLogit tries `name % 1` on each arm's name, which fails on text such as "10%".
            names = [str(level).replace("%", "\N{FULLWIDTH PERCENT SIGN}") for level in levels]
            arms = pd.Categorical.from_codes(arm, names)
            return MNLogit(
                pd.Series(arms, labels, name=name), exog, check_rank=False, hasconst=True
            )
        endog = pd.Series(arm, labels, name=name if levels[1] == 1 else f"{name}={levels[1]}")
        if self._weighted:
            link = families.links.Logit() if self.link == "logit" else families.links.Probit()
            return GLM(endog, exog, families.Binomial(link), var_weights=sample.weights[rows])
        model = Logit if self.link == "logit" else Probit
        return model(endog, exog, check_rank=False, hasconst=True)


@dataclass(frozen=True, kw_only=True)
class ShrunkPropensity(LogitOrProbit):
    """A ridge fit, for arms that are too small for its slopes.

    Maximum likelihood would then give wild weights even in a trial. With χ² the score test of the p
    slopes, the ridge shrinks them by about `s = 1 - p / χ²` (after van Houwelingen and le Cessie
    1990), and to zero if the covariates predict the arm no better than chance would.
    """

    sample: Sample

    def solve(self, task: Task, rows: Ints, start: Floats | None = None) -> Solution:
        classes, sample = self.classes(task, rows), self.sample
        columns = classes.basis.shape[1]
        is_slope = np.arange(classes.size) % columns > 0
        no_slopes = classes.solve_penalised(_AS_INFINITE * np.diag(is_slope))
        at_null = classes.likelihood(no_slopes.params)
        chi_squared = at_null.gradient @ at_null.newton_step
        if sample.treated_by_cluster:
            chi_squared *= sample.subjects.clusters / sample.n
        if chi_squared <= is_slope.sum():
            return no_slopes
        s = 1 - is_slope.sum() / chi_squared
        ridge = at_null.information * np.outer(is_slope, is_slope) * (1 - s) / s
        return classes.solve_penalised(ridge)


def _with_arms_named(result: Any, levels: Sequence[Any]) -> Any:
    """`MNLogit` numbers its tables' columns, and has no option to name them.

    So the named tables are set on the result, where they hide statsmodels' own. A test checks that
    the numbers and the summary are still those of an untouched fit.
    """
    for table in ("params", "bse", "tvalues", "pvalues"):
        setattr(result, table, getattr(result, table).set_axis(list(levels[1:]), axis=1))
    return result
