"""Times to an event: the curve is `1{T > t}`, and censoring hides its end.

Estimand. With `U = 1{no event of the cause by t}`, it is `sum_a c_a E[g U^a(t)] / E[g]`: a contrast
of the arms' survival curves. With competing events it is that of `1 - U`, the cumulative incidence.

Estimator (`martingales.py`, `score.py`). It is the augmented estimator of Robins and Rotnitzky
(1992), in the form of Ozenne et al. (2020). An arm's models give the hazard h1 of the cause and h
of any event, event-free survival S, the probability U(t | X), and that of being uncensored, G. The
arm's curve is `mean(gamma_a) / mean(g)`, where

    gamma_a(t) = g × U(t) - W_a × sum_(u <= t) (dM1(u) - (U(u) - U(t)) / S(u) × dM(u)) / G(u-),
    dM1 = 1{the cause at u} - 1{at risk} h1,    dM = 1{any event at u} - 1{at risk} h,

and `W_a = 1{A = a} × tilt / pi_a`. With one kind of event, U is S and the sum is
`S(t) sum dM / (S G)`. With no covariates this is Kaplan and Meier's curve, or Aalen and Johansen's.
The curve is then clipped to [0, 1] and made monotone (Westling et al. 2024), which does not change
its influence function.

Influence function. With psi the influence of the propensity's coefficients, and of each Cox model's
slopes and baseline steps (`cox.py`, `gradients.py`),

    phi(t) = (gamma(t) - g × the estimate + mean(d gamma(t) / d those)' psi) / mean(g).

This package's own are the product-limit form of the Cox baseline, the allowance in thin stretches
(`thin.py`), and the leverage correction: `inference/variance.py` adjusts the martingale and Cox
terms as least squares on the same covariates would.
"""
