"""Visits with drop-out, on a schedule or irregular: a regression on weighted innovations.

Estimand. `sum_a c_a theta_a(t)`, where `theta_a(t) = E[g Y^a(t)] / E[g]` is arm a's mean curve had
nobody left. Leaving may depend on the covariates and on earlier outcomes.

Estimator. It is this package's own. With no missed visit it is a normalised form of Bang and
Robins's (2005) sequential estimator.

1. A mixed model (`mixed.py`) gives means `mu_a(X, t)`, with slopes b, and a working covariance
   `V_i = L_i L_i'` with parameters s. `L_i⁻¹` takes a subject's visits to their innovations.
2. The covariates' part comes out of each visit: `Y* = Y - mu_a(X, t) + mean mu_a(X, t)`.
3. Each innovation has the weight `W_ij = h / (pi_a × the probability of staying until visit j)`
   (`censoring.py`).
4. In each arm, a penalised weighted GEE (`gee.py`) solves

       sum_i Z_i' W_i r_i = P beta,    r_i = L_i⁻¹ Y*_i - Z_i beta,

   where `Z_i` is `L_i⁻¹` times the regressors, and P a roughness penalty for irregular visits. The
   regressors are theta's basis curves, and `1/q - 1` times some curves, centred in the population,
   where q is the probability that one who has stayed comes to a visit.

If the mixed model's mean and covariance are right, innovations have mean zero whatever the weights.
If the probabilities are right, the weights restore everybody whatever the model. Those who come
often would still count for more: a subject's information is about `1 / (noise / q + their own
variance)`, which the regressor in `1/q` undoes.

Influence function (`influence.py`). The estimate is `l'beta`. With the bread `B = sum Z'WZ + P`,
let `d = n B⁻¹ l`, and `U = sum_i d' Z_i' W_i r_i / n`. Then, with a term a line,

    phi_i = g_i (the subject's predicted contrast - its mean) / mean(g)
          + d' Z_i' W_i r_i
          + (dU/db)' psi_b,i           the mixed model's slopes
          + (dU/ds)' psi_s,i           its covariance
          + (dU/d alpha)' psi_alpha,i  the propensity and the model of staying

where each psi is that model's own influence. q is taken as known. The mixed model is always fitted
to everybody, so `r_i` always gets CR2. The penalty's posterior variance `l' B⁻¹ P B⁻¹ l` is added,
to allow for the smoother's bias (Wahba 1983).
"""
