"""Overlap by arm, and the subjects who move the estimate most."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fate._arrays import Floats, blocks, sum_of_squares
from fate.diagnostics import models
from fate.diagnostics.balance import analysis_weights
from fate.engine.fit import Fit
from fate.learners.protocols import Probabilities


def shown_propensity(fit: Fit) -> Floats:
    """The probability of treatment; with more arms, of one's own; with one, of being observed."""
    sample = fit.sample
    if sample.arms == 1:
        return models.probability_observed(fit)
    return fit.propensity[np.arange(sample.n), sample.arm if sample.arms > 2 else 1]


def by_arm(fit: Fit) -> pd.DataFrame:
    sample, weights, propensity = fit.sample, analysis_weights(fit), shown_propensity(fit)
    rows = []
    for arm, level in enumerate(sample.subjects.levels):
        in_arm = sample.arm == arm
        row = {
            "arm": level,
            "n": in_arm.sum(),
            "effective_n": weights[in_arm].sum() ** 2 / (weights[in_arm] ** 2).sum(),
            "propensity_min": propensity[in_arm].min(),
            "propensity_median": np.median(propensity[in_arm]),
            "propensity_max": propensity[in_arm].max(),
            "clipped": fit.clipped[in_arm].sum(),
        }
        rows.append(row)
    table = pd.DataFrame(rows)
    if "outcome" in fit.learners_used:
        for panel, by_split in zip(sample.panels, fit.fitted, strict=False):
            column = "r2" if len(sample.panels) == 1 else f"r2_{panel.name}"
            table[column] = models.outcome_r2(by_split)
    return table


def probability_fits(fit: Fit) -> dict[str, float]:
    """The share of held-out deviance that the propensity and drop-out models explain."""
    sample, by_model = fit.sample, {}

    def held_out(model: Probabilities) -> Floats:
        return model.held_out() if fit.plan.fitted_once else model.values

    if sample.arms > 1:
        propensity = np.mean([held_out(split.weighting.propensity) for split in fit.splits], axis=0)
        by_model["Propensity"] = models.deviance_explained(
            np.eye(sample.arms)[sample.arm], propensity, sample.weights
        )
    explained = [
        models.deviance_explained(
            task.response[task.rows], held_out(missingness.fit)[task.rows], task.weights[task.rows]
        )
        for nuisances in fit.nuisances
        for missingness in nuisances.missingness_fits
        if missingness.fit and (task := missingness.task)
    ]
    if explained:
        by_model["Drop-out"] = float(np.mean(explained))
    return by_model


def variance_shares(influences: Sequence[Floats]) -> Floats:
    """Each subject's share of the squared influence, averaged over time."""
    share = np.zeros(len(influences[0]))
    for influence in influences:
        total = sum_of_squares(influence)
        scale = np.divide(1, total, out=np.zeros_like(total), where=total > 0)
        for rows in blocks(*influence.shape):
            share[rows] += np.square(influence[rows], dtype=float) @ scale
    return np.asarray(share / (share.sum() or 1))


def influential(fit: Fit, influences: Sequence[Floats], most: int = 5) -> pd.DataFrame:
    sample = fit.sample
    share = variance_shares(influences) if influences else np.zeros(sample.n)
    top = np.argsort(-share, kind="stable")[: most if share.any() else 0]
    return pd.DataFrame(
        {
            "arm": [sample.subjects.levels[arm] for arm in sample.arm[top]],
            "propensity": shown_propensity(fit)[top],
            "weight": analysis_weights(fit)[top],
            "variance_share": share[top],
        },
        index=sample.subjects.labels[top],
    )
