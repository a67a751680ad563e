"""Times to an event: the curve is `1{T > t}`, and censoring hides its end.

Estimand. `sum_a c_a E[g 1{T^a > t}] / E[g]`: a contrast of the arms' survival curves.

Estimator (`score.py`). It is the augmented estimator of Robins and Rotnitzky (1992), in the form of
Ozenne et al. (2020). With an arm's survival model S, its hazard h and its censoring model G, the
arm's curve is `mean(gamma_a) / mean(g)`, where

    gamma_a(t) = g × S(t | X) - W_a × S(t | X) M(t),    W_a = 1{A = a} × tilt / pi_a,
    M(t) = sum_(u <= t) (1{event at u} - 1{at risk at u} h(u | X)) / (S(u | X) G(u- | X)).

With no covariates this is Kaplan and Meier's curve, with Greenwood's variance. With no censoring,
`-S M = 1{T > t} - S`, and it is the score of complete curves.

Influence function. With psi the influence of the propensity's coefficients, and of each Cox model's
slopes and baseline steps (`cox.py`),

    phi(t) = (gamma(t) - g × the estimate + mean(d gamma(t) / d those)' psi) / mean(g).

This package's own are the product-limit form of the Cox baseline, and the leverage correction:
`inference/variance.py` adjusts the martingale and Cox terms as least squares on the same covariates
would.
"""
