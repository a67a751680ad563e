"""The outcome model's curves: for the fit's own subjects, and for new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fate._arrays import Floats, require_memory
from fate._errors import FateError, Notes, count
from fate.data.sample.subsets import Subset
from fate.data.sample.treatment import Contrast
from fate.engine import assemble
from fate.engine.fit import Fit, refit
from fate.engine.least_squares import RegressionByTime
from fate.engine.protocol import Fitted
from fate.estimates.curve import Curve
from fate.formula import tables
from fate.formula.new_rows import NewRows

_MOST_ROWS = 1000  # a limit: each has an influence curve for every subject


def fitted_values(fit: Fit) -> list[Floats]:
    """For each outcome, subjects × the reported times."""
    if not fit.plan.outcome_learner:
        raise FateError("estimator='ipw' has no outcome model. Use estimator='dr'.")
    by_outcome = []
    for by_split in fit.fitted:
        own = [values for fitted in by_split if (values := fitted.fitted_values()) is not None]
        if not own:
            _need_least_squares(fit, "fittedvalues", "See diagnostics().")
        by_outcome.append(
            np.mean(own, axis=0) if own else RegressionByTime(by_split[0], None).fitted_values()
        )
    return by_outcome


def _need_least_squares(fit: Fit, method: str, advice: str) -> None:
    if not (learner := fit.plan.outcome_learner).is_linear:
        raise FateError(
            f"Here {method} is for least squares, and the model is {learner.name!r}. {advice}"
        )


def read_rows(newdata: Any) -> pd.DataFrame:
    """A table, or a dict of columns or of single values. Its index labels the rows."""
    if isinstance(newdata, pd.Series | Mapping) and all(
        np.ndim(v) == 0 for _, v in newdata.items()
    ):
        newdata = {name: [value] for name, value in newdata.items()}
    rows = tables.as_frame(newdata, "newdata")
    if len(rows) > _MOST_ROWS:
        raise FateError(
            f"predict() takes up to {_MOST_ROWS:,} rows, each with its errors, and newdata has "
            f"{len(rows):,}. For the fit's own subjects, see fittedvalues."
        )
    if not rows.index.is_unique:
        raise FateError("The index of newdata labels its rows, and repeats. Use reset_index().")
    return rows


def predicted_means(
    fit: Fit, rows: pd.DataFrame, scope: Mapping[str, Any], notes: Notes
) -> list[Curve]:
    """A curve for each outcome and row."""
    _need_least_squares(fit, "predict()", "See fittedvalues, or project().predict().")
    sample, treatment = fit.sample, fit.sample.subjects.treatment
    if sample.curve_covariates:
        raise FateError("predict() takes no new curves as covariates. See fittedvalues.")
    _check_memory(fit, rows)
    new, covariates = NewRows(rows, sample.subjects.table, scope, notes), sample.outcome_covariates
    terms = sample.formula.outcome_covariates
    x = new.matrix(terms, covariates.names, covariates.matrix, sample.weights)
    arms, columns = treatment.in_rows(new.column, len(rows), notes)
    curves = []
    for j, fitted in enumerate(fit.first):
        if fitted.models_times_together:
            of_outcome = _through_projection(fit, j, rows, arms, x, notes)
        else:
            of_outcome = _time_by_time(fitted, rows, arms, columns, x, notes)
        key = {"outcome": fitted.outcome.name} if len(fit.first) > 1 else {}
        curves += [replace(curve, key=key | {"row": curve.key["row"]}) for curve in of_outcome]
    return curves


def _check_memory(fit: Fit, rows: pd.DataFrame) -> None:
    times = sum(len(outcome.estimated_times) for outcome in fit.sample.outcomes)
    require_memory(2.0 * len(rows) * fit.sample.n * times, "Predict fewer rows at once.")


def _time_by_time(
    fitted: Fitted[Any],
    rows: pd.DataFrame,
    arms: Sequence[int],
    columns: Floats,
    x: Floats,
    notes: Notes,
) -> list[Curve]:
    sample, panel, curves = fitted.split.sample, fitted.outcome, {}
    shared = fitted.split.plan.learners.outcome.shared or fitted.nuisances().shared_slopes
    by_regression = np.array(arms) * (not shared)
    for arm in np.unique(by_regression).tolist():
        regression = RegressionByTime(fitted, None if shared or sample.arms == 1 else arm)
        at = np.flatnonzero(by_regression == arm)
        for row, estimate in zip(
            at.tolist(), regression.predictions(columns[at], x[at]), strict=True
        ):
            curve = assemble.curve_of(panel, estimate, regression.members, {})
            curves[row] = _labelled(curve, rows.index[row])
    if not panel.complete:
        notes.add(f"{panel.name}: each time's regression takes those observed then.")
    return [_where_determined(curves[row], notes) for row in range(len(rows))]


def _where_determined(curve: Curve, notes: Notes) -> Curve:
    if (lacking := np.isnan(curve.values)).all():
        raise FateError(
            f"The regression cannot predict {curve.subset} with a variance: too few subjects "
            "of its arm have its levels, or its covariates never vary within a unit. See arm()."
        )
    if lacking.any():
        notes.add(f"{curve.subset}: left out {count(lacking.sum(), 'time')} with no variance.")
    return curve.at(~lacking)


def _labelled(curve: Curve, label: Any) -> Curve:
    key = {name: value for name, value in curve.key.items() if name != "row"}
    return replace(curve, key=key | {"row": label}, subset=f"row {label}")


def _through_projection(
    fit: Fit, outcome: int, rows: pd.DataFrame, arms: Sequence[int], x: Floats, notes: Notes
) -> list[Curve]:
    """Under outcome regression, an arm's projection on the model's own terms is that model."""
    sample = replace(fit.sample, outcomes=(fit.sample.outcomes[outcome],))
    fit = refit(
        replace(fit, designs=[fit.designs[outcome]]), sample, estimator="or", estimand="ate"
    )
    if fit.shares_slopes and sample.arms > 1:
        notes.add("In these predictions each arm has its own slopes, unlike in fittedvalues.")
    covariates, treatment = sample.outcome_covariates, sample.subjects.treatment
    names = list(covariates.coefficient_names)
    matrix = np.column_stack([np.ones(sample.n), covariates.matrix])
    terms = Subset("term", matrix, names, names, (), (), ())
    return [
        replace(curve, contrast="")
        for label, arm, row in zip(rows.index, arms, x, strict=True)
        for curve in _at_row(fit, terms, label, row, notes, [treatment.mean_under(arm)])
    ]


def predicted_effects(
    fit: Fit, terms: Subset, text: str, rows: pd.DataFrame, scope: Mapping[str, Any], notes: Notes
) -> list[Curve]:
    """The projection of the effect on `terms`, at each row."""
    _check_memory(fit, rows)
    new = NewRows(rows, fit.sample.subjects.table, scope, notes)
    x = new.matrix(text, terms.labels[1:], terms.matrix[:, 1:], fit.sample.weights)
    by_row = [
        _at_row(fit, terms, label, row, notes) for label, row in zip(rows.index, x, strict=True)
    ]
    return [curve for by_contrast in zip(*by_row, strict=True) for curve in by_contrast]


def _at_row(
    fit: Fit, terms: Subset, label: Any, row: Floats, notes: Notes, means: Sequence[Contrast] = ()
) -> list[Curve]:
    """With the terms measured from a row, the intercept is the value there."""
    words = [f"row {label}", *terms.words[1:]]
    about_row = replace(terms, matrix=terms.matrix - np.append(0, row), words=words)
    curves, texts = assemble.in_subset(fit, about_row, means)
    for text in texts:
        notes.add(text)
    intercepts = [curve for curve in curves if curve.subset == words[0]]
    return [_labelled(replace(c, key=dict(list(c.key.items())[:-1])), label) for c in intercepts]
