"""The starters beside their controls, at the visit before each start."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from fate._arrays import Floats, Ints, safe_divide
from fate.checks.balance import BALANCE_COLUMNS, covariate_columns
from fate.designs.onset.fitted import OnsetFit
from fate.nuisance.chain import scaled_to


def _trials(fitted: OnsetFit) -> Iterator[tuple[int, Ints, Ints, Floats]]:
    """Each visit with starters: those, their controls, and the controls' odds of starting then."""
    population, starters = fitted.population, fitted.outcome.starters
    for start in np.unique(population.start[starters]).tolist():
        controls = population.rows(
            population.may_start[:, start] & population.histories.controls[:, start]
        )
        hazard = population.starting[controls]
        until = None if population.histories.term.never_treated_controls else start + 1
        odds = safe_divide(hazard[:, start], (1 - hazard[:, start:until]).prod(axis=1))
        yield start, np.flatnonzero(starters & (population.start == start)), controls, odds


def balance(fitted: OnsetFit) -> pd.DataFrame:
    """Each visit's controls count as much as its starters, before weighting and after."""
    histories, weights = fitted.outcome.histories, fitted.population.weights
    shape = histories.visits, len(weights)
    by_name = {
        name: np.broadcast_to(values, shape)
        for name, values in covariate_columns(fitted.split.sample).items()
    }
    for varying in (histories.in_hazards, histories.in_regressions):
        by_name |= dict(zip(varying.names, np.moveaxis(varying.matrix, 2, 0), strict=True))
    treated, before, after = np.zeros((3, *shape))  # weights, by the baseline's visit
    for start, members, controls, odds in _trials(fitted):
        treated[start - 1, members], count = weights[members], float(weights[members].sum())
        before[start - 1, controls] = scaled_to(weights[controls], count)
        after[start - 1, controls] = scaled_to(weights[controls] * odds, count)
    rows = []
    for name, values in by_name.items():
        mean, unweighted, weighted = (
            np.average(np.nan_to_num(values), weights=w) for w in (treated, before, after)
        )
        sd = np.sqrt(np.cov(values[treated > 0], aweights=treated[treated > 0])) or np.nan
        parts = ([control, mean, (mean - control) / sd] for control in (unweighted, weighted))
        rows.append([name, 1, *chain(*parts)])
    return pd.DataFrame(rows, columns=BALANCE_COLUMNS)


def by_visit(fitted: OnsetFit) -> pd.DataFrame:
    population, schedule, rows = fitted.population, fitted.outcome.histories.onset.schedule, []
    for start, members, controls, odds in _trials(fitted):
        weights = population.weights[controls] * odds
        rows.append(
            {
                "visit": schedule.axis.text(schedule.times[start]),
                "starters": len(members),
                "controls": len(controls),
                "effective_controls": weights.sum() ** 2 / (weights @ weights or 1),
                "largest_hazard": population.starting[members, start].max(),
            }
        )
    return pd.DataFrame(rows)
