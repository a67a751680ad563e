"""Curves on a shared grid, each time on its own: DR-FoS (Testa et al. 2026).

Estimand. With contrast coefficients c_a, and `Y^a` the curve that a subject would have in arm a,

    beta(t) = sum_a c_a E[g Y^a(t)] / E[g],

where g is the target population's weight: 1 for the ATE.

Estimator (`score.py`). With outcome model mu, propensity pi, tilt h, and the probability r of being
observed (R = 1), beta is estimated by `mean(gamma) / mean(g)`, where

    gamma(t) = g × sum_a c_a mu_a(X, t) + W × e(t),
    W = c_A h R / (pi_A r),    e(t) = Y(t) - mu_A(X, t).

In the paper g, h, R and r are 1. IPW has mu = 0, and outcome regression has W = 0.

Influence function. For each parametric model m, with coefficients b_m whose own influence is psi_m,

    phi(t) = (gamma(t) - g beta(t) + sum_m mean(d gamma(t) / d b_m)' psi_m) / mean(g).

The sum holds the nuisance corrections of M-estimation (Stefanski and Boos 2002). They are this
package's addition to the paper, and keep the variance right when one model is wrong. That of least
squares is in `regression.py`, and those of the probabilities in `Linearisation`. The division by
`mean(g)` and the term in beta are `Projection`'s. `inference/variance.py` then applies HC2 or CR2.
"""
