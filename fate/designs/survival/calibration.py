"""A Cox model on a named learner's hazard, as `learners/calibration.py` has least squares.

With L the learner's out-of-fold cumulative hazard in a period, the hazard in arm a becomes

    h_a(t | X) = h_a(t) exp(b' z(X) + c log L_a(period of t, X)),

where z has the covariates and the terms that clearly predict a linear Cox model's martingale
residuals. The slope c undoes the learner's shrinkage, and z adds the steps that it smooths over.
"""

from dataclasses import replace

import numpy as np

from fate._arrays import Floats, Ints
from fate.designs.survival.cox import CoxFit, CumulativeHazard, RiskSets
from fate.formula.matrix import DesignMatrix, Term
from fate.learners.protocols import Task
from fate.learners.stepwise import chosen_terms


def calibrated_hazard(learnt: CumulativeHazard, exits: RiskSets, task: Task) -> CumulativeHazard:
    """Each fold gets the model of the other folds. `learnt` has a column for each period."""
    by_fold = [
        _fit(learnt, exits, task, task.folds.training(task.rows, fold))
        for fold in range(task.folds.count)
    ]
    arms, in_fold = range(len(learnt.risks)), np.eye(task.folds.count)[task.folds.labels]
    return CumulativeHazard(
        [
            np.hstack([fit.risks[a] * in_fold[:, [k]] for k, fit in enumerate(by_fold)])
            for a in arms
        ],
        [np.vstack([fit.baselines[a] for fit in by_fold]) for a in arms],
    )


def _fit(learnt: CumulativeHazard, exits: RiskSets, task: Task, rows: Ints) -> CumulativeHazard:
    """Each period of each arm is a stratum, with a row for each of that arm's subjects."""
    z, log_hazard = _terms(exits, task, rows), np.log(np.hstack(learnt.risks).clip(1e-6))
    arm = np.repeat(np.arange(len(learnt.risks)), [len(b) for b in learnt.baselines])  # by stratum
    has_events = np.diff(np.vstack(learnt.baselines), prepend=0) > 0  # strata × times
    position, stratum = np.nonzero(exits.arm[rows, None] == arm)
    subject = rows[position]
    ended = exits.ended[subject] & has_events[stratum, exits.last[subject]]
    strata = RiskSets(exits.last[subject], ended, stratum, exits.weights[subject], exits.size)
    names = [*map(str, range(z.shape[1])), "learner"]
    columns = DesignMatrix.of(
        np.column_stack([z[subject], log_hazard[subject, stratum]]), names, list(map(Term, names))
    )
    cox = CoxFit(strata, columns.basis[:, 1:])
    coefficients, slopes = columns.unscale[:, 1:] @ cox.slopes, np.zeros(len(names))
    slopes[np.isin(names, columns.names)] = coefficients[1:]
    index = coefficients[0] + (z @ slopes[:-1])[:, None] + slopes[-1] * log_hazard
    # As a tree does, the model predicts nothing beyond the range that it was fitted on.
    risks, baselines = np.exp(index).clip(cox.risk.min(), cox.risk.max()), np.vstack(cox.baselines)
    return CumulativeHazard(
        [risks[:, arm == a] for a in np.unique(arm)], [baselines[arm == a] for a in np.unique(arm)]
    )


def _terms(exits: RiskSets, task: Task, rows: Ints) -> Floats:
    """z, for everybody, as chosen on these rows."""
    training = replace(exits, weights=exits.weights * np.isin(np.arange(len(exits.arm)), rows))
    linear, x = CoxFit(training, task.covariates.basis[:, 1:]), task.covariates.matrix
    martingale = exits.ended - linear.risk * exits.at_last(linear.steps.cumsum(axis=1))[:, 0]
    return chosen_terms(x[rows], martingale[rows, None], task.clusters[rows])(x)
